//! The TCP engine: many connections, no I/O and no clock.
//!
//! A [`Stack`] is driven by three calls. [`receive`](Stack::receive) gives it a packet,
//! [`poll_transmit`](Stack::poll_transmit) takes one from it, and
//! [`next_deadline`](Stack::next_deadline) says when to poll again if nothing arrives. Time is an
//! argument, so the live driver, the simulator and a test script all run the same code.
//!
//! After any other call, poll for packets until there are none, and then for
//! [events](Stack::poll_event).
//!
//! ```
//! use wmax::Instant;
//! use wmax::stack::{Config, Stack};
//! use wmax::tcp::Options;
//! use wmax::wire::Incoming;
//!
//! fn host(address: &str, secret: u8) -> Stack {
//!     let mut config = Config::new([secret; 16]);
//!     config.addresses.push(address.parse().unwrap());
//!     Stack::new(config)
//! }
//!
//! fn carry(from: &mut Stack, to: &mut Stack, now: Instant) {
//!     while let Some(packet) = from.poll_transmit(now) {
//!         to.receive(now, Incoming::new(&packet.to_vec()));
//!     }
//! }
//!
//! let (mut client, mut server) = (host("10.0.0.1", 1), host("10.0.0.2", 2));
//! let (address, now) = ("10.0.0.2:80".parse()?, Instant::ZERO);
//! let listener = server.listen(address, Options::default())?;
//! let near = client.connect(now, None, address, Options::default())?;
//! carry(&mut client, &mut server, now); // SYN
//! carry(&mut server, &mut client, now); // SYN-ACK
//! client.write(now, near, b"hello")?;
//! carry(&mut client, &mut server, now); // ACK, with the data
//!
//! let far = server.accept(listener)?;
//! assert_eq!(server.read_bytes(now, far, 100)?, "hello");
//! # Ok::<(), Box<dyn std::error::Error>>(())
//! ```

mod budget;
mod calls;
mod config;
mod cookies;
pub(crate) mod datagrams;
mod demux;
pub(crate) mod ethernet;
mod events;
mod fragments;
mod id;
mod input;
mod listeners;
mod outbox;
mod port_map;
pub(crate) mod ports;
mod requests;
mod schedule;
mod secret;
mod table;
mod timers;

use std::fmt;
use std::net::SocketAddr;

pub use self::config::{Config, Counters, Limits};
use self::cookies::Cookies;
use self::datagrams::Datagrams;
pub use self::datagrams::{Datagram, DatagramOptions};
use self::demux::Demux;
use self::fragments::Fragmenter;
pub use self::id::{ConnectionId, Event, ListenerId, SocketId};
use self::input::Input;
use self::listeners::Listeners;
use self::ports::Ports;
pub use self::requests::Request;
use self::requests::Requests;
use self::secret::{Purpose, Secret};
use self::table::{Owner, Table};
use crate::Instant;
use crate::tcp::{Connection, Error, Handshake, Options, State, TraceRecord};
use crate::wire::{Endpoints, Incoming, Invalid, Outgoing, Packet};

/// A TCP/IP host. See the [module](self) for how to drive one.
pub struct Stack {
    config: Config,
    secret: Secret,
    table: Table,
    listeners: Listeners,
    cookies: Cookies,
    ports: Ports,
    requests: Requests,
    datagrams: Datagrams,
    input: Input,
    counters: Counters,
}

/// Packets and time.
impl Stack {
    /// A stack with no listeners and no connections.
    pub fn new(config: Config) -> Stack {
        let secret = Secret(config.secret);
        Stack {
            table: Table::new(&config, &secret),
            listeners: Listeners::default(),
            cookies: Cookies::new(secret),
            ports: Ports::new(secret),
            requests: Requests::new(secret.hash(Purpose::Table, ())),
            datagrams: Datagrams::new(Fragmenter::new(secret.hash(Purpose::Fragments, ()) as u32)),
            input: Input::default(),
            counters: Counters::default(),
            secret,
            config,
        }
    }

