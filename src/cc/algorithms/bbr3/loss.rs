//! BBRv3's responses to loss (§5.5.10), and their undoing (§5.5.11).
//!
//! Loss during a probe shows how much the path can hold, and sets the long-term bound. At other
//! times it suggests that the flow's share has fallen, and lowers the short-term bounds.

use super::model::{BETA, Bounds};
use super::states::State;
use super::{Bbr3, Sample};
use crate::Instant;
use crate::cc::estimate::RoundTrip;
use crate::cc::{Ack, LossSample, Window};

/// BBR.LossThresh: the share of a flight that a probe may lose.
const LOSS_THRESH: f64 = 0.02;
/// BBR.StartupFullLossCnt: Startup takes fewer losses in a round for noise.
const STARTUP_FULL_LOSS_COUNT: u32 = 6;

/// The losses and deliveries of one round, which begins afresh at its first loss.
#[derive(Default)]
pub(super) struct Losses {
    pub without_sack: bool,
    round: RoundTrip,
    events: u32,
    /// The highest rate, and the most that one sample delivered.
    bw_latest: f64,
    inflight_latest: f64,
    /// The bounds before that loss, and the probe that it ended.
    undo_bounds: Bounds,
    undo_state: Option<State>,
}

impl Losses {
    /// IsInflightTooHigh().
    pub fn is_too_high(&self, lost: f64, in_flight: f64) -> bool {
        lost > LOSS_THRESH * in_flight || (lost > 0.0 && self.without_sack)
    }

    /// ResetCongestionSignals().
    pub fn reset_round(&mut self) {
        (self.events, self.bw_latest, self.inflight_latest) = (0, 0.0, 0.0);
    }
}

impl Bbr3 {
    /// NoteLoss().
    pub(super) fn note_loss(&mut self, cwnd: f64) {
        if self.losses.events == 0 {
            self.losses.round = RoundTrip::starting_at(self.delivered);
            // What a recovery may have to undo is all that has happened since it began.
            if !self.in_recovery {
                self.save_state_upon_loss(cwnd);
            }
        }
        self.losses.events = self.losses.events.saturating_add(1);
    }

    pub(super) fn save_state_upon_loss(&mut self, cwnd: f64) {
        self.save_cwnd(cwnd);
        (self.losses.undo_bounds, self.losses.undo_state) = (self.model.bounds, None);
    }

    /// HandleLostPacket(), with all that one ACK marks lost as the packet.
    pub(super) fn on_lost(&mut self, cwnd: f64, ack: &Ack, loss: LossSample) {
        self.note_loss(cwnd);
        if self.cycle.check_probe_loss && self.losses.is_too_high(loss.lost, loss.in_flight) {
            // InflightAtLoss(): the flight at which the losses crossed the threshold.
            let (inflight_prev, lost_prev) =
                ((loss.in_flight - ack.lost).max(0.0), loss.lost - ack.lost);
            let lost_prefix = (LOSS_THRESH * inflight_prev - lost_prev) / (1.0 - LOSS_THRESH);
            let in_flight = Some(inflight_prev + lost_prefix).filter(|_| !loss.app_limited);
            self.on_inflight_too_high(cwnd, in_flight, ack.now);
        }
    }

    /// The draft asks that an ECN mark count as congestion, and leaves the response open. Here it
    /// is a loss, and one that ends any probe.
    pub(super) fn on_marked(&mut self, cwnd: f64, in_flight: f64, now: Instant) {
        self.note_loss(cwnd);
        if self.state == State::Startup {
            self.leave_startup_for_loss();
        } else if self.cycle.check_probe_loss {
            self.on_inflight_too_high(cwnd, Some(in_flight), now);
        }
    }

    /// HandleInflightTooHigh(). A flight that the application limited says nothing of the path.
    fn on_inflight_too_high(&mut self, cwnd: f64, in_flight: Option<f64>, now: Instant) {
        (self.cycle.prev_probe_too_high, self.cycle.check_probe_loss) = (true, false);
        if let Some(in_flight) = in_flight {
            self.model.bounds.inflight_longterm = in_flight.max(BETA * self.target_inflight(cwnd));
        }
        if self.state == State::Up {
            self.losses.undo_state = Some(State::Up);
            self.start_down(now);
        }
    }

    fn leave_startup_for_loss(&mut self) {
        (self.losses.undo_state, self.full_bw_reached) = (Some(State::Startup), true);
        self.model.bounds.inflight_longterm = self.model.bdp().max(self.losses.inflight_latest);
    }

    /// Follows what each round delivers, and at its end responds to what it lost.
    pub(super) fn update_loss_round(&mut self, cwnd: f64, ack: &Ack, sample: &Sample) {
        let (losses, rate) = (&mut self.losses, &sample.rate);
        losses.bw_latest = losses.bw_latest.max(rate.rate);
        losses.inflight_latest = losses.inflight_latest.max(rate.delivered);
        if !losses.round.is_over(ack) {
            return;
        }
        // CheckStartupHighLoss() (§5.3.1.3).
        let are_many = losses.events >= STARTUP_FULL_LOSS_COUNT || losses.without_sack;
        if !self.full_bw_reached
            && self.in_recovery
            && are_many
            && losses.is_too_high(rate.lost, rate.in_flight)
        {
            self.leave_startup_for_loss();
        }
        if self.losses.events > 0 && !self.state.is_accelerating() {
            self.lower_short_term_bounds(cwnd);
        }
        let losses = &mut self.losses;
        (losses.events, losses.bw_latest, losses.inflight_latest) = (0, rate.rate, rate.delivered);
        losses.round = RoundTrip::starting_at(ack.delivered);
    }

    /// InitLowerBounds() and LossLowerBounds(): down to what the last round delivered.
    fn lower_short_term_bounds(&mut self, cwnd: f64) {
        let lowered = |bound: f64, unset: f64, latest: f64| {
            latest.max(BETA * if bound.is_finite() { bound } else { unset })
        };
        let (max_bw, bounds) = (self.model.max_bw(), &mut self.model.bounds);
        bounds.bw_shortterm = lowered(bounds.bw_shortterm, max_bw, self.losses.bw_latest);
        bounds.inflight_shortterm =
            lowered(bounds.inflight_shortterm, cwnd, self.losses.inflight_latest);
    }

    /// HandleSpuriousLossDetection().
    pub(super) fn undo_loss(&mut self, window: &mut Window) {
        self.restore_cwnd(window);
        self.losses.events = 0;
        self.full_bw.restart(0.0);
        let (bounds, saved) = (&mut self.model.bounds, self.losses.undo_bounds);
        bounds.bw_shortterm = bounds.bw_shortterm.max(saved.bw_shortterm);
        bounds.inflight_shortterm = bounds.inflight_shortterm.max(saved.inflight_shortterm);
        bounds.inflight_longterm = bounds.inflight_longterm.max(saved.inflight_longterm);
        let ended = self
            .losses
            .undo_state
            .take()
            .filter(|&ended| ended != self.state);
        self.full_bw_reached &= ended != Some(State::Startup);
        match ended.filter(|_| !self.state.is_probe_rtt()) {
            Some(State::Startup) => self.state = State::Startup,
            Some(_) => self.start_refill(),
            None => {}
        }
    }
}
