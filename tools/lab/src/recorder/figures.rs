//! Readings as the numbers that results hold.

use std::time::Duration;

use crate::results::CdfPoint;

/// A distribution has a point for every so many thousandths, and for these near its ends.
const CDF_STEP: usize = 25;
const CDF_TAILS: [u32; 6] = [1, 10, 990, 995, 998, 999];

/// A distribution from its quantiles. It is empty if there are none.
pub(super) fn cdf(quantile: impl Fn(f64) -> Option<Duration>) -> Vec<CdfPoint> {
    let mut thousandths = Vec::from_iter((0..=1000).step_by(CDF_STEP).chain(CDF_TAILS));
    thousandths.sort_unstable();
    let shares = thousandths.into_iter().map(|count| f64::from(count) / 1e3);
    (shares.filter_map(|share| {
        Some(CdfPoint {
            ms: millis(quantile(share)?),
            share,
        })
    }))
    .collect()
}

pub(super) fn bits_per_second(bytes: f64, span: Duration) -> f64 {
    if span.is_zero() {
        return 0.0;
    }
    (bytes * 8.0 / span.as_secs_f64()).round()
}

pub(super) fn seconds(span: Duration) -> f64 {
    rounded(span.as_secs_f64(), 6)
}

pub(super) fn millis(span: Duration) -> f64 {
    rounded(span.as_secs_f64() * 1e3, 3)
}

/// Drops digits that mean nothing, which halves the size of a stored run.
pub(super) fn rounded(value: f64, decimals: u32) -> f64 {
    let scale = f64::from(10u32.pow(decimals));
    (value * scale).round() / scale
}
