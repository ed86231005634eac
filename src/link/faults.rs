//! Seeded faults. Losses strike before the queue, so a lost packet uses no capacity; everything
//! else happens on the wire behind it.

use std::time::Duration;

use fastrand::Rng;

use crate::wire::Packet;

/// What goes wrong on a link. Chances are per packet, from 0 to 1. The default is nothing.
#[derive(Clone, Debug, Default, PartialEq)]
#[non_exhaustive]
pub struct Faults {
    /// The chance of an independent loss.
    pub loss: f64,
    /// The share of packets lost in bursts (the Gilbert model).
    pub burst_loss: f64,
    /// The mean length of such a burst, in packets. Less than 1 counts as 1.
    pub burst_length: f64,
    /// Loses one in so many packets that carry TCP data.
    pub loss_every: Option<u64>,
    /// The number, from 1, of the first packet that `loss_every` loses, if not a whole period in.
    pub first_loss: Option<u64>,
    /// The chance of losing a packet that carries no TCP data, even with `data_only`.
    pub ack_loss: f64,
    /// The chance that a packet is held back by `reorder_delay`, so that others overtake it.
    pub reorder: f64,
    /// How late a reordered packet is.
    pub reorder_delay: Duration,
    /// The chance that a packet arrives twice.
    pub duplicate: f64,
    /// The chance that one bit of a packet flips.
    pub corrupt: f64,
    /// Every packet takes up to this much longer, uniformly at random.
    pub jitter: Duration,
    /// Lets jitter change the order of packets. Otherwise a packet waits for the one before it.
    pub jitter_reorders: bool,
    /// Longer packets vanish and no ICMP error says so: a path MTU black hole.
    pub max_size: Option<usize>,
    /// Spares packets that carry no TCP data, such as acknowledgments.
    pub data_only: bool,
    /// Counts UDP datagrams among the packets that carry data.
    pub udp_is_data: bool,
}

/// What happens to one packet on the wire.
#[derive(Default)]
pub(super) struct Impairment {
    pub extra_delay: Duration,
    /// Later packets do not wait for this one.
    pub may_be_overtaken: bool,
    pub reordered: bool,
    pub duplicated: bool,
    pub corrupted: bool,
}

/// Draws each packet's faults at random.
pub(super) struct Injector {
    pub faults: Faults,
    rng: Rng,
    in_burst: bool,
    data_packets: u64,
}

impl Injector {
    pub fn new(faults: Faults, rng: Rng) -> Injector {
        Injector {
            faults,
            rng,
            in_burst: false,
            data_packets: 0,
        }
    }

    #[inline]
    pub fn loses(&mut self, packet: &Packet) -> bool {
        if self.faults.max_size.is_some_and(|max| packet.len() > max) {
            return true;
        }
        if self.is_data(packet) {
            self.data_packets += 1;
            if let Some(period) = self.faults.loss_every
                && let first = self.faults.first_loss.unwrap_or(period)
                && self.data_packets >= first
                && (self.data_packets - first).is_multiple_of(period)
            {
                return true;
            }
        } else if self.happens(self.faults.ack_loss) {
            return true;
        } else if self.faults.data_only {
            return false;
        }
        self.is_burst_loss() || self.happens(self.faults.loss)
    }

    #[inline]
    fn is_data(&self, packet: &Packet) -> bool {
        packet.tcp_payload_len() > 0 || self.faults.udp_is_data && packet.is_udp()
    }

    /// Draws the packet's jitter, reordering and duplication, and may corrupt it.
    #[inline]
    pub fn impairment(&mut self, packet: &mut Packet) -> Impairment {
        let mut impairment = Impairment::default();
        if self.faults.data_only && !self.is_data(packet) {
            return impairment;
        }
        if !self.faults.jitter.is_zero() {
            let most = self.faults.jitter.as_nanos() as u64;
            impairment.extra_delay = Duration::from_nanos(self.rng.u64(..=most));
            impairment.may_be_overtaken = self.faults.jitter_reorders;
        }
        if self.happens(self.faults.reorder) {
            impairment.extra_delay = impairment
                .extra_delay
                .saturating_add(self.faults.reorder_delay);
            impairment.may_be_overtaken = true;
            impairment.reordered = true;
        }
        if self.happens(self.faults.corrupt) {
            let bits = (packet.len() as u64 * 8).max(1);
            packet.flip_bit(self.rng.u64(..bits) as usize);
            impairment.corrupted = true;
        }
        impairment.duplicated = self.happens(self.faults.duplicate);
        impairment
    }

    /// Steps a two-state chain that loses every packet in its bad state. The chance of entering
    /// follows from the balance `(1 - share) * enter = share * leave`.
    #[inline]
    fn is_burst_loss(&mut self) -> bool {
        let share = self.faults.burst_loss;
        if share <= 0.0 {
            return false;
        }
        let leave = 1.0 / self.faults.burst_length.max(1.0);
        self.in_burst = if self.in_burst {
            share >= 1.0 || !self.happens(leave)
        } else {
            self.happens(share * leave / (1.0 - share))
        };
        self.in_burst
    }

    #[inline]
    fn happens(&mut self, chance: f64) -> bool {
        chance > 0.0 && self.rng.f64() < chance
    }
}
