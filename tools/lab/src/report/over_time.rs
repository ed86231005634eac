//! Plots of one run over time.

use std::collections::BTreeMap;

use super::Plot;
use super::names::{bundle_names, link_names};
use crate::plot::{Chart, Series};
use crate::results::{FlowKind, FlowResult, FlowSample, LinkResult, LinkSample, RunResult};

/// Beyond this many flows, charts over time have one line for each `[[flow]]` table.
const MOST_LINES: usize = 8;

/// Some flows that share a line.
pub(super) struct Bundle<'a> {
    pub name: String,
    pub flows: &'a [FlowResult],
}

/// Each flow alone; or, where they are many, those of each `[[flow]]` table.
pub(super) fn bundles(run: &RunResult) -> Vec<Bundle<'_>> {
    let crowded = run.flows.len() > MOST_LINES;
    let all = Vec::from_iter(run.flows.chunk_by(|a, b| crowded && a.group == b.group));
    let named = bundle_names(&all).into_iter().zip(all);
    named.map(|(name, flows)| Bundle { name, flows }).collect()
}

pub(super) fn plots(run: &RunResult) -> Vec<Plot> {
    use FlowKind::{Ping, Tcp, Udp};
    let bundles = bundles(run);
    let of_flows = |title, label, kinds: &[FlowKind], is_sum, value| {
        let lines = bundles.iter().enumerate();
        let lines = lines.filter(|(_, bundle)| kinds.contains(&bundle.flows[0].kind));
        let mut lines = lines.map(|(place, bundle)| line(run, bundle, is_sum, value).color(place));
        let first = empty_chart(run, title, label).series(lines.next()?);
        Some(lines.fold(first, Chart::series))
    };
    let mut plots = Vec::new();
    let window = of_flows(
        "Congestion window",
        "Window (segments)",
        &[Tcp],
        false,
        |at| at.cwnd,
    );
    plots.extend(window.map(|chart| Plot::new("window", chart)));
    let megabits = |at: &FlowSample| at.goodput_bps / 1e6;
    if let Some(mut chart) = of_flows("Goodput", "Goodput (Mbit/s)", &[Tcp, Udp], true, megabits) {
        if let [link] = run.all_links() {
            chart = chart.series(capacity("capacity", link).grey());
        }
        let note = "Goodput passes the capacity when a repaired loss releases the data behind it.";
        plots.push(Plot::new("goodput", chart).with_note(note));
    }
    // A flow that has measured no round trip in an interval has no point in it.
    let rtt = |at: &FlowSample| if at.rtt_ms > 0.0 { at.rtt_ms } else { f64::NAN };
    let rtts = of_flows("Round-trip time", "RTT (ms)", &[Tcp, Ping], false, rtt);
    plots.extend(rtts.map(|chart| Plot::new("rtt", chart)));

    plots.extend(of_links(run));
    if run.flows.iter().filter(|flow| flow.kind == Tcp).count() > 1 {
        let chart = empty_chart(
            run,
            "Fairness of the running flows",
            "Jain's fairness index",
        );
        let jain = Series::line("", samples(&run.link, |at| at.jain));
        plots.push(Plot::new("fairness", chart.y_range(0.0, 1.05).series(jain)));
    }
    plots
}

fn of_links(run: &RunResult) -> Vec<Plot> {
    let (links, names) = (run.all_links(), link_names(run));
    let each = |title, label, value: fn(&LinkSample) -> f64| {
        let name = |name| if links.len() > 1 { name } else { "" };
        let line = |(link, own)| Series::line(name(String::as_str(own)), samples(link, value));
        let lines = links.iter().zip(&names).map(line);
        lines.fold(empty_chart(run, title, label), Chart::series)
    };
    let mut queue = each("Queue", "Mean queueing delay (ms)", |at| at.queue_ms);
    let all = links.iter().flat_map(|link| &link.series);
    let drops = Vec::from_iter(all.filter(|at| at.drops > 0).map(|at| (at.t, at.queue_ms)));
    let has_drops = !drops.is_empty();
    if has_drops && links.len() == 1 {
        queue = queue.series(Series::scatter("drops", drops));
    }
    let mut plots = vec![Plot::new("queue", queue)];
    if has_drops && links.len() > 1 {
        let mut chart = empty_chart(run, "Drops", "Packets dropped so far");
        for (link, name) in links.iter().zip(&names) {
            let totals = link.series.iter().scan(0.0, |total, at| {
                *total += at.drops as f64;
                Some((at.t, *total))
            });
            chart = chart.series(Series::steps(name, totals));
        }
        plots.push(Plot::new("drops", chart));
    }
    // With one link and nothing but flows, the plot of goodput says as much.
    if links.len() > 1 || run.background.is_some() {
        let share = |at: &LinkSample| 100.0 * at.throughput_bps / at.capacity_bps;
        let chart = each("Utilization", "Utilization (%)", share);
        plots.push(Plot::new("utilization", chart));
    }
    plots
}

