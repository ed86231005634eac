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

#[test]
fn every_kind_of_traffic_takes_its_own_path_on_either_stack() {
    if !net::available() {
        return;
    }
    let flows = ["wmax", "kernel"].map(|stack| {
        format!(
            "{{ stack = '{stack}', path = 'b', kind = 'ping', every = '20ms' }},
             {{ stack = '{stack}', path = 'a', kind = 'udp', rate = '500kbit', reverse = true }},
             {{ stack = '{stack}', path = 'a,b', bytes = '10kB', every = '250ms', stop = '2.6s' }},
             {{ stack = '{stack}', path = 'b', bytes = '20kB', rate = '400kbit', on = '200ms', off = '200ms' }}"
        )
    });
    let text = format!(
        "duration = '3s'
         link = [{{ name = 'a', rate = '20Mbit', rtt = '10ms', buffer = '1MB' }},
                 {{ name = 'b', rate = '20Mbit', rtt = '30ms', buffer = '1MB' }},
                 {{ name = 'cut', rate = '20Mbit', rtt = '1ms', loss = '100%' }}]
         background = {{ load = 0.02, size = '5kB', stack = 'kernel', path = 'a', rtt = 'path' }}
         flow = [{}]",
        flows.join(",")
    );
    let result = run(&text, Mode::Live);
    for [ping, udp, repeated, paced] in result.flows.as_chunks().0 {
        assert!(ping.mean_rtt_ms.unwrap() >= 30.0, "{ping:?}");
        assert!(
            udp.mean_delay_ms.unwrap() >= 5.0 && udp.bytes > 0,
            "{udp:?}"
        );
        assert!(udp.goodput_bps < 510e3, "{udp:?}");
        let transfers = repeated.transfers.as_ref().unwrap();
        assert!(
            transfers.completed > 0 && transfers.mean_fct_ms >= Some(44.0),
            "{repeated:?}"
        );
        // Its last write falls due after 376 ms of sending, and one pause.
        assert!(paced.completion_s >= Some(0.576), "{paced:?}");
    }
    assert!(result.background.unwrap().completed > 0);
}

#[test]
fn the_kernel_takes_a_flows_settings() {
    if !net::available() {
        return;
    }
    // The handshake, and rounds of 1, 2 and 4 segments. Then the last is lost, and times out.
    let text = "
        duration = '4s'
        link = { rate = '100Mbit', rtt = '50ms', loss_every = 1000, first_loss = 7 }
        [[flow]]
        stack = 'kernel'
        cc = 'reno'
        bytes = '3500B'
        mss = 500
        initial_window = 1
        min_rto = '1s'
        sack = false
        timestamps = false
        delayed_ack = false";
    let flow = run(text, Mode::Live).flows.remove(0);
    assert!(
        flow.completion_s >= Some(1.25) && flow.timeouts > 0,
        "{flow:?}"
    );
}
