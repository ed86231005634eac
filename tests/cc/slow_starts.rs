//! The slow starts.

use wmax::cc::{Cause, Registry, Rig};

use crate::support::*;

fn reno_with(keys: &str) -> Rig {
    rig(&algorithm(&format!("reno:{keys}")))
}

fn growth_in_a_round(rig: &mut Rig) -> f64 {
    let before = rig.cwnd();
    rig.round();
    rig.cwnd() / before
}

#[test]
fn standard_doubles_each_round_however_the_acks_are_stretched() {
    for segments_per_ack in [1.0, 2.0, 44.0] {
        let mut rig = reno_with("slow_start=standard");
        rig.segments_per_ack = segments_per_ack;
        rig.rounds(6);
        assert_eq!(rig.cwnd(), 640.0);
    }
}

#[test]
fn with_the_limit_of_rfc5681_delayed_acks_give_half_the_growth() {
    let mut rig = reno_with("ack_limit=1");
    rig.segments_per_ack = 2.0;
    assert_eq!(growth_in_a_round(&mut rig), 1.5);
}

#[test]
fn an_ack_that_crosses_the_threshold_spends_the_rest_on_congestion_avoidance() {
    let mut rig = reno_with("");
    rig.lose_at(200.0);
    rig.set_cwnd(96.0);
    rig.ack(44.0);
    near("cwnd", rig.cwnd(), 100.4, 1e-9).unwrap();
}

#[test]
fn limited_adds_about_fifty_a_round_above_a_hundred() {
    let mut rig = reno_with("slow_start=limited");
    rig.rounds(3);
    assert_eq!(rig.cwnd(), 80.0);
    rig.rounds(2);
    for _ in 0..100 {
        let before = rig.cwnd();
        rig.round();
        within("a round's growth", rig.cwnd() - before, 45.0, 75.0).unwrap();
    }
}

#[test]
fn hystart_leaves_when_the_ack_train_spans_half_the_rtt() {
    let mut rig = reno_with("slow_start=hystart");
    // Up to 40 segments a round, the ACKs are more than 2 ms apart and form no train.
    rig.rounds(3);
    assert!(rig.controller.in_slow_start());
    rig.round();
    within("ssthresh", rig.controller.ssthresh(), 120.0, 122.0).unwrap();
}

#[test]
fn hystart_leaves_when_the_rtt_rises_and_a_timeout_rearms_it() {
    let mut rig = reno_with("slow_start=hystart");
    rig.round();
    rig.base_rtt = ms(113);
    rig.rounds(2);
    within("ssthresh", rig.controller.ssthresh(), 40.0, 50.0).unwrap();

    rig.set_cwnd(2000.0);
    rig.congest(Cause::Timeout);
    rig.rounds(8);
    within("ssthresh", rig.controller.ssthresh(), 16.0, 30.0).unwrap();
}

#[test]
fn hystart_plus_plus_grows_gently_for_five_rounds_after_the_rtt_rises() {
    let mut rig = reno_with("slow_start=hystart++");
    rig.rounds(4);
    rig.base_rtt = ms(113);
    rig.rounds(2);
    for _ in 0..4 {
        assert!(rig.controller.in_slow_start());
        near("growth", growth_in_a_round(&mut rig), 1.25, 0.001).unwrap();
    }
    assert!(!rig.controller.in_slow_start());
}

#[test]
fn hystart_plus_plus_resumes_doubling_when_the_rise_passes() {
    let mut rig = reno_with("slow_start=hystart++");
    rig.rounds(4);
    rig.base_rtt = ms(130);
    rig.rounds(2);
    assert!(growth_in_a_round(&mut rig) < 1.3);
    rig.base_rtt = ms(100);
    rig.round();
    assert_eq!(growth_in_a_round(&mut rig), 2.0);
}

#[test]
fn hystart_plus_plus_needs_eight_samples_in_a_round() {
    let mut rig = reno_with("slow_start=hystart++,pacing=true");
    for round in 0..8 {
        rig.base_rtt = ms(100 + 50 * round);
        rig.segments_per_ack = rig.flight() / 5.0;
        assert_eq!(growth_in_a_round(&mut rig), 2.0);
    }
}

#[test]
fn hystart_plus_plus_lasts_until_a_very_long_path_is_full_despite_jitter() {
    for jitter in [0, 20] {
        let mut random = fastrand::Rng::with_seed(1);
        let mut rig = Rig::new(&algorithm("cubic:slow_start=hystart++"), ms(1200));
        rig.capacity = 10e6 / 12_000.0;
        while rig.controller.in_slow_start() {
            rig.base_rtt = ms(1200 + random.u64(..=jitter));
            rig.ack(1.0);
        }
        assert!(rig.cwnd() >= 1000.0, "left at {}", rig.cwnd());
    }
}

#[test]
fn unpaced_hystart_plus_plus_credits_an_ack_with_eight_segments_at_most() {
    for (keys, cwnd) in [("pacing=false", 18.0), ("pacing=true", 20.0)] {
        let mut rig = reno_with(&format!("slow_start=hystart++,{keys}"));
        rig.ack(10.0);
        assert_eq!(rig.cwnd(), cwnd);
    }
}

#[test]
fn every_slow_start_pairs_with_every_algorithm_but_bbr() {
    for definition in Registry::builtin()
        .iter()
        .filter(|definition| !definition.name().starts_with("bbr"))
    {
        for slow_start in [
            "standard",
            "limited",
            "hystart",
            "hystart++",
            "search",
            "dispersion",
        ] {
            let spec = format!("{}:slow_start={slow_start}", definition.name());
            let mut rig = Rig::new(&algorithm(&spec), ms(25));
            // LEDBAT++ grows by its gain, which is a fifth on this path.
            let expected = if spec.starts_with("ledbat++") {
                1.2
            } else {
                2.0
            };
            assert!(
                (growth_in_a_round(&mut rig) - expected).abs() < 1e-12,
                "{spec}"
            );
        }
    }
}
