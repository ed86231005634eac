//! Two real [`Stack`]s joined by two [`Link`]s, on a virtual clock. A seed decides everything, so
//! a run repeats exactly.
//!
//! ```
//! use std::time::Duration;
//! use wmax::sim::{Side, Simulator};
//! use wmax::{Rate, link, tcp};
//!
//! let path = link::Config::new(Rate::from_bits_per_second(10e6), Duration::from_millis(20));
//! let mut sim = Simulator::new(path.with_loss(0.001), 1);
//! let connection = sim.connect(tcp::Options::default())?;
//!
//! sim.send_forever(connection, Side::Client);
//! sim.run_for(Duration::from_secs(10));
//!
//! assert!(sim.received(connection, Side::Server) > 5_000_000);
//! assert!(sim.stats(connection, Side::Client)?.retransmits > 0);
//! # Ok::<(), tcp::Error>(())
//! ```
//!
//! A dumbbell is several connections over the same path. To give one its own round-trip time, use
//! [`link::Config::with_port_delay`] and [`Simulator::connect_to`]. A parking lot is a
//! [`link::Layout`], given to [`Builder::layout`]. For anything else, call the
//! stacks through [`Simulator::stack`], or answer their events with an [`Application`].

mod builder;
mod bulk;
mod world;

use std::net::{IpAddr, SocketAddr};
use std::time::Duration;

pub use builder::Builder;
pub use bulk::{Zeros, drain};

use crate::link::{self, Link};
use crate::stack::{ConnectionId, Event, Stack};
use crate::wire::Packet;
use crate::{Instant, tcp};

/// One of the two hosts. The names say only which way the convenience methods connect.
#[derive(Clone, Copy, Debug, PartialEq, Eq, Hash)]
pub enum Side {
    /// The host at the start of the forward link.
    Client,
    /// The host at its end.
    Server,
}

impl Side {
    /// Both hosts.
    pub const BOTH: [Side; 2] = [Side::Client, Side::Server];

    /// The host at the far end.
    #[inline]
    pub fn other(self) -> Side {
        match self {
            Side::Client => Side::Server,
            Side::Server => Side::Client,
        }
    }
}

/// The two ends of an established connection.
#[derive(Clone, Copy, Debug, PartialEq, Eq, Hash)]
pub struct Connection {
    /// Its id in the client's stack.
    pub client: ConnectionId,
    /// Its id in the server's stack.
    pub server: ConnectionId,
}

impl Connection {
    /// Its id on that side.
    pub fn id(self, side: Side) -> ConnectionId {
        match side {
            Side::Client => self.client,
            Side::Server => self.server,
        }
    }
}

/// A packet that a host sends or receives, as [`Simulator::tap`] shows it.
#[derive(Clone, Copy, Debug)]
#[non_exhaustive]
pub struct Sighting<'a> {
    /// When.
    pub now: Instant,
    /// At which host.
    pub side: Side,
    /// Whether the host is sending it.
    pub outgoing: bool,
    /// The packet.
    pub packet: &'a Packet,
}

/// The program on both hosts: it hears each event of a stack at the moment when it happens.
pub trait Application {
    /// Answers an event of the stack on `side`.
    fn on_event(&mut self, now: Instant, side: Side, stack: &mut Stack, event: Event);

    /// The stack on `side` has just received `packet`, whose events are still to come. This is for
    /// measuring what raises no event, such as the ACK of one message of many.
    #[inline]
    fn on_packet(&mut self, _now: Instant, _side: Side, _stack: &mut Stack, _packet: &Packet) {}
}

impl<F: FnMut(Instant, Side, &mut Stack, Event)> Application for F {
    fn on_event(&mut self, now: Instant, side: Side, stack: &mut Stack, event: Event) {
        self(now, side, stack, event);
    }
}

/// A caller's application, beside the transfers of [`Simulator::send`].
struct Beside<'a, A>(&'a mut bulk::Transfers, &'a mut A);

impl<A: Application> Application for Beside<'_, A> {
    #[inline]
    fn on_event(&mut self, now: Instant, side: Side, stack: &mut Stack, event: Event) {
        self.0.on_event(now, side, stack, event);
        self.1.on_event(now, side, stack, event);
    }

    #[inline]
    fn on_packet(&mut self, now: Instant, side: Side, stack: &mut Stack, packet: &Packet) {
        self.1.on_packet(now, side, stack, packet);
    }
}

/// The port that [`Simulator::connect`] uses.
const DEFAULT_PORT: u16 = 80;

/// Two hosts and the path between them.
pub struct Simulator {
    world: world::World,
    addresses: [IpAddr; 2],
    bulk: bulk::Transfers,
}

impl Simulator {
    /// Two IPv4 hosts, with `path` from client to server and the same without faults back.
    pub fn new(path: link::Config, seed: u64) -> Simulator {
        Simulator::builder(path, seed).build()
    }

    /// Like [`new`](Simulator::new), with a choice of the way back and of the stacks' settings.
    pub fn builder(path: link::Config, seed: u64) -> Builder {
        Builder::new(path, seed)
    }

    /// The virtual time. It starts at zero.
    pub fn now(&self) -> Instant {
        self.world.now
    }

    /// A host's address.
    pub fn address(&self, side: Side) -> IpAddr {
        self.addresses[side as usize]
    }

    /// A host's stack. What it is told to send leaves when the simulation next runs.
    pub fn stack(&mut self, side: Side) -> &mut Stack {
        &mut self.world.stacks[side as usize]
    }

    /// The link that carries what `from` sends: to read its counters, change it, or inject a packet.
    /// Of several, it is the first.
    pub fn link(&mut self, from: Side) -> &mut Link {
        &mut self.links(from)[0]
    }

