//! The size of a printed figure.

use std::ops::RangeInclusive;
use std::str::FromStr;

/// In millimetres. Below this, the labels leave no room for the data.
const SIDES: RangeInclusive<f64> = 35.0..=500.0;
const UNITS: [(&str, f64); 4] = [("mm", 1.0), ("cm", 10.0), ("in", 25.4), ("pt", 25.4 / 72.0)];

/// The size of a figure on paper. The default fits one of two columns in ACM's and IEEE's styles.
///
/// It is read from a width, such as `180mm`, or from a width and a height, such as `3.3x2in`.
#[derive(Clone, Copy, Debug, PartialEq)]
pub struct Paper {
    pub(super) width: f64,
    /// Without it, the figure grows with its legend.
    pub(super) height: Option<f64>,
}

impl Default for Paper {
    fn default() -> Paper {
        let (width, height) = (84.0, None);
        Paper { width, height }
    }
}

impl FromStr for Paper {
    type Err = &'static str;

    fn from_str(text: &str) -> Result<Paper, Self::Err> {
        const FORM: &str =
            "give a width, or a width and a height, in mm, cm, in or pt, such as 180mm or 3.3x2in";
        let text = text.trim().to_lowercase();
        let split = |text: &str| {
            let known = UNITS.iter().find(|(unit, _)| text.ends_with(unit));
            known.map(|&(unit, size)| (text.len() - unit.len(), size))
        };
        let (_, last_unit) = split(&text).ok_or(FORM)?;
        let side = |text: &str| {
            let (end, unit) = split(text).unwrap_or((text.len(), last_unit));
            let side = text[..end].trim().parse::<f64>().map_err(|_| FORM)? * unit;
            (SIDES.contains(&side).then_some(side)).ok_or("each side must be from 35mm to 500mm")
        };
        let (width, height) = match text.split_once(['x', '×']) {
            Some((width, height)) => (side(width.trim())?, Some(side(height)?)),
            None => (side(&text)?, None),
        };
        Ok(Paper { width, height })
    }
}
