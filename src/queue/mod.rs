//! A stretch of a byte stream, held as shared chunks.
//!
//! Large pieces are kept by reference and small ones are copied together, so memory follows the
//! data held and bulk data is never copied. Bytes are addressed by their offset in the stream.

mod pool;

use std::collections::VecDeque;
use std::ops::Range;

use bytes::{Buf, Bytes, BytesMut};

pub(crate) use self::pool::{ChunkPool, Spares};

/// Bounds on one allocation for copied data.
const MIN_CHUNK: usize = 512;
const MAX_CHUNK: usize = 64 * 1024;
/// What the allocator and the reference count add to an allocation.
const CHUNK_OVERHEAD: usize = 64;
/// A longer queue is not worth packing: its two ends can waste only a small part of it.
const MAX_PACKED: usize = 1 << 20;

#[derive(Debug, Default)]
pub(crate) struct ByteQueue {
    /// Absent while the queue is empty, which keeps an idle connection small.
    store: Option<Box<Store>>,
    start: u64,
    end: u64,
}

#[derive(Debug, Default)]
struct Store {
    chunks: VecDeque<Chunk>,
    /// The newest bytes, which follow the chunks and can still be appended to.
    tail: BytesMut,
    /// The size of the tail's allocation, which the last chunks may share.
    tail_cost: usize,
    /// That, and the cost of all the chunks.
    cost: usize,
    /// Some chunk was part of an allocation whose size is unknown.
    has_foreign: bool,
}

#[derive(Debug)]
struct Chunk {
    /// The offset at which it ends.
    end: u64,
    bytes: Bytes,
    /// The memory that is freed with it.
    cost: usize,
}

impl Store {
    fn push(&mut self, end: u64, bytes: Bytes, allocation: usize) {
        let cost = allocation + CHUNK_OVERHEAD;
        self.cost += cost;
        self.chunks.push_back(Chunk { end, bytes, cost });
    }

    /// Makes a chunk of the tail, which ends at `end`.
    #[inline]
    fn seal_tail(&mut self, end: u64) {
        if !self.tail.is_empty() {
            let bytes = self.tail.split().freeze();
            self.push(end, bytes, 0);
        }
    }

    /// Starts a new tail. The old one's allocation lasts no longer than the last chunk.
    fn replace_tail(&mut self, end: u64, tail: BytesMut) {
        self.seal_tail(end);
        match self.chunks.back_mut() {
            Some(last) => last.cost += self.tail_cost,
            None => self.cost -= self.tail_cost,
        }
        self.tail_cost = tail.capacity();
        self.cost += self.tail_cost;
        self.tail = tail;
    }
}

impl ByteQueue {
    pub fn starting_at(offset: u64) -> ByteQueue {
        ByteQueue {
            start: offset,
            end: offset,
            ..ByteQueue::default()
        }
    }

    pub fn start(&self) -> u64 {
        self.start
    }

    pub fn end(&self) -> u64 {
        self.end
    }

    pub fn len(&self) -> usize {
        (self.end - self.start) as usize
    }

    pub fn is_empty(&self) -> bool {
        self.start == self.end
    }

    /// The memory that it keeps allocated.
    pub fn footprint(&self) -> usize {
        self.store.as_ref().map_or(0, |store| {
            store.cost + size_of::<Store>() + store.chunks.capacity() * size_of::<Chunk>()
        })
    }

    /// Whether [`ByteQueue::pack`] may free much.
    pub fn is_loose(&self) -> bool {
        let len = self.len();
        self.store.as_ref().is_some_and(|store| {
            len <= MAX_PACKED && (store.has_foreign || self.footprint() > len + len / 8 + 1024)
        })
    }

    /// Copies the data into chunks of just its size.
    pub fn pack(&mut self) {
        self.copy_up_to(self.end);
    }

    /// Drops everything from `end` on.
    pub fn truncate(&mut self, end: u64) {
        self.copy_up_to(end.clamp(self.start, self.end));
    }

    fn copy_up_to(&mut self, end: u64) {
        let mut copy = ByteQueue::starting_at(self.start);
        while copy.end < end
            && let Some(part) = self.slice(copy.end..end.min(copy.end + MAX_CHUNK as u64))
        {
            copy.push_chunk(part.to_vec().into(), part.byte_count());
        }
        *self = copy;
    }

    pub fn push_copy(&mut self, mut data: &[u8], pool: &mut ChunkPool) {
        while !data.is_empty() {
            let held = self.len();
            let store = self.store.get_or_insert_default();
            if store.tail.len() == store.tail.capacity() {
                store.replace_tail(self.end, pool.allocate(data.len(), held));
            }
            let fits = data.len().min(store.tail.capacity() - store.tail.len());
            store.tail.extend_from_slice(&data[..fits]);
            self.end += fits as u64;
            data = &data[fits..];
        }
    }

    /// Keeps `data` by reference, unless memory is tight. `allocation` is the size of the buffer
    /// that it is part of, if that is known.
    #[inline]
    pub fn push_shared(&mut self, data: Bytes, allocation: Option<usize>, pool: &mut ChunkPool) {
        if pool.is_frugal || data.is_empty() {
            return self.push_copy(&data, pool);
        }
        if self.store.is_none() {
            self.store = pool.take_store();
        }
        let len = data.len();
        self.push_chunk(data, allocation.unwrap_or(len)).has_foreign |= allocation.is_none();
    }

