//! `wmax link`: any program behind an emulated bottleneck.

use std::ffi::OsString;
use std::io;
use std::os::unix::process::{CommandExt, ExitStatusExt};
use std::path::PathBuf;
use std::process::{Command, ExitCode, ExitStatus, Stdio};
use std::thread;
use std::time::{Duration, Instant};

use anyhow::{Context, Result, bail};
use rustix::process::{Pid, Signal, kill_process};
use wmax::cc::Registry;
use wmax_lab::live::{Direction, Dumbbell, Emulator, Host};
use wmax_lab::net::{self, PidNamespace, Process};
use wmax_lab::scenario::{Scenario, Source};
use wmax_lab::workload::Workload;

use crate::failure::{self, cannot_write};
use crate::outfile::{self, OutFile};
use crate::{interrupt, path};

const EXAMPLES: &str = "\
The command runs at 10.0.0.1 and the server at 10.0.0.2 (fd00::1 and fd00::2). Both find the
other's address in $WMAX_PEER. Neither can reach any other network.

Examples:
  wmax link --rate 20Mbit --rtt 80ms --server 'iperf3 -s' -- iperf3 -c 10.0.0.2
  wmax link --loss 1% --server 'python3 -m http.server' -- curl -O 10.0.0.2:8000/file
  wmax link --queue fq_codel --server 'wmax perf -s' -- wmax perf -c 10.0.0.2 -C bbr
  wmax link --policer 5Mbit --set policer.burst=100kB --set reverse_policer=off -- bash
  wmax link --set burst_loss=1% --set burst_length=8 -- bash";

/// What the flags override. Only its link and its seed are used.
const DEFAULTS: &str = "duration = '1h'\nflow = [{}]\nlink = { rate = '100Mbit', rtt = '40ms' }";
/// A server that opens no TCP port gets this long to start.
const SERVER_START: Duration = Duration::from_secs(2);
/// After Ctrl-C the command has this long to end, and as long again after SIGTERM.
const GRACE: Duration = Duration::from_secs(1);
const PAUSE: Duration = Duration::from_millis(10);

#[derive(clap::Args)]
#[command(after_help = EXAMPLES)]
pub(crate) struct Args {
    /// The rate each way, counting whole IP packets [default: 100Mbit]
    #[arg(long)]
    rate: Option<String>,
    /// The round-trip time with empty queues [default: 40ms]
    #[arg(long, value_name = "TIME")]
    rtt: Option<String>,
    /// The queue's size, such as 500pkt, 2MB or 20ms [default: 1bdp]
    #[arg(long, value_name = "SIZE")]
    buffer: Option<String>,
    /// droptail, red, codel, fq_codel, step, pie or dualpi2 [default: droptail]
    #[arg(long, value_name = "KIND")]
    queue: Option<String>,
    /// Drop what exceeds this rate each way; --set policer.burst=SIZE sets the bucket
    #[arg(long, value_name = "RATE")]
    policer: Option<String>,
    /// Deliver packets in bursts this far apart each way, as Wi-Fi does, such as 4ms
    #[arg(long, value_name = "TIME")]
    aggregate: Option<String>,
    /// The share of packets that is lost each way, such as 0.1%
    #[arg(long, value_name = "SHARE")]
    loss: Option<String>,
    /// The share of packets that arrives 10 ms late
    #[arg(long, value_name = "SHARE")]
    reorder: Option<String>,
    /// The share of packets that arrives twice
    #[arg(long, value_name = "SHARE")]
    duplicate: Option<String>,
    /// The share of packets that has a bit flipped
    #[arg(long, value_name = "SHARE")]
    corrupt: Option<String>,
    /// The most random delay that is added to a packet
    #[arg(long, value_name = "TIME")]
    jitter: Option<String>,
    /// Any other key of a scenario's link, such as trace=lte.up (repeats)
    #[arg(long, value_name = "KEY=VALUE")]
    set: Vec<String>,
    /// Start from this scenario's links, in series and with their timed changes
    #[arg(long, value_name = "FILE")]
    scenario: Option<PathBuf>,
    /// The seed of the random faults [default: 1]
    #[arg(long, value_name = "N")]
    seed: Option<String>,
    /// A shell command for the far side. It starts first, and its output goes to stderr
    #[arg(long, value_name = "COMMAND")]
    server: Option<OsString>,
    /// The congestion control of kernel sockets on both sides [default: the system's]
    #[arg(long, value_name = "NAME")]
    kernel_cc: Option<String>,
    /// Write the near side's packets to a pcap file
    #[arg(long, value_name = "FILE")]
    pcap: Option<PathBuf>,
    /// Leave out the link's counts at the end
    #[arg(short, long)]
    quiet: bool,
    /// The program to run, and its arguments. Its exit code becomes ours
    #[arg(last = true, required = true, value_name = "CMD")]
    command: Vec<OsString>,
}

