//! The timer of a discipline that updates itself periodically.
//!
//! The link has no clock, so updates are made up for when the queue is next used. Nothing has
//! joined or left the queue in between, so each sees what it would have seen on time.

use std::time::Duration;

use crate::Instant;

/// Ticks at each multiple of a period, counted from the clock's origin.
pub(super) struct Ticker {
    period_nanos: u64,
    next: Instant,
}

/// Ticks that have passed: at least one.
pub(super) struct Ticks {
    pub first: Instant,
    pub count: u64,
}

impl Ticker {
    pub fn new(period: Duration) -> Ticker {
        let next = Instant::ZERO + period.max(Duration::from_nanos(1));
        Ticker {
            period_nanos: next.as_nanos(),
            next,
        }
    }

    /// The ticks up to `now` that have not been taken yet.
    pub fn take(&mut self, now: Instant) -> Option<Ticks> {
        let first = self.next;
        let count = now.as_nanos().checked_sub(first.as_nanos())? / self.period_nanos + 1;
        self.next += Duration::from_nanos(count.saturating_mul(self.period_nanos));
        Some(Ticks { first, count })
    }
}
