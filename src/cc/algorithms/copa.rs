//! Copa (Arun and Balakrishnan, NSDI 2018): send at 1 / (δ × the queueing delay).
//!
//! Each ACK moves the window towards that rate, so the queue swings between empty and about
//! 2.5 / δ packets every five round trips. If it stops emptying, some other flow is filling the
//! buffer, and Copa competes with it by treating 1 / δ as Reno does its window.

use std::time::Duration;

use crate::Instant;
use crate::cc::estimate::RecentMinRtt;
use crate::cc::{Ack, Cause, Congestion, CongestionControl, Definition, Handover, Report, Window};

/// RTTmin is the lowest RTT of this long (§2.1).
const MIN_RTT_SPAN: Duration = Duration::from_secs(10);
/// The velocity starts to double once the window has moved one way for so many rounds (§2.1).
const STEADY_ROUNDS: u32 = 3;
/// In so many rounds a queue of Copa's own falls below this share of its recent peak (§2.2).
const EMPTYING_ROUNDS: u32 = 5;
const NEARLY_EMPTY: f64 = 0.1;
const MIN_CWND: f64 = 2.0;

pub(super) fn definition() -> Definition {
    Definition::new(
        "copa",
        "Delay-based: aims at a rate inverse to the queueing delay",
        |settings| Copa {
            default_packets: 1.0 / settings.number("delta"),
            packets: 1.0 / settings.number("delta"),
            may_compete: settings.flag("compete"),
            velocity: 1.0,
            ..Copa::default()
        },
    )
    .number(
        "delta",
        0.5,
        0.01..=1.0,
        "Weight of delay against throughput; 1 / delta segments are queued",
    )
    .flag(
        "compete",
        true,
        "Queue more while another flow keeps the buffer from emptying",
    )
    .owns_recovery()
    .paced()
}

#[derive(Default)]
struct Copa {
    /// 1 / δ: the segments that it aims to have queued, alone and now.
    default_packets: f64,
    packets: f64,
    may_compete: bool,
    min_history: RecentMinRtt<10>,
    standing_history: RecentMinRtt<4>,
    /// RTTstanding, the lowest of the last half round trip, and its excess over RTTmin. In seconds.
    standing: f64,
    delay: f64,
    /// The highest queueing delay of each of the last four rounds, newest first.
    peaks: [f64; 4],
    rounds_since_empty: u32,
    /// The multiple of the usual step, and the way that the window has gone for `steady_rounds`.
    velocity: f64,
    is_rising: bool,
    steady_rounds: u32,
    round_cwnd: f64,
    cwnd: f64,
}

impl Copa {
    fn measure(&mut self, now: Instant, rtt: Duration, srtt: Duration) {
        let min = self.min_history.add(now, rtt, MIN_RTT_SPAN);
        let standing = self.standing_history.add(now, rtt, srtt / 2);
        self.standing = standing.as_secs_f64();
        self.delay = standing.saturating_sub(min).as_secs_f64();
        self.peaks[0] = self.peaks[0].max((rtt - min).as_secs_f64());
        if self.delay <= NEARLY_EMPTY * self.peaks.into_iter().fold(0.0, f64::max) {
            (self.rounds_since_empty, self.packets) = (0, self.default_packets);
        }
    }

    fn is_competing(&self) -> bool {
        self.may_compete && self.rounds_since_empty > EMPTYING_ROUNDS
    }

    fn begin_round(&mut self, cwnd: f64, ack: &Ack) {
        self.peaks.rotate_right(1);
        self.peaks[0] = 0.0;
        self.rounds_since_empty = self.rounds_since_empty.saturating_add(1);
        if self.is_competing() && ack.window_limited {
            self.packets += 1.0;
        }
        let before = std::mem::replace(&mut self.round_cwnd, cwnd);
        if cwnd == before || (cwnd > before) != self.is_rising {
            return self.turn(cwnd > before);
        }
        self.steady_rounds = self.steady_rounds.saturating_add(1);
        if self.steady_rounds > STEADY_ROUNDS {
            // At most it doubles the window in a round.
            self.velocity = (2.0 * self.velocity).min(cwnd / self.packets).max(1.0);
        }
    }

    fn turn(&mut self, is_rising: bool) {
        (self.velocity, self.is_rising, self.steady_rounds) = (1.0, is_rising, 1);
    }

    fn steer(&mut self, window: &mut Window, is_too_slow: bool, ack: &Ack) {
        // Speed that was gathered one way must not be spent the other way.
        if is_too_slow != self.is_rising && self.velocity > 1.0 {
            self.turn(is_too_slow);
        }
        let step = (self.velocity * self.packets / window.cwnd).min(1.0) * ack.acked;
        match is_too_slow {
            true if ack.window_limited => window.cwnd += step,
            true => {}
            false => window.cwnd = (window.cwnd - step).max(MIN_CWND),
        }
        window.leave_slow_start();
    }
}

impl CongestionControl for Copa {
    /// The window is set in `observe`, which also runs during recovery.
    fn grow(&mut self, cwnd: f64, _: &Ack) -> f64 {
        cwnd
    }

    /// A loss ends slow start, but only a timeout cuts the window.
    fn reduce(&mut self, cwnd: f64, congestion: &Congestion) -> f64 {
        self.packets = (self.packets / 2.0).max(self.default_packets);
        match congestion.cause {
            Cause::Timeout => cwnd / 2.0,
            _ => cwnd,
        }
    }

    fn start(&mut self, window: &mut Window, path: &Handover) {
        self.round_cwnd = window.cwnd;
        if let Some(rtt) = path.min_rtt {
            self.min_history.add(path.now, rtt, MIN_RTT_SPAN);
        }
    }

    fn observe(&mut self, window: &mut Window, ack: &Ack) {
        if let Some(rtt) = ack.rtt {
            self.measure(ack.now, rtt, ack.srtt);
        }
        if ack.round_start {
            self.begin_round(window.cwnd, ack);
        }
        // cwnd / RTTstanding ≤ 1 / (δ × delay), without the divisions.
        let is_too_slow = window.cwnd * self.delay <= self.packets * self.standing;
        if is_too_slow && window.in_slow_start() {
            self.turn(true);
        } else if ack.rtt.is_some() {
            self.steer(window, is_too_slow, ack);
        }
        self.cwnd = window.cwnd;
    }

    fn pacing_rate(&self) -> Option<f64> {
        (self.standing > 0.0).then(|| 2.0 * self.cwnd / self.standing)
    }

    fn report(&self, report: &mut Report<'_>) {
        report(
            "mode",
            if self.is_competing() {
                "competitive"
            } else {
                "default"
            }
            .into(),
        );
        report("queueing_delay_ms", (self.delay * 1e3).into());
        report("delta", (1.0 / self.packets).into());
        report("velocity", self.velocity.into());
    }
}
