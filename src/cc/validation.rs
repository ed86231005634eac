//! What becomes of a window that is not in use. The longer it goes untested, the less it says about
//! the path. The `idle` parameter chooses one of three answers.

use std::time::Duration;

use super::parameter::Setting;
use super::{Ack, Definition, Phase, Settings, Window};
use crate::Instant;

/// The share of the window that the threshold remembers (RFC 2861 §3.1, RFC 7661 §4.4.3).
const KEPT_BY_THRESHOLD: f64 = 0.75;
/// The non-validated period. RFC 7661 §4.4.3 allows five minutes. This outlasts the pauses of a
/// video player, and still brings any window down to the initial one within a few minutes.
const NVP: Duration = Duration::from_secs(10);
/// A flight validates the window for three round trips, and for at least this (RFC 7661 §4.2).
const MIN_SAMPLING_PERIOD: Duration = Duration::from_secs(1);

#[derive(Clone, Copy, Debug)]
pub(super) enum Validation {
    /// After an idle RTO, slow start begins again from the initial window (RFC 5681 §4.1).
    Restart,
    /// Each idle RTO halves the window (RFC 2861 §3.1), as in Linux.
    Decay,
    /// The window is kept while it is not used, and halved after each [`NVP`] (RFC 7661 §4.4).
    Validate {
        /// When the non-validated phase, or its latest period, begins.
        valid_until: Instant,
        /// The largest flight since the window was last in use. It stands for pipeACK.
        used: f64,
    },
}

pub(super) fn declare_parameter(definition: Definition, default: &'static str) -> Definition {
    let about = "What becomes of the window in a pause: RFC 5681, 2861 or 7661";
    definition.choice("idle", default, &["restart", "decay", "validate"], about)
}

impl Validation {
    pub fn new(settings: &Settings, now: Instant) -> Validation {
        match settings.get("idle") {
            // Unpaced, a window that was kept would leave in one burst (RFC 7661 §4.4.2).
            Some(Setting::Choice("validate")) if settings.flag("pacing") => Validation::Validate {
                valid_until: now + MIN_SAMPLING_PERIOD,
                used: 0.0,
            },
            Some(Setting::Choice("validate" | "decay")) => Validation::Decay,
            _ => Validation::Restart,
        }
    }

    /// A flight of half the window validates it (RFC 7661 §4.3).
    #[inline]
    pub fn on_ack(&mut self, window: &mut Window, ack: &Ack, initial: f64) {
        let Validation::Validate { valid_until, used } = self else {
            return;
        };
        let flight = ack.prior_in_flight;
        if ack.window_limited || ack.phase != Phase::Open || 2.0 * flight >= window.cwnd {
            *valid_until = ack.now + MIN_SAMPLING_PERIOD.max(ack.srtt.saturating_mul(3));
            *used = 0.0;
        } else {
            *used = used.max(flight);
            expire(window, valid_until, ack.now, initial);
        }
    }

    /// Sending resumes after `idle`. Returns whether slow start begins again.
    pub fn on_idle(
        &mut self,
        window: &mut Window,
        now: Instant,
        idle: Duration,
        rto: Duration,
        initial: f64,
    ) -> bool {
        match self {
            Validation::Validate { valid_until, .. } => {
                return expire(window, valid_until, now, initial);
            }
            _ if idle <= rto => return false,
            Validation::Restart => halve(window, f64::INFINITY, initial),
            Validation::Decay => halve(window, idle.div_duration_f64(rto).floor(), initial),
        }
        true
    }

    /// The window that a congestion event reduces. One that was not in use says nothing of the
    /// path, so what was sent takes its place (RFC 7661 §4.4.1). That is never less than a new
    /// connection would have had.
    pub fn window_at_congestion(&self, cwnd: f64, flight: f64, now: Instant, initial: f64) -> f64 {
        match *self {
            Validation::Validate { valid_until, used } if now > valid_until => {
                cwnd.min(used.max(flight).max(initial))
            }
            _ => cwnd,
        }
    }
}

/// Halves the window for each non-validated period that has ended. Returns whether any has.
fn expire(window: &mut Window, valid_until: &mut Instant, now: Instant, initial: f64) -> bool {
    let periods = (now - *valid_until).as_secs() / NVP.as_secs();
    if periods > 0 {
        *valid_until += Duration::from_secs(periods * NVP.as_secs());
        halve(window, periods as f64, initial);
    }
    periods > 0
}

/// Stops at the restart window, which is the initial window or less (RFC 5681 §4.1).
fn halve(window: &mut Window, times: f64, initial: f64) {
    let Window { cwnd, ssthresh } = *window;
    window.ssthresh = ssthresh.max(KEPT_BY_THRESHOLD * cwnd);
    window.cwnd = (cwnd / libm::exp2(times)).max(cwnd.min(initial));
}
