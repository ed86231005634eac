//! The receive window: what to offer, and when a larger offer is worth a packet
//! (RFC 9293 §3.8.6.2.2, RFC 7323 §2).

use std::ops::Range;

/// The most that a 16-bit field can hold, and so the most that a SYN can offer.
const MAX_UNSCALED: u64 = u16::MAX as u64;
/// RFC 7323 §2.3.
pub(in crate::tcp) const MAX_SHIFT: u8 = 14;

/// The smallest shift that can express a window of `ceiling` bytes.
pub(in crate::tcp) fn shift_for(ceiling: usize) -> u8 {
    (0..MAX_SHIFT)
        .find(|&shift| ceiling as u64 >> shift <= MAX_UNSCALED)
        .unwrap_or(MAX_SHIFT)
}

/// The window field of a SYN, which is never scaled.
pub(in crate::tcp) fn in_syn(ceiling: usize) -> u16 {
    (ceiling as u64).clamp(1, MAX_UNSCALED) as u16
}

#[derive(Debug)]
pub(super) struct ReceiveWindow {
    shift: u8,
    /// The right edge. Scaling rounds the offer down from it, but data up to it is still taken
    /// (RFC 7323 §2.4).
    edge: u64,
    /// The edge as the peer last saw it.
    offered: u64,
    /// The furthest edge that has been taken back.
    retracted: u64,
    mss: u64,
}

impl ReceiveWindow {
    pub fn new(shift: u8, in_syn: u16, mss: u64) -> ReceiveWindow {
        ReceiveWindow {
            shift,
            edge: in_syn.into(),
            offered: in_syn.into(),
            retracted: 0,
            mss,
        }
    }

    pub fn edge(&self) -> u64 {
        self.edge
    }

    /// The window field for a segment about to leave. `unread` ends at RCV.NXT.
    pub fn advertise(&mut self, unread: &Range<u64>, capacity: usize) -> u16 {
        self.edge = self.next_edge(unread, capacity);
        let field = (self.edge - unread.end) >> self.shift;
        self.offered = unread.end + (field << self.shift);
        field as u16
    }

    /// Whether the peer has so much room left that a buffer of `capacity` could not double it, and
    /// nor could a smaller one.
    pub fn is_wide_open(&self, rcv_nxt: u64, capacity: usize) -> bool {
        let most = (capacity as u64).max(1 << self.shift);
        2 * self.offered.saturating_sub(rcv_nxt) > most.max(self.edge.saturating_sub(rcv_nxt))
    }

    /// Whether the window could at least double, which a peer short of room needs to hear.
    pub fn is_worth_updating(&self, unread: &Range<u64>, capacity: usize) -> bool {
        // With this much unread, the application is not waiting, and each read would send an update.
        if unread.end - unread.start > (capacity as u64 / 2).max(MAX_UNSCALED) {
            return false;
        }
        let possible = (self.next_edge(unread, capacity) - unread.end) >> self.shift << self.shift;
        possible > 0 && possible >= 2 * self.offered.saturating_sub(unread.end)
    }

    /// Takes back the room that was offered, which RFC 9293 §3.8.6 discourages but has every sender
    /// cope with.
    pub fn retract(&mut self, rcv_nxt: u64) {
        self.retracted = self.retracted.max(self.edge);
        self.edge = rcv_nxt;
    }

    /// How far data is taken: to the edge, and one segment into room that was taken back.
    pub fn limit(&self, rcv_nxt: u64) -> u64 {
        self.edge.max(self.retracted.min(rcv_nxt + self.mss))
    }

    /// Silly window avoidance: the edge moves only in large steps, so that segments stay large.
    fn next_edge(&self, unread: &Range<u64>, capacity: usize) -> u64 {
        let capacity = (capacity as u64).max(1 << self.shift);
        let possible = (unread.start + capacity).min(unread.end + (MAX_UNSCALED << self.shift));
        let step = self.mss.min(capacity / 2);
        let shut = self.edge < unread.end + (1 << self.shift) && unread.is_empty();
        let edge = if possible >= self.edge + step || shut {
            possible
        } else {
            self.edge
        };
        edge.max(unread.end)
    }
}
