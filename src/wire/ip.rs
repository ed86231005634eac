//! IPv4 and IPv6 headers, behind one view.

use std::net::{IpAddr, Ipv4Addr, SocketAddr};

use smoltcp::wire::{IpProtocol, Ipv4Packet, Ipv6Packet};

use super::Invalid;

const V4_HEADER_LEN: usize = 20;
const V6_HEADER_LEN: usize = 40;
/// The usual TTL, as IANA recommends.
pub(crate) const DEFAULT_HOP_LIMIT: u8 = 64;
const FLOW_LABEL_MASK: u32 = (1 << 20) - 1;
/// The most that IPv4's length field can count, and so the size of the largest offloaded packet.
pub(crate) const MAX_PACKET_LEN: usize = 65_535;

/// Every IPv4 host takes packets of this size (RFC 791 §3.1).
pub(crate) const MIN_MTU_V4: usize = 576;

/// The least MTU of a link that has these addresses (RFC 8200 §5).
pub(crate) fn min_mtu(mut addresses: impl Iterator<Item = IpAddr>) -> usize {
    match addresses.any(|address| address.is_ipv6()) {
        true => 1280,
        false => MIN_MTU_V4,
    }
}

/// The ECN field of an IP header (RFC 3168 §5).
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq)]
pub enum Ecn {
    /// The transport does not understand marks.
    #[default]
    NotEct = 0,
    /// ECN-capable, codepoint 1.
    Ect1 = 1,
    /// ECN-capable, codepoint 0.
    Ect0 = 2,
    /// Congestion experienced: a router marked the packet instead of dropping it.
    Ce = 3,
}

impl Ecn {
    fn from_bits(bits: u8) -> Ecn {
        [Ecn::NotEct, Ecn::Ect1, Ecn::Ect0, Ecn::Ce][usize::from(bits & 3)]
    }
}

/// The fields of an IP header that tell routers how to treat a packet.
#[derive(Clone, Copy, Debug)]
pub(crate) struct IpMarking {
    /// The type of service or traffic class, whose low two bits are the ECN field.
    pub tos: u8,
    pub flow_label: u32,
    pub hop_limit: u8,
}

impl Default for IpMarking {
    fn default() -> IpMarking {
        IpMarking::from(0)
    }
}

impl From<u8> for IpMarking {
    fn from(tos: u8) -> IpMarking {
        IpMarking {
            tos,
            flow_label: 0,
            hop_limit: DEFAULT_HOP_LIMIT,
        }
    }
}

impl IpMarking {
    pub fn ecn(self) -> Ecn {
        Ecn::from_bits(self.tos)
    }

    pub fn with_ecn(self, ecn: Ecn) -> IpMarking {
        let tos = self.tos & !(Ecn::Ce as u8) | ecn as u8;
        IpMarking { tos, ..self }
    }
}

/// The length of a header with no options, in the family of `address`.
pub(crate) fn header_len(address: IpAddr) -> usize {
    if address.is_ipv4() {
        V4_HEADER_LEN
    } else {
        V6_HEADER_LEN
    }
}

/// Whether a socket bound to `bound` gets packets for `ip`: `0.0.0.0` covers IPv4, and `::` both
/// families.
pub(crate) fn covers(bound: IpAddr, ip: IpAddr) -> bool {
    bound == ip || (bound.is_unspecified() && (bound.is_ipv6() || ip.is_ipv4()))
}

/// Whether `address` names one host. TCP is unicast only (RFC 9293 §3.9.2.3).
pub(crate) fn is_unicast(address: IpAddr) -> bool {
    !address.is_unspecified() && !address.is_multicast() && address != Ipv4Addr::BROADCAST
}

/// The address as it appears in packets: not IPv4-mapped, and without a scope.
pub(crate) fn canonical(address: SocketAddr) -> SocketAddr {
    SocketAddr::new(address.ip().to_canonical(), address.port())
}

/// The most that a packet to `destination` can carry behind a header with no options.
pub(crate) fn max_payload(destination: IpAddr) -> usize {
    match destination {
        IpAddr::V4(_) => MAX_PACKET_LEN - V4_HEADER_LEN,
        IpAddr::V6(_) => MAX_PACKET_LEN,
    }
}

#[derive(Clone, Copy, Debug)]
pub(crate) struct IpHeader {
    pub source: IpAddr,
    pub destination: IpAddr,
    pub protocol: IpProtocol,
    pub ecn: Ecn,
    /// Options and extension headers included.
    pub header_len: usize,
    /// As the header claims; the caller checks it against the bytes at hand.
    pub total_len: usize,
    pub is_fragment: bool,
}

impl IpHeader {
    /// Reads the header at the start of `bytes`, which may stop short of the packet's end.
    #[inline]
    pub fn parse(bytes: &[u8]) -> Result<IpHeader, Invalid> {
        let header = match bytes.first().map(|first| first >> 4) {
            Some(4) if bytes.len() >= V4_HEADER_LEN => IpHeader::parse_v4(bytes),
            Some(6) if bytes.len() >= V6_HEADER_LEN => IpHeader::parse_v6(bytes)?,
            _ => return Err(Invalid::Malformed),
        };
        let plausible = V4_HEADER_LEN..=header.total_len.min(bytes.len());
        if plausible.contains(&header.header_len) {
            Ok(header)
        } else {
            Err(Invalid::Malformed)
        }
    }

