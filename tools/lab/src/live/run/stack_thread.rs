//! A thread that serves every socket of one stack on one host. It starts a sender on command, and
//! a receiver for whatever arrives.

use std::collections::HashMap;
use std::future::poll_fn;
use std::io;
use std::net::SocketAddr;
use std::pin::pin;
use std::sync::{Arc, mpsc};
use std::task::{Context, Poll};
use std::thread::JoinHandle;
use std::time::{Duration, Instant};

use futures_channel::mpsc::{UnboundedReceiver, UnboundedSender, unbounded};
use futures_util::future::{AbortHandle, LocalBoxFuture, abortable, select};
use futures_util::stream::{FuturesUnordered, StreamExt};
use wmax::Network;
use wmax::cc::{Algorithm, EcnMode, Registry};
use wmax::tcp::Options;

use super::alarms::Alarms;
use super::monitor::FlowMonitor;
use super::programs::{self, Clock};
use crate::live::Host;
use crate::recorder::{Ending, Job};
use crate::scenario::{FlowKind, StackKind};
use crate::sockets::{Datagrams, Kernel, Listener, SocketOptions, Stream, Transport, Userspace};
use crate::trace::StackTracer;
use crate::workload::{Source, Stamp};

/// A kernel receive buffer of this size or more is meant never to limit, and is left to autotuning.
const AMPLE_BUFFER: usize = 4 << 20;

/// A port on which to receive.
pub(super) struct Sink {
    pub port: u16,
    pub kind: FlowKind,
    /// The index of its flow, unless it is background.
    pub flow: Option<usize>,
    pub options: Options,
    pub monitor: Arc<FlowMonitor>,
}

/// What to send on a new socket.
pub(super) struct Order {
    pub job: Job,
    pub kind: FlowKind,
    pub to: SocketAddr,
    pub options: Options,
    pub source: Source,
    /// The start of the run, from which the source counts.
    pub origin: Instant,
    pub monitor: Arc<FlowMonitor>,
}

/// A flow is named by its index in the workload.
pub(super) enum Command {
    Send(Box<Order>),
    Stop(usize),
    Swap(usize, Algorithm),
}

pub(super) enum Event {
    Swapped(usize, Algorithm),
    /// So many bytes in all, of a flow that repeats a transfer.
    Acknowledged(usize, u64),
    Arrived(usize, Stamp),
    Ended(Job, Ending),
}

/// Where a thread tells of events. Nobody listens once the run is over.
#[derive(Clone)]
pub(super) struct Events(pub mpsc::Sender<(Instant, Event)>);

impl Events {
    fn tell(&self, event: Event) {
        let _ = self.0.send((Instant::now(), event));
    }

    fn tell_arrival(&self, flow: usize, payload: &[u8]) {
        if let Some(stamp) = Stamp::read(payload) {
            self.tell(Event::Arrived(flow, stamp));
        }
    }
}

/// The handle on the thread. Dropping it ends the thread.
pub(super) struct StackThread {
    commands: UnboundedSender<Command>,
    thread: Option<JoinHandle<()>>,
}

impl StackThread {
    /// Starts the stack, and returns once it listens.
    pub(super) fn start(
        host: &Host,
        stack: StackKind,
        sinks: Vec<Sink>,
        events: &Events,
        tracer: Option<StackTracer>,
    ) -> io::Result<StackThread> {
        let (commands, inbox) = unbounded();
        let (failure, outcome) = mpsc::channel();
        let (own_host, events) = (host.clone(), events.clone());
        let thread = host.namespace().spawn(move || {
            match listen(&own_host, stack, &sinks, tracer.as_ref()) {
                Err(error) => drop(failure.send(error)),
                Ok((transport, listeners)) => {
                    // This tells `start` that all is well.
                    drop(failure);
                    let alarms = Alarms::default();
                    let worker = Worker {
                        transport: &*transport,
                        host: &own_host,
                        stack,
                        asks_for_ecn: None,
                        alarms: &alarms,
                        tasks: FuturesUnordered::new(),
                        flows: HashMap::new(),
                        events: &events,
                        tracer,
                    };
                    for (port, sink) in listeners.iter().zip(&sinks) {
                        match port {
                            Port::Tcp(listener) => worker.accept(&**listener, &sink.monitor),
                            Port::Udp(socket) => worker.receive_datagrams(&**socket, sink),
                        }
                    }
                    worker.run(inbox);
                }
            }
        });
        let thread = Some(thread);
        outcome
            .recv()
            .map_or(Ok(StackThread { commands, thread }), Err)
    }

    pub(super) fn send(&self, command: Command) {
        // The thread lasts as long as `self`.
        let _ = self.commands.unbounded_send(command);
    }
}

impl Drop for StackThread {
    fn drop(&mut self) {
        self.commands.close_channel();
        self.thread.take().map(JoinHandle::join);
    }
}

/// Where a stack of `host` receives on `port`.
pub(super) fn address(host: &Host, stack: StackKind, port: u16) -> SocketAddr {
    match stack {
        StackKind::Wmax => (host.wmax_address(), port).into(),
        StackKind::Kernel => (host.address(), port).into(),
    }
}

