//! The connections, and the bookkeeping that follows every call on one.
//!
//! [`Table::update`] is the only way to change a connection, so its memory, events, timers and
//! place in the table cannot fall out of step with it.

mod transmit;

use std::collections::{BTreeSet, HashMap};
use std::sync::Arc;
use std::sync::atomic::{AtomicU64, Ordering};

use foldhash::fast::FixedState;
use slab::Slab;

use super::budget::Budget;
use super::events::EventQueue;
use super::outbox::Outbox;
use super::schedule::SlotQueue;
use super::secret::{Purpose, Secret};
use super::timers::Timers;
use super::{Config, ConnectionId, Counters, Limits, ListenerId};
use crate::Instant;
use crate::tcp::{Connection, Context, Error, LostProbes, Readiness, State, Writability};
use crate::units::earliest;
use crate::wire::{Endpoints, TcpHeader};

/// While memory is tight, a buffer is packed as soon as it takes this many times its data.
const MAX_LOOSENESS: usize = 4;

/// Who owns a connection.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub(super) enum Owner {
    /// A listener, while the handshake is in progress.
    HalfOpen(ListenerId),
    /// A listener, until the application accepts it.
    Backlog,
    Application,
    /// Nobody: the application has closed it, and it is removed when it reaches CLOSED.
    Orphan,
}

#[derive(Debug)]
struct Entry {
    id: ConnectionId,
    owner: Owner,
    connection: Connection,
    /// This and the next three are as [`Table::after_change`] last saw them.
    state: State,
    readiness: Readiness,
    footprint: usize,
    budget_version: u64,
    /// [`Connection::loose_position`] when loose buffers were last looked at.
    loose_position: Option<u64>,
    time_wait_began: Instant,
    /// The device has no room for its packets, so it is not polled.
    is_held: bool,
}

#[derive(Debug)]
pub(super) struct Table {
    entries: Slab<Box<Entry>>,
    by_endpoints: HashMap<Endpoints, usize, FixedState>,
    /// The queues of one device share it, so that their connections are numbered in one sequence.
    pub last_serial: Arc<AtomicU64>,
    /// Connections that may have something to send.
    ready: SlotQueue,
    /// Connections that may have changed since [`Table::run_timers`] last saw them.
    changed: SlotQueue,
    timers: Timers,
    /// Connections in TIME-WAIT, oldest first.
    time_wait: BTreeSet<(Instant, ConnectionId)>,
    half_open: usize,
    budget: Budget,
    evictions: u64,
    /// How often a connection has reached TIME-WAIT or CLOSED.
    pub endings: u64,
    /// How many connections have ended before their peers had all that was written.
    pub undelivered: u64,
    limits: Limits,
    stretch_acks: bool,
    lost_probes: LostProbes,
    replies: Vec<TcpHeader>,
    /// The latest time that it has been given.
    pub now: Instant,
    pub outbox: Outbox,
    pub events: EventQueue,
}

impl Table {
    pub fn new(config: &Config, secret: &Secret) -> Table {
        Table {
            entries: Slab::new(),
            by_endpoints: HashMap::with_hasher(FixedState::with_seed(
                secret.hash(Purpose::Table, ()),
            )),
            last_serial: Arc::default(),
            ready: SlotQueue::default(),
            changed: SlotQueue::default(),
            timers: Timers::default(),
            time_wait: BTreeSet::new(),
            half_open: 0,
            budget: Budget::new(config.limits.buffer_memory),
            evictions: 0,
            endings: 0,
            undelivered: 0,
            limits: config.limits,
            stretch_acks: config.stretch_acks,
            lost_probes: LostProbes::default(),
            replies: Vec::new(),
            now: Instant::ZERO,
            outbox: Outbox::new(config),
            events: EventQueue::default(),
        }
    }

    pub fn insert(&mut self, connection: Connection, owner: Owner) -> ConnectionId {
        let id = ConnectionId {
            serial: self.last_serial.fetch_add(1, Ordering::Relaxed) + 1,
            slot: self.entries.vacant_key(),
        };
        self.by_endpoints.insert(*connection.endpoints(), id.slot);
        self.half_open += usize::from(matches!(owner, Owner::HalfOpen(_)));
        let state = connection.state();
        self.entries.insert(Box::new(Entry {
            id,
            owner,
            connection,
            state,
            readiness: Readiness::default(),
            footprint: 0,
            budget_version: 0,
            loose_position: None,
            time_wait_began: Instant::ZERO,
            is_held: false,
        }));
        self.ready.push(id.slot);
        self.changed.push(id.slot);
        id
    }

    #[inline]
    pub fn find(&self, endpoints: &Endpoints) -> Option<(ConnectionId, Owner, &Connection)> {
        let entry = &self.entries[*self.by_endpoints.get(endpoints)?];
        Some((entry.id, entry.owner, &entry.connection))
    }

    /// A connection that the application holds.
    #[inline]
    pub fn get(&self, id: ConnectionId) -> Result<&Connection, Error> {
        let entry = self
            .entry(id)
            .filter(|entry| entry.owner == Owner::Application);
        entry.map(|entry| &entry.connection).ok_or(Error::UnknownId)
    }

