//! A source of traffic: how much its application has offered by when. It does no I/O and reads no
//! clock, so the simulator and live runs share it. Times are since the start of the run.

use std::time::Duration;

use crate::scenario::{Flow, FlowKind, Pace};

/// The payload of a full packet: for TCP with timestamps, and for UDP.
const SEGMENT: u64 = 1448;
const DATAGRAM: u64 = 1472;
/// ping(8)'s payload, ten times as often.
const PING: (u64, Duration) = (56, Duration::from_millis(100));
const BIT_NANOS_PER_BYTE_SECOND: u128 = 8_000_000_000;

/// What one flow's application has to send. What cannot be sent in time is sent later.
#[derive(Clone, Copy, Debug)]
pub struct Source {
    start: Duration,
    pace: Pace,
    /// In all, or each time.
    bytes: u64,
    size: u64,
    taken: u64,
}

impl Source {
    pub(super) fn new(flow: &Flow, start: Duration) -> Source {
        let mut pace = flow.pace;
        let (size, bytes) = match flow.kind {
            FlowKind::Tcp => (pace.size.unwrap_or(SEGMENT), flow.bytes),
            FlowKind::Udp => (pace.size.unwrap_or(DATAGRAM), None),
            FlowKind::Ping => {
                pace.every.get_or_insert(PING.1);
                let size = pace.size.unwrap_or(PING.0);
                (size, Some(size))
            }
        };
        let bytes = bytes.unwrap_or(u64::MAX);
        Source {
            start,
            pace,
            bytes,
            size,
            taken: 0,
        }
    }

    /// One that has so many bytes at once.
    pub fn of(bytes: u64) -> Source {
        Source {
            start: Duration::ZERO,
            pace: Pace::default(),
            bytes,
            size: SEGMENT,
            taken: 0,
        }
    }

    /// How many bytes are waiting to be sent. In a pause there are none.
    pub fn available(&self, now: Duration) -> u64 {
        match self.is_on(now) {
            true => self.offered(now).saturating_sub(self.taken),
            false => 0,
        }
    }

    /// Notes that so many have been sent.
    pub fn take(&mut self, bytes: u64) {
        self.taken = self.taken.saturating_add(bytes);
    }

    /// Whether it will never have more.
    pub fn is_exhausted(&self) -> bool {
        self.pace.every.is_none() && self.taken == self.bytes
    }

    /// The datagram that is waiting, if any, which [`take`](Source::take) then consumes. `buffer`
    /// holds it.
    pub fn datagram<'a>(&self, now: Duration, buffer: &'a mut Vec<u8>) -> Option<&'a [u8]> {
        if self.available(now) == 0 {
            return None;
        }
        let fields = [self.taken / self.size, now.as_nanos() as u64];
        buffer.clear();
        buffer.extend(fields.map(u64::to_be_bytes).as_flattened());
        buffer.resize(self.size as usize, 0);
        Some(buffer)
    }

    /// The first time after `now` at which more may be waiting.
    pub fn next_time(&self, now: Duration) -> Option<Duration> {
        if now < self.start {
            return Some(self.start);
        }
        let (round, into) = self.round(self.time_on(now));
        let round_start = self.pace.every.unwrap_or_default().as_nanos() * round;
        let paced = self.paced(into);
        let next_write = (self.pace.rate.filter(|_| paced < self.bytes)).map(|rate| {
            (u128::from(paced) * BIT_NANOS_PER_BYTE_SECOND).div_ceil(rate.bits_per_second() as u128)
        });
        let next_round = self.pace.every.map(|every| every.as_nanos());
        let more = next_write.into_iter().chain(next_round).min();
        let more = more.map(|into| self.after_time_on(round_start + into));
        let resumes = self.pace.on_off.map(|[on, off]| {
            let cycle = (on + off).as_nanos();
            ((now - self.start).as_nanos() / cycle + 1) * cycle
        });
        let nanos = more.into_iter().chain(resumes).min()?;
        Some(self.start + Duration::from_nanos(u64::try_from(nanos).ok()?))
    }

    /// If it repeats a transfer: where the first ends that so many bytes do not complete.
    pub fn end_of_transfer_after(&self, bytes: u64) -> Option<u64> {
        self.pace.every?;
        (bytes / self.bytes + 1).checked_mul(self.bytes)
    }

    /// Whether the first so many bytes have fallen due by `now`.
    pub fn has_offered(&self, bytes: u64, now: Duration) -> bool {
        self.offered(now) >= bytes
    }

    /// How many datagrams have fallen due before `time`.
    pub fn datagrams_before(&self, time: Duration) -> u64 {
        let just_before = time.checked_sub(Duration::from_nanos(1));
        just_before.map_or(0, |time| self.offered(time) / self.size)
    }

    /// All the bytes that have fallen due by `now`.
    fn offered(&self, now: Duration) -> u64 {
        if now < self.start {
            return 0;
        }
        let (round, into) = self.round(self.time_on(now));
        (self.bytes.saturating_mul(round as u64)).saturating_add(self.paced(into).min(self.bytes))
    }

    /// The first write is due at once.
    fn paced(&self, nanos: u128) -> u64 {
        self.pace.rate.map_or(u64::MAX, |rate| {
            let bytes = nanos * rate.bits_per_second() as u128 / BIT_NANOS_PER_BYTE_SECOND;
            (bytes as u64 / self.size + 1) * self.size
        })
    }

    /// How many repeats have gone before, and how long this one has lasted.
    fn round(&self, nanos: u128) -> (u128, u128) {
        let every = self.pace.every.map(|every| every.as_nanos());
        every.map_or((0, nanos), |every| (nanos / every, nanos % every))
    }

    fn is_on(&self, now: Duration) -> bool {
        let elapsed = now.saturating_sub(self.start).as_nanos();
        (self.pace.on_off).is_none_or(|[on, off]| elapsed % (on + off).as_nanos() < on.as_nanos())
    }

    /// The nanoseconds since the start, without the pauses. In a pause it stays just short of the
    /// next period.
    fn time_on(&self, now: Duration) -> u128 {
        let elapsed = (now - self.start).as_nanos();
        self.pace.on_off.map_or(elapsed, |[on, off]| {
            let (on, cycle) = (on.as_nanos(), (on + off).as_nanos());
            elapsed / cycle * on + (elapsed % cycle).min(on - 1)
        })
    }

    /// The inverse of [`time_on`](Source::time_on).
    fn after_time_on(&self, nanos: u128) -> u128 {
        (self.pace.on_off).map_or(nanos, |[on, off]| {
            nanos + nanos / on.as_nanos() * off.as_nanos()
        })
    }
}

/// What a datagram says of itself.
#[derive(Clone, Copy, Debug)]
pub struct Stamp {
    /// Its place among its flow's, from 0.
    pub number: u64,
    /// When it was sent.
    pub sent: Duration,
    /// The length of its payload.
    pub bytes: u64,
}

impl Stamp {
    /// Room for any datagram of a [`Source`].
    pub const LARGEST_PAYLOAD: usize = DATAGRAM as usize;

    /// Reads what [`Source::datagram`] wrote.
    pub fn read(payload: &[u8]) -> Option<Stamp> {
        let (&[number, sent, ..], _) = payload.as_chunks() else {
            return None;
        };
        Some(Stamp {
            number: u64::from_be_bytes(number),
            sent: Duration::from_nanos(u64::from_be_bytes(sent)),
            bytes: payload.len() as u64,
        })
    }
}
