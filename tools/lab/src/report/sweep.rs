//! The table that compares the points of a sweep, with confidence intervals.

use super::estimate;
use super::names::table_names;
use crate::html::Page;
use crate::results::{
    Estimate, FlowKind, GroupSummary, LinkSummary, PointSummary, RunResult, summarize,
};
use crate::text::Table;

/// Each of the first so many links and `[[flow]]` tables gets columns.
const MOST_PARTS: usize = 6;
/// More figures than this would not fit across the page, and go into another table.
const MOST_COLUMNS: usize = 7;

pub(super) fn add_summary(page: &mut Page, runs: &[RunResult]) {
    let points = Vec::from_iter(summarize(runs).into_iter().map(PointSummary::for_display));
    page.heading("Summary");
    if points.iter().any(|point| point.utilization.ci95.is_some()) {
        page.paragraph("Means over the repeats, with 95% confidence intervals.");
    }
    let figures = figures(&points, &table_names(runs));
    let tables = figures.len().div_ceil(MOST_COLUMNS).max(1);
    for figures in figures.chunks(figures.len().div_ceil(tables).max(1)) {
        page.table(&table(&points, figures));
    }
    page.paragraph(
        "The goodput of several flows is their total, from the first one's start to the last one's \
         end. Their RTT and completion time are means over flows. Waits in the queue are over packets.",
    );
}

/// A heading, and an estimate at each point with what turns it into the heading's unit.
type Figure = (String, Box<dyn Fn(&PointSummary) -> Option<Estimate>>, f64);

/// Those that no point has are left out.
fn figures(points: &[PointSummary], groups: &[String]) -> Vec<Figure> {
    let mut all: Vec<Figure> = Vec::new();
    let links = &points[0].links;
    for (index, link) in links.iter().enumerate().take(MOST_PARTS) {
        let mut add = |words, unit, scale, value: fn(&LinkSummary) -> Option<Estimate>| {
            let heading = match links.len() {
                1 => format!("{words} ({unit})"),
                _ => format!("{words} at {} ({unit})", link.name),
            };
            all.push((
                heading,
                Box::new(move |point| value(point.links.get(index)?)),
                scale,
            ));
        };
        add("Utilization", "%", 100.0, |link| Some(link.utilization));
        add("Mean wait", "ms", 1.0, |link| Some(link.mean_queue_ms));
        add("p99 wait", "ms", 1.0, |link| link.p99_queue_ms);
    }
    if !groups.is_empty() {
        all.push(("Jain".into(), Box::new(|point| Some(point.jain)), 1.0));
    }
    for (index, name) in groups.iter().enumerate().take(MOST_PARTS) {
        let mut add = |words, scale, value: fn(&GroupSummary) -> Option<Estimate>| {
            let value = Box::new(move |point: &PointSummary| value(point.groups.get(index)?));
            all.push((format!("{words} of {name}"), value, scale));
        };
        add("Mbit/s", 1e-6, |group| {
            (!is_ping(group)).then_some(group.goodput_bps)
        });
        add("Mean RTT (ms)", 1.0, |group| {
            group.mean_rtt_ms.filter(|_| is_ping(group))
        });
        add("p99 RTT (ms)", 1.0, |group| {
            group.p99_rtt_ms.filter(|_| is_ping(group))
        });
        add("Loss (%)", 100.0, |group| group.loss);
        add("Completion (s)", 1.0, |group| group.completion_s);
        add("p50 completion (ms)", 1.0, |group| group.p50_fct_ms);
        add("p99 completion (ms)", 1.0, |group| group.p99_fct_ms);
    }
    let mut add = |words, value: fn(&PointSummary) -> Option<Estimate>| {
        all.push((format!("Background {words}"), Box::new(value), 1.0));
    };
    add("p50 (ms)", |point| point.p50_fct_ms);
    add("p99 (ms)", |point| point.p99_fct_ms);
    add("mean slowdown", |point| point.mean_slowdown);
    all.retain(|(_, value, _)| points.iter().any(|point| value(point).is_some()));
    all
}

fn is_ping(group: &GroupSummary) -> bool {
    group.kind == FlowKind::Ping
}

fn table(points: &[PointSummary], figures: &[Figure]) -> Table {
    let keys = points[0].point.iter().map(|setting| setting.key.clone());
    let headings = figures.iter().map(|(heading, ..)| heading.clone());
    let mut table = Table::new(keys.chain(["Repeats".into()]).chain(headings));
    for point in points {
        let values = point.point.iter().map(|setting| setting.value.clone());
        let figures = (figures.iter()).map(|(_, value, scale)| estimate(value(point), *scale));
        table.row(values.chain([point.repeats.to_string()]).chain(figures));
    }
    table
}
