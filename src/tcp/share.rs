//! One connection's share of the stack's memory budget. `docs/memory.md` explains the rules.

/// The state of the budget, from which each buffer works out what it may hold. In every method,
/// `own` is the memory that the buffer holds already.
#[derive(Clone, Copy, Debug)]
pub(crate) struct Share {
    pub limit: usize,
    pub used: usize,
    /// The connections that hold any memory.
    pub holders: usize,
    /// The application was last told that it can write, so a write must take something.
    pub was_writable: bool,
}

impl Share {
    /// What each direction of a connection may always hold, so that it can keep going.
    pub const MIN: usize = 2048;
    /// The part of that which may wait for a reader. A sender needs some, to probe a zero window.
    pub const MIN_STALLED: usize = 256;

    /// Whether memory is worth more than the time that a copy takes.
    pub fn is_tight(self) -> bool {
        self.used > self.plenty()
    }

    /// The most that a buffer may hold: half of what the others leave, so that some is always free.
    /// This is Choudhury and Hahne's dynamic threshold for the queues of a switch.
    pub fn total(self, own: usize) -> usize {
        (self.limit.saturating_sub(self.others(own)) / 2).max(Share::MIN)
    }

    /// The most that may wait for a reader, here or at the peer. A reader can pause for good, and
    /// such data cannot be dropped. So the nth holder gets 1/16n of the limit, and all these parts
    /// together grow only as the logarithm of n.
    pub fn stalled(self, own: usize) -> usize {
        let spare = self.plenty().saturating_sub(self.others(own));
        // No part is larger than this, so the division is needed only once memory runs short.
        if spare >= self.limit / 16 {
            return spare.max(Share::MIN_STALLED);
        }
        let part = self.limit / 16 / (self.holders + 1);
        part.max(spare).max(Share::MIN_STALLED).min(self.total(own))
    }

    /// So much is given out to whoever comes first.
    fn plenty(self) -> usize {
        self.limit / 4
    }

    fn others(self, own: usize) -> usize {
        self.used.saturating_sub(own)
    }
}
