//! Draws the data of a chart: lines, dots, bars and error bars.

use super::layout::{Layout, SWATCH};
use super::style::{Color, GREY, Look, PX, Symbol, Theme};
use super::svg::{Pen, Pixel, Svg};
use super::{Chart, Point, Series, Shape, clip, downsample};

/// The share of its place on the axis that a group of bars fills.
const BARS_WIDTH: f64 = 0.76;
/// How many symbols identify a line on paper that has no dots of its own.
const SYMBOLS_ON_A_LINE: usize = 5;
/// With more dots than this, a series gets small ones.
const MOST_LARGE_DOTS: usize = 40;
/// The directions in which bars are hatched, as steps right and up.
const HATCHING: [&[Point]; 6] = [
    &[],
    &[(1.0, 1.0)],
    &[(1.0, 0.0)],
    &[(1.0, -1.0)],
    &[(1.0, 1.0), (1.0, -1.0)],
    &[(0.0, 1.0)],
];

pub(super) struct Marks<'a> {
    all: &'a [Series],
    theme: &'a Theme,
    layout: &'a Layout<'a>,
    svg: &'a mut Svg,
    /// Bars need a zero to stand on, and are otherwise drawn as dots.
    has_zero: bool,
    /// The symbols that identify lines, which go on top of all of them.
    identifying: Vec<(Vec<Pixel>, Look)>,
}

impl<'a> Marks<'a> {
    pub fn new(chart: &'a Chart, theme: &'a Theme, layout: &'a Layout, svg: &'a mut Svg) -> Self {
        Marks {
            all: &chart.series,
            theme,
            layout,
            svg,
            has_zero: layout.y.shows(0.0),
            identifying: Vec::new(),
        }
    }

    pub fn draw(&mut self) {
        (0..self.all.len()).for_each(|place| self.series(place));
        for (centres, look) in &self.identifying {
            (self.svg).symbols(centres, look.symbol, self.theme.dot_radius, look.color);
        }
    }

    fn series(&mut self, place: usize) {
        let (series, layout) = (&self.all[place], self.layout);
        let look = self.look(place);
        let (shift, width) = self.slot(place);
        let points = series.points.iter().map(|&(x, y)| (x + shift, y));
        let shares: Vec<_> = points.clone().map(|at| layout.shares(at)).collect();
        let is_bars = series.shape == Shape::Bars && self.has_zero;
        if is_bars {
            for (x, y) in points {
                let corners = [(x - width / 2.0, y.max(0.0)), (x + width / 2.0, y.min(0.0))];
                if let [Some(from), Some(to)] = corners.map(|at| layout.shares(at))
                    && y.is_finite()
                {
                    self.bar(layout.pixel(from), layout.pixel(to), look);
                }
            }
        } else if matches!(series.shape, Shape::Line | Shape::Steps) {
            self.line(&shares, place);
        }
        for &(x, low, high) in &series.intervals {
            let color = if is_bars {
                self.theme.font.color
            } else {
                look.color
            };
            self.error_bar(x + shift, low, high, color);
        }
        if series.dotted && !is_bars {
            let inside = shares.iter().flatten().filter(|at| clip::is_inside(at));
            let dots = downsample::dots(inside.map(|&at| layout.pixel(at)).collect());
            let radius = match shares.len() > MOST_LARGE_DOTS {
                true => 3 * PX / 2,
                false => self.theme.dot_radius,
            };
            self.svg.symbols(&dots, look.symbol, radius, look.color);
        }
    }

    /// A sample of a series for the legend, to the right of `(x, y)`.
    pub fn swatch(&mut self, place: usize, (x, y): Pixel) {
        let (series, look) = (&self.all[place], self.look(place));
        if series.shape == Shape::Bars && self.has_zero {
            return self.bar((x + 6 * PX, y - 4 * PX), (x + SWATCH, y + 4 * PX), look);
        }
        let is_line = matches!(series.shape, Shape::Line | Shape::Steps);
        if is_line {
            self.svg.line(&[(x, y), (x + SWATCH, y)], self.pen(look));
        }
        if series.dotted || self.needs_symbols(series) {
            let x = x + if is_line { SWATCH / 2 } else { SWATCH - 4 * PX };
            (self.svg).symbols(&[(x, y)], look.symbol, self.theme.dot_radius, look.color);
        }
    }

    /// A lone line needs no dashes, and they would hide the detail of a jagged one. That is pale
    /// instead if it was meant to be dashed.
    fn look(&self, place: usize) -> Look {
        let (series, layout) = (&self.all[place], self.layout);
        let mut look = self.theme.look(series, place);
        if self.all.len() == 1 && !series.dashed {
            look.dashes = &[];
        }
        if !look.dashes.is_empty() {
            let shares = series.points.iter().filter_map(|&at| layout.shares(at));
            let rows = Vec::from_iter(shares.filter(clip::is_inside).map(|at| layout.row(at.1)));
            let climb = |pair: &[i32]| i64::from(pair[0].abs_diff(pair[1]));
            if rows.windows(2).map(climb).sum::<i64>() > 2 * i64::from(layout.right) {
                look.dashes = &[];
                look.color = look.color.tint(if series.dashed { 0.4 } else { 1.0 });
            }
        }
        look
    }

    fn pen(&self, look: Look) -> Pen {
        Pen {
            dashes: look.dashes,
            ..Pen::solid(look.color, self.theme.line_width)
        }
    }

    fn needs_symbols(&self, series: &Series) -> bool {
        let is_data = |series: &Series| !series.dotted && series.color != Some(GREY);
        let lines = self.all.iter().filter(|other| is_data(other));
        self.theme.is_paper && is_data(series) && lines.take(2).count() == 2
    }

