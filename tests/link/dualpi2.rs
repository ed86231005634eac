//! DualPI2, beside RFC 9332.

use wmax::link::DualPi2;

use super::*;

fn dual() -> Config {
    edited(|_| {})
}

fn edited(edit: impl FnOnce(&mut DualPi2)) -> Config {
    let mut settings = DualPi2::default();
    edit(&mut settings);
    deep(Queue::DualPi2(settings))
}

fn of(ecn: Ecn, probes: impl Iterator<Item = Probe>) -> impl Iterator<Item = Probe> {
    probes.map(move |probe| probe.with_ecn(ecn))
}

fn merged(one: impl Iterator<Item = Probe>, other: impl Iterator<Item = Probe>) -> Vec<Probe> {
    let mut probes: Vec<Probe> = one.chain(other).collect();
    probes.sort_by_key(|probe| probe.at);
    probes
}

/// What became of the packets with this codepoint, from the tenth second on.
struct Fate {
    dropped: f64,
    /// Of those that arrived.
    marked: f64,
    wait: f64,
}

fn fates<const N: usize>(config: Config, probes: Vec<Probe>, codepoints: [Ecn; N]) -> [Fate; N] {
    let outcome = send(config, probes.clone());
    codepoints.map(|ecn| {
        let counts = |probe: &Probe| probe.ecn == ecn && probe.at >= ms(10_000);
        let sent = probes.iter().filter(|probe| counts(probe)).count();
        let arrived = || outcome.arrivals.iter().filter(|a| counts(&a.sent));
        Fate {
            dropped: 1.0 - arrived().count() as f64 / sent as f64,
            marked: mean(arrived().map(|arrival| f64::from(arrival.is_marked()))),
            wait: mean(arrived().map(Arrival::wait)),
        }
    })
}

#[test]
fn ect1_and_ce_pass_the_classic_queue_and_ect0_only_by_choice() {
    let passes = |config, ecn| {
        let probes = stream(20, ms(0)).chain([Probe::at(ms(0)).with_ecn(ecn)]);
        send(config, probes).numbers()[1] == 20
    };
    let all = [Ecn::NotEct, Ecn::Ect0, Ecn::Ect1, Ecn::Ce];
    assert_eq!(
        all.map(|ecn| passes(dual(), ecn)),
        [false, false, true, true]
    );
    let any_ect = all.map(|ecn| passes(edited(|dual| dual.any_ect = true), ecn));
    assert_eq!(any_ect, [false, true, true, true]);
}

#[test]
fn l4s_marks_are_k_times_the_root_of_classic_drops() {
    for (classic_load, k) in [(0.94, 2.0), (1.0, 2.0), (1.0, 1.0)] {
        let probes = merged(load(classic_load, 20), of(Ecn::Ect1, load(0.1, 20)));
        let config = edited(|dual| dual.coupling = k);
        let [classic, l4s] = fates(config, probes, [Ecn::NotEct, Ecn::Ect1]);
        assert_near(classic.dropped, 1.0 - 0.9 / classic_load, 0.02);
        assert_near(l4s.marked, k * classic.dropped.sqrt(), 0.02);
        assert_near(classic.wait, 15.0, 0.1);
        // It waits for the packet being sent, and at times for the Classic queue's turn.
        assert!(l4s.dropped == 0.0 && l4s.wait < 2.0, "{}", l4s.wait);
    }
}

#[test]
fn the_native_aqm_is_a_ramp_or_a_step() {
    let marks_in_100 = |threshold: u64, range: u64| {
        let config = edited(|dual| {
            dual.l4s_threshold = Duration::from_micros(threshold);
            dual.l4s_range = Duration::from_micros(range);
        });
        // The third of each three waits for 2 ms. The second finds the queue empty, and is spared.
        let bursts = stream(100, ms(10)).flat_map(|probe| [probe; 3]);
        let outcome = send(config, of(Ecn::Ect1, bursts));
        let marked = outcome.arrivals.iter().filter(|a| a.is_marked());
        assert!(marked.clone().all(|arrival| arrival.number % 3 == 2));
        marked.count()
    };
    assert_eq!(marks_in_100(800, 400), 100);
    assert_eq!(marks_in_100(1900, 400), 25);
    assert_eq!(marks_in_100(2000, 400), 0);
    assert_eq!(marks_in_100(2000, 0), 100);
    assert_eq!(marks_in_100(2001, 0), 0);
}

