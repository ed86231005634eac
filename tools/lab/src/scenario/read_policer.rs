//! Reads a link's `policer` or `reverse_policer`.

use std::time::Duration;

use wmax::link::Policer;

use super::read_link::{amount, default_buffer};
use super::source::{Fields, Node, Result};
use super::values::{or_off, rate};

/// `None` if its rate is `off`. Errors call the table `what`.
pub(super) fn policer(table: &Node, what: &'static str, rtt: Duration) -> Result<Option<Policer>> {
    let fields = Fields::new(table, what, &["rate", "burst"])?;
    let given = fields.get("rate", or_off(rate))?.ok_or_else(|| {
        let fix = "give it one, as in { rate = \"5Mbit\", burst = \"100kB\" }";
        table.error(format!("{what} has no `rate`"), fix)
    })?;
    let Some(rate) = given else {
        return Ok(None);
    };
    let burst = fields.get("burst", amount(rate, rtt))?;
    let burst = burst.unwrap_or(default_buffer(rate, rtt));
    Ok(Some(Policer::new(rate, burst.bytes())))
}
