//! The routing netlink requests that build a test network (rtnetlink(7)).

use std::io;
use std::net::IpAddr;
use std::os::fd::{AsRawFd, BorrowedFd};

use netlink_packet_core::{NLM_F_CREATE, NLM_F_EXCL, NLM_F_REPLACE};
use netlink_packet_route::RouteNetlinkMessage as Message;
use netlink_packet_route::link::{
    InfoData, InfoKind, InfoVeth, LinkAttribute, LinkFlags, LinkInfo, LinkMessage,
};
use netlink_packet_route::route::{
    RouteAttribute, RouteHeader, RouteMetric, RouteProtocol, RouteScope, RouteType,
};
use wmax::os::netlink::{Netlink, name_attribute, route_message};

/// Creates a veth pair: `name` here, and `peer` in the namespace `peer_namespace`.
pub fn add_veth(
    netlink: &mut Netlink,
    name: &str,
    peer: &str,
    peer_namespace: BorrowedFd<'_>,
) -> io::Result<()> {
    let mut far = LinkMessage::default();
    far.attributes = vec![
        name_attribute(peer)?,
        LinkAttribute::NetNsFd(peer_namespace.as_raw_fd()),
    ];
    let mut near = LinkMessage::default();
    near.attributes = vec![
        name_attribute(name)?,
        LinkAttribute::LinkInfo(vec![
            LinkInfo::Kind(InfoKind::Veth),
            LinkInfo::Data(InfoData::Veth(InfoVeth::Peer(far))),
        ]),
    ];
    (netlink.request(Message::NewLink(near), NLM_F_CREATE | NLM_F_EXCL)).map(drop)
}

/// Sets the longest packet that the interface `index` takes for segmentation, in both families.
pub fn set_gso_limit(netlink: &mut Netlink, index: u32, bytes: u32) -> io::Result<()> {
    let mut link = LinkMessage::default();
    link.header.index = index;
    link.attributes = vec![
        LinkAttribute::GsoMaxSize(bytes),
        LinkAttribute::GsoIpv4MaxSize(bytes),
    ];
    netlink.request(Message::SetLink(link), 0).map(drop)
}

/// Sets the `NOARP` flag of the interface `index`.
pub fn disable_arp(netlink: &mut Netlink, index: u32) -> io::Result<()> {
    let mut link = LinkMessage::default();
    link.header.index = index;
    (link.header.flags, link.header.change_mask) = (LinkFlags::Noarp, LinkFlags::Noarp);
    netlink.request(Message::SetLink(link), 0).map(drop)
}

/// Adds a route, in place of any other to the same network. Kernel sockets that use it
/// take its `metrics`, such as an algorithm.
pub fn add_route(
    netlink: &mut Netlink,
    (destination, prefix): (IpAddr, u8),
    interface: u32,
    gateway: Option<IpAddr>,
    metrics: Vec<RouteMetric>,
) -> io::Result<()> {
    let mut route = route_message(destination, prefix);
    route.header.table = RouteHeader::RT_TABLE_MAIN;
    route.header.protocol = RouteProtocol::Static;
    route.header.kind = RouteType::Unicast;
    route.attributes.push(RouteAttribute::Oif(interface));
    match gateway {
        Some(gateway) => (route.attributes).push(RouteAttribute::Gateway(gateway.into())),
        None => route.header.scope = RouteScope::Link,
    }
    if !metrics.is_empty() {
        route.attributes.push(RouteAttribute::Metrics(metrics));
    }
    (netlink.request(Message::NewRoute(route), NLM_F_CREATE | NLM_F_REPLACE)).map(drop)
}
