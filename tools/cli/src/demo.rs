//! `wmax demo`: wmax's CUBIC beside the kernel's, through a bottleneck of its own making.
//!
//! Each flow has a copy of the path to itself, so the two can be compared loss for loss.

use std::io::Write;
use std::path::PathBuf;
use std::process::ExitCode;

use anyhow::{Context, Result};
use serde_json::json;
use wmax::cc::Registry;
use wmax_lab::net;
use wmax_lab::plot::{Chart, Series, TerminalChart};
use wmax_lab::results::{FORMAT, FlowResult, Mode, RunResult};
use wmax_lab::runner;
use wmax_lab::scenario::{Scenario, StackKind};
use wmax_lab::text::{Column, Table, fixed};

use crate::failure::cannot_write;
use crate::outfile::OutFile;
use crate::{output, path, progress};

const EXAMPLES: &str = "\
It needs no set-up, and changes nothing on this machine. Where it may not create network
namespaces, it runs in the simulator.

Examples:
  wmax demo
  wmax demo --loss 0.1%         the same path, with random loss
  wmax demo --shared            both flows compete for one bottleneck
  wmax demo --svg windows.svg   keep the plot";

const TITLE: &str = "Congestion window (segments)";
const WIDEST_PLOT: usize = 110;

const COLUMNS: &[Column<FlowResult>] = &[
    ("", |flow| flow.name.clone()),
    ("goodput", |flow| {
        format!("{:.2} Mbit/s", flow.goodput_bps / 1e6)
    }),
    ("retransmits", |flow| flow.retransmits.to_string()),
    ("mean RTT", |flow| milliseconds(flow.mean_rtt_ms)),
    ("p99 RTT", |flow| milliseconds(flow.p99_rtt_ms)),
    ("mean window", |flow| fixed(flow.mean_cwnd, 0)),
];

#[derive(clap::Args)]
#[command(after_help = EXAMPLES)]
pub(crate) struct Args {
    /// The bottleneck's rate
    #[arg(long, default_value = "50Mbit")]
    rate: String,
    /// The round-trip time with an empty queue
    #[arg(long, value_name = "TIME", default_value = "20ms")]
    rtt: String,
    /// The queue's size, such as 500pkt, 2MB or 20ms
    #[arg(long, value_name = "SIZE", default_value = "1bdp")]
    buffer: String,
    /// The share of data packets that is lost at random
    #[arg(long, value_name = "SHARE", default_value = "0%")]
    loss: String,
    /// How long to run
    #[arg(long, value_name = "TIME", default_value = "20s")]
    duration: String,
    /// Put both flows through one bottleneck, instead of a copy each
    #[arg(long)]
    shared: bool,
    /// Use the simulator, where wmax's model of Linux's CUBIC stands in for the kernel
    #[arg(long)]
    sim: bool,
    /// Also write the plot to an SVG file
    #[arg(long, value_name = "FILE")]
    svg: Option<PathBuf>,
    /// Print one JSON document instead of the table and the plot
    #[arg(long)]
    json: bool,
}

pub(crate) fn run(args: Args, registry: &Registry) -> Result<ExitCode> {
    // A wrong flag is reported before a missing privilege is.
    scenarios(&args, Mode::Sim, registry)?;
    let mode = match args.sim {
        true => Mode::Sim,
        false => net::acquire_privilege().map_or_else(fall_back, |()| Mode::Live),
    };
    let scenarios = scenarios(&args, mode, registry)?;
    let svg = args.svg.as_deref().map(OutFile::claim).transpose()?;
    if !args.json {
        outln!("{}", introduction(&args, mode, &scenarios[0]));
    }

    let runs = run_side_by_side(&scenarios, mode)?;
    let flows: Vec<&FlowResult> = runs.iter().flat_map(|run| &run.flows).collect();
    if args.json {
        let reliable = runs.iter().all(|run| run.link.reliable);
        let links: Vec<_> = runs.iter().map(|run| &run.link).collect();
        output::json(&json!({
            "format": FORMAT, "mode": mode, "reliable": reliable, "flows": flows, "links": links,
        }))?;
    } else {
        let table = Table::of(flows.iter().copied(), COLUMNS).to_text("   ");
        outln!("{table}");
        print_plot(&flows);
    }
    if runs.iter().any(|run| !run.link.reliable) {
        note!(
            "warning: this machine was too busy to emulate the path on time, so the figures are rough"
        );
    }
    if let Some(mut file) = svg {
        file.start()?;
        (file.write_all(svg_plot(&flows).as_bytes())).with_context(|| cannot_write(file.path()))?;
    }
    match flows
        .iter()
        .find_map(|flow| Some((&flow.name, flow.error.as_ref()?)))
    {
        Some((name, error)) => anyhow::bail!("the flow `{name}` failed: {error}"),
        None => Ok(ExitCode::SUCCESS),
    }
}

