//! Keeps the [`Values`] of a traced run beside its stored result, for any later report.

use std::fs;
use std::path::{Path, PathBuf};

use serde::{Deserialize, Serialize};

use super::merge::checksum;
use crate::results::store::{self, StoreError};
use crate::results::{FORMAT, FlowKind, RunResult, StackKind};
use crate::scenario::Scenario;
use crate::trace::Values;

/// The ending of the file's name.
pub(crate) const VALUES: &str = "values.json";
/// Far more than any that wmax writes.
const LARGEST: u64 = 64 << 20;

/// The values of so many flows are plotted.
const MOST_FLOWS: usize = 8;

#[derive(Serialize, Deserialize)]
struct Stored {
    format: u32,
    /// The checksum of the run.
    trace_of: String,
    values: Values,
}

/// The numbers of the flows whose values are kept: all that wmax's TCP sends or, where they are
/// many, the first of each `[[flow]]` table.
pub(crate) fn plotted_flows(scenario: &Scenario) -> Vec<u64> {
    let (mut tables, mut next) = (Vec::new(), 1);
    for flow in &scenario.flows {
        let numbers = next..next + flow.count as u64;
        next = numbers.end;
        if flow.kind == FlowKind::Tcp && flow.stack == StackKind::Wmax {
            tables.push(numbers);
        }
    }
    let are_few = tables.iter().cloned().flatten().count() <= MOST_FLOWS;
    let each = if are_few { MOST_FLOWS } else { 1 };
    let numbers = tables.into_iter().flat_map(|table| table.take(each));
    numbers.take(MOST_FLOWS).collect()
}

pub(crate) fn save(dir: &Path, run: &RunResult, values: Values) -> Result<(), StoreError> {
    let stored = Stored {
        format: FORMAT,
        trace_of: checksum(std::slice::from_ref(run)),
        values,
    };
    store::write_json(
        &store::run_path(dir, run.run).with_extension(VALUES),
        &stored,
    )
}

/// Looks wherever [`merge`](super::merge()) may have found the run.
pub(super) fn find(places: &[PathBuf], run: &RunResult) -> Option<Values> {
    let folders = |place: &PathBuf| match place.is_dir() {
        true => [vec![place.clone()], store::list(place).unwrap_or_default()].concat(),
        // The file is `results.json`, or is in the folder of runs.
        false => vec![place.with_file_name("."), place.with_file_name("..")],
    };
    let wanted = checksum(std::slice::from_ref(run));
    places.iter().flat_map(folders).find_map(|dir| {
        let path = store::run_path(&dir, run.run).with_extension(VALUES);
        let file = fs::metadata(&path).ok();
        file.filter(|file| file.is_file() && file.len() <= LARGEST)?;
        let stored: Stored = serde_json::from_slice(&fs::read(path).ok()?).ok()?;
        (stored.trace_of == wanted).then_some(stored.values)
    })
}
