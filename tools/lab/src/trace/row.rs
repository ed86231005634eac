//! One moment of one connection, whichever stack it is on.

use std::collections::HashMap;
use std::time::{Duration, Instant};

use wmax::cc::Value;
use wmax::stack::ConnectionId;
use wmax::tcp::{TraceEvent, TraceRecord};

use crate::sockets::TcpState;

/// What a stack tells: wmax gives each event, and the kernel's state is sampled.
pub enum Record {
    /// An event of one of wmax's connections.
    Event(ConnectionId, TraceRecord),
    /// The state of the kernel's connection with this number, at this time.
    Sample(u64, Instant, TcpState),
}

/// One line of a trace. Windows are in segments.
pub struct Row {
    /// Since the first row, or since the start of a scenario's run.
    pub seconds: f64,
    /// The connection's id, or in a scenario's run its flow's number.
    pub connection: u64,
    /// `None` for a sample that shows no event.
    pub event: Option<TraceEvent>,
    /// The algorithm in force.
    pub algorithm: String,
    /// The congestion window.
    pub cwnd: f64,
    /// The slow-start threshold.
    pub ssthresh: f64,
    /// What is thought to be in the network.
    pub in_flight: f64,
    /// The smoothed RTT.
    pub srtt: Duration,
    /// The kernel does not give its latest RTT.
    pub rtt: Option<Duration>,
    /// The total so far.
    pub bytes_acked: u64,
    /// The algorithm's own values.
    pub values: Vec<(&'static str, Value)>,
}

impl Row {
    pub(super) fn of(record: TraceRecord, connection: u64, time: Duration) -> Row {
        Row {
            seconds: time.as_secs_f64(),
            connection,
            event: Some(record.event),
            algorithm: record.algorithm.to_string(),
            cwnd: record.cwnd,
            ssthresh: record.ssthresh,
            in_flight: record.in_flight,
            srtt: record.srtt,
            rtt: Some(record.rtt),
            bytes_acked: record.bytes_acked,
            values: record.values,
        }
    }
}

/// Turns a command's records into rows.
#[derive(Default)]
pub struct Rows {
    first_event: Option<wmax::Instant>,
    first_sample: Option<Instant>,
    /// The algorithm in each connection's last sample.
    algorithms: HashMap<u64, String>,
}

impl Rows {
    /// The row of the next record.
    pub fn convert(&mut self, record: Record) -> Row {
        match record {
            Record::Event(id, record) => {
                let time = record.time - *self.first_event.get_or_insert(record.time);
                Row::of(record, id.number(), time)
            }
            Record::Sample(id, time, state) => Row {
                seconds: (time - *self.first_sample.get_or_insert(time)).as_secs_f64(),
                connection: id,
                event: match self.algorithms.insert(id, state.congestion.clone()) {
                    None => Some(TraceEvent::Open),
                    Some(last) => (last != state.congestion).then_some(TraceEvent::Swap),
                },
                algorithm: state.congestion,
                cwnd: state.cwnd,
                ssthresh: state.ssthresh,
                in_flight: state.in_flight as f64 / state.mss as f64,
                srtt: state.rtt,
                rtt: None,
                bytes_acked: state.acknowledged,
                values: Vec::new(),
            },
        }
    }
}
