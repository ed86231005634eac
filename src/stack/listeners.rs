//! The listeners: which one an address belongs to, and what is waiting on each.

use std::collections::VecDeque;
use std::net::SocketAddr;
use std::sync::Arc;

use slab::Slab;

use super::port_map::PortMap;
use super::schedule::SlotQueue;
use super::{ConnectionId, ListenerId};
use crate::tcp::{Error, Options};

#[derive(Debug)]
pub(super) struct Listener {
    pub id: ListenerId,
    /// Port zero stands for every address and port.
    pub address: SocketAddr,
    pub options: Arc<Options>,
    pub backlog: VecDeque<ConnectionId>,
    /// Its SYNs wait for the application's word.
    pub is_deferred: bool,
}

#[derive(Debug, Default)]
pub(super) struct Listeners {
    listeners: Slab<Listener>,
    by_port: PortMap,
    last_serial: u64,
    acceptable: SlotQueue,
}

impl Listeners {
    pub fn insert(&mut self, address: SocketAddr, options: Options) -> Result<ListenerId, Error> {
        if (self.by_port.on_port(address.port())).any(|(ip, _)| ip == address.ip()) {
            return Err(Error::AddressInUse);
        }
        self.last_serial += 1;
        let id = ListenerId {
            serial: self.last_serial,
            slot: self.listeners.vacant_key(),
        };
        self.listeners.insert(Listener {
            id,
            address,
            options: Arc::new(options),
            backlog: VecDeque::new(),
            is_deferred: false,
        });
        self.by_port.insert(address, id.slot);
        Ok(id)
    }

    pub fn remove(&mut self, id: ListenerId) -> Option<Listener> {
        let port = self.get(id).ok()?.address.port();
        self.by_port.remove(port, id.slot);
        Some(self.listeners.remove(id.slot))
    }

    pub fn get(&self, id: ListenerId) -> Result<&Listener, Error> {
        self.listeners
            .get(id.slot)
            .filter(|listener| listener.id == id)
            .ok_or(Error::UnknownId)
    }

    pub fn get_mut(&mut self, id: ListenerId) -> Result<&mut Listener, Error> {
        self.listeners
            .get_mut(id.slot)
            .filter(|listener| listener.id == id)
            .ok_or(Error::UnknownId)
    }

    /// The most specific listener for a destination, which `is_local` if it is the stack's own.
    pub fn find(&self, destination: SocketAddr, is_local: bool) -> Option<&Listener> {
        let accepts = |slot: usize| is_local || self.listeners[slot].options.transparent;
        Some(&self.listeners[self.by_port.find(destination, accepts)?])
    }

    pub fn has_port(&self, port: u16) -> bool {
        self.by_port.has_port(port)
    }

    /// Raises the listener's event.
    pub fn announce(&mut self, id: ListenerId) {
        self.acceptable.push(id.slot);
    }

    pub fn enqueue(&mut self, id: ListenerId, connection: ConnectionId) {
        if let Ok(listener) = self.get_mut(id) {
            listener.backlog.push_back(connection);
            self.announce(id);
        }
    }

    /// A listener that has gained a connection.
    #[inline]
    pub fn has_event(&self) -> bool {
        !self.acceptable.is_empty()
    }

    pub fn pop_acceptable(&mut self) -> Option<ListenerId> {
        loop {
            if let Some(listener) = self.listeners.get(self.acceptable.pop()?) {
                return Some(listener.id);
            }
        }
    }
}
