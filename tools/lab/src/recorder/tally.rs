//! Sums up transfers, in memory that does not grow with their number.

use std::collections::BTreeMap;
use std::time::Duration;

use super::figures::{cdf, millis, rounded};
use crate::results::{Histogram, SizeClass, TransferSummary};

/// How a transfer ended.
#[derive(Clone, Copy)]
pub(super) enum Outcome {
    Completed {
        time: Duration,
        slowdown: f64,
    },
    Failed,
    /// Its flow was stopped, or the run ended.
    Unfinished,
}

#[derive(Default)]
pub(super) struct Tally {
    started: u64,
    failed: u64,
    bytes: u64,
    all: Completions,
    /// By the largest size of the class.
    by_size: BTreeMap<u64, Completions>,
}

#[derive(Default)]
struct Completions {
    times: Histogram,
    /// Each as that many seconds.
    slowdowns: Histogram,
}

impl Tally {
    pub fn add(&mut self, bytes: u64, outcome: Outcome) {
        self.started += 1;
        match outcome {
            Outcome::Completed { time, slowdown } => {
                self.bytes += bytes;
                for completions in [
                    &mut self.all,
                    self.by_size.entry(class_of(bytes)).or_default(),
                ] {
                    completions.times.add(time);
                    completions
                        .slowdowns
                        .add(Duration::try_from_secs_f64(slowdown).unwrap_or_default());
                }
            }
            Outcome::Failed => self.failed += 1,
            Outcome::Unfinished => {}
        }
    }

    /// The counts, means and percentiles.
    pub fn outline(&self) -> TransferSummary {
        let Completions { times, slowdowns } = &self.all;
        let ratio = |seconds: Duration| rounded(seconds.as_secs_f64(), 3);
        TransferSummary {
            started: self.started,
            completed: times.count(),
            failed: self.failed,
            bytes: self.bytes,
            mean_fct_ms: times.mean().map(millis),
            p50_fct_ms: times.quantile(0.5).map(millis),
            p99_fct_ms: times.quantile(0.99).map(millis),
            mean_slowdown: slowdowns.mean().map(ratio),
            p50_slowdown: slowdowns.quantile(0.5).map(ratio),
            p99_slowdown: slowdowns.quantile(0.99).map(ratio),
            ..TransferSummary::default()
        }
    }

    /// The outline, with the distribution and the classes.
    pub fn summary(&self, group: Option<usize>) -> TransferSummary {
        let class = |(&up_to_bytes, class): (&u64, &Completions)| {
            Some(SizeClass {
                up_to_bytes,
                completed: class.times.count(),
                mean_fct_ms: millis(class.times.mean()?),
                p99_fct_ms: millis(class.times.quantile(0.99)?),
                mean_slowdown: rounded(class.slowdowns.mean()?.as_secs_f64(), 3),
                p99_slowdown: rounded(class.slowdowns.quantile(0.99)?.as_secs_f64(), 3),
            })
        };
        TransferSummary {
            group,
            fct_cdf_ms: cdf(|share| self.all.times.quantile(share)),
            by_size: self.by_size.iter().filter_map(class).collect(),
            ..self.outline()
        }
    }
}

fn class_of(bytes: u64) -> u64 {
    let mut limits = (3..19).flat_map(|power| [1, 3].map(|step| step * 10u64.pow(power)));
    limits.find(|&limit| bytes <= limit).unwrap_or(u64::MAX)
}
