//! A token-bucket policer: it drops what exceeds a rate, where a queue would delay it.

use crate::{Instant, Rate};

/// The settings of a policer. Whole IP packets count, and the bucket starts full.
#[derive(Clone, Copy, Debug, PartialEq)]
#[non_exhaustive]
pub struct Policer {
    /// How fast the bucket fills.
    pub rate: Rate,
    /// How many bytes it holds. A longer packet never passes.
    pub burst: usize,
}

impl Policer {
    /// Lets `burst` bytes pass at once, and `rate` in the long run.
    pub fn new(rate: Rate, burst: usize) -> Policer {
        Policer { rate, burst }
    }
}

pub(super) struct TokenBucket {
    settings: Policer,
    /// In bytes, as of `filled_at`.
    tokens: f64,
    filled_at: Instant,
}

impl TokenBucket {
    pub fn new(settings: Policer) -> TokenBucket {
        TokenBucket {
            settings,
            tokens: settings.burst as f64,
            filled_at: Instant::ZERO,
        }
    }

    /// Whether a packet of `len` bytes may pass. One that may not takes no tokens.
    pub fn conforms(&mut self, now: Instant, len: usize) -> bool {
        let earned = self.settings.rate.bytes_in(now - self.filled_at);
        let tokens = (self.tokens + earned).min(self.settings.burst as f64);
        let conforms = tokens >= len as f64;
        if conforms {
            (self.tokens, self.filled_at) = (tokens - len as f64, now);
        }
        conforms
    }
}
