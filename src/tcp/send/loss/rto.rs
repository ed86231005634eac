//! The retransmission timeout (RTO), its timer and its exponential back-off (RFC 6298).

use std::time::Duration;

use super::rtt::RttEstimator;
use crate::Instant;

/// Before the first sample (§2.1).
pub(in crate::tcp) const INITIAL_RTO: Duration = Duration::from_secs(1);
/// Instead of that, if the SYN timed out (§5.7).
const RTO_AFTER_LOST_SYN: Duration = Duration::from_secs(3);
/// The least margin over SRTT. §2.4 suggests a floor of 1 s for the whole RTO; this is Linux's
/// rule, which still outlasts a delayed ACK.
const MIN_MARGIN: Duration = Duration::from_millis(200);
/// G, the clock's granularity (§2), below which no setting takes the margin.
const GRANULARITY: Duration = Duration::from_micros(1);
/// §2.5 allows any cap of 60 s or more.
pub(super) const MAX_RTO: Duration = Duration::from_secs(120);

#[derive(Debug, Default)]
pub(in crate::tcp::send) struct RetransmissionTimer {
    deadline: Option<Instant>,
    /// Timeouts since the last RTT sample. Each doubles the RTO.
    backoff: u32,
    /// Timeouts since SND.UNA last moved.
    timeouts_in_a_row: u32,
    /// In place of [`MIN_MARGIN`].
    min_margin: Option<Duration>,
}

impl RetransmissionTimer {
    /// The RTO, with the back-off.
    pub fn rto(&self, rtt: &RttEstimator) -> Duration {
        backed_off(self.base_rto(rtt), self.backoff)
    }

    pub fn base_rto(&self, rtt: &RttEstimator) -> Duration {
        rto_with_margin(rtt, self.min_margin.unwrap_or(MIN_MARGIN))
    }

    pub fn set_min_margin(&mut self, margin: Option<Duration>) {
        self.min_margin = margin.map(|margin| margin.clamp(GRANULARITY, MAX_RTO));
    }

    pub fn restart(&mut self, rtt: &RttEstimator, now: Instant) {
        self.deadline = Some(now + self.rto(rtt));
    }

    pub fn stop(&mut self) {
        self.deadline = None;
    }

    /// Only a new sample ends the back-off (Karn's algorithm).
    pub fn on_rtt_sample(&mut self) {
        self.backoff = 0;
    }

    /// An ACK gave no sample, but came within a usual RTO of the retransmission. Where every
    /// segment is sent twice, Karn's algorithm alone would never lower the RTO again. If the RTT
    /// has really grown, each segment costs several timeouts, so the RTO still rises. The last
    /// doubling stays until there is a sample.
    pub fn on_prompt_ack(&mut self) {
        self.backoff -= u32::from(self.backoff > 1);
    }

    pub fn on_una_advanced(&mut self) {
        self.timeouts_in_a_row = 0;
    }

    /// §5.5.
    pub fn back_off(&mut self) {
        self.backoff = self.backoff.saturating_add(1);
        self.timeouts_in_a_row = self.timeouts_in_a_row.saturating_add(1);
    }

    pub fn is_backed_off(&self) -> bool {
        self.backoff > 0
    }

    pub fn timeouts_in_a_row(&self) -> u32 {
        self.timeouts_in_a_row
    }

    pub fn deadline(&self) -> Option<Instant> {
        self.deadline
    }
}

/// The RTO with no back-off and the usual margin.
pub(in crate::tcp::send) fn base_rto(rtt: &RttEstimator) -> Duration {
    rto_with_margin(rtt, MIN_MARGIN)
}

/// SRTT + 4 × RTTVAR (§2.3).
fn rto_with_margin(rtt: &RttEstimator, min_margin: Duration) -> Duration {
    rtt.smoothed().map_or(RTO_AFTER_LOST_SYN, |srtt| {
        (srtt + rtt.variation(4).max(min_margin)).min(MAX_RTO)
    })
}

/// `timeout` after it has doubled `count` times.
pub(in crate::tcp) fn backed_off(timeout: Duration, count: u32) -> Duration {
    match count {
        0 => timeout,
        _ => (timeout.saturating_mul(2_u32.saturating_pow(count))).min(MAX_RTO),
    }
}
