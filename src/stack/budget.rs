//! The account of a stack's buffer memory, and the connections to visit on its behalf.

use std::time::Duration;

use super::schedule::SlotQueue;
use crate::Instant;
use crate::queue::ChunkPool;
use crate::tcp::Share;
use crate::units::earliest;

/// Writers that wait for memory are looked at no more often than this.
const WAKE_PERIOD: Duration = Duration::from_millis(50);
/// A buffer that has not moved for this long is packed.
const PACK_PERIOD: Duration = Duration::from_millis(250);

#[derive(Debug)]
pub(super) struct Budget {
    limit: usize,
    used: usize,
    /// The part of `used` that is no connection's.
    charged: usize,
    holders: usize,
    /// Counts the changes to `used`.
    version: u64,
    pub pool: ChunkPool,
    /// Connections whose writers have less room than they would with more memory.
    waiting: SlotQueue,
    wake_at: Option<Instant>,
    earliest_wake: Instant,
    /// Connections whose buffers take much more memory than their data.
    loose: SlotQueue,
    pack_at: Option<Instant>,
}

impl Budget {
    pub fn new(limit: usize) -> Budget {
        Budget {
            limit,
            used: 0,
            charged: 0,
            holders: 0,
            version: 0,
            pool: ChunkPool::default(),
            waiting: SlotQueue::default(),
            wake_at: None,
            earliest_wake: Instant::ZERO,
            loose: SlotQueue::default(),
            pack_at: None,
        }
    }

    pub fn used(&self) -> usize {
        self.used
    }

    /// A number that changes whenever any connection's [share](Budget::share) may have.
    pub fn version(&self) -> u64 {
        self.version
    }

    pub fn free(&self) -> usize {
        self.limit.saturating_sub(self.used)
    }

    #[inline]
    pub fn trim_spares(&mut self, now: Instant) {
        self.pool.trim(self.free(), now);
    }

    pub fn share(&self, was_writable: bool) -> Share {
        Share {
            limit: self.limit,
            used: self.used,
            holders: self.holders,
            was_writable,
        }
    }

    /// A connection's memory has gone from `before` to `after`.
    pub fn on_change(&mut self, before: usize, after: usize) {
        self.holders = self.holders + usize::from(after > 0) - usize::from(before > 0);
        self.set_used(self.used + after - before);
    }

    /// Adds `bytes` to a datagram queue that holds `own`, if there is room. All such queues have one
    /// share, so they cannot crowd the connections out, and each may take half of what the others
    /// leave of it. An empty queue needs only free memory, so unread sockets lock no other out.
    pub fn charge(&mut self, bytes: usize, own: usize) -> bool {
        let share = self.share(false).total(self.charged);
        let fits = match own {
            0 => bytes <= self.free() / 2,
            _ => own + bytes <= share.saturating_sub(self.charged - own) / 2,
        };
        if fits {
            self.charged += bytes;
            self.set_used(self.used + bytes);
        }
        fits
    }

    pub fn refund(&mut self, bytes: usize) {
        self.charged -= bytes;
        self.set_used(self.used - bytes);
    }

    fn set_used(&mut self, used: usize) {
        if used < self.used && !self.waiting.is_empty() {
            self.wake_at = Some(self.earliest_wake);
        }
        self.used = used;
        self.version += 1;
        self.pool.is_frugal = self.share(false).is_tight();
    }

    /// Has a connection looked at again once some memory has been freed.
    pub fn wait_for_room(&mut self, slot: usize) {
        self.waiting.push(slot);
    }

    #[inline]
    pub fn pack_later(&mut self, slot: usize, now: Instant) {
        self.loose.push(slot);
        self.pack_at.get_or_insert_with(|| now + PACK_PERIOD);
    }

    /// Those that [wait for room](Budget::wait_for_room), if it is time to look at them.
    pub fn take_waiting(&mut self, now: Instant) -> Option<Vec<usize>> {
        self.wake_at.take_if(|at| *at <= now)?;
        self.earliest_wake = now + WAKE_PERIOD;
        Some(self.waiting.take_all())
    }

    /// Those to [pack](Budget::pack_later), if it is time.
    pub fn take_loose(&mut self, now: Instant) -> Option<Vec<usize>> {
        self.pack_at.take_if(|at| *at <= now)?;
        Some(self.loose.take_all())
    }

    #[inline]
    pub fn deadline(&self) -> Option<Instant> {
        earliest([self.wake_at, self.pack_at, self.pool.deadline()])
    }
}
