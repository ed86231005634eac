//! Shares a chart's area among the frame, the labels around it and the legend.

use super::axis::Scale;
use super::style::{PX, Theme};
use super::svg::{Font, Pixel};
use super::{Chart, Point, Shape};

pub(super) const SWATCH: i32 = 22 * PX;
/// Between a label and what it names.
pub(super) const GAP: i32 = 4 * PX;
const MOST_LEGEND_ENTRIES: usize = 20;

/// Rows of names outside the frame, where they hide no data.
#[derive(Default)]
pub(super) struct Legend {
    /// Each entry's position, text, and series (none for the closing "and N more").
    pub entries: Vec<(Pixel, String, Option<usize>)>,
    pub height: i32,
}

impl Legend {
    /// Lays the entries out in as many columns as fit `width`, and in at most `tallest`.
    fn new(chart: &Chart, font: Font, width: i32, tallest: i32) -> Legend {
        let mut names: Vec<_> = (chart.series.iter().enumerate())
            .filter(|(_, series)| !series.name.is_empty())
            .map(|(place, series)| (font.fit(&series.name, width - SWATCH - GAP), Some(place)))
            .collect();
        let (all, pitch) = (names.len(), font.size * 5 / 4);
        for shown in (1..=all.min(MOST_LEGEND_ENTRIES)).rev() {
            if shown < all {
                names.truncate(shown - 1);
                names.push((format!("and {} more", all + 1 - shown), None));
            }
            let entry = |(name, _): &(String, _)| SWATCH + GAP + font.width(name) + 2 * GAP;
            let widths = |columns| {
                let widest = |first| names[first..].iter().step_by(columns).map(entry).max();
                Vec::from_iter((0..columns).filter_map(widest))
            };
            let fits = |&columns: &usize| widths(columns).iter().sum::<i32>() <= width + 2 * GAP;
            let columns = (1..=shown).rev().find(fits).unwrap_or(1);
            let height = shown.div_ceil(columns) as i32 * pitch + GAP;
            if height <= tallest {
                let widths = widths(columns);
                let place = |(index, (name, series)): (usize, (String, _))| {
                    let x = widths[..index % columns].iter().sum();
                    let y = (index / columns) as i32 * pitch + pitch / 2;
                    ((x, y), name, series)
                };
                let entries = names.into_iter().enumerate().map(place).collect();
                return Legend { entries, height };
            }
        }
        Legend::default()
    }

    fn width(&self, font: Font) -> i32 {
        let ends = self.entries.iter();
        let ends = ends.map(|((x, _), name, _)| x + SWATCH + GAP + font.width(name));
        ends.max().unwrap_or(0)
    }

    fn moved(mut self, (right, down): Pixel) -> Legend {
        for ((x, y), ..) in &mut self.entries {
            (*x, *y) = (*x + right, *y + down);
        }
        self
    }
}

/// Where everything goes, in drawing units.
pub(super) struct Layout<'a> {
    pub width: i32,
    pub height: i32,
    pub x: Scale<'a>,
    pub y: Scale<'a>,
    pub left: i32,
    pub right: i32,
    pub top: i32,
    pub bottom: i32,
    pub legend: Legend,
    /// The lines of the y axis's label.
    pub y_label: Vec<String>,
    /// The level of the x axis's label.
    pub x_label_at: i32,
    /// The length that the names along the x axis may have, if they are set at a slant.
    pub slant: Option<i32>,
}

