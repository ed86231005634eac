//! A thread that formats and writes, so that a stack does not wait for the disk. Memory is bounded:
//! if the thread falls far behind, the stack waits rather than lose a record.

use std::io;
use std::sync::mpsc::{self, Receiver, SyncSender};
use std::thread::{self, JoinHandle};
use std::time::Duration;

const QUEUE_LENGTH: usize = 16_384;
/// The writer rests between batches, which spares the stack a wake-up call for each record.
const BATCH_PAUSE: Duration = Duration::from_millis(5);

/// What a [`Writer`] does with its messages.
pub trait Sink: Send + 'static {
    /// What it is sent.
    type Message: Send;

    /// Takes one message.
    fn add(&mut self, message: Self::Message) -> io::Result<()>;
    /// Called whenever the queue runs dry, so that `tail -f` keeps up, and at the end.
    fn flush(&mut self) -> io::Result<()>;
}

/// The way to a [`Writer`]'s thread.
pub struct Queue<M>(SyncSender<Option<M>>);

impl<M> Queue<M> {
    /// Waits for room. The thread leaves early only with an error, which [`Writer::finish`] gives.
    pub fn send(&self, message: M) {
        let _ = self.0.send(Some(message));
    }
}

impl<M> Clone for Queue<M> {
    fn clone(&self) -> Self {
        Queue(self.0.clone())
    }
}

/// The thread. Dropping it writes what is queued, and ignores any error.
pub struct Writer<S: Sink> {
    queue: Queue<S::Message>,
    thread: Option<JoinHandle<io::Result<S>>>,
}

impl<S: Sink> Writer<S> {
    /// Starts the thread.
    pub fn start(sink: S) -> io::Result<Writer<S>> {
        let (queue, messages) = mpsc::sync_channel(QUEUE_LENGTH);
        let thread = thread::Builder::new().name("wmax-trace".into());
        Ok(Writer {
            queue: Queue(queue),
            thread: Some(thread.spawn(move || write(sink, &messages))?),
        })
    }

    /// Where to send the messages.
    pub fn queue(&self) -> &Queue<S::Message> {
        &self.queue
    }

    /// Whether the thread has met an error.
    pub fn has_failed(&self) -> bool {
        self.thread.as_ref().is_none_or(JoinHandle::is_finished)
    }

    /// Writes what is queued, and gives the sink back. It can do so only once.
    pub fn finish(&mut self) -> io::Result<S> {
        let _ = self.queue.0.send(None);
        let outcome = self.thread.take().and_then(|thread| thread.join().ok());
        outcome.unwrap_or_else(|| Err(io::Error::other("the trace writer failed")))
    }
}

impl<S: Sink> Drop for Writer<S> {
    fn drop(&mut self) {
        let _ = self.finish();
    }
}

fn write<S: Sink>(mut sink: S, messages: &Receiver<Option<S::Message>>) -> io::Result<S> {
    loop {
        let message = match messages.try_recv() {
            Ok(message) => message,
            Err(_) => {
                sink.flush()?;
                thread::sleep(BATCH_PAUSE);
                messages.recv().unwrap_or_default()
            }
        };
        match message {
            Some(message) => sink.add(message)?,
            None => return sink.flush().map(|()| sink),
        }
    }
}
