//! Live runs of scenarios that a benchmark writes.

use anyhow::{Result, bail};
use wmax::cc::Registry;
use wmax_lab::live;
use wmax_lab::results::RunResult;
use wmax_lab::runner::in_parallel;
use wmax_lab::scenario::Source;

use crate::Samples;

/// The runs of some contenders, each on a copy of one path, with one seed after another.
pub struct Trial {
    /// What to call it in a table.
    pub name: String,
    contenders: usize,
    runs: Vec<RunResult>,
}

impl Trial {
    /// Makes the runs, so many at once. Each flow's figures go to stderr as it ends.
    ///
    /// `settings` is a scenario without its seed and its flows. Each contender is a list of flows.
    pub fn run(
        name: &str,
        settings: &str,
        contenders: &[&str],
        seeds: usize,
        at_once: usize,
    ) -> Result<Trial> {
        let scenario = |seed, flows| format!("seed = {seed}\nflow = [{flows}]\n{settings}");
        let scenarios: Vec<String> = (1..=seeds)
            .flat_map(|seed| contenders.iter().map(move |flows| scenario(seed, flows)))
            .collect();
        let mut runs = Vec::new();
        for group in scenarios.chunks(at_once) {
            runs.extend(in_parallel(group, |text| run(name, text))?);
        }
        Ok(Trial {
            name: name.into(),
            contenders: contenders.len(),
            runs,
        })
    }

    fn samples(&self, contender: usize, figure: impl Fn(&RunResult) -> f64) -> Samples {
        Samples::of(
            self.runs[contender..].iter().step_by(self.contenders),
            figure,
        )
    }

    /// A contender's figure: the median, the least and the greatest.
    pub fn summary(&self, contender: usize, figure: impl Fn(&RunResult) -> f64) -> String {
        self.samples(contender, figure).summary(1)
    }

    /// A contender's median over the first one's.
    pub fn ratio(&self, contender: usize, figure: fn(&RunResult) -> f64) -> String {
        let [this, first] = [contender, 0].map(|one| self.samples(one, figure).median());
        format!("{:.2}", this / first)
    }

    /// In how many of the runs the machine did not keep up, as in `1 of 9`.
    pub fn unreliable(&self) -> String {
        let count = self.runs.iter().filter(|run| !run.link.reliable).count();
        format!("{count} of {}", self.runs.len())
    }
}

/// The first flow's goodput, in Mbit/s.
pub fn goodput(run: &RunResult) -> f64 {
    run.flows[0].goodput_bps / 1e6
}

fn run(name: &str, text: &str) -> Result<RunResult> {
    let experiment = Source::new(name, text).parse(&Registry::builtin())?;
    let scenario = &experiment.scenario(1);
    let run = live::run(scenario, &Default::default(), |_| true)?;
    for (flow, settings) in run.flows.iter().zip(&scenario.flows) {
        if let Some(error) = &flow.error {
            bail!("{name}: a flow failed: {error}");
        }
        eprintln!(
            "{name}, seed {}: {} {} to {}: {:.1} Mbit/s, {} resent, {} timeouts; \
             {} dropped, {} stray, {} µs late",
            run.seed,
            flow.stack,
            flow.cc,
            settings.receiver.unwrap_or(flow.stack),
            flow.goodput_bps / 1e6,
            flow.retransmits,
            flow.timeouts,
            run.link.drops,
            run.link.stray_drops,
            run.link.late_p99_us,
        );
    }
    Ok(run)
}
