//! Means over the repeats of each point of a sweep, with confidence intervals.

use std::collections::HashMap;

use serde::{Deserialize, Serialize};

use super::{FlowKind, FlowResult, LinkResult, Point, RunResult, StackKind, TransferSummary};

/// Student's t at 97.5%, for 1 to 10 degrees of freedom.
const STUDENT_T: [f64; 10] = [
    12.706, 4.303, 3.182, 2.776, 2.571, 2.447, 2.365, 2.306, 2.262, 2.228,
];

/// A mean over repeats.
#[derive(Clone, Copy, Debug, Default, PartialEq, Serialize, Deserialize)]
pub struct Estimate {
    /// The mean.
    pub mean: f64,
    /// Half the width of its 95% confidence interval. One value gives none.
    pub ci95: Option<f64>,
}

impl Estimate {
    /// The estimate from independent values, if there are any.
    pub fn of(values: impl IntoIterator<Item = f64>) -> Option<Estimate> {
        let values: Vec<f64> = values.into_iter().collect();
        let freedom = values.len().checked_sub(1)?;
        let mean = mean(values.iter().copied())?;
        let standard_error = (variance(&values, mean) / values.len() as f64).sqrt();
        let ci95 = (freedom > 0).then(|| student_t(freedom) * standard_error);
        Some(Estimate { mean, ci95 })
    }

    /// The estimate times `scale`, as in `94.1 ± 0.3`.
    pub fn to_text(self, scale: f64, decimals: usize) -> String {
        let mean = format!("{:.decimals$}", self.mean * scale);
        match self.ci95 {
            Some(half) => format!("{mean} ± {:.decimals$}", half * scale),
            None => mean,
        }
    }
}

/// Past the table, the expansion about the normal quantile (Abramowitz and Stegun, 26.7.5).
fn student_t(freedom: usize) -> f64 {
    let inverse = 1.0 / freedom as f64;
    let expansion = 1.96 + inverse * (2.372 + inverse * (2.823 + inverse * 2.556));
    STUDENT_T.get(freedom - 1).copied().unwrap_or(expansion)
}

/// The mean, if there are any values.
pub fn mean(values: impl IntoIterator<Item = f64>) -> Option<f64> {
    let mut count = 0_usize;
    let sum: f64 = values.into_iter().inspect(|_| count += 1).sum();
    (count > 0).then(|| sum / count as f64)
}

/// The mean, if every value is there.
pub(crate) fn mean_of_all(values: impl Iterator<Item = Option<f64>>) -> Option<f64> {
    mean(values.collect::<Option<Vec<f64>>>()?)
}

/// The sample variance about the values' `mean`. That of one value is zero.
pub(crate) fn variance(values: &[f64], mean: f64) -> f64 {
    let squares: f64 = values.iter().map(|value| (value - mean).powi(2)).sum();
    squares / (values.len() as f64 - 1.0).max(1.0)
}

/// The middle value, or the mean of the middle two.
pub fn median(values: impl Iterator<Item = f64>) -> Option<f64> {
    let mut values: Vec<f64> = values.collect();
    values.sort_by(f64::total_cmp);
    let upper = *values.get(values.len() / 2)?;
    Some(upper.midpoint(values[(values.len() - 1) / 2]))
}

/// The value that `share` of the others lie below.
pub(crate) fn quantile(values: impl Iterator<Item = f64>, share: f64) -> Option<f64> {
    let mut values: Vec<f64> = values.collect();
    let rank = (share * values.len().checked_sub(1)? as f64).round() as usize;
    Some(*values.select_nth_unstable_by(rank, f64::total_cmp).1)
}

/// Jain's fairness index: 1 when all shares are equal, and 1/n when one of n takes everything.
pub fn jain(shares: &[f64]) -> f64 {
    let sum: f64 = shares.iter().sum();
    let squares: f64 = shares.iter().map(|share| share * share).sum();
    if squares == 0.0 {
        return 1.0;
    }
    sum * sum / (shares.len() as f64 * squares)
}

