//! The wiring of a live experiment: two hosts, each cabled to a port of the emulator.

use std::io;
use std::net::{IpAddr, Ipv4Addr, Ipv6Addr, SocketAddr, TcpListener, TcpStream};
use std::path::Path;
use std::time::Duration;

use crate::os::ethtool;
use crate::os::packet_ring::{FrameSender, PacketRing, Traffic};
use wmax::{Network, link};

use super::{Emulator, Tap, ethernet};
use crate::net::{self, Namespace, Offloads};
use crate::sockets::{Kernel, SocketOptions};

const CONNECT_TIMEOUT: Duration = Duration::from_secs(30);
pub(super) const MTU: usize = 1500;

/// Two hosts on one subnet. Nothing passes between them until [`emulate`](Self::emulate).
#[derive(Debug)]
pub struct Dumbbell {
    /// The host where the forward direction starts: 10.0.0.1 and fd00::1.
    pub left: Host,
    /// The host where it ends: 10.0.0.2 and fd00::2.
    pub right: Host,
}

impl Dumbbell {
    /// Builds the namespaces, with an MTU of 1500.
    pub fn new() -> io::Result<Dumbbell> {
        let middle = Namespace::new()?;
        // The ports must say nothing of their own. A kernel without IPv6 has no such setting.
        let has_ipv6 = (middle.sysctl("net.ipv6.conf.default.disable_ipv6", "1")).is_ok();
        Ok(Dumbbell {
            left: Host::new(1, &middle, has_ipv6)?,
            right: Host::new(2, &middle, has_ipv6)?,
        })
    }

    /// Makes `algorithm` the default of kernel sockets between the two hosts.
    pub fn set_kernel_congestion(&self, algorithm: &str) -> io::Result<()> {
        // A socket explains an unknown name better than a route does.
        self.left.listen_kernel(0, algorithm)?;
        for (host, peer) in [(&self.left, &self.right), (&self.right, &self.left)] {
            let v6 = host.has_ipv6.then(|| peer.address_v6());
            for address in [peer.address(), peer.wmax_address()].into_iter().chain(v6) {
                (host.namespace).set_kernel_congestion(Host::INTERFACE, address, algorithm)?;
            }
        }
        Ok(())
    }

    /// Starts to carry packets: left to right through `forward`, and back through `reverse`.
    /// Each is one link, or several.
    ///
    /// The links' clock starts now. Packets pass until the emulator is dropped.
    pub fn emulate(
        &self,
        forward: impl Into<link::Layout>,
        reverse: impl Into<link::Layout>,
        seed: u64,
    ) -> io::Result<Emulator> {
        Emulator::start(
            [&self.left, &self.right],
            [forward.into(), reverse.into()],
            seed,
        )
    }
}

/// One end of a [`Dumbbell`].
#[derive(Clone, Debug)]
pub struct Host {
    namespace: Namespace,
    number: u8,
    has_ipv6: bool,
    /// The namespace of the cable's other end, and that end's interface there.
    middle: Namespace,
    port: u32,
}

impl Host {
    /// The name of a host's interface.
    pub const INTERFACE: &str = "eth0";

    fn new(number: u8, middle: &Namespace, has_ipv6: bool) -> io::Result<Host> {
        let namespace = Namespace::new()?;
        let port = format!("port{number}");
        net::veth(&namespace, Host::INTERFACE, middle, &port, Offloads::On)?;
        // The link must see packets as they are on a wire. The port may send larger ones back.
        namespace.run(|| ethtool::disable_offloads(Host::INTERFACE))?;
        namespace.tune_tcp()?;
        namespace.sysctl("net.ipv4.ip_unprivileged_port_start", "0")?;
        let host = Host {
            namespace,
            number,
            has_ipv6,
            middle: middle.clone(),
            port: middle.interface(&port)?.index,
        };
        (host.namespace).add_address(Host::INTERFACE, host.address(), 24)?;
        if has_ipv6 {
            (host.namespace).add_address(Host::INTERFACE, host.address_v6(), 64)?;
        }
        Ok(host)
    }

