//! The queue in front of the transmitter, and the disciplines that manage it.

mod codel;
mod dualpi2;
mod fq_codel;
mod pi2;
mod pie;
mod red;
mod ticker;

use std::collections::VecDeque;

use fastrand::Rng;

pub use codel::Codel;
pub use dualpi2::DualPi2;
pub use pie::Pie;
pub use red::Red;

use super::transmitter::Transmitter;
use super::{Size, Stats, Waits};
use crate::Instant;
use crate::wire::Packet;

/// A queue discipline. All of them drop when the buffer is full. The active ones signal earlier,
/// by marking a packet that is ECN-capable and by dropping one that is not.
#[derive(Clone, Copy, Debug, Default, PartialEq)]
#[non_exhaustive]
pub enum Queue {
    /// First in, first out, and nothing more.
    #[default]
    DropTail,
    /// Random Early Detection (Floyd and Jacobson, 1993), in its gentle form.
    Red(Red),
    /// Controlled Delay (RFC 8289).
    Codel(Codel),
    /// A CoDel queue for each flow, served in turn (RFC 8290).
    FqCodel(Codel),
    /// Marks ECN-capable packets that find this much queued, and lets others pass (RFC 8257 §3.1).
    Step(Size),
    /// Proportional Integral controller Enhanced (RFC 8033).
    Pie(Pie),
    /// A short queue for L4S flows, coupled to one for Classic flows (RFC 9332).
    DualPi2(DualPi2),
}

struct Queued {
    since: Instant,
    packet: Packet,
}

/// Packets in order of arrival, with their total length.
#[derive(Default)]
struct Fifo {
    packets: VecDeque<Queued>,
    bytes: usize,
}

impl Fifo {
    #[inline]
    fn push(&mut self, since: Instant, packet: Packet) {
        self.bytes += packet.len();
        self.packets.push_back(Queued { since, packet });
    }

    #[inline]
    fn pop(&mut self) -> Option<Queued> {
        let queued = self.packets.pop_front()?;
        self.bytes -= queued.packet.len();
        Some(queued)
    }
}

/// Whether so many packets, of so many bytes in all, are more than `limit`.
#[inline]
fn exceeds(limit: Size, packets: usize, bytes: usize) -> bool {
    match limit {
        Size::Packets(most) => packets > most,
        Size::Bytes(most) => bytes > most,
    }
}

/// Tells the sender of congestion: marks the packet if possible. Returns whether it survives.
fn signal(packet: &mut Packet, ecn: bool, stats: &mut Stats) -> bool {
    let marked = ecn && packet.mark_ce();
    if marked {
        stats.marks += 1;
    } else {
        stats.drops += 1;
    }
    marked
}

// A tag of its own is quicker to test than one folded into a variant's fields.
#[repr(u8)]
enum Discipline {
    DropTail,
    Step(Size),
    Red(red::Average),
    Codel(Codel, codel::Control),
    Pie(Box<pie::Control>),
    FqCodel(fq_codel::FlowQueues),
    DualPi2(Box<dualpi2::DualQueue>),
}

/// A buffer under one of the disciplines.
pub(super) struct Buffer {
    pub limit: Size,
    discipline: Discipline,
    /// Holds the packets, unless the discipline has several queues.
    fifo: Fifo,
}

impl Buffer {
    pub fn new(limit: Size, queue: Queue, mut rng: Rng) -> Buffer {
        let discipline = match queue {
            Queue::DropTail => Discipline::DropTail,
            Queue::Red(settings) => Discipline::Red(red::Average::new(settings, rng)),
            Queue::Codel(settings) => Discipline::Codel(settings, codel::Control::default()),
            Queue::FqCodel(settings) => {
                Discipline::FqCodel(fq_codel::FlowQueues::new(settings, rng.u64(..)))
            }
            Queue::Step(threshold) => Discipline::Step(threshold),
            Queue::Pie(settings) => Discipline::Pie(pie::Control::new(settings, rng).into()),
            Queue::DualPi2(settings) => {
                Discipline::DualPi2(dualpi2::DualQueue::new(settings).into())
            }
        };
        Buffer {
            limit,
            discipline,
            fifo: Fifo::default(),
        }
    }

    /// The packets and bytes that are waiting.
    #[inline]
    pub fn backlog(&self) -> (usize, usize) {
        match &self.discipline {
            Discipline::FqCodel(queues) => queues.backlog(),
            Discipline::DualPi2(queues) => queues.backlog(),
            _ => (self.fifo.packets.len(), self.fifo.bytes),
        }
    }

    #[inline]
    pub fn is_empty(&self) -> bool {
        self.backlog().0 == 0
    }

    pub fn l4s_waits(&self) -> Option<&Waits> {
        match &self.discipline {
            Discipline::DualPi2(queues) => Some(&queues.l4s_waits),
            _ => None,
        }
    }

    /// Whether the discipline keeps no history, so that it need not see a packet that does not wait.
    #[inline]
    pub fn is_memoryless(&self) -> bool {
        matches!(self.discipline, Discipline::DropTail | Discipline::Step(_))
    }

    #[inline]
    pub fn push(
        &mut self,
        now: Instant,
        mut packet: Packet,
        link: &Transmitter,
        stats: &mut Stats,
    ) {
        let (packets, bytes) = (self.fifo.packets.len() + 1, self.fifo.bytes + packet.len());
        // An empty queue takes any packet, or a small buffer would stop the link altogether.
        let full = packets > 1 && exceeds(self.limit, packets, bytes);
        match &mut self.discipline {
            Discipline::FqCodel(queues) => return queues.push(now, packet, self.limit, stats),
            Discipline::DualPi2(queues) => return queues.push(now, packet, self.limit, stats),
            Discipline::Pie(control) => {
                if full {
                    control.on_overflow();
                } else if !control.admits(now, &mut packet, self.fifo.bytes, stats) {
                    return;
                }
            }
            Discipline::Red(average) => {
                average.update(now, self.fifo.bytes, link);
                if !full && !average.admits(&mut packet, stats) {
                    return;
                }
            }
            Discipline::Step(threshold) if !full && exceeds(*threshold, packets, bytes) => {
                stats.marks += u64::from(packet.mark_ce());
            }
            _ => {}
        }
        if full {
            stats.drops += 1;
        } else {
            self.fifo.push(now, packet);
        }
    }

    /// The next packet to send at `now`, and when it joined the queue.
    #[inline]
    pub fn pop(&mut self, now: Instant, stats: &mut Stats) -> Option<(Instant, Packet)> {
        let queued = match &mut self.discipline {
            Discipline::FqCodel(queues) => queues.pop(now, stats),
            Discipline::DualPi2(queues) => queues.pop(now, stats),
            Discipline::Pie(control) => control.pop(now, &mut self.fifo),
            Discipline::Codel(settings, control) => {
                control.pop(settings, now, &mut self.fifo, stats)
            }
            _ => self.fifo.pop(),
        }?;
        Some((queued.since, queued.packet))
    }
}
