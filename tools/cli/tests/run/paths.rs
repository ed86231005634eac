//! Several links, and a path for each flow.

use wmax::cc::Registry;
use wmax_lab::scenario::Source;
use wmax_lab::simulate;

use crate::{Workdir, within};

fn workdir(rest: &str) -> Workdir {
    Workdir::new(format!(
        "duration = '6s'\nwarmup = '2s'\n\
         link = [{{ name = 'a', rate = '10Mbit', rtt = '10ms' }}, {{ name = 'B 2', rate = '4Mbit', rtt = '30ms' }}]\n{rest}"
    ))
}

#[test]
fn a_flow_has_the_rate_of_its_slowest_link_and_the_sum_of_their_round_trips() {
    let run = workdir("flow = [{}]").repeatable();
    within(&run, "/flows/0/base_rtt_ms", 40.0..=40.0);
    within(&run, "/flows/0/goodput_bps", 3.7e6..=3.9e6);
    within(&run, "/links/0/utilization", 0.38..=0.42);
    within(&run, "/links/1/utilization", 0.97..=1.0);
    assert_eq!(run["flows"][0]["path"], serde_json::json!(["a", "B 2"]));
    assert_eq!(
        (&run["link"], &run["utilization"]),
        (&run["links"][0], &run["links"][0]["utilization"])
    );
}

#[test]
fn packets_and_their_answers_cross_only_their_own_links() {
    let run = workdir(
        "flow = [{ kind = 'ping', path = 'a' }, { kind = 'ping', path = [2], reverse = true, start = '20ms' }, \
                 { kind = 'ping', path = ['b 2', 'a'], start = '40ms' }, { kind = 'ping', rtt = '100ms', start = '70ms' }]",
    )
    .repeatable();
    for (flow, rtt) in [10.0, 30.0, 40.0, 100.0].into_iter().enumerate() {
        within(&run, &format!("/flows/{flow}/mean_rtt_ms"), rtt..=rtt + 0.7);
    }
}

#[test]
fn each_link_is_measured_in_the_direction_of_its_own_flows() {
    let run = workdir("flow = [{ path = 'a' }, { path = 'B 2', reverse = true }]").json("");
    for link in ["/links/0", "/links/1"] {
        within(&run, &format!("{link}/utilization"), 0.97..=1.0);
        within(&run, &format!("{link}/reverse_utilization"), 0.01..=0.05);
        within(&run, &format!("{link}/series/30/jain"), 1.0..=1.0);
    }
}

#[test]
fn a_setting_is_for_every_link_or_for_one() {
    let workdir = workdir("flow = [{ rate = '100kbit' }]");
    for (key, rates) in [
        ("rate", [2e6, 2e6]),
        ("a.rate", [2e6, 4e6]),
        ("2.rate", [10e6, 2e6]),
    ] {
        let run = workdir.json(&format!("--set link.{key}=2Mbit"));
        assert_eq!(
            [0, 1].map(|link| run["links"][link]["rate_bps"].as_f64().unwrap()),
            rates
        );
    }
    assert_eq!(
        workdir.json("--set flow.path=2,a")["flows"][0]["path"][1],
        "a"
    );
}

#[test]
fn mistakes_in_links_and_paths_are_explained() {
    let workdir = workdir("flow = [{}]");
    workdir.refuses("--set flow.path=c", &["no link `c`", "from 1 to 2"]);
    workdir.refuses("--set flow.path=a,1", &["crosses `1` twice"]);
    workdir.refuses("--set link.c.rate=1Mbit", &["no link `c`"]);
    workdir.refuses("--set link.name=a", &["two links have this name"]);
    workdir.refuses("--set link.1.name=2", &["cannot name a link"]);
    workdir.refuses("--set link.buffer=3GB", &["limit of 4 GB"]);
    self::workdir("flow = [{ path = [] }]").refuses("", &["line 4", "the path has no link"]);
}

