//! Runs a scenario in the simulator. Nothing but the scenario affects the result.

mod datagrams;
mod tracing;
mod traffic;

use std::io;
use std::path::Path;
use std::time::Duration;

use wmax::sim::{Side, Simulator};
use wmax::{Instant, link, tcp};

use crate::capture::{SharedWriter, Writer};
use crate::recorder::{FileError, Files, Recorder};
use crate::results::{Mode, RunResult};
use crate::scenario::Scenario;
use crate::workload::{MAX_HALF_OPEN, Workload};
use tracing::Tracing;
use traffic::Traffic;

/// Background traffic would fill the stacks' tables with ended connections, and slow every look-up.
const MOST_IN_TIME_WAIT: usize = 512;

/// Why a simulation could not be made.
#[derive(Debug, thiserror::Error)]
pub enum Error {
    /// The scenario has a kernel flow.
    #[error("the kernel's TCP cannot run in the simulator\nrun it live, or use stack = \"wmax\"")]
    KernelFlow,
    /// The receivers could not be set up.
    #[error("a simulated receiver cannot listen: {0}")]
    Listen(#[from] tcp::Error),
    /// A file could not be written.
    #[error(transparent)]
    File(#[from] FileError),
}

/// Simulates a scenario as [`runner::run`](crate::runner::run) describes.
///
/// ```
/// use wmax::cc::Registry;
/// use wmax_lab::{runner::Files, scenario::Source, simulate};
///
/// let text = "duration = '5s'\nlink = { rate = '10Mbit', rtt = '20ms' }\nflow = [{ cc = 'reno' }]";
/// let experiment = Source::new("example.toml", text).parse(&Registry::builtin())?;
/// let result = simulate::run(&experiment.scenario(1), &Files::default(), |_| true)?;
/// assert!(result.utilization > 0.9);
/// # Ok::<(), Box<dyn std::error::Error>>(())
/// ```
pub fn run(
    scenario: &Scenario,
    files: &Files,
    mut progress: impl FnMut(Duration) -> bool,
) -> Result<RunResult, Error> {
    if scenario.uses_kernel() {
        return Err(Error::KernelFlow);
    }
    let mut workload = Workload::new(scenario);
    let mut sim = Simulator::builder(link::Config::default(), scenario.seed)
        .layout(workload.forward.clone(), workload.reverse.clone())
        .stacks(|_, config| {
            // The buffers hold only references to one block of zeros.
            config.limits.buffer_memory = usize::MAX / 2;
            config.limits.half_open = MAX_HALF_OPEN;
            config.limits.time_wait = MOST_IN_TIME_WAIT;
        })
        .build();
    let pcap = files.pcap.as_deref();
    let capture = pcap.map(|path| capture_at_client(path, &mut sim));
    let capture = capture.transpose().map_err(FileError::of(pcap))?;
    let recorder = Recorder::new(scenario, &workload, Mode::Sim, files)?;
    let mut traffic = Traffic::new(&workload, recorder, &mut sim)?;
    let tracing = (files.trace.as_ref()).map(|trace| Tracing::new(trace, scenario));
    traffic.tracing.clone_from(&tracing);
    let run_until = |time, sim: &mut Simulator, traffic: &mut Traffic| {
        let mut run = |sim: &mut Simulator, end| sim.run_with(end, traffic);
        match &tracing {
            Some(tracing) => tracing.run(sim, Instant::ZERO + time, run),
            None => run(sim, Instant::ZERO + time),
        }
    };

    while let Some(probe) = traffic.recorder.next_probe() {
        while let due = [workload.timetable.next_time(), traffic.next_wake()]
            && let Some(due) = due.into_iter().flatten().min().filter(|&time| time < probe)
        {
            run_until(due, &mut sim, &mut traffic);
            while let Some(action) = workload.timetable.pop(due) {
                traffic.act(action, &mut sim);
            }
            traffic.wake_sources(&mut sim);
        }
        run_until(probe, &mut sim, &mut traffic);
        traffic.probe(&mut sim);
        if capture.as_ref().is_some_and(SharedWriter::has_failed) || !progress(probe) {
            break;
        }
    }
    (capture.map_or(Ok(()), SharedWriter::finish)).map_err(FileError::of(pcap))?;
    Ok(traffic.finish(&mut sim)?)
}

fn capture_at_client(path: &Path, sim: &mut Simulator) -> io::Result<SharedWriter> {
    let capture = SharedWriter::create(path, Writer::HEADERS_ONLY)?;
    let (writer, mut bytes) = (capture.clone(), Vec::new());
    sim.tap(move |seen| {
        if seen.side == Side::Client {
            bytes.clear();
            seen.packet.write_to(&mut bytes);
            writer.write(seen.now - Instant::ZERO, &bytes);
        }
    });
    Ok(capture)
}
