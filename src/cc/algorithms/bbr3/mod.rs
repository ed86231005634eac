//! BBR version 3 (draft-ietf-ccwg-bbr-07, whose sections and names are used here).
//!
//! Like version 1 it paces at the bandwidth that it has measured. Unlike it, it probes for more only
//! every few seconds, and lets loss bound both its rate and its flight. `model` holds the
//! measurements, `states` decides what to probe for, `loss` answers losses, and this file turns
//! them into a pacing rate and a window (§5.6).

mod loss;
mod model;
mod states;

use std::time::Duration;

use self::loss::Losses;
use self::model::{ExtraAcked, FullBw, MIN_PIPE_CWND, Model};
use self::states::{Cycle, State};
use crate::Instant;
use crate::cc::estimate::RoundTrip;
use crate::cc::{
    Ack, Cause, Congestion, CongestionControl, Definition, Event, Handover, Phase, RateSample,
    Report, Window,
};

/// Pacing just below the bandwidth drains any queue that builds up.
const PACING_MARGIN: f64 = 0.99;
/// Stands in for the RTT until one is measured.
const NOMINAL_RTT: Duration = Duration::from_millis(1);
/// A burst is a millisecond of data, within what offload can carry (§5.6.3).
const QUANTUM_SECONDS: f64 = 0.001;
const MAX_QUANTUM_BYTES: f64 = 65_536.0;

pub(super) fn definition() -> Definition {
    let description = "BBR v3: paces at the measured bandwidth, within bounds that loss sets";
    Definition::new("bbr3", description, |_| Bbr3 {
        model: Model::default(),
        state: State::Startup,
        cycle: Cycle::default(),
        losses: Losses::default(),
        full_bw: FullBw::default(),
        full_bw_reached: false,
        extra_acked: ExtraAcked::default(),
        round: RoundTrip::default(),
        delivered: 0.0,
        throttled_until: 0.0,
        idle_restart: false,
        in_recovery: false,
        prior_cwnd: 0.0,
        saved_probe_rtt_cwnd: f64::INFINITY,
        pacing_rate: 0.0,
        has_seen_rtt: false,
        mss: 0.0,
        random: fastrand::Rng::with_seed(0),
    })
    .without_slow_start()
    .owns_recovery()
    .paced()
}

struct Bbr3 {
    model: Model,
    state: State,
    cycle: Cycle,
    losses: Losses,
    full_bw: FullBw,
    /// Startup has found the pipe to be full.
    full_bw_reached: bool,
    extra_acked: ExtraAcked,
    round: RoundTrip,
    delivered: f64,
    /// Samples of segments sent before this many were delivered measure ProbeRTT, not the path.
    throttled_until: f64,
    /// The path has just been idle, so its queue is empty without ProbeRTT.
    idle_restart: bool,
    in_recovery: bool,
    /// The window to return to after recovery or ProbeRTT.
    prior_cwnd: f64,
    saved_probe_rtt_cwnd: f64,
    pacing_rate: f64,
    has_seen_rtt: bool,
    mss: f64,
    random: fastrand::Rng,
}

/// RS: what one ACK measured. If it measured no rate, all is zero.
struct Sample {
    rate: RateSample,
    is_app_limited: bool,
    /// It begins one of BBR's rounds, which restart with its states.
    round_start: bool,
}

impl Bbr3 {
    /// BBRUpdateModelAndState() (§5.2.3).
    fn update_model_and_state(&mut self, window: &mut Window, ack: &Ack) {
        let rate = ack.rate.unwrap_or_default();
        let sample = &Sample {
            rate,
            is_app_limited: rate.app_limited
                || ack.delivered - rate.delivered < self.throttled_until,
            round_start: self.round.is_over(ack),
        };
        self.model.update_max_bw(rate.rate, sample.is_app_limited);
        if sample.round_start {
            self.round = RoundTrip::starting_at(ack.delivered);
            self.extra_acked.begin_round(self.full_bw_reached);
        }
        self.update_loss_round(window.cwnd, ack, sample);
        self.extra_acked.update(ack, self.model.bw(), window.cwnd);
        if sample.round_start && ack.rate.is_some() && !sample.is_app_limited {
            self.full_bw.on_round(rate.rate);
            self.full_bw_reached |= self.full_bw.is_full();
        }
        self.check_startup_and_drain(ack, sample);
        self.update_cycle(window.cwnd, ack, sample);
        self.check_probe_rtt(window, ack, sample);
    }

    fn init_pacing_rate(&mut self, cwnd: f64, srtt: Option<Duration>) {
        let srtt = srtt.filter(|srtt| !srtt.is_zero());
        self.has_seen_rtt = srtt.is_some();
        self.pacing_rate =
            State::Startup.gains().0 * cwnd / srtt.unwrap_or(NOMINAL_RTT).as_secs_f64();
    }

    /// Early samples understate the path, so the rate only rises until the pipe is full.
    fn set_pacing_rate(&mut self, gain: f64) {
        let rate = PACING_MARGIN * gain * self.model.bw();
        if rate > self.pacing_rate || (self.full_bw_reached && rate > 0.0) {
            self.pacing_rate = rate;
        }
    }

    fn send_quantum(&self) -> f64 {
        (self.pacing_rate * QUANTUM_SECONDS)
            .min(MAX_QUANTUM_BYTES / self.mss)
            .floor()
            .max(2.0)
    }

    /// QuantizationBudget(): at least a burst for each of the sender's two queues and the receiver's.
    fn quantized(&self, in_flight: f64) -> f64 {
        let room_to_grow = if self.state == State::Up { 2.0 } else { 0.0 };
        in_flight.max(3.0 * self.send_quantum()) + room_to_grow
    }