fn fall_back(reason: net::NoPrivilege) -> Mode {
    note!("note: running in the simulator, because this process {reason}");
    Mode::Sim
}

/// One scenario with both flows, or one for each.
fn scenarios(args: &Args, mode: Mode, registry: &Registry) -> Result<Vec<Scenario>> {
    let rival = match mode {
        Mode::Live => "{ name = 'kernel cubic', stack = 'kernel' }",
        Mode::Sim => "{ name = 'wmax cubic-linux', cc = 'cubic-linux' }",
    };
    let flows = format!("flow = [{{ name = 'wmax cubic' }}, {rival}]\nlink = {{}}");
    let flags = [
        ("duration", &*args.duration),
        ("link.rate", &args.rate),
        ("link.rtt", &args.rtt),
        ("link.buffer", &args.buffer),
        ("link.loss", &args.loss),
    ];
    let mut both = path::scenario(&flows, &flags, registry)?;
    // Both senders talk to the same kind of receiver.
    both.flows[0].receiver = (mode == Mode::Live).then_some(StackKind::Kernel);
    if args.shared {
        return Ok(vec![both]);
    }
    let alone = |index: usize| {
        let mut alone = both.clone();
        alone.flows = vec![both.flows[index].clone()];
        alone
    };
    Ok(vec![alone(0), alone(1)])
}

fn run_side_by_side(scenarios: &[Scenario], mode: Mode) -> Result<Vec<RunResult>> {
    let bar = progress::bar("Running", scenarios[0].duration.as_millis() as u64);
    let run_one = |scenario| {
        let progress = |elapsed| progress::advance(&bar, elapsed);
        runner::run(scenario, mode, &Default::default(), progress)
    };
    Ok(runner::in_parallel(scenarios, run_one)?)
}

fn introduction(args: &Args, mode: Mode, scenario: &Scenario) -> String {
    let who = match mode {
        Mode::Live => "wmax's CUBIC beside the Linux kernel's, live in private network namespaces.",
        Mode::Sim => "wmax's CUBIC beside its model of Linux's, in the simulator.",
    };
    let how = match args.shared {
        true => "Both share one path",
        false => "Each has its own path",
    };
    let path = path::describe(scenario.link(), "buffer", &args.loss);
    format!("{who}\n{how}: {path}.\n")
}

fn milliseconds(value: Option<f64>) -> String {
    value.map_or("-".into(), |value| format!("{value:.1} ms"))
}

fn windows(flow: &FlowResult) -> impl Iterator<Item = (f64, f64)> {
    flow.series.iter().map(|sample| (sample.t, sample.cwnd))
}

fn print_plot(flows: &[&FlowResult]) {
    let add = |chart: TerminalChart, flow: &&FlowResult| chart.line(&flow.name, windows(flow));
    let chart = flows.iter().fold(TerminalChart::new(TITLE, "s"), add);
    output::chart(&chart, WIDEST_PLOT);
}

fn svg_plot(flows: &[&FlowResult]) -> String {
    let add =
        |chart: Chart, flow: &&FlowResult| chart.series(Series::line(&flow.name, windows(flow)));
    let chart = Chart::new("Congestion window", "Time (s)", "Segments");
    flows.iter().fold(chart, add).to_svg()
}
