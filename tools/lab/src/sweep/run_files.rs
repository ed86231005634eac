//! The files that belong to one run: its capture, its trace and its transfers.

use std::path::{Path, PathBuf};

use crate::report::traced::VALUES;
use crate::results::store;

const TRANSFERS: &str = "transfers.csv";

/// Where an optional file of each run goes.
#[derive(Clone, Debug, Default, PartialEq, Eq)]
pub enum Placement {
    /// Nowhere.
    #[default]
    None,
    /// Beside the stored run.
    WithResults,
    /// To this file. In a sweep, the run's number is added to the name.
    File(PathBuf),
}

/// A kind of optional file.
#[derive(Clone, Copy)]
pub(super) struct Kind {
    /// The ending of its name beside a stored run.
    stored: &'static str,
    /// The ending of a name that the user gave, after the run's number.
    named: &'static str,
}

pub(super) const CAPTURE: Kind = Kind {
    stored: "pcap",
    named: "pcap",
};
pub(super) const TRACE: Kind = Kind {
    stored: "trace.csv",
    named: "csv",
};

impl Placement {
    pub(super) fn path(
        &self,
        kind: Kind,
        dir: Option<&Path>,
        run: usize,
        is_sweep: bool,
    ) -> Option<PathBuf> {
        Some(match self {
            Placement::None => return None,
            Placement::WithResults => store::run_path(dir?, run).with_extension(kind.stored),
            Placement::File(path) if is_sweep => {
                path.with_extension(format!("{run:05}.{}", kind.named))
            }
            Placement::File(path) => path.clone(),
        })
    }
}

/// Where the transfers of a finished run are.
pub(super) fn transfers(dir: &Path, run: usize) -> PathBuf {
    store::run_path(dir, run).with_extension(TRANSFERS)
}

/// Where this process writes them until the run has finished.
pub(super) fn partial_transfers(dir: &Path, run: usize) -> PathBuf {
    transfers(dir, run).with_added_extension(format!("{}.partial", std::process::id()))
}

/// The number of the run, if this is one of the files beside a stored run.
pub(super) fn owner(file: &Path) -> Option<usize> {
    let (number, ending) = file.file_name()?.to_str()?.split_once('.')?;
    let is_known = [CAPTURE.stored, TRACE.stored, VALUES, TRANSFERS].contains(&ending);
    let run = number
        .parse()
        .ok()
        .filter(|run| number == format!("{run:05}"));
    run.filter(|_| is_known || is_partial(file))
}

/// Whether some process named the file as [`partial_transfers`] does.
pub(super) fn is_partial(file: &Path) -> bool {
    let name = file.file_name().unwrap_or_default().to_string_lossy();
    let parts = Vec::from_iter(name.split('.'));
    matches!(parts[..], [_, "transfers", "csv", process, "partial"] if process.parse::<u32>().is_ok())
}
