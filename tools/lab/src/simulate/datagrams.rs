//! The UDP sockets on the two simulated hosts: senders, receivers that count, and echoes of pings.

use std::collections::HashMap;
use std::net::SocketAddr;

use wmax::sim::{Side, Simulator};
use wmax::stack::{SocketId, Stack};
use wmax::{Instant, tcp};

use crate::recorder::Recorder;
use crate::results::FlowKind;
use crate::workload::{PlannedFlow, Source, Stamp};

#[derive(Clone, Copy)]
enum Role {
    /// Reports what arrives for the flow with this index.
    Count(usize),
    Echo,
}

/// A flow's sending socket, and where it sends to.
#[derive(Clone, Copy)]
pub(super) struct Sender(SocketId, SocketAddr);

#[derive(Default)]
pub(super) struct Datagrams {
    roles: [HashMap<SocketId, Role>; 2],
    buffer: Vec<u8>,
}

impl Datagrams {
    /// Opens both sockets of the flow with this index, which sends from `side`.
    pub fn open(
        &mut self,
        sim: &mut Simulator,
        side: Side,
        index: usize,
        flow: &PlannedFlow,
    ) -> Result<Sender, tcp::Error> {
        let mut bind = |side: Side, port, role| {
            let address = SocketAddr::new(sim.address(side), port);
            let socket = sim.stack(side).bind_udp(address)?;
            self.roles[side as usize].insert(socket, role);
            Ok::<_, tcp::Error>((socket, address))
        };
        let role = match flow.settings.kind {
            FlowKind::Ping => Role::Echo,
            _ => Role::Count(index),
        };
        let (_, receiver) = bind(side.other(), flow.port, role)?;
        Ok(Sender(bind(side, 0, Role::Count(index))?.0, receiver))
    }

    /// Sends all that `source` has, or as much as the stack takes.
    pub fn send(
        &mut self,
        now: Instant,
        stack: &mut Stack,
        Sender(socket, to): Sender,
        source: &mut Source,
    ) {
        while let Some(payload) = source.datagram(now - Instant::ZERO, &mut self.buffer)
            && stack.send_datagram(socket, None, to, payload).is_ok()
        {
            source.take(payload.len() as u64);
        }
    }

    pub fn receive(
        &mut self,
        now: Instant,
        side: Side,
        stack: &mut Stack,
        socket: SocketId,
        recorder: &mut Recorder,
    ) {
        self.buffer.resize(Stamp::LARGEST_PAYLOAD, 0);
        while let Ok(datagram) = stack.receive_datagram(socket, &mut self.buffer) {
            let payload = &self.buffer[..datagram.len];
            match (self.roles[side as usize].get(&socket), Stamp::read(payload)) {
                (Some(&Role::Count(flow)), Some(stamp)) => {
                    recorder.arrive(flow, now - Instant::ZERO, stamp)
                }
                // An echo that cannot be sent is lost like any other.
                (Some(Role::Echo), _) => {
                    let _ = stack.send_datagram(socket, None, datagram.source, payload);
                }
                _ => {}
            }
        }
    }
}
