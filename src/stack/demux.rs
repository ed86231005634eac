//! Where an incoming segment goes: to its connection, to a listener, or back as a reset
//! (RFC 9293 §3.10.7.1, §3.10.7.2).

use super::cookies::Cookies;
use super::listeners::{Listener, Listeners};
use super::requests::Requests;
use super::secret::Secret;
use super::table::{Owner, Table};
use super::{Config, ConnectionId, Counters, ListenerId};
use crate::Instant;
use crate::tcp::{Connection, Handshake, Origin, SynOptions};
use crate::wire::{Flags, IpMarking, Received, SeqNum};

/// The parts of the stack that one segment can touch.
pub(super) struct Demux<'a> {
    pub config: &'a Config,
    pub secret: &'a Secret,
    pub table: &'a mut Table,
    pub listeners: &'a mut Listeners,
    pub cookies: &'a mut Cookies,
    pub requests: &'a mut Requests,
    pub counters: &'a mut Counters,
    /// The MTU of the route back.
    pub mtu: usize,
    pub now: Instant,
}

impl Demux<'_> {
    pub fn deliver(&mut self, segment: &Received<'_>) {
        match self.table.find(&segment.endpoints) {
            Some((id, Owner::HalfOpen(listener), _)) => {
                self.continue_handshake(id, listener, segment)
            }
            Some((id, _, connection))
                if is_syn(segment)
                    && connection.yields_to(&segment.header, self.now)
                    && self.listener_for(segment).is_some() =>
            {
                let end = connection.next_seq();
                self.table.expire(id);
                self.deliver_to_listener(segment, end);
            }
            Some((id, ..)) => {
                let _ = self.table.update(id, self.now, |connection, context| {
                    connection.on_segment(segment, context)
                });
            }
            None => self.deliver_to_listener(segment, None),
        }
    }

    /// `end` is the SND.NXT of a connection that this segment has taken out of TIME-WAIT.
    #[inline(never)]
    fn deliver_to_listener(&mut self, segment: &Received<'_>, end: Option<SeqNum>) {
        let header = &segment.header;
        if header.has(Flags::RST) {
            return self.requests.on_reset(segment);
        }
        if is_syn(segment) && self.requests.absorb(segment, self.now) {
            return;
        }
        let Some(listener) = self.listener_for(segment) else {
            if self.config.addresses.contains(&segment.endpoints.local_ip)
                && !self.config.shares_host
            {
                self.reset(segment);
            } else {
                self.counters.ignored += 1;
            }
            return;
        };
        let (id, is_deferred) = (listener.id, listener.is_deferred);
        if is_syn(segment) && is_deferred {
            self.defer(id, segment, end);
        } else if is_syn(segment) {
            self.answer_syn(id, segment, end);
        } else if let Some(theirs) = self
            .cookies
            .check(segment, self.now)
            .filter(|_| header.has(Flags::ACK) && !header.has(Flags::SYN) && !is_deferred)
        {
            self.accept_cookie(id, theirs, segment);
        } else if header.has(Flags::ACK) {
            self.reset(segment);
        }
    }

    /// Leaves the answer to the application. A cookie would be an answer, so a flood is dropped.
    fn defer(&mut self, listener: ListenerId, syn: &Received<'_>, end: Option<SeqNum>) {
        if self.requests.len() >= self.config.limits.requests {
            self.counters.connections_shed += 1;
        } else if self.admit(listener) {
            self.requests.insert(listener, syn, self.mtu, end, self.now);
            self.listeners.announce(listener);
        }
    }

    fn answer_syn(&mut self, listener: ListenerId, syn: &Received<'_>, end: Option<SeqNum>) {
        let theirs = SynOptions::theirs(syn);
        let mut origin = self
            .secret
            .origin(syn.endpoints, self.mtu, self.now)
            .after(end);
        if !self.admit(listener) {
            return;
        }
        if self.table.half_open() < self.config.limits.half_open {
            self.open(listener, &origin, theirs, syn);
            return;
        }
        origin.isn = self.cookies.make(&syn.endpoints, &theirs, self.now);
        if let Ok(Listener { options, .. }) = self.listeners.get(listener)
            && let Some(syn_ack) =
                Handshake::passive(&origin, theirs, syn, options, self.now).poll(self.now)
        {
            self.counters.cookies_sent += 1;
            self.table
                .outbox
                .reply(syn.endpoints, options.ip_marking(), syn_ack);
        }
    }

    fn accept_cookie(&mut self, listener: ListenerId, theirs: SynOptions, ack: &Received<'_>) {
        let origin = Origin {
            isn: ack.header.ack.previous(),
            ..self.secret.origin(ack.endpoints, self.mtu, self.now)
        };
        if self.admit(listener)
            && let Some(id) = self.open(listener, &origin, theirs, ack)
        {
            self.counters.cookies_accepted += 1;
            self.continue_handshake(id, listener, ack);
        }
    }

    fn open(
        &mut self,
        listener: ListenerId,
        origin: &Origin,
        theirs: SynOptions,
        segment: &Received<'_>,
    ) -> Option<ConnectionId> {
        let options = self.listeners.get(listener).ok()?.options.clone();
        let handshake = Handshake::passive(origin, theirs, segment, &options, self.now);
        Some(self.table.insert(
            Connection::new(segment.endpoints, handshake, options),
            Owner::HalfOpen(listener),
        ))
    }

    #[inline(never)]
    fn continue_handshake(
        &mut self,
        id: ConnectionId,
        listener: ListenerId,
        segment: &Received<'_>,
    ) {
        // The peer will retransmit, and by then there may be room.
        if self.backlog_is_full(listener) && !segment.header.has(Flags::RST) {
            self.counters.connections_shed += 1;
            return;
        }
        let state = self.table.update(id, self.now, |connection, context| {
            connection.on_segment(segment, context);
            connection.state()
        });
        if state.is_ok_and(|state| !state.is_opening() && !state.is_over()) {
            self.table.set_owner(id, Owner::Backlog);
            self.listeners.enqueue(listener, id);
        }
    }

    /// Whether there is room for another connection. A refusal is silent, so the peer tries again.
    fn admit(&mut self, listener: ListenerId) -> bool {
        let full =
            self.table.is_full() || self.table.free_memory() == 0 || self.backlog_is_full(listener);
        self.counters.connections_shed += u64::from(full);
        !full
    }

    fn backlog_is_full(&self, listener: ListenerId) -> bool {
        self.listeners
            .get(listener)
            .is_ok_and(|listener| listener.backlog.len() >= self.config.limits.backlog)
    }

    fn listener_for(&self, segment: &Received<'_>) -> Option<&Listener> {
        let destination = segment.endpoints.local();
        self.listeners
            .find(destination, self.config.is_local(destination.ip()))
    }

    fn reset(&mut self, segment: &Received<'_>) {
        self.table
            .outbox
            .reply(segment.endpoints, IpMarking::default(), segment.reset());
    }
}

fn is_syn(segment: &Received<'_>) -> bool {
    let header = &segment.header;
    header.has(Flags::SYN)
        && !header.has(Flags::ACK)
        && !header.has(Flags::RST)
        && !header.has(Flags::FIN)
}
