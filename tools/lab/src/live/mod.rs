//! Experiments on the real kernel: two private namespaces, joined by an emulated bottleneck.
//!
//! ```text
//! left host ── veth ── emulator (its links, each way) ── veth ── right host
//! ```
//!
//! A [`Dumbbell`] is the wiring and an [`Emulator`] carries its packets. Each [`Host`] has the
//! kernel's TCP, and can have a wmax stack beside it. No step needs root once
//! [`acquire_privilege`](crate::net::acquire_privilege) has succeeded. [`run`] does all of this
//! for a scenario.
//!
//! ```no_run
//! use std::time::Duration;
//! use wmax::{Rate, link};
//! use wmax_lab::live::Dumbbell;
//!
//! let dumbbell = Dumbbell::new()?;
//! let path = link::Config::new(Rate::from_bits_per_second(100e6), Duration::from_millis(20));
//! let emulator = dumbbell.emulate(path.clone().with_loss(0.001), path, 1)?;
//! let capture = dumbbell.left.capture("sender.pcap", 128)?;
//!
//! let listener = dumbbell.right.listen_kernel(5001, "cubic")?;
//! let stream = dumbbell.left.connect_kernel(listener.local_addr()?, "cubic")?;
//! // ... send, receive, and read `TcpInfo` ...
//! assert_eq!(capture.finish()?, 0);
//! assert!(emulator.health().is_reliable());
//! # Ok::<(), std::io::Error>(())
//! ```

mod dumbbell;
mod emulator;
mod ethernet;
mod forwarder;
mod gro;
mod health;
mod run;
mod tap;

pub use dumbbell::{Dumbbell, Host};
pub use emulator::{Direction, Emulator};
pub use health::Health;
pub use run::{Error, run};
pub use tap::Tap;
