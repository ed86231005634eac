//! The settings of a link, and the changes that can be made while it runs.

use std::time::Duration;

use super::{Faults, Policer, Queue, Trace};
use crate::{Instant, Rate};

/// The size of a full packet on Ethernet, where a count of packets has to be turned into bytes.
pub(super) const FULL_PACKET: usize = 1500;

/// One direction of a path. The default is a perfect wire: no limit, no delay and no faults.
#[derive(Clone, Debug, PartialEq)]
#[non_exhaustive]
pub struct Config {
    /// How fast packets leave the queue. Whole IP packets count.
    pub capacity: Capacity,
    /// The one-way propagation delay.
    pub delay: Duration,
    /// One-way delays, in place of `delay`, for packets to or from these ports. This gives the
    /// flows of a dumbbell their own round-trip times.
    pub port_delays: Vec<(u16, Duration)>,
    /// How much the queue holds.
    pub buffer: Size,
    /// Which packets the queue drops or marks.
    pub queue: Queue,
    /// Drops what exceeds a rate, before the queue.
    pub policer: Option<Policer>,
    /// Holds each packet that has left the transmitter until the next multiple of this time, so that
    /// packets arrive in bursts. Zero holds none.
    pub aggregate: Duration,
    /// What goes wrong on the way.
    pub faults: Faults,
    /// Changes to make later, in any order.
    pub changes: Vec<(Instant, Change)>,
}

impl Config {
    /// A drop-tail link with a one-way `delay`, whose buffer holds the bandwidth-delay product of
    /// the round trip (and at least ten packets).
    pub fn new(rate: Rate, delay: Duration) -> Config {
        let product = 2.0 * rate.bytes_in(delay);
        Config {
            capacity: Capacity::Rate(rate),
            delay,
            buffer: Size::Bytes((product as usize).max(10 * FULL_PACKET)),
            ..Config::default()
        }
    }

    /// Sets how much the queue holds.
    pub fn with_buffer(mut self, buffer: Size) -> Config {
        self.buffer = buffer;
        self
    }

    /// Sets the queue discipline.
    pub fn with_queue(mut self, queue: Queue) -> Config {
        self.queue = queue;
        self
    }

    /// Puts a policer before the queue.
    pub fn with_policer(mut self, policer: Policer) -> Config {
        self.policer = Some(policer);
        self
    }

    /// Delivers packets in bursts, one every `period`.
    pub fn with_aggregate(mut self, period: Duration) -> Config {
        self.aggregate = period;
        self
    }

    /// Sets the chance that a packet is lost.
    pub fn with_loss(mut self, chance: f64) -> Config {
        self.faults.loss = chance;
        self
    }

    /// Edits the faults: `config.with_faults(|faults| faults.duplicate = 0.01)`.
    pub fn with_faults(mut self, edit: impl FnOnce(&mut Faults)) -> Config {
        edit(&mut self.faults);
        self
    }

    /// Gives packets to or from `port` their own one-way delay.
    pub fn with_port_delay(mut self, port: u16, delay: Duration) -> Config {
        self.port_delays.push((port, delay));
        self
    }

    /// Adds a change, to be made once `after` has passed since the clock's origin.
    pub fn with_change(mut self, after: Duration, change: Change) -> Config {
        self.changes.push((Instant::ZERO + after, change));
        self
    }

    /// The same link with no faults: the usual way back for acknowledgments. Outages and changes
    /// of rate, delay and buffer stay.
    pub fn without_faults(mut self) -> Config {
        self.faults = Faults::default();
        self.changes
            .retain(|(_, change)| !matches!(change, Change::Loss(_) | Change::MaxSize(_)));
        self
    }
}

impl Default for Config {
    fn default() -> Config {
        Config {
            capacity: Capacity::Unlimited,
            delay: Duration::ZERO,
            port_delays: Vec::new(),
            buffer: Size::Packets(1000),
            queue: Queue::DropTail,
            policer: None,
            aggregate: Duration::ZERO,
            faults: Faults::default(),
            changes: Vec::new(),
        }
    }
}

/// How fast a link sends.
#[derive(Clone, Debug, PartialEq)]
#[non_exhaustive]
pub enum Capacity {
    /// Sending takes no time, so no queue forms.
    Unlimited,
    /// A steady rate. At zero, packets wait for a change of rate.
    Rate(Rate),
    /// A recorded schedule, such as that of a cellular link.
    Trace(Trace),
}

/// An amount of queue.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
#[non_exhaustive]
pub enum Size {
    /// So many packets of any length.
    Packets(usize),
    /// So many bytes of whole IP packets.
    Bytes(usize),
}

impl Size {
    /// The amount in bytes, counting 1500 for a packet.
    pub fn bytes(self) -> usize {
        match self {
            Size::Packets(packets) => packets.saturating_mul(FULL_PACKET),
            Size::Bytes(bytes) => bytes,
        }
    }
}

/// A change to a running link. Packets that have already left the queue keep their timing.
#[derive(Clone, Copy, Debug, PartialEq)]
#[non_exhaustive]
pub enum Change {
    /// A new rate, in place of any trace.
    Rate(Rate),
    /// A new one-way delay. Ports with a delay of their own keep it.
    Delay(Duration),
    /// A new buffer size. A queue that is already longer drains.
    Buffer(Size),
    /// A new chance of random loss.
    Loss(f64),
    /// A new [`Faults::max_size`].
    MaxSize(Option<usize>),
    /// An outage begins: every packet that arrives is lost.
    Down,
    /// The outage ends.
    Up,
}
