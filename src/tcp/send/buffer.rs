//! The data that the application has written and the peer has not acknowledged.

use std::time::Duration;

use bytes::{Buf, Bytes};

use crate::queue::{ByteQueue, ChunkPool};
use crate::tcp::{Options, Share};
use crate::units::{ByteCount, Offset};

/// By default, unsent data may always amount to this much.
const MIN_UNSENT: usize = 256 * 1024;
/// It may also amount to what leaves in this time, so that a late writer leaves no gap.
const UNSENT_TIME: Duration = Duration::from_millis(10);
/// Shorter pieces are copied, which keeps the pieces of one packet few.
const MIN_SHARED: usize = 4096;

/// The rule that bounds unsent data.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq)]
enum UnsentLimit {
    #[default]
    ByRate,
    /// A program that has sized its send buffer expects to be able to use it.
    Cwnd,
    Fixed(usize),
}

/// What the path takes from the buffer, all counted from SND.UNA.
#[derive(Clone, Copy, Debug)]
pub(super) struct Demand {
    pub flight: usize,
    pub cwnd: usize,
    pub peer_window: usize,
    pub srtt: Option<Duration>,
}

/// How much a writer may add.
#[derive(Clone, Copy, Debug)]
pub(super) struct Room {
    pub space: usize,
    /// Whether that is enough to wake the writer for.
    pub is_worth_waking: bool,
    /// Whether a larger share of the budget would make it more.
    pub is_short_of_memory: bool,
}

#[derive(Debug, Default)]
pub(super) struct SendBuffer {
    data: ByteQueue,
    /// A FIN follows the data, and takes one place in the stream.
    finished: bool,
    ceiling: usize,
    unsent_limit: UnsentLimit,
}

impl SendBuffer {
    pub fn configure(&mut self, options: &Options) {
        self.ceiling = options.send_buffer.max(1);
        self.unsent_limit = match options.unsent_limit {
            Some(limit) => UnsentLimit::Fixed(limit.max(1)),
            None if options.has_own_send_buffer() => UnsentLimit::Cwnd,
            None => UnsentLimit::ByRate,
        };
    }

    pub fn data_mut(&mut self) -> &mut ByteQueue {
        &mut self.data
    }

    pub fn data(&self) -> &ByteQueue {
        &self.data
    }

    pub fn data_end(&self) -> Offset {
        Offset(self.data.end())
    }

    /// The end of the stream so far, FIN included.
    pub fn end(&self) -> Offset {
        self.data_end() + ByteCount(self.finished.into())
    }

    pub fn is_finished(&self) -> bool {
        self.finished
    }

    pub fn finish(&mut self) {
        self.finished = true;
    }

    /// How much the buffer may hold if memory allows. It follows the flight, so it never limits the
    /// window.
    pub fn capacity(&self, demand: &Demand) -> usize {
        let unsent = match self.unsent_limit {
            UnsentLimit::Fixed(limit) => limit,
            UnsentLimit::Cwnd => demand.cwnd.max(MIN_UNSENT),
            UnsentLimit::ByRate => {
                let srtt = demand.srtt.unwrap_or_default().max(UNSENT_TIME);
                let soon = demand.cwnd as f64 * UNSENT_TIME.div_duration_f64(srtt);
                // What the peer has no room for may have to wait for good.
                let offered = demand.peer_window.saturating_sub(demand.flight);
                (soon as usize).clamp(MIN_UNSENT, offered + MIN_UNSENT)
            }
        };
        demand.flight.saturating_add(unsent).min(self.ceiling)
    }

    #[inline]
    pub fn room(&self, demand: &Demand, share: Share) -> Room {
        let (len, own) = (self.data.len(), self.data.footprint());
        let wanted = self.capacity(demand);
        let leaves_soon = (demand.flight.max(demand.cwnd))
            .saturating_add(demand.cwnd / 4)
            .min(demand.peer_window);
        let allowed = (leaves_soon.saturating_add(share.stalled(own)))
            .min(len + share.total(own).saturating_sub(own));
        let capacity = wanted.min(allowed);
        let space = capacity.saturating_sub(len);
        let smallest_write = match self.unsent_limit {
            UnsentLimit::Fixed(_) => 1,
            _ if allowed < wanted => capacity.min(MIN_UNSENT) / 16,
            _ => capacity.min(MIN_UNSENT) / 4,
        };
        let half_of_unsent = capacity.saturating_sub(demand.flight) / 2;
        // The share can shrink at any time, and the writer would then wait with nobody to wake it.
        let promised = if share.was_writable {
            Share::MIN_STALLED
        } else {
            0
        };
        Room {
            space: space.max(promised.min(wanted.saturating_sub(len))),
            is_worth_waking: space > 0 && space >= half_of_unsent.max(smallest_write),
            is_short_of_memory: allowed < wanted,
        }
    }

    pub fn release(&mut self, una: Offset, pool: &mut ChunkPool) {
        self.data.release(una.0, pool);
    }

    pub fn discard(&mut self) {
        self.data = ByteQueue::starting_at(self.data.end());
    }

    pub fn push_copy(&mut self, data: &[u8], pool: &mut ChunkPool) {
        self.data.push_copy(data, pool);
    }

    pub fn push_bytes(&mut self, data: &mut Bytes, len: usize, pool: &mut ChunkPool) {
        if len < MIN_SHARED {
            self.data.push_copy(&data[..len], pool);
            data.advance(len);
        } else {
            self.data.push_shared(data.split_to(len), None, pool);
        }
    }
}
