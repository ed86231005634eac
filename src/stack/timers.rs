//! One timer for each table slot, in a binary heap that knows where each slot's is.

use crate::Instant;

#[derive(Debug, Default)]
pub(super) struct Timers {
    /// Deadlines and their slots. No entry is later than its two children.
    heap: Vec<(Instant, usize)>,
    /// By slot: its place in the heap.
    places: Vec<Option<u32>>,
}

impl Timers {
    /// A timer is never moved later, because nearly every ACK would move it. It fires early
    /// instead, and is set again then.
    #[inline]
    pub fn set(&mut self, slot: usize, deadline: Instant) {
        match self.place_of(slot) {
            Some(place) if self.heap[place].0 <= deadline => {}
            Some(place) => self.rise(place, (deadline, slot)),
            None => {
                self.places.resize(self.places.len().max(slot + 1), None);
                self.heap.push((deadline, slot));
                self.rise(self.heap.len() - 1, (deadline, slot));
            }
        }
    }

    pub fn cancel(&mut self, slot: usize) {
        let Some(mut hole) = self.place_of(slot) else {
            return;
        };
        self.places[slot] = None;
        let Some(last) = self.heap.pop().filter(|_| hole < self.heap.len()) else {
            return;
        };
        // The hole sinks to a leaf, which is where the last entry most likely belongs.
        while let Some(children) = self
            .heap
            .get(2 * hole + 1..)
            .filter(|rest| !rest.is_empty())
        {
            let is_second = children.get(1).is_some_and(|second| *second < children[0]);
            let child = 2 * hole + 1 + usize::from(is_second);
            self.put(hole, self.heap[child]);
            hole = child;
        }
        self.rise(hole, last);
    }

    #[inline]
    pub fn pop_due(&mut self, now: Instant) -> Option<usize> {
        let &(_, slot) = self.heap.first().filter(|&&(first, _)| first <= now)?;
        self.cancel(slot);
        Some(slot)
    }

    #[inline]
    pub fn first(&self) -> Option<Instant> {
        self.heap.first().map(|&(time, _)| time)
    }

    #[inline]
    fn place_of(&self, slot: usize) -> Option<usize> {
        self.places.get(slot)?.map(|place| place as usize)
    }

    /// Puts `entry` at `hole`, or as far above it as its deadline calls for.
    fn rise(&mut self, mut hole: usize, entry: (Instant, usize)) {
        while hole > 0 && entry < self.heap[(hole - 1) / 2] {
            self.put(hole, self.heap[(hole - 1) / 2]);
            hole = (hole - 1) / 2;
        }
        self.put(hole, entry);
    }

    #[inline]
    fn put(&mut self, place: usize, entry: (Instant, usize)) {
        self.heap[place] = entry;
        self.places[entry.1] = Some(place as u32);
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn timers_fire_in_the_order_of_a_plain_list() {
        let mut rng = fastrand::Rng::with_seed(1);
        let (mut timers, mut list) = (Timers::default(), [None; 40]);
        for _ in 0..50_000 {
            let (slot, time) = (rng.usize(..list.len()), Instant::from_nanos(rng.u64(..100)));
            let first = (0..list.len())
                .filter_map(|slot| Some((list[slot]?, slot)))
                .min();
            assert_eq!(timers.first(), first.map(|(time, _)| time));
            match rng.u8(..5) {
                0 => {
                    timers.cancel(slot);
                    list[slot] = None;
                }
                1 => {
                    let due = first
                        .filter(|&(first, _)| first <= time)
                        .map(|(_, slot)| slot);
                    assert_eq!(timers.pop_due(time), due);
                    due.into_iter().for_each(|slot| list[slot] = None);
                }
                _ => {
                    timers.set(slot, time);
                    list[slot] = Some(list[slot].map_or(time, |earlier| time.min(earlier)));
                }
            }
        }
    }
}
