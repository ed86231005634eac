//! One direction of a bottleneck, with no I/O and no clock: the same [`Link`] serves the simulator
//! and the live emulator. A [`Topology`] joins several.
//!
//! ```text
//! push → losses → policer → queue → transmitter → aggregation → other faults → delay → pop
//! ```
//!
//! ```
//! use std::time::Duration;
//! use wmax::link::{Config, Link};
//! use wmax::wire::Packet;
//! use wmax::{Instant, Rate};
//!
//! let config = Config::new(Rate::from_bits_per_second(12e6), Duration::from_millis(20));
//! let mut link = Link::new(config, 1);
//! link.push(Instant::ZERO, Packet::from_bytes(vec![0; 1500].into()));
//!
//! // One millisecond to send, and twenty on the wire.
//! let arrival = Instant::ZERO + Duration::from_millis(21);
//! assert_eq!(link.next_deadline(), Some(arrival));
//! assert!(link.pop(arrival).is_some());
//! ```

mod aggregation;
mod config;
mod delay;
mod faults;
mod policer;
mod queue;
mod topology;
mod trace;
mod transmitter;
mod waits;

use std::collections::VecDeque;
use std::time::Duration;

pub use config::{Capacity, Change, Config, Size};
pub use faults::Faults;
pub use policer::Policer;
pub use queue::{Codel, DualPi2, Pie, Queue, Red};
pub use topology::{Layout, Topology};
pub use trace::{Trace, TraceError};
pub use waits::Waits;

use crate::units::{Instant, earliest};
use crate::wire::Packet;

/// What a link has done since the clock's origin.
#[derive(Clone, Copy, Debug, Default, PartialEq)]
#[non_exhaustive]
pub struct Stats {
    /// Packets pushed.
    pub offered: u64,
    /// Packets that reached the transmitter.
    pub sent: u64,
    /// Their bytes.
    pub sent_bytes: u64,
    /// The bytes that the link could have sent. An unlimited link counts none.
    pub capacity_bytes: f64,
    /// The time that the sent packets spent in the queue, summed.
    pub waited: Duration,
    /// Packets dropped by the queue or the policer.
    pub drops: u64,
    /// Those of `drops` that the policer dropped.
    pub policed: u64,
    /// Packets marked with ECN by the queue.
    pub marks: u64,
    /// Packets lost to faults and outages.
    pub lost: u64,
    /// Packets held back by [`Faults::reorder`].
    pub reordered: u64,
    /// Packets delivered twice.
    pub duplicated: u64,
    /// Packets with a flipped bit.
    pub corrupted: u64,
    /// Packets in the queue now.
    pub queued: usize,
    /// Their bytes.
    pub queued_bytes: usize,
}

/// One direction of a path. The same seed and the same packets give the same result.
///
/// The link works out what happened between calls, so a late caller changes neither its rate nor
/// its drops.
pub struct Link {
    now: Instant,
    down: bool,
    changes: VecDeque<(Instant, Change)>,
    injector: faults::Injector,
    policer: Option<policer::TokenBucket>,
    buffer: queue::Buffer,
    transmitter: transmitter::Transmitter,
    aggregation: Option<aggregation::Aggregation>,
    wire: delay::DelayLine,
    stats: Stats,
    waits: Waits,
}

impl Link {
    /// An empty link.
    pub fn new(mut config: Config, seed: u64) -> Link {
        let mut rng = fastrand::Rng::with_seed(seed);
        config.changes.sort_by_key(|&(time, _)| time);
        Link {
            now: Instant::ZERO,
            down: false,
            changes: config.changes.into(),
            injector: faults::Injector::new(config.faults, rng.fork()),
            policer: config.policer.map(policer::TokenBucket::new),
            buffer: queue::Buffer::new(config.buffer, config.queue, rng.fork()),
            transmitter: transmitter::Transmitter::new(config.capacity),
            aggregation: aggregation::Aggregation::new(config.aggregate),
            wire: delay::DelayLine::new(config.delay, &config.port_delays),
            stats: Stats::default(),
            waits: Waits::default(),
        }
    }

    /// Offers a packet to the link.
    #[inline]
    pub fn push(&mut self, now: Instant, packet: Packet) {
        let now = self.advance(now);
        self.stats.offered += 1;
        if self.down || self.injector.loses(&packet) {
            self.stats.lost += 1;
            return;
        }
        if let Some(policer) = &mut self.policer
            && !policer.conforms(now, packet.len())
        {
            self.stats.drops += 1;
            self.stats.policed += 1;
            return;
        }
        let idle = self.transmitter.free_at().is_some_and(|time| time <= now);
        if idle && self.buffer.is_memoryless() {
            self.waits.add(0);
            return self.send(now, packet);
        }
        self.buffer
            .push(now, packet, &self.transmitter, &mut self.stats);
        if idle {
            self.send_next(now);
        }
    }

