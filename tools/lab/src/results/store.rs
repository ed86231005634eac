//! Results on disk. Each finished run is one file, `DIR/runs/NNNNN.json`, written whole or not at
//! all. Sweeps resume from these files, and shards merge by them.

use std::fs::{self, File};
use std::io::{self, Read, Write};
use std::path::{Path, PathBuf};

use serde::{Deserialize, Serialize};

use super::{FORMAT, RunResult};
use crate::files;

/// The folder of finished runs, inside a results folder.
pub const RUNS: &str = "runs";

/// A file that is longer than this must show within it that it is a result, or it is not read on.
const HEAD: usize = 1 << 20;

/// Why results could not be read or written.
#[derive(Debug, thiserror::Error)]
pub enum StoreError {
    /// A file or folder could not be read.
    #[error("cannot read {0}: {1}\ngive a folder that `wmax run --out` wrote")]
    Read(PathBuf, io::Error),
    /// A file or folder could not be written.
    #[error("cannot write {0}: {1}\ncheck the folder's permissions and free space")]
    Write(PathBuf, io::Error),
    /// None of these places holds a run.
    #[error("{0} holds no finished run\ngive a folder that `wmax run --out` wrote")]
    Empty(String),
    /// A file is not a result.
    #[error("{0} is not a result of `wmax run`: {1}\nif it is damaged, delete it and run again")]
    Damaged(PathBuf, serde_json::Error),
    /// A run's table of transfers could not be read.
    #[error("cannot read {0}: {1}\nif it is damaged, delete it and its run's JSON, and run again")]
    Transfers(PathBuf, io::Error),
    /// A file is of some other kind.
    #[error(
        "{0} is not a result of `wmax run`: it does not begin as one\ngive a folder that `wmax run --out` wrote"
    )]
    Foreign(PathBuf),
    /// A file comes from a later version.
    #[error("{0} has format {1}, and this wmax reads format {FORMAT}\nuse a newer wmax")]
    Newer(PathBuf, u32),
}

/// Where the run with this number is stored.
pub fn run_path(dir: &Path, run: usize) -> PathBuf {
    dir.join(RUNS).join(format!("{run:05}.json"))
}

/// Stores a finished run.
pub fn save(dir: &Path, run: &RunResult) -> Result<(), StoreError> {
    write_json(&run_path(dir, run.run), run)
}

pub(crate) fn write_json(path: &Path, value: &impl Serialize) -> Result<(), StoreError> {
    write_whole(path, |file| {
        serde_json::to_writer(&mut *file, value)?;
        writeln!(file)
    })
}

/// As [`files::write_whole`].
pub fn write_whole(
    path: &Path,
    fill: impl FnOnce(&mut dyn Write) -> io::Result<()>,
) -> Result<(), StoreError> {
    files::write_whole(path, fill).map_err(|error| StoreError::Write(path.into(), error))
}

/// Removes a file, if it is there.
pub(crate) fn remove(file: &Path) -> Result<(), StoreError> {
    match fs::remove_file(file) {
        Err(error) if error.kind() != io::ErrorKind::NotFound => {
            Err(StoreError::Write(file.into(), error))
        }
        _ => Ok(()),
    }
}

/// What a folder holds, in order. One that does not exist holds nothing.
pub(crate) fn list(dir: &Path) -> Result<Vec<PathBuf>, StoreError> {
    if !dir.exists() {
        return Ok(Vec::new());
    }
    let entries: io::Result<Vec<_>> = fs::read_dir(dir).and_then(Iterator::collect);
    let entries = entries.map_err(|error| StoreError::Read(dir.into(), error))?;
    let mut paths: Vec<PathBuf> = entries.iter().map(fs::DirEntry::path).collect();
    paths.sort();
    Ok(paths)
}

/// The files of the runs stored in a folder, in order.
pub fn run_files(dir: &Path) -> Result<Vec<PathBuf>, StoreError> {
    let number = |path: &Path| {
        let name = path.file_name()?.to_str()?;
        name.strip_suffix(".json")?.parse::<usize>().ok()
    };
    let mut files = list(&dir.join(RUNS))?;
    files.retain(|path| number(path).is_some());
    Ok(files)
}

/// Reads the runs in a results folder, or in a file that `wmax run --json` printed.
pub fn load(path: &Path) -> Result<Vec<RunResult>, StoreError> {
    if !path.is_dir() {
        return load_file(path);
    }
    let mut runs = Vec::new();
    for file in run_files(path)? {
        runs.extend(load_file(&file)?);
    }
    Ok(runs)
}

fn read_result(path: &Path) -> Result<String, StoreError> {
    let unreadable = |error| StoreError::Read(path.into(), error);
    let (mut file, mut bytes) = (File::open(path).map_err(unreadable)?, Vec::new());
    if (&file)
        .take(HEAD as u64)
        .read_to_end(&mut bytes)
        .map_err(unreadable)?
        == HEAD
    {
        let head = String::from_utf8_lossy(&bytes);
        // One of these comes early, however a tool has ordered the keys.
        let keys = ["\"experiment\"", "\"flows\"", "\"points\""];
        let is_object = head
            .trim_start_matches('\u{feff}')
            .trim_start()
            .starts_with('{');
        if !is_object || !keys.iter().any(|key| head.contains(key)) {
            return Err(StoreError::Foreign(path.into()));
        }
        file.read_to_end(&mut bytes).map_err(unreadable)?;
    }
    String::from_utf8(bytes).map_err(|_| StoreError::Foreign(path.into()))
}

fn load_file(path: &Path) -> Result<Vec<RunResult>, StoreError> {
    #[derive(Deserialize)]
    struct Heading {
        format: u32,
        runs: Option<serde::de::IgnoredAny>,
    }
    #[derive(Deserialize)]
    struct Sweep {
        runs: Vec<RunResult>,
    }

    let text = read_result(path)?;
    let text = text.trim_start_matches('\u{feff}');
    let damaged = |error| StoreError::Damaged(path.into(), error);
    let heading: Heading = serde_json::from_str(text).map_err(damaged)?;
    if heading.format > FORMAT {
        return Err(StoreError::Newer(path.into(), heading.format));
    }
    match heading.runs {
        Some(_) => serde_json::from_str(text).map(|sweep: Sweep| sweep.runs),
        None => serde_json::from_str(text).map(|run| vec![run]),
    }
    .map_err(damaged)
}