    /// Its namespace, in which to run code and commands.
    pub fn namespace(&self) -> &Namespace {
        &self.namespace
    }

    /// The kernel's IPv4 address here.
    pub fn address(&self) -> IpAddr {
        Ipv4Addr::new(10, 0, 0, self.number).into()
    }

    /// The kernel's IPv6 address here.
    pub fn address_v6(&self) -> IpAddr {
        Ipv6Addr::new(0xfd00, 0, 0, 0, 0, 0, 0, self.number.into()).into()
    }

    /// The address of a wmax stack here: 10.0.0.11 on the left, 10.0.0.12 on the right.
    pub fn wmax_address(&self) -> IpAddr {
        Ipv4Addr::new(10, 0, 0, 10 + self.number).into()
    }

    /// Starts a wmax stack at [`wmax_address`](Self::wmax_address), on a packet socket.
    pub fn start_wmax(&self) -> io::Result<Network> {
        self.start_wmax_from(Network::builder())
    }

    /// The same, with what `builder` has already been told.
    pub(crate) fn start_wmax_from(&self, builder: wmax::Builder) -> io::Result<Network> {
        let builder = builder.address(self.wmax_address(), 24);
        let mut limits = wmax::stack::Limits::default();
        limits.half_open = crate::workload::MAX_HALF_OPEN;
        // The path is usually cut first, and then closed connections have nothing to wait for.
        let builder = builder.limits(limits).linger(Duration::ZERO);
        Ok(self.namespace.run(|| builder.raw(Host::INTERFACE, None))?)
    }

    /// Listens with the kernel's TCP. Its connections use `algorithm` from the start.
    pub fn listen_kernel(&self, port: u16, algorithm: &str) -> io::Result<TcpListener> {
        let address = (self.address(), port).into();
        let options = SocketOptions::for_algorithm(Some(algorithm));
        let socket = (self.namespace).run(|| Kernel::default().tcp_listener(address, &options))?;
        Ok(socket.into())
    }

    /// Connects with the kernel's TCP, which uses `algorithm` from the start.
    pub fn connect_kernel(&self, to: SocketAddr, algorithm: &str) -> io::Result<TcpStream> {
        let options = SocketOptions::for_algorithm(Some(algorithm));
        let socket = (self.namespace).run(|| Kernel::default().tcp_socket(to, &options))?;
        socket.connect_timeout(&to.into(), CONNECT_TIMEOUT)?;
        Ok(socket.into())
    }

    /// Records what this host sends and receives, as `tcpdump` on it would.
    ///
    /// The file keeps the first `snap_length` bytes of each IP packet, or all of it for 0.
    pub fn capture(&self, file: impl AsRef<Path>, snap_length: usize) -> io::Result<Tap> {
        self.capture_to(crate::files::create(file.as_ref())?, snap_length)
    }

    /// As [`capture`](Self::capture), into any sink.
    pub fn capture_to(
        &self,
        sink: impl io::Write + Send + 'static,
        snap_length: usize,
    ) -> io::Result<Tap> {
        let kept = match snap_length {
            0 => MTU,
            length => length.min(MTU),
        };
        Tap::start(self, sink, kept)
    }

    /// A ring at the far end of the cable, for `frames` IP packets of up to `length` bytes.
    pub(super) fn ring(
        &self,
        traffic: Traffic,
        length: usize,
        frames: usize,
    ) -> io::Result<PacketRing> {
        let length = ethernet::HEADER_LENGTH + length;
        (self.middle).run(|| PacketRing::open(self.port, traffic, length, frames))
    }

    /// Sends down the cable, to this host.
    pub(super) fn sender(&self) -> io::Result<FrameSender> {
        self.middle.run(|| FrameSender::open(self.port))
    }

    /// Packets that the kernel dropped between this host and its port.
    pub(super) fn cable_drops(&self) -> u64 {
        let interface = self.namespace.interface(Host::INTERFACE);
        interface.map_or(0, |interface| interface.tx_dropped)
    }
}
