//! Proportional Integral controller Enhanced (RFC 8033): signals arriving packets with a
//! probability that follows the queueing delay and its trend.
//!
//! This is the basic scheme of §4 with timestamps, plus ECN (§5.1), derandomization (§5.4) and the
//! cap on each increase (§5.5). It is always active (§5.3).

use std::time::Duration;

use fastrand::Rng;

use super::ticker::Ticker;
use super::{Fifo, Queued, signal};
use crate::Instant;
use crate::link::Stats;
use crate::link::config::FULL_PACKET;
use crate::wire::Packet;

/// Below each probability, an update is divided by so much (RFC 8033 §4.2).
const AUTO_TUNING: [(f64, f64); 6] = [
    (1e-6, 2048.0),
    (1e-5, 512.0),
    (1e-4, 128.0),
    (1e-3, 32.0),
    (1e-2, 8.0),
    (1e-1, 2.0),
];
/// What each update leaves of the probability while the queue is empty (RFC 8033 §4.2).
const DECAY: f64 = 0.98;
/// From this probability on, an update adds at most `MAX_INCREASE` (RFC 8033 §5.5).
const CAPPED_FROM: f64 = 0.1;
const MAX_INCREASE: f64 = 0.02;
/// Below this probability, a short delay spares every packet (RFC 8033 §4.1).
const LIGHT_CONGESTION: f64 = 0.2;
/// No signal comes before the first of these sums of probabilities, and one comes by the second
/// (RFC 8033 §5.4).
const ACCU_PROB_LIMITS: (f64, f64) = (0.85, 8.5);
/// The most updates that are made up for at once. An idle queue settles within hundreds, so this
/// binds only on a link that stands still with packets waiting.
const MAX_UPDATES: u64 = 10_000;

/// The settings of PIE. The defaults are those of RFC 8033.
#[derive(Clone, Copy, Debug, PartialEq)]
#[non_exhaustive]
pub struct Pie {
    /// The delay that it steers for, `QDELAY_REF`: 15 ms.
    pub target: Duration,
    /// The time between updates of the probability, `T_UPDATE`: 15 ms.
    pub tupdate: Duration,
    /// How long a burst that finds the queue calm is spared, `MAX_BURST`: 150 ms.
    pub max_burst: Duration,
    /// The weight of the delay's distance from the target: 0.125 Hz.
    pub alpha: f64,
    /// The weight of the delay's change since the last update: 1.25 Hz.
    pub beta: f64,
    /// Marks ECN-capable packets instead of dropping them. On by default.
    pub ecn: bool,
    /// The probability from which it drops even those, `mark_ecnth`: 0.1.
    pub ecn_threshold: f64,
    /// Keeps signals from coming very close together or very far apart. Off by default.
    pub derandomize: bool,
}

impl Default for Pie {
    fn default() -> Pie {
        Pie {
            target: Duration::from_millis(15),
            tupdate: Duration::from_millis(15),
            max_burst: Duration::from_millis(150),
            alpha: 0.125,
            beta: 1.25,
            ecn: true,
            ecn_threshold: 0.1,
            derandomize: false,
        }
    }
}

impl Pie {
    /// Sets the delay that it steers for.
    pub fn with_target(mut self, target: Duration) -> Pie {
        self.target = target;
        self
    }
}

/// The state of PIE, under the names of RFC 8033.
pub(super) struct Control {
    settings: Pie,
    rng: Rng,
    ticker: Ticker,
    drop_prob: f64,
    accu_prob: f64,
    /// The wait of the last packet that left, or zero if it left the queue empty.
    current_qdelay: Duration,
    qdelay_old: Duration,
    burst_allowance: Duration,
}

impl Control {
    pub fn new(settings: Pie, rng: Rng) -> Control {
        Control {
            settings,
            rng,
            ticker: Ticker::new(settings.tupdate),
            drop_prob: 0.0,
            accu_prob: 0.0,
            current_qdelay: Duration::ZERO,
            qdelay_old: Duration::ZERO,
            burst_allowance: settings.max_burst,
        }
    }

    /// Whether a packet that finds `queued` bytes may join them. It may be marked.
    pub fn admits(
        &mut self,
        now: Instant,
        packet: &mut Packet,
        queued: usize,
        stats: &mut Stats,
    ) -> bool {
        self.catch_up(now);
        let short = self.settings.target / 2;
        if self.drop_prob == 0.0 && self.current_qdelay < short && self.qdelay_old < short {
            self.burst_allowance = self.settings.max_burst;
        }
        // A signal now could only idle the link (RFC 8033 §4.1).
        let uncongested = (self.qdelay_old < short && self.drop_prob < LIGHT_CONGESTION)
            || queued <= 2 * FULL_PACKET;
        if !self.burst_allowance.is_zero() || uncongested || !self.signal_due() {
            return true;
        }
        self.accu_prob = 0.0;
        let ecn = self.settings.ecn && self.drop_prob < self.settings.ecn_threshold;
        signal(packet, ecn, stats)
    }

    /// The full buffer has dropped a packet, which is a signal too.
    pub fn on_overflow(&mut self) {
        self.accu_prob = 0.0;
    }

    pub fn pop(&mut self, now: Instant, fifo: &mut Fifo) -> Option<Queued> {
        self.catch_up(now);
        let queued = fifo.pop()?;
        self.current_qdelay = if fifo.packets.is_empty() {
            Duration::ZERO
        } else {
            now - queued.since
        };
        Some(queued)
    }

    fn signal_due(&mut self) -> bool {
        if self.settings.derandomize {
            let (earliest, latest) = ACCU_PROB_LIMITS;
            self.accu_prob = if self.drop_prob == 0.0 {
                0.0
            } else {
                self.accu_prob + self.drop_prob
            };
            if !(earliest..latest).contains(&self.accu_prob) {
                return self.accu_prob >= latest;
            }
        }
        self.rng.f64() < self.drop_prob
    }

    fn catch_up(&mut self, now: Instant) {
        let Some(ticks) = self.ticker.take(now) else {
            return;
        };
        for _ in 0..ticks.count.min(MAX_UPDATES) {
            let before = (self.drop_prob, self.qdelay_old);
            self.update();
            if (self.drop_prob, self.qdelay_old) == before {
                break;
            }
        }
        let count = u32::try_from(ticks.count).unwrap_or(u32::MAX);
        let passed = self.settings.tupdate.saturating_mul(count);
        self.burst_allowance = self.burst_allowance.saturating_sub(passed);
    }

    /// The drop probability calculation (RFC 8033 §4.2).
    fn update(&mut self) {
        let Pie { alpha, beta, .. } = self.settings;
        let qdelay = self.current_qdelay.as_secs_f64();
        let mut p = alpha * (qdelay - self.settings.target.as_secs_f64())
            + beta * (qdelay - self.qdelay_old.as_secs_f64());
        let band = AUTO_TUNING.iter().find(|band| self.drop_prob < band.0);
        p /= band.map_or(1.0, |band| band.1);
        if self.drop_prob >= CAPPED_FROM {
            p = p.min(MAX_INCREASE);
        }
        self.drop_prob += p;
        if self.current_qdelay.is_zero() && self.qdelay_old.is_zero() {
            self.drop_prob *= DECAY;
        }
        self.drop_prob = self.drop_prob.clamp(0.0, 1.0);
        self.qdelay_old = self.current_qdelay;
    }
}
