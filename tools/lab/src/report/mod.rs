//! One self-contained HTML page from the results of any number of runs, and its plots as figures
//! for print.
//!
//! [`merge()`] gathers the shards of a sweep, and a [`Report`] shows them as a [`View`] asks. The
//! same runs always give the same bytes.

mod algorithm;
mod compare;
mod dimension;
mod distributions;
mod figures;
mod grid;
mod merge;
mod names;
mod over_time;
pub(crate) mod quantity;
mod run;
mod sheet;
mod sweep;
pub(crate) mod traced;
mod view;
mod words;

use std::path::PathBuf;

pub(crate) use figures::own_figures;
pub use figures::{FIGURES, Written};
pub use merge::{doubts, merge, warnings};
pub use view::{View, ViewError};

use crate::html::{Page, Tone};
use crate::plot::{Chart, Paper};
use crate::results::{Estimate, Mode, RunResult, by_point};
use crate::scenario::Names;
use crate::text::{Column, Table, decimals};
use compare::Comparison;
use merge::experiments;
use sheet::{Plot, Sheet};

/// Of a larger sweep, this many evenly spaced points are shown over time.
const MOST_POINTS_IN_DETAIL: usize = 16;

const MISSING: &str = "–";

const RUN_COLUMNS: &[Column<RunResult>] = &[
    ("Run", |run| run.run.to_string()),
    ("Point", RunResult::label),
    ("Repeat", |run| run.repeat.to_string()),
    ("Seed", |run| run.seed.to_string()),
    ("Utilization (%)", |run| number(100.0 * run.utilization)),
    ("Jain", |run| number(run.jain)),
    ("Drops", |run| run.link.drops.to_string()),
];

/// A page and its plots.
pub struct Report {
    /// What was asked for and could not be drawn, in one sentence each.
    pub omissions: Vec<String>,
    page: Page,
    /// Each plot, with the path of its file in a folder of figures, without the ending.
    charts: Vec<(String, Chart)>,
    paper: Paper,
    checksum: String,
}

impl Report {
    /// The report on `runs`, in which the runs of each experiment must stand together. `places`
    /// are where they are stored, and where what was kept of their traces is looked for.
    pub fn new(runs: &[RunResult], view: &View, places: &[PathBuf]) -> Result<Report, ViewError> {
        let experiments: Vec<_> = experiments(runs).collect();
        let mut page = Page::new(match experiments[..] {
            [only] if !only[0].name.is_empty() => &only[0].name,
            _ => "wmax report",
        });
        if runs.is_empty() {
            page.paragraph("No run has finished.");
        }
        let mut sheet = Sheet::new(view, places);
        for (runs, number) in experiments.iter().zip(1..) {
            if experiments.len() > 1 {
                sheet.experiment = format!("{number}-");
                page.chapter(match runs[0].name.as_str() {
                    "" => format!("Experiment {number}"),
                    name => name.to_owned(),
                });
            }
            add_experiment(&mut page, &mut sheet, runs)?;
        }
        Ok(Report {
            omissions: std::mem::take(&mut sheet.omissions),
            page,
            charts: sheet.finish()?,
            paper: view.paper,
            checksum: merge::checksum(runs),
        })
    }

    /// The page.
    pub fn to_html(&self) -> String {
        self.page.to_html()
    }
}

fn add_experiment(page: &mut Page, sheet: &mut Sheet, runs: &[RunResult]) -> Result<(), ViewError> {
    let view = sheet.view;
    let choice = view.resolve(&runs[0], &Names::of_run(&runs[0]))?;
    let comparison = Comparison::new(runs, &choice, view.log.map(|[x, _]| x));
    let is_sweep = comparison.points.cells.len() > 1;
    page.paragraph(origin(runs));
    for warning in warnings(runs) {
        page.notice(Tone::Warning, warning);
    }
    match runs {
        [only] => run::add_totals(page, only),
        _ => sweep::add_summary(page, runs),
    }
    for y in &choice.y {
        sheet.add_chosen(page, &y.key, comparison.chosen(y));
    }
    sheet.add(page, comparison.usual(), is_sweep);
    if let [only] = runs {
        add_plots(page, sheet, only, true);
    }
    let plots = distributions::plots(runs, &choice.by);
    sheet.add_section(page, "Distributions", plots, false);
    if let [only] = runs {
        page.heading("To run it again");
        run::add_scenario(page, only);
    } else {
        page.heading("Single runs");
        add_details(page, sheet, runs);
        page.folded("Every run, with its seed", |page| {
            page.table(&Table::of(runs, RUN_COLUMNS));
        });
    }
    Ok(())
}

/// `is_main` says that the run stands for the whole experiment, so that the view is meant for it.
fn add_plots(page: &mut Page, sheet: &mut Sheet, run: &RunResult, is_main: bool) {
    sheet.add_section(page, "Over time", over_time::plots(run), is_main);
    if let Some(values) = traced::find(sheet.places, run) {
        let plots = algorithm::plots(run, &values);
        sheet.add_section(page, "Inside the algorithms", plots, is_main);
    }
    let plot = over_time::throughput_against_delay(run);
    sheet.add(page, Vec::from_iter(plot), false);
}

fn origin(runs: &[RunResult]) -> String {
    let first = &runs[0];
    let place = match (first.mode, &first.kernel) {
        (Mode::Sim, _) => "Simulated".to_owned(),
        (Mode::Live, Some(kernel)) => format!("Run live on Linux {kernel}"),
        (Mode::Live, None) => "Run live".to_owned(),
    };
    let extent = match runs {
        [run] => format!("{} s with seed {}", run.duration_s, run.seed),
        _ => format!("{} runs", runs.len()),
    };
    let warmup = match first.warmup_s {
        0.0 => String::new(),
        _ if runs.iter().any(|run| run.warmup_s != first.warmup_s) => {
            " Means leave out the warm-up.".to_owned()
        }
        seconds => format!(" Means leave out the first {seconds} s."),
    };
    format!("{place} with wmax {}: {extent}.{warmup}", first.version)
}

fn add_details(page: &mut Page, sheet: &mut Sheet, runs: &[RunResult]) {
    let points = by_point(runs);
    let stride = points.len().div_ceil(MOST_POINTS_IN_DETAIL);
    page.paragraph(match stride {
        1 => "The first repeat of each point.".to_owned(),
        _ => format!(
            "The first repeat of one point in {stride}. For any other run, give `wmax report` \
             its file in the results' `runs` folder."
        ),
    });
    for run in points.iter().step_by(stride).map(|repeats| repeats[0]) {
        sheet.run = (points.len() > 1).then_some(run.run);
        let mut add_run = |page: &mut Page| {
            run::add_totals(page, run);
            add_plots(page, sheet, run, points.len() == 1);
            if points.len() > 1 {
                let plots = distributions::plots(std::slice::from_ref(run), &[]);
                sheet.add_section(page, "Distributions", plots, false);
            }
            run::add_scenario(page, run);
        };
        if points.len() == 1 {
            add_run(page);
        } else {
            page.folded(format!("Run {}: {}", run.run, run.label()), add_run);
        }
    }
    sheet.run = None;
}

fn number(value: f64) -> String {
    format!("{value:.*}", decimals(value, 3))
}

fn optional(value: Option<f64>) -> String {
    value.map_or(MISSING.into(), number)
}

fn estimate(estimate: Option<Estimate>, scale: f64) -> String {
    let text = |estimate: Estimate| estimate.to_text(scale, decimals(estimate.mean * scale, 3));
    estimate.map_or(MISSING.into(), text)
}
