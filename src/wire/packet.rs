//! An owned packet, for links to queue, mark and damage.

use std::hash::Hasher;
use std::net::IpAddr;
use std::sync::OnceLock;

use bytes::Bytes;
use siphasher::sip::SipHasher13;
use smoltcp::wire::{IpProtocol, TcpPacket};

use super::ip::{self, IpHeader, MAX_PACKET_LEN, is_unicast};
use super::{Checksum, Ecn, Fields, Headers, Incoming, Received};

/// An owned IP packet. One that a stack made shares its payload with the send buffer, and puts off
/// writing its headers until something asks for their bytes. So a simulation neither copies nor
/// sums any data.
#[derive(Clone, Debug)]
pub struct Packet {
    /// Absent if `body` is the whole packet. It is boxed, because a link moves a packet from queue
    /// to queue and seldom looks inside.
    head: Option<Box<Head>>,
    body: Bytes,
    len: usize,
}

/// The headers of a TCP segment.
#[derive(Clone, Debug)]
struct Head {
    fields: Fields,
    /// The fields as bytes, once an [`Incoming`] has had to borrow them.
    written: OnceLock<Box<Headers>>,
    /// Those bytes leave the TCP checksum unfinished.
    checksum_pending: bool,
}

impl Head {
    fn write(&self, payload: &[u8], with_checksum: bool) -> Headers {
        let mut headers = Headers::EMPTY;
        headers.emit(&self.fields, payload.len());
        if with_checksum {
            headers.complete_checksum([payload]);
        }
        headers
    }
}

impl Packet {
    /// A packet with exactly these bytes, valid or not.
    pub fn from_bytes(bytes: Bytes) -> Packet {
        Packet {
            head: None,
            len: bytes.len(),
            body: bytes,
        }
    }

    /// A TCP segment. `written` is its headers, if they have been written already.
    #[inline]
    pub(crate) fn from_fields(
        fields: &Fields,
        written: Option<&Headers>,
        payload: Bytes,
        checksum_pending: bool,
    ) -> Packet {
        let head = Head {
            fields: *fields,
            written: written.map_or_else(OnceLock::new, |&it| Box::new(it).into()),
            checksum_pending,
        };
        Packet {
            len: fields.len() + payload.len(),
            head: Some(Box::new(head)),
            body: payload,
        }
    }