/// Jain's index of the goodputs of the flows that ran after the warm-up. Pings want no share.
pub(crate) fn fairness<'a>(flows: impl IntoIterator<Item = &'a FlowResult>) -> f64 {
    let measured = flows
        .into_iter()
        .filter(|flow| flow.measured_s > 0.0 && flow.kind != FlowKind::Ping);
    jain(&measured.map(|flow| flow.goodput_bps).collect::<Vec<_>>())
}

/// The payload that the flows delivered after the warm-up.
pub(crate) fn measured_bits<'a>(flows: impl IntoIterator<Item = &'a FlowResult>) -> f64 {
    let flows = flows.into_iter();
    // The sum of no floats is -0.
    flows.fold(0.0, |sum, flow| sum + flow.goodput_bps * flow.measured_s)
}

/// Some flows' payload over the time from the first one's start to the last one's end, without the
/// warm-up. Each flow's own goodput covers only its own time, so their sum can exceed the link.
pub(crate) fn joint_goodput<'a>(
    run: &RunResult,
    flows: impl Iterator<Item = &'a FlowResult> + Clone,
) -> f64 {
    // In whole microseconds, as they are stored, flows that run throughout get a weight of exactly 1.
    let micros = |seconds: f64| (seconds * 1e6).round();
    let (mut from, mut to) = (f64::INFINITY, 0.0_f64);
    let flows = flows.filter(|flow| flow.kind != FlowKind::Ping);
    for flow in flows.clone().filter(|flow| flow.measured_s > 0.0) {
        let start = micros(flow.start_s.max(run.warmup_s));
        (from, to) = (from.min(start), to.max(start + micros(flow.measured_s)));
    }
    let weight = |flow: &FlowResult| match to > from {
        true => micros(flow.measured_s) / (to - from),
        false => 1.0,
    };
    flows.fold(0.0, |sum, flow| sum + flow.goodput_bps * weight(flow))
}

/// The name that the user gave to the `[[flow]]` table of these flows, if any.
pub(crate) fn table_name(flows: &[FlowResult]) -> Option<&str> {
    let name = &flows.first()?.name;
    let number = name.strip_prefix("flow ").map(str::parse::<usize>);
    match flows.len() {
        _ if matches!(number, Some(Ok(_))) => None,
        1 => Some(name),
        _ => name.strip_suffix(" 1"),
    }
}

/// One point of a sweep, over its repeats.
#[derive(Clone, Debug, Default, PartialEq, Serialize, Deserialize)]
pub struct PointSummary {
    /// The values of the swept keys.
    pub point: Point,
    /// How many runs the estimates rest on.
    pub repeats: usize,
    /// There are several, and the seed changed nothing, so an interval of zero says nothing.
    #[serde(default)]
    pub identical_repeats: bool,
    /// All flows' payload over the time after the warm-up.
    #[serde(default)]
    pub goodput_bps: Estimate,
    /// The first link's utilization.
    pub utilization: Estimate,
    /// Jain's index.
    pub jain: Estimate,
    /// The mean wait in the queue.
    pub mean_queue_ms: Estimate,
    /// Its 99th percentile over the packets of a run.
    pub p99_queue_ms: Option<Estimate>,
    /// The median completion time of the background transfers, if there were any.
    pub p50_fct_ms: Option<Estimate>,
    /// Its 99th percentile.
    pub p99_fct_ms: Option<Estimate>,
    /// Their mean slowdown.
    #[serde(default, skip_serializing_if = "Option::is_none")]
    pub mean_slowdown: Option<Estimate>,
    /// One entry for each link.
    #[serde(default)]
    pub links: Vec<LinkSummary>,
    /// One entry for each `[[flow]]` table.
    pub groups: Vec<GroupSummary>,
}

