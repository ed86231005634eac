//! Aggregation, as on Wi-Fi: what the transmitter has sent is held, and goes on in bursts.

use std::num::NonZeroU64;
use std::time::Duration;

use crate::Instant;

/// Releases a burst at each multiple of a period, counted from the clock's origin.
#[derive(Clone, Copy)]
pub(super) struct Aggregation {
    period_nanos: NonZeroU64,
}

impl Aggregation {
    /// `None` if the period is zero.
    pub fn new(period: Duration) -> Option<Aggregation> {
        let period_nanos = NonZeroU64::new((Instant::ZERO + period).as_nanos())?;
        Some(Aggregation { period_nanos })
    }

    /// When a packet that left the transmitter at `departure` goes on.
    pub fn release(self, departure: Instant) -> Instant {
        let period = self.period_nanos.get();
        Instant::from_nanos(departure.as_nanos().div_ceil(period).saturating_mul(period))
    }
}