    #[inline]
    fn parse_v4(bytes: &[u8]) -> IpHeader {
        let ip = Ipv4Packet::new_unchecked(bytes);
        IpHeader {
            source: ip.src_addr().into(),
            destination: ip.dst_addr().into(),
            protocol: ip.next_header(),
            ecn: Ecn::from_bits(ip.ecn()),
            header_len: ip.header_len().into(),
            total_len: ip.total_len().into(),
            is_fragment: ip.more_frags() || ip.frag_offset() != 0,
        }
    }

    fn parse_v6(bytes: &[u8]) -> Result<IpHeader, Invalid> {
        let ip = Ipv6Packet::new_unchecked(bytes);
        let (mut protocol, mut header_len) = (ip.next_header(), V6_HEADER_LEN);
        // These extension headers share one layout, and none concerns an end host (RFC 8200 §4).
        while matches!(
            protocol,
            IpProtocol::HopByHop | IpProtocol::Ipv6Route | IpProtocol::Ipv6Opts
        ) {
            let Some(&[next, words, _, segments_left]) = bytes.get(header_len..header_len + 4)
            else {
                return Err(Invalid::Malformed);
            };
            // With segments left in a routing header, it is for another host (RFC 8200 §4.4).
            if protocol == IpProtocol::Ipv6Route && segments_left > 0 {
                break;
            }
            protocol = next.into();
            header_len += 8 * (usize::from(words) + 1);
        }
        Ok(IpHeader {
            source: ip.src_addr().into(),
            destination: ip.dst_addr().into(),
            protocol,
            ecn: Ecn::from_bits(ip.traffic_class()),
            header_len,
            total_len: ip.total_len(),
            is_fragment: protocol == IpProtocol::Ipv6Frag,
        })
    }

    pub fn payload_len(&self) -> usize {
        self.total_len - self.header_len
    }
}

/// Writes a header of [`header_len`] bytes.
pub(crate) fn emit(
    buffer: &mut [u8],
    source: IpAddr,
    destination: IpAddr,
    protocol: IpProtocol,
    marking: impl Into<IpMarking>,
    payload_len: usize,
) {
    let IpMarking {
        tos,
        flow_label,
        hop_limit,
    } = marking.into();
    // No packet may leave with a TTL of zero (RFC 1122 §3.2.1.7).
    let hop_limit = hop_limit.max(1);
    match (source, destination) {
        (IpAddr::V4(source), IpAddr::V4(destination)) => {
            let mut ip = Ipv4Packet::new_unchecked(&mut buffer[..V4_HEADER_LEN]);
            ip.set_version(4);
            ip.set_header_len(V4_HEADER_LEN as u8);
            ip.set_dscp(tos >> 2);
            ip.set_ecn(tos & 3);
            ip.set_total_len(length_field(V4_HEADER_LEN + payload_len));
            // A packet that cannot be fragmented needs no identifier (RFC 6864 §4.1).
            ip.set_ident(0);
            ip.clear_flags();
            ip.set_dont_frag(true);
            ip.set_frag_offset(0);
            ip.set_hop_limit(hop_limit);
            ip.set_next_header(protocol);
            ip.set_src_addr(source);
            ip.set_dst_addr(destination);
            ip.fill_checksum();
        }
        (IpAddr::V6(source), IpAddr::V6(destination)) => {
            let mut ip = Ipv6Packet::new_unchecked(&mut buffer[..V6_HEADER_LEN]);
            ip.set_version(6);
            ip.set_traffic_class(tos);
            ip.set_flow_label(flow_label & FLOW_LABEL_MASK);
            ip.set_payload_len(length_field(payload_len));
            ip.set_next_header(protocol);
            ip.set_hop_limit(hop_limit);
            ip.set_src_addr(source);
            ip.set_dst_addr(destination);
        }
        _ => unreachable!("both ends of a flow are of one family"),
    }
}

/// BIG TCP leaves a length that does not fit at zero.
fn length_field(len: usize) -> u16 {
    len.try_into().unwrap_or(0)
}

/// Sets the ECN field of a header that [`IpHeader::parse`] accepts.
pub(super) fn mark_ce(header: &mut [u8]) {
    if header[0] >> 4 == 4 {
        let mut ip = Ipv4Packet::new_unchecked(header);
        let intact = ip.verify_checksum();
        ip.set_ecn(Ecn::Ce as u8);
        // A corrupt header must keep its wrong checksum.
        if intact {
            ip.fill_checksum();
        }
    } else {
        let mut ip = Ipv6Packet::new_unchecked(header);
        ip.set_traffic_class(ip.traffic_class() | Ecn::Ce as u8);
    }
}

/// Lets routers fragment a packet that [`emit`] began. IPv6 routers never do.
pub(super) fn allow_fragments(packet: &mut [u8]) {
    if packet[0] >> 4 == 4 {
        let mut ip = Ipv4Packet::new_unchecked(packet);
        ip.set_dont_frag(false);
        ip.fill_checksum();
    }
}
