//! UDP sockets and the IP socket: who gets a datagram, and the bounded queues in both directions.

use std::collections::VecDeque;
use std::net::{IpAddr, SocketAddr};

use slab::Slab;
use smoltcp::wire::UDP_HEADER_LEN;

use super::fragments::Fragmenter;
use super::port_map::{ANY, PortMap};
use super::schedule::SlotQueue;
use super::table::Table;
use super::{Config, Event, SocketId};
use crate::tcp::Error;
use crate::wire::ip::{self, DEFAULT_HOP_LIMIT, canonical, is_unicast};
use crate::wire::{IpMarking, udp};

/// Packets wait here only while the device is full.
const SEND_BUFFER: usize = 256 << 10;
/// What a queued datagram costs beyond its payload: its entry, and the allocator's header.
const DATAGRAM_OVERHEAD: usize = size_of::<(Datagram, Box<[u8]>)>() + 16;
/// An empty queue keeps room for no more datagrams than this.
const IDLE_QUEUE: usize = 4;

/// The settings of a UDP socket. The IP socket has only `receive_buffer`.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
#[non_exhaustive]
pub struct DatagramOptions {
    /// If set, datagrams from anybody else are not for this socket.
    pub peer: Option<SocketAddr>,
    /// The IPv4 type of service or IPv6 traffic class.
    pub tos: u8,
    /// The IPv4 TTL or IPv6 hop limit. Zero counts as one. Default: 64.
    pub hop_limit: u8,
    /// Forbids fragments: routers drop a datagram that is too large, and a send refuses one.
    pub dont_fragment: bool,
    /// How many bytes may wait to be received. Default: 4 MiB, about 30 ms at 1 Gbit/s.
    pub receive_buffer: usize,
}

impl Default for DatagramOptions {
    fn default() -> DatagramOptions {
        DatagramOptions {
            peer: None,
            tos: 0,
            hop_limit: DEFAULT_HOP_LIMIT,
            dont_fragment: false,
            receive_buffer: 4 << 20,
        }
    }
}

/// What was received into a buffer.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
#[non_exhaustive]
pub struct Datagram {
    /// How many bytes of the buffer it filled.
    pub len: usize,
    /// Whether there were more, which are lost.
    pub is_truncated: bool,
    /// Who sent it. On the IP socket, both ports are 0.
    pub source: SocketAddr,
    /// Where it was sent to, and so where a reply should come from.
    pub destination: SocketAddr,
}

pub(crate) struct Socket {
    id: SocketId,
    pub local: SocketAddr,
    pub options: DatagramOptions,
    /// Datagrams that found no room.
    pub dropped: u64,
    queue: VecDeque<(Datagram, Box<[u8]>)>,
    queued: usize,
}

impl Socket {
    pub fn is_readable(&self) -> bool {
        !self.queue.is_empty()
    }

    /// The addresses of a datagram to `to`, as they go on the wire. Its source is the one `asked`
    /// for, or else the socket's, or else the one that the device has `routed`, or the stack's first.
    pub fn addresses(
        &self,
        config: &Config,
        (asked, routed): (Option<SocketAddr>, Option<IpAddr>),
        to: SocketAddr,
    ) -> Result<(SocketAddr, SocketAddr), Error> {
        let to = canonical(to);
        if !is_unicast(to.ip()) || to.port() == 0 {
            return Err(Error::InvalidAddress);
        }
        let mut from = canonical(asked.unwrap_or(self.local));
        if from.ip().is_unspecified() {
            let source = routed.or_else(|| config.source_for(to.ip()));
            from.set_ip(source.ok_or(Error::NoAddress)?);
        }
        let is_ours = from.port() == self.local.port()
            && ip::covers(self.local.ip(), from.ip())
            && (config.is_local(from.ip()) || routed == Some(from.ip()));
        let is_usable = is_unicast(from.ip()) && from.port() != 0 && from.is_ipv4() == to.is_ipv4();
        match is_usable && (is_ours || self.local == ANY) {
            true => Ok((from, to)),
            false => Err(Error::NoAddress),
        }
    }

    /// The longest payload that it can send to `to`, by a route with this `mtu`.
    pub fn max_payload(&self, to: IpAddr, mtu: usize) -> usize {
        match self.options.dont_fragment {
            true => mtu.saturating_sub(ip::header_len(to) + UDP_HEADER_LEN),
            false => usize::MAX,
        }
        .min(udp::max_payload(to))
    }

