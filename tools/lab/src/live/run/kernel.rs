//! Prepares the hosts' kernels for a scenario's flows.

use std::io;

use netlink_packet_route::route::RouteMetric;

use crate::live::{Dumbbell, Host};
use crate::scenario::{Flow, Scenario, StackKind, TcpSettings};

/// Linux heeds a route's least RTO only if that metric, `RTAX_RTO_MIN`, is locked.
const RTO_MIN_LOCK: u32 = 1 << 13;

pub(super) fn prepare(scenario: &Scenario, dumbbell: &Dumbbell) -> io::Result<()> {
    check_algorithms(scenario, &dumbbell.left)?;
    let settings = (scenario.kernel_settings())
        .map_err(|(cause, fix)| io::Error::other(format!("{cause}\n{fix}")))?;
    configure(&dumbbell.left, &dumbbell.right, &settings)?;
    configure(&dumbbell.right, &dumbbell.left, &settings)
}

/// Finds a missing algorithm before the run, rather than at the swap that asks for it.
fn check_algorithms(scenario: &Scenario, host: &Host) -> io::Result<()> {
    let flows = scenario
        .flows
        .iter()
        .filter(|flow| flow.stack == StackKind::Kernel);
    let background = scenario
        .background
        .iter()
        .filter(|web| web.stack == StackKind::Kernel);
    let mut algorithms = flows
        .flat_map(Flow::algorithms)
        .chain(background.map(|web| &web.cc));
    algorithms.try_for_each(|algorithm| host.listen_kernel(0, algorithm.name()).map(drop))
}

fn configure(host: &Host, peer: &Host, settings: &TcpSettings) -> io::Result<()> {
    let offers = [
        ("net.ipv4.tcp_sack", settings.sack),
        ("net.ipv4.tcp_timestamps", settings.timestamps),
        ("net.ipv4.tcp_window_scaling", settings.window_scale),
    ];
    for (key, _) in offers.into_iter().filter(|&(_, is_on)| !is_on) {
        host.namespace().sysctl(key, "0")?;
    }
    let mut metrics = Vec::from_iter(settings.initial_window.map(RouteMetric::InitCwnd));
    if let Some(time) = settings.min_rto {
        let millis = time.as_micros().div_ceil(1000) as u32;
        metrics.extend([RouteMetric::RtoMin(millis), RouteMetric::Lock(RTO_MIN_LOCK)]);
    }
    metrics.extend((!settings.delayed_ack).then_some(RouteMetric::QuickAck(1)));
    let mut peers = [peer.address(), peer.wmax_address()]
        .into_iter()
        .filter(|_| !metrics.is_empty());
    peers.try_for_each(|peer| {
        host.namespace()
            .set_route_metrics(Host::INTERFACE, peer, metrics.clone())
    })
}