#[test]
fn the_classic_queue_keeps_its_weight_against_a_flood() {
    // Marks and drops would change the counts, so the gains are tiny.
    let config = edited(|dual| dual.max_rtt = ms(100_000));
    let probes = of(Ecn::Ect1, stream(500, ms(0))).chain(stream(100, ms(0)));
    let numbers = send(config, probes).numbers();
    let classic = (0..).zip(numbers).filter(|&(_, number)| number >= 500);
    assert!(classic.map(|(place, _)| place).take(4).eq([16, 32, 48, 64]));
}

#[test]
fn overload_drops_ecn_capable_packets_to_hold_the_target() {
    for ecn in [Ecn::Ect1, Ecn::Ect0] {
        let [fate] = fates(dual(), of(ecn, load(2.0, 20)).collect(), [ecn]);
        assert_near(fate.dropped, 0.5, 0.01);
        assert_near(fate.wait, 15.0, 0.1);
        assert_eq!(fate.marked, f64::from(ecn == Ecn::Ect1));
    }
    let probes = merged(load(1.0, 20), of(Ecn::Ect1, load(1.0, 20)));
    let [classic, l4s] = fates(dual(), probes, [Ecn::NotEct, Ecn::Ect1]);
    assert_near(l4s.dropped, classic.dropped, 0.02);
}

#[test]
fn the_queues_share_one_buffer_that_does_not_favour_short_packets() {
    let short = Probe {
        length: 40,
        ..Probe::at(ms(0))
    };
    let probes = stream(3, ms(0)).chain(of(Ecn::Ect1, stream(3, ms(0))));
    let config = dual().with_buffer(Size::Bytes(5000));
    assert_eq!(send(config, probes.chain([short])).numbers(), [0, 3, 1, 2]);
}

#[test]
fn an_idle_century_forgets_the_congestion() {
    let century = ms(100 * 365 * 86_400_000);
    let burst = stream(10, ms(0)).map(|_| Probe::at(century));
    let outcome = send(dual(), load(3.0, 3).chain(burst));
    assert_eq!(outcome.since(century).count(), 10);
}

#[test]
fn dctcp_in_the_l_queue_waits_a_millisecond_and_shares_with_reno() {
    let options = |name: &str| {
        let mut options = tcp::Options::default();
        options.congestion = name.parse().unwrap();
        options
    };
    let mut config = edited(|dual| dual.any_ect = true);
    config.capacity = wmax::link::Capacity::Rate(Rate::from_bits_per_second(40e6));
    let (mut sim, flows) = settled(config, &[options("dctcp"), options("reno")]);
    let received = |sim: &Simulator| [0, 1].map(|i| sim.received(flows[i], Side::Server) as f64);
    let before = received(&sim);
    let (_, utilization) = wait_and_utilization(&mut sim, ms(10_000));
    let after = received(&sim);
    let ratio = (after[0] - before[0]) / (after[1] - before[1]);
    assert!((0.5..2.0).contains(&ratio), "{ratio}");
    assert!(utilization > 0.97, "{utilization}");

    let link = sim.link(Side::Client);
    let l4s = link.l4s_waits().unwrap();
    let classic = link.waits().since(l4s);
    assert!(l4s.quantile(0.9).unwrap() < ms(1));
    assert!((ms(10)..ms(20)).contains(&classic.quantile(0.5).unwrap()));
    assert!(Link::new(path(), 1).l4s_waits().is_none());
}