    /// Calls `change` on a connection, whoever owns it, and queues it to be polled for segments.
    pub fn update<T>(
        &mut self,
        id: ConnectionId,
        now: Instant,
        change: impl FnOnce(&mut Connection, &mut Context<'_>) -> T,
    ) -> Result<T, Error> {
        self.entry(id).ok_or(Error::UnknownId)?;
        self.ready.push(id.slot);
        Ok(self.with_connection(id.slot, now, change))
    }

    pub fn set_owner(&mut self, id: ConnectionId, owner: Owner) {
        if let Some(entry) = self.entries.get_mut(id.slot).filter(|entry| entry.id == id) {
            let previous = std::mem::replace(&mut entry.owner, owner);
            self.half_open -= usize::from(matches!(previous, Owner::HalfOpen(_)));
            self.events.forget(id);
            self.after_change(id.slot);
        }
    }

    /// Stops or resumes a connection's sending. It can still time out.
    pub fn set_held(&mut self, endpoints: &Endpoints, is_held: bool) {
        if let Some(&slot) = self.by_endpoints.get(endpoints) {
            self.entries[slot].is_held = is_held;
            self.changed.push(slot);
            self.ready.push(slot);
        }
    }

    /// Gives back memory that is no longer needed, and wakes the writers that can use it.
    #[inline]
    fn tend_memory(&mut self) {
        self.budget.trim_spares(self.now);
        if self.budget.deadline().is_some_and(|at| at <= self.now) {
            self.visit_for_budget();
        }
    }

    #[cold]
    fn visit_for_budget(&mut self) {
        for slot in self.budget.take_loose(self.now).into_iter().flatten() {
            if let Some(entry) = self.entries.get_mut(slot) {
                let position = entry.connection.loose_position();
                if std::mem::replace(&mut entry.loose_position, position) == position {
                    entry.connection.pack(1);
                }
                self.after_change(slot);
            }
        }
        for slot in self.budget.take_waiting(self.now).into_iter().flatten() {
            if self.entries.contains(slot) {
                self.after_change(slot);
            }
        }
    }

    fn with_connection<T>(
        &mut self,
        slot: usize,
        now: Instant,
        call: impl FnOnce(&mut Connection, &mut Context<'_>) -> T,
    ) -> T {
        self.now = self.now.max(now);
        let (connection, mut context, _) = self.lend(slot);
        let result = call(connection, &mut context);
        self.changed.push(slot);
        self.after_change(slot);
        result
    }

    /// A connection and what a call on it needs. [`Table::after_change`] must follow any change.
    #[inline]
    fn lend(&mut self, slot: usize) -> (&mut Connection, Context<'_>, &mut Outbox) {
        let entry = &mut *self.entries[slot];
        let context = Context {
            now: self.now,
            share: self.budget.share(entry.readiness.is_writable()),
            max_runs: self.limits.out_of_order_ranges,
            stretch_acks: self.stretch_acks,
            lost_probes: &mut self.lost_probes,
            pool: &mut self.budget.pool,
            replies: &mut self.replies,
        };
        (&mut entry.connection, context, &mut self.outbox)
    }

    /// Brings the table up to date with a connection: its replies, memory, events and state.
    fn after_change(&mut self, slot: usize) {
        let Entry {
            id,
            owner,
            connection,
            state,
            readiness,
            footprint,
            budget_version,
            ..
        } = &mut *self.entries[slot];
        if !self.replies.is_empty() {
            queue_replies(&mut self.replies, connection, &mut self.outbox);
        }
        connection.collect_traces(|record| self.events.push_trace(*id, record));
        if connection.is_loose() {
            self.budget.pack_later(slot, self.now);
            if self.budget.pool.is_frugal {
                connection.pack(MAX_LOOSENESS);
            }
        }
        let held = connection.footprint();
        if held != *footprint {
            (self.budget).on_change(std::mem::replace(footprint, held), held);
            self.budget.trim_spares(self.now);
        }
        *budget_version = self.budget.version();
        if *owner == Owner::Application {
            let current = connection.readiness(self.budget.share(false));
            if current.writability == Writability::ShortOfMemory {
                self.budget.wait_for_room(slot);
            }
            if current != *readiness {
                self.events
                    .on_change(*id, std::mem::replace(readiness, current), current);
            }
        }
        if connection.state() != *state {
            self.on_transition(slot);
        } else if *state == State::Closed {
            self.remove_closed(slot, false);
        }
    }

    /// Whether [`Table::after_change`] would find nothing new.
    fn is_up_to_date(&self, slot: usize) -> bool {
        let entry = &self.entries[slot];
        let (connection, share) = (&entry.connection, self.budget.share(false));
        self.replies.is_empty()
            && (entry.state, entry.footprint) == (connection.state(), connection.footprint())
            && (entry.owner != Owner::Application || entry.readiness == connection.readiness(share))
    }

    /// A connection has entered another state.
    #[cold]
    fn on_transition(&mut self, slot: usize) {
        let entry = &mut *self.entries[slot];
        let state = entry.connection.state();
        let before = std::mem::replace(&mut entry.state, state);
        entry.connection.log_transition(before, self.now);
        if state.is_over() {
            self.endings += 1;
            self.undelivered += u64::from(!before.is_opening() && !entry.connection.is_flushed());
        }
        match state {
            State::TimeWait => {
                entry.time_wait_began = self.now;
                self.time_wait.insert((self.now, entry.id));
                self.trim_time_wait();
            }
            State::Closed => self.remove_closed(slot, true),
            _ => {}
        }
    }

    /// Frees a closed connection's endpoints at once, and its entry once it has no owner.
    fn remove_closed(&mut self, slot: usize, just_closed: bool) {
        let entry = &self.entries[slot];
        if just_closed {
            self.by_endpoints.remove(entry.connection.endpoints());
            self.time_wait.remove(&(entry.time_wait_began, entry.id));
            self.timers.cancel(slot);
        }
        if matches!(entry.owner, Owner::Orphan | Owner::HalfOpen(_)) {
            self.half_open -= usize::from(entry.owner != Owner::Orphan);
            self.budget.on_change(entry.footprint, 0);
            self.entries.remove(slot);
        }
    }

    fn trim_time_wait(&mut self) {
        if self.time_wait.len() > self.limits.time_wait
            && let Some(&(_, oldest)) = self.time_wait.first()
        {
            self.evictions += 1;
            self.expire(oldest);
        }
    }

    /// Ends a connection's TIME-WAIT, after any ACK that it still owes.
    pub fn expire(&mut self, id: ConnectionId) {
        self.with_connection(id.slot, self.now, |connection, context| {
            connection.run_timers(context);
            if let Some(ack) = connection.poll(context) {
                context.replies.push(ack.header);
            }
            connection.expire();
        });
    }

    #[inline]
    pub fn deadline(&self) -> Option<Instant> {
        if self.ready.is_empty() && self.outbox.is_empty() {
            let memory = self.budget.deadline().map(|time| time.max(self.now));
            earliest([self.timers.first(), memory])
        } else {
            Some(self.now)
        }
    }

    /// How many bytes a write to one of the application's connections would take.
    pub fn send_space(&self, id: ConnectionId) -> usize {
        self.get(id).map_or(0, |connection| {
            let was_writable = self.entries[id.slot].readiness.is_writable();
            connection.send_space(self.budget.share(was_writable))
        })
    }

    pub fn free_memory(&self) -> usize {
        self.budget.free()
    }

    /// Counts memory that is not a connection's against the budget. Returns false, and counts
    /// nothing, if there is no room.
    pub fn charge(&mut self, bytes: usize, own: usize) -> bool {
        self.budget.charge(bytes, own)
    }

    /// Gives back what [`Table::charge`] counted.
    pub fn refund(&mut self, bytes: usize) {
        self.budget.refund(bytes);
    }

    pub fn is_full(&self) -> bool {
        self.entries.len() - self.time_wait.len() >= self.limits.connections
    }

    /// Whether a connection has not yet ended, whoever holds it.
    pub fn is_active(&self, id: ConnectionId) -> bool {
        self.entry(id).is_some_and(|entry| !entry.state.is_over())
    }

    pub fn half_open(&self) -> usize {
        self.half_open
    }

    pub fn owned_by(&self, owner: Owner) -> impl Iterator<Item = (ConnectionId, &Connection)> {
        self.entries
            .iter()
            .filter(move |(_, entry)| entry.owner == owner)
            .map(|(_, entry)| (entry.id, &entry.connection))
    }

    /// The connections for which `is_wanted` holds.
    pub fn select(&self, is_wanted: impl Fn(Owner, &Connection) -> bool) -> Vec<ConnectionId> {
        let all = self.entries.iter().map(|(_, entry)| entry);
        all.filter(|entry| is_wanted(entry.owner, &entry.connection))
            .map(|entry| entry.id)
            .collect()
    }

    pub fn fill_counters(&self, counters: &mut Counters) {
        self.outbox.fill_counters(counters);
        counters.overflows += self.events.overflows;
        counters.time_wait_evictions = self.evictions;
        counters.connections = self.entries.len() - self.time_wait.len();
        counters.half_open = self.half_open;
        counters.time_wait = self.time_wait.len();
        counters.buffer_memory = self.budget.used();
    }

    #[inline]
    fn entry(&self, id: ConnectionId) -> Option<&Entry> {
        self.entries
            .get(id.slot)
            .map(|entry| &**entry)
            .filter(|entry| entry.id == id)
    }
}

// Few calls leave any, and inlined this would slow all the others.
#[inline(never)]
fn queue_replies(replies: &mut Vec<TcpHeader>, from: &Connection, outbox: &mut Outbox) {
    for header in replies.drain(..) {
        outbox.reply(*from.endpoints(), from.options().ip_marking(), header);
    }
}
