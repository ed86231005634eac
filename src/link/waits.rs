//! How long each packet waited in a link's queue, in memory that does not grow with their number.

use std::time::Duration;

/// Waits that agree in this many leading bits are counted together.
const SIGNIFICANT_BITS: u32 = 8;
const BUCKETS_PER_OCTAVE: usize = 1 << (SIGNIFICANT_BITS - 1);

/// The distribution of the queueing delay, over the packets that a link has sent.
#[derive(Clone, Debug, Default)]
pub struct Waits {
    /// Every packet is counted, so this is an array and not a map.
    counts: Vec<u64>,
}

impl Waits {
    #[inline]
    pub(super) fn add(&mut self, nanos: u64) {
        let shift = (u64::BITS - nanos.leading_zeros()).saturating_sub(SIGNIFICANT_BITS);
        let bucket = shift as usize * BUCKETS_PER_OCTAVE + (nanos >> shift) as usize;
        if self.counts.len() <= bucket {
            self.counts.resize(bucket + 1, 0);
        }
        self.counts[bucket] += 1;
    }

    /// How many packets it covers.
    pub fn count(&self) -> u64 {
        self.counts.iter().sum()
    }

    /// The packets sent since `earlier` was copied from the same link: all that are not in it.
    pub fn since(&self, earlier: &Waits) -> Waits {
        let mut counts = self.counts.clone();
        for (count, earlier) in counts.iter_mut().zip(&earlier.counts) {
            *count = count.saturating_sub(*earlier);
        }
        Waits { counts }
    }

    /// The wait that this share of the packets did not exceed: 0.99 for the 99th percentile. It is
    /// rounded down, by less than 0.8%.
    pub fn quantile(&self, share: f64) -> Option<Duration> {
        let rank = ((share * self.count() as f64).ceil() as u64).max(1);
        let mut seen = 0;
        let bucket = self.counts.iter().position(|count| {
            seen += count;
            seen >= rank
        })?;
        let shift = (bucket / BUCKETS_PER_OCTAVE).saturating_sub(1);
        let leading = (bucket - shift * BUCKETS_PER_OCTAVE) as u64;
        Some(Duration::from_nanos(leading << shift))
    }
}
