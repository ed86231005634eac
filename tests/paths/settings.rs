//! The options that experiments vary: the initial window, the least RTO and delayed ACKs.

use std::cell::RefCell;
use std::rc::Rc;

use super::*;

/// The times at which the client sends data, and at which the server sends anything.
fn watch(sim: &mut Simulator) -> Rc<RefCell<[Vec<Duration>; 2]>> {
    let (times, start) = (Rc::<RefCell<[Vec<Duration>; 2]>>::default(), sim.now());
    let seen = times.clone();
    sim.tap(move |at| {
        if at.outgoing && (at.side == Side::Server || at.packet.tcp_payload_len() > 0) {
            seen.borrow_mut()[at.side as usize].push(at.now - start);
        }
    });
    times
}

#[test]
fn the_first_flight_and_that_after_a_pause_are_the_initial_window() {
    for (asked, expected) in [(None, 10), (Some(0), 1), (Some(4), 4), (Some(30), 30)] {
        let mut options = algorithm("reno");
        options.initial_window = asked;
        let mut sim = Simulator::new(path(100.0, ms(100)), 1);
        let connection = sim.connect(options).unwrap();
        for _ in 0..2 {
            let times = watch(&mut sim);
            sim.send(connection, Side::Client, 300_000);
            sim.run_for(secs(10));
            let first_round = times.borrow()[0].partition_point(|&at| at < ms(99));
            assert_eq!(first_round, expected, "{asked:?}");
        }
    }
}

#[test]
fn the_timeout_exceeds_the_round_trip_by_the_least_rto() {
    for (asked, margin) in [
        (None, ms(200)),
        (Some(ms(5)), ms(5)),
        (Some(secs(1)), secs(1)),
    ] {
        // Without SACK there is no loss probe to come first.
        let options = options(|options| (options.min_rto, options.sack) = (asked, false));
        let mut sim = Simulator::new(path(1000.0, ms(1)), 1);
        let connection = sim.connect(options).unwrap();
        sim.drop_if(|_| true);
        let times = watch(&mut sim);
        sim.send(connection, Side::Client, 100);
        sim.run_for(secs(2));
        let waited = times.borrow()[0][1];
        assert!(
            (margin + ms(1)..margin + ms(2)).contains(&waited),
            "{waited:?}"
        );
    }
}

#[test]
fn without_delayed_acks_each_segment_gets_its_own() {
    for (delayed, expected) in [(true, 100..=110), (false, 200..=200)] {
        let mut sim = Simulator::new(path(100.0, ms(100)), 1);
        let connection = sim
            .connect(options(|options| options.delayed_ack = delayed))
            .unwrap();
        let times = watch(&mut sim);
        sim.send(connection, Side::Client, 200 * 1448);
        sim.run_for(secs(5));
        let acks = times.borrow()[1].len();
        assert!(expected.contains(&acks), "{acks}");
    }
}
