//! A figure of some part of a run, as a key names it: `goodput`, `flow.2.p99_rtt`, `link.a.drops`.

use super::Scenario;
use super::source::{Error, Result, normalized, suggestion};
use super::sweep::find;
use crate::results::{Metric, RunResult, Subject, table_name};

/// The names by which a key can choose a `[[flow]]` table or a link.
pub(crate) struct Names {
    flows: Vec<Option<String>>,
    links: Vec<String>,
}

impl Names {
    pub fn of_scenario(scenario: &Scenario) -> Names {
        let links = 0..scenario.links.len();
        Names {
            flows: scenario
                .flows
                .iter()
                .map(|flow| flow.name.clone())
                .collect(),
            links: links.map(|index| scenario.link_name(index)).collect(),
        }
    }

    pub fn of_run(run: &RunResult) -> Names {
        let tables = run.flows.chunk_by(|a, b| a.group == b.group);
        Names {
            flows: tables
                .map(|flows| table_name(flows).map(String::from))
                .collect(),
            links: run
                .all_links()
                .iter()
                .map(|link| link.name.clone())
                .collect(),
        }
    }
}

/// A metric, and what it is to be read of.
#[derive(Clone, Debug)]
pub(crate) struct Measure {
    pub key: String,
    pub metric: &'static Metric,
    /// The link or the flows that the key names, as [`Metric::value`] takes them.
    pub which: Option<usize>,
}

impl Measure {
    /// Errors point at `line`, unless it is 0.
    pub fn find(key: &str, names: &Names, line: usize) -> Result<Measure> {
        let (owner, name) = key.rsplit_once('.').unwrap_or(("", key));
        let metric = Metric::find(name).ok_or_else(|| {
            let names: Vec<_> = Metric::all().iter().map(|metric| metric.name).collect();
            let cause = format!("there is no figure `{}`", name.escape_debug());
            Error::new(line, cause, suggestion(name, &names))
        })?;
        let (table, member) = owner.split_once('.').unwrap_or((owner, ""));
        let member = &*normalized(member);
        let which = match (table, member, metric.subject()) {
            ("", "", _) | ("flow" | "flows", "", Subject::Flows) => None,
            ("background", "", Subject::Transfers) => Some(0),
            ("link" | "background", "", Subject::Link | Subject::Transfers) => None,
            ("link" | "links", _, Subject::Link) => {
                let names = names.links.iter().map(|name| Some(name.as_str()));
                Some(1 + find("link", member, names, line)?)
            }
            ("flow" | "flows", _, Subject::Flows | Subject::Transfers) => {
                let names = names.flows.iter().map(Option::as_deref);
                Some(1 + find("flow", member, names, line)?)
            }
            _ => {
                let fix = "write the figure's name alone, or as in \"flow.1.goodput\" and \"link.2.drops\"";
                let cause = format!("`{}` has no figure `{name}`", owner.escape_debug());
                return Err(Error::new(line, cause, fix));
            }
        };
        let key = key.into();
        Ok(Measure { key, metric, which })
    }
}
