//! Stored runs become one page, however they were sharded.

use std::path::Path;

use wmax_lab::report::{Report, View, merge, warnings};
use wmax_lab::results::{FORMAT, FlowResult, FlowSample, RunResult, Setting, store};

/// Run `number` of a sweep over two round-trip times, with three repeats of each.
fn run(number: usize) -> RunResult {
    let mut flow = FlowResult::default();
    (flow.name, flow.cc, flow.group) = ("first".into(), "cubic".into(), 1);
    (flow.goodput_bps, flow.mean_rtt_ms) = (9e7, Some(50.0));
    for second in 1..=10 {
        let mut sample = FlowSample::default();
        (sample.t, sample.cwnd) = (f64::from(second), 100.0);
        flow.series.push(sample);
    }
    let mut run = RunResult::default();
    (run.format, run.version, run.experiment) = (FORMAT, "1.2.3".into(), "abc".into());
    (run.run, run.total_runs, run.repeat) = (number, 6, (number - 1) % 3 + 1);
    run.point = vec![Setting {
        key: "link.rtt".into(),
        value: if number <= 3 { "20ms" } else { "0.1s" }.into(),
    }];
    (run.seed, run.scenario) = (7000 + number as u64, "duration = \"10s\"".into());
    (run.duration_s, run.utilization) = (10.0, 0.7 + run.repeat as f64 / 100.0);
    run.link.reliable = true;
    run.flows = vec![flow.clone(), flow];
    run
}

fn render(runs: &[RunResult]) -> String {
    Report::new(runs, &View::default(), &[]).unwrap().to_html()
}

fn save(dir: &Path, numbers: &[usize]) {
    for &number in numbers {
        store::save(dir, &run(number)).unwrap();
    }
}

#[test]
fn one_run_gets_every_chart_and_the_means_to_repeat_it() {
    let page = render(&[run(1)]);
    let charts = [
        "Congestion window",
        "Goodput",
        "Round-trip time",
        "Queue",
        "Fairness",
        "Throughput against delay",
    ];
    for title in charts {
        assert!(page.contains(&format!("aria-label=\"{title}")), "{title}");
    }
    for fact in ["seed 7001", "wmax 1.2.3", "duration = &quot;10s&quot;"] {
        assert!(page.contains(fact), "{fact}");
    }
}

#[test]
fn a_sweep_gets_means_with_intervals_along_its_key() {
    let page = render(&Vec::from_iter((1..=6).map(run)));
    // 71, 72 and 73 have a standard error of 1/√3, and t is 4.303 for three values.
    assert_eq!(page.matches("72.0 ± 2.5").count(), 2);
    assert!(page.contains("Link RTT (ms)") && page.contains(">7006<"));
}

#[test]
fn shards_merge_into_the_page_of_the_whole_in_any_order() {
    let root = tempfile::tempdir().unwrap();
    let [odd, even] = ["odd", "even"].map(|name| root.path().join(name));
    save(&odd, &[1, 3, 5]);
    save(&even, &[2, 3, 4, 6]);
    let whole = Vec::from_iter((1..=6).map(run));
    assert_eq!(merge(&[&even, &odd, &even]).unwrap(), whole);
    assert_eq!(merge(&[root.path()]).unwrap(), whole);
    assert!(warnings(&whole).is_empty());
}

#[test]
fn missing_and_doubtful_runs_are_named() {
    let mut runs = [run(2), run(3)];
    runs[0].link.reliable = false;
    runs[1].version = "2.0.0".into();
    let expected = [
        "This covers 2 of 6 runs, without runs 1, 4–6.",
        "The machine could not keep up with the link in run 2.",
        "The runs mix versions: wmax 1.2.3, wmax 2.0.0.",
    ];
    assert_eq!(warnings(&runs), expected);
    assert!(
        expected
            .iter()
            .all(|warning| render(&runs).contains(warning))
    );
}

#[test]
fn different_experiments_are_never_averaged_together() {
    let mut other = run(2);
    other.experiment = "xyz".into();
    let page = render(&[run(1), other]);
    assert!(page.contains("Experiment 2") && !page.contains('±'));
}

#[test]
fn names_from_a_scenario_stay_text() {
    let markup = || "</svg><script>".to_owned();
    let mut runs = [run(1), run(4)];
    for run in &mut runs {
        (run.name, run.scenario, run.version) = (markup(), markup(), markup());
        (run.flows[0].name, run.flows[0].cc) = (markup(), markup());
        (run.flows[1].error, run.point[0].key) = (Some(markup()), markup());
    }
    runs[0].point[0].value = markup();
    assert!(!render(&runs).contains("<script"));
}

#[test]
fn a_thousand_flows_or_none_make_a_small_page() {
    let mut crowd = run(1);
    crowd.flows = vec![crowd.flows[0].clone(); 1000];
    let page = render(&[crowd]);
    assert!(page.contains("1000 × cubic, mean") && page.len() < 500_000);
    assert!(render(&[RunResult::default(), RunResult::default()]).contains("no data"));
    assert!(render(&[]).contains("No run has finished"));
}
