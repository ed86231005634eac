//! Empty buffers that are kept for reuse. The allocator would give them back to the kernel, and then
//! take a page fault for every 4 KiB of the next one.

use std::collections::VecDeque;
use std::time::Duration;

use bytes::{Bytes, BytesMut};

use super::{MAX_CHUNK, MIN_CHUNK, Store};
use crate::Instant;

/// A spare that goes unused for this long is freed.
const PERIOD: Duration = Duration::from_millis(250);
/// 4 MiB in all.
const MAX_SPARES: usize = 64;
/// The room that a list of chunks starts with. One that has grown is not kept.
const SHORT_LIST: usize = 4;

/// Buffers of about 64 KiB. Last in, first out: the latest is the likeliest to be in the cache.
#[derive(Debug)]
pub(crate) struct Spares<T> {
    buffers: VecDeque<T>,
    /// The fewest that there have been in this period. So many were not needed.
    unused: usize,
    /// A buffer has been asked for since the last [`Spares::trim`].
    was_asked: bool,
    period_ends: Option<Instant>,
}

impl<T> Default for Spares<T> {
    fn default() -> Spares<T> {
        Spares {
            buffers: VecDeque::new(),
            unused: 0,
            was_asked: false,
            period_ends: None,
        }
    }
}

impl<T> Spares<T> {
    pub fn take(&mut self) -> Option<T> {
        let buffer = self.buffers.pop_back();
        self.unused = self.unused.min(self.buffers.len());
        self.was_asked = true;
        buffer
    }

    /// Keeps `buffer` only if buffers are in demand, and so if there is a deadline to free it at.
    pub fn put(&mut self, buffer: T) {
        if self.buffers.len() < MAX_SPARES && self.is_in_demand() {
            self.buffers.push_back(buffer);
        }
    }

    /// Otherwise there are no spares.
    #[inline]
    fn is_in_demand(&self) -> bool {
        self.was_asked || self.period_ends.is_some()
    }

    /// Frees what the last period did not need, and whatever exceeds a quarter of the memory that is
    /// `free` in the budget. Call it after any use, and at the deadline.
    #[inline(never)]
    pub fn trim(&mut self, free: usize, now: Instant) {
        let mut excess = self.buffers.len().saturating_sub(free / 4 / MAX_CHUNK);
        if self.period_ends.take_if(|end| *end <= now).is_some() {
            excess = excess.max(self.unused);
        }
        if excess > 0 {
            self.buffers.drain(..excess);
            self.unused = self.unused.saturating_sub(excess);
        }
        let is_in_use = std::mem::take(&mut self.was_asked) || !self.buffers.is_empty();
        if self.period_ends.is_none() && is_in_use {
            (self.unused, self.period_ends) = (self.buffers.len(), Some(now + PERIOD));
        }
    }

    pub fn deadline(&self) -> Option<Instant> {
        self.period_ends
    }
}

/// Where a stack's queues get their chunks.
#[derive(Debug, Default)]
pub(crate) struct ChunkPool {
    spares: Spares<BytesMut>,
    /// The last chunk that the application took. It is usually done with it by the next read.
    lent: Option<Bytes>,
    /// An empty store. A reader that keeps up would otherwise cost two allocations for each packet.
    store: Option<Box<Store>>,
    /// Memory is tight. So chunks are cut to size, and data is copied rather than shared.
    pub is_frugal: bool,
}

impl ChunkPool {
    /// As [`Spares::trim`].
    #[inline]
    pub fn trim(&mut self, free: usize, now: Instant) {
        if self.spares.is_in_demand() {
            self.spares.trim(free, now);
        }
        if self.lent.is_some() && self.spares.deadline().is_none() {
            self.lent = None;
        }
    }

    pub fn deadline(&self) -> Option<Instant> {
        self.spares.deadline()
    }

    /// Takes back a full-sized chunk, which others may still refer to.
    pub(super) fn recycle_shared(&mut self, chunk: Bytes) {
        let reclaimed = chunk.try_into_mut().or_else(|shared| {
            let earlier = self.lent.replace(shared).unwrap_or_default();
            earlier.try_into_mut()
        });
        if let Ok(chunk) = reclaimed {
            self.recycle(chunk);
        }
    }

    /// A chunk for `len` more bytes of a queue that has `held`. Chunks grow with the queue, which
    /// keeps the pieces of one packet few.
    pub(super) fn allocate(&mut self, len: usize, held: usize) -> BytesMut {
        let growth = if self.is_frugal { held / 4 } else { held };
        let capacity = len.max(growth).clamp(MIN_CHUNK, MAX_CHUNK);
        let spare = (capacity == MAX_CHUNK).then(|| self.spares.take());
        (spare.flatten()).unwrap_or_else(|| BytesMut::with_capacity(capacity))
    }

    pub(super) fn take_store(&mut self) -> Option<Box<Store>> {
        self.store.take()
    }

    /// Takes back the store of a queue that has run empty.
    pub(super) fn recycle_store(&mut self, mut store: Box<Store>) {
        if store.tail_cost > 0 {
            self.recycle(store.tail);
        } else if store.chunks.capacity() <= SHORT_LIST {
            debug_assert!(store.chunks.is_empty() && store.cost == 0);
            store.has_foreign = false;
            self.store = Some(store);
        }
    }

    fn recycle(&mut self, mut chunk: BytesMut) {
        chunk.clear();
        if chunk.try_reclaim(MAX_CHUNK) && chunk.capacity() == MAX_CHUNK {
            self.spares.put(chunk);
        }
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    const FREE: usize = 2 << 20;

    #[test]
    fn spares_stay_within_the_budget_and_are_freed_when_unused() {
        let (mut spares, now) = (Spares::default(), Instant::ZERO);
        assert_eq!(spares.take(), None);
        (0..100).for_each(|buffer| spares.put(buffer));
        spares.trim(FREE, now);
        assert_eq!((spares.buffers.len(), spares.take()), (8, Some(63)));
        spares.put(63);
        spares.trim(FREE, now + PERIOD);
        assert_eq!(spares.buffers, [63]);
        spares.trim(FREE, now + 2 * PERIOD);
        spares.put(8);
        assert_eq!((spares.buffers.len(), spares.deadline()), (0, None));
    }
}
