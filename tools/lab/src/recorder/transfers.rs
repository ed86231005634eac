//! Follows each transfer from when it falls due to its end. Then it becomes a row of a file, and
//! counts in the summaries.

use std::collections::BTreeMap;
use std::fs::File;
use std::io;
use std::time::Duration;

use wmax::Rate;

use super::Ending;
use super::figures::{millis, rounded, seconds};
use super::tally::{Outcome, Tally};
use crate::results::{FlowKind, RunResult};
use crate::scenario::{Scenario, TcpSettings};
use crate::text::csv_cell;
use crate::workload::{self, MAX_OPEN_TRANSFERS, PlannedBackground, Workload};

const HEADINGS: &str =
    "flow,name,direction,start_s,bytes,state,completion_ms,slowdown,base_rtt_ms,measured";
/// The group of the background in summaries. A `[[flow]]` table's is its position.
const BACKGROUND: usize = 0;
const MTU: u64 = 1500;
const IP_AND_TCP_HEADERS: u64 = 40;
const TIMESTAMP_OPTION: u64 = 12;

#[derive(Clone, Copy)]
struct Transfer {
    /// The index of its flow, unless it is background.
    flow: Option<usize>,
    start: Duration,
    bytes: u64,
    /// Whether it begins with a handshake.
    connects: bool,
    way: Way,
}

/// What a path allows a sender.
#[derive(Clone, Copy)]
struct Way {
    reverse: bool,
    rtt: Duration,
    /// The rate of the payload in full packets, or the application's if that is lower.
    goodput: Rate,
}

impl Way {
    fn new(scenario: &Scenario, path: &[usize], reverse: bool, tcp: &TcpSettings) -> Way {
        let options = if tcp.timestamps { TIMESTAMP_OPTION } else { 0 };
        let packet = tcp
            .mss
            .map_or(MTU, |mss| u64::from(mss) + IP_AND_TCP_HEADERS);
        let share = (packet - IP_AND_TCP_HEADERS - options) as f64 / packet as f64;
        let rate = scenario.rate_along(path, reverse).bits_per_second();
        Way {
            reverse,
            rtt: scenario.rtt_along(path),
            goodput: Rate::from_bits_per_second(rate * share),
        }
    }
}

impl Transfer {
    fn ended(&self, now: Duration, why: &Ending) -> Outcome {
        let round_trips = 1.0 + f64::from(self.connects);
        let least = round_trips * self.way.rtt.as_secs_f64()
            + self.bytes as f64 / self.way.goodput.bytes_per_second();
        let time = now.saturating_sub(self.start);
        match why {
            Ending::Completed => Outcome::Completed {
                time,
                slowdown: time.as_secs_f64() / least,
            },
            Ending::Failed(_) => Outcome::Failed,
            Ending::Stopped => Outcome::Unfinished,
        }
    }
}

/// A flow that has a size.
struct SizedFlow {
    name: String,
    group: usize,
    /// The oldest of its transfers that has not ended, until the flow has.
    next: Option<Transfer>,
    every: Option<Duration>,
    /// The bytes of those before it.
    done: u64,
    tally: Tally,
}

pub(super) struct Transfers {
    flows: BTreeMap<usize, SizedFlow>,
    /// The background's ports, and its way forward and in reverse.
    background: Option<(PlannedBackground, [Way; 2])>,
    /// The background's open transfers, by their number.
    open: BTreeMap<u64, Transfer>,
    opened: u64,
    warmup: Duration,
    all: Tally,
    groups: BTreeMap<usize, Tally>,
    /// After a failure there is no file, and `written` says why.
    rows: Option<csv::Writer<File>>,
    written: csv::Result<()>,
}

impl Transfers {
    pub fn new(scenario: &Scenario, workload: &Workload, file: Option<File>) -> Transfers {
        let sized = workload
            .flows
            .iter()
            .enumerate()
            .filter_map(|(index, flow)| {
                let settings = &flow.settings;
                let bytes = settings.bytes.filter(|_| settings.kind == FlowKind::Tcp)?;
                let mut way = Way::new(scenario, &settings.path, settings.reverse, &settings.tcp);
                way.rtt = flow.base_rtt;
                way.goodput = settings
                    .pace
                    .rate
                    .filter(|&rate| rate < way.goodput)
                    .unwrap_or(way.goodput);
                let first = Transfer {
                    flow: Some(index),
                    start: flow.start,
                    bytes,
                    connects: true,
                    way,
                };
                let sized = SizedFlow {
                    name: csv_cell(&flow.name),
                    group: flow.group + 1,
                    next: Some(first),
                    every: settings.pace.every,
                    done: 0,
                    tally: Tally::default(),
                };
                Some((index, sized))
            });
        let flows = BTreeMap::from_iter(sized);
        let background = workload.background.clone().map(|planned| {
            let web = &planned.settings;
            let ways =
                [false, true].map(|reverse| Way::new(scenario, &web.path, reverse, &web.tcp));
            (planned, ways)
        });
        let groups =
            (flows.values().map(|flow| flow.group)).chain(background.iter().map(|_| BACKGROUND));
        let mut rows = file.map(|file| {
            csv::WriterBuilder::new()
                .has_headers(false)
                .from_writer(file)
        });
        Transfers {
            groups: groups.map(|group| (group, Tally::default())).collect(),
            flows,
            background,
            open: BTreeMap::new(),
            opened: 0,
            warmup: scenario.warmup,
            all: Tally::default(),
            written: rows
                .as_mut()
                .map_or(Ok(()), |rows| rows.write_record(HEADINGS.split(','))),
            rows,
        }
    }

