//! The trace of a scenario's run. Its rows have the run's clock and the numbers of its flows.

use std::collections::HashMap;
use std::fs::File;
use std::io;
use std::path::Path;
use std::sync::atomic::{AtomicUsize, Ordering::Relaxed};
use std::time::Instant;

use parking_lot::Mutex;
use wmax::stack::ConnectionId;
use wmax::tcp::TraceRecord;

use super::values::Gatherer;
use super::{Queue, Row, Sink, Table, Values, Writer};
use crate::files;

/// The first field of each but the last is the index of a stack.
enum Message {
    Record(usize, ConnectionId, TraceRecord),
    /// A connection's number, and its flow's.
    Name(usize, u64, u64),
    StackBegan(usize, Instant),
    RunBegan(Instant),
}

/// A trace that is being written.
pub struct RunTrace {
    writer: Mutex<Writer<Outputs>>,
    stacks: AtomicUsize,
}

impl std::fmt::Debug for RunTrace {
    fn fmt(&self, f: &mut std::fmt::Formatter<'_>) -> std::fmt::Result {
        f.debug_struct("RunTrace").finish_non_exhaustive()
    }
}

impl RunTrace {
    /// Replaces the file. The [`Values`] of the flows with these numbers are kept too.
    pub fn create(path: &Path, plotted: impl IntoIterator<Item = u64>) -> io::Result<RunTrace> {
        let outputs = Outputs {
            table: Table::new(files::create(path)?)?,
            values: Gatherer::new(plotted),
            stacks: HashMap::new(),
            began: None,
        };
        Ok(RunTrace {
            writer: Mutex::new(Writer::start(outputs)?),
            stacks: AtomicUsize::new(0),
        })
    }

    /// The way in for one more stack.
    pub(crate) fn add_stack(&self) -> StackTracer {
        StackTracer {
            queue: self.writer.lock().queue().clone(),
            stack: self.stacks.fetch_add(1, Relaxed),
        }
    }

    /// Says when a live run's clock read zero.
    pub(crate) fn began(&self, at: Instant) {
        self.writer.lock().queue().send(Message::RunBegan(at));
    }

    /// Whether a write has failed, so that the run may as well stop.
    pub fn has_failed(&self) -> bool {
        self.writer.lock().has_failed()
    }

    /// Completes the file.
    pub fn finish(&self) -> io::Result<Values> {
        Ok(self.writer.lock().finish()?.values.finish())
    }
}

/// Takes the records of one stack.
#[derive(Clone)]
pub(crate) struct StackTracer {
    queue: Queue<Message>,
    stack: usize,
}

impl StackTracer {
    /// Says what a live stack's clock reads now.
    pub(crate) fn set_clock(&self, now: wmax::Instant) {
        let began = Instant::now() - (now - wmax::Instant::ZERO);
        self.queue.send(Message::StackBegan(self.stack, began));
    }

    /// Says that the connection with this number is of the flow with this index. Each traced
    /// connection must be named.
    pub(crate) fn name(&self, connection: u64, flow: usize) {
        (self.queue).send(Message::Name(self.stack, connection, flow as u64 + 1));
    }

    pub(crate) fn record(&self, id: ConnectionId, record: TraceRecord) {
        self.queue.send(Message::Record(self.stack, id, record));
    }
}

#[derive(Default)]
struct Stack {
    began: Option<Instant>,
    /// The flow of each connection, by their numbers.
    flows: HashMap<u64, u64>,
    /// Records that overtook their connection's name, as a live stack's own thread may make them.
    early: Vec<(ConnectionId, TraceRecord)>,
}

struct Outputs {
    table: Table<File>,
    values: Gatherer,
    stacks: HashMap<usize, Stack>,
    began: Option<Instant>,
}

impl Outputs {
    fn record(&mut self, stack: usize, id: ConnectionId, record: TraceRecord) -> io::Result<()> {
        let stack = self.stacks.entry(stack).or_default();
        let Some(&flow) = stack.flows.get(&id.number()) else {
            stack.early.push((id, record));
            return Ok(());
        };
        let mut time = record.time - wmax::Instant::ZERO;
        if let (Some(stack), Some(run)) = (stack.began, self.began) {
            time = (stack + time).saturating_duration_since(run);
        }
        let row = Row::of(record, flow, time);
        self.values.add(&row);
        self.table.add(&row)
    }
}

impl Sink for Outputs {
    type Message = Message;

    fn add(&mut self, message: Message) -> io::Result<()> {
        match message {
            Message::Record(stack, id, record) => self.record(stack, id, record)?,
            Message::Name(index, connection, flow) => {
                let stack = self.stacks.entry(index).or_default();
                stack.flows.insert(connection, flow);
                for (id, record) in std::mem::take(&mut stack.early) {
                    self.record(index, id, record)?;
                }
            }
            Message::StackBegan(stack, at) => {
                self.stacks.entry(stack).or_default().began = Some(at)
            }
            Message::RunBegan(at) => self.began = Some(at),
        }
        Ok(())
    }

    fn flush(&mut self) -> io::Result<()> {
        self.table.flush()
    }
}
