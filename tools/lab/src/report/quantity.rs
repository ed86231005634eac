//! The number in a swept value, such as `5Mbit`.

use wmax::link::Size;

use crate::units::{self, Buffer};

/// What a number counts.
#[derive(Clone, Copy, Debug, PartialEq, Eq, Hash)]
pub(crate) enum Unit {
    /// It was written as a plain number.
    Plain,
    Share,
    Seconds,
    BitsPerSecond,
    Bytes,
    Packets,
    Bdp,
}

impl Unit {
    /// The ending of a CSV column in this unit.
    pub fn suffix(self) -> &'static str {
        match self {
            Unit::Plain => "",
            Unit::Share => "_share",
            Unit::Seconds => "_s",
            Unit::BitsPerSecond => "_bps",
            Unit::Bytes => "_bytes",
            Unit::Packets => "_packets",
            Unit::Bdp => "_bdp",
        }
    }

    /// The multiple in which these numbers read best: its name, and its size.
    pub(super) fn for_axis(self, numbers: &[f64]) -> (&'static str, f64) {
        let positive = numbers.iter().copied().filter(|number| *number > 0.0);
        let least = positive.clone().fold(f64::INFINITY, f64::min);
        let most = positive.fold(0.0, f64::max);
        let are_multiples = |size: f64| numbers.iter().all(|number| number % size == 0.0);
        match self {
            Unit::Plain => ("", 1.0),
            Unit::Share => ("%", 0.01),
            Unit::Seconds if least >= 1.0 || most >= 10.0 => ("s", 1.0),
            Unit::Seconds if most < 1e-3 => ("µs", 1e-6),
            Unit::Seconds => ("ms", 1e-3),
            Unit::BitsPerSecond if least >= 1e9 => ("Gbit/s", 1e9),
            Unit::BitsPerSecond if most < 1e6 => ("kbit/s", 1e3),
            Unit::BitsPerSecond => ("Mbit/s", 1e6),
            Unit::Bytes if are_multiples(1e6) => ("MB", 1e6),
            Unit::Bytes if are_multiples(1e3) => ("kB", 1e3),
            Unit::Bytes if are_multiples(1048576.0) => ("MiB", 1048576.0),
            Unit::Bytes if are_multiples(1024.0) => ("KiB", 1024.0),
            Unit::Bytes => ("bytes", 1.0),
            Unit::Packets => ("packets", 1.0),
            Unit::Bdp => ("BDP", 1.0),
        }
    }
}

/// The value of the setting `key` as a number in base units, if it is a quantity.
pub(crate) fn read(key: &str, text: &str) -> Option<(Unit, f64)> {
    let field = key.rsplit('.').next().unwrap_or(key);
    if ["name", "path", "sizes"].contains(&field) || field.ends_with("trace") {
        return None;
    }
    if let Ok(number) = text.parse::<f64>() {
        return number.is_finite().then_some((Unit::Plain, number));
    }
    // `8Mbit` is a size too, anywhere but in a rate.
    if field.ends_with("rate") {
        let rate = units::rate(text).ok()?;
        return Some((Unit::BitsPerSecond, rate.bits_per_second()));
    }
    Some(match units::buffer(text) {
        Ok(Buffer::Bdp(multiple)) => (Unit::Bdp, multiple),
        Ok(Buffer::Time(span)) => (Unit::Seconds, span.as_secs_f64()),
        Ok(Buffer::Fixed(Size::Packets(packets))) => (Unit::Packets, packets as f64),
        Ok(Buffer::Fixed(size)) => (Unit::Bytes, size.bytes() as f64),
        Err(_) => (Unit::Share, units::share(text).ok()?),
    })
}

/// The value in this unit. A plain number is a share among shares, and bytes among sizes. Zero is
/// anything.
pub(crate) fn in_unit(key: &str, text: &str, unit: Unit) -> Option<f64> {
    let (own, number) = read(key, text)?;
    let is_bare =
        own == Unit::Plain && (number == 0.0 || matches!(unit, Unit::Share | Unit::Bytes));
    (own == unit || is_bare).then_some(number)
}

/// The units among these values, apart from plain numbers, in order of first appearance.
pub(crate) fn units_of<'a>(key: &str, values: impl Iterator<Item = &'a str>) -> Vec<Unit> {
    let units = values.filter_map(|text| Some(read(key, text)?.0));
    super::words::distinct(units.filter(|unit| *unit != Unit::Plain))
}
