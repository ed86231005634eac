//! Writes a `[link]` table in its canonical spelling.

use std::hash::Hasher;
use std::path::PathBuf;

use toml::Value;
use wmax::link::{Codel, Faults, Policer, Queue, Trace};

use super::write::{Entries, bytes};
use super::{Bottleneck, LinkChange};
use crate::units::{write_buffer, write_duration, write_rate};

/// A comment for each trace, since its path alone would not show that the file has changed.
pub(super) fn checksums(link: &Bottleneck) -> String {
    let comment = |what: &str, trace: &Option<(PathBuf, Trace)>| {
        let mut hasher = siphasher::sip::SipHasher13::new();
        for entry in trace.as_ref()?.1.millis() {
            hasher.write(&entry.to_le_bytes());
        }
        Some(format!(
            "\n# The {what}'s checksum is {:016x}.\n",
            hasher.finish()
        ))
    };
    let comments = [
        comment("trace", &link.trace),
        comment("reverse trace", &link.reverse_trace),
    ];
    comments.into_iter().flatten().collect()
}

pub(super) fn link(link: &Bottleneck) -> Entries {
    let file = |(path, _): &(PathBuf, Trace)| path.display().to_string();
    let reverse_queue = link.reverse_queue.map(|own| queue(Entries::default(), own));
    let reverse_policer = (link.reverse_policer != link.policer)
        .then(|| link.reverse_policer.map_or("off".into(), policer));
    let reverse_aggregate = Some(link.reverse_aggregate).filter(|&own| own != link.aggregate);
    let entries = Entries::default()
        .optional("name", link.name.clone())
        .set("rate", write_rate(link.rate))
        .optional("trace", link.trace.as_ref().map(file))
        .optional("reverse_rate", link.reverse_rate.map(write_rate))
        .optional("reverse_trace", link.reverse_trace.as_ref().map(file))
        .set("rtt", write_duration(link.rtt))
        .set("buffer", write_buffer(link.buffer))
        .optional("reverse_buffer", link.reverse_buffer.map(write_buffer))
        .optional("reverse_queue", reverse_queue)
        .optional("policer", link.policer.map(policer))
        .optional("reverse_policer", reverse_policer)
        .time("aggregate", link.aggregate)
        .optional("reverse_aggregate", reverse_aggregate.map(write_duration));
    let changes: Vec<Value> = link.changes.iter().map(change).collect();
    faults(queue(entries, link.queue), &link.faults).nonzero("change", changes)
}

fn policer(policer: Policer) -> Value {
    let rate = Entries::default().set("rate", write_rate(policer.rate));
    rate.set("burst", bytes(policer.burst)).into()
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
        Queue::Pie(pie) => entries
            .set("queue", "pie")
            .set("target", write_duration(pie.target))
            .set("ecn", pie.ecn)
            .set("pie_tupdate", write_duration(pie.tupdate))
            .set("pie_max_burst", write_duration(pie.max_burst))
            .set("pie_alpha", pie.alpha)
            .set("pie_beta", pie.beta)
            .set("pie_ecn_threshold", pie.ecn_threshold)
            .set("pie_derandomize", pie.derandomize),
        Queue::DualPi2(dual) => entries
            .set("queue", "dualpi2")
            .set("target", write_duration(dual.target))
            .set("dualpi2_max_rtt", write_duration(dual.max_rtt))
            .set("dualpi2_coupling", dual.coupling)
            .set("dualpi2_threshold", write_duration(dual.l4s_threshold))
            .set("dualpi2_range", write_duration(dual.l4s_range))
            .set("dualpi2_classic_weight", dual.classic_weight)
            .set("dualpi2_any_ect", dual.any_ect),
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