    /// The packet that carries a datagram of at most [`max_payload`](Socket::max_payload) bytes.
    pub fn packet(&self, addresses: (SocketAddr, SocketAddr), payload: &[u8]) -> Vec<u8> {
        let marking = IpMarking {
            hop_limit: self.options.hop_limit,
            ..self.options.tos.into()
        };
        udp::packet(addresses, marking, self.options.dont_fragment, payload)
    }
}

/// All datagram sockets of a stack, and the packets that they have yet to send.
pub(crate) struct Datagrams {
    sockets: Slab<Socket>,
    by_port: PortMap,
    /// The slot of the socket that takes what nothing else does.
    ip_socket: Option<usize>,
    last_serial: u64,
    readable: SlotQueue,
    writable: SlotQueue,
    /// The sockets that found the outbox full.
    blocked: SlotQueue,
    outbox: VecDeque<(IpAddr, Vec<u8>)>,
    queued: usize,
    pub fragmenter: Fragmenter,
    /// Datagrams that the device sent for the stack, past its queue.
    pub sent_by_device: u64,
}

/// Sockets.
impl Datagrams {
    pub(super) fn new(fragmenter: Fragmenter) -> Datagrams {
        Datagrams {
            sockets: Slab::new(),
            by_port: PortMap::default(),
            ip_socket: None,
            last_serial: 0,
            readable: SlotQueue::default(),
            writable: SlotQueue::default(),
            blocked: SlotQueue::default(),
            outbox: VecDeque::new(),
            queued: 0,
            fragmenter,
            sent_by_device: 0,
        }
    }

    pub(super) fn has_packet(&self) -> bool {
        !self.outbox.is_empty()
    }

    pub(super) fn has_port(&self, port: u16) -> bool {
        self.by_port.has_port(port)
    }

    /// Within a family, two sockets on a port must both name an address, and not the same one.
    pub(super) fn bind_udp(&mut self, local: SocketAddr) -> Result<SocketId, Error> {
        let clashes = |other: IpAddr| {
            other.is_ipv4() == local.is_ipv4()
                && (ip::covers(other, local.ip()) || ip::covers(local.ip(), other))
        };
        if (self.by_port.on_port(local.port())).any(|(other, _)| clashes(other)) {
            return Err(Error::AddressInUse);
        }
        let id = self.insert(local);
        self.by_port.insert(local, id.slot);
        Ok(id)
    }

    pub(super) fn bind_ip(&mut self) -> Result<SocketId, Error> {
        if self.ip_socket.is_some() {
            return Err(Error::AddressInUse);
        }
        let id = self.insert(ANY);
        self.ip_socket = Some(id.slot);
        Ok(id)
    }

    fn insert(&mut self, local: SocketAddr) -> SocketId {
        self.last_serial += 1;
        let id = SocketId {
            serial: self.last_serial,
            slot: self.sockets.vacant_key(),
        };
        self.sockets.insert(Socket {
            id,
            local,
            options: DatagramOptions::default(),
            dropped: 0,
            queue: VecDeque::new(),
            queued: 0,
        });
        id
    }

    pub fn get(&self, id: SocketId) -> Result<&Socket, Error> {
        let socket = self.sockets.get(id.slot).filter(|socket| socket.id == id);
        socket.ok_or(Error::UnknownId)
    }

    pub fn get_mut(&mut self, id: SocketId) -> Result<&mut Socket, Error> {
        self.get(id)?;
        Ok(&mut self.sockets[id.slot])
    }

    pub(super) fn close(&mut self, id: SocketId, table: &mut Table) {
        if self.get(id).is_ok() {
            let socket = self.sockets.remove(id.slot);
            table.refund(socket.queued);
            self.by_port.remove(socket.local.port(), id.slot);
            self.ip_socket.take_if(|slot| *slot == id.slot);
        }
    }

    #[inline]
    pub(super) fn has_event(&self) -> bool {
        !self.readable.is_empty() || !self.writable.is_empty()
    }

    pub(super) fn pop_event(&mut self) -> Option<Event> {
        let next = |slots: &mut SlotQueue| {
            std::iter::from_fn(|| slots.pop()).find_map(|slot| Some(self.sockets.get(slot)?.id))
        };
        (next(&mut self.readable).map(Event::DatagramReadable))
            .or_else(|| next(&mut self.writable).map(Event::DatagramWritable))
    }
}

