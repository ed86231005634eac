//! Events and trace records that wait for the application to collect them.

use std::collections::VecDeque;

use super::schedule::SlotQueue;
use super::{ConnectionId, Event};
use crate::tcp::{Readiness, TraceRecord};

/// Records beyond this many are dropped until some are collected.
const MAX_TRACES: usize = 65_536;

/// The events that one connection has pending. Repeats merge, so nothing piles up.
#[derive(Clone, Copy, Debug)]
struct Pending {
    id: ConnectionId,
    readable: bool,
    writable: bool,
    closed: bool,
}

#[derive(Debug, Default)]
pub(super) struct EventQueue {
    slots: SlotQueue,
    pending: Vec<Option<Pending>>,
    traces: VecDeque<(ConnectionId, TraceRecord)>,
    pub overflows: u64,
}

impl EventQueue {
    /// Raises an event for whatever has become true.
    pub fn on_change(&mut self, id: ConnectionId, before: Readiness, after: Readiness) {
        let rose = |flag: fn(Readiness) -> bool| flag(after) && !flag(before);
        let closed = rose(|r| r.over);
        let readable = closed || rose(|r| r.readable) || rose(|r| r.at_end);
        let writable = closed || rose(Readiness::is_writable) || rose(|r| r.flushed);
        if !(readable || writable) {
            return;
        }
        if id.slot >= self.pending.len() {
            self.pending.resize(id.slot + 1, None);
        }
        let pending = self.pending[id.slot].get_or_insert(Pending {
            id,
            readable,
            writable,
            closed,
        });
        pending.readable |= readable;
        pending.writable |= writable;
        pending.closed |= closed;
        self.slots.push(id.slot);
    }

    /// The application has closed the connection, so its pending events are dropped.
    pub fn forget(&mut self, id: ConnectionId) {
        if let Some(pending) = self.pending.get_mut(id.slot) {
            *pending = None;
        }
    }

    #[inline]
    pub fn has_event(&self) -> bool {
        !self.slots.is_empty()
    }

    pub fn pop_event(&mut self) -> Option<Event> {
        let mut pending = loop {
            if let Some(pending) = self.pending[self.slots.pop()?].take() {
                break pending;
            }
        };
        let event = if std::mem::take(&mut pending.readable) {
            Event::Readable(pending.id)
        } else if std::mem::take(&mut pending.writable) {
            Event::Writable(pending.id)
        } else {
            return Some(Event::Closed(pending.id));
        };
        if pending.writable || pending.closed {
            self.pending[pending.id.slot] = Some(pending);
            self.slots.push(pending.id.slot);
        }
        Some(event)
    }

    pub fn push_trace(&mut self, id: ConnectionId, record: TraceRecord) {
        if self.traces.len() < MAX_TRACES {
            self.traces.push_back((id, record));
        } else {
            self.overflows += 1;
        }
    }

    pub fn pop_trace(&mut self) -> Option<(ConnectionId, TraceRecord)> {
        self.traces.pop_front()
    }
}
