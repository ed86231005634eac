//! The user's choice of plots and axes.

use crate::plot::{Chart, Paper};
use crate::results::{Metric, RunResult, Subject};
use crate::scenario::{self, Experiment, Measure, Names};

pub(super) const FLOW: &str = "flow";
pub(super) const LINK: &str = "link";

/// Which plots to draw, and how. The default leaves all to wmax.
#[derive(Clone, Debug, Default)]
pub struct View {
    /// What goes along the x axis: a swept key, `flow`, `link` or a figure.
    pub x: Option<String>,
    /// Figures, named as in `[expect]`. Each is plotted, in place of the usual plots.
    pub y: Vec<String>,
    /// What gets a line for each of its values: swept keys, `flow` or `link`.
    pub by: Vec<String>,
    /// The usual plots to keep, by the names of their files.
    pub only: Vec<String>,
    /// Whether the x and the y axis are logarithmic.
    pub log: Option<[bool; 2]>,
    /// The ends of the x axis, in its unit.
    pub x_range: [Option<f64>; 2],
    /// The ends of the y axis, in its unit.
    pub y_range: [Option<f64>; 2],
    /// The size of a figure's file.
    pub paper: Paper,
}

/// A [`View`] that names something which the results do not have.
#[derive(Clone, Debug, thiserror::Error)]
#[error("{cause}\n{fix}")]
pub struct ViewError {
    pub(super) cause: String,
    pub(super) fix: String,
}

/// What goes along the x axis.
#[derive(Clone)]
pub(super) enum Across {
    Dimension(String),
    Figure(Measure),
}

/// A view whose names are known to exist, as the results spell them.
#[derive(Default)]
pub(super) struct Choice {
    pub x: Option<Across>,
    pub y: Vec<Measure>,
    pub by: Vec<String>,
}

impl Choice {
    /// Whether `--x` or `--by` names this dimension.
    pub fn uses(&self, key: &str) -> bool {
        matches!(&self.x, Some(Across::Dimension(x)) if x == key)
            || self.by.iter().any(|by| by == key)
    }
}

impl View {
    /// Fails if the experiment will not have what this names, so that it can fail before any run.
    pub fn check(&self, experiment: &Experiment) -> Result<(), ViewError> {
        let mut blank = RunResult::default();
        experiment.identify(1, &mut blank);
        let names = Names::of_scenario(&experiment.scenario(1));
        self.resolve(&blank, &names).map(drop)
    }

    /// `run` gives the swept keys.
    pub(super) fn resolve(&self, run: &RunResult, names: &Names) -> Result<Choice, ViewError> {
        let swept = run.point.iter().map(|setting| setting.key.as_str());
        let keys: Vec<&str> = swept.chain([FLOW, LINK]).collect();
        let dimension = |flag: &str, word: &str| {
            let word = scenario::normalized(word);
            match keys.contains(&word.as_str()) {
                true => Ok(word),
                false => Err(ViewError {
                    cause: format!("{flag}: `{}` is not swept", word.escape_debug()),
                    fix: scenario::suggestion(&word, &keys),
                }),
            }
        };
        let figure = |word: &String| {
            Measure::find(&scenario::normalized(word), names, 0).map_err(|error| ViewError {
                cause: format!("--y: {}", error.cause),
                fix: error.fix,
            })
        };
        let across = |word: &String| match (dimension("--x", word), figure(word)) {
            (Ok(key), _) => Ok(Across::Dimension(key)),
            (_, Ok(measure)) => Ok(Across::Figure(measure)),
            (Err(mut error), _) => {
                error.fix += &format!("; or a figure: {}", figures(|_| true));
                Err(error)
            }
        };
        let by = self.by.iter().map(|word| dimension("--by", word));
        let choice = Choice {
            x: self.x.as_ref().map(across).transpose()?,
            y: self.y.iter().map(figure).collect::<Result<_, _>>()?,
            by: by.collect::<Result<_, _>>()?,
        };
        choice.check()?;
        Ok(choice)
    }

    /// Whether just some plots are wanted.
    pub(super) fn selects(&self) -> bool {
        !self.y.is_empty() || !self.only.is_empty()
    }

    pub(super) fn apply(&self, chart: Chart) -> Chart {
        let chart = chart.crop(self.x_range, self.y_range);
        match self.log {
            Some([x, y]) => chart.logarithmic(x, y),
            None => chart,
        }
    }
}

impl Choice {
    fn check(&self) -> Result<(), ViewError> {
        let refuse = |cause: String, fix: &str| {
            let fix = fix.into();
            Err(ViewError { cause, fix })
        };
        if let Some(Across::Dimension(x)) = &self.x
            && self.by.contains(x)
        {
            let cause = format!("--x and --by both name `{x}`");
            return refuse(cause, "give each its own, or leave one out");
        }
        if self.uses(FLOW) && self.uses(LINK) {
            let cause = "no figure is of both a flow and a link".into();
            return refuse(cause, "name only one of them");
        }
        for key in [FLOW, LINK].into_iter().filter(|key| self.uses(key)) {
            let fits = |y: &&Measure| parts(y.metric) == key && y.which.is_none();
            if let Some(misfit) = self.y.iter().find(|y| !fits(y)) {
                let cause = format!("--y {} is not a figure of each {key}", misfit.key);
                let names = figures(|metric| parts(metric) == key);
                return refuse(cause, &format!("the choices are: {names}"));
            }
        }
        Ok(())
    }
}

/// The dimension along which a figure can be split.
pub(super) fn parts(metric: &Metric) -> &'static str {
    match metric.subject() {
        Subject::Link => LINK,
        Subject::Flows | Subject::Transfers => FLOW,
    }
}

fn figures(is_wanted: impl Fn(&Metric) -> bool) -> String {
    let metrics = Metric::all().iter().filter(|metric| is_wanted(metric));
    Vec::from_iter(metrics.map(|metric| metric.name)).join(", ")
}
