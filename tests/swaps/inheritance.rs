//! What a swap hands over, what it achieves, and that a refused one changes nothing.

use std::net::SocketAddr;
use std::time::Duration;

use wmax::cc::{Algorithm, Phase};
use wmax::sim::{Side, Simulator};
use wmax::tcp;

use crate::stream::*;

const SECOND: Duration = Duration::from_secs(1);

fn settled(spec: &str) -> Stream {
    let mut stream = Stream::new(&algorithm(spec), path());
    stream.run_for(3 * SECOND);
    stream.run_until_in(Phase::Open);
    stream
}

#[test]
fn every_algorithm_inherits_the_window_and_the_rtts() {
    for successor in builtins() {
        let mut stream = settled("cubic");
        let before = stream.stats();
        stream.swap(&successor);
        let after = stream.stats();
        let kept = |stats: &tcp::Stats| (stats.cwnd, stats.srtt, stats.min_rtt);
        assert_eq!(kept(&after), kept(&before), "{successor}");
        let threshold = match successor.name() {
            "bbr" | "bbr3" => f64::INFINITY,
            _ => before.ssthresh,
        };
        assert_eq!(after.ssthresh, threshold, "{successor}");
    }
}

#[test]
fn westwood_can_use_the_inherited_rate_at_once() {
    let mut stream = settled("vegas");
    stream.lose(1);
    stream.run_for(RTT * 3 / 4);
    stream.swap(&algorithm("westwood"));
    stream.run_until_in(Phase::Recovery);
    assert!((stream.stats().ssthresh / PIPE - 1.0).abs() < 0.1);
}

#[test]
fn the_successor_of_bbr_does_not_slow_start_and_is_paced_only_if_it_asks() {
    let mut stream = settled("bbr");
    stream.swap(&algorithm("reno"));
    let stats = stream.stats();
    assert_eq!((stats.ssthresh, stats.pacing_rate), (stats.cwnd, None));
}

#[test]
fn vegas_drains_the_queue_that_cubic_filled_by_a_segment_a_round() {
    let mut stream = settled("cubic");
    while stream.stats().cwnd < 1.9 * PIPE || stream.stats().phase != Phase::Open {
        stream.run_for(RTT / 4);
    }
    assert!(stream.stats().srtt > RTT * 7 / 4);
    let retransmits = stream.stats().retransmits;
    stream.swap(&algorithm("vegas"));
    // 32 rounds, of 60 ms on average.
    assert!(stream.run_for(SECOND * 5 / 2) > 0.98);
    assert!(stream.stats().srtt < RTT * 6 / 5);
    assert_eq!(stream.stats().retransmits, retransmits);
}

#[test]
fn bbr_multiplies_the_goodput_of_cubic_under_random_loss() {
    let mut stream = Stream::new(&algorithm("cubic"), path().with_loss(0.01));
    stream.run_for(2 * SECOND);
    let before = stream.run_for(10 * SECOND);
    stream.swap(&algorithm("bbr"));
    let after = stream.run_for(10 * SECOND);
    assert!(after > 0.85 && after > 2.0 * before, "{before}, {after}");
}

#[test]
fn a_swap_during_the_handshake_holds_once_it_is_over() {
    let mut sim = Simulator::new(path(), 1);
    let (now, server) = (sim.now(), SocketAddr::new(sim.address(Side::Server), 80));
    let options = tcp::Options::default;
    sim.stack(Side::Server).listen(server, options()).unwrap();
    let client = sim.stack(Side::Client);
    let id = client.connect(now, None, server, options()).unwrap();
    client
        .set_congestion_control(now, id, &algorithm("bbr"))
        .unwrap();
    sim.run_for(2 * RTT);
    let now = sim.now();
    let stats = sim.stack(Side::Client).stats(now, id).unwrap();
    assert_eq!(stats.state, tcp::State::Established);
    assert_eq!(stats.algorithm.name(), "bbr");
}

#[test]
fn a_refused_swap_leaves_the_connection_as_it_was() {
    let [mut tried, mut untouched] = ["cubic", "cubic"].map(|spec| {
        let mut stream = Stream::new(&algorithm(spec), path());
        let (now, closed_port) = (stream.sim.now(), (stream.sim.address(Side::Server), 1));
        let stack = stream.sim.stack(Side::Client);
        let gone = stack.connect(now, None, closed_port.into(), tcp::Options::default());
        let gone = gone.unwrap();
        stack.close(now, gone);
        stream.run_for(3 * SECOND);
        (stream, gone)
    });

    // A bad spec never becomes an `Algorithm`, so it cannot reach a connection.
    for spec in ["vegsa", "cubic:beta=7", "bbr:beta=0.5", "vegas:alpha=9", ""] {
        assert!(spec.parse::<Algorithm>().is_err(), "{spec}");
    }
    let (stream, gone) = &mut tried;
    let now = stream.sim.now();
    let stack = stream.sim.stack(Side::Client);
    let refusal = stack.set_congestion_control(now, *gone, &algorithm("bbr"));
    assert!(refusal.is_err());

    let [tried, untouched] = [&mut tried.0, &mut untouched.0].map(|stream| {
        stream.run_for(3 * SECOND);
        format!("{:?}", stream.stats())
    });
    assert_eq!(tried, untouched);
}
