//! PIE, beside RFC 8033.

use wmax::link::{Change, Pie};

use super::*;

fn pie() -> Config {
    deep(Queue::Pie(Pie::default()))
}

fn edited(edit: impl FnOnce(&mut Pie)) -> Config {
    let mut settings = Pie::default();
    edit(&mut settings);
    deep(Queue::Pie(settings))
}

/// The numbers of the packets that did not arrive, up to the last that did.
fn missing(outcome: &Outcome) -> Vec<u32> {
    let numbers = outcome.numbers();
    let gaps = numbers.windows(2).flat_map(|pair| pair[0] + 1..pair[1]);
    gaps.collect()
}

#[test]
fn the_delay_settles_at_the_target_under_any_unresponsive_overload() {
    for (overload, target) in [(1.05, 15), (1.5, 15), (3.0, 15), (1.5, 40)] {
        let config = deep(Queue::Pie(Pie::default().with_target(ms(target))));
        let outcome = send(config, load(overload, 20));
        let wait = mean(outcome.since(ms(10_000)).map(Arrival::wait));
        assert_near(wait, target as f64, 0.1);
        assert_near(outcome.since(ms(10_000)).count() as f64, 10_000.0, 0.01);
    }
}

#[test]
fn the_delay_settles_at_the_target_under_tcp() {
    let (mut sim, _) = settled(pie(), &vec![tcp::Options::default(); 5]);
    let (wait, utilization) = wait_and_utilization(&mut sim, ms(20_000));
    assert_near(wait, 15.0, 0.15);
    assert!(utilization > 0.97, "{utilization}");
}

#[test]
fn a_burst_is_spared_for_the_allowance() {
    let first_drop = |config| missing(&send(config, load(4.0, 1)))[0] / 4;
    assert!((150..165).contains(&first_drop(pie())));
    assert!(first_drop(edited(|pie| pie.max_burst = ms(0))) < 150);
}

#[test]
fn auto_tuning_starts_gently() {
    // The delay grows by 0.7 ms an update. Undivided, the steps would add up to 8% within 0.6 s.
    let outcome = send(edited(|pie| pie.max_burst = ms(0)), load(1.05, 2));
    let early = missing(&outcome).into_iter().filter(|&number| number < 630);
    assert!(early.count() <= 3);
    assert!(outcome.stats.drops > 20);
}

#[test]
fn it_marks_below_the_ecn_threshold_and_drops_above_it() {
    let capable = || load(1.3, 10).map(|probe| probe.with_ecn(Ecn::Ect0));
    let outcome = send(pie(), capable());
    let last_mark = outcome.arrivals.iter().rfind(|arrival| arrival.is_marked());
    let first_mark = outcome.arrivals.iter().find(|arrival| arrival.is_marked());
    assert!(first_mark.unwrap().number < missing(&outcome)[0]);
    // Holding this load takes a probability of 23%.
    assert!(last_mark.unwrap().sent.at < ms(5000));
    assert_near(mean(outcome.since(ms(5000)).map(Arrival::wait)), 15.0, 0.1);

    assert_eq!(
        send(edited(|pie| pie.ecn = false), capable()).stats.marks,
        0
    );
}

#[test]
fn derandomization_keeps_drops_apart() {
    let closest = |config| {
        let mut drops = missing(&send(config, load(1.02, 20)));
        drops.retain(|&number| number > 10_000);
        let gaps = drops.windows(2).map(|pair| pair[1] - pair[0]);
        gaps.min().unwrap()
    };
    assert!(closest(pie()) <= 2);
    assert!(closest(edited(|pie| pie.derandomize = true)) >= 8);
}

#[test]
fn an_idle_century_forgets_the_congestion_and_renews_the_allowance() {
    let century = ms(100 * 365 * 86_400_000);
    let burst = stream(400, ms(1) / 4).map(|probe| Probe::at(century + probe.at));
    let outcome = send(pie(), load(3.0, 3).chain(burst));
    assert_eq!(outcome.since(century).count(), 400);
}

#[test]
fn a_link_that_stands_still_for_a_century_goes_on() {
    let century = ms(100 * 365 * 86_400_000);
    let rate = |bits| Change::Rate(Rate::from_bits_per_second(bits));
    // The last packet to leave has waited for a nanosecond more than the target.
    let config = edited(|pie| pie.target = ms(15) - Duration::from_nanos(1))
        .with_change(Duration::from_micros(15_500), rate(0.0))
        .with_change(century, rate(12e6));
    assert_eq!(send(config, stream(100, ms(0))).stats.sent, 100);
}
