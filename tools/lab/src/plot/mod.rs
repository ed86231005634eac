//! Line, step, scatter and bar charts, as SVG text for a screen or for paper.
//!
//! Any data draws: a point that is not finite leaves a gap, an empty chart says
//! so, and a series of any length is thinned to what the picture can show.
//!
//! ```
//! use wmax_lab::plot::{Chart, Series};
//!
//! let svg = Chart::new("Congestion window", "Time (s)", "Segments")
//!     .series(Series::steps("cubic", [(0.0, 10.0), (1.0, 80.0), (2.0, 56.0)]))
//!     .marker(1.5, "swap to bbr")
//!     .to_svg();
//! assert!(svg.starts_with("<svg"));
//! ```

mod axis;
mod clip;
mod downsample;
mod draw;
mod layout;
mod marks;
mod paper;
mod style;
mod svg;
mod terminal;

use axis::Axis;
pub use draw::stack;
pub use paper::Paper;
pub use terminal::TerminalChart;

type Point = (f64, f64);

/// A chart under construction. [`Chart::to_svg`] draws it.
#[derive(Debug, Clone)]
#[must_use]
pub struct Chart {
    title: String,
    x: Axis,
    y: Axis,
    series: Vec<Series>,
    markers: Vec<(f64, String)>,
    /// Each name, the stretches of the x axis that it shades, and its colour.
    bands: Vec<(String, Vec<Point>, usize)>,
    size: (u32, u32),
}

impl Chart {
    /// An empty chart. The y axis starts at zero unless the data go below it.
    pub fn new(
        title: impl Into<String>,
        x_label: impl Into<String>,
        y_label: impl Into<String>,
    ) -> Self {
        Self {
            title: title.into(),
            x: Axis::new(x_label.into()),
            y: Axis {
                includes_zero: true,
                ..Axis::new(y_label.into())
            },
            series: Vec::new(),
            markers: Vec::new(),
            bands: Vec::new(),
            size: (920, 340),
        }
    }

    /// Adds a series. Those with a name appear in the legend.
    pub fn series(mut self, series: Series) -> Self {
        self.series.push(series);
        self
    }

    /// Adds a vertical line at `x`. The label may be empty.
    pub fn marker(mut self, x: f64, label: impl Into<String>) -> Self {
        self.markers.push((x, label.into()));
        self
    }

    /// Shades stretches of the x axis, each from and to, in the palette's `color`th colour. The
    /// widest gets the name.
    pub fn bands(mut self, name: impl Into<String>, color: usize, spans: Vec<(f64, f64)>) -> Self {
        self.bands.push((name.into(), spans, color));
        self
    }

    /// Makes the x axis logarithmic. Points at or below zero are left out.
    pub fn log_x(self) -> Self {
        let y = self.y.logarithmic;
        self.logarithmic(true, y)
    }

    /// Makes each axis logarithmic or linear. One that has names stays as it is.
    pub fn logarithmic(mut self, x: bool, y: bool) -> Self {
        self.x.logarithmic = x && self.x.categories.is_empty();
        self.y.logarithmic = y && self.y.categories.is_empty();
        self
    }

    /// Makes the y axis logarithmic. Points at or below zero are left out.
    pub fn log_y(self) -> Self {
        let x = self.x.logarithmic;
        self.logarithmic(x, true)
    }

    /// Fixes the ends of the x axis. Data beyond them are drawn at the edge.
    pub fn x_range(mut self, low: f64, high: f64) -> Self {
        self.x.range = [Some(low), Some(high)];
        self
    }

    /// Fixes the ends of the y axis. Data beyond them are drawn at the edge.
    pub fn y_range(mut self, low: f64, high: f64) -> Self {
        self.y.range = [Some(low), Some(high)];
        self
    }

    /// Fixes the ends that are given, low and high, of each axis. Data beyond them are cut off.
    pub fn crop(mut self, x: [Option<f64>; 2], y: [Option<f64>; 2]) -> Self {
        for (axis, [low, high]) in [(&mut self.x, x), (&mut self.y, y)] {
            axis.range = [low.or(axis.range[0]), high.or(axis.range[1])];
            axis.is_cropped |= low.or(high).is_some();
        }
        self
    }

