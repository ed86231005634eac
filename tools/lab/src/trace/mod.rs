//! Traces of senders: a row for each change of a window, with the algorithm's own values.
//!
//! Stacks give [`Record`]s to a [`Writer`], which turns them into [`Row`]s on a thread of its own.
//! A [`Table`] writes those as CSV, and an [`Outline`] keeps enough of them for a plot.

mod outline;
mod row;
mod run;
mod table;
mod values;
mod writer;

pub use outline::{Outline, Sample};
pub use row::{Record, Row, Rows};
pub use run::RunTrace;
pub(crate) use run::StackTracer;
pub use table::Table;
pub use values::{FlowValues, Value, Values};
pub use writer::{Queue, Sink, Writer};