fn samples(link: &LinkResult, value: fn(&LinkSample) -> f64) -> impl Iterator<Item = (f64, f64)> {
    link.series.iter().map(move |at| (at.t, value(at)))
}

fn capacity(name: &str, link: &LinkResult) -> Series {
    Series::line(name, samples(link, |at| at.capacity_bps / 1e6)).dashed()
}

pub(super) fn empty_chart(run: &RunResult, title: &str, label: &str) -> Chart {
    let mut chart = Chart::new(title, "Time (s)", label).size(920, 280);
    if run.warmup_s > 0.0 {
        chart = chart.marker(run.warmup_s, "warm-up ends");
    }
    for swap in run.flows.iter().flat_map(|flow| &flow.swaps) {
        chart = chart.marker(swap.t, format!("to {}", swap.cc));
    }
    chart.x_range(0.0, run.duration_s)
}

/// The sum of the flows' values, or their mean.
fn line(
    run: &RunResult,
    Bundle { name, flows }: &Bundle<'_>,
    is_sum: bool,
    value: fn(&FlowSample) -> f64,
) -> Series {
    // Times are never negative, so their bits sort as they do.
    let mut sums: BTreeMap<u64, (f64, f64)> = BTreeMap::new();
    let interval = run.link.series.first().map_or(0.0, |first| first.t);
    for flow in *flows {
        for sample in &flow.series {
            let (sum, count) = sums.entry(sample.t.to_bits()).or_default();
            // A flow's first rate covers only the part of the interval in which it ran.
            let ran = ((sample.t - flow.start_s) / interval).min(1.0);
            let weight = if is_sum && flows.len() > 1 { ran } else { 1.0 };
            if !value(sample).is_nan() {
                (*sum, *count) = (*sum + weight * value(sample), *count + 1.0);
            }
        }
    }
    let points = (sums.into_iter())
        .map(|(t, (sum, count))| (f64::from_bits(t), if is_sum { sum } else { sum / count }));
    match flows {
        [_] => Series::line(name, points),
        _ if is_sum => Series::line(format!("{name}, total"), points),
        _ => Series::line(format!("{name}, mean"), points),
    }
}

/// One dot for each sample after the warm-up; or, in a crowd, for each flow's mean.
pub(super) fn throughput_against_delay(run: &RunResult) -> Option<Plot> {
    let dots = |(place, Bundle { name, flows }): (usize, Bundle<'_>)| {
        let dots: Vec<_> = match flows {
            [flow] => {
                let measured = flow.series.iter().filter(|at| at.t > run.warmup_s);
                let measured = measured.filter(|at| at.rtt_ms > 0.0);
                measured
                    .map(|at| (at.rtt_ms, at.goodput_bps / 1e6))
                    .collect()
            }
            _ => {
                let mean = |flow: &FlowResult| Some((flow.mean_rtt_ms?, flow.goodput_bps / 1e6));
                flows.iter().filter_map(mean).collect()
            }
        };
        (flows[0].kind == FlowKind::Tcp).then(|| Series::scatter(name, dots).color(place))
    };
    let mut series = bundles(run).into_iter().enumerate().filter_map(dots);
    let title = "Throughput against delay (up and to the left is better)";
    let mut chart = Chart::new(title, "RTT (ms)", "Goodput (Mbit/s)").series(series.next()?);
    let mut base_rtts = run.flows.iter().map(|flow| flow.base_rtt_ms);
    if let Some(first) = base_rtts
        .next()
        .filter(|&first| base_rtts.all(|rtt| rtt == first))
    {
        chart = chart.marker(first, "empty queue");
    }
    Some(Plot::new(
        "goodput-vs-rtt",
        series.fold(chart, Chart::series),
    ))
}
