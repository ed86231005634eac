//! The `[expect]` table: conditions on the results, for use in CI.

use std::collections::BTreeSet;

use serde::{Deserialize, Serialize};

use super::source::{Node, Result, normalized};
use super::values::{number_in, refuse};
use super::{Measure, Names, Scenario};
use crate::results::{Metric, Point, RunResult, Setting, Unit, mean_of_all};
use crate::units::{self, UnitError};

type Comparison = fn(&f64, &f64) -> bool;

/// Longer signs come first, since they start with the shorter ones.
const COMPARISONS: [(&str, Comparison); 8] = [
    (">=", f64::ge),
    ("<=", f64::le),
    ("==", f64::eq),
    ("≥", f64::ge),
    ("≤", f64::le),
    (">", f64::gt),
    ("<", f64::lt),
    ("=", f64::eq),
];

/// One line of `[expect]`.
#[derive(Clone, Debug)]
pub(super) struct Expectation {
    key: String,
    condition: String,
    metric: &'static Metric,
    /// The link or the flows that the key names, as [`Metric::value`] takes them.
    which: Option<usize>,
    /// It holds only at the points that have these settings.
    when: Point,
    bounds: Vec<(Comparison, f64)>,
}

/// Whether one expectation held at one point of a sweep, on the mean over its repeats.
#[derive(Clone, Debug, PartialEq, Serialize, Deserialize)]
pub struct Verdict {
    /// The key in `[expect]`.
    pub key: String,
    /// The condition.
    pub expected: String,
    /// The point of the sweep.
    pub point: Point,
    /// What was measured, in the unit of the JSON. `None` if the runs have no such figure.
    pub value: Option<f64>,
    /// The same, with its unit.
    pub measured: String,
    /// What that is a mean or a percentile of. It is empty for a plain count.
    #[serde(default)]
    pub basis: String,
    /// Whether the condition held.
    pub met: bool,
}

/// Reads `[expect]`, or each `[[expect]]`. `fixed` are the settings that were overridden.
pub(super) fn read(
    tables: &Node,
    points: &[(Point, Scenario)],
    fixed: &[Setting],
    warnings: &mut BTreeSet<String>,
) -> Result<Vec<Expectation>> {
    let mut expectations = Vec::new();
    let (mut any_skipped, mut any_chosen) = (false, false);
    for table in tables.items() {
        let lines = table.flattened("[expect]")?;
        let (when, lines): (Vec<_>, Vec<_>) = lines
            .into_iter()
            .partition(|(key, _)| key.starts_with("when."));
        let mut settings = Point::new();
        let (mut applies, is_conditional) = (true, !when.is_empty());
        for (key, node) in when {
            let setting = Setting {
                key: key["when.".len()..].into(),
                value: node.to_string(),
            };
            match fixed.iter().rfind(|fixed| fixed.key == setting.key) {
                Some(fixed) => applies &= is_same(fixed, &setting),
                None => settings.push(swept(setting, node, points)?),
            }
        }
        any_skipped |= !applies;
        any_chosen |= applies && is_conditional;
        let point = points.iter().find(|(point, _)| has_all(point, &settings));
        let Some((_, scenario)) = point else {
            return Err(table.error(
                "no point of the sweep has all the settings of `when`",
                "name fewer",
            ));
        };
        for (key, node) in lines.into_iter().filter(|_| applies) {
            expectations.push(Expectation::read(&key, node, scenario, settings.clone())?);
        }
    }
    if any_skipped && !any_chosen {
        warnings.insert("no [[expect]] table with `when` is for the value that was set, so none of them is judged".into());
    }
    Ok(expectations)
}

/// Refuses a setting that no point has, since the lines for it would never be checked.
fn swept(setting: Setting, node: &Node, points: &[(Point, Scenario)]) -> Result<Setting> {
    let mut all = points.iter().flat_map(|(point, _)| point);
    if all.any(|other| is_same(other, &setting)) {
        return Ok(setting);
    }
    let cause = format!(
        "the sweep never sets `{}` to {:?}",
        setting.key.escape_debug(),
        setting.value
    );
    Err(node.error(cause, "`when` takes a key of [sweep] and one of its values"))
}

