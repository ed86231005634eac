//! The delay of our data on its way to the peer, from the peer's timestamps (as in RFC 6817 §2.3).
//!
//! An ACK's TSval, less the time at which the data left, is that delay plus the difference between
//! the two clocks. So only the rise above its lowest value is known.

use std::time::Duration;

use super::ack::NewlyAcked;
use crate::Instant;

const NANOS_PER_TICK: i64 = 1_000_000;
/// The peer's clock counts as milliseconds while it keeps within this fraction of ours.
const RATE_TOLERANCE: i64 = 64;

/// The ACK that has shown the least delay.
#[derive(Clone, Copy, Debug)]
struct Base {
    peer_clock: u32,
    sent: Instant,
    rtt: Duration,
    /// What the clocks have drifted by since, in nanoseconds.
    drift: i64,
}

#[derive(Debug, Default)]
pub(super) struct OneWayDelay {
    base: Option<Base>,
    /// The peer's clock has been seen to tick at another rate.
    is_unusable: bool,
}

impl OneWayDelay {
    pub fn on_ack(&mut self, acked: &NewlyAcked, min_rtt: Duration) -> Option<Duration> {
        let peer_clock = acked.peer_clock.filter(|_| !self.is_unusable)?;
        let (rtt, sent) = (acked.rtt()?, acked.newest?.xmit_ts);
        let this = Base {
            peer_clock,
            sent,
            rtt,
            drift: 0,
        };
        let base = self.base.get_or_insert(this);
        let elapsed = sent.as_nanos() as i64 - base.sent.as_nanos() as i64;
        let ticks = i64::from(peer_clock.wrapping_sub(base.peer_clock) as i32);
        let rise = ticks * NANOS_PER_TICK - elapsed;
        // One way can change by no more than a whole round trip takes.
        let credible =
            rtt.max(base.rtt).as_nanos() as i64 + NANOS_PER_TICK + elapsed.abs() / RATE_TOLERANCE;
        if rise.abs() > credible {
            self.is_unusable = true;
            return None;
        }
        // Any more than the round trip has risen by is drift, or the rounding of the ticks.
        let most = rtt.saturating_sub(min_rtt).as_nanos() as i64;
        base.drift = base.drift.max(rise - most - NANOS_PER_TICK);
        let rise = rise - base.drift;
        if rise < 0 {
            *base = this;
        }
        Some(min_rtt / 2 + Duration::from_nanos(rise.clamp(0, most) as u64))
    }
}