    /// Returns the number of a background transfer, unless it would pass [`MAX_OPEN_TRANSFERS`].
    pub fn open(&mut self, start: Duration, due: workload::Transfer) -> Option<u64> {
        let (planned, ways) = self.background.as_ref()?;
        let &(_, rtt) = planned.ports.iter().find(|&&(port, _)| port == due.port)?;
        let way = Way {
            rtt,
            ..ways[usize::from(due.reverse)]
        };
        let transfer = Transfer {
            flow: None,
            start,
            bytes: due.bytes,
            connects: true,
            way,
        };
        if self.open.len() == MAX_OPEN_TRANSFERS {
            self.record(&transfer, Outcome::Failed);
            return None;
        }
        self.opened += 1;
        self.open.insert(self.opened, transfer);
        Some(self.opened)
    }

    pub fn close(&mut self, number: u64, now: Duration, why: &Ending) {
        if let Some(transfer) = self.open.remove(&number) {
            self.record(&transfer, transfer.ended(now, why));
        }
    }

    /// Completes those of a flow's transfers that lie within its first `bytes`.
    pub fn acknowledge(&mut self, index: usize, now: Duration, bytes: u64) {
        let is_covered = |flow: &SizedFlow, next: &Transfer| flow.done + next.bytes <= bytes;
        self.end_while(index, now, &Ending::Completed, is_covered);
    }

    /// Ends a flow, and with it all its transfers that have fallen due.
    pub fn end_flow(&mut self, index: usize, now: Duration, why: &Ending) {
        let is_due =
            |_: &SizedFlow, next: &Transfer| next.start < now || next.connects && next.start == now;
        self.end_while(index, now, why, is_due);
        self.flows.entry(index).and_modify(|flow| flow.next = None);
    }

    fn end_while(
        &mut self,
        index: usize,
        now: Duration,
        why: &Ending,
        has_ended: impl Fn(&SizedFlow, &Transfer) -> bool,
    ) {
        while let Some(flow) = self.flows.get_mut(&index)
            && let Some(transfer) = flow.next.filter(|next| has_ended(flow, next))
        {
            flow.done = flow.done.saturating_add(transfer.bytes);
            flow.next = (flow.every).map(|every| Transfer {
                start: transfer.start + every,
                connects: false,
                ..transfer
            });
            self.record(&transfer, transfer.ended(now, why));
        }
    }

    fn record(&mut self, transfer: &Transfer, outcome: Outcome) {
        let mut flow = transfer.flow.and_then(|index| self.flows.get_mut(&index));
        let is_measured = transfer.start >= self.warmup;
        if is_measured {
            let group = self
                .groups
                .entry(flow.as_ref().map_or(BACKGROUND, |flow| flow.group));
            let own = flow
                .as_mut()
                .filter(|flow| flow.every.is_some())
                .map(|flow| &mut flow.tally);
            for tally in [&mut self.all, group.or_default()].into_iter().chain(own) {
                tally.add(transfer.bytes, outcome);
            }
        }
        let Some(rows) = &mut self.rows else { return };
        let (state, time, slowdown) = match outcome {
            Outcome::Completed { time, slowdown } => {
                ("completed", Some(millis(time)), Some(rounded(slowdown, 3)))
            }
            Outcome::Failed => ("failed", None, None),
            Outcome::Unfinished => ("unfinished", None, None),
        };
        self.written = rows.serialize((
            transfer.flow.map(|index| index + 1),
            flow.map_or("background", |flow| &flow.name),
            if transfer.way.reverse {
                "reverse"
            } else {
                "forward"
            },
            seconds(transfer.start),
            transfer.bytes,
            state,
            time,
            slowdown,
            millis(transfer.way.rtt),
            is_measured,
        ));
        self.rows.take_if(|_| self.written.is_err());
    }

    /// Whether the file could not be written.
    pub fn has_failed(&self) -> bool {
        self.written.is_err()
    }

    /// Ends what is still open, completes the file, and puts the summaries into `result`.
    pub fn finish(mut self, end: Duration, result: &mut RunResult) -> io::Result<()> {
        for index in Vec::from_iter(self.flows.keys().copied()) {
            self.end_flow(index, end, &Ending::Stopped);
        }
        while let Some((_, transfer)) = self.open.pop_first() {
            self.record(&transfer, Outcome::Unfinished);
        }
        for (&index, flow) in &self.flows {
            result.flows[index].transfers = flow.every.map(|_| flow.tally.outline());
        }
        result.transfers = (!self.groups.is_empty()).then(|| self.all.summary(None));
        let groups = self.groups.iter();
        result.transfer_groups = groups
            .map(|(&group, tally)| tally.summary(Some(group)))
            .collect();
        self.written?;
        self.rows.map_or(Ok(()), |mut rows| rows.flush())
    }
}
