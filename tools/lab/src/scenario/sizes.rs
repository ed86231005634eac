//! Distributions of transfer sizes: a Pareto tail, or a table of size and cumulative share.

use std::sync::Arc;

use super::values::{number_in, refuse};
use crate::units::{self, UnitError};

/// Sizes on the web have a Pareto tail of about this index (Crovella and Bestavros, 1997).
const PARETO_SHAPE: f64 = 1.2;
/// The largest transfer is this many times the smallest, which keeps the load steady over a run.
const PARETO_RANGE: f64 = 1000.0;
/// Each result holds a copy of the table.
const MAX_ROWS: usize = 10_000;
const LARGEST_SIZE: f64 = 1e12;
/// Shares that were rounded may end this far from the whole.
const ROUNDING: f64 = 1e-3;
const ROW: &str =
    "each row is a size in bytes and the share of transfers that are no larger, as in `10000 0.5`";

/// How large transfers are, in bytes.
#[derive(Clone, Debug, PartialEq)]
pub enum Sizes {
    /// A bounded Pareto distribution with this mean.
    Pareto(u64),
    /// A measured distribution.
    Table(SizeTable),
}

impl Sizes {
    /// The mean size.
    pub fn mean(&self) -> f64 {
        match self {
            Sizes::Pareto(mean) => *mean as f64,
            Sizes::Table(table) => table.mean(),
        }
    }

    /// The size that this share of the transfers, from 0 to 1, does not exceed.
    pub fn quantile(&self, share: f64) -> u64 {
        let size = match self {
            Sizes::Pareto(mean) => {
                let mass_within_range = 1.0 - libm::pow(PARETO_RANGE, -PARETO_SHAPE);
                let mean_over_smallest = PARETO_SHAPE / (PARETO_SHAPE - 1.0)
                    * (1.0 - libm::pow(PARETO_RANGE, 1.0 - PARETO_SHAPE))
                    / mass_within_range;
                let tail = 1.0 - share * mass_within_range;
                *mean as f64 / mean_over_smallest * libm::pow(tail, -1.0 / PARETO_SHAPE)
            }
            Sizes::Table(table) => table.quantile(share),
        };
        (size.ceil() as u64).max(1)
    }
}

/// Rows of size and cumulative share, neither of which falls. The last share is 1. Sizes are spread
/// evenly between two rows, and the first row's share all has its size.
#[derive(Clone, Debug, PartialEq)]
pub struct SizeTable(Arc<[(f64, f64)]>);

impl SizeTable {
    /// The rows.
    pub fn rows(&self) -> &[(f64, f64)] {
        &self.0
    }

    /// Reads a file. The second value is what the user should know of how it was read.
    pub(super) fn from_text(text: &str) -> Result<(SizeTable, Option<&'static str>), UnitError> {
        let mut rows = Vec::new();
        let mut has_middle_column = false;
        let lines = (1..)
            .zip(text.lines().map(cells))
            .filter(|(_, cells)| !cells.is_empty());
        for (place, (number, cells)) in lines.enumerate() {
            match &cells[..] {
                [first, rest @ ..] if place == 0 && first.starts_with(char::is_alphabetic) => {
                    check_heading(&[first, &rest.join(" ")[..]].join(" "))?;
                }
                // Homa's files begin with their mean.
                [_] if place == 0 => {}
                // Any other middle cell is more likely a part of `1,000` or of `0,5`.
                [_, middle, _] if middle != "1" => {
                    let fix = "give two columns, and write numbers with no comma in them";
                    return refuse(format!("line {number} has three values"), fix);
                }
                [size, share] | [size, _, share] => {
                    rows.push((number, size.clone(), share.clone()))
                }
                _ => return refuse(format!("line {number} is not a size and a share"), ROW),
            }
            has_middle_column |= cells.len() == 3;
        }
        let rows = rows
            .iter()
            .map(|(number, size, share)| (*number, &size[..], &share[..]));
        let doubt = "has three columns: the first is read as bytes, and the last as the share. \
                     If its sizes are in packets, multiply them";
        Ok((
            SizeTable::from_rows(rows, "line")?,
            has_middle_column.then_some(doubt),
        ))
    }