    /// Handles one IP packet. A bad one is [counted](Stack::counters) and dropped.
    pub fn receive(&mut self, now: Instant, packet: Incoming<'_>) {
        self.counters.packets_received += 1;
        let (demux, input, datagrams) = self.inputs(now, packet.path_mtu);
        match input.dispatch(&packet, demux, datagrams) {
            Ok(()) => {}
            Err(Invalid::Malformed) => self.counters.malformed += 1,
            Err(Invalid::Checksum) => self.counters.bad_checksum += 1,
        }
    }

    /// As [`receive`](Stack::receive), but a segment that another stack made is not parsed.
    #[inline]
    pub(crate) fn receive_packet(&mut self, now: Instant, packet: &Packet) {
        let Some(segment) = &packet.segment() else {
            return self.receive(now, packet.into());
        };
        self.counters.packets_received += 1;
        self.inputs(now, None).0.deliver(segment);
    }

    /// The parts that a packet can reach.
    #[inline]
    fn inputs(
        &mut self,
        now: Instant,
        path_mtu: Option<usize>,
    ) -> (Demux<'_>, &mut Input, &mut Datagrams) {
        let demux = Demux {
            config: &self.config,
            secret: &self.secret,
            table: &mut self.table,
            listeners: &mut self.listeners,
            cookies: &mut self.cookies,
            requests: &mut self.requests,
            counters: &mut self.counters,
            mtu: self.config.mtu.min(path_mtu.unwrap_or(usize::MAX)),
            now,
        };
        (demux, &mut self.input, &mut self.datagrams)
    }

