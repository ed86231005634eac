//! Sets up a simulation: the links, and the two stacks' addresses, secrets and limits.

use std::net::{IpAddr, Ipv4Addr, Ipv6Addr};
use std::time::Duration;

use super::world::World;
use super::{Side, Simulator};
use crate::link::{self, Layout, Topology};
use crate::stack::{self, Stack};

/// With no delay at all, an endless transfer would keep the clock from ever moving.
const SHORTEST_DELAY: Duration = Duration::from_micros(1);

/// The settings of a [`Simulator`].
#[must_use]
pub struct Builder {
    links: [Layout; 2],
    stacks: [stack::Config; 2],
    link_seeds: [u64; 2],
}

impl Builder {
    pub(super) fn new(path: link::Config, seed: u64) -> Builder {
        let mut rng = fastrand::Rng::with_seed(seed);
        let stacks = Side::BOTH.map(|side| {
            let mut config = stack::Config::new(rng.u128(..).to_le_bytes());
            config.addresses = vec![Ipv4Addr::new(10, 0, 0, side as u8 + 1).into()];
            // A packet's checksum is then computed only if something looks at its bytes.
            config.checksum_offload = true;
            config
        });
        Builder {
            links: [path.clone().into(), path.without_faults().into()],
            stacks,
            link_seeds: [rng.u64(..), rng.u64(..)],
        }
    }

    /// Sets the link from the server to the client.
    pub fn reverse(mut self, path: link::Config) -> Builder {
        self.links[Side::Server as usize] = path.into();
        self
    }

    /// Puts several links between the hosts, in place of the one each way.
    pub fn layout(mut self, forward: Layout, reverse: Layout) -> Builder {
        self.links = [forward, reverse];
        self
    }

    /// Gives the hosts IPv6 addresses, `fd00::1` and `fd00::2`, for `10.0.0.1` and `10.0.0.2`.
    pub fn ipv6(self) -> Builder {
        self.stacks(|side, config| {
            let address = Ipv6Addr::new(0xfd00, 0, 0, 0, 0, 0, 0, side as u16 + 1);
            config.addresses = vec![address.into()];
        })
    }

    /// Edits the settings of each stack, such as its MTU or its limits.
    pub fn stacks(mut self, mut edit: impl FnMut(Side, &mut stack::Config)) -> Builder {
        for side in Side::BOTH {
            edit(side, &mut self.stacks[side as usize]);
        }
        self
    }

    /// The simulator, at time zero. A link's delay is at least a microsecond.
    pub fn build(self) -> Simulator {
        let nowhere = IpAddr::from(Ipv4Addr::UNSPECIFIED);
        let first_address = |config: &stack::Config| *config.addresses.first().unwrap_or(&nowhere);
        let links = [0, 1].map(|way| {
            let mut layout = self.links[way].clone();
            if layout.links.is_empty() {
                layout = link::Config::default().into();
            }
            for config in &mut layout.links {
                config.delay = config.delay.max(SHORTEST_DELAY);
            }
            Topology::new(layout, self.link_seeds[way])
        });
        Simulator {
            addresses: self.stacks.each_ref().map(first_address),
            world: World::new(self.stacks.map(Stack::new), links),
            bulk: Default::default(),
        }
    }
}