impl PointSummary {
    /// The same for people to read: identical repeats get no confidence interval.
    pub fn for_display(mut self) -> PointSummary {
        if !self.identical_repeats {
            return self;
        }
        let always = [
            &mut self.goodput_bps,
            &mut self.utilization,
            &mut self.jain,
            &mut self.mean_queue_ms,
        ];
        let mut estimates = Vec::from(always);
        let optional = [
            &mut self.p99_queue_ms,
            &mut self.p50_fct_ms,
            &mut self.p99_fct_ms,
            &mut self.mean_slowdown,
        ];
        estimates.extend(optional.into_iter().flatten());
        for group in &mut self.groups {
            estimates.push(&mut group.goodput_bps);
            let optional = [
                &mut group.mean_rtt_ms,
                &mut group.p99_rtt_ms,
                &mut group.loss,
                &mut group.completion_s,
                &mut group.p50_fct_ms,
                &mut group.p99_fct_ms,
            ];
            estimates.extend(optional.into_iter().flatten());
        }
        for link in &mut self.links {
            estimates.extend([&mut link.utilization, &mut link.mean_queue_ms]);
            estimates.extend(&mut link.p99_queue_ms);
        }
        estimates
            .into_iter()
            .for_each(|estimate| estimate.ci95 = None);
        self
    }

    /// The point as text, such as `link.rtt=40ms flow.cc=reno`.
    pub fn label(&self) -> String {
        super::label(&self.point)
    }
}

/// One link, over the repeats of a point.
#[derive(Clone, Debug, Default, PartialEq, Serialize, Deserialize)]
pub struct LinkSummary {
    /// Its label.
    pub name: String,
    /// Its utilization.
    pub utilization: Estimate,
    /// The mean wait in its queue.
    pub mean_queue_ms: Estimate,
    /// Its 99th percentile over the packets of a run.
    pub p99_queue_ms: Option<Estimate>,
}

/// The flows of one `[[flow]]` table, over the repeats of a point.
#[derive(Clone, Debug, Default, PartialEq, Serialize, Deserialize)]
pub struct GroupSummary {
    /// The table's name, if the user gave one.
    pub name: Option<String>,
    /// What they send.
    #[serde(default)]
    pub kind: FlowKind,
    /// Their algorithm.
    pub cc: String,
    /// Their stack.
    pub stack: StackKind,
    /// How many they are.
    pub count: usize,
    /// Their payload over the time from the first one's start to the last one's end.
    pub goodput_bps: Estimate,
    /// Their mean round-trip time.
    pub mean_rtt_ms: Option<Estimate>,
    /// Their mean completion time, if they have a set size and all of them finished in every run.
    pub completion_s: Option<Estimate>,
    /// The mean over them of the round-trip time's 99th percentile.
    #[serde(default)]
    pub p99_rtt_ms: Option<Estimate>,
    /// For UDP and pings: the mean over them of the share that was lost.
    #[serde(default, skip_serializing_if = "Option::is_none")]
    pub loss: Option<Estimate>,
    /// If they repeat a transfer: the median completion time of all that completed.
    #[serde(default, skip_serializing_if = "Option::is_none")]
    pub p50_fct_ms: Option<Estimate>,
    /// Its 99th percentile.
    #[serde(default, skip_serializing_if = "Option::is_none")]
    pub p99_fct_ms: Option<Estimate>,
}

/// Gathers the repeats of each point, in order of first appearance. Different experiments, and live
/// and simulated runs, stay apart.
pub fn by_point(runs: &[RunResult]) -> Vec<Vec<&RunResult>> {
    let mut points: Vec<Vec<&RunResult>> = Vec::new();
    let mut places = HashMap::new();
    for run in runs {
        let key = (&run.experiment, run.mode as u8, &run.point);
        let place = *places.entry(key).or_insert(points.len());
        if place == points.len() {
            points.push(Vec::new());
        }
        points[place].push(run);
    }
    points
}

