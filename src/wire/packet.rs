//! An owned packet, for links to queue, mark and damage.

use std::hash::Hasher;
use std::net::IpAddr;

use bytes::Bytes;
use siphasher::sip::SipHasher13;
use smoltcp::wire::{IpProtocol, TcpPacket};

use super::ip::{self, IpHeader};
use super::{Checksum, Ecn, Headers, Incoming};

/// An owned IP packet. One that a stack made shares its payload with the send buffer and may put
/// off its checksum, so a simulation neither copies nor sums any data.
#[derive(Clone, Debug)]
pub struct Packet {
    /// Empty if `body` is the whole packet.
    headers: Headers,
    body: Bytes,
    checksum_pending: bool,
}

impl Packet {
    /// A packet with exactly these bytes, valid or not.
    pub fn from_bytes(bytes: Bytes) -> Packet {
        Packet::from_parts(Headers::EMPTY, bytes, false)
    }

    pub(super) fn from_parts(headers: Headers, body: Bytes, checksum_pending: bool) -> Packet {
        Packet {
            headers,
            body,
            checksum_pending,
        }
    }

    /// The length in bytes, headers included.
    #[inline]
    pub fn len(&self) -> usize {
        self.headers.as_bytes().len() + self.body.len()
    }

    /// Whether there are no bytes at all.
    pub fn is_empty(&self) -> bool {
        self.len() == 0
    }

    /// The bytes, if they are contiguous, as they are after [`Packet::from_bytes`].
    pub fn as_bytes(&self) -> Option<&Bytes> {
        self.headers.as_bytes().is_empty().then_some(&self.body)
    }

    /// Appends the bytes to `buffer`, with the checksums complete.
    pub fn write_to(&self, buffer: &mut Vec<u8>) {
        let mut headers = self.headers;
        if self.checksum_pending {
            headers.complete_checksum([&self.body[..]]);
        }
        buffer.extend_from_slice(headers.as_bytes());
        buffer.extend_from_slice(&self.body);
    }

    /// The bytes, with the checksums complete.
    pub fn to_vec(&self) -> Vec<u8> {
        let mut bytes = Vec::with_capacity(self.len());
        self.write_to(&mut bytes);
        bytes
    }

    /// The source address, if the IP header can be read.
    pub fn source(&self) -> Option<IpAddr> {
        self.ip().map(|ip| ip.source)
    }

    /// The destination address, if the IP header can be read.
    pub fn destination(&self) -> Option<IpAddr> {
        self.ip().map(|ip| ip.destination)
    }

    /// The source and destination ports of a TCP or UDP packet.
    pub fn ports(&self) -> Option<(u16, u16)> {
        let ip = self.ip().filter(|ip| !ip.is_fragment)?;
        match (ip.protocol, &self.head()[ip.header_len..]) {
            (IpProtocol::Tcp | IpProtocol::Udp, &[a, b, c, d, ..]) => {
                Some((u16::from_be_bytes([a, b]), u16::from_be_bytes([c, d])))
            }
            _ => None,
        }
    }

    /// A hash of the addresses and ports that is the same on every machine.
    pub fn flow_hash(&self) -> u64 {
        let mut hasher = SipHasher13::new();
        for address in self.ip().iter().flat_map(|ip| [ip.source, ip.destination]) {
            match address {
                IpAddr::V4(address) => hasher.write(&address.octets()),
                IpAddr::V6(address) => hasher.write(&address.octets()),
            }
        }
        let (source, destination) = self.ports().unwrap_or_default();
        hasher.write(&source.to_be_bytes());
        hasher.write(&destination.to_be_bytes());
        hasher.finish()
    }

    /// The bytes of TCP data; zero for any other packet.
    pub fn tcp_payload_len(&self) -> usize {
        if self.as_bytes().is_none() {
            return self.body.len();
        }
        self.ip()
            .filter(|ip| ip.protocol == IpProtocol::Tcp && !ip.is_fragment)
            .and_then(|ip| self.body.get(ip.header_len..ip.total_len))
            .and_then(|segment| TcpPacket::new_checked(segment).ok())
            .map_or(0, |tcp| tcp.payload().len())
    }

    pub(crate) fn is_udp(&self) -> bool {
        // Only TCP is composed in parts.
        self.as_bytes().is_some() && self.ip().is_some_and(|ip| ip.protocol == IpProtocol::Udp)
    }

    /// The ECN field.
    pub fn ecn(&self) -> Ecn {
        self.ip().map_or(Ecn::NotEct, |ip| ip.ecn)
    }

    /// Marks the packet as having met congestion. Returns false if it is not ECN-capable.
    pub fn mark_ce(&mut self) -> bool {
        if self.ecn() == Ecn::NotEct {
            return false;
        }
        if self.as_bytes().is_some() {
            self.edit(ip::mark_ce);
        } else {
            ip::mark_ce(self.headers.ip_mut());
        }
        true
    }

    /// Inverts one bit, counted modulo the packet's length, after the checksums are complete.
    pub fn flip_bit(&mut self, index: usize) {
        if let Some(byte) = (index / 8).checked_rem(self.len()) {
            self.edit(|bytes| bytes[byte] ^= 1 << (index % 8));
        }
    }

    fn edit(&mut self, change: impl FnOnce(&mut [u8])) {
        let mut bytes = self.to_vec();
        change(&mut bytes);
        *self = Packet::from_bytes(bytes.into());
    }

    fn head(&self) -> &[u8] {
        self.as_bytes()
            .map_or(self.headers.as_bytes(), |whole| whole)
    }

    fn ip(&self) -> Option<IpHeader> {
        IpHeader::parse(self.head()).ok()
    }
}

impl<'a> From<&'a Packet> for Incoming<'a> {
    fn from(packet: &'a Packet) -> Incoming<'a> {
        Incoming {
            path_mtu: None,
            arrived_at: None,
            big_tcp: false,
            head: packet.head(),
            rest: if packet.as_bytes().is_some() {
                &[]
            } else {
                &packet.body
            },
            owner: Some(&packet.body),
            checksum: if packet.checksum_pending {
                Checksum::Trusted
            } else {
                Checksum::Verify
            },
        }
    }
}
