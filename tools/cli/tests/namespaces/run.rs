//! A live `wmax run`.

use std::collections::HashSet;
use std::path::{Path, PathBuf};
use std::time::Duration;
use std::{fs, thread};

use rustix::process::Signal;
use tempfile::TempDir;
use wmax_lab::net;

use crate::support::{Process, eventually, run, wmax};

const SCENARIO: &str = "duration = '1h'\nlink = { rate = '10Mbit', rtt = '20ms' }\n\
                        flow = [{ stack = 'wmax' }, { stack = 'kernel' }]";

fn folder() -> TempDir {
    let folder = TempDir::new().unwrap();
    fs::write(folder.path().join("live.toml"), SCENARIO).unwrap();
    folder
}

/// Starts an endless run, and waits until packets flow.
fn start(folder: &TempDir) -> Process {
    let mut command = wmax("run live.toml --json --pcap live.pcap");
    let process = Process::start(command.current_dir(folder).env("TMPDIR", folder.path()));
    let size = || fs::metadata(folder.path().join("live.pcap")).map_or(0, |file| file.len());
    eventually("packets", || size() > 10_000);
    process
}

fn entries(folder: impl AsRef<Path>) -> impl Iterator<Item = PathBuf> {
    let listing = fs::read_dir(folder).into_iter().flatten().flatten();
    listing.map(|entry| entry.path())
}

#[test]
fn nothing_but_the_process_holds_its_namespaces_so_kill_9_leaves_nothing() {
    if !net::available() {
        return;
    }
    let folder = folder();
    let process = start(&folder);
    let own = PathBuf::from(format!("/proc/{}", process.id()));
    let held = entries(own.join("fd")).filter_map(|file| fs::read_link(file).ok());
    let namespaces: HashSet<String> = (held.map(|target| target.display().to_string()))
        .filter(|target| target.starts_with("net:"))
        .collect();
    assert!(namespaces.len() >= 2, "{namespaces:?}");

    // A namespace outlives its maker only through a mount or another process.
    let mounts = fs::read_to_string(own.join("mountinfo")).unwrap();
    assert!(!namespaces.iter().any(|name| mounts.contains(name)));
    let is_child = |other: PathBuf| {
        let status = fs::read_to_string(other.join("status")).unwrap_or_default();
        status.contains(&format!("\nPPid:\t{}\n", process.id()))
    };
    assert!(!entries("/proc").any(is_child));

    process.signal(Signal::KILL);
    assert_eq!(process.finish().code, None);
    assert_eq!(entries(&folder).count(), 2, "the scenario and the capture");
}

#[test]
fn a_stalled_run_is_marked_unreliable_and_ctrl_c_prints_it() {
    if !net::available() {
        return;
    }
    let folder = folder();
    let process = start(&folder);
    for _ in 0..5 {
        for signal in [Signal::STOP, Signal::CONT] {
            process.signal(signal);
            thread::sleep(Duration::from_millis(100));
        }
    }
    let outcome = process
        .interrupt()
        .failure(1, &["did not keep up", "Interrupted"]);
    let result = outcome.json();
    assert!(result["link"]["reliable"] == false && result["interrupted"] == true);
    assert!(result["flows"][1]["goodput_bps"].as_f64().unwrap() > 0.0);
}

#[test]
fn runs_share_a_machine_without_meeting() {
    if !net::available() {
        return;
    }
    let folder = folder();
    let mut sweep = wmax("run live.toml --json --set duration=1s --repeats 3 --jobs 3");
    let document = run(sweep.current_dir(&folder)).success().json();
    let runs = document["runs"].as_array().unwrap();
    assert_eq!(runs.len(), 3);
    for flow in runs.iter().flat_map(|run| run["flows"].as_array().unwrap()) {
        assert!(flow["bytes"].as_u64().unwrap() > 0 && flow["error"].is_null());
    }
}

#[test]
fn a_trace_has_the_flows_that_wmax_sends_from_either_host() {
    if !net::available() {
        return;
    }
    let folder = folder();
    let scenario = SCENARIO.replace("}]", "}, { cc = 'bbr', reverse = true, start = '200ms' }]");
    fs::write(folder.path().join("live.toml"), scenario).unwrap();
    let process = Process::start(wmax("run live.toml --trace t.csv").current_dir(&folder));
    let trace = || fs::read_to_string(folder.path().join("t.csv")).unwrap_or_default();
    let has_rows = |trace: String| trace.contains(",1,ack,cubic,") && trace.contains(",3,ack,bbr,");
    eventually("rows of both flows", || has_rows(trace()));
    process.signal(Signal::INT);
    process.finish().failure(1, &["that the kernel sends"]);

    for row in trace().lines().skip(1) {
        let cells = Vec::from_iter(row.split(','));
        match (cells[1], cells[3]) {
            ("3", "bbr") => assert!(cells[0].parse::<f64>().unwrap() > 0.2, "{row}"),
            flow => assert_eq!(flow, ("1", "cubic")),
        }
    }
}
