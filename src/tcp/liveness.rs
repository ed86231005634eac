//! When to give up on a connection: the user timeout, keep-alive, and the bound on a connection that
//! the application has closed (RFC 9293 §3.8.3, §3.8.4; RFC 6429 §4).

use std::time::Duration;

use super::{KeepAlive, Options, earliest};
use crate::Instant;

/// The threshold R2, well above the 100 s that RFC 9293 §3.8.3 asks for.
const DEFAULT_USER_TIMEOUT: Duration = Duration::from_secs(15 * 60);
/// How long a closed connection may go without progress.
const ORPHAN_TIMEOUT: Duration = Duration::from_secs(120);
/// Keeps a keep-alive time of zero from causing a busy loop.
const MIN_KEEPALIVE: Duration = Duration::from_millis(1);

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub(super) enum Verdict {
    Wait,
    Probe,
    GiveUp,
}

#[derive(Debug)]
pub(super) struct Liveness {
    user_timeout: Duration,
    linger: Option<Duration>,
    /// Boxed, because few connections have it.
    keepalive: Option<Box<KeepAlive>>,
    /// The last segment from the peer, or the last keep-alive probe since.
    quiet_since: Instant,
    probes: u32,
    /// When the oldest transmission that the peer has not answered left.
    waiting_since: Option<Instant>,
    /// Since when the device has had no room, while there was data to deliver and no progress.
    stalled_since: Option<Instant>,
    /// When the application closed, and when the peer last acknowledged new data since then.
    orphaned: Option<(Instant, Instant)>,
    /// Our FIN is acknowledged, so there is nothing left to linger for.
    delivered: bool,
}

impl Liveness {
    pub fn new(options: &Options, now: Instant) -> Liveness {
        let mut liveness = Liveness {
            user_timeout: DEFAULT_USER_TIMEOUT,
            linger: None,
            keepalive: None,
            quiet_since: now,
            probes: 0,
            waiting_since: None,
            stalled_since: None,
            orphaned: None,
            delivered: false,
        };
        liveness.configure(options);
        liveness
    }

    pub fn configure(&mut self, options: &Options) {
        self.user_timeout = options.user_timeout.unwrap_or(DEFAULT_USER_TIMEOUT);
        self.linger = options.linger;
        self.keepalive = options.keepalive.map(Box::new);
    }

    pub fn on_heard(&mut self, now: Instant) {
        (self.quiet_since, self.probes) = (now, 0);
    }

    /// Something left that the peer must answer.
    pub fn on_sent(&mut self, now: Instant) {
        self.waiting_since.get_or_insert(now);
    }

    /// The connection may not send. The user timeout covers data that is held up so, too.
    pub fn on_stalled(&mut self, now: Instant) {
        self.stalled_since.get_or_insert(now);
    }

    pub fn on_stall_end(&mut self) {
        self.stalled_since = None;
    }

    /// The peer acknowledged new data.
    pub fn on_progress(&mut self, now: Instant) {
        (self.waiting_since, self.stalled_since) = (Some(now), None);
        if let Some((_, progress_at)) = &mut self.orphaned {
            *progress_at = now;
        }
    }

    /// We are no longer waiting for the peer: all is acknowledged, or its window is zero.
    pub fn on_answered(&mut self) {
        self.waiting_since = None;
    }

    pub fn on_fin_acked(&mut self) {
        self.delivered = true;
    }

    pub fn orphan(&mut self, now: Instant) {
        self.orphaned = Some((now, now));
    }

    pub fn is_orphaned(&self) -> bool {
        self.orphaned.is_some()
    }

    pub fn check(&mut self, now: Instant) -> Verdict {
        if self.give_up_at().is_some_and(|at| at <= now) {
            return Verdict::GiveUp;
        }
        if self.keepalive_at().is_none_or(|at| at > now) {
            return Verdict::Wait;
        }
        if (self.keepalive.as_ref()).is_some_and(|keepalive| self.probes >= keepalive.probes.max(1))
        {
            return Verdict::GiveUp;
        }
        (self.quiet_since, self.probes) = (now, self.probes + 1);
        Verdict::Probe
    }

    #[inline]
    pub fn deadline(&self) -> Option<Instant> {
        earliest([self.give_up_at(), self.keepalive_at()])
    }

    #[inline]
    fn give_up_at(&self) -> Option<Instant> {
        let unanswered = earliest([self.waiting_since, self.stalled_since])
            .map(|since| since + self.user_timeout);
        let abandoned = self
            .orphaned
            .map(|(closed_at, progress_at)| match self.linger {
                Some(linger) if !self.delivered => closed_at + linger,
                _ => progress_at + ORPHAN_TIMEOUT,
            });
        earliest([unanswered, abandoned])
    }

    #[inline]
    fn keepalive_at(&self) -> Option<Instant> {
        let keepalive = (self.keepalive.as_ref()).filter(|_| self.waiting_since.is_none())?;
        let wait = if self.probes == 0 {
            keepalive.idle
        } else {
            keepalive.interval
        };
        Some(self.quiet_since + wait.max(MIN_KEEPALIVE))
    }
}
