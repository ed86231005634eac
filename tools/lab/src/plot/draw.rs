//! Draws a chart that has been laid out: its frame, its labels and its legend.

use super::layout::{GAP, Layout, SWATCH};
use super::marks::Marks;
use super::style::{self, Color, PX, Theme};
use super::svg::{Anchor, Pen, Pixel, Svg};
use super::{Chart, Paper};
use crate::text::markup::escape;

const MILLIMETRES_IN_A_PIXEL: f64 = 25.4 / 96.0;
const TICK: i32 = 3 * PX;

/// One SVG document with `charts` from top to bottom.
pub fn stack(charts: &[Chart]) -> String {
    let (mut body, mut width, mut top) = (String::new(), 0, 0);
    for chart in charts {
        let (svg, height) = for_screen(chart);
        body += &format!("<g transform=\"translate(0 {top})\">{svg}</g>\n");
        (width, top) = (width.max(chart.size.0), top + height);
    }
    format!(
        "<svg xmlns=\"http://www.w3.org/2000/svg\" width=\"{width}\" height=\"{top}\" viewBox=\"0 0 {width} {top}\">\n{body}</svg>\n"
    )
}

/// The document, and its height in pixels.
pub(super) fn for_screen(chart: &Chart) -> (String, i32) {
    let layout = Layout::screen(chart);
    let (width, height) = (layout.width / PX, layout.height / PX);
    let size = format!("width=\"{width}\" height=\"{height}\"");
    (document(chart, &Theme::SCREEN, &layout, &size), height)
}

pub(super) fn for_paper(chart: &Chart, paper: Paper, id: &str) -> String {
    let unit = MILLIMETRES_IN_A_PIXEL / f64::from(PX);
    let units = |millimetres: f64| (millimetres / unit).round() as i32;
    let layout = Layout::paper(chart, units(paper.width), paper.height.map(units));
    let height = paper.height.unwrap_or(f64::from(layout.height) * unit);
    let (id, width) = (escape(id), paper.width);
    let attributes = format!("id=\"{id}\" width=\"{width:.1}mm\" height=\"{height:.1}mm\"");
    document(chart, &Theme::PAPER, &layout, &attributes)
}

fn document(chart: &Chart, theme: &Theme, layout: &Layout<'_>, attributes: &str) -> String {
    let (svg, Layout { width, height, .. }) = (Svg::default(), layout);
    let mut canvas = Canvas { svg, theme, layout };
    canvas.chart(chart);
    format!(
        "<svg xmlns=\"http://www.w3.org/2000/svg\" {attributes} viewBox=\"0 0 {width} {height}\" \
         stroke-linejoin=\"round\" role=\"img\" aria-label=\"{}\" \
         font-family=\"Helvetica, Arial, sans-serif\">\n{}</svg>\n",
        escape(&chart.title),
        canvas.svg.0,
    )
}

struct Canvas<'a> {
    svg: Svg,
    theme: &'a Theme,
    layout: &'a Layout<'a>,
}

