//! The results as CSV tables. A new column goes after the old ones, for programs that count them.

use std::fs::File;
use std::io::{self, Write};
use std::iter::repeat;
use std::path::{Path, PathBuf};

use csv::{ByteRecord, Reader, Writer, WriterBuilder};
use serde::Serialize;
use serde_json::{Value, json};

use crate::report::quantity::{self, Unit};
use crate::results::store::{StoreError, write_whole};
use crate::results::{FlowResult, RunResult};
use crate::scenario::Experiment;
use crate::text::csv_cell;

const SERIES_HEADINGS: &str = "run,flow,t,cwnd,goodput_bps,rtt_ms";
const LINK_HEADINGS: &str =
    "run,t,capacity_bps,throughput_bps,queue_ms,queue_packets,drops,jain,link";

/// Cells, each with the heading of its column.
type Row = Vec<(String, Value)>;

/// The columns that give swept values as numbers: one for each unit in which a key has a value.
/// They come from the whole experiment, so that all its shards have the same.
#[derive(Clone, Debug)]
pub(super) struct NumericColumns(Vec<(usize, Unit)>);

impl NumericColumns {
    pub fn of(experiment: &Experiment) -> NumericColumns {
        let point = |run| {
            let mut blank = RunResult::default();
            experiment.identify(run, &mut blank);
            blank.point
        };
        let points = Vec::from_iter((1..=experiment.run_count() / experiment.repeats()).map(point));
        let mut columns = Vec::new();
        for (index, setting) in points.first().into_iter().flatten().enumerate() {
            let values = points.iter().map(|point| point[index].value.as_str());
            columns.extend(repeat(index).zip(quantity::units_of(&setting.key, values)));
        }
        NumericColumns(columns)
    }

    fn cells(&self, run: &RunResult) -> Row {
        let cell = |&(index, unit): &(usize, Unit)| {
            let setting = run.point.get(index)?;
            let number = quantity::in_unit(&setting.key, &setting.value, unit);
            let number = match number.filter(|number| number.fract() == 0.0) {
                Some(whole) => json!(whole as i64),
                None => json!(number),
            };
            Some((format!("{}{}", setting.key, unit.suffix()), number))
        };
        self.0.iter().filter_map(cell).collect()
    }
}

pub(super) fn write_flows(
    path: &Path,
    runs: &[RunResult],
    numeric: &NumericColumns,
) -> Result<(), StoreError> {
    let row = |run, flow, number| {
        [
            run_cells(run),
            flow_cells(run, flow, number),
            numeric.cells(run),
        ]
        .concat()
    };
    let blank = FlowResult::default();
    let columns = runs
        .first()
        .map(|run| row(run, &blank, 0))
        .unwrap_or_default();
    let rows = runs
        .iter()
        .flat_map(numbered_flows)
        .map(|(run, flow, number)| {
            Vec::from_iter(row(run, flow, number).into_iter().map(|(_, cell)| cell))
        });
    write_csv(path, columns.iter().map(|(heading, _)| heading), rows)
}

pub(super) fn write_series(path: &Path, runs: &[RunResult]) -> Result<(), StoreError> {
    let flows = runs.iter().flat_map(numbered_flows);
    let rows = flows.flat_map(|(run, flow, n)| repeat((run.run, n)).zip(&flow.series));
    // Zero stands for a value that the flow does not have, and would spoil a mean.
    let given = |value: f64| (value > 0.0).then_some(value);
    let rows = rows.map(|(place, at)| {
        (
            place,
            at.t,
            given(at.cwnd),
            at.goodput_bps,
            given(at.rtt_ms),
        )
    });
    write_csv(path, SERIES_HEADINGS.split(','), rows)
}

pub(super) fn write_links(path: &Path, runs: &[RunResult]) -> Result<(), StoreError> {
    let links = runs
        .iter()
        .flat_map(|run| repeat(run.run).zip(run.all_links()));
    let rows = links.flat_map(|(run, link)| {
        let samples = link.series.iter();
        samples.map(move |sample| (run, sample, csv_cell(&link.name)))
    });
    write_csv(path, LINK_HEADINGS.split(','), rows)
}

