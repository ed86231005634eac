//! The link on its own: packets go in at chosen times, and the tests read what comes out.

mod aggregation;
mod dualpi2;
mod faults;
mod pie;
mod policer;
mod queues;
mod timing;
mod topology;

use std::time::Duration;

use wmax::link::{Config, Link, Queue, Size, Stats};
use wmax::sim::{Side, Simulator};
use wmax::wire::{Ecn, Packet};
use wmax::{Instant, Rate, tcp};

fn ms(millis: u64) -> Duration {
    Duration::from_millis(millis)
}

/// A link that takes one millisecond to send 1500 bytes, and ten more to deliver them.
fn path() -> Config {
    Config::new(Rate::from_bits_per_second(12e6), ms(10))
}

fn deep(queue: Queue) -> Config {
    path().with_buffer(Size::Packets(1000)).with_queue(queue)
}

/// A TCP packet to send.
#[derive(Clone, Copy)]
struct Probe {
    at: Duration,
    port: u16,
    length: u16,
    ecn: Ecn,
}

impl Probe {
    fn at(at: Duration) -> Probe {
        Probe {
            at,
            port: 1000,
            length: 1500,
            ecn: Ecn::NotEct,
        }
    }

    fn with_ecn(self, ecn: Ecn) -> Probe {
        Probe { ecn, ..self }
    }

    /// Its number travels as the sequence number.
    fn packet(self, number: u32) -> Packet {
        let mut bytes = vec![0; self.length.into()];
        bytes[0] = 0x45;
        bytes[1] = self.ecn as u8;
        bytes[2..4].copy_from_slice(&self.length.to_be_bytes());
        bytes[9] = 6;
        bytes[20..22].copy_from_slice(&40_000u16.to_be_bytes());
        bytes[22..24].copy_from_slice(&self.port.to_be_bytes());
        bytes[24..28].copy_from_slice(&number.to_be_bytes());
        bytes[32] = 5 << 4;
        Packet::from_bytes(bytes.into())
    }
}

/// Full packets, `gap` apart.
fn stream(count: u32, gap: Duration) -> impl Iterator<Item = Probe> {
    (0..count).map(move |index| Probe::at(gap * index))
}

/// Full packets at `load` times the rate of `path`, for `seconds`.
fn load(load: f64, seconds: u32) -> impl Iterator<Item = Probe> {
    let count = load * 1000.0 * f64::from(seconds);
    stream(count as u32, ms(1).div_f64(load))
}

struct Arrival {
    sent: Probe,
    at: Duration,
    number: u32,
    packet: Packet,
}

impl Arrival {
    fn is_marked(&self) -> bool {
        self.packet.ecn() == Ecn::Ce
    }

    /// How long a full packet waited in the queue of `path`, in milliseconds.
    fn wait(&self) -> f64 {
        (self.at - self.sent.at - ms(11)).as_secs_f64() * 1e3
    }
}

fn mean(values: impl Iterator<Item = f64>) -> f64 {
    let (sum, count) = values.fold((0.0, 0.0), |(sum, count), x| (sum + x, count + 1.0));
    sum / count
}

#[track_caller]
fn assert_near(value: f64, expected: f64, tolerance: f64) {
    let close = (value / expected - 1.0).abs() <= tolerance;
    assert!(close, "{value} is not within {tolerance} of {expected}");
}

/// Bulk flows through `config`, with these options, once they have run for five seconds.
fn settled(config: Config, flows: &[tcp::Options]) -> (Simulator, Vec<wmax::sim::Connection>) {
    let mut sim = Simulator::new(config, 1);
    let connect = |(options, port): (&tcp::Options, u16)| {
        let connection = sim.connect_to(port, options.clone(), options.clone());
        connection.unwrap()
    };
    let connections: Vec<_> = flows.iter().zip(1000..).map(connect).collect();
    for &connection in &connections {
        sim.send_forever(connection, Side::Client);
    }
    sim.run_for(ms(5000));
    (sim, connections)
}

/// Runs on for `span`. Returns the mean wait in milliseconds, and the share of the capacity used.
fn wait_and_utilization(sim: &mut Simulator, span: Duration) -> (f64, f64) {
    let now = sim.now();
    let before = sim.link(Side::Client).stats(now);
    sim.run_for(span);
    let after = sim.link(Side::Client).stats(now + span);
    (
        (after.waited - before.waited).as_secs_f64() * 1e3 / (after.sent - before.sent) as f64,
        (after.sent_bytes - before.sent_bytes) as f64
            / (after.capacity_bytes - before.capacity_bytes),
    )
}

struct Outcome {
    arrivals: Vec<Arrival>,
    stats: Stats,
}

impl Outcome {
    /// The packets that were sent at `start` or later.
    fn since(&self, start: Duration) -> impl Iterator<Item = &Arrival> + Clone {
        let arrivals = self.arrivals.iter();
        arrivals.filter(move |arrival| arrival.sent.at >= start)
    }

    fn numbers(&self) -> Vec<u32> {
        self.arrivals.iter().map(|arrival| arrival.number).collect()
    }

    fn millis(&self) -> Vec<u128> {
        self.arrivals
            .iter()
            .map(|arrival| arrival.at.as_millis())
            .collect()
    }
}

/// Sends the probes, numbered from 0, and collects each packet at the deadline that the link names.
fn send(config: Config, probes: impl IntoIterator<Item = Probe>) -> Outcome {
    send_seeded(config, 1, probes)
}

fn send_seeded(config: Config, seed: u64, probes: impl IntoIterator<Item = Probe>) -> Outcome {
    let mut link = Link::new(config, seed);
    let probes: Vec<Probe> = probes.into_iter().collect();
    let mut arrivals = Vec::new();
    let mut collect = |link: &mut Link, until: Duration| {
        while let Some(now) = link
            .next_deadline()
            .filter(|&time| time <= Instant::ZERO + until)
        {
            if let Some((due, packet)) = link.pop_timed(now) {
                assert_eq!(due, now, "the deadline was later than an arrival");
                let number = u32::from_be_bytes(packet.to_vec()[24..28].try_into().unwrap());
                arrivals.push(Arrival {
                    // Corruption may have changed the number.
                    sent: probes[number as usize % probes.len()],
                    at: now - Instant::ZERO,
                    number,
                    packet,
                });
            }
        }
    };
    for (probe, number) in probes.iter().zip(0..) {
        collect(&mut link, probe.at);
        link.push(Instant::ZERO + probe.at, probe.packet(number));
    }
    collect(&mut link, Duration::MAX);
    Outcome {
        arrivals,
        stats: link.stats(Instant::ZERO),
    }
}
