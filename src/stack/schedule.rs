//! Which connections need attention, so that a wake-up never visits the others.

use std::collections::{BTreeSet, VecDeque};

use crate::Instant;

/// A queue of table slots, each at most once.
#[derive(Debug, Default)]
pub(super) struct SlotQueue {
    order: VecDeque<usize>,
    queued: Vec<bool>,
}

impl SlotQueue {
    #[inline]
    pub fn push(&mut self, slot: usize) {
        if slot >= self.queued.len() {
            self.make_room_for(slot);
        }
        if !std::mem::replace(&mut self.queued[slot], true) {
            self.order.push_back(slot);
        }
    }

    #[cold]
    fn make_room_for(&mut self, slot: usize) {
        self.queued.resize(slot + 1, false);
    }

    #[inline]
    pub fn pop(&mut self) -> Option<usize> {
        let slot = self.order.pop_front()?;
        self.queued[slot] = false;
        Some(slot)
    }

    pub fn front(&self) -> Option<usize> {
        self.order.front().copied()
    }

    pub fn contains(&self, slot: usize) -> bool {
        self.queued.get(slot) == Some(&true)
    }

    pub fn take_all(&mut self) -> Vec<usize> {
        std::iter::from_fn(|| self.pop()).collect()
    }

    #[inline]
    pub fn is_empty(&self) -> bool {
        self.order.is_empty()
    }
}

/// One timer for each table slot.
#[derive(Debug, Default)]
pub(super) struct Timers {
    by_time: BTreeSet<(Instant, usize)>,
    by_slot: Vec<Option<Instant>>,
    first: Option<Instant>,
}

impl Timers {
    /// A timer is never moved later, because nearly every ACK would move it. It fires early
    /// instead, and is set again then.
    #[inline]
    pub fn set(&mut self, slot: usize, deadline: Instant) {
        if !matches!(self.by_slot.get(slot), Some(&Some(current)) if current <= deadline) {
            self.replace(slot, Some(deadline));
        }
    }

    pub fn cancel(&mut self, slot: usize) {
        self.replace(slot, None);
    }

    fn replace(&mut self, slot: usize, deadline: Option<Instant>) {
        if slot >= self.by_slot.len() {
            self.by_slot.resize(slot + 1, None);
        }
        if let Some(current) = self.by_slot[slot] {
            self.by_time.remove(&(current, slot));
        }
        self.by_time
            .extend(deadline.map(|deadline| (deadline, slot)));
        self.by_slot[slot] = deadline;
        self.first = self.by_time.first().map(|&(time, _)| time);
    }

    #[inline]
    pub fn pop_due(&mut self, now: Instant) -> Option<usize> {
        self.first.filter(|&first| first <= now)?;
        self.pop_first()
    }

    fn pop_first(&mut self) -> Option<usize> {
        let (_, slot) = self.by_time.pop_first()?;
        self.by_slot[slot] = None;
        self.first = self.by_time.first().map(|&(time, _)| time);
        Some(slot)
    }

    pub fn first(&self) -> Option<Instant> {
        self.first
    }
}
