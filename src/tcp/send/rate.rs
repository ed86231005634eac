//! Delivery-rate samples and round counting (draft-cheng-iccrg-delivery-rate-estimation).

use std::time::Duration;

use super::ack::NewlyAcked;
use crate::cc::{LossSample, RateSample};
use crate::units::ByteCount;
use crate::{Instant, Rate};

/// The connection's delivery state. Each transmission keeps a copy, to measure from.
#[derive(Clone, Copy, Debug, Default)]
pub(super) struct Snapshot {
    delivered: ByteCount,
    delivered_at: Instant,
    /// When the most recently delivered bytes had been sent.
    first_sent_at: Instant,
    app_limited: bool,
    /// The bytes in the network with this transmission. A window is at most 1 GiB.
    in_flight: u32,
    /// The bytes marked lost so far, modulo 2³².
    lost: u32,
}

/// What one ACK measured.
pub(super) struct AckSample {
    pub at: Instant,
    pub round_start: bool,
    pub rate: Option<RateSample>,
}

#[derive(Debug, Default)]
pub(super) struct RateSampler {
    current: Snapshot,
    /// Samples understate the path until this much has been delivered.
    app_limited_until: ByteCount,
    /// A round ends on delivery of anything sent after this much had been delivered.
    round_began: ByteCount,
    latest: Option<Rate>,
}

impl RateSampler {
    pub fn delivered(&self) -> ByteCount {
        self.current.delivered
    }

    pub fn latest(&self) -> Option<Rate> {
        self.latest
    }

    pub fn mark_app_limited(&mut self, pipe: ByteCount) {
        self.current.app_limited = true;
        self.app_limited_until = self.current.delivered + pipe;
    }

    pub fn on_lost(&mut self, bytes: ByteCount) {
        self.current.lost = self.current.lost.wrapping_add(bytes.0 as u32);
    }

    /// What has happened since the transmission that kept `then`.
    pub fn since(&self, then: &Snapshot, mss: ByteCount) -> LossSample {
        let segments = |bytes: u32| ByteCount(bytes.into()).in_segments(mss).0;
        LossSample {
            in_flight: segments(then.in_flight),
            lost: segments(self.current.lost.wrapping_sub(then.lost)),
            app_limited: then.app_limited,
        }
    }

    /// `flight_size` is that before the transmission, and `pipe` that after it.
    pub fn on_send(&mut self, flight_size: ByteCount, pipe: ByteCount, now: Instant) -> Snapshot {
        self.current.in_flight = pipe.0 as u32;
        if flight_size.is_zero() {
            (self.current.first_sent_at, self.current.delivered_at) = (now, now);
        }
        self.current
    }

    pub fn on_ack(
        &mut self,
        acked: &NewlyAcked,
        min_rtt: Option<Duration>,
        mss: ByteCount,
    ) -> AckSample {
        let mut sample = AckSample {
            // Arrival times need not be in order, but an algorithm's ACKs are.
            at: acked.at.max(self.current.delivered_at),
            round_start: false,
            rate: None,
        };
        if acked.delivered_data() {
            self.current.delivered += acked.bytes;
            self.current.delivered_at = sample.at;
            self.current.app_limited &= self.current.delivered <= self.app_limited_until;
        }
        let Some(sent) = acked.newest else {
            return sample;
        };
        let then = sent.rate;
        self.current.first_sent_at = sent.xmit_ts;
        if then.delivered >= self.round_began {
            (self.round_began, sample.round_start) = (self.current.delivered, true);
        }
        // The longer interval, so that compressed ACKs cannot overstate the rate.
        let interval = (sent.xmit_ts - then.first_sent_at).max(sample.at - then.delivered_at);
        if interval >= min_rtt.unwrap_or_default() && !interval.is_zero() {
            let bytes = self.current.delivered - then.delivered;
            let rate = Rate::from_bytes_per_second(bytes.as_f64() / interval.as_secs_f64());
            if !then.app_limited || Some(rate) > self.latest {
                self.latest = Some(rate);
            }
            let LossSample {
                in_flight,
                lost,
                app_limited,
            } = self.since(&then, mss);
            sample.rate = Some(RateSample {
                rate: rate.segments_per_second(mss),
                delivered: bytes.in_segments(mss).0,
                interval,
                app_limited,
                in_flight,
                lost,
            });
        }
        sample
    }
}
