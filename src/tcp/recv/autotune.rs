//! Receive buffer autotuning: the size follows how much the application reads in one round trip.

use std::time::Duration;

use super::provisional::PATIENCE;
use crate::Instant;
use crate::tcp::timestamps::Echo;

const INITIAL_CAPACITY: usize = 256 * 1024;
/// A sender in slow start doubles each round, and our window takes a round to reach it. The same
/// margin keeps the window open while a loss holds up the reader.
const HEADROOM: usize = 4;
/// A reader must be steady for at most 3.2 s before its window follows it again.
const MAX_DOUBLINGS: u8 = 5;
/// The RTT until there is a measurement.
const ASSUMED_RTT: Duration = Duration::from_millis(100);

#[derive(Debug)]
pub(super) struct Autotune {
    capacity: usize,
    ceiling: usize,
    /// From timestamps, since a host that only receives gets no ACKs to time.
    echoed_rtt: Duration,
    last_echo: Option<Echo>,
    round_began: Instant,
    read_this_round: usize,
    read_last_round: usize,
    /// After a pause, and until the reader has shown itself steady: since when it has been reading.
    resumed_at: Option<Instant>,
    /// How often data has been dropped for this reader. Each time doubles how long it must be steady.
    drops: u8,
}

impl Autotune {
    pub fn new(ceiling: usize, now: Instant) -> Autotune {
        Autotune {
            capacity: INITIAL_CAPACITY,
            ceiling,
            echoed_rtt: Duration::ZERO,
            last_echo: None,
            round_began: now,
            read_this_round: 0,
            read_last_round: 0,
            resumed_at: None,
            drops: 0,
        }
    }

    pub fn set_ceiling(&mut self, ceiling: usize) {
        self.ceiling = ceiling;
    }

    pub fn capacity(&self) -> usize {
        self.capacity.min(self.ceiling)
    }

    /// The size that the latest reading calls for. Unlike the capacity, it also shrinks.
    /// A reader that reads in bursts calls for none, or a window's worth would be dropped after each.
    pub fn demand(&self) -> usize {
        match self.resumed_at {
            Some(_) => 0,
            None => (self.read_this_round.max(self.read_last_round)).saturating_mul(HEADROOM),
        }
    }

    /// Data within the window has been dropped, because the reader paused or memory ran out.
    pub fn on_drop(&mut self, now: Instant) {
        self.drops = (self.drops + u8::from(self.resumed_at.is_none())).min(MAX_DOUBLINGS);
        (self.read_this_round, self.read_last_round) = (0, 0);
        self.resumed_at = Some(now);
    }

    /// Samples the RTT. Only the first segment to echo a value was sent in answer to it.
    pub fn on_echo(&mut self, echo: Echo, now: Instant) {
        if self.last_echo.replace(echo) != Some(echo) {
            // A pause at the sender lengthens a sample, so a long one is believed only slowly.
            let sample = echo.shortest_rtt(now);
            let first = self.echoed_rtt.is_zero();
            self.echoed_rtt = if first {
                sample
            } else {
                sample.min((7 * self.echoed_rtt + sample) / 8)
            };
        }
    }

    pub fn on_read(&mut self, len: usize, sender_rtt: Option<Duration>, now: Instant) {
        let rtt = self.echoed_rtt.max(sender_rtt.unwrap_or(ASSUMED_RTT));
        if now > self.round_began + rtt {
            // A round, and the wait for the next window, are no pause.
            let has_paused = now - self.round_began > 2 * rtt + PATIENCE;
            self.resumed_at = (self.resumed_at)
                .map(|since| if has_paused { now } else { since })
                .filter(|&since| now - since < PATIENCE * (1 << self.drops));
            self.read_last_round = std::mem::take(&mut self.read_this_round);
            self.round_began = now;
        }
        self.read_this_round = self.read_this_round.saturating_add(len);
        self.capacity = self
            .capacity
            .max(self.read_this_round.saturating_mul(HEADROOM));
    }
}
