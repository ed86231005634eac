//! The event loop. There are four sources of events, two directions and two stacks, whatever the number
//! of connections, and each keeps its own deadlines in order.

use super::{Application, Side, Sighting};
use crate::link::Topology;
use crate::stack::Stack;
use crate::units::{Instant, earliest};

type Observer<T> = Option<Box<dyn FnMut(Sighting<'_>) -> T>>;

/// Arrays are indexed by [`Side`]; a link, by the side that sends into it.
pub(super) struct World {
    pub now: Instant,
    pub stacks: [Stack; 2],
    pub links: [Topology; 2],
    pub tap: Observer<()>,
    pub drop_rule: Observer<bool>,
    /// Each stack's deadline, as of when it was last served.
    timers: [Option<Instant>; 2],
}

impl World {
    pub fn new(stacks: [Stack; 2], links: [Topology; 2]) -> World {
        World {
            now: Instant::ZERO,
            stacks,
            links,
            tap: None,
            drop_rule: None,
            timers: [None; 2],
        }
    }

    pub fn run(&mut self, end: Instant, application: &mut impl Application) {
        self.serve_both(application);
        while self.step(end, application) {}
    }

    /// Handles the next event. If none is due by `end`, moves the clock there and returns false.
    #[inline]
    pub fn step(&mut self, end: Instant, application: &mut impl Application) -> bool {
        let arrivals = [self.links[1].next_deadline(), self.links[0].next_deadline()];
        let due = [0, 1].map(|side| earliest([arrivals[side], self.timers[side]]));
        let Some(time) = earliest(due).filter(|&time| time <= end) else {
            self.now = self.now.max(end);
            return false;
        };
        self.now = self.now.max(time);
        let side = if due[0] == Some(time) {
            Side::Client
        } else {
            Side::Server
        };
        if arrivals[side as usize] == Some(time) {
            // A link's deadline may be only a time at which to look again.
            let Some(packet) = self.links[side.other() as usize].pop(self.now) else {
                return true;
            };
            if let Some(tap) = &mut self.tap {
                tap(Sighting {
                    now: self.now,
                    side,
                    outgoing: false,
                    packet: &packet,
                });
            }
            self.stacks[side as usize].receive_packet(self.now, &packet);
            application.on_packet(self.now, side, &mut self.stacks[side as usize], &packet);
        }
        self.serve(side, application);
        true
    }

    pub fn serve_both(&mut self, application: &mut impl Application) {
        for side in Side::BOTH {
            self.serve(side, application);
        }
    }

    /// Lets the application and then the stack act, until neither has anything more to do.
    #[inline]
    fn serve(&mut self, side: Side, application: &mut impl Application) {
        let now = self.now;
        let (stack, link) = (
            &mut self.stacks[side as usize],
            &mut self.links[side as usize],
        );
        let mut next_event = stack.poll_event();
        loop {
            while let Some(event) = next_event {
                application.on_event(now, side, stack, event);
                next_event = stack.poll_event();
            }
            while let Some(packet) = stack.poll_packet(now) {
                let sighting = Sighting {
                    now,
                    side,
                    outgoing: true,
                    packet: &packet,
                };
                if let Some(tap) = &mut self.tap {
                    tap(sighting);
                }
                if !self.drop_rule.as_mut().is_some_and(|rule| rule(sighting)) {
                    link.push(now, packet);
                }
            }
            // Timers run while transmitting, and can raise events of their own.
            next_event = stack.poll_event();
            if next_event.is_none() {
                break;
            }
        }
        self.timers[side as usize] = stack.next_deadline();
    }
}
