//! Timers for the tasks of one thread.

use std::cell::RefCell;
use std::collections::BTreeMap;
use std::future::poll_fn;
use std::task::{Poll, Waker};
use std::time::Instant;

#[derive(Default)]
pub(super) struct Alarms(RefCell<BTreeMap<Instant, Vec<Waker>>>);

impl Alarms {
    /// Ends once `time` has come. It always lets the thread's other tasks run first.
    pub(super) async fn sleep_until(&self, time: Instant) {
        let mut is_set = false;
        poll_fn(|cx| match std::mem::replace(&mut is_set, true) {
            true if Instant::now() >= time => Poll::Ready(()),
            true => Poll::Pending,
            false => {
                (self.0.borrow_mut().entry(time).or_default()).push(cx.waker().clone());
                Poll::Pending
            }
        })
        .await;
    }

    /// When to call [`ring`](Alarms::ring).
    pub(super) fn next(&self) -> Option<Instant> {
        self.0.borrow().keys().next().copied()
    }

    /// Wakes the tasks whose time has come.
    pub(super) fn ring(&self) {
        let (now, mut alarms) = (Instant::now(), self.0.borrow_mut());
        while let Some(due) = alarms.first_entry().filter(|first| *first.key() <= now) {
            due.remove().into_iter().for_each(Waker::wake);
        }
    }
}
