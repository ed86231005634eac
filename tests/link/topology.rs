//! Several links, and the paths over them.

use wmax::link::{Change, Layout, Size, Topology};

use super::*;

/// Sends the probes in order of time, and follows the deadlines until the links are empty.
fn cross(topology: &mut Topology, probes: &[Probe]) -> Vec<(u16, Duration)> {
    for probe in probes {
        topology.push(Instant::ZERO + probe.at, probe.packet(0));
    }
    let mut arrivals = Vec::new();
    while let Some(due) = topology.next_deadline() {
        let arrival = topology.pop_timed(due);
        arrivals
            .extend(arrival.map(|(at, packet)| (packet.ports().unwrap().1, at - Instant::ZERO)));
    }
    arrivals
}

fn to(port: u16, at: Duration) -> Probe {
    Probe {
        port,
        ..Probe::at(at)
    }
}

#[test]
fn each_port_takes_its_own_path() {
    let layout = Layout::in_series([path(), path(), path()])
        .with_port_path(1, [1])
        .with_port_path(2, [2, 0])
        .with_port_path(3, [])
        .with_port_path(4, [0, 7, 0]);
    let mut topology = Topology::new(layout, 1);
    let probes = [1000, 1, 2, 3, 4].map(|port| to(port, ms(100) * u32::from(port % 1000)));
    assert_eq!(
        cross(&mut topology, &probes),
        [(1000, 33), (1, 111), (2, 222), (3, 300), (4, 411)].map(|(port, at)| (port, ms(at)))
    );
    let end = Instant::ZERO + ms(500);
    let sent = topology
        .links(end)
        .iter_mut()
        .map(|link| link.stats(end).sent);
    assert_eq!(Vec::from_iter(sent), [3, 2, 2]);
}

#[test]
fn a_link_queues_in_order_of_arrival_however_late_the_caller_is() {
    // The first reaches the shared link at 11 ms, and the others at 10.5 and 11.5 ms.
    let layout = Layout::in_series([path(), path()]).with_port_path(1, [1]);
    let probes = [to(1000, ms(0)), to(1, ms(21) / 2), to(1, ms(23) / 2)];
    assert_eq!(
        cross(&mut Topology::new(layout, 1), &probes),
        [(1, ms(43) / 2), (1000, ms(45) / 2), (1, ms(47) / 2)]
    );
}

#[test]
fn what_one_link_delivers_the_next_is_offered() {
    let slow = Config::new(Rate::from_bits_per_second(6e6), ms(1)).with_buffer(Size::Packets(5));
    let layout = Layout::in_series([path().with_loss(0.1), slow, path().with_loss(0.1)]);
    let mut topology = Topology::new(layout, 7);
    let arrived = cross(&mut topology, &Vec::from_iter(stream(1000, ms(1)))).len();
    let end = Instant::ZERO + ms(2000);
    let mut offered = 1000;
    for link in topology.links(end) {
        let stats = link.stats(end);
        assert_eq!(
            (stats.offered, stats.sent + stats.drops + stats.lost),
            (offered, offered)
        );
        assert!(stats.sent < offered);
        offered = stats.sent;
    }
    assert_eq!(arrived as u64, offered);
}

#[test]
fn a_link_can_be_changed_and_given_packets_from_outside() {
    let mut topology = Topology::new(Layout::in_series([path(), path()]), 1);
    let links = topology.links(Instant::ZERO);
    links[1].change(Instant::ZERO, Change::Delay(ms(50)));
    links[0].push(Instant::ZERO, Probe::at(ms(0)).packet(0));
    assert_eq!(cross(&mut topology, &[]), [(1000, ms(62))]);
}