fn is_same(a: &Setting, b: &Setting) -> bool {
    let letters = |value: &str| normalized(value).replace(' ', "");
    fn alike<T: PartialEq>(read: fn(&str) -> Result<T, UnitError>, a: &str, b: &str) -> bool {
        read(a).is_ok_and(|value| read(b).ok() == Some(value))
    }
    let (x, y) = (&*a.value, &*b.value);
    let is_one_amount =
        || alike(units::rate, x, y) || alike(units::buffer, x, y) || alike(units::share, x, y);
    a.key == b.key && (letters(x) == letters(y) || is_one_amount())
}

fn has_all(point: &[Setting], settings: &[Setting]) -> bool {
    (settings.iter()).all(|setting| point.iter().any(|other| is_same(other, setting)))
}

impl Expectation {
    fn read(key: &str, node: &Node, scenario: &Scenario, when: Point) -> Result<Expectation> {
        if key == "when" {
            let fix = "write it as in when = { \"link.queue\" = \"codel\" }";
            return Err(node.error("`when` is not a table", fix));
        }
        let names = Names::of_scenario(scenario);
        let Measure { metric, which, .. } = Measure::find(key, &names, node.line)?;
        let condition = node.text(key)?;
        let bounds = bounds(condition, metric.unit, !key.ends_with(metric.name))
            .map_err(|error| node.error(format!("{key}: {}", error.cause), error.fix))?;
        Ok(Expectation {
            key: key.into(),
            condition: condition.split_whitespace().collect::<Vec<_>>().join(" "),
            metric,
            which,
            when,
            bounds,
        })
    }

    pub fn applies_to(&self, point: &[Setting]) -> bool {
        has_all(point, &self.when)
    }

    /// Judges the runs of one point, of which there must be some.
    pub fn judge(&self, repeats: &[&RunResult]) -> Verdict {
        let value = mean_of_all(repeats.iter().map(|run| self.metric.value(run, self.which)));
        let holds = |value| self.bounds.iter().all(|(is, bound)| is(&value, bound));
        Verdict {
            key: self.key.clone(),
            expected: self.condition.clone(),
            point: repeats[0].point.clone(),
            value,
            measured: value.map_or("nothing".into(), |value| self.metric.unit.write(value)),
            basis: match (self.metric.basis, repeats.len()) {
                (basis, 1) => basis.into(),
                ("", count) => format!("the mean of {count} repeats"),
                (basis, count) => format!("{basis}; the mean of {count} repeats"),
            },
            met: value.is_some_and(holds),
        }
    }
}

/// Reads `>= 0.9`, `> 1, < 2` or `1..2`. Only a count may stand alone, to mean equality.
fn bounds(condition: &str, unit: Unit, plain: bool) -> Result<Vec<(Comparison, f64)>, UnitError> {
    let read = |text: &str| number(text.trim(), unit, plain);
    if let Some((low, high)) = condition.split_once("..") {
        let (low, high) = (read(low)?, read(high)?);
        if low > high {
            let cause = format!("the range {condition:?} is empty");
            return refuse(cause, "put the lower end first");
        }
        return Ok(vec![(f64::ge, low), (f64::le, high)]);
    }
    if let (Unit::Number, Ok(count)) = (unit, read(condition)) {
        return Ok(vec![(f64::eq, count)]);
    }
    let bound = |part: &str| {
        let split = |&(sign, compare)| Some((compare, part.trim().strip_prefix::<&str>(sign)?));
        let Some((compare, number)) = COMPARISONS.iter().find_map(split) else {
            let fix = "write one such as \">= 0.9\", \"< 50ms\" or \"0.4..0.6\"";
            return refuse(format!("{condition:?} is not a condition"), fix);
        };
        Ok((compare, read(number)?))
    };
    condition.split(',').map(bound).collect()
}

/// A key that ends in its unit takes `plain` numbers.
fn number(text: &str, unit: Unit, plain: bool) -> Result<f64, UnitError> {
    let number = number_in(0.0..=1e18)(text);
    match unit {
        Unit::Share => units::share(text),
        Unit::Number => number,
        _ if plain && number.is_ok() || number == Ok(0.0) => number,
        Unit::BitsPerSecond => Ok(units::rate(text)?.bits_per_second()),
        Unit::Millis => Ok(units::duration(text)?.as_nanos() as f64 / 1e6),
        Unit::Seconds => Ok(units::duration(text)?.as_secs_f64()),
    }
}
