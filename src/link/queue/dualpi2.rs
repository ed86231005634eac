//! The Dual-Queue Coupled AQM for L4S (RFC 9332, Appendix A). Scalable flows get a short queue of
//! their own, and are marked in step with the signals of the Classic queue, so that both kinds of
//! flow reach about the same rate.

use std::time::Duration;

use super::pi2::Pi2;
use super::{Fifo, Queued, exceeds, signal};
use crate::Instant;
use crate::link::config::FULL_PACKET;
use crate::link::{Size, Stats, Waits};
use crate::units::earliest;
use crate::wire::{Ecn, Packet};

/// The settings of DualPI2. The defaults are those of RFC 9332, Figure 2.
#[derive(Clone, Copy, Debug, PartialEq)]
#[non_exhaustive]
pub struct DualPi2 {
    /// The delay that the Classic queue steers for: 15 ms.
    pub target: Duration,
    /// The longest round trip for which the controller is stable: 100 ms. The gains and the update
    /// interval follow from it and from the target.
    pub max_rtt: Duration,
    /// The coupling factor k: 2. L4S packets are marked with probability k·p' when Classic ones
    /// are signalled with p'².
    pub coupling: f64,
    /// The wait at which the L queue's own marking begins, `minTh`: 800 µs.
    pub l4s_threshold: Duration,
    /// How much more wait makes that marking certain: 400 µs. Zero turns the ramp into a step.
    pub l4s_range: Duration,
    /// The share of the bytes sent that the Classic queue gets while both have packets: 1/16.
    pub classic_weight: f64,
    /// Puts ECT(0) in the L queue too, which suits DCTCP. By default only ECT(1) and CE go there.
    pub any_ect: bool,
}

impl Default for DualPi2 {
    fn default() -> DualPi2 {
        DualPi2 {
            target: Duration::from_millis(15),
            max_rtt: Duration::from_millis(100),
            coupling: 2.0,
            l4s_threshold: Duration::from_micros(800),
            l4s_range: Duration::from_micros(400),
            classic_weight: 1.0 / 16.0,
            any_ect: false,
        }
    }
}

impl DualPi2 {
    /// Sets the delay that the Classic queue steers for.
    pub fn with_target(mut self, target: Duration) -> DualPi2 {
        self.target = target;
        self
    }

    /// Chooses whether ECT(0) goes to the L queue too.
    pub fn with_any_ect(mut self, any_ect: bool) -> DualPi2 {
        self.any_ect = any_ect;
        self
    }

    fn is_l4s(&self, packet: &Packet) -> bool {
        match packet.ecn() {
            Ecn::Ect1 | Ecn::Ce => true,
            Ecn::Ect0 => self.any_ect,
            Ecn::NotEct => false,
        }
    }

    /// The native L4S AQM: the chance of a mark after this wait (RFC 9332, Figure 5).
    fn laqm(&self, qdelay: Duration) -> f64 {
        match qdelay.checked_sub(self.l4s_threshold) {
            Some(excess) if excess >= self.l4s_range => 1.0,
            Some(excess) => excess.div_duration_f64(self.l4s_range),
            None => 0.0,
        }
    }
}

/// One of the two queues.
#[derive(Default)]
struct ClassQueue {
    fifo: Fifo,
    count: f64,
}

impl ClassQueue {
    /// True for this share of the calls, evenly spaced (RFC 9332, Figure 4).
    fn recur(&mut self, likelihood: f64) -> bool {
        self.count += likelihood;
        let due = self.count >= 1.0;
        if due {
            self.count -= 1.0;
        }
        due
    }

    fn head(&self) -> Option<&Queued> {
        self.fifo.packets.front()
    }
}

pub(super) struct DualQueue {
    settings: DualPi2,
    base: Pi2,
    lq: ClassQueue,
    cq: ClassQueue,
    /// The head of the L queue found that queue empty.
    head_came_alone: bool,
    /// The bytes that the scheduler owes the Classic queue.
    credit: f64,
    pub l4s_waits: Waits,
}

impl DualQueue {
    pub fn new(settings: DualPi2) -> DualQueue {
        DualQueue {
            settings,
            base: Pi2::new(settings.target, settings.max_rtt),
            lq: ClassQueue::default(),
            cq: ClassQueue::default(),
            head_came_alone: false,
            credit: 0.0,
            l4s_waits: Waits::default(),
        }
    }

    pub fn backlog(&self) -> (usize, usize) {
        let (l, c) = (&self.lq.fifo, &self.cq.fifo);
        (l.packets.len() + c.packets.len(), l.bytes + c.bytes)
    }

    /// RFC 9332, Figure 3.
    pub fn push(&mut self, now: Instant, packet: Packet, limit: Size, stats: &mut Stats) {
        self.catch_up(now);
        let (packets, bytes) = self.backlog();
        // Every packet needs room for a full one, so that a full buffer does not favour short ones.
        let room = packet.len().max(FULL_PACKET);
        if packets == 0 {
            self.credit = 0.0;
        } else if exceeds(limit, packets + 1, bytes + room) {
            stats.drops += 1;
            return;
        }
        if self.settings.is_l4s(&packet) {
            self.head_came_alone |= self.lq.head().is_none();
            self.lq.fifo.push(now, packet);
        } else {
            self.cq.fifo.push(now, packet);
        }
    }

    /// RFC 9332, Figure 7.
    pub fn pop(&mut self, now: Instant, stats: &mut Stats) -> Option<Queued> {
        self.catch_up(now);
        loop {
            // With so little queued, a signal could only idle the link (RFC 9332 §A.1).
            let p = if self.backlog().1 < 2 * FULL_PACKET {
                0.0
            } else {
                self.base.probability()
            };
            let (p_cl, p_c) = (self.settings.coupling * p, p * p);
            // The same as p_C ≥ p_Cmax.
            let overload = p_cl >= 1.0 || p_c >= 1.0;
            let contended = self.lq.head().is_some() && self.cq.head().is_some();
            let weight = self.settings.classic_weight;

            let (queued, credit_per_byte) = if self.is_classic_turn() {
                let mut queued = self.cq.fifo.pop()?;
                if self.cq.recur(p_c) && !signal(&mut queued.packet, !overload, stats) {
                    continue;
                }
                (queued, weight - 1.0)
            } else {
                let mut queued = self.lq.fifo.pop()?;
                let qdelay = now - queued.since;
                // On a slow link a lone packet waits past the threshold (`Th_len`, RFC 9332 §A.2).
                let alone = std::mem::take(&mut self.head_came_alone);
                if overload && self.lq.recur(p_c) {
                    stats.drops += 1;
                    continue;
                }
                let native = if alone {
                    0.0
                } else {
                    self.settings.laqm(qdelay)
                };
                if overload || self.lq.recur(native.max(p_cl)) {
                    stats.marks += u64::from(queued.packet.mark_ce());
                }
                self.l4s_waits.add(qdelay.as_nanos() as u64);
                (queued, weight)
            };
            if contended {
                self.credit += credit_per_byte * queued.packet.len() as f64;
            }
            return Some(queued);
        }
    }

    /// Weighted round robin: the L queue goes first, until the Classic one is owed its next packet.
    fn is_classic_turn(&self) -> bool {
        self.cq.head().is_some_and(|head| {
            let cost = (1.0 - self.settings.classic_weight) * head.packet.len() as f64;
            self.lq.head().is_none() || self.credit >= cost
        })
    }

    fn catch_up(&mut self, now: Instant) {
        let heads = [&self.lq, &self.cq].map(|queue| queue.head().map(|head| head.since));
        self.base.catch_up(now, earliest(heads));
    }
}
