//! The settings of each direction of a link.

use wmax::Instant;
use wmax::link::{self, Capacity, Change, Queue, Size};

use crate::scenario::Bottleneck;

pub(super) fn direction(link: &Bottleneck, reverse: bool) -> link::Config {
    let own_rate = link.reverse_rate.filter(|_| reverse);
    let own_buffer = link.reverse_buffer.filter(|_| reverse);
    let queue = link.reverse_queue.filter(|_| reverse).unwrap_or_else(|| {
        own_buffer.map_or(link.queue, |own| resized(link.queue, link.buffer, own))
    });
    let (trace, policer, aggregate) = match reverse {
        false => (&link.trace, link.policer, link.aggregate),
        true => (
            &link.reverse_trace,
            link.reverse_policer,
            link.reverse_aggregate,
        ),
    };
    let mut config = link::Config::new(own_rate.unwrap_or(link.rate), link.rtt / 2)
        .with_buffer(own_buffer.unwrap_or(link.buffer))
        .with_queue(queue)
        .with_aggregate(aggregate);
    config.policer = policer;
    if let Some((_, trace)) = trace {
        config.capacity = Capacity::Trace(trace.clone());
    }
    config.faults = link.faults.clone();
    config.faults.udp_is_data = link.faults.data_only;
    for change in &link.changes {
        let at = Instant::ZERO + change.at;
        let settings = [
            change.rate.filter(|_| own_rate.is_none()).map(Change::Rate),
            change.rtt.map(|rtt| Change::Delay(rtt / 2)),
            (change.reverse_buffer.filter(|_| reverse).or(change.buffer)).map(Change::Buffer),
            change.loss.map(Change::Loss),
        ];
        let timed = settings.into_iter().flatten().map(|setting| (at, setting));
        config.changes.extend(timed);
        if let Some(outage) = change.outage {
            let down_and_up = [(at, Change::Down), (at + outage, Change::Up)];
            config.changes.extend(down_and_up);
        }
    }
    config
}

/// The queue for another size of buffer, of which its thresholds keep their share.
fn resized(queue: Queue, from: Size, to: Size) -> Queue {
    let ratio = to.bytes() as f64 / from.bytes() as f64;
    let scaled = |size: Size| (size.bytes() as f64 * ratio) as usize;
    match queue {
        Queue::Step(threshold) => Queue::Step(Size::Bytes(scaled(threshold))),
        Queue::Red(mut red) => {
            let min = scaled(red.min);
            (red.min, red.max) = (Size::Bytes(min), Size::Bytes(scaled(red.max).max(min + 1)));
            Queue::Red(red)
        }
        other => other,
    }
}
