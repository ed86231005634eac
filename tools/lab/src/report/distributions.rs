//! Plots of distributions: of the wait in each queue, of pings, and of transfers.

use std::collections::BTreeMap;

use super::Plot;
use super::compare::intervals;
use super::dimension::Dimension;
use super::grid::{Cell, Grid, Line, MOST_LINES};
use super::names::{link_names, source_names};
use super::view::{FLOW, LINK};
use super::words::joined;
use crate::plot::{Chart, Series};
use crate::results::{CdfPoint, Estimate, RunResult, SizeClass, TransferSummary};

/// A sweep that would need more charts than this for one distribution gets none.
const MOST_PANELS: usize = 12;
/// Times that span this ratio, from the least median to the most of all, get a logarithmic axis.
const LOGARITHMIC_RATIO: f64 = 30.0;

/// The distributions of one link or `[[flow]]` table in one run.
type Cdfs = fn(&RunResult, usize) -> Vec<&[CdfPoint]>;

/// A line for each link or flow and each point of the sweep. `by` are the user's choice of keys.
pub(super) fn plots(runs: &[RunResult], by: &[String]) -> Vec<Plot> {
    let points = Grid::new(runs);
    let split = |key, names| points.clone().split(Dimension::of_names(key, names));
    let (links, sources) = (
        split(LINK, link_names(&runs[0])),
        split(FLOW, source_names(runs)),
    );

    let mut plots = cdf_plots(
        links,
        by,
        ["queue", "Queueing delay", "packets"],
        |run, link| Vec::from_iter(run.all_links().get(link).map(|link| &link.queue_cdf_ms[..])),
    );
    let words = ["ping", "Ping RTT", "pings"];
    plots.extend(cdf_plots(sources.clone(), by, words, |run, source| {
        let flows = run.flows.iter().filter(|flow| flow.group == source);
        flows.map(|flow| &flow.rtt_cdf_ms[..]).collect()
    }));
    let words = ["fct", "Completion time", "transfers"];
    plots.extend(cdf_plots(sources.clone(), by, words, |run, source| {
        Vec::from_iter(run.transfers_of(source).map(|all| &all.fct_cdf_ms[..]))
    }));
    plots.extend(slowdown_plots(
        sources.clone(),
        by,
        ["mean", "Mean"],
        |class| class.mean_slowdown,
    ));
    plots.extend(slowdown_plots(
        sources,
        by,
        ["p99", "99th percentile"],
        |class| class.p99_slowdown,
    ));
    plots
}

/// The link or the flow of a cell.
fn part(cell: &Cell<'_>) -> usize {
    cell.place.last().copied().unwrap_or_default()
}

/// Calls `draw` with the label and the lines of each chart. The points of a sweep share a chart,
/// and without one the links or flows do.
fn charts(grid: &Grid<'_>, by: &[String], draw: impl Fn(&str, &[Line<'_>]) -> Plot) -> Vec<Plot> {
    let mut lines = Vec::from_iter(by.iter().filter_map(|key| grid.find(key)));
    if lines.is_empty() {
        lines = grid.legible(grid.beyond(&[]), Some(grid.dimensions.len() - 1));
    }
    let panels = grid.arrange(&grid.beyond(&lines), &lines);
    let is_crowded = panels.len() > MOST_PANELS || grid.count(&lines) > 2 * MOST_LINES;
    let panels = panels.iter().filter(|_| !is_crowded);
    panels
        .map(|panel| draw(&panel.label, &panel.lines))
        .collect()
}

fn cdf_plots(
    mut grid: Grid<'_>,
    by: &[String],
    [name, time, items]: [&str; 3],
    cdfs: Cdfs,
) -> Vec<Plot> {
    let curve = |cells: &[&Cell<'_>]| {
        let of_cell = |cell: &&Cell<'_>| {
            let runs = cell.repeats.iter();
            mean_cdf(&Vec::from_iter(runs.flat_map(|run| cdfs(run, part(cell)))))
        };
        cells.first().map(of_cell).unwrap_or_default()
    };
    grid.cells.retain(|cell| !curve(&[cell]).is_empty());
    charts(&grid, by, |label, lines| {
        let title = joined(&[&format!("{time} of {items}"), label], ": ");
        let (x, y) = (
            format!("{time} (ms)"),
            format!("Cumulative share of {items} (%)"),
        );
        let mut chart = Chart::new(title, x, y).size(920, 300).y_range(0.0, 103.0);
        let curves = Vec::from_iter(lines.iter().map(|line| curve(&line.cells)));
        let start = logarithmic_start(&curves);
        for (line, points) in lines.iter().zip(curves) {
            let points = points
                .into_iter()
                .map(|(ms, share)| (ms.max(start.unwrap_or(0.0)), share));
            chart = chart.series(Series::steps(&line.label, points).color(line.color));
        }
        let chart = chart.logarithmic(start.is_some(), false);
        Plot::new(joined(&[name, "cdf", label], "-"), chart.with_x_margin())
    })
}

