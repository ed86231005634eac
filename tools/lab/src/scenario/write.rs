//! Writes a scenario back as a file, in one canonical spelling. Results carry this text: it repeats
//! the run, and it tells whether a stored run is the one that a sweep wants.

use std::time::Duration;

use toml::{Table, Value};

use super::{Background, Flow, FlowKind, Scenario, Sizes, StackKind, TcpSettings, write_link};
use crate::units::{write_duration, write_rate};

impl Scenario {
    /// The text of a file that describes exactly this run.
    pub fn to_toml(&self) -> String {
        let flows: Vec<Value> = self.flows.iter().map(|one| flow(one, self)).collect();
        let links = self.links.iter().map(write_link::link).map(Value::from);
        let links = match <[Value; 1]>::try_from(Vec::from_iter(links)) {
            Ok([only]) => only,
            Err(several) => several.into(),
        };
        let document = Entries::default()
            .optional(
                "name",
                Some(self.name.as_str()).filter(|name| !name.is_empty()),
            )
            .time("duration", self.duration)
            .time("warmup", self.warmup)
            .optional("interval", self.interval.map(write_duration))
            .time("start_jitter", self.start_jitter)
            .set("seed", self.seed as i64)
            .set("link", links)
            .nonzero("flow", flows)
            .optional(
                "background",
                self.background.as_ref().map(|web| background(web, self)),
            );
        document.0.to_string() + &String::from_iter(self.links.iter().map(write_link::checksums))
    }

    /// The links by name or position, unless they are the default.
    fn path_value(&self, path: &[usize]) -> Option<Vec<String>> {
        let name = |&index: &usize| {
            (self.links[index].name.clone()).unwrap_or_else(|| (index + 1).to_string())
        };
        (path != self.whole_path()).then(|| path.iter().map(name).collect())
    }
}

#[derive(Default)]
pub(super) struct Entries(Table);

impl Entries {
    pub(super) fn set(mut self, key: &str, value: impl Into<Value>) -> Entries {
        self.0.insert(key.into(), value.into());
        self
    }

    pub(super) fn optional(self, key: &str, value: Option<impl Into<Value>>) -> Entries {
        match value {
            Some(value) => self.set(key, value),
            None => self,
        }
    }

    /// Leaves out zero, `false` and empty lists.
    pub(super) fn nonzero<T: Default + PartialEq + Into<Value>>(
        self,
        key: &str,
        value: T,
    ) -> Entries {
        self.optional(key, Some(value).filter(|value| *value != T::default()))
    }

    pub(super) fn time(self, key: &str, span: Duration) -> Entries {
        self.optional(key, (!span.is_zero()).then(|| write_duration(span)))
    }
}

impl From<Entries> for Value {
    fn from(entries: Entries) -> Value {
        Value::Table(entries.0)
    }
}

pub(super) fn bytes(count: impl std::fmt::Display) -> String {
    format!("{count}B")
}

fn flow(flow: &Flow, scenario: &Scenario) -> Value {
    let is_tcp = flow.kind == FlowKind::Tcp;
    let rtts = |[first, last]: [Duration; 2]| match first == last {
        true => write_duration(first),
        false => format!("{}..{}", write_duration(first), write_duration(last)),
    };
    let [on, off] = flow.pace.on_off.unwrap_or_default();
    let swaps = flow.swaps.iter().map(|(at, cc)| {
        let swap = Entries::default().set("at", write_duration(*at));
        swap.set("cc", cc.to_string()).into()
    });
    let entries = Entries::default()
        .optional("name", flow.name.clone())
        .optional("kind", (!is_tcp).then(|| flow.kind.to_string()))
        .optional("path", scenario.path_value(&flow.path))
        .optional("cc", is_tcp.then(|| flow.cc.to_string()))
        .set("stack", flow.stack.to_string())
        .optional("receiver", flow.receiver.map(|stack| stack.to_string()))
        .time("start", flow.start)
        .optional("stop", flow.stop.map(write_duration))
        .optional("rtt", flow.rtts.map(rtts))
        .optional("bytes", flow.bytes.map(bytes))
        .optional("count", (flow.count != 1).then_some(flow.count as i64))
        .time("stagger", flow.stagger)
        .nonzero("reverse", flow.reverse)
        .optional("rate", flow.pace.rate.map(write_rate))
        .time("on", on)
        .time("off", off)
        .optional("every", flow.pace.every.map(write_duration))
        .optional("size", flow.pace.size.map(bytes));
    tcp_settings(entries, &flow.tcp)
        .optional("window", flow.window.map(bytes))
        .nonzero("swap", swaps.collect::<Vec<Value>>())
        .into()
}

fn tcp_settings(entries: Entries, tcp: &TcpSettings) -> Entries {
    let if_off = |is_on: bool| (!is_on).then_some(false);
    entries
        .nonzero("ecn", tcp.ecn)
        .optional("initial_window", tcp.initial_window)
        .optional("min_rto", tcp.min_rto.map(write_duration))
        .optional("mss", tcp.mss.map(i64::from))
        .optional("sack", if_off(tcp.sack))
        .optional("timestamps", if_off(tcp.timestamps))
        .optional("window_scale", if_off(tcp.window_scale))
        .optional("delayed_ack", if_off(tcp.delayed_ack))
}

fn background(background: &Background, scenario: &Scenario) -> Entries {
    let direction = match background.directions {
        [true, true] => None,
        [true, _] => Some("forward"),
        _ => Some("reverse"),
    };
    let stack = Some(background.stack).filter(|&stack| stack != StackKind::Wmax);
    let entries = Entries::default()
        .set("load", background.load)
        .optional("direction", direction)
        .optional("path", scenario.path_value(&background.path))
        .set("cc", background.cc.to_string())
        .optional("stack", stack.map(|stack| stack.to_string()))
        .set("rtt", background.rtt.map_or("path".into(), write_duration));
    let entries = match &background.sizes {
        Sizes::Pareto(mean) => entries.set("size", bytes(mean)),
        // The rows themselves, so that the text repeats the run without their file.
        Sizes::Table(table) => {
            let rows = table.rows().iter().map(|&(size, share)| vec![size, share]);
            entries.set("sizes", Vec::from_iter(rows))
        }
    };
    tcp_settings(
        entries.set("window", bytes(background.window)),
        &background.tcp,
    )
}
