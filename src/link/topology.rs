//! Several links in one direction, and a path over them for each port.

use std::cmp::Reverse;
use std::collections::{BinaryHeap, HashMap, VecDeque};

use super::{Config, Link};
use crate::units::{Instant, earliest};
use crate::wire::Packet;

/// The links of a [`Topology`], and which of them each packet crosses.
///
/// A path is a list of indexes into `links`. An index that names no link is skipped, and so is a
/// link that the path has already crossed. An empty path has no delay and no limit.
#[derive(Clone, Debug, PartialEq)]
#[non_exhaustive]
pub struct Layout {
    /// The links. An empty list stands for one perfect wire.
    pub links: Vec<Config>,
    /// The path of packets whose ports have none of their own.
    pub path: Vec<usize>,
    /// The paths of packets to or from these ports.
    pub port_paths: Vec<(u16, Vec<usize>)>,
}

impl Layout {
    /// Links that every packet crosses, in this order.
    pub fn in_series(links: impl IntoIterator<Item = Config>) -> Layout {
        let links = Vec::from_iter(links);
        Layout {
            path: (0..links.len()).collect(),
            port_paths: Vec::new(),
            links,
        }
    }

    /// Gives packets to or from `port` their own path.
    pub fn with_port_path(mut self, port: u16, path: impl Into<Vec<usize>>) -> Layout {
        self.port_paths.push((port, path.into()));
        self
    }

    /// The same links with every path turned round: the way back.
    pub fn reversed(mut self) -> Layout {
        self.path.reverse();
        (self.port_paths.iter_mut()).for_each(|(_, path)| path.reverse());
        self
    }
}

impl From<Config> for Layout {
    fn from(link: Config) -> Layout {
        Layout::in_series([link])
    }
}

/// One direction of a network. Packets are pushed and popped as they are for a single [`Link`].
///
/// ```
/// use std::time::Duration;
/// use wmax::link::{Config, Layout, Topology};
/// use wmax::wire::Packet;
/// use wmax::{Instant, Rate};
///
/// let hop = Config::new(Rate::from_bits_per_second(12e6), Duration::from_millis(20));
/// let mut path = Topology::new(Layout::in_series([hop.clone(), hop]), 1);
/// path.push(Instant::ZERO, Packet::from_bytes(vec![0; 1500].into()));
///
/// let (arrival, _) = path.pop_timed(Instant::ZERO + Duration::from_secs(1)).unwrap();
/// assert_eq!(arrival - Instant::ZERO, Duration::from_millis(42));
/// ```
pub struct Topology {
    links: Vec<Link>,
    /// A dumbbell, in which every packet crosses the one link, needs none.
    router: Option<Box<Router>>,
}

impl Topology {
    /// Empty links. The first has `seed` itself, so that alone it is the [`Link`] of that seed.
    pub fn new(mut layout: Layout, seed: u64) -> Topology {
        if layout.links.is_empty() {
            layout = Config::default().into();
        }
        let paths = Paths::new(&layout);
        let mut rng = fastrand::Rng::with_seed(!seed);
        let seeds = std::iter::successors(Some(seed), |_| Some(rng.u64(..)));
        let links = layout.links.into_iter().zip(seeds);
        let links = Vec::from_iter(links.map(|(config, seed)| Link::new(config, seed)));
        let is_dumbbell = links.len() == 1 && paths.paths == [[0]];
        let router = (!is_dumbbell).then(|| Box::new(Router::new(paths, links.len())));
        Topology { links, router }
    }

    /// Offers a packet to the first link of its path.
    #[inline]
    pub fn push(&mut self, now: Instant, packet: Packet) {
        match &mut self.router {
            None => self.links[0].push(now, packet),
            Some(router) => {
                router.advance(&mut self.links, now);
                router.forward(&mut self.links, None, now, packet);
            }
        }
    }

    /// The next packet that has reached the end of its path by `now`.
    #[inline]
    pub fn pop(&mut self, now: Instant) -> Option<Packet> {
        self.pop_timed(now).map(|(_, packet)| packet)
    }

    /// Like [`pop`](Topology::pop), with the time at which the packet was due.
    #[inline]
    pub fn pop_timed(&mut self, now: Instant) -> Option<(Instant, Packet)> {
        let Some(router) = &mut self.router else {
            return self.links[0].pop_timed(now);
        };
        router.advance(&mut self.links, now);
        let &(time, _) = router.arrived.front()?;
        (time <= now).then(|| router.arrived.pop_front())?
    }