/// If the curves want a logarithmic axis, their least time above zero. A time of zero, which that
/// axis lacks, is counted there.
fn logarithmic_start(curves: &[Vec<(f64, f64)>]) -> Option<f64> {
    let points = curves.iter().flatten().filter(|(ms, _)| *ms > 0.0);
    let least_from = |share| {
        let points = points.clone().filter(|point| point.1 >= share);
        points.map(|point| point.0).reduce(f64::min)
    };
    let most = points.clone().map(|point| point.0).reduce(f64::max)?;
    least_from(0.0)
        .filter(|_| least_from(50.0).is_some_and(|median| most / median >= LOGARITHMIC_RATIO))
}

/// At each time, the mean of the distributions' shares, in per cent. It starts from zero.
fn mean_cdf(cdfs: &[&[CdfPoint]]) -> Vec<(f64, f64)> {
    let count = cdfs.iter().filter(|cdf| !cdf.is_empty()).count() as f64;
    let mut rises = Vec::new();
    for cdf in cdfs {
        let before = std::iter::once(0.0).chain(cdf.iter().map(|point| point.share));
        rises.extend(
            (cdf.iter().zip(before)).map(|(point, before)| (point.ms, point.share - before)),
        );
    }
    rises.sort_by(|a, b| a.0.total_cmp(&b.0));
    let start = rises.first().map(|&(ms, _)| (ms, 0.0));
    let sums = rises.iter().scan(0.0, |sum, (ms, rise)| {
        *sum += rise;
        Some((*ms, 100.0 * *sum / count))
    });
    start.into_iter().chain(sums).collect()
}

fn slowdown_plots(
    mut grid: Grid<'_>,
    by: &[String],
    [name, words]: [&str; 2],
    value: fn(&SizeClass) -> f64,
) -> Vec<Plot> {
    let curve = |cell: &Cell<'_>| {
        let mut classes: BTreeMap<u64, Vec<f64>> = BTreeMap::new();
        let runs = cell
            .repeats
            .iter()
            .filter_map(|run| run.transfers_of(part(cell)));
        for class in runs.flat_map(|all: &TransferSummary| &all.by_size) {
            classes
                .entry(class.up_to_bytes)
                .or_default()
                .push(value(class));
        }
        let point = |(bytes, values)| Some((bytes as f64 / 1e3, cell.estimate(values)?));
        classes
            .into_iter()
            .filter_map(point)
            .collect::<Vec<(f64, Estimate)>>()
    };
    grid.cells.retain(|cell| curve(cell).len() > 1);
    charts(&grid, by, |label, lines| {
        let y = format!("{words} slowdown");
        let title = joined(&[&format!("{y} by size"), label], ": ");
        let mut chart = Chart::new(title, "Transfer size, up to (kB)", y).size(920, 300);
        let (mut sizes, mut most) = (Vec::new(), 0.0_f64);
        for line in lines {
            let points = line
                .cells
                .first()
                .map(|cell| curve(cell))
                .unwrap_or_default();
            sizes.extend(points.iter().map(|point| point.0));
            most = points
                .iter()
                .fold(most, |most, point| most.max(point.1.mean));
            let means = points.iter().map(|(size, estimate)| (*size, estimate.mean));
            let series = Series::line(&line.label, means)
                .with_dots()
                .color(line.color);
            chart = chart.series(series.with_intervals(intervals(&points, f64::INFINITY)));
        }
        let chart = chart
            .logarithmic(true, most >= LOGARITHMIC_RATIO)
            .x_ticks(sizes);
        Plot::new(
            joined(&[&format!("{name}_slowdown-vs-size"), label], "-"),
            chart,
        )
    })
}
