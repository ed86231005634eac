//! The published scenarios, made small enough for CI and held to the same ranges.
//!
//! A lower rate alone is no scale model, since CUBIC's time to recover depends on its window in
//! segments. So a case is cut short where it settles early, or gets a `c` to suit its rate.

use wmax::cc::Registry;
use wmax_lab::results::RunResult;
use wmax_lab::scenario::{Builtin, Scenario, Source};
use wmax_lab::simulate;

use crate::page::{EXPLANATION, Page};
use crate::runs::Runs;
use crate::table::Table;
use crate::{EXPERIMENTS, faster_convergence, ha, ledesma, loss_model};

/// One run of each point of a scenario that `keep` picks, with `KEY=VALUE` settings overridden.
fn simulate(name: &str, settings: &str, keep: fn(&Scenario) -> bool) -> Vec<RunResult> {
    let file = Source::new(name, Builtin::find(name).unwrap().text).set("repeats", "1");
    let overrides = settings
        .split_whitespace()
        .filter_map(|text| text.split_once('='));
    let source = overrides.fold(file, |source, (key, value)| source.set(key, value));
    let experiment = source.parse(&Registry::builtin()).unwrap();
    let numbers = (1..=experiment.run_count()).filter(|&run| keep(&experiment.scenario(run)));
    let run = |number| {
        let scenario = experiment.scenario(number);
        let mut result = simulate::run(&scenario, &Default::default(), |_| true).unwrap();
        experiment.identify(number, &mut result);
        result
    };
    numbers.map(run).collect()
}

#[track_caller]
fn assert_in_range(judge: fn(&Runs) -> Table, runs: &[RunResult], figures: usize) {
    let table = judge(&Runs(runs.iter().collect()));
    assert_eq!((table.judged, table.missed), (figures, 0), "\n{table}");
}

#[test]
fn cubic_splits_a_short_path_with_reno() {
    let settings = "link.rate=100Mbit link.jitter=120us flow.2.start=1s warmup=10s duration=40s";
    assert_in_range(
        ha::friendly_short,
        &simulate("friendly-short", settings, |_| true),
        4,
    );
}

#[test]
fn cubic_outgrows_reno_on_a_long_path() {
    let settings = "flow.1.cc=cubic link.rate=100Mbit link.jitter=120us warmup=40s duration=120s";
    assert_in_range(
        ha::friendly_long,
        &simulate("friendly-long", settings, |_| true),
        3,
    );
}

#[test]
fn reno_keeps_its_part_of_a_slow_link_among_background_traffic() {
    let slow = |scenario: &Scenario| scenario.link().rate.bits_per_second() == 10e6;
    // The 2008 edition misses on the short path, as the results page explains.
    let short = simulate("impact-rate-short", "flow.1.cc=cubic", slow);
    assert_in_range(ha::impact_rate_short, &short, 1);
    assert_in_range(
        ha::impact_rate_long,
        &simulate("impact-rate-long", "", slow),
        2,
    );
}

/// A tenth of the rate and 6.25 times `c` make each epoch a quarter as long.
#[test]
fn cubic_fc_narrows_the_gap_to_a_late_flow() {
    let scaled = "link.rate=80Mbit link.jitter=150us flow.2.start=25s warmup=25s duration=150s";
    let runs = ["cubic", "cubic-fc"].map(|cc| {
        let settings = format!("{scaled} flow.cc={cc}:slow_start=hystart,pacing=false,c=2.5");
        simulate("fc-converge", &settings, |_| true)
    });
    assert_in_range(faster_convergence::rate_gap, &runs.concat(), 1);
}

#[test]
fn both_fill_a_short_path_and_only_cubic_a_long_one() {
    let papers_own = |scenario: &Scenario| scenario.flows[0].cc.name() != "cubic";
    assert_in_range(
        ledesma::util_short,
        &simulate("util-short", "duration=20s", papers_own),
        3,
    );
    assert_in_range(
        ledesma::util_long,
        &simulate("util-long", "", papers_own),
        3,
    );
}

#[test]
fn the_stack_follows_the_response_function() {
    let frequent = |scenario: &Scenario| scenario.link().faults.loss_every <= Some(10_000);
    assert_in_range(
        loss_model::response,
        &simulate("response-100ms", "", frequent),
        6,
    );
    assert_in_range(
        loss_model::response,
        &simulate("response-10ms", "", frequent),
        6,
    );
}

#[test]
fn the_results_page_explains_each_miss_and_no_other() {
    let text = include_str!("../../../../docs/results.md");
    let page = Page(text.into());
    for &(name, ..) in EXPERIMENTS {
        let table = page
            .table(name)
            .unwrap_or_else(|| panic!("no table of {name}"));
        assert_eq!(
            table.contains("(miss)"),
            page.explains(name),
            "{name}: {EXPLANATION}"
        );
    }
}
