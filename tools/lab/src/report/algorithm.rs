//! Plots of the algorithms' own values, from a run's trace.

use super::Plot;
use super::names::bundle_names;
use super::over_time::empty_chart;
use super::words::{distinct, with_unit};
use crate::plot::{Chart, Series};
use crate::results::RunResult;
use crate::trace::{Value, Values};

/// These are windows, and are drawn with the congestion window.
const WINDOWS: [&str; 7] = [
    "cwnd",
    "w_max",
    "w_est",
    "target",
    "dwnd",
    "slow_start_limit",
    "ssthresh",
];

/// What an axis calls the values of the built-in algorithms. Others keep their names.
fn label(name: &str) -> String {
    match name {
        "w_max" => "W_max".into(),
        "w_est" => "W_est".into(),
        "slow_start_limit" | "pacing_gain" => name.replace('_', " "),
        "rprop_ms" => "RTprop (ms)".into(),
        "k" => "K (s)".into(),
        "bandwidth" => "bandwidth (segments/s)".into(),
        "backlog" | "gamma" => format!("{name} (segments)"),
        _ => (name.strip_suffix("_ms")).map_or(name.into(), |stem| format!("{stem} (ms)")),
    }
}

/// For each flow its windows, and for each other value the flows that have it.
pub(super) fn plots(run: &RunResult, values: &Values) -> Vec<Plot> {
    let result = |flow: u64| run.flows.get((flow as usize).checked_sub(1)?);
    let traced = values.flows.iter();
    let traced = traced.filter_map(|flow| Some((std::slice::from_ref(result(flow.flow)?), flow)));
    let (bundles, flows): (Vec<_>, Vec<_>) = traced.unzip();
    let names = bundle_names(&bundles);

    let mut plots = Vec::new();
    for (flow, name) in flows.iter().zip(&names) {
        let title = format!("Windows of {name}");
        let find = |name: &&str| flow.values.iter().find(|value| value.name == *name);
        let windows = WINDOWS
            .iter()
            .filter_map(find)
            .filter(|value| is_set(value));
        let lines = windows.map(|value| steps(&label(&value.name), value, &[]));
        let chart = lines.fold(empty_chart(run, &title, "Window (segments)"), Chart::series);
        plots.push(Plot::new(format!("trace-windows-{name}"), chart));
    }
    let all = flows.iter().flat_map(|flow| &flow.values);
    let others = all.filter(|value| !WINDOWS.contains(&value.name.as_str()) && is_set(value));
    for key in distinct(others.clone().map(|value| &value.name)) {
        let namesakes = others.clone().filter(|value| value.name == *key);
        let states = distinct(namesakes.flat_map(|value| &value.states));
        let title = format!("The algorithm's {key}");
        let mut chart = empty_chart(run, &title, &with_unit(&label(key), ""))
            .y_categories(states.iter().copied());
        for (place, (flow, name)) in flows.iter().zip(&names).enumerate() {
            if let Some(value) = flow.values.iter().find(|value| value.name == *key) {
                chart = chart.series(steps(name, value, &states).color(place));
            }
        }
        plots.push(Plot::new(format!("trace-{key}"), chart));
    }
    plots
}

fn is_set(value: &Value) -> bool {
    value.points.iter().any(|point| point.1.is_some())
}

/// A text stands at its place among `states`. A value lasts until it is gone.
fn steps(name: &str, value: &Value, states: &[&String]) -> Series {
    let height = |number: f64| match value.states.get(number as usize) {
        Some(state) => Some(states.iter().position(|known| *known == state)? as f64),
        None => Some(number),
    };
    let mut points: Vec<(f64, f64)> = Vec::new();
    for &(t, number) in &value.points {
        let height = number.and_then(height);
        if let (None, Some(&(_, held))) = (height, points.last()) {
            points.push((t, held));
        }
        points.push((t, height.unwrap_or(f64::NAN)));
    }
    Series::steps(name, points)
}