/// A flow's options, as far as the kernel has them. wmax takes them all from `base`.
fn socket_options(flow: &Options, is_kernel: bool) -> SocketOptions {
    SocketOptions {
        base: Some(flow.clone()),
        congestion: is_kernel.then(|| flow.congestion.name().to_owned()),
        nodelay: flow.nodelay,
        mss: flow.mss,
        unsent_limit: flow.unsent_limit,
        ..SocketOptions::default()
    }
}

enum Port {
    Tcp(Box<dyn Listener>),
    Udp(Box<dyn Datagrams>),
}

type Listening = (Box<dyn Transport>, Vec<Port>);

fn listen(
    host: &Host,
    stack: StackKind,
    sinks: &[Sink],
    tracer: Option<&StackTracer>,
) -> io::Result<Listening> {
    let is_kernel = stack == StackKind::Kernel;
    let transport: Box<dyn Transport> = match is_kernel {
        true => Box::new(Kernel {
            skip_rx_copy: true,
            ..Kernel::default()
        }),
        false => Box::new(Userspace::new(
            [start_wmax(host, tracer)?],
            Registry::default(),
        )),
    };
    let listeners = sinks.iter().map(|sink| {
        let address = address(host, stack, sink.port);
        if sink.kind != FlowKind::Tcp {
            let socket = transport.bind_udp(address)?;
            socket.set_buffers(AMPLE_BUFFER)?;
            return Ok(Port::Udp(socket));
        }
        let mut options = socket_options(&sink.options, is_kernel);
        options.buffer =
            Some(sink.options.receive_buffer).filter(|&size| is_kernel && size < AMPLE_BUFFER);
        transport.listen(address, &options).map(Port::Tcp)
    });
    let listeners = listeners.collect::<io::Result<_>>()?;
    Ok((transport, listeners))
}

fn start_wmax(host: &Host, tracer: Option<&StackTracer>) -> io::Result<Network> {
    let Some(tracer) = tracer else {
        return host.start_wmax();
    };
    let own = tracer.clone();
    let builder = Network::builder().tracer(move |id, record| own.record(id, record.clone()));
    let network = host.start_wmax_from(builder)?;
    tracer.set_clock(network.now());
    Ok(network)
}

struct Worker<'a> {
    transport: &'a dyn Transport,
    host: &'a Host,
    stack: StackKind,
    /// The last value given to the kernel's ECN setting.
    asks_for_ecn: Option<bool>,
    alarms: &'a Alarms,
    tasks: FuturesUnordered<LocalBoxFuture<'a, Done<'a>>>,
    /// The flows that are sending, and the streams of those that are TCP.
    flows: HashMap<usize, (Option<Arc<dyn Stream>>, AbortHandle)>,
    events: &'a Events,
    tracer: Option<StackTracer>,
}

/// What a task ends with.
enum Done<'a> {
    Accepted(
        &'a dyn Listener,
        &'a FlowMonitor,
        io::Result<Box<dyn Stream>>,
    ),
    Sent(Job, Ending),
    Received,
}

impl<'a> Worker<'a> {
    fn run(mut self, mut commands: UnboundedReceiver<Command>) {
        let (transport, alarms) = (self.transport, self.alarms);
        loop {
            let deadline = alarms.next();
            let is_over = transport.wait(deadline, |cx| match self.poll(&mut commands, cx) {
                Poll::Pending if alarms.next() == deadline => Poll::Pending,
                polled => Poll::Ready(polled.is_ready()),
            });
            // Alarms ring only after a wait, in which the sockets are served, however late they are.
            match is_over {
                Some(true) => return,
                Some(false) => {}
                None => alarms.ring(),
            }
        }
    }

    fn poll(
        &mut self,
        commands: &mut UnboundedReceiver<Command>,
        cx: &mut Context<'_>,
    ) -> Poll<()> {
        while let Poll::Ready(command) = commands.poll_next_unpin(cx) {
            match command {
                Some(command) => self.execute(command),
                None => return Poll::Ready(()),
            }
        }
        while let Poll::Ready(Some(done)) = self.tasks.poll_next_unpin(cx) {
            match done {
                Done::Accepted(listener, monitor, Ok(stream)) => {
                    self.accept(listener, monitor);
                    self.tasks.push(Box::pin(async move {
                        programs::receive(&*stream, monitor).await;
                        Done::Received
                    }));
                }
                Done::Accepted(.., Err(error)) => log::warn!("a receiver stops accepting: {error}"),
                Done::Sent(job, why) => self.end(job, why),
                Done::Received => {}
            }
        }
        Poll::Pending
    }

    fn accept(&self, listener: &'a dyn Listener, monitor: &'a FlowMonitor) {
        self.tasks.push(Box::pin(async move {
            let stream = poll_fn(|cx| listener.poll_accept(cx)).await;
            Done::Accepted(listener, monitor, stream)
        }));
    }

