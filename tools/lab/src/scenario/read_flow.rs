//! Reads a `[[flow]]` table.

use std::time::Duration;

use wmax::cc::{Algorithm, Registry};

use super::source::{Fields, Node, Result};
use super::values::{
    INTERVALS, MAX_FLOWS, MAX_TRANSFERS, ROUND_TRIPS, algorithm, before, count_in, label, one_of,
    rate, refuse, size_in, switch, time_in,
};
use super::{Flow, FlowKind, Pace, Scenario, StackKind, TcpSettings, path};
use crate::units::{self, UnitError, write_duration};

#[rustfmt::skip]
pub(super) const KEYS: &[&str] = &[
    "name", "kind", "path", "cc", "stack", "start", "stop", "rtt", "bytes", "count", "stagger",
    "reverse", "receiver", "rate", "on", "off", "every", "size", "window", "swap",
    "ecn", "initial_window", "min_rto", "mss", "sack", "timestamps", "window_scale", "delayed_ack",
];
#[rustfmt::skip]
const OF_EVERY_KIND: &[&str] = &[
    "name", "kind", "path", "stack", "start", "stop", "rtt", "count", "stagger", "reverse",
    "receiver", "size",
];

/// A datagram has room for its number and its time, and fits in one packet.
const DATAGRAM_SIZES: std::ops::RangeInclusive<u64> = 16..=1472;

/// Each write is an event, however slow the link. This is full packets at 100 Gbit/s.
const MOST_WRITES_PER_SECOND: f64 = 1e7;

/// Whether a flow of this kind has a use for the key. A key that no flow has is for
/// [`Fields::new`] to refuse.
pub(super) fn has_key(kind: FlowKind, key: &str) -> bool {
    let own: &[&str] = match kind {
        FlowKind::Tcp => KEYS,
        FlowKind::Udp => &["rate", "on", "off"],
        FlowKind::Ping => &["every"],
    };
    own.contains(&key) || OF_EVERY_KIND.contains(&key) || !KEYS.contains(&key)
}

pub(super) fn kind(text: &str) -> Result<FlowKind, UnitError> {
    Ok(match one_of(&["tcp", "udp", "ping"])(text)? {
        "udp" => FlowKind::Udp,
        "ping" => FlowKind::Ping,
        _ => FlowKind::Tcp,
    })
}

/// `scenario` holds the links, and the flows before this one.
pub(super) fn flow(node: &Node, scenario: &Scenario, registry: &Registry) -> Result<Flow> {
    let fields = Fields::new(node, "[[flow]]", KEYS)?;
    let end = scenario.duration;
    let kind = fields.or_default("kind", kind)?;
    if let Some(key) = KEYS
        .iter()
        .find(|key| fields.node(key).is_some() && !has_key(kind, key))
    {
        let cause = format!("a {kind} flow has no `{key}`");
        return Err(fields.error(key, cause, "remove it, or change `kind`"));
    }
    let mut flow = Flow {
        kind,
        path: path::read(&fields, scenario)?,
        cc: fields.or_default("cc", algorithm(registry))?,
        name: fields.get("name", label)?.filter(|name| !name.is_empty()),
        stack: fields.or_default("stack", stack)?,
        receiver: fields.get("receiver", stack)?,
        start: fields.or_default("start", before(end))?,
        stagger: fields.or_default("stagger", before(end))?,
        reverse: fields.or_default("reverse", switch)?,
        stop: fields.get("stop", units::duration)?,
        rtts: fields.get("rtt", rtts)?,
        bytes: fields.get("bytes", size_in(1..=1 << 50))?,
        pace: pace(&fields, kind)?,
        window: fields.get("window", window)?,
        tcp: tcp_settings(&fields)?,
        count: fields.get("count", count_in(1..=MAX_FLOWS))?.unwrap_or(1) as usize,
        swaps: Vec::new(),
    };
    flow.receiver.take_if(|receiver| *receiver == flow.stack);
    for node in fields.list("swap") {
        let swap = Fields::new(node, "a swap", &["at", "cc"])?;
        let at = swap.require("at", "\"20s\"", before(end))?;
        if at < flow.start || flow.stop.is_some_and(|stop| at >= stop) {
            let fix = "`at` counts from the start of the run: put it between `start` and `stop`";
            let cause = "the flow is not running at the time of this swap";
            return Err(swap.error("at", cause, fix));
        }
        flow.swaps
            .push((at, swap.require("cc", "\"bbr\"", algorithm(registry))?));
    }
    check_flow(&fields, &flow, scenario)?;
    check_repeats(&fields, &flow, scenario)?;
    Ok(flow)
}

pub(super) fn stack(text: &str) -> Result<StackKind, UnitError> {
    Ok(match one_of(&["wmax", "kernel"])(text)? {
        "kernel" => StackKind::Kernel,
        _ => StackKind::Wmax,
    })
}

/// From two full segments to TCP's largest window (RFC 7323 §2.3).
pub(super) fn window(text: &str) -> Result<usize, UnitError> {
    Ok(size_in(3000..=1 << 30)(text)? as usize)
}

/// One time, or a spread such as `20ms..200ms`.
fn rtts(text: &str) -> Result<[Duration; 2], UnitError> {
    let (first, last) = text.split_once("..").unwrap_or((text, text));
    let [first, last] = [first, last].map(|end| time_in(ROUND_TRIPS)(end.trim()));
    match [first?, last?] {
        spread if spread.is_sorted() => Ok(spread),
        _ => refuse(
            format!("the range {text:?} is empty"),
            "put the lower end first",
        ),
    }
}