    /// Reads rows of a number, a size and a share. Errors call the number a `place`.
    pub(super) fn from_rows<'a>(
        typed: impl Iterator<Item = (usize, &'a str, &'a str)>,
        place: &str,
    ) -> Result<SizeTable, UnitError> {
        let mut rows: Vec<(f64, f64)> = Vec::new();
        for (number, size, share) in typed {
            let located = |error: UnitError| {
                UnitError::new(format!("{place} {number}: {}", error.cause), ROW)
            };
            let row = read_row(size, share).map_err(located)?;
            if rows
                .last()
                .is_some_and(|last| row.0 < last.0 || row.1 < last.1)
            {
                let cause =
                    format!("{place} {number} has a smaller size or share than the one before");
                return refuse(
                    cause,
                    "sort the rows by size, and make the shares cumulative",
                );
            }
            if rows.len() == MAX_ROWS {
                return refuse(format!("it has over {MAX_ROWS} rows"), "keep every tenth");
            }
            rows.push(row);
        }
        let Some(&(largest, whole)) = rows.last() else {
            return refuse("it has no rows", ROW);
        };
        if ![1.0, 100.0]
            .iter()
            .any(|full| (whole / full - 1.0).abs() <= ROUNDING)
        {
            let cause = format!("its shares end at {whole}");
            return refuse(
                cause,
                "cumulative shares are the last column, and end at 1 or at 100",
            );
        }
        if largest < 1.0 {
            return refuse("its sizes are less than a byte", ROW);
        }
        Ok(SizeTable(
            rows.iter()
                .map(|&(size, share)| (size, share / whole))
                .collect(),
        ))
    }

    fn mean(&self) -> f64 {
        let steps = self
            .0
            .windows(2)
            .map(|pair| pair[0].0.midpoint(pair[1].0) * (pair[1].1 - pair[0].1));
        (self.0[0].0 * self.0[0].1 + steps.sum::<f64>()).max(1.0)
    }

    fn quantile(&self, share: f64) -> f64 {
        let above = self
            .0
            .partition_point(|row| row.1 <= share)
            .min(self.0.len() - 1);
        let (low, high) = (self.0[above.saturating_sub(1)], self.0[above]);
        match high.1 - low.1 {
            0.0 => high.0,
            width => low.0 + (high.0 - low.0) * (share - low.1) / width,
        }
    }
}

/// Sizes in another unit would be read wrongly without a sign of it.
fn check_heading(heading: &str) -> Result<(), UnitError> {
    const UNITS: &str = "kb kib kbytes mb mib mbytes gb bits packets packet pkts pkt segments";
    let heading = heading.to_lowercase();
    let mut words = heading.split(|c: char| !c.is_alphabetic());
    match words.find(|word| UNITS.split(' ').any(|unit| unit == *word)) {
        Some(unit) => refuse(
            format!("its heading gives sizes in `{unit}`"),
            "give them in bytes, or with a unit on each row, and take the unit out of the heading",
        ),
        None => Ok(()),
    }
}

/// The cells of a line. A unit that stands apart, as in `10 kB`, stays with its number.
fn cells(line: &str) -> Vec<String> {
    let code = line.split('#').next().unwrap_or_default();
    let words = code.split(|c: char| c.is_whitespace() || ",;\"".contains(c));
    let mut cells: Vec<String> = Vec::new();
    for word in words.filter(|word| !word.is_empty()) {
        let is_unit = word.starts_with(|c: char| c.is_alphabetic() || c == '%');
        match cells.last_mut() {
            Some(number) if is_unit && number.parse::<f64>().is_ok() => number.push_str(word),
            _ => cells.push(word.into()),
        }
    }
    cells
}

fn read_row(size: &str, share: &str) -> Result<(f64, f64), UnitError> {
    let size = match size.ends_with(char::is_alphabetic) {
        true => units::size(size)?.to_string(),
        false => size.into(),
    };
    let share = match share.ends_with('%') {
        true => units::share(share)?,
        false => number_in(0.0..=101.0)(share)?,
    };
    Ok((number_in(0.0..=LARGEST_SIZE)(&size)?, share))
}