    /// When to call [`pop`](Topology::pop) again: no packet arrives earlier.
    #[inline(always)]
    pub fn next_deadline(&self) -> Option<Instant> {
        match &self.router {
            None => self.links[0].next_deadline(),
            Some(router) => router.next_deadline(&self.links),
        }
    }

    /// The links as of `now`, in the layout's order: to read their counters, or to change them.
    /// There is at least one.
    pub fn links(&mut self, now: Instant) -> &mut [Link] {
        if let Some(router) = &mut self.router {
            router.advance(&mut self.links, now);
            router.is_stale = true;
        }
        &mut self.links
    }
}

/// The distinct paths, and which of them each port has.
struct Paths {
    /// The first is that of the ports which have none of their own.
    paths: Vec<Vec<usize>>,
    /// Indexed by port, and no longer than the highest port that has a path.
    of_port: Vec<usize>,
}

impl Paths {
    fn new(layout: &Layout) -> Paths {
        let without_loops = |path: &[usize]| {
            let mut unused = vec![true; layout.links.len()];
            let is_new = |link: &usize| unused.get_mut(*link).is_some_and(std::mem::take);
            Vec::from_iter(path.iter().copied().filter(is_new))
        };
        let mut paths = vec![without_loops(&layout.path)];
        let mut numbers = HashMap::from([(paths[0].clone(), 0)]);
        let mut of_port = Vec::new();
        for (port, path) in &layout.port_paths {
            let port = usize::from(*port);
            of_port.resize(of_port.len().max(port + 1), 0);
            of_port[port] = *numbers
                .entry(without_loops(path))
                .or_insert_with_key(|path| {
                    paths.push(path.clone());
                    paths.len() - 1
                });
        }
        Paths { paths, of_port }
    }

    /// The link that follows `last`, or the first. A packet whose port was corrupted on the way
    /// may be off its path, and then has no next link.
    fn next_link(&self, packet: &Packet, last: Option<usize>) -> Option<usize> {
        let number = |port: u16| self.of_port.get(usize::from(port)).copied().unwrap_or(0);
        let (source, destination) = packet.ports().unwrap_or_default();
        let mut path = self.paths[number(source).max(number(destination))].iter();
        if let Some(last) = last {
            path.find(|&&link| link == last)?;
        }
        path.next().copied()
    }
}

/// Moves packets from link to link, in order of time over all the links.
struct Router {
    paths: Paths,
    deadlines: Vec<Option<Instant>>,
    /// An entry that `deadlines` no longer agrees with is skipped.
    by_time: BinaryHeap<Reverse<(Instant, usize)>>,
    /// The links have been lent out, so any deadline may have moved.
    is_stale: bool,
    arrived: VecDeque<(Instant, Packet)>,
}

impl Router {
    fn new(paths: Paths, links: usize) -> Router {
        Router {
            paths,
            deadlines: vec![None; links],
            by_time: BinaryHeap::new(),
            is_stale: false,
            arrived: VecDeque::new(),
        }
    }

    fn advance(&mut self, links: &mut [Link], now: Instant) {
        if std::mem::take(&mut self.is_stale) {
            (0..links.len()).for_each(|index| self.schedule(links, index));
        }
        while let Some(&Reverse((time, index))) = self.by_time.peek()
            && time <= now
        {
            self.by_time.pop();
            if self.deadlines[index].take_if(|due| *due == time).is_some() {
                if let Some((arrival, packet)) = links[index].pop_timed(time) {
                    self.forward(links, Some(index), arrival, packet);
                }
                self.schedule(links, index);
            }
        }
    }

    fn forward(&mut self, links: &mut [Link], last: Option<usize>, time: Instant, packet: Packet) {
        match self.paths.next_link(&packet, last) {
            Some(next) => {
                links[next].push(time, packet);
                self.schedule(links, next);
            }
            None => self.arrived.push_back((time, packet)),
        }
    }

    fn schedule(&mut self, links: &[Link], index: usize) {
        let due = links[index].next_deadline();
        if std::mem::replace(&mut self.deadlines[index], due) != due {
            self.by_time.extend(due.map(|time| Reverse((time, index))));
        }
    }

    #[inline(never)]
    fn next_deadline(&self, links: &[Link]) -> Option<Instant> {
        let on_the_way = match self.is_stale {
            true => links.iter().filter_map(Link::next_deadline).min(),
            false => self.by_time.peek().map(|&Reverse((time, _))| time),
        };
        earliest([on_the_way, self.arrived.front().map(|&(time, _)| time)])
    }
}
