//! Reads a queue discipline and its parameters.

use std::time::Duration;

use wmax::Rate;
use wmax::link::{Codel, DualPi2, Pie, Queue, Red, Size};

use super::read_link::{FULL_PACKET, amount};
use super::source::{Fields, Result};
use super::values::{DELAYS, ROUND_TRIPS, number_in, one_of, switch, time_in};
use crate::units::share;

/// `queue`, and then its parameters.
#[rustfmt::skip]
pub(super) const KEYS: &[&str] = &[
    "queue", "ecn", "target", "interval", "threshold",
    "red_min", "red_max", "red_chance", "red_weight",
    "pie_tupdate", "pie_max_burst", "pie_alpha", "pie_beta", "pie_ecn_threshold", "pie_derandomize",
    "dualpi2_max_rtt", "dualpi2_coupling", "dualpi2_threshold", "dualpi2_range",
    "dualpi2_classic_weight", "dualpi2_any_ect",
];
#[rustfmt::skip]
const QUEUES: &[&str] = &["droptail", "red", "codel", "fq_codel", "step", "pie", "dualpi2"];

/// Reads the settings of every discipline, so that a sweep can compare them from one file.
pub(super) fn queue(fields: &Fields<'_>, rate: Rate, rtt: Duration, buffer: Size) -> Result<Queue> {
    let part = |divisor: usize| Size::Bytes((buffer.bytes() / divisor).max(FULL_PACKET));
    let amount = || amount(rate, rtt);
    let ecn = fields.get("ecn", switch)?.unwrap_or(true);

    let mut codel = Codel::default();
    codel.ecn = ecn;
    fields.update("target", &mut codel.target, time_in(ROUND_TRIPS))?;
    fields.update("interval", &mut codel.interval, time_in(ROUND_TRIPS))?;

    // Floyd's rule puts the upper threshold at three times the lower.
    let min = fields.get("red_min", amount())?.unwrap_or(part(6));
    let mut red = Red::new(min, Size::Bytes(min.bytes().saturating_mul(3)));
    red.ecn = ecn;
    fields.update("red_max", &mut red.max, amount())?;
    fields.update("red_chance", &mut red.max_chance, share)?;
    fields.update("red_weight", &mut red.weight, share)?;
    if red.max.bytes() <= red.min.bytes() {
        let fix = "raise it, or lower red_min";
        return Err(fields.error("red_max", "red_max is not above red_min", fix));
    }

    let threshold = fields.get("threshold", amount())?;
    let (pie, dualpi2) = (pie(fields, ecn)?, dualpi2(fields)?);
    let chosen = fields.get("queue", one_of(QUEUES))?;
    fields.only_with(KEYS, "queue", "a `queue` that uses it")?;
    Ok(match chosen {
        Some("red") => Queue::Red(red),
        Some("codel") => Queue::Codel(codel),
        Some("fq_codel") => Queue::FqCodel(codel),
        Some("step") => Queue::Step(threshold.unwrap_or(part(5))),
        Some("pie") => Queue::Pie(pie),
        Some("dualpi2") if !ecn => {
            let fix = "remove `ecn = false`; flows that do not ask for ECN get drops anyway";
            return Err(fields.error("ecn", "dualpi2 cannot work without ECN", fix));
        }
        Some("dualpi2") => Queue::DualPi2(dualpi2),
        _ => Queue::DropTail,
    })
}

fn pie(fields: &Fields<'_>, ecn: bool) -> Result<Pie> {
    let gain = || number_in(0.0..=1e6);
    let mut pie = Pie::default();
    pie.ecn = ecn;
    fields.update("target", &mut pie.target, time_in(ROUND_TRIPS))?;
    fields.update("pie_tupdate", &mut pie.tupdate, time_in(ROUND_TRIPS))?;
    fields.update("pie_max_burst", &mut pie.max_burst, time_in(DELAYS))?;
    fields.update("pie_alpha", &mut pie.alpha, gain())?;
    fields.update("pie_beta", &mut pie.beta, gain())?;
    fields.update("pie_ecn_threshold", &mut pie.ecn_threshold, share)?;
    fields.update("pie_derandomize", &mut pie.derandomize, switch)?;
    Ok(pie)
}

fn dualpi2(fields: &Fields<'_>) -> Result<DualPi2> {
    let (delay, factor) = (|| time_in(DELAYS), number_in(0.0..=100.0));
    let mut dual = DualPi2::default();
    fields.update("target", &mut dual.target, time_in(ROUND_TRIPS))?;
    fields.update("dualpi2_max_rtt", &mut dual.max_rtt, time_in(ROUND_TRIPS))?;
    fields.update("dualpi2_coupling", &mut dual.coupling, factor)?;
    fields.update("dualpi2_threshold", &mut dual.l4s_threshold, delay())?;
    fields.update("dualpi2_range", &mut dual.l4s_range, delay())?;
    fields.update("dualpi2_classic_weight", &mut dual.classic_weight, share)?;
    fields.update("dualpi2_any_ect", &mut dual.any_ect, switch)?;
    Ok(dual)
}