    fn target_inflight(&self, cwnd: f64) -> f64 {
        self.model.bdp().min(cwnd)
    }

    /// SetCwnd() (§5.6.4.6), and BoundCwndForModel() (§5.6.4.7).
    fn next_cwnd(&self, cwnd: f64, ack: &Ack) -> f64 {
        let max_inflight =
            self.quantized(self.state.gains().1 * self.model.bdp() + self.extra_acked.segments());
        let cwnd = if self.full_bw_reached {
            (cwnd + ack.acked).min(max_inflight)
        } else if cwnd < max_inflight || ack.delivered < Window::INITIAL {
            cwnd + ack.acked
        } else {
            cwnd
        };
        let bounds = &self.model.bounds;
        let cap = match self.state {
            State::Startup | State::Drain { .. } => f64::INFINITY,
            State::Down | State::Refill | State::Up => bounds.inflight_longterm,
            State::Cruise => bounds.inflight_with_headroom(),
            State::ProbeRtt { .. } => bounds.inflight_with_headroom().min(self.probe_rtt_cwnd()),
        };
        cwnd.min(cap)
            .min(bounds.inflight_shortterm)
            .max(MIN_PIPE_CWND)
    }

    fn save_cwnd(&mut self, cwnd: f64) {
        let is_already_cut = self.in_recovery || self.state.is_probe_rtt();
        self.prior_cwnd = if is_already_cut {
            self.prior_cwnd.max(cwnd)
        } else {
            cwnd
        };
    }

    fn restore_cwnd(&self, window: &mut Window) {
        window.cwnd = window.cwnd.max(self.prior_cwnd);
    }
}

impl CongestionControl for Bbr3 {
    /// The window is set in `observe`, which also runs during recovery.
    fn grow(&mut self, cwnd: f64, _: &Ack) -> f64 {
        cwnd
    }

    fn reduce(&mut self, cwnd: f64, congestion: &Congestion) -> f64 {
        self.save_state_upon_loss(cwnd);
        match congestion.cause {
            Cause::Ecn => self.on_marked(cwnd, congestion.in_flight, congestion.now),
            Cause::Timeout => self.note_loss(cwnd),
            Cause::Loss => {}
        }
        self.in_recovery |= congestion.cause != Cause::Ecn;
        f64::INFINITY
    }

    /// Even in mid-transfer it begins in Startup: the predecessor may have left the path idle.
    fn start(&mut self, window: &mut Window, path: &Handover) {
        (self.model.min_rtt, self.model.min_rtt_stamp) = (path.min_rtt, path.now);
        self.model
            .update_max_bw(path.delivery_rate.unwrap_or(0.0), false);
        (self.delivered, self.mss) = (path.delivered, path.mss as f64);
        self.random.seed(path.seed);
        self.extra_acked.restart(path.now);
        self.losses.without_sack = path.without_sack;
        self.in_recovery = matches!(path.phase, Phase::Recovery | Phase::Loss);
        self.prior_cwnd = match self.in_recovery && window.ssthresh.is_finite() {
            true => window.cwnd.max(window.ssthresh),
            false => window.cwnd,
        };
        self.init_pacing_rate(self.prior_cwnd, path.srtt);
        window.ssthresh = f64::INFINITY;
    }

    fn observe(&mut self, window: &mut Window, ack: &Ack) {
        (self.delivered, self.mss) = (ack.delivered, ack.mss as f64);
        self.in_recovery = matches!(ack.phase, Phase::Recovery | Phase::Loss);
        if !self.has_seen_rtt && !ack.srtt.is_zero() {
            self.init_pacing_rate(window.cwnd, Some(ack.srtt));
        }
        if let Some(loss) = ack.loss {
            self.on_lost(window.cwnd, ack, loss);
        }
        self.update_model_and_state(window, ack);
        self.set_pacing_rate(self.state.gains().0);
        window.cwnd = self.next_cwnd(window.cwnd, ack);
    }

    fn on_event(&mut self, window: &mut Window, now: Instant, event: Event) {
        match event {
            Event::Timeout => self.in_recovery = true,
            Event::Recovered { from } => {
                self.in_recovery = false;
                if from != Phase::Cwr {
                    self.restore_cwnd(window);
                }
            }
            // §5.4.1.
            Event::Resumed { .. } => {
                self.idle_restart = true;
                self.extra_acked.restart(now);
                self.check_probe_rtt_done(window, now);
                if self.state.is_probe_bw() {
                    self.set_pacing_rate(1.0);
                }
            }
        }
    }

    fn undo(&mut self, window: &mut Window, _: Window) {
        self.in_recovery = false;
        self.undo_loss(window);
    }

    /// A dip for a timeout or ProbeRTT is no guide to the path.
    fn hand_over(&self, window: &mut Window) {
        if self.in_recovery {
            window.ssthresh = self.prior_cwnd.min(self.quantized(self.model.bdp()));
        } else if self.state.is_probe_rtt() {
            self.restore_cwnd(window);
        }
    }

    fn pacing_rate(&self) -> Option<f64> {
        Some(self.pacing_rate)
    }

    fn max_burst(&self, _: f64) -> Option<f64> {
        Some(self.send_quantum())
    }

    fn report(&self, report: &mut Report<'_>) {
        let bounds = &self.model.bounds;
        report("mode", self.state.name().into());
        report("bandwidth", self.model.bw().into());
        report("max_bandwidth", self.model.max_bw().into());
        report(
            "min_rtt_ms",
            (self.model.min_rtt.unwrap_or_default().as_secs_f64() * 1e3).into(),
        );
        report("pacing_gain", self.state.gains().0.into());
        report("inflight_longterm", bounds.inflight_longterm.into());
        report("inflight_shortterm", bounds.inflight_shortterm.into());
    }
}
