//! The window and the algorithm's own values of a run's flows, thinned to what a plot can show.

use std::collections::BTreeMap;

use serde::{Deserialize, Serialize};
use wmax::cc;

use super::{Outline, Row};

/// About the pixels across a chart.
const MOST_SLOTS: usize = 1024;
// An algorithm may report anything, so these limit one flow's values and one value's states.
const MOST_VALUES: usize = 24;
const MOST_STATES: usize = 16;

/// What the report plots of one run's trace.
#[derive(Clone, Debug, Default, Serialize, Deserialize)]
pub struct Values {
    /// Some of the flows, in order.
    pub flows: Vec<FlowValues>,
}

/// One flow's values.
#[derive(Clone, Debug, Serialize, Deserialize)]
pub struct FlowValues {
    /// The flow's position in the run, from 1.
    pub flow: u64,
    /// `cwnd`, `ssthresh`, and then the algorithm's.
    pub values: Vec<Value>,
}

/// One value over time.
#[derive(Clone, Debug, Serialize, Deserialize)]
pub struct Value {
    /// Its name in the trace.
    pub name: String,
    /// If it is text, the texts. A point then holds a position in this list.
    pub states: Vec<String>,
    /// Each time, and what holds from then on.
    pub points: Vec<(f64, Option<f64>)>,
}

struct Track {
    name: &'static str,
    states: Vec<&'static str>,
    outline: Outline<(f64, f64)>,
}

impl Track {
    fn add(&mut self, seconds: f64, value: Option<cc::Value>) {
        let height = match value {
            Some(cc::Value::Number(number)) if number.is_finite() => number,
            Some(cc::Value::Text(text)) => {
                if !self.states.contains(&text) && self.states.len() < MOST_STATES {
                    self.states.push(text);
                }
                let place = self.states.iter().position(|state| *state == text);
                place.map_or(f64::NAN, |place| place as f64)
            }
            _ => f64::NAN,
        };
        self.outline.add((seconds, height));
    }

    fn finish(self) -> Value {
        let round = |number: f64, parts: f64| (number * parts).round() / parts;
        let point = |(seconds, height): (f64, f64)| {
            let height = Some(round(height, 1e4)).filter(|height| height.is_finite());
            (round(seconds, 1e6), height)
        };
        let mut points = Vec::from_iter(self.outline.points().into_iter().map(point));
        let last = points.pop();
        points.dedup_by_key(|point| point.1);
        points.extend(last);
        Value {
            name: self.name.into(),
            states: self.states.into_iter().map(String::from).collect(),
            points,
        }
    }
}

/// Gathers [`Values`] from rows.
pub(super) struct Gatherer(BTreeMap<u64, Vec<Track>>);

impl Gatherer {
    /// Follows the flows with these numbers.
    pub fn new(flows: impl IntoIterator<Item = u64>) -> Gatherer {
        Gatherer(flows.into_iter().map(|flow| (flow, Vec::new())).collect())
    }

    pub fn add(&mut self, row: &Row) {
        let Some(tracks) = self.0.get_mut(&row.connection) else {
            return;
        };
        let window = [("cwnd", row.cwnd.into()), ("ssthresh", row.ssthresh.into())];
        let values = window.iter().chain(&row.values);
        for &(name, _) in values.clone() {
            if tracks.len() < MOST_VALUES && tracks.iter().all(|track| track.name != name) {
                tracks.push(Track {
                    name,
                    states: Vec::new(),
                    outline: Outline::new(MOST_SLOTS),
                });
            }
        }
        for track in tracks {
            let value = values.clone().find(|(name, _)| *name == track.name);
            track.add(row.seconds, value.map(|&(_, value)| value));
        }
    }

    pub fn finish(self) -> Values {
        let flow = |(flow, tracks): (u64, Vec<Track>)| FlowValues {
            flow,
            values: tracks.into_iter().map(Track::finish).collect(),
        };
        let traced = self.0.into_iter().filter(|(_, tracks)| !tracks.is_empty());
        Values {
            flows: traced.map(flow).collect(),
        }
    }
}