/// Receiving.
impl Datagrams {
    /// Gives a datagram to its UDP socket. Returns false if it has none.
    pub(super) fn deliver_udp(
        &mut self,
        (from, to): (SocketAddr, SocketAddr),
        payload: &[u8],
        is_local: bool,
        table: &mut Table,
    ) -> bool {
        let is_peer = |slot: usize| {
            let peer = self.sockets[slot].options.peer;
            peer.is_none_or(|peer| canonical(peer) == from)
        };
        let slot = self.by_port.find(to, |slot| is_local && is_peer(slot));
        let slot = slot.filter(|&slot| to.port() != 0 && is_peer(slot));
        slot.map(|slot| self.enqueue(slot, (from, to), payload, table))
            .is_some()
    }

    /// Gives a packet to the IP socket. Returns false if there is none.
    pub(super) fn deliver_ip(
        &mut self,
        (from, to): (IpAddr, IpAddr),
        packet: impl FnOnce() -> Vec<u8>,
        table: &mut Table,
    ) -> bool {
        let addresses = ((from, 0).into(), (to, 0).into());
        (self.ip_socket)
            .map(|slot| self.enqueue(slot, addresses, &packet(), table))
            .is_some()
    }

    fn enqueue(
        &mut self,
        slot: usize,
        (source, destination): (SocketAddr, SocketAddr),
        bytes: &[u8],
        table: &mut Table,
    ) {
        let socket = &mut self.sockets[slot];
        let (cost, was_readable) = (bytes.len() + DATAGRAM_OVERHEAD, socket.is_readable());
        let is_full = was_readable && socket.queued + bytes.len() > socket.options.receive_buffer;
        if is_full || !table.charge(cost, socket.queued) {
            socket.dropped += 1;
            return;
        }
        let datagram = Datagram {
            len: bytes.len(),
            is_truncated: false,
            source,
            destination,
        };
        socket.queued += cost;
        socket.queue.push_back((datagram, bytes.into()));
        if !was_readable {
            self.readable.push(slot);
        }
    }

    /// Takes a socket's oldest datagram. What does not fit `buffer` is lost.
    pub(super) fn receive(
        &mut self,
        id: SocketId,
        buffer: &mut [u8],
        table: &mut Table,
    ) -> Result<Datagram, Error> {
        let socket = self.get_mut(id)?;
        let (mut datagram, bytes) = socket.queue.pop_front().ok_or(Error::WouldBlock)?;
        if socket.queue.is_empty() {
            socket.queue.shrink_to(IDLE_QUEUE);
        }
        socket.queued -= bytes.len() + DATAGRAM_OVERHEAD;
        table.refund(bytes.len() + DATAGRAM_OVERHEAD);
        datagram.is_truncated = bytes.len() > buffer.len();
        datagram.len = bytes.len().min(buffer.len());
        buffer[..datagram.len].copy_from_slice(&bytes[..datagram.len]);
        Ok(datagram)
    }
}

/// Sending.
impl Datagrams {
    /// Queues the packet that `make` gives for the socket, in fragments if it exceeds `mtu`.
    pub fn send(
        &mut self,
        id: SocketId,
        (to, mtu): (IpAddr, usize),
        make: impl FnOnce(&Socket) -> Vec<u8>,
    ) -> Result<(), Error> {
        let socket = self.get(id)?;
        if self.queued >= SEND_BUFFER {
            self.blocked.push(id.slot);
            return Err(Error::WouldBlock);
        }
        self.fragmenter.fit(make(socket), mtu, |packet| {
            self.queued += packet.len();
            self.outbox.push_back((to, packet));
        })
    }

    /// The next packet to send, with its destination.
    pub(super) fn poll_transmit(&mut self) -> Option<(IpAddr, Vec<u8>)> {
        let (destination, packet) = self.outbox.pop_front()?;
        self.queued -= packet.len();
        // Senders wake to room for many datagrams, not for one.
        while self.queued <= SEND_BUFFER / 2
            && let Some(slot) = self.blocked.pop()
        {
            self.writable.push(slot);
        }
        Some((destination, packet))
    }

    /// The device, which sends for the socket on `local`, has room again.
    pub fn note_writable(&mut self, local: SocketAddr) {
        let mut on_port = self.by_port.on_port(local.port());
        if let Some((_, slot)) = on_port.find(|&(ip, _)| ip == local.ip()) {
            self.writable.push(slot);
        }
    }
}
