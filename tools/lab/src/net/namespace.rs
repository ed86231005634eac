//! One anonymous network namespace: running code in it, and configuring it.

use std::ffi::OsStr;
use std::net::{IpAddr, Ipv4Addr, Ipv6Addr};
use std::os::fd::{AsFd, BorrowedFd, OwnedFd};
use std::process::Command;
use std::sync::Arc;
use std::thread::{self, JoinHandle};
use std::{fs, io, panic};

use crate::os::netlink::{add_route, disable_arp, set_gso_limit};
use crate::os::{namespace, packet_ring};

use netlink_packet_route::route::RouteMetric;
use wmax::os::netlink::{Interface, Netlink};

/// The most that a kernel socket may buffer: enough for 10 Gbit/s at 100 ms, with a full queue.
const KERNEL_BUFFER_CEILING: usize = 1 << 30;

/// A network namespace without a name. Clones refer to the same one.
///
/// It vanishes with its last handle, socket, thread and process, even after `kill -9`.
#[derive(Clone, Debug)]
pub struct Namespace {
    handle: Arc<OwnedFd>,
}

impl Namespace {
    /// Creates a namespace whose only interface is loopback, which is up.
    pub fn new() -> io::Result<Namespace> {
        let handle = Arc::new(on_own_thread(namespace::enter_new_network)?);
        let created = Namespace { handle };
        created.set_up("lo", true)?;
        Ok(created)
    }

    /// The namespace that the process `pid` is in.
    pub fn of_process(pid: u32) -> io::Result<Namespace> {
        let handle = Arc::new(fs::File::open(format!("/proc/{pid}/ns/net"))?.into());
        Ok(Namespace { handle })
    }

    /// Runs `work` on a thread inside the namespace, and waits for it.
    ///
    /// Sockets that it opens and threads that it starts stay inside.
    pub fn run<T: Send>(&self, work: impl FnOnce() -> T + Send) -> T {
        on_own_thread(|| {
            self.enter();
            work()
        })
    }

