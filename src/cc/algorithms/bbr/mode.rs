//! BBR's state machine. Bandwidth shows only with a queue and the RTT only without one, so it
//! probes for each in turn.

use std::time::Duration;

use super::MIN_PIPE_CWND;
use super::model::Model;
use crate::Instant;
use crate::cc::Ack;
use crate::cc::estimate::RoundTrip;

/// The least gain that doubles the sending rate each round.
pub(super) const STARTUP_GAIN: f64 = 2.0 / std::f64::consts::LN_2;
/// ProbeBW's pacing gains: try for more, drain what that queued, then cruise.
const CYCLE: [f64; 8] = [1.25, 0.75, 1.0, 1.0, 1.0, 1.0, 1.0, 1.0];
const PROBE_RTT_DURATION: Duration = Duration::from_millis(200);

#[derive(Clone, Copy)]
enum Mode {
    Startup,
    Drain,
    ProbeBw {
        phase: usize,
        since: Instant,
    },
    /// `drained` is set once the flight is down to the minimum.
    ProbeRtt {
        drained: Option<(Instant, RoundTrip)>,
    },
}

#[derive(Clone, Copy)]
pub(super) struct Gains {
    pub(super) pacing: f64,
    pub(super) cwnd: f64,
    /// Lets even a tiny window rise while probing for bandwidth.
    pub(super) extra_flight: f64,
}

pub(super) struct StateMachine {
    mode: Mode,
    cwnd_gain: f64,
    /// The path has just been idle, so its queue is empty without ProbeRTT.
    resuming: bool,
    random: fastrand::Rng,
}

impl StateMachine {
    pub(super) fn new(cwnd_gain: f64) -> StateMachine {
        StateMachine {
            mode: Mode::Startup,
            cwnd_gain,
            resuming: false,
            random: fastrand::Rng::with_seed(0),
        }
    }

    pub(super) fn seed(&mut self, seed: u64) {
        self.random.seed(seed);
    }

    pub(super) fn gains(&self, model: &Model) -> Gains {
        let (pacing, cwnd) = match self.mode {
            Mode::Startup => (STARTUP_GAIN, STARTUP_GAIN),
            Mode::Drain => (1.0 / STARTUP_GAIN, STARTUP_GAIN),
            Mode::ProbeBw { .. } if model.policer.rate().is_some() => (1.0, self.cwnd_gain),
            Mode::ProbeBw { phase, .. } => (CYCLE[phase], self.cwnd_gain),
            Mode::ProbeRtt { .. } => (1.0, 1.0),
        };
        let extra_flight = if self.is_probing_bandwidth() && pacing > 1.0 {
            2.0
        } else {
            0.0
        };
        Gains {
            pacing,
            cwnd,
            extra_flight,
        }
    }

    pub(super) fn on_ack(&mut self, model: &mut Model, ack: &Ack, rtt_expired: bool) {
        if matches!(self.mode, Mode::Startup) && model.filled_pipe() {
            self.mode = Mode::Drain;
        }
        match self.mode {
            Mode::Drain if ack.in_flight <= model.flight_for(1.0) => self.probe_bandwidth(ack.now),
            Mode::ProbeBw { phase, since } if self.phase_is_over(model, ack, since) => {
                self.mode = Mode::ProbeBw {
                    phase: (phase + 1) % CYCLE.len(),
                    since: ack.now,
                };
            }
            _ => {}
        }
        if rtt_expired && !self.resuming && !self.is_probing_rtt() {
            self.mode = Mode::ProbeRtt { drained: None };
        }
        self.resuming &= ack.acked <= 0.0;
        if let Mode::ProbeRtt { drained } = &mut self.mode {
            model.throttle(ack);
            if let Some((since, round)) = drained {
                if round.is_over(ack) && ack.now - *since > PROBE_RTT_DURATION {
                    self.leave_probe_rtt(model, ack.now);
                }
            } else if ack.in_flight <= MIN_PIPE_CWND {
                *drained = Some((ack.now, RoundTrip::starting_at(ack.delivered)));
            }
        }
    }

    pub(super) fn on_resume(&mut self, model: &mut Model, now: Instant) {
        self.resuming = true;
        if let Mode::ProbeRtt {
            drained: Some((since, _)),
        } = self.mode
            && now - since > PROBE_RTT_DURATION
        {
            self.leave_probe_rtt(model, now);
        }
    }

    fn phase_is_over(&self, model: &Model, ack: &Ack, since: Instant) -> bool {
        let lasted = ack.now - since > model.rtprop();
        let Gains {
            pacing,
            extra_flight,
            ..
        } = self.gains(model);
        if pacing > 1.0 {
            lasted
                && (ack.lost > 0.0
                    || ack.prior_in_flight >= model.flight_for(pacing) + extra_flight)
        } else if pacing < 1.0 {
            lasted || ack.prior_in_flight <= model.flight_for(1.0)
        } else {
            lasted
        }
    }

    /// A random phase keeps flows from probing together. There is no queue to drain yet, so the
    /// draining phase is not among the choices.
    fn probe_bandwidth(&mut self, now: Instant) {
        let phase = usize::from(self.random.u8(2..=CYCLE.len() as u8)) % CYCLE.len();
        self.mode = Mode::ProbeBw { phase, since: now };
    }

    fn leave_probe_rtt(&mut self, model: &mut Model, now: Instant) {
        model.renew_rtprop(now);
        match model.filled_pipe() {
            true => self.probe_bandwidth(now),
            false => self.mode = Mode::Startup,
        }
    }

    pub(super) fn is_probing_rtt(&self) -> bool {
        matches!(self.mode, Mode::ProbeRtt { .. })
    }

    pub(super) fn is_probing_bandwidth(&self) -> bool {
        matches!(self.mode, Mode::ProbeBw { .. })
    }

    pub(super) fn name(&self) -> &'static str {
        match self.mode {
            Mode::Startup => "startup",
            Mode::Drain => "drain",
            Mode::ProbeBw { .. } => "probe-bw",
            Mode::ProbeRtt { .. } => "probe-rtt",
        }
    }
}