    /// The next packet that has reached the far end by `now`.
    #[inline]
    pub fn pop(&mut self, now: Instant) -> Option<Packet> {
        self.pop_timed(now).map(|(_, packet)| packet)
    }

    /// Like [`pop`](Link::pop), with the time at which the packet was due.
    #[inline]
    pub fn pop_timed(&mut self, now: Instant) -> Option<(Instant, Packet)> {
        let now = self.advance(now);
        self.wire.pop(now)
    }

    /// When to call [`pop`](Link::pop) again: no packet arrives earlier. `None` if the link is
    /// empty, or stopped for good.
    #[inline]
    pub fn next_deadline(&self) -> Option<Instant> {
        let on_the_wire = self.wire.next_arrival();
        if self.buffer.is_empty() {
            return on_the_wire;
        }
        let next_sent = self.transmitter.free_at();
        let queued = next_sent.map(|start| start + self.wire.shortest_delay());
        let next_change = self.changes.front().map(|&(time, _)| time);
        earliest([on_the_wire, queued, next_change])
    }

    /// Makes a change at `time`: at once, if that is not in the future.
    pub fn change(&mut self, time: Instant, change: Change) {
        let time = time.max(self.now);
        let place = self.changes.partition_point(|&(other, _)| other <= time);
        self.changes.insert(place, (time, change));
    }

    /// The faults, to change from the next packet on.
    pub fn faults_mut(&mut self) -> &mut Faults {
        &mut self.injector.faults
    }

    /// The counters as of `now`.
    pub fn stats(&mut self, now: Instant) -> Stats {
        let now = self.advance(now);
        let (queued, queued_bytes) = self.buffer.backlog();
        Stats {
            capacity_bytes: self.transmitter.capacity_until(now),
            queued,
            queued_bytes,
            ..self.stats
        }
    }

    /// How long each packet waited in the queue, up to the latest time that the link was given.
    pub fn waits(&self) -> &Waits {
        &self.waits
    }

    /// The part of [`waits`](Link::waits) that is from the L queue, under [`Queue::DualPi2`]. The
    /// Classic queue's part is `link.waits().since(l4s_waits)`.
    pub fn l4s_waits(&self) -> Option<&Waits> {
        self.buffer.l4s_waits()
    }

    /// Replays the changes and transmissions up to `now`, which never goes backwards.
    #[inline]
    fn advance(&mut self, now: Instant) -> Instant {
        self.now = self.now.max(now);
        while let Some(&(time, change)) = self.changes.front()
            && time <= self.now
        {
            self.changes.pop_front();
            self.send_until(time);
            self.apply(time, change);
        }
        self.send_until(self.now);
        self.now
    }

    fn apply(&mut self, time: Instant, change: Change) {
        match change {
            Change::Rate(rate) => self.transmitter.set_rate(time, rate),
            Change::Delay(delay) => self.wire.set_delay(delay),
            Change::Buffer(size) => self.buffer.limit = size,
            Change::Loss(chance) => self.injector.faults.loss = chance,
            Change::MaxSize(size) => self.injector.faults.max_size = size,
            Change::Down => self.down = true,
            Change::Up => self.down = false,
        }
    }

    #[inline]
    fn send_until(&mut self, time: Instant) {
        while !self.buffer.is_empty()
            && let Some(start) = self.transmitter.free_at()
            && start <= time
        {
            self.send_next(start);
        }
    }

    fn send_next(&mut self, start: Instant) {
        if let Some((since, packet)) = self.buffer.pop(start, &mut self.stats) {
            self.stats.waited = self.stats.waited.saturating_add(start - since);
            self.waits
                .add(start.as_nanos().saturating_sub(since.as_nanos()));
            self.send(start, packet);
        }
    }

    #[inline]
    fn send(&mut self, start: Instant, mut packet: Packet) {
        let mut departure = self.transmitter.send(start, packet.len());
        if let Some(aggregation) = self.aggregation {
            departure = aggregation.release(departure);
        }
        self.stats.sent += 1;
        self.stats.sent_bytes += packet.len() as u64;
        let impairment = self.injector.impairment(&mut packet);
        self.stats.reordered += u64::from(impairment.reordered);
        self.stats.corrupted += u64::from(impairment.corrupted);
        if impairment.duplicated {
            self.stats.duplicated += 1;
            self.wire.push(departure, packet.clone(), &impairment);
        }
        self.wire.push(departure, packet, &impairment);
    }
}