/// Joins the runs' own files of transfers, a row at a time.
pub(super) fn write_transfers(
    path: &Path,
    sources: &[(&RunResult, PathBuf)],
    numeric: &NumericColumns,
) -> Result<(), StoreError> {
    let mut unreadable = None;
    let written = write_whole(path, |file| {
        let (mut table, mut columns) = (writer(file), None);
        for (run, source) in sources {
            let mut blame = |error: csv::Error| {
                unreadable = Some(source.clone());
                io::Error::from(error)
            };
            let place = [run_cells(run), numeric.cells(run)].concat();
            let opened = File::open(source).map_err(|error| blame(error.into()))?;
            let mut transfers = Reader::from_reader(opened);
            let own = transfers.byte_headers().map_err(&mut blame)?.clone();
            if columns.is_none() {
                let headings = place.iter().map(|(heading, _)| heading.as_bytes());
                table.write_record(headings.chain(&own))?;
            }
            if *columns.get_or_insert_with(|| own.clone()) != own {
                return Err(blame(io::Error::other("it has other columns").into()));
            }
            let cells = Vec::from_iter(place.iter().map(|(_, cell)| plain(cell)));
            let mut row = ByteRecord::new();
            while transfers.read_byte_record(&mut row).map_err(&mut blame)? {
                table.write_record(cells.iter().map(String::as_bytes).chain(&row))?;
            }
        }
        table.flush()
    });
    match (written, unreadable) {
        (Err(StoreError::Write(_, error)), Some(source)) => {
            Err(StoreError::Transfers(source, error))
        }
        (written, _) => written,
    }
}

fn plain(cell: &Value) -> String {
    match cell {
        Value::Null => String::new(),
        Value::String(text) => text.clone(),
        other => other.to_string(),
    }
}

fn numbered_flows(run: &RunResult) -> impl Iterator<Item = (&RunResult, &FlowResult, usize)> {
    let flows = run.flows.iter().zip(1..);
    flows.map(move |(flow, number)| (run, flow, number))
}

fn writer(file: &mut dyn Write) -> Writer<&mut dyn Write> {
    WriterBuilder::new().has_headers(false).from_writer(file)
}

fn write_csv(
    path: &Path,
    headings: impl Iterator<Item = impl AsRef<[u8]>>,
    mut rows: impl Iterator<Item = impl Serialize>,
) -> Result<(), StoreError> {
    write_whole(path, |file| {
        let mut table = writer(file);
        table.write_record(headings)?;
        rows.try_for_each(|row| table.serialize(row))?;
        table.flush()
    })
}

fn entries(object: Value) -> Row {
    match object {
        Value::Object(entries) => entries.into_iter().collect(),
        _ => Row::new(),
    }
}

/// The cells that say which run a row is of.
fn run_cells(run: &RunResult) -> Row {
    let mut cells = entries(json!({ "run": run.run, "repeat": run.repeat, "seed": run.seed }));
    let swept = run.point.iter();
    cells.extend(swept.map(|one| (format!("sweep.{}", one.key), csv_cell(&one.value).into())));
    cells
}

/// The cells of the flow that has this number.
fn flow_cells(run: &RunResult, flow: &FlowResult, number: usize) -> Row {
    let (web, own) = (run.background.as_ref(), flow.transfers.as_ref());
    let mut cells = entries(json!({
        "flow": number,
        "name": csv_cell(&flow.name),
        "cc": csv_cell(&flow.cc),
        "stack": flow.stack,
        "goodput_bps": flow.goodput_bps,
        "retransmits": flow.retransmits,
        "timeouts": flow.timeouts,
        "mean_cwnd": flow.mean_cwnd,
        "mean_rtt_ms": flow.mean_rtt_ms,
        "p99_rtt_ms": flow.p99_rtt_ms,
        "completion_s": flow.completion_s,
        "utilization": run.utilization,
        "jain": run.jain,
        "drops": run.link.drops,
        "marks": run.link.marks,
        "mean_queue_ms": run.link.mean_queue_ms,
        "reliable": run.link.reliable,
        "p50_fct_ms": web.and_then(|web| web.p50_fct_ms),
        "p99_fct_ms": web.and_then(|web| web.p99_fct_ms),
        "total_goodput_bps": run.total_goodput(),
        "p50_queue_ms": run.link.p50_queue_ms,
        "p95_queue_ms": run.link.p95_queue_ms,
        "p99_queue_ms": run.link.p99_queue_ms,
    }));
    cells.extend(entries(json!({
        "direction": if flow.reverse { "reverse" } else { "forward" },
        "start_s": flow.start_s,
        "measured_s": flow.measured_s,
        "bytes": flow.bytes,
        "group": flow.group,
        "base_rtt_ms": flow.base_rtt_ms,
        "kind": flow.kind,
        "path": csv_cell(&flow.path.join(",")),
        "resent": flow.resent,
        "loss": flow.loss,
        "mean_delay_ms": flow.mean_delay_ms,
        "p99_delay_ms": flow.p99_delay_ms,
        "transfers_started": own.map(|own| own.started),
        "transfers_completed": own.map(|own| own.completed),
        "transfers_failed": own.map(|own| own.failed),
        "transfers_mean_fct_ms": own.and_then(|own| own.mean_fct_ms),
        "transfers_p50_fct_ms": own.and_then(|own| own.p50_fct_ms),
        "transfers_p99_fct_ms": own.and_then(|own| own.p99_fct_ms),
        "transfers_mean_slowdown": own.and_then(|own| own.mean_slowdown),
        "transfers_p99_slowdown": own.and_then(|own| own.p99_slowdown),
    })));
    cells
}
