//! BBRv3's state machine (§5.3).
//!
//! ```text
//! Startup → Drain → Down → Cruise → Refill → Up → Down …     and ProbeRTT from any of them
//! ```

use std::time::Duration;

use super::model::MIN_PIPE_CWND;
use super::{Bbr3, Sample};
use crate::Instant;
use crate::cc::estimate::RoundTrip;
use crate::cc::{Ack, Window};

/// BBR.MinRTTFilterLen. Flows drain the queue together only if all have the same.
const MIN_RTT_FILTER_LEN: Duration = Duration::from_secs(10);
const PROBE_RTT_DURATION: Duration = Duration::from_millis(200);
const PROBE_RTT_CWND_GAIN: f64 = 0.5;
/// Drain gives up after so many rounds, since Startup may have overestimated the bandwidth.
const MAX_DRAIN_ROUNDS: u8 = 3;
/// Reno beside it gets up to so many rounds between probes: enough for 25 Mbit/s at 30 ms.
const MAX_RENO_ROUNDS: f64 = 63.0;

#[derive(Clone, Copy, PartialEq)]
pub(super) enum State {
    Startup,
    Drain {
        rounds: u8,
    },
    Down,
    Cruise,
    Refill,
    Up,
    /// `done_at` is set once the flight has come down.
    ProbeRtt {
        done_at: Option<Instant>,
        round_done: bool,
    },
}

impl State {
    /// The pacing gain and the window's gain (§5.6.1).
    pub fn gains(self) -> (f64, f64) {
        match self {
            State::Startup => (4.0 * std::f64::consts::LN_2, 2.0),
            State::Drain { .. } => (0.5, 2.0),
            State::Down => (0.9, 2.0),
            State::Cruise | State::Refill => (1.0, 2.0),
            State::Up => (1.25, 2.25),
            State::ProbeRtt { .. } => (1.0, PROBE_RTT_CWND_GAIN),
        }
    }

    pub fn is_probe_bw(self) -> bool {
        matches!(
            self,
            State::Down | State::Cruise | State::Refill | State::Up
        )
    }

    pub fn is_probe_rtt(self) -> bool {
        matches!(self, State::ProbeRtt { .. })
    }

    /// IsProbingBW(): losses are then of its own making.
    pub fn is_accelerating(self) -> bool {
        matches!(self, State::Startup | State::Refill | State::Up)
    }

    pub fn name(self) -> &'static str {
        match self {
            State::Startup => "startup",
            State::Drain { .. } => "drain",
            State::Down => "down",
            State::Cruise => "cruise",
            State::Refill => "refill",
            State::Up => "up",
            State::ProbeRtt { .. } => "probe-rtt",
        }
    }
}

/// One cycle of probing for bandwidth.
#[derive(Default)]
pub(super) struct Cycle {
    /// The next probe comes at this time, or after enough rounds.
    probe_at: Instant,
    rounds: f64,
    /// The samples of the last probe are still coming in.
    is_stopping: bool,
    /// Losses are of segments that were sent while probing.
    pub check_probe_loss: bool,
    pub prev_probe_too_high: bool,
    prev_probe_precautionary: bool,
    /// What Up adds to the long-term bound in this round, for each segment acknowledged.
    slope: f64,
    up_rounds: u8,
}

impl Bbr3 {
    /// CheckStartupDone() and CheckDrainDone().
    pub(super) fn check_startup_and_drain(&mut self, ack: &Ack, sample: &Sample) {
        match &mut self.state {
            State::Startup if self.full_bw_reached => self.state = State::Drain { rounds: 0 },
            State::Drain { rounds } => *rounds += u8::from(sample.round_start),
            _ => return,
        }
        if let State::Drain { rounds } = self.state
            && (ack.in_flight <= self.quantized(self.model.bdp()) || rounds > MAX_DRAIN_ROUNDS)
        {
            self.start_down(ack.now);
        }
    }

    /// UpdateProbeBWCyclePhase() (§5.3.3.9).
    pub(super) fn update_cycle(&mut self, cwnd: f64, ack: &Ack, sample: &Sample) {
        self.cycle.rounds += f64::from(sample.round_start);
        if !self.full_bw_reached {
            return;
        }
        if self.end_probe(sample) {
            return self.start_refill();
        }
        self.raise_inflight_longterm(cwnd, ack, sample);
        let state = self.state;
        match state {
            State::Down | State::Cruise if self.is_time_to_probe(cwnd, ack.now) => {
                self.start_refill()
            }
            State::Down if self.is_time_to_cruise(ack) => self.state = State::Cruise,
            State::Refill if sample.round_start => self.start_up(cwnd, sample),
            State::Up if self.is_time_to_go_down(cwnd, ack, sample) => {
                self.cycle.prev_probe_too_high = false;
                self.start_down(ack.now);
            }
            _ => {}
        }
    }

    /// Closes the last probe once all its samples are in. Returns whether it was a precautionary
    /// one that lost little, so that a full one is to follow at once (§5.3.3.6).
    fn end_probe(&mut self, sample: &Sample) -> bool {
        if !(self.cycle.is_stopping && sample.round_start) {
            return false;
        }
        (self.cycle.check_probe_loss, self.cycle.is_stopping) = (false, false);
        if self.state.is_probe_bw() && !sample.is_app_limited {
            self.model.advance_max_bw_filter();
        }
        self.state.is_probe_bw()
            && self.cycle.prev_probe_precautionary
            && !self.cycle.prev_probe_too_high
    }

