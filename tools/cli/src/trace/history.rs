//! One connection's past in bounded memory.

use wmax_lab::trace::{self, Outline};

/// Twice the pixels across a chart.
const MAX_SLOTS: usize = 2048;
/// Goodput is a mean over at least this many RTTs: the cumulative ACK stalls in recovery, then jumps.
const GOODPUT_RTTS: f64 = 3.0;
const MAX_GOODPUT_POINTS: f64 = 150.0;

type Point = (f64, f64);

#[derive(Clone, Copy)]
pub(super) struct Sample {
    pub(super) seconds: f64,
    pub(super) cwnd: f64,
    pub(super) srtt: f64,
    pub(super) bytes_acked: u64,
}

impl trace::Sample for Sample {
    fn seconds(&self) -> f64 {
        self.seconds
    }

    fn height(&self) -> f64 {
        self.cwnd
    }
}

pub(super) struct History {
    first: Sample,
    outline: Outline<Sample>,
}

impl History {
    pub(super) fn new(first: Sample) -> History {
        let outline = Outline::new(MAX_SLOTS);
        History { first, outline }
    }

    pub(super) fn add(&mut self, sample: Sample) {
        self.outline.add(sample);
    }

    pub(super) fn bytes_acked(&self) -> u64 {
        let last = self.outline.ends().next_back();
        last.map_or(0, |last| last.bytes_acked)
    }

    pub(super) fn window(&self) -> Vec<Point> {
        self.outline.points()
    }

    pub(super) fn rtt_ms(&self) -> Vec<Point> {
        let ends = self.outline.ends();
        ends.map(|at| (at.seconds, at.srtt * 1e3)).collect()
    }

    /// Steps: each value holds from its point until the next.
    pub(super) fn goodput_mbps(&self) -> Vec<Point> {
        let end = self
            .outline
            .ends()
            .next_back()
            .unwrap_or(self.first)
            .seconds;
        let shortest = (end - self.first.seconds) / MAX_GOODPUT_POINTS;
        let mut points = Vec::new();
        let mut from = self.first;
        for to in self.outline.ends() {
            let seconds = to.seconds - from.seconds;
            if seconds > shortest.max(GOODPUT_RTTS * to.srtt) {
                let bytes = to.bytes_acked.saturating_sub(from.bytes_acked);
                points.push((from.seconds, bytes as f64 * 8e-6 / seconds));
                from = to;
            }
        }
        points.extend(points.last().map(|&(_, goodput)| (from.seconds, goodput)));
        points
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn a_long_run_keeps_its_spike_and_its_goodput_in_bounded_memory() {
        let sample = |i: u64| Sample {
            seconds: i as f64 / 1000.0,
            cwnd: if i == 1234 { 999.0 } else { 10.0 },
            srtt: 0.04,
            bytes_acked: i * 1250,
        };
        let mut history = History::new(sample(0));
        (0..200_000).for_each(|i| history.add(sample(i)));
        assert!(history.outline.ends().count() <= MAX_SLOTS);
        assert!(history.window().contains(&(1.234, 999.0)));
        let goodput = history.goodput_mbps();
        assert!(goodput.len() > 100 && goodput.iter().all(|point| (point.1 - 10.0).abs() < 1e-6));
    }
}
