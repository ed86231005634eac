//! Reading, writing and closing a connection, and asking about it.

use std::net::SocketAddr;

use bytes::Bytes;

use crate::Instant;
use crate::cc::Algorithm;
use crate::stack::table::Owner;
use crate::stack::{ConnectionId, Stack};
use crate::tcp::{Connection, Context, Error, Options, State, Stats};
use crate::wire::Refusal;

/// Using connections. Calls never block: they return [`Error::WouldBlock`] instead.
impl Stack {
    /// Copies as much of `data` as fits into the send buffer, and returns how much that was.
    pub fn write(&mut self, now: Instant, id: ConnectionId, data: &[u8]) -> Result<usize, Error> {
        self.call(now, id, |connection, context| {
            connection.write(data, context)
        })?
    }

    /// Moves as much of `data` as fits into the send buffer without a copy, leaving the rest.
    pub fn write_bytes(
        &mut self,
        now: Instant,
        id: ConnectionId,
        data: &mut Bytes,
    ) -> Result<usize, Error> {
        self.call(now, id, |connection, context| {
            connection.write_bytes(data, context)
        })?
    }

    /// How many bytes a write would take now.
    pub fn send_space(&self, id: ConnectionId) -> usize {
        self.table.send_space(id)
    }

    /// Copies received data into `buffer`. Zero bytes means the end of the stream.
    pub fn read(
        &mut self,
        now: Instant,
        id: ConnectionId,
        buffer: &mut [u8],
    ) -> Result<usize, Error> {
        self.call(now, id, |connection, context| {
            connection.read(buffer, context)
        })?
    }

    /// Takes up to `max` contiguous bytes without a copy. No bytes means the end of the stream.
    pub fn read_bytes(
        &mut self,
        now: Instant,
        id: ConnectionId,
        max: usize,
    ) -> Result<Bytes, Error> {
        self.call(now, id, |connection, context| {
            connection.read_bytes(max, context)
        })?
    }

    /// Drops up to `max` received bytes as if they had been read. Zero means the end of the stream.
    pub fn discard(&mut self, now: Instant, id: ConnectionId, max: usize) -> Result<usize, Error> {
        self.call(now, id, |connection, context| {
            connection.discard(max, context)
        })?
    }

    /// The first contiguous received bytes, left in place. No bytes means the end of the stream.
    #[inline]
    pub fn peek(&self, id: ConnectionId) -> Result<&[u8], Error> {
        self.table.get(id)?.peek()
    }

    /// Ends the sending direction: a FIN follows the data already written.
    pub fn shutdown(&mut self, now: Instant, id: ConnectionId) {
        let _ = self.call(now, id, |connection, _| connection.shutdown());
    }

    /// Closes a connection. The stack delivers what was written and closes it, or resets it if
    /// data is unread or [`Options::linger`] is zero. Every id must be closed, even after an error.
    pub fn close(&mut self, now: Instant, id: ConnectionId) {
        if self.call(now, id, Connection::close).is_ok() {
            self.table.set_owner(id, Owner::Orphan);
        }
    }

    /// Resets a connection, and discards what it has not delivered. In TIME-WAIT, it ends that.
    pub fn abort(&mut self, now: Instant, id: ConnectionId) {
        if self.state(id) == State::TimeWait {
            return self.table.expire(id);
        }
        let _ = self.call(now, id, Connection::abort);
    }

    /// Changes the options of a live connection.
    pub fn configure(
        &mut self,
        now: Instant,
        id: ConnectionId,
        change: impl FnOnce(&mut Options),
    ) -> Result<(), Error> {
        self.call(now, id, |connection, _| connection.configure(now, change))
    }

    /// Puts another algorithm in charge at once. It inherits the window and the path's estimates.
    pub fn set_congestion_control(
        &mut self,
        now: Instant,
        id: ConnectionId,
        algorithm: &Algorithm,
    ) -> Result<(), Error> {
        self.call(now, id, |connection, _| {
            connection.swap_algorithm(algorithm, now)
        })
    }

    /// A connection's state; [`State::Closed`] for an unknown id.
    pub fn state(&self, id: ConnectionId) -> State {
        self.table.get(id).map_or(State::Closed, Connection::state)
    }

    /// Why a connection failed, if it did.
    pub fn error(&self, id: ConnectionId) -> Option<Error> {
        self.table.get(id).map_or_else(Some, Connection::error)
    }

    /// The ICMP error that ended a handshake, if one did. It is finer than [`error`](Stack::error).
    pub fn refusal(&self, id: ConnectionId) -> Option<Refusal> {
        self.table.get(id).ok()?.refusal()
    }

    /// Whether the peer has acknowledged everything written, and the FIN if there is one.
    pub fn is_flushed(&self, id: ConnectionId) -> bool {
        self.table.get(id).is_ok_and(Connection::is_flushed)
    }

    /// A connection's statistics.
    pub fn stats(&self, now: Instant, id: ConnectionId) -> Result<Stats, Error> {
        Ok(self.table.get(id)?.stats(now))
    }

    /// A connection's local and remote address.
    pub fn addresses(&self, id: ConnectionId) -> Result<(SocketAddr, SocketAddr), Error> {
        let endpoints = self.table.get(id)?.endpoints();
        Ok((endpoints.local(), endpoints.remote()))
    }

    /// A connection's options.
    pub fn options(&self, id: ConnectionId) -> Result<&Options, Error> {
        Ok(self.table.get(id)?.options())
    }

    /// The connections that have been opened or accepted, and not closed.
    pub fn connections(&self) -> impl Iterator<Item = ConnectionId> {
        self.table.owned_by(Owner::Application).map(|(id, _)| id)
    }

    fn call<T>(
        &mut self,
        now: Instant,
        id: ConnectionId,
        call: impl FnOnce(&mut Connection, &mut Context<'_>) -> T,
    ) -> Result<T, Error> {
        self.table.get(id)?;
        self.table.update(id, now, call)
    }
}
