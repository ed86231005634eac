//! BBR's model of the path: BtlBw, the highest recent bandwidth, and RTprop, the lowest RTT.

use std::time::Duration;

use super::policer::Policer;
use crate::Instant;
use crate::cc::{Ack, Handover, Window};

/// Rounds that a bandwidth sample is remembered: one cycle of gains, and a margin.
const BANDWIDTH_ROUNDS: usize = 10;
/// The pipe is full once `FULL_BW_ROUNDS` in a row fail to raise the bandwidth by this factor.
const FULL_BW_GROWTH: f64 = 1.25;
const FULL_BW_ROUNDS: u8 = 3;
// A burst is a millisecond of data, within what offload can carry and a slow link can bear.
const QUANTUM_SECONDS: f64 = 0.001;
const MAX_QUANTUM_BYTES: f64 = 65_536.0;
const SINGLE_SEGMENT_BYTES_PER_SECOND: f64 = 1.2e6 / 8.0;

#[derive(Default)]
pub(super) struct Model {
    /// The best sample of each recent round, newest first.
    recent: [f64; BANDWIDTH_ROUNDS],
    btl_bw: f64,
    /// Rounds since `recent` last took a sample. Only a new sample pushes old ones out.
    unsampled_rounds: usize,
    /// Samples of segments sent before this many were delivered measure ProbeRTT, not the path.
    throttled_until: f64,
    rtprop: Option<Duration>,
    rtprop_stamp: Instant,
    rtprop_filter_len: Duration,
    full_bw: f64,
    full_bw_count: u8,
    filled_pipe: bool,
    mss: f64,
    detects_policers: bool,
    pub(super) policer: Policer,
    pub(super) pacing_rate: f64,
}

impl Model {
    pub(super) fn new(rtprop_filter_len: Duration, detects_policers: bool) -> Model {
        Model {
            rtprop_filter_len,
            detects_policers,
            ..Model::default()
        }
    }

    pub(super) fn inherit(&mut self, path: &Handover) {
        (self.rtprop, self.rtprop_stamp) = (path.min_rtt, path.now);
        self.mss = path.mss as f64;
        self.remember(path.delivery_rate.unwrap_or(0.0));
    }

    /// Returns whether the RTT estimate had grown too old.
    pub(super) fn update(&mut self, ack: &Ack) -> bool {
        self.mss = ack.mss as f64;
        self.unsampled_rounds += usize::from(ack.round_start);
        if let Some(sample) = ack.rate {
            let limited =
                sample.app_limited || ack.delivered - sample.delivered < self.throttled_until;
            if self.detects_policers {
                self.policer.update(ack, limited);
            }
            if !limited || sample.rate >= self.btl_bw {
                self.remember(sample.rate);
            }
            if ack.round_start && !limited && !self.filled_pipe {
                self.check_full_pipe();
            }
        }
        let expired = ack.now - self.rtprop_stamp > self.rtprop_filter_len;
        if ack.rtt.is_some() && (expired || self.rtprop.is_none() || ack.rtt < self.rtprop) {
            (self.rtprop, self.rtprop_stamp) = (ack.rtt, ack.now);
        }
        expired
    }

    fn remember(&mut self, rate: f64) {
        let age = std::mem::take(&mut self.unsampled_rounds).min(BANDWIDTH_ROUNDS);
        if age > 0 {
            self.recent.rotate_right(age);
            self.recent[..age].fill(0.0);
            self.btl_bw = self.recent.into_iter().fold(0.0, f64::max);
        }
        self.recent[0] = self.recent[0].max(rate);
        self.btl_bw = self.btl_bw.max(rate);
    }

    fn check_full_pipe(&mut self) {
        if self.btl_bw >= FULL_BW_GROWTH * self.full_bw {
            (self.full_bw, self.full_bw_count) = (self.btl_bw, 0);
        } else {
            self.full_bw_count += 1;
            self.filled_pipe = self.full_bw_count >= FULL_BW_ROUNDS;
        }
    }

    /// Rounds spent in recovery are no evidence that the bandwidth has stopped growing.
    pub(super) fn reset_full_bw(&mut self) {
        (self.full_bw, self.full_bw_count) = (0.0, 0);
    }

    /// Marks what is being sent now as held back on purpose.
    pub(super) fn throttle(&mut self, ack: &Ack) {
        self.throttled_until = ack.delivered + ack.in_flight;
    }

    pub(super) fn renew_rtprop(&mut self, now: Instant) {
        self.rtprop_stamp = now;
    }

    /// Whether Startup has ever found the bandwidth to stop growing.
    pub(super) fn filled_pipe(&self) -> bool {
        self.filled_pipe
    }

    /// In segments per second.
    pub(super) fn bandwidth(&self) -> f64 {
        self.policer.rate().unwrap_or(self.btl_bw)
    }

    /// The RTT with no queue; zero while unknown.
    pub(super) fn rtprop(&self) -> Duration {
        self.rtprop.unwrap_or_default()
    }

    /// The segments in one burst.
    pub(super) fn send_quantum(&self) -> f64 {
        let slow = self.pacing_rate * self.mss < SINGLE_SEGMENT_BYTES_PER_SECOND;
        let segments = (self.pacing_rate * QUANTUM_SECONDS).min(MAX_QUANTUM_BYTES / self.mss);
        segments.floor().max(if slow { 1.0 } else { 2.0 })
    }

    /// `gain` bandwidth-delay products, plus a burst for each of the sender's two queues and the
    /// receiver's, rounded up to suit delayed ACKs.
    pub(super) fn flight_for(&self, gain: f64) -> f64 {
        let pipe = match self.rtprop {
            Some(rtprop) => (gain * self.bandwidth() * rtprop.as_secs_f64()).ceil(),
            None => Window::INITIAL,
        };
        ((pipe + 3.0 * self.send_quantum()) / 2.0).ceil() * 2.0
    }
}
