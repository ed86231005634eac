//! Delayed ACKs: when to acknowledge data that arrived in order (RFC 9293 §3.8.6.3, RFC 5681 §4.2).

use std::time::Duration;

use super::stretch::{self, Stretch};
use crate::Instant;

/// Well under the 500 ms that RFC 9293 allows, as in Linux.
const ACK_DELAY: Duration = Duration::from_millis(40);
/// Segments acknowledged one by one at the start and after a loss, while the peer's window is
/// small and every ACK counts.
const QUICK_ACKS: u8 = 16;
/// The default MSS (RFC 9293 §3.7.1): the least that a full segment is taken to be.
const SMALLEST_FULL_SEGMENT: u64 = 536;
/// Below this RTT the processor limits the rate, not the path, so fewer ACKs are faster.
const SHORT_RTT: Duration = Duration::from_millis(2);

#[derive(Debug)]
pub(super) struct DelayedAck {
    /// If not, every segment gets its own ACK at once.
    pub is_allowed: bool,
    due_at: Option<Instant>,
    unacknowledged: u64,
    /// An estimate of the peer's MSS: the largest segment so far.
    full_segment: u64,
    quick_acks: u8,
    /// The application answers what it reads, so ACKs can ride on its data.
    interactive: bool,
    may_stretch: bool,
    last_data_at: Option<Instant>,
    stretch: Stretch,
}

impl DelayedAck {
    /// ACKs may be stretched only if `rtt`, the handshake's, is given and is short.
    pub fn new(rtt: Option<Duration>) -> DelayedAck {
        DelayedAck {
            is_allowed: true,
            due_at: None,
            unacknowledged: 0,
            full_segment: SMALLEST_FULL_SEGMENT,
            quick_acks: QUICK_ACKS,
            interactive: false,
            may_stretch: rtt.is_some_and(|rtt| rtt < SHORT_RTT),
            last_data_at: None,
            stretch: Stretch::default(),
        }
    }

    /// `room` is what is left of the window that the peer was offered.
    pub fn on_data(&mut self, len: u64, mss: u64, room: u64, now: Instant) {
        self.stretch.on_data(len, now);
        self.full_segment = self.full_segment.max(len).min(mss);
        self.unacknowledged += len;
        self.last_data_at = Some(now);
        let quick = self.quick_acks > 0 && !self.interactive;
        self.quick_acks -= u8::from(quick);
        let due = if quick || !self.is_allowed {
            Instant::ZERO
        } else if self.unacknowledged <= self.full_segment {
            now + ACK_DELAY
        } else if self.may_stretch && self.unacknowledged < self.stretch.allowance().min(room / 2) {
            now + stretch::PERIOD
        } else {
            Instant::ZERO
        };
        self.due_at = Some(self.due_at.map_or(due, |earlier| earlier.min(due)));
    }

    /// Whether an ACK is due that must leave now, and not be merged with that of the next segment.
    pub fn must_flush(&self) -> bool {
        self.due_at == Some(Instant::ZERO) && self.stretch.is_slow()
    }

    pub fn on_out_of_order(&mut self) {
        (self.quick_acks, self.interactive) = (QUICK_ACKS, false);
    }

    /// Forgets the ACK that is due, because it could not cover what has arrived.
    pub fn withhold(&mut self) {
        self.due_at = None;
    }

    /// Asks for an ACK with the next packets out.
    pub fn ack_soon(&mut self) {
        self.due_at = Some(Instant::ZERO);
    }

    pub fn on_ack_sent(&mut self, with_data: bool, now: Instant) {
        let delay_ran_out = self
            .due_at
            .take()
            .is_some_and(|due| Instant::ZERO < due && due <= now);
        if with_data {
            self.interactive |= self.last_data_at.is_some_and(|at| now < at + ACK_DELAY);
        } else if delay_ran_out {
            self.interactive = false;
        }
        self.unacknowledged = 0;
    }

    pub fn deadline(&self) -> Option<Instant> {
        self.due_at
    }
}