    #[inline]
    fn push_chunk(&mut self, data: Bytes, allocation: usize) -> &mut Store {
        let store = self.store.get_or_insert_default();
        store.seal_tail(self.end);
        self.end += data.len() as u64;
        store.push(self.end, data, allocation);
        store
    }

    /// Joins `next`, which starts where this queue ends. Only the shorter chunk list moves.
    pub fn append(&mut self, next: ByteQueue, pool: &mut ChunkPool) {
        debug_assert_eq!(self.end, next.start);
        // Tiny pieces are copied, or each would keep a whole allocation alive.
        if next.len() < MIN_CHUNK {
            next.slice(next.start..next.end)
                .into_iter()
                .flatten()
                .for_each(|piece| self.push_copy(piece, pool));
            return;
        }
        let mut later = next.store.unwrap_or_default();
        if let Some(mut earlier) = self.store.take() {
            earlier.replace_tail(self.end, BytesMut::new());
            later.cost += earlier.cost;
            later.has_foreign |= earlier.has_foreign;
            if earlier.chunks.len() < later.chunks.len() {
                while let Some(chunk) = earlier.chunks.pop_back() {
                    later.chunks.push_front(chunk);
                }
            } else {
                earlier.chunks.append(&mut later.chunks);
                later.chunks = earlier.chunks;
            }
        }
        (self.store, self.end) = (Some(later), next.end);
    }

    /// The first contiguous bytes.
    pub fn front(&self) -> &[u8] {
        self.piece(0).1
    }

    /// The chunk at `index`, or else the tail, with the offset at which it ends.
    fn piece(&self, index: usize) -> (u64, &[u8]) {
        match (self.chunk(index), &self.store) {
            (Some(chunk), _) => (chunk.end, &chunk.bytes),
            (None, Some(store)) => (self.end, &store.tail),
            (None, None) => (self.end, &[]),
        }
    }

    fn chunk(&self, index: usize) -> Option<&Chunk> {
        self.store.as_ref()?.chunks.get(index)
    }

    /// Removes up to `max` contiguous bytes without copying them.
    pub fn pop(&mut self, max: usize, pool: &mut ChunkPool) -> Bytes {
        if let Some(store) = self.store.as_mut().filter(|store| store.chunks.is_empty()) {
            store.seal_tail(self.end);
        }
        let Some(Chunk { bytes, .. }) = self.chunk(0) else {
            return Bytes::new();
        };
        let piece = bytes.slice(..max.min(bytes.len()));
        self.release(self.start + piece.len() as u64, pool);
        piece
    }

    /// Drops everything before `offset`.
    pub fn release(&mut self, offset: u64, pool: &mut ChunkPool) {
        self.start = offset.clamp(self.start, self.end);
        let left = self.len();
        let Some(store) = &mut self.store else {
            return;
        };
        while let Some(Chunk { end, bytes, cost }) = store.chunks.front_mut() {
            if *end > self.start {
                bytes.advance(bytes.len() - (*end - self.start) as usize);
                return;
            }
            store.cost -= *cost;
            // The last chunk of a full-sized tail has that tail's cost.
            let is_ours = *cost == MAX_CHUNK + CHUNK_OVERHEAD && !store.has_foreign;
            if let Some(used) = store.chunks.pop_front().filter(|_| is_ours) {
                pool.recycle_shared(used.bytes);
            }
        }
        if left > 0 {
            store.tail.advance(store.tail.len() - left);
        } else if let Some(store) = self.store.take() {
            pool.recycle_store(store);
        }
    }

    pub fn holds(&self, range: &Range<u64>) -> bool {
        self.start <= range.start && range.end <= self.end
    }

    /// The bytes of `range`, if they are all still held.
    pub fn slice(&self, range: Range<u64>) -> Option<Slice<'_>> {
        self.holds(&range).then(|| Slice {
            queue: self,
            chunk: (self.store.as_ref()).map_or(0, |store| {
                store
                    .chunks
                    .partition_point(|chunk| chunk.end <= range.start)
            }),
            range,
        })
    }
}

/// Part of a [`ByteQueue`], as an iterator over its contiguous pieces.
#[derive(Clone, Debug)]
pub(crate) struct Slice<'a> {
    queue: &'a ByteQueue,
    chunk: usize,
    range: Range<u64>,
}

impl Slice<'_> {
    pub fn byte_count(&self) -> usize {
        (self.range.end - self.range.start) as usize
    }

    /// Copies only if the bytes span chunks.
    pub fn to_bytes(&self) -> Bytes {
        match self.queue.chunk(self.chunk) {
            Some(Chunk { end, bytes, .. }) if self.range.end <= *end => {
                let from = bytes.len() - (*end - self.range.start) as usize;
                bytes.slice(from..from + self.byte_count())
            }
            _ => self.to_vec().into(),
        }
    }

    fn to_vec(&self) -> Vec<u8> {
        let mut copy = Vec::with_capacity(self.byte_count());
        self.clone().for_each(|piece| copy.extend_from_slice(piece));
        copy
    }
}

impl<'a> Iterator for Slice<'a> {
    type Item = &'a [u8];

    fn next(&mut self) -> Option<&'a [u8]> {
        if self.range.is_empty() {
            return None;
        }
        let (end, bytes) = self.queue.piece(self.chunk);
        let rest = &bytes[bytes.len() - (end - self.range.start) as usize..];
        let piece = &rest[..rest.len().min(self.byte_count())];
        self.chunk += 1;
        self.range.start += piece.len() as u64;
        Some(piece)
    }
}
