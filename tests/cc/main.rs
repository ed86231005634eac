//! Congestion control, through its public interface.

#[macro_use]
mod support;

mod conformance;
mod cubic;
mod flow;
mod hooks;
mod on_the_engine;
mod signatures;
mod slow_starts;
mod specs;
mod validation;
