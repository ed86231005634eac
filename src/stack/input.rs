//! The IP layer on the way in: reassembles fragments, and hands a packet to TCP, UDP or ICMP, or
//! else to the IP socket.

use std::net::SocketAddr;
use std::time::Duration;

use smoltcp::wire::{IpProtocol, UDP_HEADER_LEN, UdpPacket};

use super::datagrams::Datagrams;
use super::demux::Demux;
use super::fragments::Reassembler;
use crate::Instant;
use crate::tcp::{Connection, Context};
use crate::wire::icmp::{self, Message, Problem};
use crate::wire::ip::{IpHeader, is_unicast};
use crate::wire::{Checksum, Echo, Incoming, Invalid, compose, udp};

/// A token bucket limits ICMP errors to one per interval, after an initial burst (RFC 4443 §2.4).
const ERROR_INTERVAL: Duration = Duration::from_millis(1);
const ERROR_BURST: u32 = 50;

#[derive(Default)]
pub(super) struct Input {
    fragments: Reassembler,
    /// When the token bucket for ICMP errors will have refilled.
    error_bucket_full_at: Instant,
}

impl Input {
    #[inline]
    pub fn dispatch(
        &mut self,
        packet: &Incoming<'_>,
        mut demux: Demux<'_>,
        sockets: &mut Datagrams,
    ) -> Result<(), Invalid> {
        let ip = packet.ip()?;
        let is_taken = match ip.protocol {
            _ if !is_unicast(ip.source) || !is_unicast(ip.destination) => false,
            _ if ip.is_fragment => {
                let Some(whole) = self.fragments.add(demux.now, &packet.to_vec()) else {
                    return Ok(());
                };
                let whole =
                    Incoming::new(&whole).arrived_at(packet.arrived_at.unwrap_or(demux.now));
                return self.dispatch(&whole, demux, sockets);
            }
            IpProtocol::Tcp => {
                demux.deliver(packet.tcp(&ip).as_ref().map_err(|&invalid| invalid)?);
                true
            }
            IpProtocol::Udp => self.on_udp(&ip, packet, &mut demux, sockets)?,
            other if other == icmp::protocol(ip.source) => {
                on_icmp(&ip, packet, &mut demux, sockets)?
            }
            _ => false,
        };
        let is_taken = is_taken
            || (ip.protocol != IpProtocol::Tcp
                && sockets.deliver_ip(
                    (ip.source, ip.destination),
                    || as_on_a_wire(&ip, packet),
                    demux.table,
                ));
        demux.counters.ignored += u64::from(!is_taken);
        Ok(())
    }

    /// Returns whether the datagram was for one of our sockets or addresses.
    #[inline(never)]
    fn on_udp(
        &mut self,
        ip: &IpHeader,
        packet: &Incoming<'_>,
        demux: &mut Demux<'_>,
        sockets: &mut Datagrams,
    ) -> Result<bool, Invalid> {
        let udp = UdpPacket::new_checked(packet.transport(ip))?;
        // Only over IPv4 may a sender leave the checksum out (RFC 8200 §8.1).
        if udp.checksum() != 0 || ip.source.is_ipv6() {
            packet.verify(ip, udp.checksum())?;
        }
        let is_local = demux.config.is_local(ip.destination);
        if sockets.deliver_udp(addresses(ip, &udp), udp.payload(), is_local, demux.table) {
            return Ok(true);
        }
        if is_local {
            self.port_unreachable(ip, packet, demux);
        }
        Ok(is_local)
    }

    /// Answers a datagram for a closed port.
    fn port_unreachable(&mut self, ip: &IpHeader, packet: &Incoming<'_>, demux: &mut Demux<'_>) {
        demux.counters.ignored += 1;
        if !demux.config.shares_host
            && self.error_bucket_full_at < demux.now + ERROR_BURST * ERROR_INTERVAL
            && let Some(error) = compose::icmp_error(&packet.to_vec(), Problem::PortUnreachable)
        {
            self.error_bucket_full_at = self.error_bucket_full_at.max(demux.now) + ERROR_INTERVAL;
            demux.table.outbox.push_datagram(ip.source, error);
        }
    }
}

/// Returns whether the message was a ping for us, or was about one of our connections.
#[inline(never)]
fn on_icmp(
    ip: &IpHeader,
    packet: &Incoming<'_>,
    demux: &mut Demux<'_>,
    sockets: &mut Datagrams,
) -> Result<bool, Invalid> {
    let (config, table, now) = (demux.config, &mut *demux.table, demux.now);
    Ok(match Message::parse(ip, packet.transport(ip))? {
        Message::EchoRequest if !config.shares_host && config.is_local(ip.destination) => {
            let request = packet.to_vec();
            let reply = Echo::parse(&request).ok_or(Invalid::Checksum)?.reply();
            let send = |packet| {
                table.outbox.push_datagram(ip.source, packet);
            };
            (sockets.fragmenter.fit(reply.to_packet(), demux.mtu, send)).is_ok()
        }
        Message::Error {
            problem,
            endpoints,
            seq,
        } => (table.find(&endpoints).map(|(id, ..)| id)).is_some_and(|id| {
            let report = |connection: &mut Connection, _: &mut Context<'_>| {
                connection.on_icmp(problem, seq, now)
            };
            table.update(id, now, report).is_ok()
        }),
        Message::EchoRequest | Message::Other => false,
    })
}

fn addresses(ip: &IpHeader, udp: &UdpPacket<&[u8]>) -> (SocketAddr, SocketAddr) {
    (
        SocketAddr::new(ip.source, udp.src_port()),
        SocketAddr::new(ip.destination, udp.dst_port()),
    )
}

/// A copy without link padding, and with any UDP checksum that offloading left unfinished.
fn as_on_a_wire(ip: &IpHeader, packet: &Incoming<'_>) -> Vec<u8> {
    let mut copy = packet.to_vec();
    copy.truncate(ip.total_len);
    if packet.trust() != Checksum::Verify
        && (ip.protocol == IpProtocol::Udp && !ip.is_fragment)
        && let Ok(udp) = UdpPacket::new_checked(packet.transport(ip))
    {
        let (from, to) = addresses(ip, &udp);
        let header = udp::header(from, to, udp.payload());
        copy[ip.header_len..][..UDP_HEADER_LEN].copy_from_slice(&header);
    }
    copy
}
