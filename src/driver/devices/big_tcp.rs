//! Packets above 64 KB into a Linux TUN device that has the virtio header (BIG TCP).

use std::io::IoSlice;
use std::os::fd::BorrowedFd;

use rustix::io::{Errno, writev};

use super::segmentation;
use crate::wire::ip::DEFAULT_HOP_LIMIT;
use crate::wire::{Incoming, Outgoing};

/// Offers big packets to a sender on this host, which is one whose TTL no router has lowered. Any
/// other would gain nothing, because the kernel cuts them up to forward them.
pub(super) fn offer_if_local(packet: Incoming<'_>) -> Incoming<'_> {
    match packet.hop_limit() {
        Some(DEFAULT_HOP_LIMIT) => packet.big_tcp(),
        _ => packet,
    }
}

/// Writes a big packet behind the virtio header. An older kernel refuses so long a write, as does
/// one that is short of contiguous memory. Then it goes in pieces of up to 64 KB.
pub(super) fn write(
    fd: BorrowedFd<'_>,
    virtio: &[u8],
    packet: &Outgoing<'_>,
) -> Result<usize, Errno> {
    match write_parts(fd, [virtio, packet.header()], packet.payload()) {
        Err(Errno::MSGSIZE | Errno::NOBUFS | Errno::NOMEM | Errno::INVAL) => {
            segmentation::pieces(packet, segmentation::largest_piece(packet))
                .map(|(headers, payload)| write_parts(fd, [virtio, headers.as_bytes()], payload))
                .sum()
        }
        outcome => outcome,
    }
}

fn write_parts<'a>(
    fd: BorrowedFd<'_>,
    headers: [&[u8]; 2],
    payload: impl Iterator<Item = &'a [u8]>,
) -> Result<usize, Errno> {
    let mut parts = Vec::from(headers.map(IoSlice::new));
    payload.for_each(|part| parts.push(IoSlice::new(part)));
    writev(fd, &parts)
}

#[cfg(all(test, target_os = "linux"))]
mod tests {
    use std::os::fd::AsFd;
    use std::os::unix::net::UnixDatagram;

    use smoltcp::wire::{Ipv4Packet, TcpPacket};

    use super::*;
    use crate::queue::{ByteQueue, ChunkPool};
    use crate::wire::{Endpoints, Fields, Flags, Headers, TcpHeader};

    #[test]
    fn a_write_that_is_too_long_is_repeated_in_pieces_of_whole_segments() {
        let (near, far) = UnixDatagram::pair().unwrap();
        // Linux doubles this, and refuses a longer datagram as an old TUN device does.
        rustix::net::sockopt::set_socket_send_buffer_size(&near, 50_000).unwrap();
        let data = Vec::from_iter((0..150_000).map(|index| (index % 251) as u8));
        let mut queue = ByteQueue::default();
        queue.push_copy(&data, &mut ChunkPool::default());
        let endpoints = Endpoints {
            local_ip: [10, 0, 0, 1].into(),
            remote_ip: [10, 0, 0, 2].into(),
            local_port: 1,
            remote_port: 2,
        };
        let fields = Fields {
            endpoints,
            marking: 0.into(),
            tcp: TcpHeader {
                flags: Flags::FIN,
                ..TcpHeader::default()
            },
        };
        let mut headers = Headers::EMPTY;
        headers.emit(&fields, data.len());
        let payload = queue.slice(0..queue.end());
        let packet = Outgoing::tcp(&fields, &headers, payload, Some(1000));

        std::thread::scope(|scope| {
            scope.spawn(|| write(near.as_fd(), &[], &packet).unwrap());
            for range in [0..65_000, 65_000..130_000, 130_000..150_000] {
                let mut buffer = vec![0; 100_000];
                let len = far.recv(&mut buffer).unwrap();
                let ip = Ipv4Packet::new_checked(&buffer[..len]).unwrap();
                let tcp = TcpPacket::new_checked(ip.payload()).unwrap();
                assert_eq!(tcp.seq_number().0 as usize, range.start);
                assert_eq!(tcp.fin(), range.end == data.len());
                assert!(tcp.payload() == &data[range]);
            }
        });
    }
}
