//! Readers of single values, and the limits on them.

use std::ops::RangeInclusive;
use std::time::Duration;

use wmax::Rate;
use wmax::cc::{Algorithm, Registry};

use super::source::{Reader, normalized, suggestion};
use crate::units::{self, UnitError, write_duration};

/// The most flows in a run.
pub(super) const MAX_FLOWS: u64 = 10_000;
/// The most links.
pub(super) const MAX_LINKS: usize = 1000;
/// The most transfers that one `[[flow]]` table repeats in a run, or that a table of sizes gives.
pub(super) const MAX_TRANSFERS: f64 = 1e8;
/// The most runs in an experiment.
pub(super) const MAX_RUNS: u64 = 10_000;
/// The most points in all the series of a run, and of an experiment.
pub(super) const MAX_SAMPLES_PER_RUN: u64 = 1_000_000;
pub(super) const MAX_SAMPLES: u64 = 20_000_000;
/// The most bytes that the path and its queue may hold, since each packet there takes memory.
pub(super) const MAX_BYTES_IN_PATH: f64 = 4e9;
/// Seeds above this would not survive a reader that holds JSON numbers as doubles.
pub(super) const MAX_SEED: u64 = (1 << 53) - MAX_RUNS;

pub(super) const RUN_TIMES: RangeInclusive<Duration> =
    Duration::from_millis(1)..=Duration::from_secs(24 * 3600);
pub(super) const INTERVALS: RangeInclusive<Duration> = Duration::from_micros(1)..=*RUN_TIMES.end();
pub(super) const ROUND_TRIPS: RangeInclusive<Duration> =
    Duration::from_micros(2)..=Duration::from_secs(60);
pub(super) const DELAYS: RangeInclusive<Duration> = Duration::ZERO..=Duration::from_secs(60);
const BITS_PER_SECOND: RangeInclusive<f64> = 1e3..=1e12;

pub(super) fn refuse<T>(cause: impl Into<String>, fix: impl Into<String>) -> Result<T, UnitError> {
    Err(UnitError::new(cause, fix))
}

fn out_of_range<T>(text: &str, low: &str, high: &str) -> Result<T, UnitError> {
    let fix = format!("use {low} to {high}");
    refuse(format!("{text} is out of range"), fix)
}

/// Refuses a value outside `range`, whose ends `write` spells.
fn within<T: PartialOrd + Copy>(
    range: RangeInclusive<T>,
    read: impl Reader<T>,
    write: fn(T) -> String,
) -> impl Reader<T> {
    move |text: &str| match read(text)? {
        value if range.contains(&value) => Ok(value),
        _ => out_of_range(text, &write(*range.start()), &write(*range.end())),
    }
}

pub(super) fn time_in(range: RangeInclusive<Duration>) -> impl Reader<Duration> {
    within(range, units::duration, write_duration)
}

/// A moment that must come before the run ends.
pub(super) fn before(end: Duration) -> impl Reader<Duration> {
    move |text: &str| match units::duration(text)? {
        time if time < end => Ok(time),
        _ => {
            let end = write_duration(end);
            let fix = format!("use less than {end}, or a longer `duration`");
            refuse(format!("{text} is not before the end of the run"), fix)
        }
    }
}

pub(super) fn rate(text: &str) -> Result<Rate, UnitError> {
    match units::rate(text)? {
        rate if BITS_PER_SECOND.contains(&rate.bits_per_second()) => Ok(rate),
        _ => out_of_range(text, "1kbit", "1000Gbit"),
    }
}

pub(super) fn size_in(range: RangeInclusive<u64>) -> impl Reader<u64> {
    within(range, units::size, |size| format!("{size}B"))
}

pub(super) fn number_in(range: RangeInclusive<f64>) -> impl Reader<f64> {
    let read = |text: &str| {
        let refusal = |_| UnitError::new(format!("{text:?} is not a number"), "write only digits");
        text.replace('_', "").parse().map_err(refusal)
    };
    within(range, read, |number: f64| number.to_string())
}

pub(super) fn count_in(range: RangeInclusive<u64>) -> impl Reader<u64> {
    move |text: &str| match number_in(*range.start() as f64..=*range.end() as f64)(text)? {
        number if number.fract() == 0.0 => Ok(number as u64),
        _ => refuse(format!("{text} is not a whole number"), "round it"),
    }
}

pub(super) fn switch(text: &str) -> Result<bool, UnitError> {
    match normalized(text).as_str() {
        "true" | "yes" | "on" => Ok(true),
        "false" | "no" | "off" => Ok(false),
        _ => refuse(
            format!("{text:?} is neither true nor false"),
            "write true or false",
        ),
    }
}

/// `None` for a word that turns the setting off.
pub(super) fn or_off<T>(read: impl Reader<T>) -> impl Reader<Option<T>> {
    move |text: &str| match normalized(text).as_str() {
        "off" | "none" | "false" | "no" | "0" => Ok(None),
        _ => read(text).map(Some).map_err(|error| {
            UnitError::new(error.cause, format!("{}; or write \"off\"", error.fix))
        }),
    }
}

/// One of `choices`, however its words are joined: `drop-tail` is `droptail`.
pub(super) fn one_of(choices: &'static [&'static str]) -> impl Reader<&'static str> {
    move |text: &str| {
        let letters = |word: &str| normalized(word).replace(['_', ' '], "");
        let is_typed = |choice: &&str| letters(choice) == letters(text);
        choices.iter().copied().find(is_typed).ok_or_else(|| {
            let fix = suggestion(&normalized(text), choices);
            UnitError::new(format!("{text:?} is unknown"), fix)
        })
    }
}

pub(super) fn algorithm(registry: &Registry) -> impl Reader<Algorithm> {
    move |text: &str| {
        registry.parse(text).or_else(|error| {
            let message = error.to_string();
            let general = "`wmax cc` lists the algorithms and their keys";
            let (cause, fix) = message.split_once('\n').unwrap_or((&message, general));
            refuse(cause, fix.trim())
        })
    }
}

pub(super) fn label(text: &str) -> Result<String, UnitError> {
    if text.chars().count() > 200 || text.chars().any(char::is_control) {
        let fix = "use one line of at most 200 characters";
        return refuse("it is too long, or has a control character", fix);
    }
    Ok(text.into())
}

/// A name that a path or a key of a sweep can hold, and that is no position.
pub(super) fn link_name(text: &str) -> Result<String, UnitError> {
    if text.contains([',', '.', '=', '[', ']', '"', '\''])
        || text.chars().all(|c| c.is_ascii_digit())
    {
        let fix = "use a word such as \"core\", with no comma, dot, bracket, quote or =";
        return refuse(format!("{text:?} cannot name a link"), fix);
    }
    label(text)
}
