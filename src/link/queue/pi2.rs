//! The PI controller that gives DualPI2 its base probability p' (RFC 9332, Figure 8).

use std::time::Duration;

use super::ticker::Ticker;
use crate::Instant;

/// Times are in seconds, and gains in Hz.
pub(super) struct Pi2 {
    target: f64,
    tupdate: f64,
    alpha: f64,
    beta: f64,
    ticker: Ticker,
    p: f64,
    prevq: f64,
}

impl Pi2 {
    /// Derives the update interval and the gains (RFC 9332, Figure 2).
    pub fn new(target: Duration, rtt_max: Duration) -> Pi2 {
        let tupdate = target.min(rtt_max / 3);
        let rtt_max = rtt_max.as_secs_f64();
        Pi2 {
            target: target.as_secs_f64(),
            tupdate: tupdate.as_secs_f64(),
            alpha: 0.1 * tupdate.as_secs_f64() / (rtt_max * rtt_max),
            beta: 0.3 / rtt_max,
            ticker: Ticker::new(tupdate),
            p: 0.0,
            prevq: 0.0,
        }
    }

    /// The base probability, p'.
    pub fn probability(&self) -> f64 {
        self.p
    }

    /// Makes the updates that are due. `oldest` is when the longest-waiting packet arrived.
    pub fn catch_up(&mut self, now: Instant, oldest: Option<Instant>) {
        let Some(ticks) = self.ticker.take(now) else {
            return;
        };
        let curq = oldest.map_or(0.0, |since| (ticks.first - since).as_secs_f64());
        self.add(self.alpha * (curq - self.target) + self.beta * (curq - self.prevq));

        // From each later update to the next, the delay grows by the interval or stays zero. So
        // their steps are an arithmetic series, and any number of them costs the same.
        let later = (ticks.count - 1) as f64;
        let growth = oldest.map_or(0.0, |_| self.tupdate);
        let first = self.alpha * (curq + growth - self.target) + self.beta * growth;
        let rise = self.alpha * growth;
        let sum = |steps: f64| steps * (first + rise * (steps - 1.0) / 2.0);
        // The steps down come first, and stop at zero.
        let down = if first < 0.0 {
            (-first / rise).ceil().min(later)
        } else {
            0.0
        };
        self.add(sum(down));
        self.add(sum(later) - sum(down));
        self.prevq = curq + later * growth;
    }

    fn add(&mut self, step: f64) {
        self.p = (self.p + step).clamp(0.0, 1.0);
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    /// No traffic can show p' itself, and the series must equal the RFC's updates exactly.
    #[test]
    fn updates_made_at_once_equal_updates_made_on_time() {
        let ms = |millis| Instant::ZERO + Duration::from_millis(millis);
        for (target, oldest) in [(15, None), (15, Some(ms(0))), (2000, Some(ms(0)))] {
            for (start, end) in [(0.0, 100), (0.9, 400), (0.1, 2500), (0.9, 9000)] {
                let [mut on_time, mut late] = [(); 2].map(|()| Pi2 {
                    p: start,
                    ..Pi2::new(Duration::from_millis(target), Duration::from_millis(100))
                });
                (0..=end).for_each(|now| on_time.catch_up(ms(now), oldest));
                late.catch_up(ms(end), oldest);
                assert!((on_time.p - late.p).abs() < 1e-6, "{target} {start} {end}");
                assert!((on_time.prevq - late.prevq).abs() < 1e-6);
            }
        }
    }
}
