//! What legends call flows and links: the user's names, and otherwise what tells them apart.

use super::words::distinct;
use crate::results::{FlowKind, FlowResult, RunResult, StackKind, table_name};

/// What some flows of one `[[flow]]` table are, such as `4 × kernel cubic`.
fn description(flows: &[FlowResult]) -> String {
    let Some(flow) = flows.first() else {
        return String::new();
    };
    let name = match (flow.kind, flow.stack) {
        (FlowKind::Tcp, StackKind::Wmax) => flow.cc.clone(),
        (FlowKind::Tcp, StackKind::Kernel) => format!("kernel {}", flow.cc),
        (kind, _) => kind.to_string(),
    };
    match flows.len() {
        1 => name,
        count => format!("{count} × {name}"),
    }
}

/// A name for each bundle of flows.
pub(super) fn bundle_names(bundles: &[&[FlowResult]]) -> Vec<String> {
    let own = |flows: &&[FlowResult]| table_name(flows).map_or(description(flows), String::from);
    let number = |flows: &[FlowResult]| match flows {
        [flow] if table_name(flows).is_none() => flow.name.clone(),
        _ => format!("flow {}", flows[0].group),
    };
    told_apart(bundles.iter().map(own).collect(), |at| number(bundles[at]))
}

/// A name for each `[[flow]]` table that holds throughout the runs.
pub(super) fn table_names(runs: &[RunResult]) -> Vec<String> {
    let mut names: Vec<Vec<String>> = Vec::new();
    for run in runs {
        for (index, flows) in tables(run).enumerate() {
            names.resize(names.len().max(index + 1), Vec::new());
            names[index].push(table_name(flows).map_or(description(flows), String::from));
        }
    }
    let number = |index| format!("flow {}", index + 1);
    let steady = |(index, names): (usize, Vec<String>)| match &distinct(names.into_iter())[..] {
        [name] => name.clone(),
        _ => number(index),
    };
    told_apart(names.into_iter().enumerate().map(steady).collect(), number)
}

/// The background, and then the `[[flow]]` tables: each stands at its number in the results.
pub(super) fn source_names(runs: &[RunResult]) -> Vec<String> {
    [vec!["background".into()], table_names(runs)].concat()
}

fn tables(run: &RunResult) -> impl Iterator<Item = &[FlowResult]> {
    run.flows.chunk_by(|a, b| a.group == b.group)
}

/// Names that are all the same give way to numbers, and those that only repeat get one in front.
fn told_apart(names: Vec<String>, number: impl Fn(usize) -> String) -> Vec<String> {
    let kinds = distinct(names.iter()).len();
    let name = |(index, name)| match kinds {
        _ if kinds == names.len() => String::clone(name),
        1 => number(index),
        _ if names.iter().filter(|other| *other == name).nth(1).is_none() => String::clone(name),
        _ => format!("{} ({name})", number(index)),
    };
    names.iter().enumerate().map(name).collect()
}

pub(super) fn link_names(run: &RunResult) -> Vec<String> {
    let name = |(link, number): (&crate::results::LinkResult, usize)| match link.name.as_str() {
        "" => format!("link {number}"),
        name => name.into(),
    };
    run.all_links().iter().zip(1..).map(name).collect()
}
