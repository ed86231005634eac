//! The queue disciplines, under traffic that does not react to them.

use proptest::prelude::*;
use wmax::link::{Codel, DualPi2, Pie, Policer, Red};

use super::*;

/// A tenth more than the link carries, for eleven seconds.
fn overload() -> impl Iterator<Item = Probe> {
    stream(12_000, Duration::from_micros(909))
}

fn capable(probe: Probe) -> Probe {
    probe.with_ecn(Ecn::Ect0)
}

fn marked(outcome: &Outcome) -> impl Iterator<Item = &Arrival> {
    outcome
        .arrivals
        .iter()
        .filter(|arrival| arrival.is_marked())
}

#[test]
fn drop_tail_holds_its_buffer_behind_the_packet_being_sent() {
    for buffer in [Size::Packets(3), Size::Bytes(4500)] {
        let outcome = send(path().with_buffer(buffer), stream(10, ms(0)));
        assert_eq!(outcome.numbers(), [0, 1, 2, 3]);
        assert_eq!(outcome.stats.drops, 6);
    }
}

#[test]
fn step_marking_starts_at_the_threshold_and_drops_nothing() {
    let config = deep(Queue::Step(Size::Packets(3)));
    let outcome = send(config.clone(), stream(6, ms(0)).map(capable));
    assert!(marked(&outcome).map(|arrival| arrival.number).eq([4, 5]));
    let plain = send(config, stream(6, ms(0))).stats;
    assert_eq!((plain.marks, plain.drops), (0, 0));
}

#[test]
fn codel_waits_an_interval_and_then_follows_the_square_root_law() {
    let outcome = send(
        deep(Queue::Codel(Codel::default())),
        stream(500, ms(0)).map(capable),
    );
    let left_queue = marked(&outcome).map(|arrival| arrival.at.as_millis() - 11);
    // Above the target from 5 ms; then 100, 100, 100/√2, 100/√3 and 100/√4 ms.
    assert_eq!(
        left_queue.take(5).collect::<Vec<_>>(),
        [105, 205, 276, 334, 384]
    );
    assert_eq!(outcome.stats.drops, 0);
}

#[test]
fn codel_drops_until_a_standing_queue_is_gone() {
    let last_delay = |queue| {
        let outcome = send(deep(queue), overload());
        let last = outcome.arrivals.last().unwrap();
        last.at - Duration::from_micros(909) * last.number
    };
    assert!(last_delay(Queue::DropTail) > ms(900));
    assert!(last_delay(Queue::Codel(Codel::default())) < ms(50));
}

#[test]
fn red_holds_the_queue_between_its_thresholds() {
    let red = Queue::Red(Red::new(Size::Packets(20), Size::Packets(60)));
    let stats = send(deep(red), overload()).stats;
    let mean_wait = stats.waited / stats.sent as u32;
    assert!(mean_wait > ms(20) && mean_wait < ms(60), "{mean_wait:?}");

    let burst = send(deep(red), stream(100, ms(0))).stats;
    assert_eq!(burst.drops, 0, "a short burst hardly moves the average");
    assert!(
        send(deep(red), overload().take(700).map(capable))
            .stats
            .marks
            > 0
    );
}

#[test]
fn fq_codel_lets_a_sparse_flow_pass_a_long_queue() {
    let sparse = Probe {
        port: 2000,
        ..Probe::at(ms(20))
    };
    let outcome = send(
        deep(Queue::FqCodel(Codel::default())),
        stream(100, ms(0)).chain([sparse]),
    );
    let arrival = outcome
        .arrivals
        .iter()
        .find(|arrival| arrival.number == 100);
    assert!(arrival.unwrap().at <= ms(20 + 12));
}

#[test]
fn fq_codel_shares_bytes_evenly_and_drops_from_the_longest_queue() {
    // One flow offers twice the link's rate, and the other exactly its fair half.
    let probes = stream(5000, Duration::from_micros(400))
        .zip(0..)
        .map(|(probe, index)| Probe {
            port: if index % 5 == 0 { 2000 } else { 1000 },
            ..probe
        });
    let config = deep(Queue::FqCodel(Codel::default())).with_buffer(Size::Packets(50));
    let numbers = send(config, probes).numbers();
    assert_eq!(
        numbers.iter().filter(|&number| number % 5 == 0).count(),
        1000
    );
}

proptest! {
    #![proptest_config(ProptestConfig {
        cases: 64,
        rng_seed: proptest::test_runner::RngSeed::Fixed(1),
        failure_persistence: None,
        ..ProptestConfig::default()
    })]

    #[test]
    fn every_packet_is_delivered_or_counted(
        discipline in 0..7usize,
        policed in any::<bool>(),
        aggregate in 0..3u64,
        buffer in 0..40usize,
        traffic in prop::collection::vec((0..1500u64, 0..4u16, 40..=1500u16, 0..4usize), 1..400),
    ) {
        let queue = [
            Queue::DropTail,
            Queue::Red(Red::new(Size::Packets(1), Size::Packets(2))),
            Queue::Codel(Codel::default()),
            Queue::FqCodel(Codel::default()),
            Queue::Step(Size::Packets(2)),
            Queue::Pie(Pie::default().with_target(ms(1))),
            Queue::DualPi2(DualPi2::default().with_target(ms(1))),
        ][discipline];
        let mut config = deep(queue)
            .with_aggregate(ms(aggregate))
            .with_buffer(Size::Packets(buffer))
            .with_port_delay(1, ms(3))
            .with_faults(|faults| {
                (faults.loss, faults.duplicate, faults.reorder) = (0.05, 0.05, 0.05);
                (faults.jitter, faults.reorder_delay) = (ms(1), ms(4));
            });
        config.policer = policed.then(|| Policer::new(Rate::from_bits_per_second(13e6), 5000));
        let mut at = Duration::ZERO;
        let Outcome { arrivals, stats } = send(config, traffic.iter().map(|&(gap, port, length, ecn)| {
            at += Duration::from_micros(gap / 2);
            Probe { at, port, length, ecn: [Ecn::NotEct, Ecn::Ect0, Ecn::Ect1, Ecn::Ce][ecn] }
        }));
        prop_assert_eq!(traffic.len() as u64, stats.sent + stats.drops + stats.lost);
        prop_assert_eq!(arrivals.len() as u64, stats.sent + stats.duplicated);
        prop_assert!(arrivals.is_sorted_by_key(|arrival| arrival.at));
    }
}
