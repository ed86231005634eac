//! Fits an axis to its data: the two ends, and round values to label.

use super::clip;

/// Values beyond this size are left out, so that no span or tick overflows.
const LARGEST: f64 = 1e150;
/// A span below this share of its ends cannot be told from a single value.
const NARROWEST: f64 = 1e-9;

/// What the caller asked of an axis.
#[derive(Debug, Clone, Default)]
pub(super) struct Axis {
    pub label: String,
    pub logarithmic: bool,
    pub includes_zero: bool,
    pub has_margin: bool,
    pub range: [Option<f64>; 2],
    /// Data beyond the range are cut off, and not drawn at the edge.
    pub is_cropped: bool,
    /// Values to label in place of round ones, in order.
    pub marked: Vec<f64>,
    pub categories: Vec<String>,
}

/// An axis fitted to data. Its ends and ticks are logarithms if the axis is logarithmic.
pub(super) struct Scale<'a> {
    axis: &'a Axis,
    low: f64,
    high: f64,
    ticks: Vec<(f64, String)>,
}

impl Axis {
    pub fn new(label: String) -> Self {
        Self {
            label,
            ..Self::default()
        }
    }

    /// Fits the axis around `values`, with about `ticks` labels and `margin`
    /// (a share of the span) of room beyond the data.
    pub fn fit(&self, values: impl Iterator<Item = f64>, ticks: usize, margin: f64) -> Scale<'_> {
        let (low, high) = self.ends(values, margin);
        let mut ticks = if !self.categories.is_empty() {
            let stride = self.categories.len().div_ceil(3 * ticks);
            let names = self.categories.iter().enumerate().step_by(stride);
            names.map(|(at, name)| (at as f64, name.clone())).collect()
        } else if let Some(ticks) = self.marked_ticks(low, high, ticks) {
            ticks
        } else if self.logarithmic {
            logarithmic_ticks(low, high, ticks)
        } else {
            linear_ticks(low, high, ticks)
        };
        let has_exponent = |(_, text): &(f64, String)| text.contains('e');
        if self.logarithmic && ticks.iter().any(has_exponent) {
            for (at, text) in &mut ticks {
                *text = format!("{:e}", rounded(libm::exp10(*at)));
            }
        }
        Scale {
            axis: self,
            low,
            high,
            ticks,
        }
    }

    fn transform(&self, value: f64) -> Option<f64> {
        let value = if self.logarithmic {
            libm::log10(value)
        } else {
            value
        };
        (value.abs() <= LARGEST).then_some(value)
    }

    /// The ends that were asked for, where they make an axis, and otherwise those around the data.
    fn ends(&self, values: impl Iterator<Item = f64>, margin: f64) -> (f64, f64) {
        if !self.categories.is_empty() {
            return (-0.5, self.categories.len() as f64 - 0.5);
        }
        let [low, high] = self.range.map(|end| self.transform(end?));
        let around = self.ends_around(values, margin);
        let asked = (low.unwrap_or(around.0), high.unwrap_or(around.1));
        if is_span(asked.0, asked.1) {
            asked
        } else {
            around
        }
    }

    /// The ticks at the marked values, unless those would crowd each other.
    fn marked_ticks(&self, low: f64, high: f64, wanted: usize) -> Option<Vec<(f64, String)>> {
        let tick = |&value: &f64| Some((self.transform(value)?, label(value)));
        let mut ticks: Vec<_> = self.marked.iter().filter_map(tick).collect();
        ticks.retain(|(at, _)| (low..=high).contains(at));
        // A round label has about eight characters' room.
        let character = (high - low) / (8 * wanted) as f64;
        let has_room = |pair: &[(f64, String)]| {
            let characters = (pair[0].1.len() + pair[1].1.len()) as f64 / 2.0;
            pair[1].0 - pair[0].0 >= (characters + 1.0) * character
        };
        (ticks.len() > 2 && ticks.windows(2).all(has_room)).then_some(ticks)
    }

    fn ends_around(&self, values: impl Iterator<Item = f64>, margin: f64) -> (f64, f64) {
        let zero = (self.includes_zero && !self.logarithmic).then_some(0.0);
        let (low, high) = values
            .filter_map(|value| self.transform(value))
            .chain(zero)
            .map(|value| (value, value))
            .reduce(|a, b| (a.0.min(b.0), a.1.max(b.1)))
            .unwrap_or_default();
        let room = if is_span(low, high) {
            (high - low) * margin
        } else {
            (high.abs() / 10.0).max(1.0)
        };
        // A quantity that is never negative gets no negative axis.
        let floor = if low >= 0.0 && !self.logarithmic {
            0.0
        } else {
            f64::MIN
        };
        ((low - room).max(floor), high + room)
    }
}