fn pace(fields: &Fields<'_>, kind: FlowKind) -> Result<Pace> {
    let time = |key| fields.get(key, time_in(INTERVALS));
    fields.only_with(&["on"], "off", "`off`, the length of the pause")?;
    fields.only_with(&["off"], "on", "`on`, the time for which it sends")?;
    let sizes = match kind {
        FlowKind::Tcp => {
            fields.only_with(&["every"], "bytes", "`bytes`, the size of each transfer")?;
            fields.only_with(
                &["size"],
                "rate",
                "a `rate` at which to write; `bytes` is the size of a transfer",
            )?;
            1..=1 << 30
        }
        FlowKind::Udp => {
            fields.require("rate", "\"2Mbit\"", rate)?;
            DATAGRAM_SIZES
        }
        FlowKind::Ping => DATAGRAM_SIZES,
    };
    let pace = Pace {
        rate: fields.get("rate", rate)?,
        on_off: time("on")?.zip(time("off")?).map(Into::into),
        every: time("every")?,
        size: fields.get("size", size_in(sizes))?,
    };
    let size = pace.size.unwrap_or(*DATAGRAM_SIZES.end()) as f64;
    if pace
        .rate
        .is_some_and(|rate| rate.bytes_per_second() / size > MOST_WRITES_PER_SECOND)
    {
        let cause = format!("this makes over {MOST_WRITES_PER_SECOND} writes in a second");
        return Err(fields.error("rate", cause, "lower `rate`, or raise `size`"));
    }
    if pace.on_off.is_some() && pace.every.is_some() {
        let fix = "use `on` and `off` for periods of a set length, or `every` for transfers of a set size";
        return Err(fields.error("every", "`every` cannot go with `on` and `off`", fix));
    }
    Ok(pace)
}

/// Reads the keys that a flow and the background share.
pub(super) fn tcp_settings(fields: &Fields<'_>) -> Result<TcpSettings> {
    // Linux takes no smaller MSS, and no larger one fits the links' packets.
    let mss = |text: &str| match text.ends_with(char::is_alphabetic) {
        true => size_in(88..=1460)(text),
        false => count_in(88..=1460)(text),
    };
    let mut settings = TcpSettings {
        initial_window: (fields.get("initial_window", count_in(1..=100_000))?)
            .map(|count| count as u32),
        min_rto: fields.get("min_rto", time_in(ROUND_TRIPS))?,
        mss: fields.get("mss", mss)?.map(|size| size as u16),
        ..TcpSettings::default()
    };
    fields.update("ecn", &mut settings.ecn, switch)?;
    fields.update("sack", &mut settings.sack, switch)?;
    fields.update("timestamps", &mut settings.timestamps, switch)?;
    fields.update("window_scale", &mut settings.window_scale, switch)?;
    fields.update("delayed_ack", &mut settings.delayed_ack, switch)?;
    Ok(settings)
}

pub(super) fn check_algorithms<'a>(
    fields: &Fields<'_>,
    stack: StackKind,
    mut algorithms: impl Iterator<Item = &'a Algorithm>,
) -> Result<()> {
    if stack == StackKind::Kernel && algorithms.any(|cc| cc.to_string() != cc.name()) {
        let fix = "give only the algorithm's name, or use stack = \"wmax\"";
        return Err(fields.error("cc", "the kernel's algorithms take no parameters", fix));
    }
    Ok(())
}

fn check_flow(fields: &Fields<'_>, flow: &Flow, scenario: &Scenario) -> Result<()> {
    let total = scenario.flow_count() + flow.count;
    if total as u64 > MAX_FLOWS {
        let cause = format!("this makes {total} flows, and the limit is {MAX_FLOWS}");
        let fix = "use fewer, or model many short ones with [background]";
        return Err(fields.error("count", cause, fix));
    }
    let last_start = flow.start + flow.stagger * (flow.count as u32 - 1) + scenario.start_jitter;
    let end = flow.stop.unwrap_or(Duration::MAX).min(scenario.duration);
    if last_start >= end {
        let key = fields.first_of(&["stop", "stagger"]).unwrap_or("start");
        let (start, end) = (write_duration(last_start), write_duration(end));
        let cause = format!("a flow would start as late as {start} and end at {end}");
        let fix = "start it earlier, or end it later";
        return Err(fields.error(key, cause, fix));
    }
    check_algorithms(fields, flow.stack, flow.algorithms())?;
    let Some([first, last]) = flow.rtts else {
        return Ok(());
    };
    if first < last && flow.count == 1 {
        let fix = "add a `count` of 2 or more, or give one time";
        return Err(fields.error(
            "rtt",
            "one flow cannot have a spread of round-trip times",
            fix,
        ));
    }
    path::check(fields, scenario, &flow.path, last)
}

fn check_repeats(fields: &Fields<'_>, flow: &Flow, scenario: &Scenario) -> Result<()> {
    let Some((bytes, every)) = flow.bytes.zip(flow.pace.every) else {
        return Ok(());
    };
    if flow
        .pace
        .rate
        .is_some_and(|rate| rate.bytes_in(every) < bytes as f64)
    {
        let cause = "at this rate a transfer is not written by the time of the next";
        return Err(fields.error("rate", cause, "raise `rate` or `every`, or lower `bytes`"));
    }
    let transfers = scenario.duration.div_duration_f64(every) * flow.count as f64;
    if transfers > MAX_TRANSFERS {
        let cause =
            format!("this makes {transfers:.0} transfers, and the limit is {MAX_TRANSFERS}");
        return Err(fields.error(
            "every",
            cause,
            "raise it, or use `rate` for a steady stream",
        ));
    }
    Ok(())
}
