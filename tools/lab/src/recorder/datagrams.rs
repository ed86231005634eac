//! What became of a UDP flow's datagrams, or of a flow of pings.

use std::collections::VecDeque;
use std::time::Duration;

use crate::results::Histogram;
use crate::workload::{PlannedFlow, Source, Stamp};

/// A datagram that so many others have overtaken is lost.
const MOST_OVERTAKING: usize = 1 << 16;
/// At the end, a datagram that none has overtaken is lost if it is this much overdue.
const PATIENCE: Duration = Duration::from_secs(1);

pub(super) struct Datagrams {
    source: Source,
    /// The number of the first that falls due after the warm-up.
    first_measured: u64,
    /// Which have arrived, from the number `oldest_awaited` to the highest so far.
    arrived: VecDeque<bool>,
    oldest_awaited: u64,
    longest: Duration,
    /// The payload of all that arrived, each counted once.
    pub bytes: u64,
    /// The delay of the latest.
    pub latest: Duration,
    /// The delays of the measured ones.
    pub delays: Histogram,
}

impl Datagrams {
    pub fn new(flow: &PlannedFlow, warmup: Duration) -> Datagrams {
        Datagrams {
            source: flow.source,
            first_measured: flow.source.datagrams_before(warmup),
            arrived: VecDeque::new(),
            oldest_awaited: 0,
            longest: flow.base_rtt,
            bytes: 0,
            latest: Duration::ZERO,
            delays: Histogram::default(),
        }
    }

    pub fn add(&mut self, now: Duration, stamp: Stamp) {
        // Corruption can outwit a checksum.
        let could_be_ours = stamp.number <= self.source.datagrams_before(now) && stamp.sent <= now;
        if !could_be_ours || !self.is_new(stamp.number) {
            return;
        }
        self.bytes += stamp.bytes;
        self.latest = now - stamp.sent;
        self.longest = self.longest.max(self.latest);
        if stamp.number >= self.first_measured {
            self.delays.add(self.latest);
        }
    }

    fn is_new(&mut self, number: u64) -> bool {
        let oldest = (number + 1)
            .saturating_sub(MOST_OVERTAKING as u64)
            .max(self.oldest_awaited);
        let given_up = (oldest - self.oldest_awaited).min(self.arrived.len() as u64);
        self.arrived.drain(..given_up as usize);
        self.oldest_awaited = oldest;
        let Some(place) = number.checked_sub(oldest).map(|place| place as usize) else {
            return false;
        };
        self.arrived
            .resize(self.arrived.len().max(place + 1), false);
        let is_new = !std::mem::replace(&mut self.arrived[place], true);
        while self.arrived.front() == Some(&true) {
            self.arrived.pop_front();
            self.oldest_awaited += 1;
        }
        is_new
    }

    /// The share that was lost, of the measured ones whose fate is known at `end`.
    pub fn loss(&self, end: Duration) -> Option<f64> {
        let overdue = self
            .source
            .datagrams_before(end.saturating_sub(self.longest + PATIENCE));
        let known = overdue.max(self.oldest_awaited + self.arrived.len() as u64);
        let measured = known.saturating_sub(self.first_measured);
        (measured > 0).then(|| 1.0 - self.delays.count() as f64 / measured as f64)
    }
}
