//! Text for people to read: tables, figures and escaping.

mod controls;
pub(crate) mod markup;
mod table;

pub use controls::{one_line, printable};
pub use table::{Column, Table};

/// The decimals that show three significant digits of `value`, but no more than `most`.
pub(crate) fn decimals(value: f64, most: u8) -> usize {
    match value {
        0.0 => 0,
        _ => (2.0 - value.abs().log10().floor()).clamp(0.0, most.into()) as usize,
    }
}

/// Three significant digits, or all those before the point.
pub(crate) fn figure(value: f64) -> String {
    format!("{value:.*}", decimals(value, 6))
}

/// An amount of bytes, in decimal units.
pub(crate) fn size(bytes: u64) -> String {
    let units = [(1e9, "GB"), (1e6, "MB"), (1e3, "kB")];
    match units.into_iter().find(|&(scale, _)| bytes as f64 >= scale) {
        Some((scale, unit)) => format!("{} {unit}", figure(bytes as f64 / scale)),
        None => format!("{bytes} B"),
    }
}

/// A figure with so many decimals, or a dash in place of one that is missing.
pub fn fixed(value: Option<f64>, decimals: usize) -> String {
    value.map_or("-".into(), |value| format!("{value:.decimals$}"))
}

/// A count and its noun, as in `1 run` or `3 runs`.
pub fn counted(count: usize, noun: &str) -> String {
    format!("{count} {noun}{}", if count == 1 { "" } else { "s" })
}

/// Keeps a spreadsheet from taking a user's text for a formula.
pub(crate) fn csv_cell(text: &str) -> String {
    match text.starts_with(['=', '+', '-', '@', '\t', '\r']) {
        true => format!("'{text}"),
        false => text.into(),
    }
}