    /// Leaves room beyond the data on the x axis, as a chart with dots does anyway.
    pub fn with_x_margin(mut self) -> Self {
        self.x.has_margin = true;
        self
    }

    /// Labels the x axis at these values, if they have room, in place of round ones.
    pub fn x_ticks(mut self, values: impl IntoIterator<Item = f64>) -> Self {
        self.x.marked = values.into_iter().collect();
        self.x.marked.sort_by(f64::total_cmp);
        self.x.marked.dedup();
        self
    }

    /// As [`x_categories`](Self::x_categories), for the y axis.
    pub fn y_categories(mut self, names: impl IntoIterator<Item = impl Into<String>>) -> Self {
        self.y.categories = names.into_iter().map(Into::into).collect();
        self
    }

    /// Labels the x axis with names: the first at x = 0, the next at x = 1, and so on.
    pub fn x_categories(mut self, names: impl IntoIterator<Item = impl Into<String>>) -> Self {
        self.x.categories = names.into_iter().map(Into::into).collect();
        self
    }

    /// Sets the size in pixels (920 × 340 by default), without the legend.
    pub fn size(mut self, width: u32, height: u32) -> Self {
        self.size = (width.clamp(320, 4000), height.clamp(200, 4000));
        self
    }

    /// The chart as an SVG document, which can also stand inside an HTML page.
    pub fn to_svg(&self) -> String {
        draw::for_screen(self).0
    }

    /// The chart as an SVG document for print, whose root element has this `id`. Its series differ
    /// in more than colour, and it leaves the title to a caption.
    pub fn to_figure(&self, paper: Paper, id: &str) -> String {
        draw::for_paper(self, paper, id)
    }
}

/// One set of `(x, y)` points and the way to draw it.
#[derive(Debug, Clone)]
#[must_use]
pub struct Series {
    name: String,
    shape: Shape,
    points: Vec<Point>,
    intervals: Vec<(f64, f64, f64)>,
    color: Option<usize>,
    dashed: bool,
    dotted: bool,
}

#[derive(Debug, Clone, Copy, PartialEq)]
enum Shape {
    Line,
    Steps,
    Scatter,
    Bars,
}

impl Series {
    /// Points joined by straight lines.
    pub fn line(name: impl Into<String>, points: impl IntoIterator<Item = (f64, f64)>) -> Self {
        Self::new(name.into(), Shape::Line, points.into_iter().collect())
    }

    /// A value that holds from each point until the next.
    pub fn steps(name: impl Into<String>, points: impl IntoIterator<Item = (f64, f64)>) -> Self {
        Self::new(name.into(), Shape::Steps, points.into_iter().collect())
    }

    /// Separate dots.
    pub fn scatter(name: impl Into<String>, points: impl IntoIterator<Item = (f64, f64)>) -> Self {
        Self::new(name.into(), Shape::Scatter, points.into_iter().collect()).with_dots()
    }

    /// Bars, for an axis of categories. Those of several series stand side by side.
    pub fn bars(name: impl Into<String>, points: impl IntoIterator<Item = (f64, f64)>) -> Self {
        Self::new(name.into(), Shape::Bars, points.into_iter().collect()).with_dots()
    }

    fn new(name: String, shape: Shape, points: Vec<Point>) -> Self {
        Self {
            name,
            shape,
            points,
            intervals: Vec::new(),
            color: None,
            dashed: false,
            dotted: false,
        }
    }

    /// Picks the palette's `index`th colour, so that related series can share one.
    /// By default a series takes the colour of its place in the chart.
    pub fn color(mut self, index: usize) -> Self {
        self.color = Some(index);
        self
    }

    /// Draws it in grey, as suits something that is only there for reference.
    pub fn grey(self) -> Self {
        self.color(style::GREY)
    }

    /// Draws the line dashed, as suits a model, a limit or a threshold.
    pub fn dashed(mut self) -> Self {
        self.dashed = true;
        self
    }

    /// Draws a dot on each point of the line.
    pub fn with_dots(mut self) -> Self {
        self.dotted = true;
        self
    }

    /// Adds error bars, each `(x, low, high)`.
    pub fn with_intervals(mut self, bars: impl IntoIterator<Item = (f64, f64, f64)>) -> Self {
        self.intervals = bars.into_iter().collect();
        self
    }
}
