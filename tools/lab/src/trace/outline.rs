//! A long series in bounded memory: as it grows, its time slots widen and merge.

const FIRST_SLOT_SECONDS: f64 = 1e-6;

/// What an [`Outline`] is made of.
pub trait Sample: Copy {
    /// When it was taken.
    fn seconds(&self) -> f64;
    /// The value whose peaks and troughs must survive.
    fn height(&self) -> f64;
}

impl Sample for (f64, f64) {
    fn seconds(&self) -> f64 {
        self.0
    }

    fn height(&self) -> f64 {
        self.1
    }
}

/// The extremes are kept, so that merging slots does not flatten a sawtooth.
#[derive(Clone, Copy, Debug)]
struct Slot<S> {
    lowest: S,
    highest: S,
    last: S,
}

/// The lowest, the highest and the last sample of each slot of time.
#[derive(Clone, Debug)]
pub struct Outline<S> {
    slots: Vec<Slot<S>>,
    most_slots: usize,
    slot_seconds: f64,
}

impl<S: Sample> Outline<S> {
    /// An empty outline that will have at most so many slots.
    pub fn new(most_slots: usize) -> Self {
        Outline {
            slots: Vec::new(),
            most_slots: most_slots.max(2),
            slot_seconds: FIRST_SLOT_SECONDS,
        }
    }

    /// Adds the next sample.
    pub fn add(&mut self, sample: S) {
        self.merge(Slot {
            lowest: sample,
            highest: sample,
            last: sample,
        });
        while self.slots.len() > self.most_slots {
            self.slot_seconds *= 2.0;
            let slots = std::mem::take(&mut self.slots);
            slots.into_iter().for_each(|slot| self.merge(slot));
        }
    }

    fn merge(&mut self, new: Slot<S>) {
        let index = |slot: &Slot<S>| (slot.last.seconds() / self.slot_seconds) as u64;
        match self.slots.last_mut() {
            Some(slot) if index(slot) == index(&new) => {
                // A height that is not a number is no extreme.
                let (lowest, highest) = (slot.lowest.height(), slot.highest.height());
                if new.lowest.height() < lowest || lowest.is_nan() {
                    slot.lowest = new.lowest;
                }
                if new.highest.height() > highest || highest.is_nan() {
                    slot.highest = new.highest;
                }
                slot.last = new.last;
            }
            _ => self.slots.push(new),
        }
    }

    /// The last sample of each slot.
    pub fn ends(&self) -> impl DoubleEndedIterator<Item = S> {
        self.slots.iter().map(|slot| slot.last)
    }

    /// The time and height of all that is kept, in order.
    pub fn points(&self) -> Vec<(f64, f64)> {
        let slots = self.slots.iter();
        let samples = slots.flat_map(|slot| [slot.lowest, slot.highest, slot.last]);
        let mut points = Vec::from_iter(samples.map(|at| (at.seconds(), at.height())));
        points.sort_by(|a, b| a.0.total_cmp(&b.0));
        points.dedup();
        points
    }
}