    /// All the links that carry what `from` sends, in the order of their [`link::Layout`].
    pub fn links(&mut self, from: Side) -> &mut [Link] {
        self.world.links[from as usize].links(self.world.now)
    }

    /// The statistics of one end of a connection.
    pub fn stats(&mut self, connection: Connection, side: Side) -> Result<tcp::Stats, tcp::Error> {
        let now = self.now();
        self.stack(side).stats(now, connection.id(side))
    }

    /// Shows `tap` every packet as it is sent, and again as it is received. It replaces any other.
    pub fn tap(&mut self, tap: impl FnMut(Sighting<'_>) + 'static) {
        self.world.tap = Some(Box::new(tap));
    }

    /// Loses each sent packet for which `rule` is true, before the link. It replaces any other.
    pub fn drop_if(&mut self, rule: impl FnMut(Sighting<'_>) -> bool + 'static) {
        self.world.drop_rule = Some(Box::new(rule));
    }

    /// Runs for `span`.
    pub fn run_for(&mut self, span: Duration) {
        self.world.run(self.now() + span, &mut self.bulk);
    }

    /// Runs until `done`, which is asked after each packet and timer, or for `limit` at most.
    /// Returns whether it was done.
    pub fn run_until(&mut self, limit: Duration, mut done: impl FnMut(&mut Self) -> bool) -> bool {
        let end = self.now() + limit;
        self.world.serve_both(&mut self.bulk);
        while !done(self) {
            // `done` may have used the stacks.
            self.world.serve_both(&mut self.bulk);
            if !self.world.step(end, &mut self.bulk) {
                return done(self);
            }
        }
        true
    }

    /// Runs until the clock reads `end`, and gives the stacks' events to `application`.
    pub fn run_with(&mut self, end: Instant, application: &mut impl Application) {
        self.world
            .run(end, &mut Beside(&mut self.bulk, application));
    }

    /// Connects the client to the server, with these options at both ends, and runs until the
    /// handshake is over.
    pub fn connect(&mut self, options: tcp::Options) -> Result<Connection, tcp::Error> {
        self.connect_to(DEFAULT_PORT, options.clone(), options)
    }

    /// Like [`connect`](Simulator::connect), to a chosen port and with each end's own options.
    pub fn connect_to(
        &mut self,
        port: u16,
        client_options: tcp::Options,
        server_options: tcp::Options,
    ) -> Result<Connection, tcp::Error> {
        let (now, limit) = (self.now(), client_options.connect_timeout);
        let address = SocketAddr::new(self.address(Side::Server), port);
        let listener = self.stack(Side::Server).listen(address, server_options)?;
        let client = self
            .stack(Side::Client)
            .connect(now, None, address, client_options);
        let connection = client.and_then(|client| {
            let mut server = None;
            self.run_until(limit, |sim| {
                server = sim.stack(Side::Server).accept(listener).ok();
                server.is_some() || sim.stack(Side::Client).error(client).is_some()
            });
            let (now, stack) = (self.now(), self.stack(Side::Client));
            server
                .map(|server| Connection { client, server })
                .ok_or_else(|| {
                    let error = stack.error(client).unwrap_or(tcp::Error::TimedOut);
                    stack.close(now, client);
                    error
                })
        });
        self.stack(Side::Server).close_listener(listener);
        connection
    }

    /// Has `from` send so many more zeros while the simulation runs, and the other side discard them.
    pub fn send(&mut self, connection: Connection, from: Side, bytes: u64) {
        let now = self.now();
        self.bulk
            .add(now, &mut self.world.stacks, connection, from, bytes);
    }

    /// Like [`send`](Simulator::send), without end.
    pub fn send_forever(&mut self, connection: Connection, from: Side) {
        self.send(connection, from, u64::MAX);
    }

    /// Makes `from` write no more zeros. What it has written is still delivered.
    pub fn stop_sending(&mut self, connection: Connection, from: Side) {
        self.bulk.stop(from, connection.id(from));
    }

    /// How many of the zeros have reached the application on side `at`.
    pub fn received(&self, connection: Connection, at: Side) -> u64 {
        self.bulk.received(at, connection.id(at))
    }

    /// Writes `data` on side `from`, runs until as much has been read on the other, and returns it.
    /// Gives [`tcp::Error::TimedOut`] after `limit`.
    pub fn transfer(
        &mut self,
        connection: Connection,
        from: Side,
        data: &[u8],
        limit: Duration,
    ) -> Result<Vec<u8>, tcp::Error> {
        let (sender, receiver) = (connection.id(from), connection.id(from.other()));
        let mut arrived = vec![0; data.len()];
        let (mut written, mut read) = (0, 0);
        let mut advance = |sim: &mut Simulator| {
            let now = sim.now();
            while written < data.len() {
                match sim.stack(from).write(now, sender, &data[written..]) {
                    Ok(0) | Err(tcp::Error::WouldBlock) => break,
                    count => written += count?,
                }
            }
            while read < data.len() {
                match sim
                    .stack(from.other())
                    .read(now, receiver, &mut arrived[read..])
                {
                    Ok(0) => return Err(tcp::Error::Closed),
                    Err(tcp::Error::WouldBlock) => {
                        return sim.stack(from).error(sender).map_or(Ok(false), Err);
                    }
                    count => read += count?,
                }
            }
            Ok(true)
        };
        let mut outcome = Ok(false);
        self.run_until(limit, |sim| {
            outcome = advance(sim);
            outcome != Ok(false)
        });
        outcome?.then_some(arrived).ok_or(tcp::Error::TimedOut)
    }
}