/// Summarizes each point, in the order of [`by_point`].
pub fn summarize(runs: &[RunResult]) -> Vec<PointSummary> {
    let summary = |repeats: Vec<&RunResult>| {
        let estimate = |value: fn(&RunResult) -> f64| {
            Estimate::of(repeats.iter().map(|run| value(run))).unwrap_or_default()
        };
        let backgrounds = || repeats.iter().filter_map(|run| run.background.as_ref());
        let groups = repeats[0].flows.chunk_by(|a, b| a.group == b.group);
        PointSummary {
            point: repeats[0].point.clone(),
            repeats: repeats.len(),
            identical_repeats: are_identical(&repeats),
            goodput_bps: estimate(RunResult::total_goodput),
            p99_queue_ms: Estimate::of(repeats.iter().filter_map(|run| run.link.p99_queue_ms)),
            utilization: estimate(|run| run.utilization),
            jain: estimate(|run| run.jain),
            mean_queue_ms: estimate(|run| run.link.mean_queue_ms),
            p50_fct_ms: Estimate::of(backgrounds().filter_map(|traffic| traffic.p50_fct_ms)),
            p99_fct_ms: Estimate::of(backgrounds().filter_map(|traffic| traffic.p99_fct_ms)),
            mean_slowdown: Estimate::of(
                repeats
                    .iter()
                    .filter_map(|run| run.transfers_of(0)?.mean_slowdown),
            ),
            links: (0..repeats[0].all_links().len())
                .map(|index| summarize_link(index, &repeats))
                .collect(),
            groups: groups
                .map(|flows| summarize_group(flows, &repeats))
                .collect(),
        }
    };
    by_point(runs).into_iter().map(summary).collect()
}

fn are_identical(repeats: &[&RunResult]) -> bool {
    let same = |pair: &[&RunResult]| {
        let (a, b) = (pair[0], pair[1]);
        (a.utilization, a.all_links(), &a.flows, &a.background)
            == (b.utilization, b.all_links(), &b.flows, &b.background)
    };
    repeats.len() > 1
        && repeats
            .windows(2)
            .all(|pair| pair[0].seed != pair[1].seed && same(pair))
}

fn summarize_link(index: usize, repeats: &[&RunResult]) -> LinkSummary {
    let estimate = |value: fn(&RunResult, &LinkResult) -> Option<f64>| {
        Estimate::of(
            repeats
                .iter()
                .filter_map(|run| value(run, run.all_links().get(index)?)),
        )
    };
    LinkSummary {
        name: repeats[0].all_links()[index].name.clone(),
        utilization: estimate(|run, link| Some(run.utilization_of(link))).unwrap_or_default(),
        mean_queue_ms: estimate(|_, link| Some(link.mean_queue_ms)).unwrap_or_default(),
        p99_queue_ms: estimate(|_, link| link.p99_queue_ms),
    }
}

fn summarize_group(flows: &[FlowResult], repeats: &[&RunResult]) -> GroupSummary {
    let first = &flows[0];
    let in_group = |flow: &&FlowResult| flow.group == first.group;
    let members = || repeats.iter().map(|run| run.flows.iter().filter(in_group));
    let goodputs = (repeats.iter().zip(members())).map(|(run, flows)| joint_goodput(run, flows));
    let over_flows = |value: fn(&FlowResult) -> Option<f64>| {
        Estimate::of(members().filter_map(|flows| mean(flows.filter_map(value))))
    };
    let over_transfers = |value: fn(&TransferSummary) -> Option<f64>| {
        let values = repeats
            .iter()
            .filter_map(|run| value(run.transfers_of(first.group)?));
        Estimate::of(values).filter(|_| first.transfers.is_some())
    };
    let completions = members().map(|flows| mean_of_all(flows.map(|flow| flow.completion_s)));
    let completions: Option<Vec<f64>> = completions.collect();
    GroupSummary {
        completion_s: completions.and_then(Estimate::of),
        name: table_name(flows).map(String::from),
        cc: first.cc.clone(),
        stack: first.stack,
        count: flows.len(),
        goodput_bps: Estimate::of(goodputs).unwrap_or_default(),
        kind: first.kind,
        mean_rtt_ms: over_flows(|flow| flow.mean_rtt_ms),
        p99_rtt_ms: over_flows(|flow| flow.p99_rtt_ms),
        loss: over_flows(|flow| flow.loss),
        p50_fct_ms: over_transfers(|transfers| transfers.p50_fct_ms),
        p99_fct_ms: over_transfers(|transfers| transfers.p99_fct_ms),
    }
}