    /// Starts `work` on a thread inside the namespace.
    pub fn spawn<T: Send + 'static>(
        &self,
        work: impl FnOnce() -> T + Send + 'static,
    ) -> JoinHandle<T> {
        let inside = self.clone();
        thread::spawn(move || {
            inside.enter();
            work()
        })
    }

    /// A command that starts inside the namespace.
    ///
    /// The kernel kills the child when the thread that spawned it ends, so spawn it from a thread
    /// that lasts, and not within [`run`](Self::run).
    pub fn command(&self, program: impl AsRef<OsStr>) -> Command {
        let mut command = Command::new(program);
        namespace::confine(&mut command, self.handle.clone());
        command
    }

    /// Sets one of the namespace's own sysctls, such as `net.ipv4.ip_forward`.
    pub fn sysctl(&self, key: &str, value: &str) -> io::Result<()> {
        // Every other sysctl is shared with the host.
        let Some(name) = key.strip_prefix("net.") else {
            let problem = format!("{key} does not belong to a network namespace");
            return Err(io::Error::new(io::ErrorKind::InvalidInput, problem));
        };
        let path = format!("/proc/sys/net/{}", name.replace('.', "/"));
        self.run(|| fs::write(path, value))
            .map_err(|error| io::Error::new(error.kind(), format!("cannot set {key}: {error}")))
    }

    /// Makes kernel TCP a fair baseline: neither its buffers nor an earlier run set its speed.
    pub fn tune_tcp(&self) -> io::Result<()> {
        let buffers = format!("4096 131072 {KERNEL_BUFFER_CEILING}");
        self.sysctl("net.ipv4.tcp_rmem", &buffers)?;
        self.sysctl("net.ipv4.tcp_wmem", &buffers)?;
        self.sysctl("net.ipv4.tcp_no_metrics_save", "1")
    }

    /// Describes one of its interfaces, with the packet and drop counts.
    pub fn interface(&self, name: &str) -> io::Result<Interface> {
        self.netlink()?.interface(name)
    }

    /// Brings an interface up or down.
    pub fn set_up(&self, interface: &str, up: bool) -> io::Result<()> {
        self.configure(interface, |netlink, index| netlink.set_up(index, up))
    }

    /// Sets an interface's MTU.
    pub fn set_mtu(&self, interface: &str, mtu: usize) -> io::Result<()> {
        self.configure(interface, |netlink, index| netlink.set_mtu(index, mtu))
    }

    /// Sets the longest packet that kernel TCP gives an interface. Above 64 KB, that is BIG TCP.
    pub fn set_gso_limit(&self, interface: &str, bytes: u32) -> io::Result<()> {
        self.configure(interface, |netlink, index| {
            set_gso_limit(netlink, index, bytes)
        })
    }

    /// Gives an interface an address, which is usable at once.
    pub fn add_address(&self, interface: &str, address: IpAddr, prefix: u8) -> io::Result<()> {
        self.configure(interface, |netlink, index| {
            netlink.add_address(index, address, prefix)
        })
    }

    /// Sends everything of `gateway`'s address family that has no other route through it.
    pub fn add_default_route(&self, interface: &str, gateway: IpAddr) -> io::Result<()> {
        self.configure(interface, |netlink, index| {
            add_route(
                netlink,
                (anywhere(gateway), 0),
                index,
                Some(gateway),
                Vec::new(),
            )
        })
    }

    /// Sends everything of `address`'s family that has no other route straight out of `interface`,
    /// from sockets that start with `algorithm`.
    pub fn add_device_route(
        &self,
        interface: &str,
        address: IpAddr,
        algorithm: &str,
    ) -> io::Result<()> {
        self.configure(interface, |netlink, index| {
            add_route(
                netlink,
                (anywhere(address), 0),
                index,
                None,
                vec![RouteMetric::CcAlgo(algorithm.into())],
            )
        })
    }

    /// Makes an interface send every frame to its own link address, with no ARP or neighbour
    /// discovery.
    pub fn disable_arp(&self, interface: &str) -> io::Result<()> {
        self.configure(interface, disable_arp)
    }

    /// Makes kernel sockets start with `algorithm` towards `peer`, which is on `interface`'s link.
    ///
    /// A socket that starts as BBR stays paced after a switch, so `iperf3 -C` is not enough.
    pub fn set_kernel_congestion(
        &self,
        interface: &str,
        peer: IpAddr,
        algorithm: &str,
    ) -> io::Result<()> {
        self.set_route_metrics(interface, peer, vec![RouteMetric::CcAlgo(algorithm.into())])
    }

    /// Replaces the settings that kernel sockets take from their route to `peer`.
    pub(crate) fn set_route_metrics(
        &self,
        interface: &str,
        peer: IpAddr,
        metrics: Vec<RouteMetric>,
    ) -> io::Result<()> {
        self.configure(interface, |netlink, index| {
            let host = (peer, if peer.is_ipv4() { 32 } else { 128 });
            add_route(netlink, host, index, None, metrics)
        })
    }

    /// Waits until a kernel socket in the namespace listens on `port`, without connecting to it.
    pub fn wait_for_listener(&self, port: u16) -> io::Result<()> {
        super::wait_until(&format!("a listener on port {port}"), || {
            Ok(self.listening_ports().contains(&port))
        })
    }

    /// The ports on which kernel TCP sockets listen.
    pub fn listening_ports(&self) -> Vec<u16> {
        const LISTEN: &str = "0A";
        let read = |table| fs::read_to_string(format!("/proc/thread-self/net/{table}"));
        let tables = self.run(|| ["tcp", "tcp6"].map(|table| read(table).unwrap_or_default()));
        let port = |line: &str| match line.split_whitespace().collect::<Vec<_>>()[..] {
            [_, local, _, LISTEN, ..] => u16::from_str_radix(local.rsplit(':').next()?, 16).ok(),
            _ => None,
        };
        tables.concat().lines().filter_map(port).collect()
    }

    /// A packet socket on `interface`, whose frames each start with a virtio header.
    pub fn frame_socket(&self, interface: &str) -> io::Result<OwnedFd> {
        let index = self.interface(interface)?.index;
        self.run(|| packet_ring::frame_socket(index))
    }

    /// A netlink connection to the namespace, for whatever the methods here do not cover.
    pub fn netlink(&self) -> io::Result<Netlink> {
        self.run(Netlink::open)
    }

    fn configure(
        &self,
        interface: &str,
        change: impl FnOnce(&mut Netlink, u32) -> io::Result<()>,
    ) -> io::Result<()> {
        let mut netlink = self.netlink()?;
        let index = netlink.interface(interface)?.index;
        change(&mut netlink, index)
    }

    fn enter(&self) {
        // Going on would run the caller's work on the host's network.
        namespace::enter_network(self.as_fd()).expect("a namespace's creator may enter it");
    }
}

impl AsFd for Namespace {
    fn as_fd(&self) -> BorrowedFd<'_> {
        self.handle.as_fd()
    }
}

/// The unspecified address of `family`'s family.
pub fn anywhere(family: IpAddr) -> IpAddr {
    match family {
        IpAddr::V4(_) => Ipv4Addr::UNSPECIFIED.into(),
        IpAddr::V6(_) => Ipv6Addr::UNSPECIFIED.into(),
    }
}

/// A namespace belongs to a thread, so using a new one leaves the caller's as it was.
fn on_own_thread<T: Send>(work: impl FnOnce() -> T + Send) -> T {
    thread::scope(|scope| scope.spawn(work).join()).unwrap_or_else(|p| panic::resume_unwind(p))
}
