//! Runs a scenario in ns-3, through `scenario.cc`.

use std::path::Path;
use std::process::Command;

use anyhow::{Context, Result, bail, ensure};
use tempfile::TempDir;
use wmax::link::{Codel, Queue};
use wmax_lab::scenario::Scenario;

use crate::cost::Cost;

const SOURCE: &str = concat!(env!("CARGO_MANIFEST_DIR"), "/benches/simulator/scenario.cc");
const LIBRARIES: [&str; 6] = [
    "core",
    "network",
    "internet",
    "point-to-point",
    "applications",
    "traffic-control",
];

/// The compiled program.
pub struct Ns3(TempDir);

impl Ns3 {
    /// `None` if ns-3 is not installed.
    pub fn compile() -> Result<Option<Ns3>> {
        if !Path::new("/usr/include/ns3/core-module.h").exists() {
            println!("SKIPPED beside ns-3: install the packages libns3-dev and g++\n");
            return Ok(None);
        }
        let folder = TempDir::new()?;
        let mut compiler = Command::new("g++");
        compiler.args(["-O2", "-std=c++17", SOURCE, "-o"]);
        compiler.arg(folder.path().join("scenario"));
        compiler.args(LIBRARIES.map(|name| format!("-lns3-{name}")));
        let status = compiler.status().context("cannot run g++")?;
        ensure!(status.success(), "the ns-3 program does not compile");
        Ok(Some(Ns3(folder)))
    }

    /// Runs bulk flows of one algorithm, each over consecutive links of one discipline. With
    /// `hosts`, each flow has two hosts of its own.
    pub fn run(&self, scenario: &Scenario, hosts: bool) -> Result<Cost> {
        let algorithm = match scenario.flows[0].cc.name() {
            "reno" => "TcpLinuxReno",
            "cubic" => "TcpCubic",
            "cubic-linux" => "CubicWithRenoRegion",
            other => bail!("the ns-3 program has no {other}"),
        };
        let fq_codel = match scenario.links[0].queue {
            Queue::DropTail => false,
            Queue::FqCodel(settings) if settings == Codel::default() => true,
            other => bail!("the ns-3 program has no {other:?}"),
        };
        let links = scenario.links.iter().map(|link| {
            let [rtt, jitter] = [link.rtt, link.faults.jitter].map(|time| time.as_secs_f64());
            let (rate, buffer) = (link.rate.bits_per_second(), link.buffer.bytes());
            format!("{rate},{rtt},{buffer},{jitter},")
        });
        let flows = scenario.flows.iter().map(|flow| {
            let first = flow.path[0];
            format!("{first},{},", first + flow.path.len()).repeat(flow.count)
        });
        let mut command = Command::new(self.0.path().join("scenario"));
        command.args([
            format!("--links={}", String::from_iter(links)),
            format!("--flows={}", String::from_iter(flows)),
            format!("--fq_codel={fq_codel}"),
            format!("--hosts={hosts}"),
            format!("--algorithm={algorithm}"),
            format!("--seconds={}", scenario.duration.as_secs_f64()),
            format!("--warmup={}", scenario.warmup.as_secs_f64()),
            format!("--start_jitter={}", scenario.start_jitter.as_secs_f64()),
            format!("--seed={}", scenario.seed),
        ]);
        Cost::of(&command, |output| {
            output.lines().map(|line| line.parse().ok()).collect()
        })
    }
}
