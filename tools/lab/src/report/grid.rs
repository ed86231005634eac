//! The results of a sweep as cells, and their arrangement into panels and lines.

use std::collections::{BTreeMap, HashMap};

use super::dimension::Dimension;
use super::words::{distinct, joined};
use crate::results::{Estimate, PointSummary, RunResult, by_point, summarize};

/// More lines than this are shared among several charts, unless the user has chosen them.
pub(super) const MOST_LINES: usize = 8;

/// One point of the sweep, or one flow or link at that point.
#[derive(Clone)]
pub(super) struct Cell<'a> {
    /// The index of its value in each dimension.
    pub place: Vec<usize>,
    pub repeats: Vec<&'a RunResult>,
    /// The repeats are one run, so they give no interval.
    is_one_run: bool,
}

#[derive(Clone)]
pub(super) struct Grid<'a> {
    pub dimensions: Vec<Dimension>,
    pub cells: Vec<Cell<'a>>,
}

/// The cells of one chart.
pub(super) struct Panel<'a> {
    pub label: String,
    pub lines: Vec<Line<'a>>,
}

pub(super) struct Line<'a> {
    pub label: String,
    /// The same in every panel.
    pub color: usize,
    pub cells: Vec<&'a Cell<'a>>,
}

impl<'a> Grid<'a> {
    pub fn new(runs: &'a [RunResult]) -> Grid<'a> {
        let cell = |(repeats, summary): (_, PointSummary)| Cell {
            place: Vec::new(),
            repeats,
            is_one_run: summary.identical_repeats,
        };
        let points = by_point(runs).into_iter().zip(summarize(runs));
        let mut cells: Vec<Cell> = points.map(cell).collect();
        let first = runs.first().into_iter().flat_map(|run| &run.point);
        let keys: Vec<&str> = first.map(|setting| setting.key.as_str()).collect();
        let mut dimensions = Vec::new();
        for (index, key) in keys.iter().enumerate() {
            let value = |cell: &Cell<'a>| {
                let setting = cell.repeats[0].point.get(index);
                setting.map_or("", |setting| setting.value.as_str())
            };
            let values = distinct(cells.iter().map(value));
            let places: HashMap<_, _> = values.iter().zip(0..).collect();
            for cell in &mut cells {
                cell.place.push(places[&value(cell)]);
            }
            dimensions.push(Dimension::swept(key, &values, &keys));
        }
        Grid { dimensions, cells }
    }

    /// The same with a last dimension, and a cell for each of its values at each point.
    pub fn split(mut self, dimension: Dimension) -> Grid<'a> {
        let parts = |cell: &Cell<'a>| {
            let mut parts = vec![cell.clone(); dimension.values.len()];
            (parts.iter_mut().zip(0..)).for_each(|(part, index)| part.place.push(index));
            parts
        };
        self.cells = self.cells.iter().flat_map(parts).collect();
        self.dimensions.push(dimension);
        self
    }

    pub fn find(&self, key: &str) -> Option<usize> {
        self.dimensions.iter().position(|known| known.key == key)
    }

    /// How many mixes of these dimensions' values there are.
    pub fn count(&self, dimensions: &[usize]) -> usize {
        distinct(self.cells.iter().map(|cell| cell.along(dimensions))).len()
    }

    /// The fewest dimensions that tell all cells apart together with `given`, the earliest first.
    /// Of keys that change together, only one is needed.
    pub fn beyond(&self, given: &[usize]) -> Vec<usize> {
        let mut known = given.to_vec();
        for dimension in 0..self.dimensions.len() {
            let before = self.count(&known);
            known.push(dimension);
            if self.count(&known) == before {
                known.pop();
            }
        }
        known.split_off(given.len())
    }

    /// As many of these dimensions as make a legend that can be read, names before numbers. The
    /// `part`, which is the flow or the link, gets lines only where nothing else does.
    pub fn legible(&self, mut dimensions: Vec<usize>, part: Option<usize>) -> Vec<usize> {
        if dimensions.len() > 1 {
            dimensions.retain(|&index| Some(index) != part);
        }
        dimensions.sort_by_key(|&index| self.dimensions[index].is_numeric());
        while dimensions.len() > 1 && self.count(&dimensions) > MOST_LINES {
            dimensions.pop();
        }
        dimensions
    }

    /// A panel for each mix of `panels`, with a line for each mix of `lines`.
    pub fn arrange(&self, panels: &[usize], lines: &[usize]) -> Vec<Panel<'_>> {
        let mut sorted: BTreeMap<_, BTreeMap<_, Vec<&Cell>>> = BTreeMap::new();
        let mut colors = BTreeMap::new();
        for cell in &self.cells {
            let panel = sorted.entry(cell.along(panels)).or_default();
            panel.entry(cell.along(lines)).or_default().push(cell);
            colors.insert(cell.along(lines), 0);
        }
        (colors.values_mut().zip(0..)).for_each(|(color, rank)| *color = rank);
        let line = |(place, cells): (Vec<usize>, _)| Line {
            label: self.label(lines, &place),
            color: colors[&place],
            cells,
        };
        let panel = |(place, lines): (Vec<usize>, BTreeMap<_, _>)| Panel {
            label: self.label(panels, &place),
            lines: lines.into_iter().map(line).collect(),
        };
        sorted.into_iter().map(panel).collect()
    }

    fn label(&self, dimensions: &[usize], place: &[usize]) -> String {
        let label =
            |(&dimension, &value): (&usize, &usize)| self.dimensions[dimension].label(value);
        joined(
            &Vec::from_iter(dimensions.iter().zip(place).map(label)),
            ", ",
        )
    }
}

impl Cell<'_> {
    /// The mean of a value from each repeat.
    pub fn estimate(&self, values: Vec<f64>) -> Option<Estimate> {
        let Estimate { mean, ci95 } = Estimate::of(values)?;
        let ci95 = ci95.filter(|_| !self.is_one_run);
        Some(Estimate { mean, ci95 })
    }

    fn along(&self, dimensions: &[usize]) -> Vec<usize> {
        dimensions.iter().map(|&index| self.place[index]).collect()
    }
}
