//! A report's plots as files in a folder.
//!
//! Each file begins with its own name and a checksum of the results that it shows. So wmax knows
//! which figures are stale, and leaves alone any that the user has renamed or made.

use std::fs::File;
use std::io::Read;
use std::path::{Path, PathBuf};

use super::Report;
use crate::results::store::{self, StoreError};

/// The folder of figures inside a results folder.
pub const FIGURES: &str = "figures";
const START: &str = "<svg xmlns=\"http://www.w3.org/2000/svg\" id=\"wmax.";

/// What [`Report::write_figures`] did.
#[derive(Clone, Debug, Default)]
pub struct Written {
    /// The figures.
    pub files: Vec<PathBuf>,
    /// Files that have a figure's name and that wmax did not write. They were left as they were.
    pub kept: Vec<PathBuf>,
}

impl Report {
    /// The figures in `dir` that wmax drew from other results.
    pub fn stale_figures(&self, dir: &Path) -> Result<Vec<PathBuf>, StoreError> {
        let mut files = own_figures(dir)?;
        files.retain(|file| checksum_of(file).as_ref() != Some(&self.checksum));
        Ok(files)
    }

    /// Writes each plot into `dir` as an SVG file, and removes the stale ones.
    pub fn write_figures(&self, dir: &Path) -> Result<Written, StoreError> {
        (self.stale_figures(dir)?.iter()).try_for_each(|file| store::remove(file))?;
        let mut written = Written::default();
        for (name, chart) in &self.charts {
            let path = dir.join(format!("{name}.svg"));
            if path.symlink_metadata().is_ok() && checksum_of(&path).is_none() {
                written.kept.push(path);
                continue;
            }
            let stem = name.rsplit('/').next().unwrap_or(name);
            let svg = chart.to_figure(self.paper, &format!("wmax.{stem}.{}", self.checksum));
            store::write_whole(&path, |file| file.write_all(svg.as_bytes()))?;
            written.files.push(path);
        }
        Ok(written)
    }
}

/// The figures that wmax wrote in `dir`, and in its folder of single runs.
pub(crate) fn own_figures(dir: &Path) -> Result<Vec<PathBuf>, StoreError> {
    let mut files = Vec::new();
    for dir in [dir, &dir.join(store::RUNS)] {
        if dir.is_dir() {
            files.extend(store::list(dir)?);
        }
    }
    files.retain(|file| checksum_of(file).is_some());
    Ok(files)
}

/// That of the results which a figure shows, if wmax wrote it under this name.
fn checksum_of(path: &Path) -> Option<String> {
    let stem = path.file_name()?.to_str()?.strip_suffix(".svg")?;
    let mut head = Vec::new();
    let file = path.is_file().then(|| File::open(path))?.ok()?;
    file.take(512).read_to_end(&mut head).ok()?;
    let head = String::from_utf8_lossy(&head);
    let rest = head.strip_prefix(&format!("{START}{stem}."))?;
    Some(rest.split_once('"')?.0.into())
}