    /// Runs the timers that are due, and returns the next packet to send.
    pub fn poll_transmit(&mut self, now: Instant) -> Option<Outgoing<'_>> {
        match self.find_segment(now) {
            true => self.table.emit(),
            false => self.poll_datagram(),
        }
    }

    /// As [`poll_transmit`](Stack::poll_transmit), but a segment's headers are not yet written.
    #[inline]
    pub(crate) fn poll_packet(&mut self, now: Instant) -> Option<Packet> {
        match self.find_segment(now) {
            true => self.table.take_packet(),
            false => self.poll_datagram().map(|datagram| datagram.to_packet()),
        }
    }

    /// Whether a TCP segment leaves next. ICMP goes before it.
    #[inline(always)]
    fn find_segment(&mut self, now: Instant) -> bool {
        !self.table.outbox.has_datagram() && self.table.find_packet(now)
    }

    #[inline]
    fn poll_datagram(&mut self) -> Option<Outgoing<'_>> {
        if !self.table.outbox.has_datagram() {
            // UDP goes last: it has no window, so it could keep a slow device from TCP for ever.
            let (destination, packet) = self.datagrams.poll_transmit()?;
            self.table.outbox.push_datagram(destination, packet);
        }
        self.table.outbox.emit_datagram()
    }

    /// When to call [`poll_transmit`](Stack::poll_transmit) next, or `None` if nothing is pending.
    /// Once that call has returned `None`, this is in the future. It may turn out to be early.
    #[inline]
    pub fn next_deadline(&self) -> Option<Instant> {
        match self.datagrams.has_packet() {
            true => Some(self.table.now),
            false => self.table.deadline(),
        }
    }

    /// Takes the place of [`poll_transmit`](Stack::poll_transmit) while the link has no room.
    ///
    /// It runs the timers that can end a connection: the connect timeout, the user timeout,
    /// keep-alive, linger and TIME-WAIT. Data that cannot leave counts as unacknowledged.
    pub fn run_timers(&mut self, now: Instant) {
        self.table.run_timers(now);
    }

    /// When to call [`run_timers`](Stack::run_timers) next. It holds until any other call.
    pub fn next_timer(&self) -> Option<Instant> {
        self.table.next_timer()
    }

    /// The next hint that a listener, a connection or a socket is worth calling again.
    #[inline]
    pub fn poll_event(&mut self) -> Option<Event> {
        // Callers ask several times for each packet, and mostly in vain.
        let has_event = self.listeners.has_event()
            || self.table.events.has_event()
            || self.datagrams.has_event();
        if has_event { self.pop_event() } else { None }
    }

    fn pop_event(&mut self) -> Option<Event> {
        self.listeners
            .pop_acceptable()
            .map(Event::Acceptable)
            .or_else(|| self.table.events.pop_event())
            .or_else(|| self.datagrams.pop_event())
    }

    /// The next record from any connection with [`Options::trace`] on.
    pub fn poll_trace(&mut self) -> Option<(ConnectionId, TraceRecord)> {
        self.table.events.pop_trace()
    }

    /// What the stack has done so far, and what it holds now.
    pub fn counters(&self) -> Counters {
        let mut counters = self.counters;
        self.table.fill_counters(&mut counters);
        counters.packets_sent += self.datagrams.sent_by_device;
        counters.requests = self.requests.len();
        counters
    }

    /// The settings that the stack was made with, and the addresses that it has now.
    pub fn config(&self) -> &Config {
        &self.config
    }

    /// What is left of the memory budget.
    pub(crate) fn free_memory(&self) -> usize {
        self.table.free_memory()
    }

    /// Numbers new connections from `counter`, which other stacks may share.
    pub(crate) fn number_from(&mut self, counter: std::sync::Arc<std::sync::atomic::AtomicU64>) {
        self.table.last_serial = counter;
    }

    /// Whether any connection that was [closed](Stack::close) still has data or a FIN to deliver.
    pub fn has_unfinished(&self) -> bool {
        self.table
            .owned_by(Owner::Orphan)
            .any(|(_, connection)| !connection.is_flushed())
    }

    /// Resets the connections that [`has_unfinished`](Stack::has_unfinished) counts.
    pub(crate) fn abort_unfinished(&mut self, now: Instant) {
        let orphans = self.table.owned_by(Owner::Orphan);
        let unfinished = orphans.filter(|(_, connection)| !connection.is_flushed());
        for id in unfinished.map(|(id, _)| id).collect::<Vec<_>>() {
            let _ = self.table.update(id, now, Connection::abort);
        }
    }

    /// Resets every request and connection that waits on a listener.
    pub(crate) fn reset_unaccepted(&mut self, now: Instant) {
        self.reset_requests(|_| true);
        for id in self
            .table
            .select(|owner, _| matches!(owner, Owner::HalfOpen(_) | Owner::Backlog))
        {
            let _ = self.table.update(id, now, Connection::abort);
        }
    }

    /// How many connections have ended before their peers had all that was written.
    pub(crate) fn undelivered(&self) -> u64 {
        self.table.undelivered
    }

    /// Whether a connection still needs its port. It can be asked after [`Stack::close`].
    pub(crate) fn is_active(&self, id: ConnectionId) -> bool {
        self.table.is_active(id)
    }

    /// A number that changes whenever a connection stops being [active](Stack::is_active).
    pub(crate) fn endings(&self) -> u64 {
        self.table.endings
    }
}

/// Connections by their addresses, for a device that keeps track of flows.
impl Stack {
    pub(crate) fn has_connection(&self, endpoints: &Endpoints) -> bool {
        self.table.find(endpoints).is_some() || self.requests.contains(endpoints)
    }

    /// Stops a connection from sending while the device has no room for it, or lets it go on.
    pub(crate) fn set_held(&mut self, endpoints: &Endpoints, is_held: bool) {
        self.table.set_held(endpoints, is_held);
    }

    /// Whether a connection uses SACK, once its handshake has settled that.
    pub(crate) fn uses_sack(&self, now: Instant, endpoints: &Endpoints) -> Option<bool> {
        let (_, _, connection) = self.table.find(endpoints)?;
        let is_opening = matches!(connection.state(), State::SynSent | State::SynReceived);
        (!is_opening).then(|| connection.stats(now).sack)
    }
}

