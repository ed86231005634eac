//! `wmax link`.

use std::fs;
use std::path::PathBuf;
use std::time::Instant;

use rustix::process::Signal;
use wmax_lab::net;

use crate::support::{Process, eventually, run, wmax};

#[test]
fn iperf3_meets_its_server_behind_the_bottleneck() {
    if !net::available() || !net::installed("iperf3") {
        return;
    }
    let mut link = wmax("link --rate 10Mbit --rtt 30ms --kernel-cc reno --server");
    link.args([
        "iperf3 -s",
        "--",
        "sh",
        "-c",
        "iperf3 -c $WMAX_PEER -t 1 -J",
    ]);
    let outcome = run(&mut link).success();
    let end = &outcome.json()["end"];
    assert_eq!(end["sender_tcp_congestion"], "reno");
    assert!(end["sum_received"]["bits_per_second"].as_f64().unwrap() <= 10e6);
    assert!(end["streams"][0]["sender"]["min_rtt"].as_u64().unwrap() >= 30_000);
    assert!(outcome.stderr.contains("dropped by the queue"));
}

#[test]
fn the_commands_exit_code_is_passed_on() {
    if !net::available() {
        return;
    }
    assert_eq!(run(wmax("link -- sh -c").arg("exit 7")).code, Some(7));
    run(&mut wmax("link -- no-such-program")).failure(1, &["cannot run no-such-program"]);
    run(&mut wmax("link --server false -- true")).failure(1, &["the server failed"]);
}

#[test]
fn a_capture_is_replaced_only_if_the_program_starts() {
    if !net::available() {
        return;
    }
    let file = tempfile::NamedTempFile::new().unwrap();
    fs::write(&file, "earlier").unwrap();
    let link = |program| run(wmax("link --pcap").arg(file.path()).args(["--", program]));
    link("no-such-program").failure(1, &["cannot run"]);
    assert_eq!(fs::read(&file).unwrap(), b"earlier");
    link("true").success();
    run(wmax("analyze").arg(file.path())).success();
}

#[test]
fn bad_flags_name_the_cause_and_the_fix() {
    run(&mut wmax("link --rtt 40 -- true")).failure(2, &["rtt", "40ms"]);
    run(&mut wmax("link --set losss=1% -- true")).failure(2, &["losss", "loss"]);
    run(&mut wmax("link --set loss -- true")).failure(2, &["has no value"]);
}

#[test]
fn not_even_a_daemon_outlives_kill_9_or_ctrl_c() {
    if !net::available() {
        return;
    }
    for signal in [Signal::KILL, Signal::INT] {
        let script = "setsid sleep 600 & readlink /proc/self/ns/net; echo ready; sleep 600";
        let link = Process::start(wmax("link -- sh -c").arg(script));
        link.wait_for("ready");
        let output = link.output();
        let namespace = PathBuf::from(output.lines().next().unwrap());
        let started = processes_in(&namespace);
        assert!(started.len() >= 3);

        link.signal(signal);
        link.finish();
        // The namespace's number may pass to another test's, so only these processes count.
        eventually("them to end", || {
            !processes_in(&namespace)
                .iter()
                .any(|left| started.contains(left))
        });
    }
}

fn processes_in(namespace: &PathBuf) -> Vec<PathBuf> {
    let all = fs::read_dir("/proc")
        .unwrap()
        .flatten()
        .map(|entry| entry.path());
    all.filter(|process| fs::read_link(process.join("ns/net")).is_ok_and(|own| own == *namespace))
        .collect()
}

#[test]
fn a_scenarios_links_are_crossed_in_series_with_their_policer_and_aggregation() {
    if !net::available() || !net::installed("iperf3") {
        return;
    }
    let file = tempfile::NamedTempFile::new().unwrap();
    let links = "duration = '1s'\nflow = [{ path = ['core'] }]\nlink = [\n\
        { name = 'wifi', rate = '50Mbit', rtt = '10ms', aggregate = '40ms', queue = 'pie' },\n\
        { name = 'core', rate = '50Mbit', rtt = '10ms', reverse_queue = 'dualpi2' }]";
    fs::write(&file, links).unwrap();
    let mut link = wmax("link --set core.policer=2Mbit --set core.reverse_policer=off --scenario");
    link.arg(file.path()).args(["--server", "iperf3 -s", "--"]);
    let start = Instant::now();
    let outcome = run(link.args("iperf3 -c 10.0.0.2 -t 1 -J".split(' '))).success();
    let tokens = 15e3 + 250e3 * start.elapsed().as_secs_f64();
    let received = &outcome.json()["end"]["sum_received"]["bytes"];
    assert!(received.as_f64().unwrap() <= tokens, "{received}");
    // What goes out in one burst is answered in the next at best, and a late thread only adds.
    let rtt = &outcome.json()["end"]["streams"][0]["sender"]["min_rtt"];
    assert!(rtt.as_u64().unwrap() >= 40_000, "{rtt}");
    let mut policed = outcome
        .stderr
        .lines()
        .filter(|line| line.contains("by the policer"));
    assert!(policed.next().unwrap().starts_with("link core  out:"));
    assert_eq!(policed.next(), None);
    assert!(outcome.stderr.contains("link wifi back:"));
}
