//! The token-bucket policer.

use wmax::link::Policer;

use super::*;

/// A quarter of the link's rate, with a bucket of ten packets.
fn policed() -> Config {
    path().with_policer(Policer::new(Rate::from_bits_per_second(3e6), 15_000))
}

#[test]
fn a_burst_passes_up_to_the_bucket_however_long_the_link_was_idle() {
    let later = stream(30, ms(0)).map(|_| Probe::at(ms(86_400_000)));
    let outcome = send(policed(), stream(30, ms(0)).chain(later));
    assert!(outcome.numbers().into_iter().eq((0..10).chain(30..40)));
    assert_eq!((outcome.stats.drops, outcome.stats.policed), (40, 40));
}

#[test]
fn the_long_run_rate_is_the_policers_and_nothing_waits() {
    let Outcome { stats, .. } = send(policed(), load(1.0, 10));
    // The bucket, and a packet for each 4 ms of the 9.999 s.
    assert_eq!(stats.sent, 10 + 2499);
    assert_eq!(stats.offered, stats.sent + stats.policed);
    assert_eq!(stats.waited, Duration::ZERO);
    assert_eq!(send(policed(), load(0.25, 10)).stats.drops, 0);
}

#[test]
fn a_dropped_packet_leaves_its_tokens_to_a_shorter_one() {
    let lengths = [14_000, 1500, 1000, 40];
    let probes = lengths.map(|length| Probe {
        length,
        ..Probe::at(ms(0))
    });
    assert_eq!(send(policed(), probes).numbers(), [0, 2]);
}

#[test]
fn the_queues_drops_are_not_the_policers() {
    let stats = send(policed().with_buffer(Size::Packets(2)), stream(30, ms(0))).stats;
    assert_eq!((stats.sent, stats.drops, stats.policed), (3, 27, 20));
}
