//! The senders of `wmax compare --live`: wmax once and the kernel several times.
//!
//! Each run has its own copy of the path, in its own namespaces, with the kernel as the receiver
//! and the capture point on the sender's cable. All get one seed, so random loss strikes the same
//! packets of each.

use std::fs::File;
use std::io::{self, Read};
use std::num::NonZero;
use std::os::fd::AsRawFd;
use std::path::PathBuf;
use std::thread;
use std::time::Duration;

use anyhow::{Context, Result, anyhow, bail};
use indicatif::ProgressBar;
use wmax::cc::Registry;
use wmax_lab::capture::{self, Analysis};
use wmax_lab::results::RunResult;
use wmax_lab::runner::{self, in_parallel, join};
use wmax_lab::scenario::{Scenario, StackKind};
use wmax_lab::{live, net, units};

use super::conditions::Conditions;
use super::{Sender, Subjects};
use crate::outfile::OutFolder;
use crate::{failure, interrupt, path, progress};

/// Paths run at the same time while their rates add up to no more than this for each core.
const BITS_PER_CORE: f64 = 200e6;

/// On the default path the window peaks near 330 segments, and CUBIC regains its cut about three
/// times as fast as Reno would, so the cubic curve sets the window throughout.
#[derive(clap::Args)]
#[group(conflicts_with = "Files")]
pub(super) struct Plan {
    /// wmax's algorithm [default: the one with the name of --against]
    #[arg(long, short = 'C', value_name = "SPEC")]
    cc: Option<String>,
    /// The kernel's algorithm
    #[arg(long, value_name = "NAME", default_value = "cubic")]
    against: String,
    /// The bottleneck's rate
    #[arg(long, default_value = "25Mbit")]
    rate: String,
    /// The round-trip time with an empty queue
    #[arg(long, value_name = "TIME", default_value = "80ms")]
    rtt: String,
    /// The queue's size, such as 500pkt, 2MB or 20ms
    #[arg(long, value_name = "SIZE", default_value = "1bdp")]
    buffer: String,
    /// The queue's discipline: droptail, red, codel or fq_codel
    #[arg(long, value_name = "NAME", default_value = "droptail")]
    queue: String,
    /// The share of data packets that is lost at random
    #[arg(long, value_name = "SHARE", default_value = "0%")]
    loss: String,
    /// Chooses which packets those are
    #[arg(long, value_name = "N", default_value_t = 1)]
    seed: u64,
    /// How long each run lasts
    #[arg(long, value_name = "TIME", default_value = "100s")]
    duration: String,
    /// How often the kernel runs; its spread sets the tolerances
    #[arg(long, value_name = "N", default_value_t = 3, value_parser = clap::value_parser!(u8).range(2..=32))]
    runs: u8,
    /// How many runs to make at once [default: as many as fit in 200 Mbit/s a core]
    #[arg(long, short, value_name = "N")]
    jobs: Option<NonZero<usize>>,
}

struct PlannedRun {
    name: String,
    file_name: String,
    scenario: Scenario,
}

struct Outcome {
    result: RunResult,
    /// `None` if no data passed.
    sender: Option<Sender>,
    /// The longest that an ordinary thread of the run went without a turn.
    longest_pause: Duration,
}

impl Plan {
    pub(super) fn capture_names(&self) -> impl Iterator<Item = String> {
        (0..=self.runs).map(capture_name)
    }

    /// Makes the captures, and keeps them in `folder` if there is one.
    pub(super) fn run(&self, folder: Option<&OutFolder>, registry: &Registry) -> Result<Subjects> {
        let planned_runs = self.planned_runs(registry)?;
        let scenario = &planned_runs[0].scenario;
        // This must come before any thread starts.
        net::acquire_privilege().map_err(|error| {
            anyhow!("{error}\nwithout privilege, `wmax run --sim --pcap FILE` makes captures")
        })?;
        // The others would run to their end before a missing algorithm was reported.
        let kernel_cc = planned_runs[1].scenario.flows[0].cc.name();
        live::Dumbbell::new()?.left.listen_kernel(0, kernel_cc)?;

        let batches = planned_runs.chunks(self.jobs(scenario));
        let total = scenario.duration * batches.len() as u32;
        let title = self.title(&planned_runs);
        note!("{title}. This takes {}.", units::write_duration(total));
        let bar = progress::bar("Running", total.as_millis() as u64);
        let mut outcomes = Vec::new();
        for batch in batches {
            let start = Duration::from_millis(bar.position());
            let run = |planned: &PlannedRun| planned.run(folder, registry, &bar, start);
            outcomes.extend(in_parallel(batch, run)?);
            if interrupt::requested() {
                break;
            }
        }

        let conditions = self.conditions(scenario, &outcomes);
        let senders: Option<Vec<Sender>> = outcomes.into_iter().map(|one| one.sender).collect();
        let senders = match senders.filter(|senders| senders.len() > 1) {
            Some(senders) => senders,
            None if interrupt::requested() => bail!("interrupted before both stacks had sent data"),
            None => bail!("a run sent no data\n  give it a longer --duration, or less --loss"),
        };
        Ok(Subjects {
            title,
            senders,
            live: Some(conditions),
        })
    }

