//! The results of an experiment as one JSON document, as CSV tables, as a report and as figures.

use std::path::Path;

use serde::{Serialize, Serializer};

use super::tables::{self, NumericColumns};
use super::{Error, Options, Shard, run_files};
use crate::report::{FIGURES, Report, Written};
use crate::results::store::{self, write_json, write_whole};
use crate::results::{FORMAT, PointSummary, RunResult, summarize};
use crate::scenario::{Experiment, Verdict};

/// The names of the files that [`write()`] makes, beside the folder of figures.
pub const FILES: [&str; 6] = [
    "results.json",
    "flows.csv",
    "series.csv",
    "link.csv",
    "transfers.csv",
    "report.html",
];

/// What `wmax run --json` prints: the run itself if the file has no sweep or repeats, and otherwise
/// `{"runs": [...], "points": [...]}`. Either has `expect` if anything was expected.
#[derive(Clone, Debug)]
pub struct Document {
    /// The runs, in order.
    pub runs: Vec<RunResult>,
    /// The means of each point over its finished runs.
    pub points: Vec<PointSummary>,
    /// The verdicts on `[expect]`.
    pub verdicts: Vec<Verdict>,
    /// The figures that were drawn in the results folder.
    pub figures: Written,
    /// The plots that were asked for and could not be drawn, in one sentence each.
    pub omissions: Vec<String>,
    /// How many runs in the folder lack the file of their transfers, so that it has no table of all.
    pub runs_without_transfers: usize,
    numeric: NumericColumns,
    is_sweep: bool,
}

impl Document {
    /// Summarizes and judges some or all of an experiment's runs.
    pub fn new(experiment: &Experiment, mut runs: Vec<RunResult>) -> Document {
        // Half a run would spoil the means of a sweep.
        runs.retain(|run| !(run.interrupted && experiment.is_sweep()));
        Document {
            points: summarize(&runs),
            verdicts: experiment.judge(&runs),
            figures: Written::default(),
            omissions: Vec::new(),
            runs_without_transfers: 0,
            numeric: NumericColumns::of(experiment),
            is_sweep: experiment.is_sweep(),
            runs,
        }
    }

    /// The only run, if the experiment is no sweep.
    pub fn single_run(&self) -> Option<&RunResult> {
        self.runs.first().filter(|_| !self.is_sweep)
    }
}

impl Serialize for Document {
    fn serialize<S: Serializer>(&self, serializer: S) -> Result<S::Ok, S::Error> {
        #[derive(Serialize)]
        #[serde(untagged)]
        enum Body<'a> {
            Run(&'a RunResult),
            Sweep {
                format: u32,
                points: &'a [PointSummary],
                runs: &'a [RunResult],
            },
        }
        #[derive(Serialize)]
        struct Whole<'a> {
            #[serde(flatten)]
            body: Body<'a>,
            #[serde(skip_serializing_if = "<[_]>::is_empty")]
            expect: &'a [Verdict],
        }

        let sweep = Body::Sweep {
            format: FORMAT,
            points: &self.points,
            runs: &self.runs,
        };
        let body = self.single_run().map_or(sweep, Body::Run);
        Whole {
            body,
            expect: &self.verdicts,
        }
        .serialize(serializer)
    }
}

/// Writes the [`FILES`] into `dir`, each with the shard's prefix before its name. Figures are drawn
/// only for the whole experiment.
pub fn write(dir: &Path, options: &Options, document: &mut Document) -> Result<(), Error> {
    let prefix = options.shard.file_prefix();
    let [json, flows, series, link, transfers, html] =
        FILES.map(|name| dir.join(format!("{prefix}{name}")));
    let runs = &document.runs;
    write_json(&json, document)?;
    tables::write_flows(&flows, runs, &document.numeric)?;
    tables::write_series(&series, runs)?;
    tables::write_links(&link, runs)?;

    let source = |run: &RunResult| match run.interrupted {
        true => run_files::partial_transfers(dir, run.run),
        false => run_files::transfers(dir, run.run),
    };
    let sources = runs.iter().map(|run| (run, source(run)));
    let (found, lacking): (Vec<_>, Vec<_>) = sources.partition(|(_, file)| file.is_file());
    let lacking = lacking.iter().filter(|(run, _)| has_transfers(run)).count();
    match lacking > 0 || found.is_empty() {
        // A table that lacks some runs would pass for the whole.
        true => store::remove(&transfers)?,
        false => tables::write_transfers(&transfers, &found, &document.numeric)?,
    }
    document.runs_without_transfers = lacking;

    let report = Report::new(runs, &options.view, &[dir.into()])?;
    write_whole(&html, |file| file.write_all(report.to_html().as_bytes()))?;
    if options.shard == Shard::default() {
        document.figures = report.write_figures(&dir.join(FIGURES))?;
    }
    document.omissions = report.omissions;
    Ok(())
}

fn has_transfers(run: &RunResult) -> bool {
    let has_completed = run.flows.iter().any(|flow| flow.completion_s.is_some());
    run.transfers.is_some() || run.background.is_some() || has_completed
}
