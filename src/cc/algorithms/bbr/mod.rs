//! BBR version 1 (Cardwell and others, 2016; draft-cardwell-iccrg-bbr-congestion-control-00).
//!
//! It measures the path's bandwidth and its RTT with no queue, paces at that bandwidth, and lets
//! about two bandwidth-delay products be in flight. Loss does not change the model. `model` holds
//! the measurements, `mode` decides what to probe for, and this file turns both into a pacing rate
//! and a window.

mod aggregation;
mod mode;
mod model;
mod policer;

use std::time::Duration;

use self::aggregation::Aggregation;
use self::mode::{Gains, STARTUP_GAIN, StateMachine};
use self::model::Model;
use crate::Instant;
use crate::cc::estimate::RoundTrip;
use crate::cc::{
    Ack, Cause, Congestion, CongestionControl, Definition, Event, Handover, Phase, Report, Window,
};

/// The smallest window that keeps ACKs flowing when the receiver delays them.
const MIN_PIPE_CWND: f64 = 4.0;
/// Pacing just below the bandwidth drains any queue that builds up.
const PACING_MARGIN: f64 = 0.99;
/// Stands in for the RTT until one is measured.
const NOMINAL_RTT: Duration = Duration::from_millis(1);

pub(super) fn definition() -> Definition {
    Definition::new(
        "bbr",
        "BBR v1: paces at the measured bandwidth, and ignores random loss",
        |settings| Bbr {
            model: Model::new(
                Duration::from_secs_f64(settings.number("probe_rtt_interval_s")),
                settings.flag("policer_detection"),
            ),
            machine: StateMachine::new(settings.number("cwnd_gain")),
            aggregation: Aggregation::default(),
            paced_from_rtt: false,
            recovery: Phase::Open,
            packet_conservation: None,
            prior_cwnd: 0.0,
        },
    )
    .number(
        "cwnd_gain",
        2.0,
        1.0..=10.0,
        "Bandwidth-delay products allowed in flight",
    )
    .number(
        "probe_rtt_interval_s",
        10.0,
        1.0..=3600.0,
        "Seconds after which the RTT is measured afresh",
    )
    .flag(
        "policer_detection",
        true,
        "Hold the rate steady when losses look like a token bucket's",
    )
    .without_slow_start()
    .owns_recovery()
    .paced()
}

struct Bbr {
    model: Model,
    machine: StateMachine,
    aggregation: Aggregation,
    /// The first pacing rate came from a measured RTT.
    paced_from_rtt: bool,
    /// `Recovery` or `Loss` while one lasts, otherwise `Open`.
    recovery: Phase,
    /// The first round of recovery, in which one segment leaves for each that arrives.
    packet_conservation: Option<RoundTrip>,
    /// The window to return to after recovery or ProbeRTT.
    prior_cwnd: f64,
}

impl Bbr {
    fn pace_window(&mut self, cwnd: f64, srtt: Option<Duration>) {
        let srtt = srtt.filter(|srtt| !srtt.is_zero());
        self.paced_from_rtt = srtt.is_some();
        self.model.pacing_rate = STARTUP_GAIN * cwnd / srtt.unwrap_or(NOMINAL_RTT).as_secs_f64();
    }

    fn pace(&mut self, gain: f64) {
        let rate = PACING_MARGIN * gain * self.model.bandwidth();
        // Early samples understate the path, so the rate only rises until the pipe is full.
        if rate > self.model.pacing_rate || (self.model.filled_pipe() && rate > 0.0) {
            self.model.pacing_rate = rate;
        }
    }

    fn save(&mut self, cwnd: f64) {
        let already_cut = self.recovery != Phase::Open || self.machine.is_probing_rtt();
        self.prior_cwnd = if already_cut {
            self.prior_cwnd.max(cwnd)
        } else {
            cwnd
        };
    }

    fn restore(&self, window: &mut Window) {
        window.cwnd = window.cwnd.max(self.prior_cwnd);
    }

    fn leave_recovery(&mut self, window: &mut Window) {
        if std::mem::take(&mut self.recovery) != Phase::Open {
            self.packet_conservation = None;
            self.restore(window);
        }
    }

    fn follow_recovery(&mut self, window: &mut Window, ack: &Ack) {
        self.packet_conservation.take_if(|round| round.is_over(ack));
        match ack.phase {
            Phase::Recovery if self.recovery != Phase::Recovery => {
                self.save(window.cwnd);
                self.recovery = Phase::Recovery;
                self.packet_conservation = Some(RoundTrip::starting_at(ack.delivered));
                window.cwnd = ack.in_flight + ack.acked;
            }
            Phase::Recovery | Phase::Loss => window.cwnd -= ack.lost,
            Phase::Open | Phase::Cwr => self.leave_recovery(window),
        }
        window.cwnd = window.cwnd.max(Window::MIN);
    }

