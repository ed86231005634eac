//! Paced and on-off TCP, UDP, pings, spreads of round trips, and a flow's own TCP settings.

use serde_json::Value;

use crate::{Workdir, within};

fn workdir(flows: &str) -> Workdir {
    let link = "link = { rate = '10Mbit', rtt = '20ms' }";
    Workdir::new(format!(
        "duration = '6s'\ninterval = '100ms'\n{link}\nflow = [{flows}]"
    ))
}

fn series(run: &Value, pointer: &str, key: &str) -> Vec<f64> {
    let samples = run.pointer(pointer).unwrap()["series"].as_array().unwrap();
    samples.iter().map(|at| at[key].as_f64().unwrap()).collect()
}

#[test]
fn a_paced_flow_keeps_its_rate_and_catches_up_after_an_outage() {
    let workdir =
        workdir("{ rate = '2Mbit' }, { rate = '800kbit', bytes = '200kB', size = '10kB' }");
    let run = workdir.repeatable();
    within(&run, "/flows/0/goodput_bps", 1.99e6..=2e6);
    // The last of twenty writes is due after 1.9 s.
    within(&run, "/flows/1/completion_s", 1.92..=2.0);
    let text = workdir
        .read("test.toml")
        .replace("rtt =", "change = [{ at = '2s', outage = '0.5s' }], rtt =");
    within(
        &Workdir::new(text).json(""),
        "/flows/0/goodput_bps",
        1.99e6..=2e6,
    );
}

#[test]
fn an_on_off_flow_fills_the_link_and_then_leaves_it() {
    let run = workdir("{ on = '1s', off = '2s' }").repeatable();
    let carried = series(&run, "/link", "throughput_bps");
    for cycle in carried.chunks(30) {
        assert!(cycle[5..10].iter().all(|&rate| rate > 9e6), "{cycle:?}");
        assert!(cycle[11..].iter().all(|&rate| rate == 0.0), "{cycle:?}");
    }
    let rtts = series(&run, "/flows/0", "rtt_ms");
    assert!(
        rtts[..10].iter().all(|&rtt| rtt >= 20.0) && rtts[12..30] == [0.0; 18],
        "{rtts:?}"
    );
    let paced = workdir("{ on = '1s', off = '2s', rate = '3Mbit' }").json("");
    within(&paced, "/flows/0/bytes", 750e3..=751.5e3);
}

#[test]
fn the_round_trip_of_a_flow_that_pauses_is_of_the_time_that_it_sends() {
    // Half a second at 20 ms, a long pause, and half a second at 100 ms.
    let text = workdir("{ rate = '1Mbit', on = '0.5s', off = '5s', delayed_ack = false }")
        .read("test.toml");
    let text = text.replace("rtt =", "change = [{ at = '5s', rtt = '100ms' }], rtt =");
    within(
        &Workdir::new(text).json(""),
        "/flows/0/mean_rtt_ms",
        50.0..=62.0,
    );
}

#[test]
fn udp_keeps_its_rate_whatever_is_lost() {
    let workdir = workdir("{ kind = 'udp', rate = '5Mbit' }");
    let run = workdir.repeatable();
    within(&run, "/flows/0/goodput_bps", 4.98e6..=5e6);
    within(&run, "/flows/0/loss", 0.0..=0.0);
    within(&run, "/flows/0/mean_delay_ms", 11.2..=11.2);
    assert_eq!(run["flows"][0]["mean_rtt_ms"], Value::Null);

    // The link passes 9.81 Mbit/s of payload, behind a full buffer of 20 ms.
    let overload = workdir.json("--set flow.rate=19.63Mbit --set warmup=1s");
    within(&overload, "/flows/0/loss", 0.495..=0.505);
    within(&overload, "/flows/0/p99_delay_ms", 29.0..=31.5);
    within(
        &workdir.json("--set link.loss=10%"),
        "/flows/0/loss",
        0.08..=0.12,
    );
    within(
        &workdir.json("--set link.loss=100%"),
        "/flows/0/loss",
        1.0..=1.0,
    );
    let twice = workdir.json("--set link.duplicate=50% --set link.reorder=5%");
    within(&twice, "/flows/0/goodput_bps", 4.97e6..=5e6);
    within(&twice, "/flows/0/loss", 0.0..=0.002);
}

