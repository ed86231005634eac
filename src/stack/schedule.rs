//! Which connections need attention, so that a wake-up never visits the others.

use std::collections::VecDeque;

/// A queue of table slots, each at most once.
#[derive(Debug, Default)]
pub(super) struct SlotQueue {
    order: VecDeque<usize>,
    queued: Vec<bool>,
}

impl SlotQueue {
    #[inline]
    pub fn push(&mut self, slot: usize) {
        if slot >= self.queued.len() {
            self.make_room_for(slot);
        }
        if !std::mem::replace(&mut self.queued[slot], true) {
            self.order.push_back(slot);
        }
    }

    #[cold]
    fn make_room_for(&mut self, slot: usize) {
        self.queued.resize(slot + 1, false);
    }

    #[inline]
    pub fn pop(&mut self) -> Option<usize> {
        let slot = self.order.pop_front()?;
        self.queued[slot] = false;
        Some(slot)
    }

    pub fn front(&self) -> Option<usize> {
        self.order.front().copied()
    }

    pub fn contains(&self, slot: usize) -> bool {
        self.queued.get(slot) == Some(&true)
    }

    pub fn take_all(&mut self) -> Vec<usize> {
        std::iter::from_fn(|| self.pop()).collect()
    }

    #[inline]
    pub fn is_empty(&self) -> bool {
        self.order.is_empty()
    }
}
