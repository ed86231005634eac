//! Summaries that can be believed: totals, balances, labels and warnings.

use std::fs;
use std::time::Duration;

use serde_json::Value;
use wmax::Instant;
use wmax::cc::{self, Registry};
use wmax::link::Link;
use wmax::wire::Packet;
use wmax_lab::results::summarize;
use wmax_lab::scenario::{Scenario, Source};
use wmax_lab::workload::Workload;
use wmax_lab::{report, simulate};

use crate::{Workdir, within};

fn workdir(rest: &str) -> Workdir {
    Workdir::new(format!(
        "duration = '5s'\n{rest}\n[link]\nrate = '10Mbit'\nrtt = '20ms'"
    ))
}

fn random_scenario(seed: u64) -> Scenario {
    let mut rng = fastrand::Rng::with_seed(seed);
    let mut pick = |choices: &[&'static str]| choices[rng.usize(..choices.len())];
    let link = format!(
        "rate = '{}'\nrtt = '{}'\nbuffer = '{}'\nqueue = '{}'\n{}\n{}\n{}\n{}\n{}",
        pick(&["1Mbit", "4Mbit", "10Mbit"]),
        pick(&["2ms", "20ms", "90ms"]),
        pick(&["0.3bdp", "40ms", "30pkt"]),
        pick(&[
            "droptail", "red", "codel", "fq_codel", "step", "pie", "dualpi2"
        ]),
        pick(&[
            "",
            "reverse_queue = 'pie'",
            "reverse_queue = { queue = 'dualpi2', dualpi2_any_ect = true }"
        ]),
        pick(&[
            "",
            "",
            "policer = '700kbit'",
            "reverse_policer = { rate = '2Mbit', burst = '3kB' }"
        ]),
        pick(&["", "", "aggregate = '4ms'", "reverse_aggregate = '25ms'"]),
        pick(&[
            "",
            "loss = '2%'",
            "duplicate = '5%'",
            "reorder = '5%'",
            "reverse_rate = '500kbit'"
        ]),
        pick(&[
            "",
            "change = [{ at = '1s', rate = '2Mbit' }]",
            "change = [{ at = '1s', outage = '0.3s' }]"
        ]),
    );
    let flows = [(); 3].map(|()| {
        format!(
            "[[flow]]\ncc = '{}'\n{}\n{}\n{}\n",
            pick(&["cubic", "reno", "bbr", "dctcp"]),
            pick(&[
                "",
                "count = 4\nstagger = '0.5s'",
                "count = 8",
                "start = '1.5s'"
            ]),
            pick(&["", "bytes = '30kB'", "stop = '2.5s'"]),
            pick(&["", "", "reverse = true"]),
        )
    });
    let text = format!(
        "duration = '3s'\nseed = {seed}\n[link]\n{link}\n{}",
        flows.concat()
    );
    let experiment = Source::new("random", &text).parse(&Registry::builtin());
    experiment.unwrap().scenario(1)
}

#[test]
fn no_total_exceeds_its_link_and_the_series_add_up_to_the_totals() {
    for seed in 0..40 {
        let scenario = random_scenario(seed);
        let run = simulate::run(&scenario, &Default::default(), |_| true).unwrap();
        let (link, context) = (scenario.link(), &run.scenario);
        let changed = link.changes.iter().filter_map(|change| change.rate);
        let forward = changed.fold(link.rate, |a, b| if b > a { b } else { a });
        let rates =
            [forward, link.reverse_rate.unwrap_or(forward)].map(|rate| rate.bits_per_second());

        let groups = summarize(std::slice::from_ref(&run)).remove(0).groups;
        for (group, flow) in groups.iter().zip(&scenario.flows) {
            assert!(
                group.goodput_bps.mean <= rates[usize::from(flow.reverse)],
                "{context}"
            );
        }
        let bits = |reverse: bool| -> f64 {
            let flows = run.flows.iter().filter(|flow| flow.reverse == reverse);
            flows.map(|flow| 8.0 * flow.bytes as f64).sum()
        };
        let goodput = run.goodput_bps.unwrap();
        assert!(
            (3.0 * goodput - bits(false) - bits(true)).abs() <= 1e-4 * goodput + 3.0,
            "{context}"
        );
        assert!(
            bits(false) <= 3.0 * rates[0] && bits(true) <= 3.0 * rates[1],
            "{context}"
        );

        // Each sample covers 100 ms, and a packet counts when it starts to leave.
        let series = &run.link.series;
        let carried: f64 = series.iter().map(|at| at.throughput_bps * 0.1).sum();
        let capacity = 3.0 * run.link.rate_bps;
        assert!(
            bits(run.flows.iter().all(|flow| flow.reverse)) <= carried,
            "{context}"
        );
        assert!(carried <= capacity + 12_100.0, "{context}");
        assert!(
            (run.utilization - (carried / capacity).min(1.0)).abs() < 1e-4,
            "{context}"
        );
        assert_eq!(
            series.iter().map(|at| at.drops).sum::<u64>(),
            run.link.drops,
            "{context}"
        );
        assert!(run.link.queue_drops + run.link.policer_drops <= run.link.drops);
        for (reverse, policer) in [(false, link.policer), (true, link.reverse_policer)] {
            let most = policer.map(|it| 3.0 * it.rate.bits_per_second() + 8.0 * it.burst as f64);
            assert!(most.is_none_or(|most| bits(reverse) <= most), "{context}");
        }
        assert!(
            [
                run.link.p50_queue_ms,
                run.link.p95_queue_ms,
                run.link.p99_queue_ms
            ]
            .is_sorted()
        );
    }
}

#[test]
fn packets_bytes_and_drops_balance_at_every_link() {
    for seed in 0..40 {
        let workload = Workload::new(&random_scenario(seed));
        for mut config in [workload.forward.links, workload.reverse.links].concat() {
            config.faults.data_only = false;
            let (mut link, mut rng) = (Link::new(config, seed), fastrand::Rng::with_seed(seed));
            let (mut now, mut pushed, mut arrived) = (Instant::ZERO, 0, Vec::new());
            for offered in 1..=1000 {
                now += Duration::from_micros(rng.u64(..4000));
                let length = rng.usize(40..=1500);
                link.push(now, Packet::from_bytes(vec![0; length].into()));
                pushed += length as u64;
                let stats = link.stats(now);
                assert_eq!(
                    stats.sent + stats.drops + stats.lost + stats.queued as u64,
                    offered
                );
                let dropped = pushed - stats.sent_bytes - stats.queued_bytes as u64;
                let drops = stats.drops + stats.lost;
                assert!(
                    (40 * drops..=1500 * drops).contains(&dropped),
                    "seed {seed}"
                );
                assert!(
                    stats.sent_bytes as f64 <= stats.capacity_bytes + 1501.0,
                    "seed {seed}"
                );
            }
            now += Duration::from_secs(60);
            arrived.extend(std::iter::from_fn(|| link.pop(now)).map(|packet| packet.len() as u64));
            let stats = link.stats(now);
            assert_eq!(arrived.len() as u64, stats.sent + stats.duplicated);
            let copied = arrived.iter().sum::<u64>() - stats.sent_bytes;
            assert!((40 * stats.duplicated..=1500 * stats.duplicated).contains(&copied));
            assert_eq!(link.waits().count(), stats.sent);
        }
    }
}

#[test]
fn the_percentiles_of_a_burst_are_those_of_its_packets() {
    // Each packet takes 1 ms to send, so the waits are 0, 1, … 99 ms.
    let config = wmax::link::Config::new(wmax::Rate::from_bits_per_second(12e6), Duration::ZERO);
    let mut link = Link::new(config.with_buffer(wmax::link::Size::Packets(100)), 1);
    (0..100).for_each(|_| link.push(Instant::ZERO, Packet::from_bytes(vec![0; 1500].into())));
    link.stats(Instant::ZERO + Duration::from_micros(49_500));
    let half = link.waits().clone();
    link.stats(Instant::ZERO + Duration::from_secs(1));
    let later = link.waits().since(&half);
    for (waits, share, millis) in [
        (link.waits(), 0.0, 0.0),
        (link.waits(), 0.5, 49.0),
        (link.waits(), 0.99, 98.0),
        (&later, 0.0, 50.0),
    ] {
        let found = waits.quantile(share).unwrap().as_secs_f64() * 1e3;
        assert!(
            (0.992 * millis..=millis).contains(&found),
            "{found} for {millis}"
        );
    }
}

#[test]
fn flows_that_run_at_different_times_do_not_add_up_to_more_than_the_link() {
    let workdir = workdir(
        "flow = [{ name = 'video', count = 5, stagger = '1s' }]\nexpect = { goodput = '> 10Mbit' }",
    );
    let run = workdir
        .simulate("--json")
        .failure(1, &["measured 9."])
        .json();
    within(&run, "/goodput_bps", 9e6..=9.66e6);
    let sweep = workdir.simulate("--json --repeats 2 --out o").json();
    within(&sweep, "/points/0/groups/0/goodput_bps/mean", 9e6..=9.66e6);
    assert_eq!(sweep["points"][0]["groups"][0]["name"], "video");
    assert!(
        workdir
            .simulate("--repeats 2")
            .stdout
            .contains("video: 5 × cubic")
    );
    assert!(workdir.read("o/report.html").contains("Mbit/s of video"));
}

#[test]
fn an_incast_is_timed_to_its_last_byte() {
    let run =
        workdir("flow = [{ count = 30, bytes = '20kB' }]\nexpect = { goodput = '> 0' }").json("");
    let times = run["flows"].as_array().unwrap().iter();
    let last = times
        .map(|flow| flow["completion_s"].as_f64().unwrap())
        .fold(0.0, f64::max);
    within(&run, "/expect/0/value", 4.799e6 / last..=4.801e6 / last);
    within(&run, "/goodput_bps", 0.9599e6..=0.9601e6);
}

#[test]
fn a_buffer_in_time_holds_that_time_in_each_direction() {
    let workdir = workdir("flow = [{ reverse = true }]");
    let link = "--set link.reverse_rate=1Mbit --set link.buffer=50ms";
    let run = workdir.json(link);
    within(&run, "/link/p99_queue_ms", 30.0..=50.0);
    let again = Workdir::new(run["scenario"].as_str().unwrap()).json("");
    assert_eq!(run["link"], again["link"]);
    let own = workdir.json(&format!("{link} --set link.reverse_buffer=200ms"));
    within(&own, "/link/p99_queue_ms", 150.0..=200.0);

    let changed = Workdir::new(
        "duration = '9s'\nwarmup = '3s'\nflow = [{ reverse = true }]\n[link]\nrate = '10Mbit'\n\
         reverse_rate = '1Mbit'\nrtt = '20ms'\nchange = [{ at = '1s', buffer = '5bdp' }]",
    );
    within(&changed.json(""), "/link/p99_queue_ms", 70.0..=100.0);
}

#[test]
fn repeats_that_are_one_run_get_a_warning_and_no_interval() {
    let workdir = workdir("repeats = 3\nflow = [{ cc = 'reno', count = 2 }]");
    let same = workdir.simulate("--out o").success();
    assert!(same.stderr.contains("the same run") && same.stderr.contains("start_jitter"));
    assert!(!same.stdout.contains('±') && !workdir.read("o/report.html").contains('±'));
    assert_eq!(workdir.json("")["points"][0]["identical_repeats"], true);
    let varied = workdir.simulate("--set start_jitter=1s").success();
    assert!(varied.stdout.contains('±') && varied.stderr.is_empty());
}

#[test]
fn a_mean_or_a_percentile_says_what_it_is_of() {
    let workdir = workdir(
        "flow = [{ count = 2, bytes = '1MB' }]\nexpect = { p99_rtt = '> 0', completion = '> 0', p99_queue = '< 21ms' }",
    );
    let text = workdir.simulate("").success().stdout;
    for label in [
        "(the mean over flows of the 99th percentile over time)",
        "(the mean over flows)",
        "(the 99th percentile over packets)",
        "Wait in the queue, over packets: mean",
    ] {
        assert!(text.contains(label), "no {label} in {text}");
    }
}

#[test]
fn an_algorithm_that_returns_nan_gets_a_warning() {
    struct Broken;
    impl cc::CongestionControl for Broken {
        fn grow(&mut self, _: f64, _: &cc::Ack) -> f64 {
            f64::NAN
        }

        fn reduce(&mut self, cwnd: f64, _: &cc::Congestion) -> f64 {
            cwnd / 2.0
        }
    }
    let mut registry = Registry::builtin();
    registry
        .register(cc::Definition::new("broken", "", |_| Broken))
        .unwrap();
    for (flow, warnings) in [
        ("cc = 'broken', swap = [{ at = '1s', cc = 'reno' }]", 1),
        ("", 0),
    ] {
        let text = format!(
            "duration = '2s'\nlink = {{ rate = '5Mbit', rtt = '20ms' }}\nflow = [{{ {flow} }}]"
        );
        let scenario = Source::new("nan", &text)
            .parse(&registry)
            .unwrap()
            .scenario(1);
        let said =
            report::warnings(&[simulate::run(&scenario, &Default::default(), |_| true).unwrap()]);
        assert!(
            said.len() == warnings && said.iter().all(|one| one.contains("NaN")),
            "{said:?}"
        );
    }
}

#[test]
fn a_large_share_without_a_per_cent_sign_gets_a_warning() {
    let workdir = workdir("flow = [{}]");
    let said = |flags: &str| {
        workdir
            .simulate(&format!("--check --set {flags}"))
            .success()
            .stderr
    };
    assert!(said("link.loss=1").contains("loss = 1 means 100%; for per cent, write \"1%\""));
    assert!(said("link.reorder=0.5").contains("means 50%"));
    assert_eq!(said("link.loss=50%") + &said("link.loss=0.01"), "");
}

fn through_trace(lines: impl Iterator<Item = String>) -> (Value, String) {
    let workdir = workdir("interval = '1s'\nflow = [{}]");
    workdir.write("t", lines.map(|line| line + "\n").collect::<String>());
    let outcome = workdir.simulate("--json --set link.trace=t").success();
    (outcome.json(), outcome.stderr)
}

#[test]
fn traces_are_read_as_they_are_published() {
    // One packet every 2 ms is 6 Mbit/s.
    let forms: [fn(u64) -> String; 5] = [
        |ms| format!("{ms}.0"),
        |ms| format!("{:e}", ms as f64),
        |ms| (1_700_000_000_000 + ms).to_string(),
        |ms| format!("{}.{:03}", 1_700_000_000 + ms / 1000, ms % 1000),
        |ms| format!("{} 6", ms as f64 / 1e3),
    ];
    for form in forms {
        let (run, said) = through_trace((2..=4000).step_by(2).map(form));
        within(&run, "/link/rate_bps", 5.98e6..=6.02e6);
        assert!(said.contains("was read as"), "{said}");
    }
    let rows = ["time_ms,rate (kbit/s)", "5000,12000", "6000,3000", "7000,0"];
    let (run, said) = through_trace(rows.into_iter().map(String::from));
    assert!(
        said.contains("milliseconds and kbit/s, so it lasts 3 s"),
        "{said}"
    );
    for (second, rate) in [12e6, 3e6, 0.0, 12e6].into_iter().enumerate() {
        within(
            &run,
            &format!("/link/series/{second}/capacity_bps"),
            rate - 25e3..=rate + 25e3,
        );
    }
}

#[test]
fn a_trace_that_starts_late_gets_a_warning_and_no_utilization() {
    let (run, said) = through_trace((60_001..61_000).map(|ms| ms.to_string()));
    assert!(said.contains("passes nothing for its first 60001 ms"));
    within(&run, "/utilization", 0.0..=0.0);
}

#[test]
fn a_bad_trace_is_refused_with_its_line() {
    let workdir = workdir("flow = [{}]");
    for (text, cause) in [
        ("0 1\n1 nan\n", "line 2"),
        ("0 1\n2\n", "other columns"),
        ("1.5\n0.5\n", "line 2 is earlier"),
        ("0 1e15\n1 1\n", "name its units"),
        ("0.5\n1e15\n", "49 days"),
        ("0 5\n", "two rows"),
        ("time\n", "line 1"),
    ] {
        workdir.write("t", text);
        workdir
            .simulate("--check --set link.trace=t")
            .failure(1, &[cause]);
    }
}

#[test]
fn report_refuses_a_huge_file_of_another_kind_by_its_start() {
    let workdir = workdir("");
    workdir.write("huge.json", "{\"format\": 1, \"packets\": [");
    let file = fs::File::options()
        .write(true)
        .open(workdir.path("huge.json"));
    file.unwrap().set_len(2 << 30).unwrap();
    for name in ["huge.json", "/dev/zero"] {
        workdir
            .wmax(&format!("report {name}"))
            .failure(1, &["does not begin as one"]);
    }
}
