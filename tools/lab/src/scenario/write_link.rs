//! Writes a `[link]` table in its canonical spelling.

use std::hash::Hasher;

use toml::Value;
use wmax::link::{Codel, Faults, Queue};

use super::write::{Entries, bytes};
use super::{Bottleneck, LinkChange};
use crate::units::{write_buffer, write_duration, write_rate};

/// A comment for each trace, since its path alone would not show that the file has changed.
pub(super) fn checksums(link: &Bottleneck) -> String {
    let Some((_, trace)) = &link.trace else {
        return String::new();
    };
    let mut hasher = siphasher::sip::SipHasher13::new();
    for entry in trace.millis() {
        hasher.write(&entry.to_le_bytes());
    }
    format!("\n# The trace's checksum is {:016x}.\n", hasher.finish())
}

pub(super) fn link(link: &Bottleneck) -> Entries {
    let trace = link.trace.as_ref();
    let entries = Entries::default()
        .optional("name", link.name.clone())
        .set("rate", write_rate(link.rate))
        .optional("trace", trace.map(|(path, _)| path.display().to_string()))
        .optional("reverse_rate", link.reverse_rate.map(write_rate))
        .set("rtt", write_duration(link.rtt))
        .set("buffer", write_buffer(link.buffer))
        .optional("reverse_buffer", link.reverse_buffer.map(write_buffer));
    let changes: Vec<Value> = link.changes.iter().map(change).collect();
    faults(queue(entries, link.queue), &link.faults).nonzero("change", changes)
}

fn queue(entries: Entries, queue: Queue) -> Entries {
    let codel = |entries: Entries, codel: Codel| {
        entries
            .set("target", write_duration(codel.target))
            .set("interval", write_duration(codel.interval))
            .set("ecn", codel.ecn)
    };
    match queue {
        Queue::Red(red) => entries
            .set("queue", "red")
            .set("red_min", write_buffer(red.min))
            .set("red_max", write_buffer(red.max))
            .set("red_chance", red.max_chance)
            .set("red_weight", red.weight)
            .set("ecn", red.ecn),
        Queue::Codel(settings) => codel(entries.set("queue", "codel"), settings),
        Queue::FqCodel(settings) => codel(entries.set("queue", "fq_codel"), settings),
        Queue::Step(threshold) => entries
            .set("queue", "step")
            .set("threshold", write_buffer(threshold)),
        _ => entries.set("queue", "droptail"),
    }
}

fn faults(entries: Entries, faults: &Faults) -> Entries {
    let reorder_delay = (faults.reorder > 0.0).then(|| write_duration(faults.reorder_delay));
    entries
        .nonzero("loss", faults.loss)
        .nonzero("burst_loss", faults.burst_loss)
        .nonzero("burst_length", faults.burst_length)
        .optional("loss_every", faults.loss_every.map(|period| period as i64))
        .optional("first_loss", faults.first_loss.map(|number| number as i64))
        .nonzero("ack_loss", faults.ack_loss)
        .nonzero("reorder", faults.reorder)
        .optional("reorder_delay", reorder_delay)
        .nonzero("duplicate", faults.duplicate)
        .nonzero("corrupt", faults.corrupt)
        .time("jitter", faults.jitter)
        .nonzero("jitter_reorders", faults.jitter_reorders)
        .optional("max_size", faults.max_size.map(bytes))
}

fn change(change: &LinkChange) -> Value {
    Entries::default()
        .set("at", write_duration(change.at))
        .optional("rate", change.rate.map(write_rate))
        .optional("rtt", change.rtt.map(write_duration))
        .optional("buffer", change.buffer.map(write_buffer))
        .optional("reverse_buffer", change.reverse_buffer.map(write_buffer))
        .optional("loss", change.loss)
        .optional("outage", change.outage.map(write_duration))
        .into()
}
