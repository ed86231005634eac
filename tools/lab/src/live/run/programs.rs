//! The programs on the two hosts: senders that follow a [`Source`], and receivers that count.

use std::future::{pending, poll_fn};
use std::io;
use std::net::SocketAddr;
use std::task::Poll;
use std::time::{Duration, Instant};

use bytes::Bytes;

use super::alarms::Alarms;
use super::monitor::FlowMonitor;
use crate::sockets::{Datagrams, Stream};
use crate::workload::{Source, Stamp};

/// What every sender sends, over and over.
static PAYLOAD: [u8; 1 << 17] = [0; 1 << 17];
/// A fast source is served in bursts this far apart, since each sleep costs a system call.
const SHORTEST_SLEEP: Duration = Duration::from_micros(100);
/// Datagrams sent or taken before the thread's other tasks get a turn.
const BATCH: usize = 256;
/// The kernel has no event for an ACK, so the end of a repeated transfer is looked for fifty times
/// in a round trip, and at least this often.
const LONGEST_ACK_POLL: Duration = Duration::from_millis(1);

/// The time since the start of the run, and sleeps by it.
#[derive(Clone, Copy)]
pub(super) struct Clock<'a> {
    pub origin: Instant,
    pub alarms: &'a Alarms,
}

impl Clock<'_> {
    fn now(self) -> Duration {
        self.origin.elapsed()
    }

    /// Sleeps until `source`, which had nothing at `asked`, may have more.
    async fn wait_for(self, source: &Source, asked: Duration) {
        match source.next_time(asked) {
            Some(time) => self.sleep_until(time.max(asked + SHORTEST_SLEEP)).await,
            None => pending().await,
        }
    }

    async fn sleep_until(self, time: Duration) {
        self.alarms.sleep_until(self.origin + time).await;
    }
}

/// Sends all that `source` has, and waits until it is acknowledged.
pub(super) async fn send(
    stream: &dyn Stream,
    mut source: Source,
    clock: Clock<'_>,
) -> io::Result<()> {
    while !source.is_exhausted() {
        let mut asked = Duration::ZERO;
        // A pause may begin while the stream is full.
        let write = poll_fn(|cx| {
            asked = clock.now();
            match source.available(asked).min(PAYLOAD.len() as u64) as usize {
                0 => Poll::Ready(Ok(0)),
                most => stream.poll_write(cx, &mut Bytes::from_static(&PAYLOAD[..most])),
            }
        });
        match write.await? {
            0 => clock.wait_for(&source, asked).await,
            written => source.take(written as u64),
        }
    }
    stream.finish();
    poll_fn(|cx| stream.poll_delivered(cx)).await
}

/// Tells of the bytes acknowledged in all, whenever they cover another of a flow's repeated
/// transfers. It ends only if the stream fails.
pub(super) async fn confirm(
    stream: &dyn Stream,
    source: Source,
    monitor: &FlowMonitor,
    clock: Clock<'_>,
    tell: impl Fn(u64),
) -> io::Result<()> {
    let (mut acknowledged, mut period) = (0, SHORTEST_SLEEP);
    while let Some(awaited) = source.end_of_transfer_after(acknowledged) {
        let now = clock.now();
        match source.has_offered(awaited, now) {
            true => clock.sleep_until(now + period).await,
            false => clock.wait_for(&source, now).await,
        }
        if monitor.received() >= awaited {
            let state = stream.state()?;
            period = (state.min_rtt / 50).clamp(SHORTEST_SLEEP, LONGEST_ACK_POLL);
            acknowledged = state.acknowledged;
            if acknowledged >= awaited {
                tell(acknowledged);
            }
        }
    }
    pending().await
}

/// A broken connection is for its sender to report.
pub(super) async fn receive(stream: &dyn Stream, monitor: &FlowMonitor) {
    while let Ok(bytes @ 1..) = poll_fn(|cx| stream.poll_discard(cx)).await {
        monitor.count_received(bytes);
    }
}

/// Sends the datagrams of `source` until the socket fails.
pub(super) async fn send_datagrams(
    socket: &dyn Datagrams,
    to: SocketAddr,
    mut source: Source,
    clock: Clock<'_>,
) -> io::Result<()> {
    let mut buffer = Vec::new();
    loop {
        let mut asked = clock.now();
        for _ in 0..BATCH {
            asked = clock.now();
            let Some(payload) = source.datagram(asked, &mut buffer) else {
                break;
            };
            match socket.send(payload, to) {
                Err(error) if error.kind() == io::ErrorKind::WouldBlock => break,
                sent => sent?,
            }
            source.take(payload.len() as u64);
        }
        match source.available(asked) {
            0 => clock.wait_for(&source, asked).await,
            _ => clock.sleep_until(asked).await,
        }
    }
}

/// Gives `take` each datagram and its source, until the socket fails.
pub(super) async fn receive_datagrams(
    socket: &dyn Datagrams,
    alarms: &Alarms,
    take: impl Fn(&[u8], SocketAddr),
) -> io::Result<()> {
    let mut buffer = [0; Stamp::LARGEST_PAYLOAD];
    loop {
        for _ in 0..BATCH {
            let (length, from) = poll_fn(|cx| socket.poll_receive(cx, &mut buffer)).await?;
            take(&buffer[..length], from);
        }
        alarms.sleep_until(Instant::now()).await;
    }
}