fn random_network(seed: u64) -> String {
    let mut rng = fastrand::Rng::with_seed(seed);
    let count = rng.usize(2..=4);
    let paths = [(); 4].map(|()| {
        let mut path = Vec::from_iter(1..=count);
        rng.shuffle(&mut path);
        path.truncate(rng.usize(1..=count));
        path
    });
    let mut pick = |choices: &[&'static str]| choices[rng.usize(..choices.len())];
    let mut text = format!("duration = '2s'\nseed = {seed}\n");
    for _ in 0..count {
        text += &format!(
            "[[link]]\nrate = '{}'\nrtt = '{}'\nqueue = '{}'\n{}\n",
            pick(&["1Mbit", "3Mbit", "6Mbit"]),
            pick(&["2ms", "30ms"]),
            pick(&["droptail", "red", "fq_codel"]),
            pick(&[
                "",
                "loss = '2%'",
                "duplicate = '5%'",
                "reorder = '5%'",
                "corrupt = '2%'"
            ]),
        );
    }
    for path in paths {
        let sends = pick(&[
            "",
            "cc = 'bbr'",
            "on = '0.2s'\noff = '0.3s'",
            "bytes = '40kB'\nevery = '0.1s'",
            "kind = 'udp'\nrate = '4Mbit'",
            "kind = 'ping'",
        ]);
        let rest = pick(&["", "", "reverse = true", "stop = '1s'"]);
        text += &format!("[[flow]]\npath = {path:?}\n{sends}\n{rest}\n");
    }
    text
}

#[test]
fn no_link_carries_more_than_it_can_nor_less_than_its_flows_deliver() {
    for seed in 0..30 {
        let text = random_network(seed);
        let experiment = Source::new("random", &text).parse(&Registry::builtin());
        let run = simulate::run(
            &experiment.unwrap().scenario(1),
            &Default::default(),
            |_| true,
        )
        .unwrap();
        for link in &run.links {
            let flows = Vec::from_iter(
                run.flows
                    .iter()
                    .filter(|flow| flow.path.contains(&link.name)),
            );
            let is_reversed = !flows.is_empty() && flows.iter().all(|flow| flow.reverse);
            let shares = [link.utilization.unwrap(), link.reverse_utilization];
            for (share, reverse) in shares.into_iter().zip([is_reversed, !is_reversed]) {
                let flows = flows.iter().filter(|flow| flow.reverse == reverse);
                let delivered: f64 = flows.map(|flow| 8.0 * flow.bytes as f64).sum();
                assert!(
                    share <= 1.0 && delivered <= share * link.rate_bps * 2.0,
                    "{text}"
                );
            }
            assert_eq!(
                link.series.iter().map(|at| at.drops).sum::<u64>(),
                link.drops,
                "{text}"
            );
        }
        for flow in &run.flows {
            assert!(
                flow.loss.is_none_or(|share| (0.0..=1.0).contains(&share)),
                "{text}"
            );
            assert!(
                flow.mean_rtt_ms.is_none_or(|rtt| rtt >= flow.base_rtt_ms),
                "{text}"
            );
        }
        let slowdown = run.transfers.and_then(|all| all.p50_slowdown);
        assert!(slowdown.is_none_or(|slowdown| slowdown >= 1.0), "{text}");
    }
}

#[test]
fn a_bottleneck_on_the_way_back_is_told_of() {
    let workdir =
        workdir("flow = [{ kind = 'ping' }, { kind = 'udp', rate = '8Mbit', reverse = true }]");
    // Its buffer of 15 kB holds 30 ms.
    within(
        &workdir.json(""),
        "/links/1/reverse_mean_queue_ms",
        26.0..=30.0,
    );
    let told = workdir.simulate("").success().stdout;
    assert!(
        told.contains("The other direction of B 2 is busy too: utilization 100.0%"),
        "{told}"
    );
    assert!(!told.contains("direction of a "), "{told}");
}