    /// wmax, then each run of the kernel.
    fn planned_runs(&self, registry: &Registry) -> Result<Vec<PlannedRun>> {
        let scenario = |stack: StackKind, cc: &str| {
            let text =
                format!("link = {{}}\nflow = [{{ stack = '{stack}', receiver = 'kernel' }}]");
            let flags = [
                ("duration", &*self.duration),
                ("seed", &self.seed.to_string()),
                ("link.rate", &self.rate),
                ("link.rtt", &self.rtt),
                ("link.buffer", &self.buffer),
                ("link.queue", &self.queue),
                ("link.loss", &self.loss),
                ("flow.1.cc", cc),
            ];
            path::scenario(&text, &flags, registry)
        };
        if self.against.contains(':') {
            return Err(failure::usage(
                "the kernel's algorithms take no parameters\n  give --against only a name",
            ));
        }
        let theirs = scenario(StackKind::Kernel, &self.against)?;
        let ours = scenario(StackKind::Wmax, self.cc.as_ref().unwrap_or(&self.against))?;
        let mut planned_runs = vec![PlannedRun {
            name: format!("wmax {}", ours.flows[0].cc),
            file_name: capture_name(0),
            scenario: ours,
        }];
        planned_runs.extend((1..=self.runs).map(|run| PlannedRun {
            name: format!("kernel {}, run {run}", theirs.flows[0].cc),
            file_name: capture_name(run),
            scenario: theirs.clone(),
        }));
        Ok(planned_runs)
    }

    fn jobs(&self, scenario: &Scenario) -> usize {
        let cores = thread::available_parallelism().map_or(1, NonZero::get);
        let fitting = cores as f64 * BITS_PER_CORE / scenario.link().rate.bits_per_second();
        self.jobs.map_or((fitting as usize).max(1), NonZero::get)
    }

    fn title(&self, planned_runs: &[PlannedRun]) -> String {
        let (ours, theirs) = (&planned_runs[0], &planned_runs[1].scenario.flows[0].cc);
        let buffer = format!("{} buffer", self.queue);
        let path = path::describe(ours.scenario.link(), &buffer, &self.loss);
        format!("{} beside kernel {theirs}: {path}", ours.name)
    }

    fn conditions(&self, scenario: &Scenario, outcomes: &[Outcome]) -> Conditions {
        let links = || outcomes.iter().map(|outcome| &outcome.result.link);
        let ours = &outcomes[0];
        Conditions {
            kernel: ours.result.kernel.clone(),
            rate_bps: ours.result.link.rate_bps,
            rtt_ms: ours.result.link.rtt_ms,
            longest_pause_ms: 1e3 * ours.longest_pause.as_secs_f64(),
            buffer_bytes: scenario.link().buffer.bytes(),
            queue: self.queue.clone(),
            loss: scenario.link().faults.loss,
            seed: self.seed,
            duration_s: scenario.duration.as_secs_f64(),
            late_p99_us: links().map(|link| link.late_p99_us).fold(0.0, f64::max),
            reliable: links().all(|link| link.reliable),
            interrupted: interrupt::requested(),
        }
    }
}

impl PlannedRun {
    /// Runs it, moving the bar on from `start`.
    fn run(
        &self,
        folder: Option<&OutFolder>,
        registry: &Registry,
        bar: &ProgressBar,
        start: Duration,
    ) -> Result<Outcome> {
        let (mut latest, mut longest_pause) = (Duration::ZERO, Duration::ZERO);
        let mut record = |file: PathBuf| {
            let progress = |elapsed: Duration| {
                longest_pause = longest_pause.max(elapsed.saturating_sub(latest));
                latest = elapsed;
                progress::advance(bar, start + elapsed)
            };
            let files = runner::Files {
                pcap: Some(file.clone()),
                ..Default::default()
            };
            live::run(&self.scenario, &files, progress)
        };
        let (result, analysis) = match folder
            .map(|folder| folder.prepare(&self.file_name))
            .transpose()?
        {
            Some(file) => (record(file.clone())?, read(File::open(file)?, registry)?),
            // A capture that nobody keeps needs no disk, and leaves nothing behind.
            None => thread::scope(|scope| {
                let (reader, writer) = io::pipe()?;
                let analysis = scope.spawn(|| read(reader, registry));
                let result = record(format!("/proc/self/fd/{}", writer.as_raw_fd()).into());
                drop(writer);
                anyhow::Ok((result?, join(analysis)?))
            })?,
        };
        if let Some(error) = &result.flows[0].error {
            bail!("{} failed: {error}", self.name);
        }
        for warning in &analysis.warnings {
            note!("warning: {}: {warning}", self.name);
        }
        let sender = analysis.by_payload().first().map(|&direction| Sender {
            name: self.name.clone(),
            direction: direction.clone(),
        });
        Ok(Outcome {
            result,
            sender,
            longest_pause,
        })
    }
}

/// Run 0 is wmax's.
fn capture_name(run: u8) -> String {
    match run {
        0 => "wmax.pcap".into(),
        _ => format!("kernel-{run}.pcap"),
    }
}

fn read(capture: impl Read, registry: &Registry) -> Result<Analysis> {
    capture::analyze(capture, registry).context("cannot read the capture back")
}