    fn next_cwnd(&self, cwnd: f64, gains: Gains, ack: &Ack) -> f64 {
        if self.packet_conservation.is_some() {
            return cwnd.max(ack.in_flight + ack.acked);
        }
        let target = self.model.flight_for(gains.cwnd) + gains.extra_flight;
        let cwnd = if self.model.filled_pipe() {
            (cwnd + ack.acked).min(target + self.aggregation.allowance(self.model.bandwidth()))
        } else if cwnd < target || ack.delivered < Window::INITIAL {
            cwnd + ack.acked
        } else {
            cwnd
        };
        cwnd.max(MIN_PIPE_CWND)
    }

    /// Runs `step` on the state machine, saving and restoring the window around ProbeRTT.
    fn probe(&mut self, window: &mut Window, step: impl FnOnce(&mut StateMachine, &mut Model)) {
        let was_probing = self.machine.is_probing_rtt();
        if !was_probing && self.recovery == Phase::Open {
            self.prior_cwnd = window.cwnd;
        }
        step(&mut self.machine, &mut self.model);
        if was_probing && !self.machine.is_probing_rtt() {
            self.restore(window);
        }
    }
}

impl CongestionControl for Bbr {
    /// The window is set in `observe`, which also runs during recovery.
    fn grow(&mut self, cwnd: f64, _: &Ack) -> f64 {
        cwnd
    }

    fn reduce(&mut self, cwnd: f64, congestion: &Congestion) -> f64 {
        if congestion.cause == Cause::Timeout {
            self.save(cwnd);
        }
        f64::INFINITY
    }

    /// Even in mid-transfer it begins in Startup: the predecessor may have left the path idle.
    fn start(&mut self, window: &mut Window, path: &Handover) {
        self.model.inherit(path);
        self.machine.seed(path.seed);
        self.aggregation.restart(path.now);
        self.prior_cwnd = window.cwnd;
        if matches!(path.phase, Phase::Recovery | Phase::Loss) {
            self.recovery = path.phase;
            if window.ssthresh.is_finite() {
                self.prior_cwnd = window.cwnd.max(window.ssthresh);
            }
        }
        self.pace_window(self.prior_cwnd, path.srtt);
        window.ssthresh = f64::INFINITY;
    }

    fn observe(&mut self, window: &mut Window, ack: &Ack) {
        if !self.paced_from_rtt && !ack.srtt.is_zero() {
            self.pace_window(window.cwnd, Some(ack.srtt));
        }
        let rtt_expired = self.model.update(ack);
        self.aggregation
            .update(ack, self.model.bandwidth(), window.cwnd);
        self.probe(window, |machine, model| {
            machine.on_ack(model, ack, rtt_expired)
        });

        let gains = self.machine.gains(&self.model);
        self.pace(gains.pacing);
        self.follow_recovery(window, ack);
        window.cwnd = self.next_cwnd(window.cwnd, gains, ack);
        if self.machine.is_probing_rtt() {
            window.cwnd = window.cwnd.min(MIN_PIPE_CWND);
        }
    }

    fn on_event(&mut self, window: &mut Window, now: Instant, event: Event) {
        match event {
            Event::Timeout => {
                (self.recovery, self.packet_conservation) = (Phase::Loss, None);
                self.model.reset_full_bw();
            }
            Event::Recovered { .. } => self.leave_recovery(window),
            Event::Resumed { .. } => {
                self.aggregation.restart(now);
                self.probe(window, |machine, model| machine.on_resume(model, now));
                if self.machine.is_probing_bandwidth() {
                    self.pace(1.0);
                }
            }
        }
    }

    fn undo(&mut self, window: &mut Window, _: Window) {
        self.model.reset_full_bw();
        self.model.policer.reset();
        self.leave_recovery(window);
    }

    /// A dip for recovery or ProbeRTT is no guide to the path.
    fn hand_over(&self, window: &mut Window) {
        match self.recovery {
            Phase::Open if self.machine.is_probing_rtt() => self.restore(window),
            Phase::Open => {}
            _ => window.ssthresh = self.prior_cwnd.min(self.model.flight_for(1.0)),
        }
    }

    fn pacing_rate(&self) -> Option<f64> {
        Some(self.model.pacing_rate)
    }

    fn max_burst(&self, _: f64) -> Option<f64> {
        Some(self.model.send_quantum())
    }

    fn report(&self, report: &mut Report<'_>) {
        report("mode", self.machine.name().into());
        report("bandwidth", self.model.bandwidth().into());
        report("rprop_ms", (self.model.rtprop().as_secs_f64() * 1e3).into());
        report("pacing_gain", self.machine.gains(&self.model).pacing.into());
    }
}
