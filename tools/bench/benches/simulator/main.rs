//! The simulator beside ns-3 and beside another build of wmax, and how its time and memory grow.
//!
//! Every figure is of a whole process. Times are processor time, so a busy machine matters little.

mod cost;
mod ns3;
mod parking_lot;

use std::path::Path;
use std::time::Duration;

use anyhow::Result;
use wmax::cc::Registry;
use wmax_bench::{Arguments, Samples, Table, wmax_binary};
use wmax_lab::scenario::{Scenario, Source};

use cost::{Cost, race};
use ns3::Ns3;

const RTT_MS: u32 = 40;
const PAYLOAD_BITS: f64 = 1448.0 * 8.0;

/// CUBIC flows through a drop-tail bottleneck with a buffer of one bandwidth-delay product.
/// It has so many Mbit/s, flows and seconds.
#[derive(Clone, Copy)]
struct Dumbbell(u32, u32, u32);

const BESIDE_NS3: [Dumbbell; 2] = [Dumbbell(100, 2, 60), Dumbbell(400, 8, 15)];
const BESIDE_ANOTHER: [Dumbbell; 2] = [Dumbbell(400, 3, 60), Dumbbell(400, 200, 60)];
const DURATIONS: [Dumbbell; 3] = [
    Dumbbell(400, 2, 6),
    Dumbbell(400, 2, 60),
    Dumbbell(400, 2, 600),
];
/// Each flow brings 1 Mbit/s more, so the packets grow with the flows.
const FLOWS: [Dumbbell; 3] = [
    Dumbbell(100, 100, 10),
    Dumbbell(1000, 1000, 10),
    Dumbbell(10_000, 10_000, 10),
];
const CROWDS: [Dumbbell; 3] = [
    Dumbbell(1000, 10, 10),
    Dumbbell(1000, 100, 10),
    Dumbbell(1000, 1000, 10),
];

fn main() -> Result<()> {
    let arguments = Arguments::parse(3, Duration::from_secs(1))?;
    if let Some(other) = &arguments.against {
        return beside_another(other, arguments.rounds);
    }
    let (speed, lots) = (arguments.selects("ns-3"), parking_lot::cases(&arguments));
    if (speed || !lots.is_empty())
        && let Some(ns3) = Ns3::compile()?
    {
        if speed {
            beside_ns3(&ns3, arguments.rounds)?;
        }
        for case in lots {
            parking_lot::compare(&case, &ns3, &arguments)?;
        }
    }
    for (name, title, cases) in [
        ("duration", "Ten times the duration", DURATIONS),
        ("flows", "Ten times the flows and the rate", FLOWS),
        ("crowd", "Ten times the flows on one link", CROWDS),
    ] {
        if arguments.selects(name) {
            scaling(title, &cases, arguments.rounds)?;
        }
    }
    Ok(())
}

fn scaling(title: &str, cases: &[Dumbbell], rounds: usize) -> Result<()> {
    let mut table = Table::titled(
        title,
        &["Dumbbell", "Seconds", "ns per data packet", "Peak MB"],
    );
    for case @ &Dumbbell(.., duration) in cases {
        let run = || Cost::of_wmax(&wmax_binary()?, &case.text(), true);
        let costs: Vec<Cost> = (0..rounds).map(|_| run()).collect::<Result<_>>()?;
        let seconds = Samples::of(&costs, |cost| cost.seconds);
        let packets = costs[0].total_goodput() * 1e6 * f64::from(duration) / PAYLOAD_BITS;
        table.row([
            case.name(),
            seconds.summary(2),
            format!("{:.0}", seconds.median() / packets * 1e9),
            format!("{:.1}", costs[0].peak_megabytes),
        ]);
    }
    println!("{table}");
    Ok(())
}

fn beside_another(other: &Path, rounds: usize) -> Result<()> {
    let wmax = wmax_binary()?;
    for case in BESIDE_ANOTHER {
        let run = |binary| Cost::of_wmax(binary, &case.text(), true);
        let (theirs, ours) = (|| run(other), || run(&wmax));
        let name = other.display().to_string();
        race(
            &case.name(),
            rounds,
            &[(&name, &theirs), ("this build", &ours)],
        )?;
    }
    Ok(())
}

fn beside_ns3(ns3: &Ns3, rounds: usize) -> Result<()> {
    let wmax = wmax_binary()?;
    let time = |title: &str, scenario: &Scenario| {
        let text = scenario.to_toml();
        race(
            title,
            rounds,
            &[
                ("wmax", &|| Cost::of_wmax(&wmax, &text, true)),
                ("ns-3, no access links", &|| ns3.run(scenario, false)),
                ("ns-3, hosts and routers", &|| ns3.run(scenario, true)),
            ],
        )
    };
    for case in BESIDE_NS3 {
        let experiment = Source::new("dumbbell", &case.text()).parse(&Registry::builtin())?;
        time(&case.name(), &experiment.scenario(1))?;
    }
    for queue in parking_lot::QUEUES {
        let scenario = parking_lot::scenario(queue, "cubic")?;
        time(&format!("Parking lot, {queue}"), &scenario)?;
    }
    Ok(())
}

impl Dumbbell {
    fn name(self) -> String {
        let Dumbbell(megabits, flows, seconds) = self;
        format!("{flows} flows, {megabits} Mbit/s, {seconds} s")
    }

    fn text(self) -> String {
        let Dumbbell(megabits, flows, seconds) = self;
        let link = format!("link = {{ rate = '{megabits}Mbit', rtt = '{RTT_MS}ms' }}");
        format!("duration = '{seconds}s'\n{link}\nflow = [{{ count = {flows} }}]")
    }
}