impl Scale<'_> {
    /// How far along the axis `value` lies: from 0 to 1, unless it is to be cut off. `None` if it
    /// cannot be drawn.
    pub fn share(&self, value: f64) -> Option<f64> {
        let beyond = if self.axis.is_cropped { 1e12 } else { 0.0 };
        let share = self.locate(self.axis.transform(value)?);
        Some(share.clamp(-beyond, 1.0 + beyond))
    }

    pub fn shows(&self, value: f64) -> bool {
        self.share(value).is_some_and(clip::is_within)
    }

    /// Whether it has names in place of numbers.
    pub fn is_named(&self) -> bool {
        !self.axis.categories.is_empty()
    }

    /// The shares at which a logarithmic axis of a few decades shows that it is one.
    pub fn minor_ticks(&self) -> impl Iterator<Item = f64> {
        let has_room = self.axis.logarithmic && self.high - self.low <= 7.0;
        let decades = has_room.then(|| self.low.floor() as i32..=self.high.floor() as i32);
        let within = |decade| (1..10).map(move |n| f64::from(decade) + libm::log10(n.into()));
        let ticks = decades.into_iter().flatten().flat_map(within);
        (ticks.map(|at| self.locate(at))).filter(|&share| clip::is_within(share))
    }

    /// Each tick's share of the axis, and its label.
    pub fn ticks(&self) -> impl Iterator<Item = (f64, &str)> {
        (self.ticks.iter()).map(|(at, label)| (self.locate(*at), label.as_str()))
    }

    fn locate(&self, transformed: f64) -> f64 {
        (transformed - self.low) / (self.high - self.low)
    }
}

fn is_span(low: f64, high: f64) -> bool {
    high - low > (low.abs().max(high.abs()) * NARROWEST).max(1.0 / LARGEST)
}

/// Multiples of 1, 2 or 5 times a power of ten.
fn linear_ticks(low: f64, high: f64, wanted: usize) -> Vec<(f64, String)> {
    let rough = (high - low) / wanted as f64;
    let power = libm::exp10(libm::log10(rough).floor());
    let step = [1.0, 2.0, 5.0]
        .map(|factor| factor * power)
        .into_iter()
        .find(|&step| step >= rough * 0.8)
        .unwrap_or(10.0 * power);
    let first = (low / step - NARROWEST).ceil() as i64;
    let last = (high / step + NARROWEST).floor() as i64;
    (first..=last)
        .take(4 * wanted)
        .map(|multiple| multiple as f64 * step)
        .map(|value| (value, label(value)))
        .collect()
}

/// Powers of ten, with 2 and 5 between them where few decades show.
fn logarithmic_ticks(low: f64, high: f64, wanted: usize) -> Vec<(f64, String)> {
    let decades = high - low;
    if decades < 1.0 {
        let ticks = linear_ticks(libm::exp10(low), libm::exp10(high), wanted).into_iter();
        return ticks.map(|(at, text)| (libm::log10(at), text)).collect();
    }
    let factors: &[f64] = if 3.0 * decades <= 1.5 * wanted as f64 {
        &[1.0, 2.0, 5.0]
    } else {
        &[1.0]
    };
    (low.floor() as i32..=high.ceil() as i32)
        .step_by((decades / wanted as f64).round().max(1.0) as usize)
        .flat_map(|decade| factors.iter().map(move |f| f * libm::exp10(decade.into())))
        .map(|value| (libm::log10(value), label(value)))
        .filter(|(at, _)| (low - NARROWEST..=high + NARROWEST).contains(at))
        .collect()
}

/// Twelve digits hide the rounding of the multiplication that made the value.
fn rounded(value: f64) -> f64 {
    format!("{value:.11e}").parse().unwrap_or(value)
}

fn label(value: f64) -> String {
    match value.abs() {
        0.0 => "0".to_owned(),
        1e-3..1e4 => format!("{}", rounded(value)),
        1e4..1e6 => format!("{}k", rounded(value / 1e3)),
        1e6..1e9 => format!("{}M", rounded(value / 1e6)),
        1e9..1e12 => format!("{}G", rounded(value / 1e9)),
        _ => format!("{:e}", rounded(value)),
    }
}
