//! Paths: which links a flow crosses, and what they amount to.

use std::time::Duration;

use wmax::Rate;
use wmax::link::Size;

use super::source::{Fields, Node, Result, normalized};
use super::sweep::find;
use super::{Bottleneck, Scenario, read_link};

impl Scenario {
    /// The path of a flow that names none: every link, in order.
    pub fn whole_path(&self) -> Vec<usize> {
        (0..self.links.len()).collect()
    }

    /// The links of a path.
    pub fn along<'a>(&'a self, path: &'a [usize]) -> impl Iterator<Item = &'a Bottleneck> + Clone {
        path.iter().map(|&index| &self.links[index])
    }

    /// A path's round-trip time with empty queues, before any change.
    pub fn rtt_along(&self, path: &[usize]) -> Duration {
        self.along(path).map(|link| link.rtt).sum()
    }

    /// The rate of a path's slowest link in one direction, before any change.
    pub fn rate_along(&self, path: &[usize], reverse: bool) -> Rate {
        let rate = |link: &Bottleneck| link.reverse_rate.filter(|_| reverse).unwrap_or(link.rate);
        let rates = self.along(path).map(|link| rate(link).bits_per_second());
        Rate::from_bits_per_second(rates.fold(f64::INFINITY, f64::min))
    }

    /// What results call the link with this index.
    pub fn link_name(&self, index: usize) -> String {
        (self.links[index].name.clone()).unwrap_or_else(|| format!("link {}", index + 1))
    }

    /// The index of the link with this name or position.
    pub(super) fn find_link(&self, which: &str, line: usize) -> Result<usize> {
        let names = self.links.iter().map(|link| link.name.as_deref());
        find("link", &normalized(which), names, line)
    }
}

/// Reads `path`: a list of links, or one text with commas between them.
pub(super) fn read(fields: &Fields<'_>, scenario: &Scenario) -> Result<Vec<usize>> {
    let Some(node) = fields.node("path") else {
        return Ok(scenario.whole_path());
    };
    let texts = node
        .items()
        .iter()
        .map(|item: &Node| item.text("a link of `path`"));
    let texts = texts.collect::<Result<Vec<_>>>()?;
    let mut path = Vec::new();
    for which in texts.iter().flat_map(|text| text.split(',')) {
        let which = which.trim_matches(|c: char| c.is_whitespace() || "[]\"'".contains(c));
        let index = scenario.find_link(which, node.line)?;
        if path.contains(&index) {
            let fix = "name each link once: acknowledgments come back over the same links";
            return Err(node.error(format!("the path crosses `{which}` twice"), fix));
        }
        path.push(index);
    }
    if path.is_empty() {
        return Err(node.error("the path has no link", "name one, or leave `path` out"));
    }
    Ok(path)
}

/// Refuses a round-trip time with which the path would hold too much.
pub(super) fn check(
    fields: &Fields<'_>,
    scenario: &Scenario,
    path: &[usize],
    rtt: Duration,
) -> Result<()> {
    let buffers = scenario.along(path).map(|link| link.buffer.bytes());
    let buffer = Size::Bytes(buffers.fold(0, usize::saturating_add));
    read_link::check_path(fields, scenario.rate_along(path, false), rtt, buffer)
}
