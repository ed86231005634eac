//! Units: time, rate, bytes, segments and stream offsets. Protocol code reads no clock: every call
//! is told the time.

use std::fmt;
use std::num::NonZeroU64;
use std::ops::{Add, AddAssign, Mul, Sub, SubAssign};
use std::time::Duration;

/// A point in time, in nanoseconds since an origin that the caller chooses.
///
/// Arithmetic saturates, so no span can overflow it.
#[derive(Clone, Copy, PartialEq, Eq, PartialOrd, Ord, Hash)]
pub struct Instant(
    // One more than the nanoseconds, so that a timer's `Option<Instant>` takes no extra room.
    NonZeroU64,
);

impl Instant {
    /// The origin.
    pub const ZERO: Instant = Instant::from_nanos(0);

    /// The instant `nanos` nanoseconds after the origin.
    #[inline]
    pub const fn from_nanos(nanos: u64) -> Instant {
        Instant(NonZeroU64::MIN.saturating_add(nanos))
    }

    /// Nanoseconds since the origin.
    #[inline]
    pub const fn as_nanos(self) -> u64 {
        self.0.get() - 1
    }

    /// Seconds since the origin.
    #[inline]
    pub fn as_secs_f64(self) -> f64 {
        self.as_nanos() as f64 / 1e9
    }
}

impl Default for Instant {
    fn default() -> Instant {
        Instant::ZERO
    }
}

impl fmt::Debug for Instant {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.debug_tuple("Instant").field(&self.as_nanos()).finish()
    }
}

#[inline]
fn nanos(span: Duration) -> u64 {
    span.as_secs()
        .saturating_mul(1_000_000_000)
        .saturating_add(u64::from(span.subsec_nanos()))
}

impl Add<Duration> for Instant {
    type Output = Instant;

    #[inline]
    fn add(self, span: Duration) -> Instant {
        Instant(self.0.saturating_add(nanos(span)))
    }
}

impl AddAssign<Duration> for Instant {
    #[inline]
    fn add_assign(&mut self, span: Duration) {
        *self = *self + span;
    }
}

impl Sub<Duration> for Instant {
    type Output = Instant;

    #[inline]
    fn sub(self, span: Duration) -> Instant {
        Instant::from_nanos(self.as_nanos().saturating_sub(nanos(span)))
    }
}

impl Sub for Instant {
    type Output = Duration;

    /// The time since `earlier`, or zero if `earlier` is later.
    #[inline]
    fn sub(self, earlier: Instant) -> Duration {
        Duration::from_nanos(self.0.get().saturating_sub(earlier.0.get()))
    }
}

/// The first of some deadlines, any of which may be unset.
#[inline]
pub(crate) fn earliest<const N: usize>(deadlines: [Option<Instant>; N]) -> Option<Instant> {
    // No instant has as many nanoseconds as stand for "unset" here.
    let mut first = u64::MAX;
    for deadline in &deadlines {
        first = first.min(deadline.map_or(u64::MAX, Instant::as_nanos));
    }
    NonZeroU64::new(first.wrapping_add(1)).map(Instant)
}

/// An amount of data per unit of time. It is never negative or NaN.
#[derive(Clone, Copy, Debug, Default, PartialEq, PartialOrd)]
pub struct Rate {
    bytes_per_second: f64,
}

impl Rate {
    /// A rate in bytes per second.
    #[inline]
    pub fn from_bytes_per_second(bytes: f64) -> Rate {
        Rate {
            bytes_per_second: bytes.max(0.0),
        }
    }

    /// A rate in bits per second.
    #[inline]
    pub fn from_bits_per_second(bits: f64) -> Rate {
        Rate::from_bytes_per_second(bits / 8.0)
    }

    /// The rate in bytes per second.
    #[inline]
    pub fn bytes_per_second(self) -> f64 {
        self.bytes_per_second
    }

    /// The rate in bits per second.
    #[inline]
    pub fn bits_per_second(self) -> f64 {
        self.bytes_per_second * 8.0
    }

    /// How long `bytes` take at this rate, to the nearest nanosecond.
    #[inline]
    pub fn time_for(self, bytes: usize) -> Duration {
        Duration::from_nanos((bytes as f64 * 1e9 / self.bytes_per_second + 0.5) as u64)
    }

    pub(crate) fn segments_per_second(self, mss: ByteCount) -> f64 {
        self.bytes_per_second / mss.as_f64()
    }

    /// How many bytes pass in `span`.
    #[inline]
    pub fn bytes_in(self, span: Duration) -> f64 {
        self.bytes_per_second * span.as_secs_f64()
    }
}

impl fmt::Display for Rate {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        let bits = self.bits_per_second();
        let (scale, prefix) = [(1e9, "G"), (1e6, "M"), (1e3, "k")]
            .into_iter()
            .find(|&(scale, _)| bits >= scale)
            .unwrap_or((1.0, ""));
        write!(
            f,
            "{} {prefix}bit/s",
            (bits / scale * 100.0).round() / 100.0
        )
    }
}

