//! Makes the runs of an experiment: on all cores, keeping each as it finishes, and skipping those
//! that an earlier attempt kept.

mod export;
mod folder;
mod shard;

use std::num::NonZero;
use std::path::{Path, PathBuf};
use std::sync::atomic::{AtomicBool, AtomicUsize, Ordering::Relaxed};
use std::thread;
use std::time::Duration;

pub use export::Document;
pub use shard::Shard;

use crate::results::store::{self, StoreError};
use crate::results::{Mode, RunResult};
use crate::scenario::Experiment;
use crate::{files, runner};

/// A live run needs about this many cores to keep time: the emulator, the senders and the receivers.
const CORES_PER_LIVE_RUN: usize = 4;

/// How to run an experiment.
#[derive(Clone, Debug, Default)]
pub struct Options {
    /// Live or simulated.
    pub mode: Mode,
    /// The part of the runs to make.
    pub shard: Shard,
    /// How many runs to make at once. By default, as many as the cores allow.
    pub jobs: Option<NonZero<usize>>,
    /// The folder for results.
    pub out: Option<PathBuf>,
    /// Where captures go.
    pub pcap: Pcap,
    /// Replaces earlier results instead of refusing or resuming. Only an interrupted attempt that
    /// had this set too is resumed.
    pub replace: bool,
}

/// Where the capture of each run goes.
#[derive(Clone, Debug, Default, PartialEq, Eq)]
pub enum Pcap {
    /// Nowhere.
    #[default]
    None,
    /// Beside the stored run.
    WithResults,
    /// To this file. In a sweep, the run's number is added to the name.
    File(PathBuf),
}

/// Why an experiment could not be run.
#[derive(Debug, thiserror::Error)]
pub enum Error {
    /// The folder holds the results of something else.
    #[error("{0} holds {1}\nchoose another folder, or pass --force to replace them")]
    Occupied(PathBuf, String),
    /// Another experiment is running into the folder.
    #[error("another experiment is running in {0}\nchoose another folder, or wait for it to end")]
    InUse(PathBuf),
    /// A file that has the name of a result is someone else's.
    #[error(
        "{0} was not written by wmax\nmove it, choose another folder, or pass --force to replace it"
    )]
    Foreign(PathBuf),
    /// A capture would replace a file.
    #[error("{0} already exists\nchoose another name, or pass --force to replace it")]
    Exists(PathBuf),
    /// Results could not be read or written.
    #[error(transparent)]
    Store(#[from] StoreError),
    /// A run failed.
    #[error(transparent)]
    Run(#[from] runner::Error),
}

/// An experiment that is ready to run.
pub struct Sweep<'a> {
    experiment: &'a Experiment,
    options: Options,
    stored: Vec<RunResult>,
    pending: Vec<usize>,
    folder: Option<folder::Folder>,
}

