//! Writes the few SVG 1.1 elements that a chart needs. They have no CSS and refer to nothing, so
//! that any converter reads them and many charts can stand in one page.

use std::fmt::Write;

use super::style::{Color, PX, Symbol};
use crate::text::markup::{escape, is_text};

/// A position in drawing units, from the top left.
pub(super) type Pixel = (i32, i32);

#[derive(Clone, Copy)]
pub(super) struct Pen {
    pub color: Color,
    pub width: i32,
    /// The lengths of the dashes and the gaps, in pixels. A solid line has none.
    pub dashes: &'static [f64],
}

impl Pen {
    pub fn solid(color: Color, width: i32) -> Pen {
        let dashes = &[];
        Pen {
            color,
            width,
            dashes,
        }
    }
}

#[derive(Clone, Copy)]
pub(super) enum Anchor {
    Start,
    Middle,
    End,
}

#[derive(Clone, Copy)]
pub(super) struct Font {
    pub size: i32,
    pub color: Color,
    pub bold: bool,
}

impl Font {
    /// About how wide `text` is in Helvetica, and never much less than it is.
    pub fn width(self, text: &str) -> i32 {
        let percent = |c: char| match c {
            'i' | 'j' | 'l' | '\'' | '|' => 24,
            ' ' | '.' | ',' | ':' | '/' | 'f' | 't' | 'I' => 29,
            'r' | '(' | ')' | '-' => 35,
            'm' | 'w' | 'M' | 'W' | '%' | '@' => 90,
            'A'..='Z' => 72,
            '\0'..='\u{24f}' => 57,
            _ => 100,
        };
        let percents: i64 = text.chars().take(1000).map(percent).sum();
        let weight = if self.bold { 110 } else { 100 };
        (percents * weight * i64::from(self.size) / 10_000) as i32
    }

    /// As [`fit`](Self::fit), and keeps a unit in brackets at the end.
    pub fn fit_label(self, text: &str, room: i32) -> String {
        if self.width(text) <= room {
            return self.fit(text, room);
        }
        let (name, unit) = text.split_at(text.rfind(" (").unwrap_or(text.len()));
        let unit = self.fit(unit, room / 2);
        self.fit(name, room - self.width(&unit)) + &unit
    }

    /// `text` as one line that fits `room`, without the characters that XML forbids.
    pub fn fit(self, text: &str, room: i32) -> String {
        let printable = |c| if is_text(c) && c >= ' ' { c } else { ' ' };
        let mut line: String = text.chars().take(200).map(printable).collect();
        if self.width(&line) > room || text.chars().nth(200).is_some() {
            while self.width(&line) + self.size > room && line.pop().is_some() {}
            line.push('…');
        }
        line
    }
}

/// The content of a root element. Writing to a string cannot fail.
#[derive(Default)]
pub(super) struct Svg(pub String);

impl Svg {
    pub fn line(&mut self, path: &[Pixel], pen: Pen) {
        let Pen { color, width, .. } = pen;
        let _ = write!(
            self.0,
            "<polyline fill=\"none\" stroke=\"{color}\" stroke-width=\"{width}\""
        );
        if !pen.dashes.is_empty() {
            let lengths = pen.dashes.iter().map(|dash| dash * f64::from(PX));
            let lengths = Vec::from_iter(lengths.map(|length| length.round().to_string()));
            let _ = write!(self.0, " stroke-dasharray=\"{}\"", lengths.join(","));
        }
        self.points(path.iter().copied());
    }

    fn points(&mut self, points: impl Iterator<Item = Pixel>) {
        self.0.push_str(" points=\"");
        for (x, y) in points {
            let _ = write!(self.0, "{x},{y} ");
        }
        self.0.push_str("\"/>\n");
    }

    pub fn rectangle(&mut self, (left, top): Pixel, (right, bottom): Pixel, fill: Color) {
        let (width, height) = ((right - left).max(0), (bottom - top).max(0));
        let _ = writeln!(
            self.0,
            "<rect x=\"{left}\" y=\"{top}\" width=\"{width}\" height=\"{height}\" fill=\"{fill}\"/>"
        );
    }

    pub fn symbols(&mut self, centres: &[Pixel], symbol: Symbol, radius: i32, color: Color) {
        let (fill, edge) = match symbol.is_hollow {
            true => (Color::WHITE, (radius / 3).max(3 * PX / 4)),
            false => (color, 0),
        };
        let _ = writeln!(
            self.0,
            "<g fill=\"{fill}\" stroke=\"{color}\" stroke-width=\"{edge}\">"
        );
        let reach = |share: f64| (share * f64::from(radius)).round() as i32;
        for &(x, y) in centres {
            if symbol.corners.is_empty() {
                let _ = writeln!(self.0, "<circle cx=\"{x}\" cy=\"{y}\" r=\"{radius}\"/>");
            } else {
                self.0.push_str("<polygon");
                self.points((symbol.corners.iter()).map(|at| (x + reach(at.0), y + reach(at.1))));
            }
        }
        self.0.push_str("</g>\n");
    }

    /// Writes one line whose middle is level with `at`, turned about it by `degrees`.
    pub fn text(&mut self, text: &str, at: Pixel, anchor: Anchor, degrees: i32, font: Font) {
        self.markup(&escape(text), at, anchor, degrees, font);
    }

    /// As [`text`](Self::text), with `2e-6` set as a power of ten.
    pub fn number(&mut self, text: &str, at: Pixel, anchor: Anchor, font: Font) {
        let power = text.split_once('e').filter(|_| text.parse::<f64>().is_ok());
        let Some((factor, exponent)) = power else {
            return self.text(text, at, anchor, 0, font);
        };
        let factor = match factor {
            "1" => String::new(),
            _ => format!("{factor}×"),
        };
        let (rise, size) = (font.size * 2 / 5, font.size * 3 / 4);
        let exponent = exponent.replace('-', "−");
        let raised =
            format!("{factor}10<tspan dy=\"-{rise}\" font-size=\"{size}\">{exponent}</tspan>");
        self.markup(&raised, at, anchor, 0, font);
    }

    fn markup(&mut self, markup: &str, (x, y): Pixel, anchor: Anchor, degrees: i32, font: Font) {
        let Font { size, color, bold } = font;
        let baseline = y + size * 7 / 20;
        let anchor = ["start", "middle", "end"][anchor as usize];
        let _ = write!(
            self.0,
            "<text x=\"{x}\" y=\"{baseline}\" text-anchor=\"{anchor}\" font-size=\"{size}\" fill=\"{color}\""
        );
        if bold {
            self.0.push_str(" font-weight=\"bold\"");
        }
        if degrees != 0 {
            let _ = write!(self.0, " transform=\"rotate({degrees} {x} {y})\"");
        }
        let _ = writeln!(self.0, ">\n{markup}\n</text>");
    }
}