/// Gives a wrapped number the sum and the difference of two of its kind.
macro_rules! additive {
    ($unit:ident) => {
        impl Add for $unit {
            type Output = $unit;

            fn add(self, other: $unit) -> $unit {
                $unit(self.0 + other.0)
            }
        }

        impl Sub for $unit {
            type Output = $unit;

            fn sub(self, other: $unit) -> $unit {
                $unit(self.0 - other.0)
            }
        }

        impl AddAssign for $unit {
            fn add_assign(&mut self, other: $unit) {
                self.0 += other.0;
            }
        }

        impl SubAssign for $unit {
            fn sub_assign(&mut self, other: $unit) {
                self.0 -= other.0;
            }
        }
    };
}

/// An amount of a stream.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq, PartialOrd, Ord)]
pub(crate) struct ByteCount(pub u64);

additive!(ByteCount);

impl ByteCount {
    pub const ZERO: ByteCount = ByteCount(0);

    pub fn is_zero(self) -> bool {
        self.0 == 0
    }

    pub fn saturating_sub(self, other: ByteCount) -> ByteCount {
        ByteCount(self.0.saturating_sub(other.0))
    }

    pub fn in_segments(self, mss: ByteCount) -> Segments {
        Segments(self.as_f64() / mss.as_f64())
    }

    /// Rounded down to a multiple of `mss`.
    pub fn whole_segments(self, mss: ByteCount) -> ByteCount {
        ByteCount(self.0 - self.0 % mss.0)
    }

    pub fn as_f64(self) -> f64 {
        // No count comes near the sign bit, and processors convert a signed number in one step.
        self.0 as i64 as f64
    }

    pub fn as_usize(self) -> usize {
        self.0 as usize
    }
}

impl Mul<u64> for ByteCount {
    type Output = ByteCount;

    fn mul(self, factor: u64) -> ByteCount {
        ByteCount(self.0 * factor)
    }
}

/// An amount in full segments, the unit of the congestion window. It may be fractional.
#[derive(Clone, Copy, Debug, Default, PartialEq, PartialOrd)]
pub(crate) struct Segments(pub f64);

additive!(Segments);

impl Segments {
    pub const ZERO: Segments = Segments(0.0);
    pub const ONE: Segments = Segments(1.0);

    pub fn min(self, other: Segments) -> Segments {
        Segments(self.0.min(other.0))
    }

    pub fn max(self, other: Segments) -> Segments {
        Segments(self.0.max(other.0))
    }

    pub fn ceil(self) -> Segments {
        Segments(self.0.ceil())
    }

    /// Rounded down to a byte.
    pub fn in_bytes(self, mss: ByteCount) -> ByteCount {
        ByteCount((self.0 * mss.as_f64()) as u64)
    }

    /// The bytes of the whole segments alone. A negative amount has none.
    pub fn floor_in_bytes(self, mss: ByteCount) -> ByteCount {
        mss * u64::from(self.0 as u32)
    }
}

/// A place in the stream that a connection sends, counted from its first byte. Unlike a sequence
/// number, it never wraps.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq, PartialOrd, Ord)]
pub(crate) struct Offset(pub u64);

impl Offset {
    pub const ZERO: Offset = Offset(0);
    /// Beyond the end of any stream.
    pub const MAX: Offset = Offset(u64::MAX);

    /// The span from here to `end`.
    pub const fn to(self, end: Offset) -> Span {
        Span { start: self, end }
    }

    /// The span of `len` bytes that starts here.
    pub fn span(self, len: ByteCount) -> Span {
        self.to(self + len)
    }

    /// The distance from `earlier`, or zero if `earlier` is later.
    pub fn saturating_sub(self, earlier: Offset) -> ByteCount {
        ByteCount(self.0.saturating_sub(earlier.0))
    }
}

impl Add<ByteCount> for Offset {
    type Output = Offset;

    fn add(self, bytes: ByteCount) -> Offset {
        Offset(self.0 + bytes.0)
    }
}

impl Sub<ByteCount> for Offset {
    type Output = Offset;

    fn sub(self, bytes: ByteCount) -> Offset {
        Offset(self.0 - bytes.0)
    }
}

impl Sub for Offset {
    type Output = ByteCount;

    fn sub(self, earlier: Offset) -> ByteCount {
        ByteCount(self.0 - earlier.0)
    }
}

/// The bytes from `start` up to, but not including, `end`.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq)]
pub(crate) struct Span {
    pub start: Offset,
    pub end: Offset,
}

impl Span {
    pub fn len(self) -> ByteCount {
        self.end - self.start
    }

    pub fn is_empty(self) -> bool {
        self.start >= self.end
    }

    pub fn overlaps(self, other: Span) -> bool {
        self.start < other.end && other.start < self.end
    }

    /// The part of it before `limit`, which may be empty.
    pub fn before(self, limit: Offset) -> Span {
        self.start.to(self.end.min(limit))
    }

    /// The smallest span that covers both.
    pub fn hull(self, other: Span) -> Span {
        self.start.min(other.start).to(self.end.max(other.end))
    }
}

impl fmt::Display for Span {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        write!(f, "{}..{}", self.start.0, self.end.0)
    }
}