    /// While losses are few the bound follows the flight, and in Up it grows by 1, 2, 4 … a round.
    fn raise_inflight_longterm(&mut self, cwnd: f64, ack: &Ack, sample: &Sample) {
        if self
            .losses
            .is_too_high(sample.rate.lost, sample.rate.in_flight)
        {
            return;
        }
        let longterm = &mut self.model.bounds.inflight_longterm;
        *longterm = longterm.max(sample.rate.in_flight);
        if self.state == State::Up && ack.window_limited && cwnd >= *longterm {
            *longterm += self.cycle.slope * ack.acked;
            if sample.round_start {
                self.raise_slope(cwnd);
            }
        }
    }

    fn raise_slope(&mut self, cwnd: f64) {
        self.cycle.slope = (f64::from(1 << self.cycle.up_rounds) / cwnd).min(1.0);
        self.cycle.up_rounds = (self.cycle.up_rounds + 1).min(30);
    }

    /// After two to three seconds, or as many rounds as Reno would need (§5.3.3.8).
    fn is_time_to_probe(&self, cwnd: f64, now: Instant) -> bool {
        now > self.cycle.probe_at
            || self.cycle.rounds >= self.target_inflight(cwnd).min(MAX_RENO_ROUNDS)
    }

    fn is_time_to_cruise(&self, ack: &Ack) -> bool {
        let bdp = self.quantized(self.model.bdp_at(self.model.max_bw()));
        ack.in_flight <= bdp.min(self.model.bounds.inflight_with_headroom())
    }

    fn is_time_to_go_down(&mut self, cwnd: f64, ack: &Ack, sample: &Sample) -> bool {
        let longterm = self.model.bounds.inflight_longterm;
        // The window is used in whole segments, and this ACK has just made room in it.
        if self.cycle.prev_probe_too_high && ack.prior_in_flight >= longterm.floor() {
            self.cycle.prev_probe_precautionary = true;
            return true;
        }
        if ack.window_limited && cwnd >= longterm {
            // The bound holds the rate down, so a flat rate says nothing of the path.
            self.full_bw.restart(sample.rate.rate);
        }
        self.full_bw.is_full()
    }

    pub(super) fn start_down(&mut self, now: Instant) {
        self.losses.reset_round();
        // Chance keeps flows from probing together.
        self.cycle.rounds = f64::from(self.random.bool());
        self.cycle.probe_at = now + Duration::from_secs_f64(2.0 + self.random.f64());
        self.cycle.is_stopping = true;
        self.enter(State::Down);
    }

    pub(super) fn start_refill(&mut self) {
        self.model.bounds.reset_short_term();
        self.cycle.up_rounds = 0;
        (self.cycle.prev_probe_precautionary, self.cycle.is_stopping) = (false, false);
        self.enter(State::Refill);
    }

    fn start_up(&mut self, cwnd: f64, sample: &Sample) {
        self.cycle.check_probe_loss = true;
        self.full_bw.restart(sample.rate.rate);
        self.raise_slope(cwnd);
        self.enter(State::Up);
    }

    /// Begins a state, and a round with it.
    fn enter(&mut self, state: State) {
        (self.state, self.round) = (state, RoundTrip::starting_at(self.delivered));
    }

    /// UpdateMinRTT() and CheckProbeRTT() (§5.3.4.3).
    pub(super) fn check_probe_rtt(&mut self, window: &mut Window, ack: &Ack, sample: &Sample) {
        let has_expired = ack.now - self.model.min_rtt_stamp > MIN_RTT_FILTER_LEN;
        if has_expired {
            // By the old RTT, since the one that replaces it may include a queue.
            self.saved_probe_rtt_cwnd = PROBE_RTT_CWND_GAIN * self.model.bdp();
        }
        if ack.rtt.is_some()
            && (has_expired || self.model.min_rtt.is_none() || ack.rtt < self.model.min_rtt)
        {
            (self.model.min_rtt, self.model.min_rtt_stamp) = (ack.rtt, ack.now);
        }
        if has_expired && !self.state.is_probe_rtt() && !self.idle_restart {
            self.save_cwnd(window.cwnd);
            self.cycle.is_stopping = true;
            self.enter(State::ProbeRtt {
                done_at: None,
                round_done: false,
            });
        }
        self.idle_restart &= ack.acked <= 0.0;
        let State::ProbeRtt {
            done_at,
            round_done,
        } = self.state
        else {
            return;
        };
        self.throttled_until = ack.delivered + ack.in_flight;
        if done_at.is_none() && ack.in_flight <= self.probe_rtt_cwnd() {
            let done_at = Some(ack.now + PROBE_RTT_DURATION);
            self.enter(State::ProbeRtt {
                done_at,
                round_done: false,
            });
        } else if done_at.is_some() && (round_done || sample.round_start) {
            self.state = State::ProbeRtt {
                done_at,
                round_done: true,
            };
            self.check_probe_rtt_done(window, ack.now);
        }
    }

    pub(super) fn check_probe_rtt_done(&mut self, window: &mut Window, now: Instant) {
        if !matches!(self.state, State::ProbeRtt { done_at: Some(time), .. } if now > time) {
            return;
        }
        self.model.min_rtt_stamp = now;
        self.restore_cwnd(window);
        self.model.bounds.reset_short_term();
        self.state = State::Startup;
        if self.full_bw_reached {
            // Down only sets the clock of the next probe: there is no queue to drain.
            self.start_down(now);
            self.state = State::Cruise;
        }
    }

    pub(super) fn probe_rtt_cwnd(&self) -> f64 {
        (PROBE_RTT_CWND_GAIN * self.model.bdp())
            .min(self.saved_probe_rtt_cwnd)
            .max(MIN_PIPE_CWND)
    }
}
