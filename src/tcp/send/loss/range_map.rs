//! Disjoint ranges of the stream, each with a value. Only a removal splits a range.
//!
//! Data is mostly sent at the top and acknowledged at the bottom, which a queue does at almost no
//! cost. A change in the middle first moves the ranges below it to a tree. Each range moves at most
//! once, so no order of changes costs more than a tree alone would.

use std::collections::{BTreeMap, VecDeque};
use std::ops::RangeFrom;

use crate::units::{ByteCount, Offset, Span};

#[derive(Debug, Default)]
pub(in crate::tcp::send) struct RangeMap<T> {
    /// The lower ranges, keyed by the end, so that trimming the front leaves the key alone.
    tree: BTreeMap<Offset, (Offset, T)>,
    /// The higher ranges, in order. It changes only at its two ends.
    queue: VecDeque<(Span, T)>,
    bytes: ByteCount,
}

impl<T: Copy> RangeMap<T> {
    pub fn bytes(&self) -> ByteCount {
        self.bytes
    }

    pub fn count(&self) -> usize {
        self.tree.len() + self.queue.len()
    }

    pub fn is_empty(&self) -> bool {
        self.bytes.is_zero()
    }

    pub fn insert(&mut self, range: Span, value: T) {
        debug_assert!(!range.is_empty() && !self.overlaps(range));
        self.bytes += range.len();
        if self.end().is_none_or(|end| end <= range.start) {
            self.queue.push_back((range, value));
        } else {
            self.move_to_tree(range.start);
            self.tree.insert(range.end, (range.start, value));
        }
    }

    pub fn first(&self) -> Option<Span> {
        match self.tree.first_key_value() {
            Some((&end, (start, _))) => Some(start.to(end)),
            None => self.queue.front().map(|&(range, _)| range),
        }
    }

    /// Where the last range ends.
    fn end(&self) -> Option<Offset> {
        match self.queue.back() {
            Some((range, _)) => Some(range.end),
            None => self.tree.last_key_value().map(|(&end, _)| end),
        }
    }

    /// The whole of the first range that overlaps `span`.
    pub fn first_in(&self, span: Span) -> Option<(Span, T)> {
        let (range, value) = self.first_ending_after(span.start)?;
        (range.start < span.end && !span.is_empty()).then_some((range, *value))
    }

    fn first_ending_after(&self, offset: Offset) -> Option<(Span, &T)> {
        if !self.tree.is_empty()
            && let Some((&end, (start, value))) = self.tree.range(ends_after(offset)).next()
        {
            return Some((start.to(end), value));
        }
        let is_before = |(range, _): &(Span, T)| range.end <= offset;
        let (range, value) = match self.queue.front()? {
            front if !is_before(front) => front,
            _ => self.queue.get(self.queue.partition_point(is_before))?,
        };
        Some((*range, value))
    }

    pub fn overlaps(&self, span: Span) -> bool {
        self.first_in(span).is_some()
    }

    pub fn lies_within(&self, span: Span) -> bool {
        let ends = self.first().zip(self.end());
        ends.is_none_or(|(first, end)| span.start <= first.start && end <= span.end)
    }

    /// Removes whatever lies in `span`, and shows each piece to `visit`, lowest first.
    pub fn remove(&mut self, mut span: Span, mut visit: impl FnMut(Span, T)) {
        self.move_to_tree(span.start);
        while !span.is_empty()
            && let Some((piece, value)) = self.cut_tree(span).or_else(|| self.cut_queue(span.end))
        {
            self.bytes -= piece.len();
            span.start = piece.end;
            visit(piece, value);
        }
        debug_assert_eq!(self.is_empty(), self.count() == 0);
        // Emptied collections keep their memory, which is too much for an idle connection.
        if self.is_empty() {
            (self.tree, self.queue) = Default::default();
        }
    }

    /// Takes out the tree's first piece of `span`.
    #[inline]
    fn cut_tree(&mut self, span: Span) -> Option<(Span, T)> {
        if self.tree.is_empty() {
            return None;
        }
        let first = self.tree.range_mut(ends_after(span.start)).next();
        let (&end, (start, value)) = first.filter(|(_, (start, _))| *start < span.end)?;
        let (before, value) = (start.to(span.start), *value);
        let piece = span.start.max(*start).to(span.end.min(end));
        if piece.end < end {
            *start = piece.end;
        } else {
            self.tree.remove(&end);
        }
        if !before.is_empty() {
            self.tree.insert(before.end, (before.start, value));
        }
        Some((piece, value))
    }

    /// Takes out as much of the queue's first range as lies before `limit`.
    fn cut_queue(&mut self, limit: Offset) -> Option<(Span, T)> {
        match self.queue.front_mut()? {
            (range, _) if range.end <= limit => self.queue.pop_front(),
            (range, value) if range.start < limit => {
                let start = std::mem::replace(&mut range.start, limit);
                Some((start.to(limit), *value))
            }
            _ => None,
        }
    }

    /// Leaves no range in the queue that starts before `offset`.
    fn move_to_tree(&mut self, offset: Offset) {
        while let Some(&(range, value)) = self.queue.front()
            && range.start < offset
        {
            self.queue.pop_front();
            self.tree.insert(range.end, (range.start, value));
        }
    }
}

fn ends_after(offset: Offset) -> RangeFrom<Offset> {
    offset + ByteCount(1)..
}
