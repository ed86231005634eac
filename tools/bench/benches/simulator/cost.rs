//! One run of a scenario by a whole process, and what it cost.

use std::fs;
use std::path::Path;
use std::process::Command;

use anyhow::{Context, Result};
use serde_json::Value;
use tempfile::NamedTempFile;
use wmax_bench::{Samples, Table, Usage};

pub struct Cost {
    /// Processor time.
    pub seconds: f64,
    pub peak_megabytes: f64,
    /// Each flow's goodput, in Mbit/s.
    pub goodputs: Vec<f64>,
    /// False for a live run that the machine did not keep up with.
    pub reliable: bool,
}

impl Cost {
    /// Runs the scenario in `text` with a `wmax` binary, simulated or else live.
    pub fn of_wmax(binary: &Path, text: &str, simulated: bool) -> Result<Cost> {
        let file = NamedTempFile::new()?;
        fs::write(&file, text)?;
        let mut command = Command::new(binary);
        command.args(["run", "--json"]).arg(file.path());
        command.args(simulated.then_some("--sim"));
        let mut reliable = true;
        let cost = Cost::of(&command, |output| {
            let result: Value = serde_json::from_str(output).ok()?;
            reliable = result["link"]["reliable"] != false;
            let flows = result["flows"].as_array()?.iter();
            flows.map(|flow| flow["goodput_bps"].as_f64()).collect()
        })?;
        Ok(Cost { reliable, ..cost })
    }

    /// `goodputs` finds the bits per second in what the command prints.
    pub fn of(command: &Command, goodputs: impl FnOnce(&str) -> Option<Vec<f64>>) -> Result<Cost> {
        let output = NamedTempFile::new()?;
        let usage = Usage::of(command, output.reopen()?)?;
        let goodputs = goodputs(&fs::read_to_string(output)?).context("no goodput was printed")?;
        Ok(Cost {
            seconds: usage.cpu_seconds,
            peak_megabytes: usage.peak_megabytes,
            goodputs: goodputs.into_iter().map(|bits| bits / 1e6).collect(),
            reliable: true,
        })
    }

    pub fn total_goodput(&self) -> f64 {
        self.goodputs.iter().sum()
    }
}

/// Runs each contender in turn for so many rounds, and prints its time beside the first one's.
pub fn race(
    title: &str,
    rounds: usize,
    contenders: &[(&str, &dyn Fn() -> Result<Cost>)],
) -> Result<()> {
    let mut costs = Vec::from_iter(contenders.iter().map(|_| Vec::new()));
    for _ in 0..rounds {
        for ((_, run), own) in contenders.iter().zip(&mut costs) {
            own.push(run()?);
        }
    }
    let seconds = |costs: &[Cost]| Samples::of(costs, |cost| cost.seconds);
    let ratio = format!("÷ {}", contenders[0].0);
    let headings = ["Simulator", "Seconds", &ratio, "Peak MB", "Goodput, Mbit/s"];
    let mut table = Table::titled(title, &headings);
    for ((name, _), own) in contenders.iter().zip(&costs) {
        table.row([
            name.to_string(),
            seconds(own).summary(2),
            format!("{:.2}", seconds(own).median() / seconds(&costs[0]).median()),
            format!("{:.1}", own[0].peak_megabytes),
            format!("{:.1}", own[0].total_goodput()),
        ]);
    }
    println!("{table}");
    Ok(())
}