    /// How far a series of bars stands from its x, and how wide each is.
    fn slot(&self, place: usize) -> (f64, f64) {
        let is_bars = |series: &&Series| series.shape == Shape::Bars;
        if !is_bars(&&self.all[place]) {
            return (0.0, 0.0);
        }
        let width = BARS_WIDTH / self.all.iter().filter(is_bars).count() as f64;
        let before = self.all[..place].iter().filter(is_bars).count() as f64;
        ((before + 0.5) * width - BARS_WIDTH / 2.0, width)
    }

    fn line(&mut self, shares: &[Option<Point>], place: usize) {
        let (series, look, crowd) = (&self.all[place], self.look(place), self.all.len());
        // In a crowd of lines nobody can follow one closely, so each gets less detail.
        let column_width = if self.theme.is_paper { PX / 2 } else { PX } * (1 + crowd as i32 / 8);
        let (mut specks, mut paths) = (Vec::new(), Vec::new());
        for run in shares.split(Option::is_none) {
            for stretch in clip::path(corners(run.iter().flatten().copied(), series.shape)) {
                let pixels = Vec::from_iter(stretch.into_iter().map(|at| self.layout.pixel(at)));
                let path = downsample::line(&pixels, column_width);
                match path.iter().all(|&at| at == path[0]) {
                    true => specks.extend(path),
                    false => paths.push(path),
                }
            }
        }
        for path in &paths {
            self.svg.line(path, self.pen(look));
        }
        if !specks.is_empty() {
            (self.svg).symbols(&downsample::dots(specks), Symbol::DOT, PX, look.color);
        }
        if self.needs_symbols(series) {
            let symbols = spaced(&paths, (place as f64 + 0.5) / crowd as f64);
            self.identifying.push((symbols, look));
        }
    }

    fn bar(&mut self, (left, top): Pixel, (right, bottom): Pixel, look: Look) {
        let directions = match self.theme.is_paper {
            true => HATCHING[look.index % HATCHING.len()],
            false => &[],
        };
        let strength = if directions.is_empty() { 0.8 } else { 0.25 };
        (self.svg).rectangle((left, top), (right, bottom), look.color.tint(strength));
        let pen = Pen::solid(look.color, 3 * PX / 4);
        let (width, height) = (f64::from(right - left), f64::from(bottom - top));
        let reach = width + height;
        for &(across, up) in directions.iter().filter(|_| width * height > 0.0) {
            for offset in (-reach as i32..reach as i32).step_by(3 * PX as usize) {
                let (x, y) = (-up * f64::from(offset), across * f64::from(offset));
                let end = |way: f64| ((x + way * across) / width, (y + way * up) / height);
                let pixel =
                    |(x, y): Point| (left + (x * width) as i32, bottom - (y * height) as i32);
                if let Some(ends) = clip::segment(end(-reach), end(reach)) {
                    self.svg.line(&ends.map(pixel), pen);
                }
            }
        }
        let (first, last) = ((left, bottom), (right, bottom));
        (self.svg).line(&[first, (left, top), (right, top), last, first], pen);
    }

    /// An end that lies beyond the axis gets no cap.
    fn error_bar(&mut self, x: f64, low: f64, high: f64, color: Color) {
        let layout = self.layout;
        let Some((x, high)) = layout.shares((x, high)) else {
            return;
        };
        let low = layout.y.share(low).unwrap_or(-1.0);
        if clip::segment((x, low), (x, high)).is_some() {
            let cap = |share: f64| {
                let reach = if clip::is_within(share) { 3 * PX } else { 0 };
                let (x, y) = layout.pixel((x, share));
                [(x, y), (x - reach, y), (x + reach, y), (x, y)]
            };
            let pen = Pen::solid(color, self.theme.line_width * 2 / 3);
            self.svg.line(&[cap(low), cap(high)].concat(), pen);
        }
    }
}

/// The points that a line passes through: steps turn a corner before each change.
fn corners(points: impl Iterator<Item = Point>, shape: Shape) -> Vec<Point> {
    let mut path: Vec<Point> = Vec::new();
    for point in points {
        if let (Shape::Steps, Some(&(_, held))) = (shape, path.last()) {
            path.push((point.0, held));
        }
        path.push(point);
    }
    path
}

/// Points at equal distances along the paths. The first comes after `phase` of that distance, so
/// that the symbols of lines that coincide do not.
fn spaced(paths: &[Vec<Pixel>], phase: f64) -> Vec<Pixel> {
    let segments = paths.iter().flat_map(|path| path.windows(2));
    let steps = |pair: &[Pixel]| [pair[1].0 - pair[0].0, pair[1].1 - pair[0].1].map(f64::from);
    let total = |axis: usize| {
        segments
            .clone()
            .map(|pair| steps(pair)[axis].abs())
            .sum::<f64>()
    };
    // The ups and downs of a jagged line would draw all its symbols to where it is most jagged.
    let weight = if total(1) > total(0) + f64::from(200 * PX) {
        0.0
    } else {
        1.0
    };
    let length = |pair: &[Pixel]| steps(pair)[0].abs() + weight * steps(pair)[1].abs();
    let pitch = segments.clone().map(length).sum::<f64>() / SYMBOLS_ON_A_LINE as f64;
    let (mut ahead, mut points) = (phase * pitch, Vec::new());
    for pair in segments {
        while ahead < length(pair) {
            let [x, y] = steps(pair).map(|step| (step * ahead / length(pair)) as i32);
            points.push((pair[0].0 + x, pair[0].1 + y));
            ahead += pitch;
        }
        ahead -= length(pair);
    }
    points
}