pub(crate) fn run(args: Args, registry: &Registry) -> Result<ExitCode> {
    let scenario = scenario(&args, registry)?;
    net::acquire_privilege()?;
    interrupt::watch();

    let dumbbell = Dumbbell::new().context("cannot build the namespaces")?;
    let (near, far) = (&dumbbell.left, &dumbbell.right);
    if let Some(name) = &args.kernel_cc {
        dumbbell.set_kernel_congestion(name)?;
    }
    let capture = |file: &PathBuf| {
        (near.capture_to(OutFile::claim(file)?, 0)).with_context(|| cannot_write(file))
    };
    let tap = args.pcap.as_ref().map(capture).transpose()?;
    let links = Workload::new(&scenario);
    let emulator = dumbbell.emulate(links.forward, links.reverse, scenario.seed)?;

    let mut programs =
        PidNamespace::new(near.namespace()).context("cannot make a PID namespace")?;
    if let Some(script) = &args.server {
        start_server(&mut programs, script, far, near)?;
    }
    let program = &args.command[0];
    let mut command = Command::new(program);
    command
        .args(&args.command[1..])
        .env("WMAX_PEER", far.address().to_string());
    let child = programs.spawn(near.namespace(), &mut command);
    let child = child.with_context(|| format!("cannot run {}", program.display()))?;
    outfile::start()?;
    let status = wait(child)?;
    drop(programs);

    report(&emulator, &scenario, args.quiet);
    if let Some(missed @ 1..) = tap
        .map(|tap| tap.finish())
        .transpose()
        .context("cannot write the capture")?
    {
        note!("warning: the capture misses {missed} packets");
    }
    let code = status.code().or(status.signal().map(|signal| 128 + signal));
    Ok(ExitCode::from(code.unwrap_or(1) as u8))
}

/// The flags are a scenario's keys, so they are read and checked as a file's would be.
fn scenario(args: &Args, registry: &Registry) -> Result<Scenario> {
    let flags = [
        ("link.rate", &args.rate),
        ("link.rtt", &args.rtt),
        ("link.buffer", &args.buffer),
        ("link.queue", &args.queue),
        ("link.policer.rate", &args.policer),
        ("link.aggregate", &args.aggregate),
        ("link.loss", &args.loss),
        ("link.reorder", &args.reorder),
        ("link.duplicate", &args.duplicate),
        ("link.corrupt", &args.corrupt),
        ("link.jitter", &args.jitter),
        ("seed", &args.seed),
    ];
    let given = |(key, value): (&str, &Option<String>)| Some((key.to_owned(), value.clone()?));
    let mut flags: Vec<_> = flags.into_iter().filter_map(given).collect();
    for setting in &args.set {
        let Some((key, value)) = setting.split_once('=') else {
            let problem = format!("--set {setting} has no value\nwrite it like ack_loss=1%");
            return Err(failure::usage(problem));
        };
        let key = key.trim_start_matches("link.");
        flags.push((format!("link.{key}"), value.into()));
    }
    let mut scenario = match &args.scenario {
        Some(file) => Source::open(file)?
            .set_all(&flags)
            .parse(registry)
            .inspect(path::warn)?
            .scenario(1),
        None => path::scenario(DEFAULTS, &flags, registry)?,
    };
    // Their ports would give some of the program's connections another round-trip time.
    scenario.flows.clear();
    scenario.background = None;
    // A program may send UDP or pings, and those should meet the faults too.
    for link in &mut scenario.links {
        link.faults.data_only = false;
    }
    Ok(scenario)
}

/// Starts the far side's command, and waits until it listens.
fn start_server(
    programs: &mut PidNamespace,
    script: &OsString,
    far: &Host,
    near: &Host,
) -> Result<()> {
    let mut shell = Command::new("sh");
    shell
        .arg("-c")
        .arg(script)
        .env("WMAX_PEER", near.address().to_string());
    // In its own process group the server does not get Ctrl-C, so the client can still finish.
    shell
        .stdin(Stdio::null())
        .stdout(io::stderr())
        .process_group(0);
    let server = programs
        .spawn(far.namespace(), &mut shell)
        .context("cannot run sh")?;
    let start = Instant::now();
    while far.namespace().listening_ports().is_empty() && start.elapsed() < SERVER_START {
        if let Some(status) = server.try_wait()?.filter(|status| !status.success()) {
            bail!("the server failed ({status})\ncheck the command after --server");
        }
        thread::sleep(PAUSE);
    }
    Ok(())
}

fn wait(child: &mut Process) -> io::Result<ExitStatus> {
    let mut escalation = [Signal::TERM, Signal::KILL].into_iter();
    let mut grace_left = GRACE;
    loop {
        if let Some(status) = child.try_wait()? {
            return Ok(status);
        }
        thread::sleep(PAUSE);
        if interrupt::requested() {
            grace_left = grace_left.saturating_sub(PAUSE);
        }
        if grace_left.is_zero()
            && let Some(signal) = escalation.next()
        {
            kill_process(Pid::from_child(child), signal)?;
            grace_left = GRACE;
        }
    }
}

fn report(emulator: &Emulator, scenario: &Scenario, quiet: bool) {
    for (index, link) in scenario.links.iter().enumerate().filter(|_| !quiet) {
        let name = match (&link.name, scenario.links.len()) {
            (_, 1) => "link".into(),
            (Some(name), _) => format!("link {name}"),
            (None, _) => scenario.link_name(index),
        };
        for (way, direction, policer) in [
            ("out", Direction::Forward, link.policer),
            ("back", Direction::Reverse, link.reverse_policer),
        ] {
            let stats = emulator.stats_of(index, direction);
            let policed = policer.map(|_| format!("{} by the policer, ", stats.policed));
            note!(
                "{name} {way:>4}: {} packets, {:.1} MB, {} dropped by the queue, {}{} marked, {} lost",
                stats.sent,
                stats.sent_bytes as f64 / 1e6,
                stats.drops - stats.policed,
                policed.unwrap_or_default(),
                stats.marks,
                stats.lost
            );
        }
    }
    let health = emulator.health();
    if !health.is_reliable() {
        note!(
            "warning: this machine did not keep up: 1% of packets were {:.1?} late or more, and {} \
             were lost outside the link\n  lower the rate, or stop other programs",
            health.late_p99,
            health.stray_drops
        );
    }
}
