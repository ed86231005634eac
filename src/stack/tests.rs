//! What only a built-in device or the simulator can ask of a stack.

use std::time::Duration;

use super::{Config, Stack};
use crate::Instant;
use crate::tcp::{Error, Options};
use crate::wire::{Ecn, Incoming, Packet};

#[test]
fn a_held_connection_sends_nothing_and_still_times_out() {
    let mut config = Config::new([1; 16]);
    config.addresses.push([10, 0, 0, 1].into());
    let mut stack = Stack::new(config);
    let options = Options {
        connect_timeout: Duration::from_secs(5),
        ..Options::default()
    };
    let (peer, mut now) = (([10, 0, 0, 2], 80).into(), Instant::ZERO);
    let id = stack.connect(now, None, peer, options).unwrap();
    let endpoints = *stack.table.get(id).unwrap().endpoints();
    stack.set_held(&endpoints, true);
    while let Some(deadline) = stack.next_deadline() {
        now = deadline;
        assert!(stack.poll_transmit(now).is_none());
    }
    assert_eq!(stack.error(id), Some(Error::TimedOut));
    assert_eq!(now - Instant::ZERO, Duration::from_secs(5));
}

/// A stack with two full segments and a short one to send, all ECN-capable.
fn sender(ours: &str, theirs: &str, checksum_offload: bool) -> Stack {
    let [mut client, mut server] = [ours, theirs].map(|address| {
        let mut config = Config::new([1; 16]);
        config.addresses.push(address.parse().unwrap());
        config.checksum_offload = checksum_offload;
        Stack::new(config)
    });
    let options = Options {
        ecn: true,
        ..Options::default()
    };
    let (peer, now) = ((server.config.addresses[0], 80).into(), Instant::ZERO);
    server.listen(peer, options.clone()).unwrap();
    let id = client.connect(now, None, peer, options).unwrap();
    server.receive_packet(now, &client.poll_packet(now).unwrap());
    client.receive_packet(now, &server.poll_packet(now).unwrap());
    assert_eq!(client.write(now, id, &[7; 3001]), Ok(3001));
    client
}

#[test]
fn headers_that_are_written_late_are_the_same_as_those_written_at_once() {
    for (ours, theirs) in [("10.0.0.1", "10.0.0.2"), ("fd00::1", "fd00::2")] {
        for offload in [false, true] {
            let [mut eager, mut lazy] = [(); 2].map(|()| sender(ours, theirs, offload));
            for _ in 0..3 {
                let outgoing = eager.poll_transmit(Instant::ZERO).unwrap();
                let mut late = lazy.poll_packet(Instant::ZERO).unwrap();
                let mut whole = Packet::from_bytes(outgoing.to_vec().into());
                assert_eq!(late.to_vec(), outgoing.to_vec());
                assert_eq!(late.to_vec(), outgoing.to_packet().to_vec());
                assert_eq!(
                    (late.len(), late.ports(), late.flow_hash()),
                    (whole.len(), whole.ports(), whole.flow_hash())
                );

                // A mark must also reach headers that were written before it.
                let ecn = |packet: &Packet| Incoming::from(packet).ip().unwrap().ecn;
                assert_eq!(ecn(&late), Ecn::Ect0);
                assert!(late.mark_ce() && whole.mark_ce());
                assert_eq!((ecn(&late), late.to_vec()), (Ecn::Ce, whole.to_vec()));
            }
        }
    }
}
