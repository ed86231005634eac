//! Puts the plots that a view wants on the page, and gives each the name of its file.

use std::collections::HashSet;
use std::path::PathBuf;

use super::view::{View, ViewError};
use super::words::{distinct, slug};
use crate::html::{Page, Tone};
use crate::plot::Chart;
use crate::results::store::RUNS;
use crate::scenario::suggestion;

/// A page with more plots than this in one place would not be read.
const MOST_PLOTS: usize = 100;

pub(super) struct Plot {
    /// What it shows, in any characters.
    pub name: String,
    chart: Chart,
    /// What the page says beneath it.
    note: &'static str,
}

impl Plot {
    pub fn new(name: impl Into<String>, chart: Chart) -> Plot {
        let (name, note) = (name.into(), "");
        Plot { name, chart, note }
    }

    pub fn with_note(self, note: &'static str) -> Plot {
        Plot { note, ..self }
    }
}

pub(super) struct Sheet<'a> {
    pub view: &'a View,
    pub places: &'a [PathBuf],
    /// What the names of the current experiment's files start with.
    pub experiment: String,
    /// The number of the current run, if it is one of several that are shown.
    pub run: Option<usize>,
    pub omissions: Vec<String>,
    charts: Vec<(String, Chart)>,
    taken: HashSet<String>,
    /// The names that `--only` could have picked.
    offered: Vec<String>,
}

impl<'a> Sheet<'a> {
    pub fn new(view: &'a View, places: &'a [PathBuf]) -> Sheet<'a> {
        Sheet {
            view,
            places,
            experiment: String::new(),
            run: None,
            omissions: Vec::new(),
            charts: Vec::new(),
            taken: HashSet::new(),
            offered: Vec::new(),
        }
    }

    /// Adds the plots of a figure of `--y`.
    pub fn add_chosen(&mut self, page: &mut Page, figure: &str, plots: Vec<Plot>) {
        if plots.is_empty() {
            self.omit(page, format!("These results have no `{figure}` to plot."));
        }
        self.draw(page, plots, true);
    }

    /// Adds those of the usual plots that are wanted. The view's axes are for all that it picks;
    /// if it picks none, they are for those that are `is_main`.
    pub fn add(&mut self, page: &mut Page, plots: Vec<Plot>, is_main: bool) {
        self.add_section(page, "", plots, is_main);
    }

    pub fn add_section(
        &mut self,
        page: &mut Page,
        title: &str,
        mut plots: Vec<Plot>,
        is_main: bool,
    ) {
        let view = self.view;
        self.offered
            .extend(plots.iter().map(|plot| slug(&plot.name)));
        let is_picked = |plot: &Plot| view.only.iter().any(|name| stem(name) == slug(&plot.name));
        plots.retain(|plot| !view.selects() || is_picked(plot));
        if !plots.is_empty() && !title.is_empty() {
            page.heading(title);
        }
        self.draw(page, plots, is_main || view.selects());
    }

    fn draw(&mut self, page: &mut Page, plots: Vec<Plot>, has_view: bool) {
        let left_out = plots.len().saturating_sub(MOST_PLOTS);
        for Plot { name, chart, note } in plots.into_iter().take(MOST_PLOTS) {
            let chart = if has_view {
                self.view.apply(chart)
            } else {
                chart
            };
            page.chart(&chart);
            if !note.is_empty() {
                page.paragraph(note);
            }
            let path = self.path(&name);
            self.charts.push((path, chart));
        }
        if left_out > 0 {
            self.omit(
                page,
                format!("{left_out} more plots are left out. To get fewer, use --y or --by."),
            );
        }
    }

    fn omit(&mut self, page: &mut Page, sentence: String) {
        page.notice(Tone::Warning, &sentence);
        self.omissions.push(sentence);
    }

    /// Names that differ only in what a file's name cannot hold get a number.
    fn path(&mut self, name: &str) -> String {
        let first = match self.run {
            Some(run) => format!("{RUNS}/{}{run:05}-{}", self.experiment, slug(name)),
            None => format!("{}{}", self.experiment, slug(name)),
        };
        let (mut path, mut number) = (first.clone(), 1);
        while !self.taken.insert(path.clone()) {
            number += 1;
            path = format!("{first}-{number}");
        }
        path
    }

    pub fn finish(self) -> Result<Vec<(String, Chart)>, ViewError> {
        let offered = distinct(self.offered.iter().map(String::as_str));
        match self
            .view
            .only
            .iter()
            .find(|name| !offered.contains(&&*stem(name)))
        {
            Some(name) => Err(ViewError {
                cause: format!("--only: there is no plot `{}`", name.escape_debug()),
                fix: suggestion(name, &offered),
            }),
            None => Ok(self.charts),
        }
    }
}

fn stem(name: &str) -> String {
    slug(name.strip_suffix(".svg").unwrap_or(name))
}
