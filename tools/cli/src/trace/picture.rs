//! The SVG of `--plot`: window, goodput and RTT over one time axis, with the swaps marked.

use std::cmp::Reverse;
use std::collections::BTreeMap;

use wmax::tcp::TraceEvent;
use wmax_lab::plot::{self, Chart, Series};
use wmax_lab::trace::Row;

use super::history::{History, Sample};

// More than these would make the picture unreadable. The trace has them all.
const MAX_CONNECTIONS: usize = 20;
/// The connections that are followed, in case they become the busiest.
const MAX_CANDIDATES: usize = 64;
const MAX_SWAPS: usize = 200;
/// Swaps to the same algorithm within this many seconds of each other share one mark.
const SAME_SWAP: f64 = 0.05;

#[derive(Default)]
pub(super) struct Picture {
    /// Each connection's first algorithm, and its history.
    connections: BTreeMap<u64, (String, History)>,
    swaps: Vec<(f64, String)>,
    end: f64,
}

impl Picture {
    pub(super) fn add(&mut self, row: &Row) {
        let (seconds, id) = (row.seconds, row.connection);
        if !self.connections.contains_key(&id) && !self.make_room(row) {
            return;
        }
        let sample = Sample {
            seconds,
            cwnd: row.cwnd,
            srtt: row.srtt.as_secs_f64(),
            bytes_acked: row.bytes_acked,
        };
        let new = || (row.algorithm.clone(), History::new(sample));
        self.connections.entry(id).or_insert_with(new).1.add(sample);
        self.end = self.end.max(seconds);
        if row.event == Some(TraceEvent::Swap) && self.swaps.len() < MAX_SWAPS {
            let label = format!("swap to {}", row.algorithm);
            if self
                .swaps
                .last()
                .is_none_or(|(at, last)| *last != label || seconds - at > SAME_SWAP)
            {
                self.swaps.push((seconds, label));
            }
        }
    }

    /// The least busy connection gives way to a new one, or to one that has carried far more.
    fn make_room(&mut self, row: &Row) -> bool {
        if self.connections.len() < MAX_CANDIDATES {
            return true;
        }
        let loads = self.connections.iter();
        let loads = loads.map(|(&id, (_, history))| (history.bytes_acked(), id));
        let (bytes, id) = loads.min().unwrap_or_default();
        let gives_way = row.event == Some(TraceEvent::Open) || row.bytes_acked / 2 > bytes;
        gives_way && self.connections.remove(&id).is_some()
    }

    pub(super) fn to_svg(&self) -> String {
        let title = match self.connections.len() > MAX_CONNECTIONS {
            true => format!("Congestion window of the {MAX_CONNECTIONS} busiest connections"),
            false => "Congestion window".into(),
        };
        plot::stack(&[
            self.chart(&title, "Segments", |id, first, history| {
                Series::steps(
                    format!("connection {id}, starting as {first}"),
                    history.window(),
                )
            }),
            self.chart("Goodput", "Mbit/s", |_, _, history| {
                Series::steps("", history.goodput_mbps())
            }),
            self.chart("Smoothed RTT", "Milliseconds", |_, _, history| {
                Series::line("", history.rtt_ms())
            }),
        ])
    }

    fn chart(&self, title: &str, unit: &str, series: fn(u64, &str, &History) -> Series) -> Chart {
        let mut chart = Chart::new(title, "Time (s)", unit).size(920, 280);
        if self.end > 0.0 {
            chart = chart.x_range(0.0, self.end);
        }
        let mut shown = Vec::from_iter(&self.connections);
        shown.sort_by_key(|(_, (_, history))| Reverse(history.bytes_acked()));
        shown.truncate(MAX_CONNECTIONS);
        shown.sort_by_key(|(id, _)| **id);
        for (id, (first, history)) in shown {
            chart = chart.series(series(*id, first, history));
        }
        self.swaps
            .iter()
            .fold(chart, |chart, (at, label)| chart.marker(*at, label))
    }
}

#[cfg(test)]
mod tests {
    use std::time::Duration;

    use super::*;

    #[test]
    fn a_long_transfer_among_thousands_of_short_ones_is_drawn() {
        let row = |connection, event, bytes_acked| Row {
            seconds: connection as f64,
            connection,
            event: Some(event),
            algorithm: "reno".into(),
            cwnd: 10.0,
            ssthresh: 10.0,
            in_flight: 10.0,
            srtt: Duration::from_millis(40),
            rtt: None,
            bytes_acked,
            values: Vec::new(),
        };
        let mut picture = Picture::default();
        for id in 1..5000 {
            picture.add(&row(id, TraceEvent::Open, 0));
            picture.add(&row(id, TraceEvent::Ack, 5000));
            if id >= 3000 {
                picture.add(&row(3000, TraceEvent::Ack, id * 1000));
            }
        }
        assert_eq!(picture.connections.len(), MAX_CANDIDATES);
        let svg = picture.to_svg();
        assert!(svg.contains("20 busiest") && svg.contains("connection 3000,"));
    }
}
