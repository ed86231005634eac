//! Delivery in bursts.

use super::*;

#[test]
fn packets_go_on_together_at_each_multiple_of_the_period() {
    let config = path().with_aggregate(ms(4));
    let outcome = send(config.clone(), stream(9, ms(0)));
    assert_eq!(outcome.millis(), [14, 14, 14, 14, 18, 18, 18, 18, 22]);
    assert!(outcome.numbers().is_sorted());

    let lone = send(config, [100, 203, 304].map(|at| Probe::at(ms(at))));
    assert_eq!(lone.millis(), [114, 214, 318]);
    assert_eq!(lone.stats.waited, Duration::ZERO);
}

#[test]
fn the_rate_and_the_drops_stay_as_they_were() {
    // The period is no whole number of packets.
    let period = Duration::from_micros(2700);
    let plain = send(path(), load(1.5, 2));
    let bursty = send(path().with_aggregate(period), load(1.5, 2));
    assert_eq!(plain.numbers(), bursty.numbers());
    for (plain, bursty) in plain.arrivals.iter().zip(&bursty.arrivals) {
        assert!((plain.at..plain.at + period).contains(&bursty.at));
    }
}

#[test]
fn tcp_fills_the_link_though_its_acks_come_in_bursts_too() {
    let (mut sim, _) = settled(path().with_aggregate(ms(4)), &[tcp::Options::default()]);
    sim.tap(|sighting| {
        if !sighting.outgoing {
            let released = sighting.now - ms(10);
            assert_eq!(released.as_nanos() % 4_000_000, 0, "{:?}", sighting.side);
        }
    });
    let (_, utilization) = wait_and_utilization(&mut sim, ms(5000));
    assert!(utilization > 0.95, "{utilization}");
}