    /// The segment, if it can be had without parsing and would pass the checks on the way in.
    #[inline]
    pub(crate) fn segment(&self) -> Option<Received<'_>> {
        let fields = self.fields()?;
        let ends = &fields.endpoints;
        let is_valid = self.len <= MAX_PACKET_LEN
            && (is_unicast(ends.local_ip) && ends.local_port != 0)
            && (is_unicast(ends.remote_ip) && ends.remote_port != 0);
        debug_assert!(!is_valid || self.parses_as(&Received::from_fields(fields, &self.body)));
        is_valid.then(|| Received::from_fields(fields, &self.body))
    }

    fn parses_as(&self, segment: &Received<'_>) -> bool {
        let incoming = Incoming::from(self);
        (incoming.ip().and_then(|ip| incoming.tcp(&ip))).is_ok_and(|parsed| {
            (parsed.endpoints, parsed.header) == (segment.endpoints, segment.header)
                && (parsed.ecn, parsed.payload.len()) == (segment.ecn, segment.payload.len())
                && incoming.len() == self.len
        })
    }

    /// The length in bytes, headers included.
    #[inline]
    pub fn len(&self) -> usize {
        self.len
    }

    /// Whether there are no bytes at all.
    pub fn is_empty(&self) -> bool {
        self.len() == 0
    }

    /// The bytes, if they are contiguous, as they are after [`Packet::from_bytes`].
    #[inline]
    pub fn as_bytes(&self) -> Option<&Bytes> {
        self.head.is_none().then_some(&self.body)
    }

    /// Appends the bytes to `buffer`, with the checksums complete.
    pub fn write_to(&self, buffer: &mut Vec<u8>) {
        if let Some(head) = &self.head {
            buffer.extend_from_slice(head.write(&self.body, true).as_bytes());
        }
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
        self.addresses().map(|[source, _]| source)
    }

    /// The destination address, if the IP header can be read.
    pub fn destination(&self) -> Option<IpAddr> {
        self.addresses().map(|[_, destination]| destination)
    }

    /// The source and destination ports of a TCP or UDP packet.
    pub fn ports(&self) -> Option<(u16, u16)> {
        if let Some(Fields { endpoints, .. }) = self.fields() {
            return Some((endpoints.local_port, endpoints.remote_port));
        }
        let ip = self.parse_ip().filter(|ip| !ip.is_fragment)?;
        match (ip.protocol, &self.body[ip.header_len..]) {
            (IpProtocol::Tcp | IpProtocol::Udp, &[a, b, c, d, ..]) => {
                Some((u16::from_be_bytes([a, b]), u16::from_be_bytes([c, d])))
            }
            _ => None,
        }
    }

    /// A hash of the addresses and ports that is the same on every machine.
    pub fn flow_hash(&self) -> u64 {
        let mut hasher = SipHasher13::new();
        for address in self.addresses().into_iter().flatten() {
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
    #[inline]
    pub fn tcp_payload_len(&self) -> usize {
        match self.head {
            Some(_) => self.body.len(),
            None => self.parse_tcp_payload_len(),
        }
    }

    fn parse_tcp_payload_len(&self) -> usize {
        self.parse_ip()
            .filter(|ip| ip.protocol == IpProtocol::Tcp && !ip.is_fragment)
            .and_then(|ip| self.body.get(ip.header_len..ip.total_len))
            .and_then(|segment| TcpPacket::new_checked(segment).ok())
            .map_or(0, |tcp| tcp.payload().len())
    }

    pub(crate) fn is_udp(&self) -> bool {
        self.parse_ip()
            .is_some_and(|ip| ip.protocol == IpProtocol::Udp)
    }

    /// The ECN field.
    pub fn ecn(&self) -> Ecn {
        match self.fields() {
            Some(fields) => fields.marking.ecn(),
            None => self.parse_ip().map_or(Ecn::NotEct, |ip| ip.ecn),
        }
    }

    /// Marks the packet as having met congestion. Returns false if it is not ECN-capable.
    pub fn mark_ce(&mut self) -> bool {
        if self.ecn() == Ecn::NotEct {
            return false;
        }
        match &mut self.head {
            Some(head) => {
                head.fields.marking = head.fields.marking.with_ecn(Ecn::Ce);
                head.written.take();
            }
            None => self.edit(ip::mark_ce),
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

    #[inline]
    fn fields(&self) -> Option<&Fields> {
        self.head.as_ref().map(|head| &head.fields)
    }

    /// The source and the destination.
    fn addresses(&self) -> Option<[IpAddr; 2]> {
        match self.fields() {
            Some(Fields { endpoints, .. }) => Some([endpoints.local_ip, endpoints.remote_ip]),
            None => self.parse_ip().map(|ip| [ip.source, ip.destination]),
        }
    }

    fn parse_ip(&self) -> Option<IpHeader> {
        IpHeader::parse(self.as_bytes()?).ok()
    }
}

impl<'a> From<&'a Packet> for Incoming<'a> {
    fn from(packet: &'a Packet) -> Incoming<'a> {
        let whole = Incoming {
            owner: Some(&packet.body),
            ..Incoming::new(&packet.body)
        };
        let Some(head) = &packet.head else {
            return whole;
        };
        let write = || Box::new(head.write(&packet.body, !head.checksum_pending));
        Incoming {
            head: head.written.get_or_init(write).as_bytes(),
            rest: &packet.body,
            checksum: match head.checksum_pending {
                true => Checksum::Trusted,
                false => Checksum::Verify,
            },
            ..whole
        }
    }
}
