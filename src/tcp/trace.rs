//! Two ways to watch a connection: a record of every change to its window, and lines in the log.

use std::fmt;
use std::time::Duration;

use super::Options;
use crate::Instant;
use crate::cc::{Algorithm, Controller, Value};
use crate::wire::Endpoints;

/// Logs one event in a connection's life. With the log off, the arguments are not evaluated.
macro_rules! log_event {
    ($name:expr, $now:expr, $($text:tt)+) => {
        log::trace!(target: "wmax::tcp", "{:.6} {} {}",
            $now.as_secs_f64(), $name, format_args!($($text)+))
    };
}
pub(super) use log_event;

/// Names a connection in the log, by its local and remote port.
#[derive(Clone, Copy, Debug)]
pub(super) struct LogName(u16, u16);

impl LogName {
    pub fn of(endpoints: &Endpoints) -> LogName {
        LogName(endpoints.local_port, endpoints.remote_port)
    }
}

impl fmt::Display for LogName {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        write!(f, "{}>{}", self.0, self.1)
    }
}

/// Why a [`TraceRecord`] was made.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
#[non_exhaustive]
pub enum TraceEvent {
    /// The connection opened, or tracing began.
    Open,
    /// An ACK moved the window or the threshold, or began a round.
    Ack,
    /// Fast recovery began.
    Loss,
    /// A reduction for an ECN mark began.
    Ecn,
    /// The retransmission timer expired.
    Timeout,
    /// A recovery or a reduction ended.
    Recovered,
    /// A cut proved spurious, and was taken back.
    Undo,
    /// Sending resumed after a pause.
    Idle,
    /// Another algorithm took charge.
    Swap,
    /// The algorithm's timer moved the window or the threshold.
    Timer,
}

impl fmt::Display for TraceEvent {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.pad(match self {
            TraceEvent::Open => "open",
            TraceEvent::Ack => "ack",
            TraceEvent::Loss => "loss",
            TraceEvent::Ecn => "ecn",
            TraceEvent::Timeout => "timeout",
            TraceEvent::Recovered => "recovered",
            TraceEvent::Undo => "undo",
            TraceEvent::Idle => "idle",
            TraceEvent::Swap => "swap",
            TraceEvent::Timer => "timer",
        })
    }
}

/// The sender just after an event. Windows are in segments.
#[derive(Clone, Debug)]
#[non_exhaustive]
pub struct TraceRecord {
    /// When it happened.
    pub time: Instant,
    /// What happened.
    pub event: TraceEvent,
    /// The algorithm in force.
    pub algorithm: Algorithm,
    /// The congestion window.
    pub cwnd: f64,
    /// The slow-start threshold; infinite while there is none.
    pub ssthresh: f64,
    /// Segments thought to be in the network.
    pub in_flight: f64,
    /// The smoothed RTT.
    pub srtt: Duration,
    /// The latest RTT.
    pub rtt: Duration,
    /// Data cumulatively acknowledged so far.
    pub bytes_acked: u64,
    /// The algorithm's own values, by name.
    pub values: Vec<(&'static str, Value)>,
}

/// Holds a connection's records until the stack collects them, which it does after every call.
#[derive(Debug, Default)]
pub(super) struct Tracer(Option<Box<Records>>);

#[derive(Debug, Default)]
struct Records {
    records: Vec<TraceRecord>,
    /// The window and the threshold in the last record.
    last: (f64, f64),
}

impl Tracer {
    /// Returns whether this starts a trace.
    pub fn configure(&mut self, options: &Options) -> bool {
        let starts = options.trace && self.0.is_none();
        self.0 = options.trace.then(|| self.0.take().unwrap_or_default());
        starts
    }

    pub fn wants(&self, event: TraceEvent, controller: &Controller) -> bool {
        self.0.as_ref().is_some_and(|trace| {
            !matches!(event, TraceEvent::Ack | TraceEvent::Timer)
                || trace.last != (controller.cwnd(), controller.ssthresh())
        })
    }

    /// Records the next ACK even if the window holds still, so that the RTT and progress show.
    pub fn on_round_start(&mut self) {
        if let Some(trace) = &mut self.0 {
            trace.last = (0.0, 0.0);
        }
    }

    pub fn push(&mut self, record: TraceRecord) {
        if let Some(trace) = &mut self.0 {
            trace.last = (record.cwnd, record.ssthresh);
            trace.records.push(record);
        }
    }

    pub fn drain(&mut self, collect: impl FnMut(TraceRecord)) {
        if let Some(trace) = &mut self.0 {
            trace.records.drain(..).for_each(collect);
        }
    }
}
