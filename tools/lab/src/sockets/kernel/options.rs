//! [`SocketOptions`] as the kernel's socket options.

use std::io::{self, ErrorKind};
use std::net::SocketAddr;
use std::os::fd::AsFd;

use socket2::{SockRef, Socket, TcpKeepalive};

use crate::os::sockopt;
use crate::sockets::SocketOptions;

/// The congestion control algorithm that a kernel socket really uses.
pub fn kernel_algorithm(socket: &impl AsFd) -> io::Result<String> {
    let padded = SockRef::from(socket).tcp_congestion()?;
    let name = padded.split(|&byte| byte == 0).next().unwrap_or_default();
    Ok(String::from_utf8_lossy(name).into_owned())
}

pub(super) fn set_algorithm(socket: &Socket, name: &str) -> io::Result<()> {
    socket.set_tcp_congestion(name.as_bytes()).map_err(|error| {
        let (problem, list) = match error.kind() {
            ErrorKind::PermissionDenied => ("only root may choose it", "allowed"),
            _ => ("the kernel has no algorithm of that name", "available"),
        };
        let setting = format!("tcp_{list}_congestion_control");
        // Only the first network namespace has the list.
        let advice = match std::fs::read_to_string(format!("/proc/sys/net/ipv4/{setting}")) {
            Ok(choices) => format!("choose from: {}", choices.trim()),
            Err(_) => format!("`sysctl net.ipv4.{setting}` lists the choices"),
        };
        io::Error::new(
            error.kind(),
            format!("the kernel cannot use `{name}`\n  {problem}\n  {advice}"),
        )
    })
}

pub(super) fn set_tcp_options(socket: &Socket, options: &SocketOptions) -> io::Result<()> {
    if let Some(name) = &options.congestion {
        set_algorithm(socket, name)?;
    }
    if let Some(asked) = options.keepalive {
        let times = (TcpKeepalive::new().with_time(asked.idle)).with_interval(asked.interval);
        socket.set_tcp_keepalive(&times.with_retries(asked.probes))?;
    }
    if options.linger.is_some() {
        socket.set_linger(options.linger)?;
    }
    if options.user_timeout.is_some() {
        socket.set_tcp_user_timeout(options.user_timeout)?;
    }
    if let Some(bits) = options.pacing_bps {
        sockopt::set_max_pacing_rate(socket, bits.div_ceil(8))?;
    }
    if let Some(bytes) = options.unsent_limit {
        socket.set_tcp_notsent_lowat(bytes.try_into().unwrap_or(u32::MAX))?;
    }
    if options.nodelay {
        socket.set_tcp_nodelay(true)?;
    }
    Ok(())
}

pub(super) fn set_ip_options(
    socket: &Socket,
    family: SocketAddr,
    options: &SocketOptions,
) -> io::Result<()> {
    if let Some(bytes) = options.buffer {
        set_buffers(socket, bytes)?;
    }
    (options.tos).map_or(Ok(()), |tos| set_tos(socket, family, tos))
}

pub(super) fn set_buffers(socket: &Socket, bytes: usize) -> io::Result<()> {
    socket.set_send_buffer_size(bytes)?;
    socket.set_recv_buffer_size(bytes)
}

pub(super) fn set_tos(socket: &Socket, family: SocketAddr, tos: u8) -> io::Result<()> {
    match family {
        SocketAddr::V4(_) => socket.set_tos_v4(tos.into()),
        SocketAddr::V6(_) => socket.set_tclass_v6(tos.into()),
    }
}
