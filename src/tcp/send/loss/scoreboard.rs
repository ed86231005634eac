//! The scoreboard (RFC 6675 §3): the state of every byte between SND.UNA and SND.NXT.
//!
//! A byte there is in flight, lost or SACKed. Only the first two are stored: an acknowledgment of
//! either kind removes its bytes, so a repeated SACK block costs one look-up however much it covers.

use std::collections::VecDeque;

use super::range_map::RangeMap;
use crate::Instant;
use crate::tcp::send::rate::Snapshot;
use crate::units::{ByteCount, Offset, Span};

/// SACK blocks may split the flight into this many ranges, plus one for each segment in it.
const SPARE_RANGES: u64 = 64;

/// The latest transmission of some bytes (RFC 8985 §5.2).
#[derive(Clone, Copy, Debug, Default)]
pub(in crate::tcp::send) struct Sent {
    /// Counts transmissions, and so orders those that share a time.
    pub serial: u64,
    /// Segment.xmit_ts.
    pub xmit_ts: Instant,
    /// Segment.retransmitted.
    pub retransmitted: bool,
    pub rate: Snapshot,
}

#[derive(Debug, Default)]
pub(in crate::tcp::send) struct Scoreboard {
    una: Offset,
    nxt: Offset,
    in_flight: RangeMap<Sent>,
    /// Segment.lost holds for these bytes, until they are sent again.
    lost: RangeMap<Sent>,
    /// Transmissions by serial number, oldest first. Parts of them may no longer be in flight.
    by_age: VecDeque<(u64, Span)>,
    last_serial: u64,
}

impl Scoreboard {
    /// SND.UNA: the first byte not cumulatively acknowledged.
    pub fn una(&self) -> Offset {
        self.una
    }

    /// SND.NXT: the first byte never sent.
    pub fn nxt(&self) -> Offset {
        self.nxt
    }

    /// FlightSize (RFC 5681 §2): sent and not cumulatively acknowledged.
    pub fn flight_size(&self) -> ByteCount {
        self.nxt - self.una
    }

    pub fn in_flight(&self) -> ByteCount {
        self.in_flight.bytes()
    }

    pub fn lost(&self) -> ByteCount {
        self.lost.bytes()
    }

    pub fn sacked(&self) -> ByteCount {
        self.flight_size() - self.in_flight() - self.lost()
    }

    pub fn range_count(&self) -> usize {
        self.in_flight.count() + self.lost.count()
    }

    /// RFC 8985 §6.1, Upon Transmitting a Data Segment: RACK_transmit_new_data() and
    /// RACK_retransmit_data().
    pub fn on_send(&mut self, span: Span, rate: Snapshot, now: Instant) {
        debug_assert!(self.una <= span.start && span.start <= self.nxt);
        let retransmitted = span.start < self.nxt;
        if retransmitted {
            self.remove(span, |_, _| {});
        }
        self.nxt = self.nxt.max(span.end);
        self.last_serial += 1;
        let sent = Sent {
            serial: self.last_serial,
            xmit_ts: now,
            retransmitted,
            rate,
        };
        self.by_age.push_back((sent.serial, span));
        self.in_flight.insert(span, sent);
        debug_assert!(self.is_consistent());
    }

    /// Applies a cumulative acknowledgment, and shows `visit` each piece that it newly delivers.
    pub fn acknowledge(&mut self, una: Offset, visit: impl FnMut(Span, Sent)) {
        if una <= self.una {
            return;
        }
        self.remove(self.una.to(una), visit);
        self.una = una;
        while self.by_age.front().is_some_and(|(_, span)| span.end <= una) {
            self.by_age.pop_front();
        }
        if self.by_age.is_empty() {
            self.by_age = VecDeque::new();
        }
        debug_assert!(self.is_consistent());
    }

    /// Applies a SACK block, unless the peer is using tiny ones to make us hold a range per byte.
    pub fn sack(&mut self, block: Span, mss: ByteCount, visit: impl FnMut(Span, Sent)) {
        let splits = |ranges: &RangeMap<Sent>| {
            let first = ranges.first_in(block);
            first.is_some_and(|(range, _)| range.start < block.start && block.end < range.end)
        };
        let crowded = self.range_count() as u64 > SPARE_RANGES + self.flight_size().0 / mss.0;
        if !(crowded && (splits(&self.in_flight) || splits(&self.lost))) {
            self.remove(block, visit);
        }
    }