impl<'a> Sweep<'a> {
    /// Claims the results folder, and finds which runs it already holds. Nothing is replaced
    /// unless a run can start.
    pub fn prepare(experiment: &'a Experiment, options: Options) -> Result<Sweep<'a>, Error> {
        let mut sweep = Sweep {
            experiment,
            options,
            stored: Vec::new(),
            pending: Vec::new(),
            folder: None,
        };
        let options = &sweep.options;
        let claim = |dir| folder::claim(dir, experiment, options);
        let claim = options.out.as_deref().map(claim).transpose()?;
        let resumes = claim.as_ref().is_some_and(|claim| claim.resumes);
        for run in options.shard.runs(experiment.run_count()) {
            let stored = match &options.out {
                Some(dir) if resumes => folder::stored(dir, run, experiment)?,
                _ => None,
            };
            match stored {
                Some(result) => sweep.stored.push(result),
                None => sweep.pending.push(run),
            }
        }
        let replaces_capture = sweep.check_named_captures(resumes)?;
        if (replaces_capture
            || claim
                .as_ref()
                .is_some_and(|claim| !claim.replaced.is_empty()))
            && let Some(&run) = sweep.pending.first()
        {
            runner::run(
                &experiment.scenario(run),
                options.mode,
                &Default::default(),
                |_| false,
            )?;
        }
        sweep.folder = claim.map(folder::Claim::start).transpose()?;
        Ok(sweep)
    }

    /// Fails unless the files of [`Pcap::File`] may be written. Returns whether any exists.
    fn check_named_captures(&self, resumes: bool) -> Result<bool, Error> {
        let mut any_exists = false;
        let is_named = matches!(self.options.pcap, Pcap::File(_));
        let captures = self.pending.iter().filter_map(|&run| self.pcap_path(run));
        for path in captures.filter(|_| is_named) {
            // An interrupted run has left a part of its capture.
            let may_replace = self.options.replace || resumes && !files::is_foreign(&path);
            if path.is_file() && !may_replace {
                return Err(Error::Exists(path));
            }
            any_exists |= path.is_file();
            files::check_writable(&path).map_err(|error| StoreError::Write(path, error))?;
        }
        Ok(any_exists)
    }

    /// How many of the stored runs lack the capture that is asked for now.
    pub fn missing_captures(&self) -> usize {
        let captures = self.stored.iter().filter_map(|run| self.pcap_path(run.run));
        captures
            .filter(|path| !path.is_file() || files::is_foreign(path))
            .count()
    }

    /// How many runs the folder already holds.
    pub fn stored_runs(&self) -> usize {
        self.stored.len()
    }

    /// How many are still to be made.
    pub fn pending_runs(&self) -> usize {
        self.pending.len()
    }

    /// The work that is left, in the units that [`run`](Sweep::run) reports: time for live runs,
    /// and the data that the link can carry for simulated ones.
    pub fn pending_work(&self) -> f64 {
        let work = |&run: &usize| {
            let scenario = self.experiment.scenario(run);
            self.work(&scenario, scenario.duration)
        };
        self.pending.iter().map(work).sum()
    }

    fn work(&self, scenario: &crate::scenario::Scenario, span: Duration) -> f64 {
        match self.options.mode {
            Mode::Sim => scenario.link().rate.bytes_in(span),
            Mode::Live => span.as_secs_f64(),
        }
    }

    /// Makes the pending runs, and writes the folder's summaries. `progress` is told of each bit of
    /// work that gets done; when it answers false, the runs end with what they have.
    pub fn run(mut self, progress: impl Fn(f64) -> bool + Sync) -> Result<Document, Error> {
        let (next, stopped) = (AtomicUsize::new(0), AtomicBool::new(false));
        let proceed = |work| progress(work) && !stopped.load(Relaxed);
        let worker = |_| {
            let mut results = Vec::new();
            while proceed(0.0)
                && let Some(&run) = self.pending.get(next.fetch_add(1, Relaxed))
            {
                let result = self.run_one(run, proceed);
                results.push(result.inspect_err(|_| stopped.store(true, Relaxed))?);
            }
            Ok::<_, Error>(results)
        };
        let finished = runner::in_parallel(0..self.jobs(), worker)?;
        let made = finished.iter().flatten().filter(|run| !run.interrupted);
        let is_complete = made.count() == self.pending.len();
        self.stored.extend(finished.into_iter().flatten());
        self.stored.sort_by_key(|result| result.run);
        let document = Document::new(self.experiment, self.stored);
        if let Some(dir) = &self.options.out
            && !document.runs.is_empty()
        {
            export::write(dir, &self.options.shard.file_prefix(), &document)?;
        }
        if let Some(folder) = self.folder.filter(|_| is_complete) {
            folder.finish()?;
        }
        Ok(document)
    }

    fn jobs(&self) -> usize {
        let cores = thread::available_parallelism().map_or(1, NonZero::get);
        let fitting = match self.options.mode {
            Mode::Sim => cores,
            Mode::Live => (cores / CORES_PER_LIVE_RUN).max(1),
        };
        self.options
            .jobs
            .map_or(fitting, NonZero::get)
            .min(self.pending.len())
    }

    fn run_one(&self, run: usize, proceed: impl Fn(f64) -> bool) -> Result<RunResult, Error> {
        let scenario = self.experiment.scenario(run);
        let mut reported = Duration::ZERO;
        let progress = |elapsed: Duration| {
            let step = elapsed.saturating_sub(std::mem::replace(&mut reported, elapsed));
            proceed(self.work(&scenario, step))
        };
        let files = runner::Files {
            pcap: self.pcap_path(run),
            ..Default::default()
        };
        let mut result = runner::run(&scenario, self.options.mode, &files, progress)?;
        self.experiment.identify(run, &mut result);
        if let Some(dir) = self.options.out.as_ref().filter(|_| !result.interrupted) {
            store::save(dir, &result)?;
        }
        Ok(result)
    }

    fn pcap_path(&self, run: usize) -> Option<PathBuf> {
        let numbered = |path: &Path| path.with_extension(format!("{run:05}.pcap"));
        match &self.options.pcap {
            Pcap::None => None,
            Pcap::WithResults => {
                Some(store::run_path(self.options.out.as_ref()?, run).with_extension("pcap"))
            }
            Pcap::File(path) if self.experiment.is_sweep() => Some(numbered(path)),
            Pcap::File(path) => Some(path.clone()),
        }
    }
}
