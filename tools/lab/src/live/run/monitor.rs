//! The state of one flow, which the threads of its two stacks write and the run reads.

use std::sync::atomic::{AtomicU64, Ordering::Relaxed};
use std::sync::{Arc, OnceLock};

use parking_lot::Mutex;

use crate::recorder::FlowReading;
use crate::sockets::Stream;

#[derive(Default)]
pub(super) struct FlowMonitor {
    sender: Mutex<Sender>,
    received: AtomicU64,
    first_algorithm: OnceLock<String>,
}

#[derive(Default)]
struct Sender {
    /// Set while the connection is open.
    stream: Option<Arc<dyn Stream>>,
    /// The reading at its close.
    last: Option<FlowReading>,
}

impl FlowMonitor {
    pub(super) fn read(&self) -> Option<FlowReading> {
        let sender = self.sender.lock();
        let received = self.received();
        let Some(stream) = &sender.stream else {
            return sender.last.map(|last| FlowReading { received, ..last });
        };
        let state = stream.state().ok()?;
        Some(FlowReading {
            received,
            cwnd: state.cwnd,
            rtt: state.latest_rtt,
            is_busy: state.in_flight > 0,
            mss: state.mss,
            retransmits: state.retransmits,
            timeouts: state.timeouts,
            algorithm_misbehaved: state.algorithm_misbehaved,
        })
    }

    /// The algorithm that the stack reported when the connection opened.
    pub(super) fn first_algorithm(&self) -> Option<&str> {
        self.first_algorithm.get().map(String::as_str)
    }

    pub(super) fn open(&self, stream: &Arc<dyn Stream>) {
        if let Ok(state) = stream.state() {
            self.first_algorithm.get_or_init(|| state.congestion);
        }
        self.sender.lock().stream = Some(stream.clone());
    }

    pub(super) fn close(&self) {
        let last = self.read();
        *self.sender.lock() = Sender { stream: None, last };
    }

    pub(super) fn received(&self) -> u64 {
        self.received.load(Relaxed)
    }

    pub(super) fn count_received(&self, bytes: usize) {
        self.received.fetch_add(bytes as u64, Relaxed);
    }
}
