//! Scenarios run live. They assert what holds however busy the machine is.

use std::time::Duration;

use wmax::cc::Registry;
use wmax_lab::results::{Mode, RunResult};
use wmax_lab::runner;
use wmax_lab::scenario::{Scenario, Source};
use wmax_lab::{live, net};

fn scenario(text: &str) -> Scenario {
    let experiment = Source::new("test", text).parse(&Registry::builtin());
    experiment.unwrap().scenario(1)
}

fn run(text: &str, mode: Mode) -> RunResult {
    runner::run(&scenario(text), mode, &Default::default(), |_| true).unwrap()
}

#[test]
fn either_stack_sends_to_either_stack_in_either_direction() {
    if !net::available() {
        return;
    }
    let text = "
        duration = '3s'
        link = { rate = '20Mbit', rtt = '10ms', buffer = '100pkt' }
        flow = [
            { bytes = '200kB' },
            { bytes = '200kB', receiver = 'kernel', cc = 'vegas', rtt = '60ms' },
            { bytes = '200kB', stack = 'kernel', cc = 'reno', reverse = true },
            { bytes = '200kB', stack = 'kernel', receiver = 'wmax', start = '200ms' },
        ]";
    let result = run(text, Mode::Live);
    for flow in &result.flows {
        assert_eq!((flow.bytes, &flow.error), (200_000, &None), "{}", flow.name);
        assert!(flow.completion_s.is_some(), "{}", flow.name);
    }
    let algorithms: Vec<&str> = result.flows.iter().map(|flow| flow.cc.as_str()).collect();
    assert_eq!(algorithms, ["cubic", "vegas", "reno", "cubic"]);
    assert!(result.flows[1].mean_rtt_ms.unwrap() >= 60.0);
    assert!(result.kernel.is_some() && result.link.late_p99_us > 0.0);
}

#[test]
fn flows_swap_stop_and_are_marked_among_background_traffic() {
    if !net::available() {
        return;
    }
    let text = "
        duration = '3s'
        link = { rate = '10Mbit', rtt = '10ms', buffer = '200pkt', queue = 'step', threshold = '5pkt' }
        background = { load = 0.1, size = '5kB', rtt = '10ms' }
        flow = [
            { stop = '2s', swap = [{ at = '0s', cc = 'bbr' }] },
            { stop = '2s', swap = [{ at = '1s', cc = 'reno' }], stack = 'kernel', ecn = true },
        ]";
    let result = run(text, Mode::Live);
    for (flow, swapped_to) in result.flows.iter().zip(["bbr", "reno"]) {
        assert_eq!(flow.swaps[0].cc, swapped_to);
        assert!(flow.bytes > 0 && flow.measured_s < 2.9 && flow.error.is_none());
    }
    assert!(result.link.marks > 0);
    let background = result.background.unwrap();
    assert!(
        background.completed > 10 && background.failed == 0,
        "{background:?}"
    );
}

#[test]
fn live_and_simulated_runs_agree() {
    if !net::available() {
        return;
    }
    let text = "
        duration = '6s'
        warmup = '2s'
        link = { rate = '10Mbit', rtt = '40ms' }
        flow = [{ cc = 'cubic' }, { cc = 'reno' }]";
    let [live, simulated] = [Mode::Live, Mode::Sim].map(|mode| run(text, mode));
    assert!((live.utilization - simulated.utilization).abs() <= 0.05);
    for (live, simulated) in live.flows.iter().zip(&simulated.flows) {
        let ratio = live.mean_rtt_ms.unwrap() / simulated.mean_rtt_ms.unwrap();
        assert!((0.85..=1.15).contains(&ratio), "{ratio}");
    }
}

#[test]
fn wmax_fills_a_path_as_the_kernel_does() {
    if !net::available() {
        return;
    }
    let text = |stack| {
        format!(
            "duration = '5s'\nwarmup = '1s'\nlink = {{ rate = '20Mbit', rtt = '40ms' }}\n\
             flow = [{{ stack = '{stack}', receiver = 'kernel' }}]"
        )
    };
    let [ours, theirs] = ["wmax", "kernel"]
        .map(|stack| std::thread::spawn(move || run(&text(stack), Mode::Live)))
        .map(|thread| thread.join().unwrap().flows[0].goodput_bps);
    assert!(ours >= 0.9 * theirs && theirs > 0.0, "{ours} and {theirs}");
}

#[test]
fn a_run_that_is_stopped_returns_what_it_has_with_its_capture() {
    if !net::available() {
        return;
    }
    let text = "duration = '1h'\nlink = { rate = '10Mbit', rtt = '10ms' }\nflow = [{}]";
    let file = tempfile::NamedTempFile::new().unwrap();
    let progress = |now| now < Duration::from_secs(1);
    let files = runner::Files {
        pcap: Some(file.path().into()),
        ..Default::default()
    };
    let result = live::run(&scenario(text), &files, progress).unwrap();
    assert!(result.interrupted && result.flows[0].bytes > 0);
    let packets = result.flows[0].bytes / 1448;
    assert!(file.as_file().metadata().unwrap().len() > packets * 128);
}

#[test]
fn a_swap_to_an_algorithm_that_the_kernel_lacks_is_refused_before_the_run() {
    if !net::available() {
        return;
    }
    let text = "
        duration = '1h'
        link = { rate = '10Mbit', rtt = '10ms' }
        flow = [{ stack = 'kernel', swap = [{ at = '59min', cc = 'cubic-8312' }] }]";
    let refusal = live::run(&scenario(text), &Default::default(), |_| false).unwrap_err();
    assert!(
        refusal
            .to_string()
            .contains("the kernel cannot use `cubic-8312`")
    );
}