impl Canvas<'_> {
    fn chart(&mut self, chart: &Chart) {
        let layout = self.layout;
        (self.svg).rectangle((0, 0), (layout.width, layout.height), Color::WHITE);
        self.titles(chart);
        let names = self.bands(chart);
        self.grid();
        self.markers(&[&chart.markers[..], &names].concat());
        let mut marks = Marks::new(chart, self.theme, layout, &mut self.svg);
        marks.draw();
        for &(at, _, place) in &layout.legend.entries {
            place.into_iter().for_each(|place| marks.swatch(place, at));
        }
        for ((x, y), name, _) in &layout.legend.entries {
            self.label(name, (x + SWATCH + GAP, *y), Anchor::Start);
        }
        let corners = [(0.0, 1.0), (0.0, 0.0), (1.0, 0.0)].map(|at| layout.pixel(at));
        self.rule(&corners, self.theme.font.color);

        let mut points = chart.series.iter().flat_map(|series| &series.points);
        if !points.any(|&point| layout.shares(point).is_some()) {
            self.label("no data", layout.pixel((0.5, 0.5)), Anchor::Middle);
        }
    }

    fn titles(&mut self, chart: &Chart) {
        let (layout, font) = (self.layout, self.theme.font);
        let across = layout.right - layout.left;
        if !self.theme.is_paper {
            let (title, at) = (
                Theme::TITLE.fit(&chart.title, across),
                (layout.left, 16 * PX),
            );
            self.svg.text(&title, at, Anchor::Start, 0, Theme::TITLE);
        }
        let below = (layout.column(0.5), layout.x_label_at);
        self.label(
            &font.fit_label(&chart.x.label, across),
            below,
            Anchor::Middle,
        );
        let first = if self.theme.is_paper { 7 } else { 12 } * PX;
        for (line, text) in (0..).zip(&layout.y_label) {
            let at = (first + line * font.size * 5 / 4, layout.row(0.5));
            self.svg.text(text, at, Anchor::Middle, -90, font);
        }
    }

    fn grid(&mut self) {
        let (layout, Theme { font, grid, .. }) = (self.layout, *self.theme);
        let (left, right, top, bottom) = (layout.left, layout.right, layout.top, layout.bottom);
        let room = (right - left) / layout.x.ticks().count().max(1) as i32;
        for (share, text) in layout.x.ticks() {
            let (x, y) = (layout.column(share), bottom + GAP + font.size * 5 / 8);
            self.rule(&[(x, bottom), (x, bottom + TICK)], font.color);
            if let Some(length) = layout.slant {
                let at = (x + PX, bottom + GAP + PX * 2);
                (self.svg).text(&font.fit(text, length), at, Anchor::End, -45, font);
            } else if layout.x.is_named() {
                self.label(&font.fit(text, room), (x, y), Anchor::Middle);
            } else {
                self.rule(&[(x, top), (x, bottom)], grid);
                self.number(text, (x, y), Anchor::Middle);
            }
        }
        for (share, text) in layout.y.ticks() {
            let (x, y) = (left - GAP - PX, layout.row(share));
            self.rule(&[(left - TICK, y), (left, y)], font.color);
            self.rule(&[(left, y), (right, y)], grid);
            match layout.y.is_named() {
                true => self.label(&font.fit(text, x - font.size), (x, y), Anchor::End),
                false => self.number(text, (x, y), Anchor::End),
            }
        }
        for x in layout.x.minor_ticks().map(|share| layout.column(share)) {
            self.rule(&[(x, bottom), (x, bottom + TICK / 2)], font.color);
        }
        for y in layout.y.minor_ticks().map(|share| layout.row(share)) {
            self.rule(&[(left - TICK / 2, y), (left, y)], font.color);
        }
    }

    /// Returns a marker for each band, at the start of its widest stretch.
    fn bands(&mut self, chart: &Chart) -> Vec<(f64, String)> {
        let (layout, mut names) = (self.layout, Vec::new());
        for (name, spans, color) in &chart.bands {
            let shade = style::color(*color).tint(0.18);
            for &(from, to) in spans {
                if let Some((from, to)) = layout.x.share(from).zip(layout.x.share(to)) {
                    let (left, right) = (layout.column(from), layout.column(to));
                    let corner = (right.max(left + PX), layout.bottom);
                    self.svg.rectangle((left, layout.top), corner, shade);
                }
            }
            let widest = spans
                .iter()
                .max_by(|a, b| (a.1 - a.0).total_cmp(&(b.1 - b.0)));
            names.extend(widest.map(|span| (span.0, name.clone())));
        }
        names
    }

    /// A label takes the first row with room; with none, its line stands alone. Paper has one
    /// row, above the frame.
    fn markers(&mut self, markers: &[(f64, String)]) {
        let (layout, font) = (self.layout, self.theme.font);
        let mut placed: Vec<_> = (markers.iter().filter(|(x, _)| layout.x.shows(*x)))
            .filter_map(|(x, label)| Some((layout.column(layout.x.share(*x)?), label)))
            .collect();
        placed.sort_by_key(|&(x, label)| (x / PX, label.is_empty()));
        placed.dedup_by_key(|(x, _)| *x / PX);

        let (rows, top) = match self.theme.is_paper {
            true => (1, layout.top - font.size * 5 / 4 + PX),
            false => (3, layout.top),
        };
        let mut row_ends = vec![layout.left; rows];
        for (x, label) in placed {
            self.rule(&[(x, top), (x, layout.bottom)], font.color.tint(0.55));
            let label = font.fit(label, 15 * font.size);
            let width = font.width(&label) + GAP;
            let is_leftward = x + width > layout.right;
            let start = if is_leftward { x - width } else { x };
            let free = row_ends.iter().position(|&end| end <= start);
            if let Some(row) = free.filter(|_| !label.is_empty()) {
                row_ends[row] = start + width;
                let y = top + font.size / 2 + row as i32 * 14 * PX;
                match is_leftward {
                    true => self.label(&label, (x - GAP, y), Anchor::End),
                    false => self.label(&label, (x + GAP, y), Anchor::Start),
                }
            }
        }
    }

    fn rule(&mut self, path: &[Pixel], color: Color) {
        (self.svg).line(path, Pen::solid(color, self.theme.rule_width));
    }

    fn label(&mut self, text: &str, at: Pixel, anchor: Anchor) {
        self.svg.text(text, at, anchor, 0, self.theme.font);
    }

    fn number(&mut self, text: &str, at: Pixel, anchor: Anchor) {
        match self.theme.is_paper {
            true => self.svg.number(text, at, anchor, self.theme.font),
            false => self.label(text, at, anchor),
        }
    }
}