/// Opening connections.
impl Stack {
    /// Listens on `address`. `0.0.0.0` stands for all the stack's IPv4 addresses, `::` for all its
    /// addresses of both families, and port 0 for any free port.
    pub fn listen(
        &mut self,
        mut address: SocketAddr,
        options: Options,
    ) -> Result<ListenerId, Error> {
        let is_foreign = !address.ip().is_unspecified() && !self.config.is_local(address.ip());
        if is_foreign && !options.transparent {
            return Err(Error::NoAddress);
        }
        if address.port() == 0 {
            let port = self.ports.choose(|port| !self.listeners.has_port(port));
            address.set_port(port.ok_or(Error::Exhausted)?);
        }
        self.listeners.insert(address, options)
    }

    /// Accepts connections to every address and port that no other listener has, the stack's own
    /// or not. [`addresses`](Stack::addresses) tells where each was going.
    pub fn listen_any(&mut self, options: Options) -> Result<ListenerId, Error> {
        self.listeners.insert(port_map::ANY, options)
    }

    /// The address and port that a listener has.
    pub fn listener_address(&self, listener: ListenerId) -> Result<SocketAddr, Error> {
        Ok(self.listeners.get(listener)?.address)
    }

    /// Sets the options of the connections whose SYN arrives from now on.
    pub fn set_listener_options(
        &mut self,
        listener: ListenerId,
        options: Options,
    ) -> Result<(), Error> {
        self.listeners.get_mut(listener)?.options = options.into();
        Ok(())
    }

    /// Takes the oldest connection that is waiting on a listener.
    pub fn accept(&mut self, listener: ListenerId) -> Result<ConnectionId, Error> {
        let id = self
            .listeners
            .get_mut(listener)?
            .backlog
            .pop_front()
            .ok_or(Error::WouldBlock)?;
        self.table.set_owner(id, Owner::Application);
        Ok(id)
    }

    /// Stops listening, and resets the connections and requests that were not accepted.
    pub fn close_listener(&mut self, listener: ListenerId) {
        let Some(closed) = self.listeners.remove(listener) else {
            return;
        };
        self.reset_requests(|request| request.listener == listener);
        let half_open = self
            .table
            .owned_by(Owner::HalfOpen(listener))
            .map(|(id, _)| id);
        for id in half_open.chain(closed.backlog).collect::<Vec<_>>() {
            // The table never lets its time run backwards, so this means "now".
            let _ = self.table.update(id, Instant::ZERO, Connection::abort);
            self.table.set_owner(id, Owner::Orphan);
        }
    }

    /// Starts a connection; [`Event::Writable`] reports the outcome. The stack chooses whatever
    /// `local` leaves unspecified.
    pub fn connect(
        &mut self,
        now: Instant,
        local: Option<SocketAddr>,
        remote: SocketAddr,
        options: Options,
    ) -> Result<ConnectionId, Error> {
        if self.table.is_full() {
            return Err(Error::Exhausted);
        }
        let is_free = |endpoints: &Endpoints| {
            !self.listeners.has_port(endpoints.local_port) && self.table.find(endpoints).is_none()
        };
        let endpoints =
            (self.ports).endpoints(&self.config, local, remote, options.transparent, is_free)?;
        let end = match self.table.find(&endpoints) {
            Some((old, _, connection)) if connection.state() == State::TimeWait => {
                let end = connection.next_seq();
                self.table.expire(old);
                end
            }
            Some(_) => return Err(Error::AddressInUse),
            None => None,
        };
        let origin = self
            .secret
            .origin(endpoints, self.config.mtu, now)
            .after(end);
        let handshake = Handshake::active(&origin, &options, now);
        Ok(self.table.insert(
            Connection::new(endpoints, handshake, options.into()),
            Owner::Application,
        ))
    }
}

impl fmt::Debug for Stack {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.debug_struct("Stack")
            .field("config", &self.config)
            .field("counters", &self.counters())
            .finish_non_exhaustive()
    }
}

#[cfg(test)]
mod tests;
