//! Bulk transfers that copy nothing: senders share one block of zeros, and receivers discard.

use std::collections::BTreeMap;
use std::sync::LazyLock;

use bytes::Bytes;

use super::{Application, Connection, Side};
use crate::stack::{ConnectionId, Event, Stack};
use crate::{Instant, tcp};

/// Only a segment that spans two writes is copied, so the block is long. Its pages are never written.
static BLOCK: LazyLock<&[u8]> = LazyLock::new(|| vec![0; 4 << 20].leak());

/// A supply of zeros, for an [`Application`] to send.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq)]
pub struct Zeros {
    left: u64,
}

impl Zeros {
    /// More than any simulation can send.
    pub const ENDLESS: Zeros = Zeros { left: u64::MAX };

    /// So many bytes.
    pub fn new(bytes: u64) -> Zeros {
        Zeros { left: bytes }
    }

    /// How many are still to be written.
    pub fn left(&self) -> u64 {
        self.left
    }

    /// Writes as many as the connection takes, and returns whether all have now been written.
    pub fn write(
        &mut self,
        now: Instant,
        stack: &mut Stack,
        id: ConnectionId,
    ) -> Result<bool, tcp::Error> {
        while self.left > 0 {
            let length = self.left.min(BLOCK.len() as u64) as usize;
            match stack.write_bytes(now, id, &mut Bytes::from_static(&BLOCK[..length])) {
                Ok(0) | Err(tcp::Error::WouldBlock) => return Ok(false),
                written => self.left -= written? as u64,
            }
        }
        Ok(true)
    }
}

/// Discards all that can be read and adds its length to `count`. Returns whether the stream ended.
#[inline]
pub fn drain(
    now: Instant,
    stack: &mut Stack,
    id: ConnectionId,
    count: &mut u64,
) -> Result<bool, tcp::Error> {
    // A look costs less than a read that finds nothing, and there is one for each packet.
    loop {
        match stack.peek(id) {
            Ok([]) => return Ok(true),
            Ok(_) => *count += stack.discard(now, id, usize::MAX)? as u64,
            Err(tcp::Error::WouldBlock) => return Ok(false),
            Err(error) => return Err(error),
        }
    }
}

/// The transfers that [`Simulator::send`](super::Simulator::send) keeps going, by side. Errors stay
/// in the stacks, where the caller can ask for them.
#[derive(Default)]
pub(super) struct Transfers {
    senders: [BTreeMap<ConnectionId, Zeros>; 2],
    received: [BTreeMap<ConnectionId, u64>; 2],
}

impl Transfers {
    pub fn add(
        &mut self,
        now: Instant,
        stacks: &mut [Stack; 2],
        connection: Connection,
        from: Side,
        bytes: u64,
    ) {
        let to = from.other();
        let (sender, receiver) = (connection.id(from), connection.id(to));
        let zeros = self.senders[from as usize].entry(sender).or_default();
        zeros.left = zeros.left.saturating_add(bytes);
        self.received[to as usize].entry(receiver).or_default();
        self.on_event(
            now,
            from,
            &mut stacks[from as usize],
            Event::Writable(sender),
        );
        self.on_event(now, to, &mut stacks[to as usize], Event::Readable(receiver));
    }

    pub fn stop(&mut self, side: Side, id: ConnectionId) {
        self.senders[side as usize].remove(&id);
    }

    pub fn received(&self, side: Side, id: ConnectionId) -> u64 {
        self.received[side as usize].get(&id).copied().unwrap_or(0)
    }
}

impl Application for Transfers {
    #[inline]
    fn on_event(&mut self, now: Instant, side: Side, stack: &mut Stack, event: Event) {
        if let Event::Writable(id) = event
            && let Some(zeros) = self.senders[side as usize].get_mut(&id)
        {
            let _ = zeros.write(now, stack, id);
        } else if let Event::Readable(id) = event
            && let Some(count) = self.received[side as usize].get_mut(&id)
        {
            let _ = drain(now, stack, id, count);
        }
    }
}
