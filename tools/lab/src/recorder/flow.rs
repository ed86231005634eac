//! The record of one flow.

use std::time::Duration;

use super::Snapshots;
use super::datagrams::Datagrams;
use super::figures::{bits_per_second, cdf, millis, rounded, seconds};
use crate::results::{FlowKind, FlowResult, FlowSample, Histogram};
use crate::scenario::{Pace, Scenario};
use crate::workload::PlannedFlow;

/// The state of a flow at one moment. Counts are since its start.
#[derive(Clone, Copy, Debug, Default)]
pub struct FlowReading {
    /// Payload that has reached the receiving application.
    pub received: u64,
    /// The sender's window, in segments.
    pub cwnd: f64,
    /// The sender's latest round-trip time, or zero if it has none.
    pub rtt: Duration,
    /// Whether the sender has anything in flight.
    pub is_busy: bool,
    /// The payload of a full segment.
    pub mss: usize,
    /// Segments sent again.
    pub retransmits: u64,
    /// Retransmission timeouts.
    pub timeouts: u64,
    /// The algorithm in force has given a value that had to be replaced.
    pub algorithm_misbehaved: bool,
}

pub(super) struct FlowRecord {
    pub result: FlowResult,
    pub start: Duration,
    pub end: Option<Duration>,
    pub path: Vec<usize>,
    /// For UDP and pings, of which the runner gives no readings.
    pub datagrams: Option<Datagrams>,
    /// Its application pauses, and the last reading before a pause says nothing of the pause.
    pauses: bool,
    /// No reading since the last point of the series has found it sending.
    has_rested: bool,
    readings: Snapshots<FlowReading>,
    cwnd_sum: f64,
    rtts: Histogram,
}

impl FlowRecord {
    pub fn new(scenario: &Scenario, flow: &PlannedFlow) -> FlowRecord {
        let settings = &flow.settings;
        let is_tcp = settings.kind == FlowKind::Tcp;
        FlowRecord {
            result: FlowResult {
                name: flow.name.clone(),
                group: flow.group + 1,
                kind: settings.kind,
                path: settings
                    .path
                    .iter()
                    .map(|&link| scenario.link_name(link))
                    .collect(),
                cc: if is_tcp {
                    settings.cc.to_string()
                } else {
                    settings.kind.to_string()
                },
                stack: settings.stack,
                reverse: settings.reverse,
                base_rtt_ms: millis(flow.base_rtt),
                start_s: seconds(flow.start),
                ..FlowResult::default()
            },
            start: flow.start,
            end: None,
            path: settings.path.clone(),
            datagrams: (!is_tcp).then(|| Datagrams::new(flow, scenario.warmup)),
            pauses: settings.pace != Pace::default(),
            has_rested: false,
            readings: Snapshots::default(),
            cwnd_sum: 0.0,
            rtts: Histogram::default(),
        }
    }

    /// Takes a reading, which `counts` for the means or not. Returns whether there was one.
    pub fn observe(&mut self, read: impl FnOnce() -> Option<FlowReading>, counts: bool) -> bool {
        if let Some(datagrams) = &self.datagrams {
            match self.result.kind {
                FlowKind::Ping => self.readings.latest.rtt = datagrams.latest,
                _ => self.readings.latest.received = datagrams.bytes,
            }
            return true;
        }
        let Some(reading) = read() else {
            return false;
        };
        let is_idle = !reading.is_busy && reading.received == self.readings.latest.received;
        self.has_rested &= is_idle;
        self.readings.latest = reading;
        self.result.algorithm_misbehaved |= reading.algorithm_misbehaved;
        if counts && !reading.rtt.is_zero() && !(self.pauses && is_idle) {
            self.cwnd_sum += reading.cwnd;
            self.rtts.add(reading.rtt);
        }
        true
    }

    pub fn has_means(&self) -> bool {
        self.rtts.count() > 0
    }

    pub fn end_warmup(&mut self) {
        self.readings.at_warmup = self.readings.latest;
    }

    /// Adds a point to the series, unless the flow is still connecting, and returns its goodput.
    pub fn sample(&mut self, since: Duration, now: Duration) -> f64 {
        let latest = self.readings.latest;
        let bytes = latest
            .received
            .saturating_sub(self.readings.at_sample.received);
        let goodput_bps = bits_per_second(bytes as f64, now.saturating_sub(since.max(self.start)));
        self.readings.at_sample = latest;
        let has_rested = std::mem::replace(
            &mut self.has_rested,
            self.pauses && self.datagrams.is_none(),
        );
        if !latest.rtt.is_zero() || self.result.kind == FlowKind::Udp {
            self.result.series.push(FlowSample {
                t: seconds(now),
                cwnd: rounded(latest.cwnd, 2),
                goodput_bps,
                rtt_ms: if has_rested { 0.0 } else { millis(latest.rtt) },
            });
        }
        goodput_bps
    }

    pub fn finish(self, warmup: Duration, end: Duration) -> FlowResult {
        let end = self.end.unwrap_or(end);
        let span = end.saturating_sub(self.start.max(warmup));
        let last = self.readings.latest;
        let bytes = last
            .received
            .saturating_sub(self.readings.at_warmup.received);
        let resent = last.retransmits as f64 * last.mss as f64;
        let sent = if last.mss > 0 {
            resent + last.received as f64
        } else {
            0.0
        };
        let probes = self.rtts.count() as f64;
        let delays = |kind| {
            Some(
                &self
                    .datagrams
                    .as_ref()
                    .filter(|_| self.result.kind == kind)?
                    .delays,
            )
        };
        let (pings, one_way) = (delays(FlowKind::Ping), delays(FlowKind::Udp));
        let rtts = pings.unwrap_or(&self.rtts);
        FlowResult {
            measured_s: seconds(span),
            bytes: last.received,
            goodput_bps: bits_per_second(bytes as f64, span),
            retransmits: last.retransmits,
            resent: (sent > 0.0).then(|| rounded(resent / sent, 6)),
            timeouts: last.timeouts,
            mean_cwnd: (probes > 0.0).then(|| rounded(self.cwnd_sum / probes, 2)),
            mean_rtt_ms: rtts.mean().map(millis),
            p99_rtt_ms: rtts.quantile(0.99).map(millis),
            rtt_cdf_ms: cdf(|share| pings?.quantile(share)),
            loss: (self.datagrams.as_ref()).and_then(|all| Some(rounded(all.loss(end)?, 6))),
            mean_delay_ms: one_way.and_then(Histogram::mean).map(millis),
            p99_delay_ms: one_way.and_then(|delays| delays.quantile(0.99)).map(millis),
            ..self.result
        }
    }
}
