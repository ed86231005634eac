//! What became of a set of transfers. Each single one is a row of `transfers.csv`.

use serde::{Deserialize, Serialize};

use super::CdfPoint;

/// Transfers that fell due after the warm-up. Times and slowdowns are of the completed ones.
///
/// A completion time runs from when the transfer fell due to its last acknowledgment. Its slowdown
/// is that time over the least that its path allows: the round trips, and its packets at full rate.
#[derive(Clone, Debug, Default, PartialEq, Serialize, Deserialize)]
pub struct TransferSummary {
    /// If it is of one group: the position of their `[[flow]]` table, or 0 for the background.
    #[serde(default, skip_serializing_if = "Option::is_none")]
    pub group: Option<usize>,
    /// Transfers that fell due.
    pub started: u64,
    /// Those that finished before the end.
    pub completed: u64,
    /// Those that broke, or were skipped because too many were open.
    pub failed: u64,
    /// The payload of the completed ones.
    pub bytes: u64,
    /// The mean flow completion time.
    pub mean_fct_ms: Option<f64>,
    /// Its median.
    pub p50_fct_ms: Option<f64>,
    /// Its 99th percentile.
    pub p99_fct_ms: Option<f64>,
    /// The mean slowdown.
    pub mean_slowdown: Option<f64>,
    /// Its median.
    pub p50_slowdown: Option<f64>,
    /// Its 99th percentile.
    pub p99_slowdown: Option<f64>,
    /// The distribution of the completion time.
    #[serde(default, skip_serializing_if = "Vec::is_empty")]
    pub fct_cdf_ms: Vec<CdfPoint>,
    /// The completed ones by size, smallest first. Empty classes are left out.
    #[serde(default, skip_serializing_if = "Vec::is_empty")]
    pub by_size: Vec<SizeClass>,
}

/// The completed transfers of about one size.
#[derive(Clone, Copy, Debug, Default, PartialEq, Serialize, Deserialize)]
pub struct SizeClass {
    /// The largest size of the class. The limits are 1 kB, 3 kB, 10 kB, 30 kB and so on.
    pub up_to_bytes: u64,
    /// How many they are.
    pub completed: u64,
    /// Their mean completion time.
    pub mean_fct_ms: f64,
    /// Its 99th percentile.
    pub p99_fct_ms: f64,
    /// Their mean slowdown.
    pub mean_slowdown: f64,
    /// Its 99th percentile.
    pub p99_slowdown: f64,
}