    #[inline]
    fn remove(&mut self, span: Span, mut visit: impl FnMut(Span, Sent)) {
        if !self.lost.is_empty() {
            self.lost.remove(span, &mut visit);
        }
        self.in_flight.remove(span, visit);
    }

    /// Whether anything in flight may have left in transmission number `serial`, or before it.
    pub fn may_have_sent_by(&self, serial: u64) -> bool {
        matches!(self.by_age.front(), Some(&(oldest, _)) if oldest <= serial)
    }

    /// The piece that has been in flight the longest.
    pub fn oldest_in_flight(&mut self) -> Option<(Span, Sent)> {
        while let Some((serial, rest)) = self.by_age.front_mut() {
            while let Some((range, sent)) = self.in_flight.first_in(*rest) {
                if sent.serial == *serial {
                    return Some((range, sent));
                }
                rest.start = range.end;
            }
            self.by_age.pop_front();
        }
        debug_assert!(self.in_flight.is_empty());
        None
    }

    /// The lowest lost bytes, up to `limit` of them if they are contiguous.
    pub fn first_lost(&self, limit: ByteCount) -> Option<Span> {
        let mut span = self.lost.first()?;
        while span.len() < limit
            && let Some((next, _)) = self.lost.first_in(span.end.span(ByteCount(1)))
        {
            span.end = next.end;
        }
        Some(span.before(span.start + limit))
    }

    /// Whether any byte of `span` is marked lost.
    pub fn is_lost(&self, span: Span) -> bool {
        self.lost.overlaps(span)
    }

    /// The transmission of the last byte of `span`, if that is marked lost.
    pub fn last_lost_in(&self, span: Span) -> Option<Sent> {
        let last = (!span.is_empty()).then(|| (span.end - ByteCount(1)).to(span.end))?;
        self.lost.first_in(last).map(|(_, sent)| sent)
    }

    /// Marks what is in flight within `span` as lost.
    pub fn mark_lost(&mut self, span: Span) {
        self.in_flight
            .remove(span, |range, sent| self.lost.insert(range, sent));
    }

    /// Marks everything in flight as lost. If the byte at SND.UNA is SACKed, the peer has reneged:
    /// it has discarded data that it SACKed, so all its SACKs are forgotten (RFC 2018 §8).
    pub fn mark_all_lost(&mut self) {
        let outstanding = self.una.to(self.nxt);
        self.mark_lost(outstanding);
        self.by_age.clear();
        if !outstanding.is_empty() && !self.is_lost(self.una.span(ByteCount(1))) {
            // The send times are gone. Calling the data retransmitted keeps it out of RTT samples.
            let unknown = Sent {
                retransmitted: true,
                ..Sent::default()
            };
            self.lost = RangeMap::default();
            self.lost.insert(outstanding, unknown);
        }
        debug_assert!(self.is_consistent());
    }

    /// Puts every lost byte back in flight, once the marks have proved premature.
    pub fn unmark_lost(&mut self) {
        let mut restored = Vec::new();
        self.lost.remove(self.una.to(self.nxt), |range, sent| {
            restored.push((sent.serial, range));
            self.in_flight.insert(range, sent);
        });
        restored.sort_by_key(|(serial, range)| (*serial, range.start));
        for transmission in restored.into_iter().rev() {
            self.by_age.push_front(transmission);
        }
        debug_assert!(self.is_consistent());
    }

    /// The invariants that are cheap to check. The tests compare the rest with a model.
    fn is_consistent(&self) -> bool {
        let outstanding = self.una.to(self.nxt);
        self.in_flight.lies_within(outstanding)
            && self.lost.lies_within(outstanding)
            && self.in_flight() + self.lost() <= self.flight_size()
            && (self.in_flight.is_empty() || !self.by_age.is_empty())
    }
}
