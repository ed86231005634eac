//! The built-in parking lot: whether ns-3, the simulator and live runs agree on each flow's goodput.

use anyhow::{Result, anyhow};
use wmax::cc::Registry;
use wmax_bench::{Arguments, Samples, Table, wmax_binary};
use wmax_lab::scenario::{Builtin, Scenario, Source};

use crate::cost::Cost;
use crate::ns3::Ns3;

pub const QUEUES: [&str; 2] = ["fq_codel", "droptail"];
/// The first two are the same algorithm in both simulators, unpaced. The last is each one's default
/// CUBIC, and those differ: see `scenario.cc`.
const ALGORITHMS: [(&str, &str); 3] = [
    ("alike reno", "reno"),
    ("alike cubic", "cubic-linux"),
    ("defaults", "cubic"),
];

pub struct Case {
    name: String,
    queue: &'static str,
    cc: &'static str,
}

/// The cases that the command line selects.
pub fn cases(arguments: &Arguments) -> Vec<Case> {
    let all = ALGORITHMS.into_iter().flat_map(|(label, cc)| {
        QUEUES.map(|queue| Case {
            name: format!("parking-lot {label} {queue}"),
            queue,
            cc,
        })
    });
    all.filter(|case| arguments.selects(&case.name)).collect()
}

pub fn scenario(queue: &str, cc: &str) -> Result<Scenario> {
    let builtin = Builtin::find("parking-lot").map_err(|_| anyhow!("there is no parking-lot"))?;
    let source = Source::new(builtin.name, builtin.text);
    let source = source.set("link.queue", queue).set("flow.cc", cc);
    Ok(source.parse(&Registry::builtin())?.scenario(1))
}

pub fn compare(case: &Case, ns3: &Ns3, arguments: &Arguments) -> Result<()> {
    let wmax = wmax_binary()?;
    let mut scenario = scenario(case.queue, case.cc)?;
    let [mut in_ns3, mut simulated, mut live] = [(); 3].map(|()| Vec::new());
    for seed in (arguments.seed + 1..).take(arguments.rounds) {
        scenario.seed = seed;
        in_ns3.push(ns3.run(&scenario, false)?);
        simulated.push(Cost::of_wmax(&wmax, &scenario.to_toml(), true)?);
        if arguments.live {
            live.push(Cost::of_wmax(&wmax, &scenario.to_toml(), false)?);
        }
    }

    let mut headings = vec!["Flow", "ns-3", "Simulated", "Beside ns-3"];
    if arguments.live {
        headings.extend(["Live", "Beside ns-3", "Beside simulated"]);
    }
    let (name, seeds) = (&case.name, arguments.rounds);
    let title = format!("{name}: Mbit/s, median and range of {seeds} seeds");
    let mut table = Table::titled(&title, &headings);
    let names = (scenario.flows.iter()).flat_map(|flow| vec![flow.name.clone(); flow.count]);
    for (index, name) in names.enumerate() {
        let [in_ns3, simulated, live] =
            [&in_ns3, &simulated, &live].map(|runs| Samples::of(runs, |run| run.goodputs[index]));
        let row = [
            name.unwrap_or_default(),
            in_ns3.summary(2),
            simulated.summary(2),
            difference(&simulated, &in_ns3),
            live.summary(2),
            difference(&live, &in_ns3),
            difference(&live, &simulated),
        ];
        table.row(row.into_iter().take(headings.len()));
    }
    println!("{table}");
    if let late @ 1.. = live.iter().filter(|run| !run.reliable).count() {
        println!("UNRELIABLE: the machine did not keep up in {late} of {seeds} live runs\n");
    }
    Ok(())
}

fn difference(value: &Samples, reference: &Samples) -> String {
    let ratio = value.median() / reference.median();
    format!("{:+.1}%", 100.0 * (ratio - 1.0))
}
