//! Data that arrived ahead of a gap, and the SACK blocks that report it (RFC 2018, RFC 2883).

use std::collections::BTreeMap;
use std::ops::{Range, RangeInclusive};

use crate::queue::{ByteQueue, ChunkPool};
use crate::wire::Payload;

/// Recent runs to remember. Three SACK blocks fit beside timestamps, and two runs may merge.
const REMEMBERED: usize = 4;
/// What a run takes in the map, whose nodes may be half empty.
const RUN_OVERHEAD: usize = 2 * size_of::<(u64, ByteQueue)>();

#[derive(Debug, Default)]
pub(super) struct Reassembly {
    /// Runs of data by their start. No two touch.
    runs: BTreeMap<u64, ByteQueue>,
    footprint: usize,
    /// The starts of the runs that grew most recently, newest first.
    recent: Vec<u64>,
}

impl Reassembly {
    pub fn is_empty(&self) -> bool {
        self.runs.is_empty()
    }

    /// The end of the highest run, or zero.
    pub fn end(&self) -> u64 {
        self.runs.last_key_value().map_or(0, |(_, run)| run.end())
    }

    /// Frees the bookkeeping once every gap is filled.
    pub fn shrink(&mut self) {
        if self.is_empty() {
            *self = Reassembly::default();
        }
    }

    /// The memory held.
    pub fn footprint(&self) -> usize {
        self.footprint
    }

    /// Stores a segment, unless that would make more than `max_runs` runs. Returns the first part
    /// of it that was here already.
    pub fn insert(
        &mut self,
        offset: u64,
        payload: Payload<'_>,
        max_runs: usize,
        pool: &mut ChunkPool,
    ) -> Option<Range<u64>> {
        let end = offset + payload.len();
        let before = self
            .runs
            .range(..=offset)
            .next_back()
            .filter(|(_, run)| run.end() >= offset);
        let start = before.map_or(offset, |(&start, _)| start);
        if self.runs.len() >= max_runs && self.first_start_in(start..=end).is_none() {
            return None;
        }
        let mut run = self
            .take(start)
            .unwrap_or_else(|| ByteQueue::starting_at(offset));
        let duplicate = self.extend(&mut run, offset, payload, pool);
        self.footprint += run.footprint() + RUN_OVERHEAD;
        self.runs.insert(start, run);
        self.recent.truncate(REMEMBERED - 1);
        self.recent.insert(0, start);
        duplicate
    }

    /// Adds a segment that starts within `run` or at its end, and every stored run that it reaches.
    /// Returns the first part of it that was here already.
    pub fn extend(
        &mut self,
        run: &mut ByteQueue,
        offset: u64,
        payload: Payload<'_>,
        pool: &mut ChunkPool,
    ) -> Option<Range<u64>> {
        let end = offset + payload.len();
        let mut duplicate = (offset < run.end()).then(|| offset..end.min(run.end()));
        while run.end() < end {
            let next = self.first_start_in(run.end()..=end);
            payload
                .take(next.unwrap_or(end) - offset)
                .skip(run.end() - offset)
                .push_to(run, pool);
            if let Some(next) = next.and_then(|start| self.take(start)) {
                if next.start() < end {
                    duplicate.get_or_insert(next.start()..end.min(next.end()));
                }
                run.append(next, pool);
            }
        }
        duplicate
    }

    #[inline]
    fn first_start_in(&self, offsets: RangeInclusive<u64>) -> Option<u64> {
        if self.is_empty() {
            return None;
        }
        self.runs.range(offsets).next().map(|(&start, _)| start)
    }

    fn take(&mut self, start: u64) -> Option<ByteQueue> {
        let run = self.runs.remove(&start)?;
        self.footprint -= run.footprint() + RUN_OVERHEAD;
        self.recent.retain(|&recent| recent != start);
        Some(run)
    }

    /// The runs to report: the most recent first (RFC 2018 §4), then the highest.
    pub fn blocks(&self) -> impl Iterator<Item = Range<u64>> {
        let recent = self.recent.iter().filter_map(|start| self.runs.get(start));
        let others = self
            .runs
            .values()
            .rev()
            .filter(|run| !self.recent.contains(&run.start()));
        recent
            .chain(others)
            .take(REMEMBERED)
            .map(|run| run.start()..run.end())
    }
}
