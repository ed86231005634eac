//! The deterministic loss model: the whole stack under periodic loss, and the controller alone.

use std::path::Path;
use std::{error, fs};

use serde::Deserialize;
use wmax::cc::Registry;
use wmax_lab::model::{Model, Region};
use wmax_lab::results::{Estimate, RunResult, by_point};
use wmax_lab::scenario::{Scenario, Source};

use crate::runs::Runs;
use crate::table::Accept::Between;
use crate::table::Table;

const PAYLOAD_BITS: f64 = 1448.0 * 8.0;
/// The RFC's tables round Reno's √1.5 to this.
const RENO_FACTOR: f64 = 1.2;
/// Below this window, a cell of the cubic region is still lifted by the Reno-friendly rule.
const SMALLEST_PURE_CUBIC: f64 = 187.0;

/// One cell of a response function, and its repeats.
pub struct Cell {
    pub case: String,
    pub loss: f64,
    pub published: f64,
    pub measured: Option<Estimate>,
    tolerance: f64,
}

fn scenario(run: &RunResult) -> Option<Scenario> {
    let source = Source::new("a stored run", &run.scenario);
    Some(source.parse(&Registry::builtin()).ok()?.scenario(1))
}

fn mean_window(run: &RunResult) -> f64 {
    run.flows[0].goodput_bps / PAYLOAD_BITS * run.link.rtt_ms / 1e3
}

fn cell(repeats: Vec<&RunResult>) -> Option<Cell> {
    let scenario = scenario(repeats[0])?;
    let (algorithm, rtt) = (&scenario.flows[0].cc, scenario.link().rtt);
    let loss = 1.0 / scenario.link().faults.loss_every? as f64;
    let form = Model::new(algorithm, rtt, loss).ok()?.closed_form()?;
    let reno = RENO_FACTOR / loss.sqrt();
    let (published, tolerance) = match form.region? {
        Region::Cubic if form.mean_window >= SMALLEST_PURE_CUBIC => (form.mean_window, 0.04),
        Region::Cubic => (form.mean_window, 0.08),
        Region::Crossover => (reno, 0.08),
        _ => (reno, 0.05),
    };
    Some(Cell {
        case: format!("C = {}, {rtt:?}", algorithm.settings().number("c")),
        loss,
        published,
        measured: Runs(repeats).mean(mean_window),
        tolerance,
    })
}

pub fn cells(runs: &Runs) -> Vec<Cell> {
    let runs: Vec<RunResult> = runs.0.iter().copied().cloned().collect();
    by_point(&runs).into_iter().filter_map(cell).collect()
}

pub fn response(runs: &Runs) -> Table {
    let mut table = Table::new(&["wmax"]);
    for cell in cells(runs) {
        let [low, high] = [-1.0, 1.0].map(|side| cell.published * (1.0 + side * cell.tolerance));
        let what = format!("{}, p = {:.1e}", cell.case, cell.loss).replace(".0e", "e");
        let published = format!("{:.0}", cell.published);
        table.row(what, published, Between(low, high), |_| cell.measured);
    }
    table
}

pub fn bracket(runs: &Runs) -> Table {
    let mut table = Table::new(&["wmax"]);
    let starts = [("half", -12.0, 2.0), ("twice", 23.0, 3.0)];
    for (cell, (start, expected, margin)) in cells(runs).into_iter().zip(starts) {
        let what = format!("From {start} the peak: % off the steady mean");
        let off = (cell.measured).map(|window| 100.0 * (window.mean / cell.published - 1.0));
        let accept = Between(expected - margin, expected + margin);
        table.row(what, "derived", accept, |_| Estimate::of(off));
    }
    table
}

/// Sums up what `wmax model --check --json` printed: of each experiment, its worst case.
pub fn controller_alone(file: &Path) -> Result<Table, Box<dyn error::Error>> {
    #[derive(Deserialize)]
    struct Document {
        experiments: Vec<Experiment>,
    }
    #[derive(Deserialize)]
    struct Experiment {
        name: String,
        checks: Vec<Check>,
    }
    #[derive(Deserialize)]
    struct Check {
        case: String,
        measured: f64,
        expected: f64,
        tolerance: f64,
    }

    let document: Document = serde_json::from_slice(&fs::read(file)?)?;
    let strain = |check: &Check| (check.measured / check.expected - 1.0).abs() / check.tolerance;
    let mut table = Table::new(&["wmax"]);
    for Experiment { name, checks } in document.experiments {
        let Some(worst) = checks.iter().max_by(|a, b| strain(a).total_cmp(&strain(b))) else {
            continue;
        };
        let what = format!("`{name}`, worst of {}: {}", checks.len(), worst.case);
        let [low, high] = [-1.0, 1.0].map(|side| worst.expected * (1.0 + side * worst.tolerance));
        let published = (worst.expected * 10.0).round() / 10.0;
        table.row(what, published, Between(low, high), |_| {
            Estimate::of([worst.measured])
        });
    }
    Ok(table)
}