impl<'a> Layout<'a> {
    /// The margins are the same for all charts, so that those of one page line up.
    pub fn screen(chart: &'a Chart) -> Layout<'a> {
        let font = Theme::SCREEN.font;
        let (width, height) = (chart.size.0 as i32 * PX, chart.size.1 as i32 * PX);
        let (x, y) = fit(chart, chart.size.0 / 90, chart.size.1 / 55);
        let names = (y.is_named()).then(|| widest_tick(&y, font).min(width / 4) + 28 * PX);
        let (left, right) = (names.unwrap_or(0).max(64 * PX), width - 20 * PX);
        let legend = Legend::new(chart, font, right - left, i32::MAX).moved((left, height));
        Layout {
            width,
            height: height + legend.height,
            x,
            y,
            left,
            right,
            top: 36 * PX,
            bottom: height - 46 * PX,
            legend,
            y_label: wrap(&chart.y.label, font, height - 24 * PX),
            x_label_at: height - 14 * PX,
            slant: None,
        }
    }

    /// The margins are as narrow as the labels allow. Without a `height`, the frame has a fixed
    /// shape and the rest adds to it.
    pub fn paper(chart: &'a Chart, width: i32, height: Option<i32>) -> Layout<'a> {
        let font = Theme::PAPER.font;
        let line = font.size * 5 / 4;
        let tallest = height.map_or(i32::MAX, |height| height / 3);
        let legend = Legend::new(chart, font, width - 2 * GAP, tallest);
        let is_marked = chart.markers.iter().any(|(_, label)| !label.is_empty());
        let top = legend.height + if is_marked { line } else { line / 2 };
        let below = GAP + 2 * line + PX;
        let frame = height.map_or((width * 12 / 25).min(200 * PX), |all| all - top - below);

        let (x, y) = fit(chart, (width / PX / 55) as u32, (frame / PX / 30) as u32);
        let y_label = wrap(&chart.y.label, font, frame + line);
        let ticks = widest_tick(&y, font).min(width / 3);
        let left = y_label.len() as i32 * line + ticks + 2 * GAP;
        let overhang = |(share, text): (f64, &str)| {
            font.width(text) / 2 - ((1.0 - share) * f64::from(width - left)) as i32
        };
        let overhang = x.ticks().last().filter(|_| !x.is_named()).map(overhang);
        let right = width - GAP - overhang.unwrap_or(0).max(0);

        let (widest, room) = (widest_tick(&x, font), right - left);
        let is_crowded = x.is_named() && (widest + GAP) * x.ticks().count() as i32 > room;
        let slant = is_crowded.then(|| widest.min(left * 2).min(frame));
        // The sine of the slant is about 0.7.
        let extra = slant.map_or(0, |length| (length * 7 / 10 - line / 3).max(0));
        let height = height.unwrap_or(top + frame + below + extra);
        let spare = width - GAP - legend.width(font);
        let centred = (left + right - legend.width(font)) / 2;
        Layout {
            width,
            height,
            x,
            y,
            left,
            right,
            top,
            bottom: (height - below - extra).max(top + PX),
            legend: legend.moved((centred.min(spare), PX)),
            y_label,
            x_label_at: height - line / 2 - PX,
            slant,
        }
    }

    /// Where a point lies, as shares of the two axes.
    pub fn shares(&self, (x, y): Point) -> Option<Point> {
        Some((self.x.share(x)?, self.y.share(y)?))
    }

    pub fn pixel(&self, (x, y): Point) -> Pixel {
        (self.column(x), self.row(y))
    }

    pub fn column(&self, share: f64) -> i32 {
        self.left + (share.clamp(0.0, 1.0) * f64::from(self.right - self.left)).round() as i32
    }

    pub fn row(&self, share: f64) -> i32 {
        self.bottom - (share.clamp(0.0, 1.0) * f64::from(self.bottom - self.top)).round() as i32
    }
}

fn widest_tick(scale: &Scale<'_>, font: Font) -> i32 {
    let widths = scale.ticks().map(|(_, text)| font.width(text));
    widths.max().unwrap_or(0)
}

/// One line, or two where it does not fit.
fn wrap(text: &str, font: Font, room: i32) -> Vec<String> {
    let spaces = text.match_indices(' ').map(|(at, _)| at);
    match spaces.min_by_key(|at| at.abs_diff(text.len() / 2)) {
        Some(at) if font.width(text) > room => {
            vec![
                font.fit(&text[..at], room),
                font.fit_label(&text[at + 1..], room),
            ]
        }
        _ => vec![font.fit_label(text, room)],
    }
}

/// The two axes, with about so many labels each. The y axis fits what the x axis shows.
fn fit(chart: &Chart, across: u32, up: u32) -> (Scale<'_>, Scale<'_>) {
    let points = chart.series.iter().flat_map(|series| &series.points);
    let markers = chart.markers.iter().map(|marker| marker.0);
    let bands = chart.bands.iter().flat_map(|band| &band.1);
    let markers = markers.chain(bands.flat_map(|&(from, to)| [from, to]));
    let dotted = chart.series.iter().any(|series| series.dotted);
    let margin = if dotted || chart.x.has_margin {
        0.04
    } else {
        0.0
    };
    let values = points.map(|point| point.0).chain(markers);
    let x = chart.x.fit(values, across.max(2) as usize, margin);

    let is_shown = |point: &Point| !chart.x.is_cropped || x.shows(point.0);
    let values = chart.series.iter().flat_map(|series| {
        let bars = series.intervals.iter();
        let bars = bars.flat_map(|&(x, low, high)| [(x, low), (x, high)]);
        let points = series.points.iter().copied().chain(bars);
        // A step that began before the axis still shows on it.
        let before = series.points.iter().take_while(|point| !is_shown(point));
        let held = before.last().filter(|_| series.shape == Shape::Steps);
        points.filter(is_shown).chain(held.copied())
    });
    let y = (chart.y).fit(values.map(|point| point.1), up.max(2) as usize, 0.06);
    (x, y)
}