#[test]
fn pings_measure_the_queue_and_take_no_part_in_shares() {
    let workdir = workdir(
        "{ kind = 'ping', every = '10ms' }, { kind = 'udp', rate = '20Mbit', start = '3s' }",
    );
    let run = workdir.repeatable();
    within(&run, "/flows/0/rtt_cdf_ms/0/ms", 20.0..=20.2);
    within(&run, "/flows/0/mean_rtt_ms", 29.0..=31.0);
    within(&run, "/flows/0/p99_rtt_ms", 39.0..=42.0);
    within(&run, "/flows/0/bytes", 0.0..=0.0);
    within(&run, "/jain", 1.0..=1.0);
    // A probe and its echo can each be lost.
    let lossy = self::workdir("{ kind = 'ping', every = '2ms' }").json("--set link.loss=10%");
    within(&lossy, "/flows/0/loss", 0.16..=0.22);
}

#[test]
fn a_spread_of_round_trips_is_even() {
    let run = workdir("{ kind = 'ping', count = 4, rtt = '20ms .. 200ms', stagger = '1ms' }")
        .repeatable();
    for (flow, rtt) in [20.0, 80.0, 140.0, 200.0].into_iter().enumerate() {
        within(&run, &format!("/flows/{flow}/base_rtt_ms"), rtt..=rtt);
        within(&run, &format!("/flows/{flow}/mean_rtt_ms"), rtt..=rtt + 0.2);
    }
}

#[test]
fn a_flows_settings_reach_its_tcp() {
    let settings = "cc = 'reno', bytes = '20kB', min_rto = '50ms', sack = false, timestamps = false, window_scale = false";
    let workdir = workdir(&format!(
        "{{ {settings}, initial_window = 20, mss = 1000, delayed_ack = false }}"
    ));
    workdir.repeatable();
    let round_trips = |flags: &str| {
        let run = workdir.json(&format!(
            "--set link.rate=1Gbit --set link.rtt=100ms {flags}"
        ));
        (run["flows"][0]["completion_s"].as_f64().unwrap() * 10.0).round()
    };
    assert_eq!(round_trips(""), 2.0);
    assert_eq!(round_trips("--set flow.mss=999B"), 3.0);
    // 2, 4, 8 and 6 segments.
    assert_eq!(round_trips("--set flow.initial_window=2"), 5.0);
    let last_is_lost = "--set link.loss_every=20";
    let waited = round_trips(&format!("{last_is_lost} --set flow.min_rto=1050ms"))
        - round_trips(last_is_lost);
    assert_eq!(waited, 10.0);
}

#[test]
fn series_can_be_finer_than_a_short_round_trip() {
    let text = "duration = '5ms'\ninterval = '10us'\nlink = { rate = '10Gbit', rtt = '50us' }\nflow = [{}]";
    let run = Workdir::new(text).repeatable();
    let times = series(&run, "/link", "t");
    assert_eq!((times.len(), times[0], times[498]), (500, 0.00001, 0.00499));
    within(&run, "/flows/0/series/400/rtt_ms", 0.05..=0.11);
}

#[test]
fn a_setting_for_all_flows_skips_those_that_have_no_use_for_it() {
    let workdir = workdir("{ stop = '1s' }, { kind = 'ping' }");
    let run = workdir.json("--set flow.cc=reno");
    assert_eq!(
        [&run["flows"][0]["cc"], &run["flows"][1]["cc"]],
        ["reno", "ping"]
    );
    workdir.refuses("--set flow.2.cc=reno", &["a ping flow has no `cc`"]);
    self::workdir("{ kind = 'ping' }").refuses("--set flow.cc=reno", &["no flow here has a `cc`"]);
}

#[test]
fn settings_that_cannot_go_together_are_explained() {
    for (flow, words) in [
        ("kind = 'udp'", "rate = \"2Mbit\""),
        (
            "kind = 'udp', rate = '1Mbit', size = '2kB'",
            "use 16B to 1472B",
        ),
        (
            "kind = 'udp', rate = '1Mbit', bytes = '2kB'",
            "a udp flow has no `bytes`",
        ),
        ("on = '1s'", "add `off`"),
        ("every = '1s'", "add `bytes`"),
        ("size = '1MB'", "`bytes` is the size of a transfer"),
        (
            "bytes = '1MB', every = '1s', on = '1s', off = '1s'",
            "cannot go with",
        ),
        (
            "bytes = '1MB', every = '1s', rate = '1Mbit'",
            "not written by the time of the next",
        ),
        (
            "bytes = '1B', every = '1us', count = 100",
            "the limit is 100000000",
        ),
        ("rate = '100Gbit', size = '1B'", "raise `size`"),
        ("rtt = '20ms..200ms'", "add a `count`"),
        ("rtt = '200ms..20ms', count = 2", "lower end first"),
        (
            "stack = 'kernel', sack = false }, { receiver = 'kernel'",
            "the kernel's flows differ in `sack`",
        ),
    ] {
        workdir(&format!("{{ {flow} }}")).refuses("", &["line 4", words]);
    }
}