    fn receive_datagrams(&self, socket: &'a dyn Datagrams, sink: &'a Sink) {
        let (alarms, events) = (self.alarms, self.events);
        let take = move |payload: &[u8], from| match sink.flow {
            Some(flow) if sink.kind == FlowKind::Udp => events.tell_arrival(flow, payload),
            // An echo that cannot be sent is lost like any other.
            _ => drop(socket.send(payload, from)),
        };
        self.tasks.push(Box::pin(async move {
            if let Err(error) = programs::receive_datagrams(socket, alarms, take).await {
                log::warn!("a receiver stops receiving: {error}");
            }
            Done::Received
        }));
    }

    fn execute(&mut self, command: Command) {
        match command {
            Command::Send(order) => {
                let job = order.job;
                let started = match (order.kind, job) {
                    (FlowKind::Udp | FlowKind::Ping, Job::Flow(flow)) => {
                        self.send_datagrams(flow, *order)
                    }
                    _ => self.send(*order),
                };
                if let Err(error) = started {
                    self.end(job, Ending::Failed(error.to_string()));
                }
            }
            Command::Stop(flow) => {
                if let Some((_, task)) = self.flows.get(&flow) {
                    task.abort();
                }
            }
            Command::Swap(flow, algorithm) => {
                if let Some((Some(stream), _)) = self.flows.get(&flow)
                    && stream.set_algorithm(&algorithm).is_ok()
                {
                    self.events.tell(Event::Swapped(flow, algorithm));
                }
            }
        }
    }

    fn connect(&mut self, order: &Order) -> io::Result<Box<dyn Stream>> {
        let ecn = order.options.ecn || order.options.congestion.needs().ecn != EcnMode::Off;
        // For the kernel, ECN is a setting of the whole namespace, which it reads as it connects.
        let is_kernel = self.stack == StackKind::Kernel;
        if is_kernel && self.asks_for_ecn.replace(ecn) != Some(ecn) {
            (self.host.namespace()).sysctl("net.ipv4.tcp_ecn", if ecn { "1" } else { "2" })?;
        }
        let mut options = socket_options(&order.options, is_kernel);
        // A flow that is stopped sends nothing more. Unsent data would also keep a kernel socket,
        // and so its namespace, alive for minutes.
        options.linger = Some(Duration::ZERO);
        let (Some(tracer), Job::Flow(flow)) = (&self.tracer, order.job) else {
            return self.transport.connect(None, order.to, &options);
        };
        options.trace = true;
        let stream = self.transport.connect(None, order.to, &options)?;
        tracer.name(stream.number(), flow);
        Ok(stream)
    }

    fn clock(&self, order: &Order) -> Clock<'a> {
        Clock {
            origin: order.origin,
            alarms: self.alarms,
        }
    }

    fn send(&mut self, order: Order) -> io::Result<()> {
        let stream: Arc<dyn Stream> = self.connect(&order)?.into();
        order.monitor.open(&stream);
        let (clock, events, job, source) =
            (self.clock(&order), self.events, order.job, order.source);
        let (own, monitor) = (stream.clone(), order.monitor.clone());
        self.spawn(order, Some(stream), async move {
            let sending = programs::send(&*own, source, clock);
            let Job::Flow(flow) = job else {
                return sending.await;
            };
            let tell = |bytes| events.tell(Event::Acknowledged(flow, bytes));
            either(
                sending,
                programs::confirm(&*own, source, &monitor, clock, tell),
            )
            .await
        });
        Ok(())
    }

    fn send_datagrams(&mut self, flow: usize, order: Order) -> io::Result<()> {
        let socket = self.transport.bind_udp(address(self.host, self.stack, 0))?;
        let (clock, events, to, source) = (self.clock(&order), self.events, order.to, order.source);
        self.spawn(order, None, async move {
            let take = |echo: &[u8], _| events.tell_arrival(flow, echo);
            let echoes = programs::receive_datagrams(&*socket, clock.alarms, take);
            either(
                programs::send_datagrams(&*socket, to, source, clock),
                echoes,
            )
            .await
        });
        Ok(())
    }

    /// Runs an order's sender until it ends or is stopped.
    fn spawn(
        &mut self,
        order: Order,
        stream: Option<Arc<dyn Stream>>,
        sender: impl Future<Output = io::Result<()>> + 'a,
    ) {
        let (sending, task) = abortable(sender);
        if let Job::Flow(flow) = order.job {
            self.flows.insert(flow, (stream, task));
        }
        self.tasks.push(Box::pin(async move {
            let why = match sending.await {
                Ok(Ok(())) => Ending::Completed,
                Ok(Err(error)) => Ending::Failed(error.to_string()),
                Err(_) => Ending::Stopped,
            };
            order.monitor.close();
            Done::Sent(order.job, why)
        }));
    }

    fn end(&mut self, job: Job, why: Ending) {
        if let Job::Flow(flow) = job {
            self.flows.remove(&flow);
        }
        self.events.tell(Event::Ended(job, why));
    }
}

/// Runs both, and ends with the first to end.
async fn either<T>(one: impl Future<Output = T>, other: impl Future<Output = T>) -> T {
    select(pin!(one), pin!(other)).await.factor_first().0
}
