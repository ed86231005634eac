//! How a chart looks on a screen and on paper, and what tells one series from another.

use std::fmt;

use super::svg::Font;
use super::{Point, Series};

/// Drawing units in a pixel, which is 1/96 inch. Positions are whole units.
pub(super) const PX: i32 = 4;

#[derive(Clone, Copy)]
pub(super) struct Color(u32);

impl Color {
    pub const WHITE: Color = Color(0xffffff);

    /// This share of the colour, and the rest white. Transparency would not survive in EPS.
    pub fn tint(self, share: f64) -> Color {
        let mix = |part: u8| (255.0 - share * f64::from(255 - part)).round() as u8;
        Color(u32::from_be_bytes(self.0.to_be_bytes().map(mix)) & 0xffffff)
    }
}

impl fmt::Display for Color {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        write!(f, "#{:06X}", self.0)
    }
}

/// The first six are Okabe and Ito's, which colour-blind readers can tell apart.
const PALETTE: [u32; 10] = [
    0x0072b2, 0xd55e00, 0x009e73, 0xcc79a7, 0xe69f00, 0x56b4e9, 0x5e3c99, 0x8c564b, 0x7f8c1f,
    0x555555,
];
pub(super) const GREY: usize = PALETTE.len() - 1;

pub(super) fn color(index: usize) -> Color {
    Color(PALETTE[index % PALETTE.len()])
}

/// The shape of a dot.
#[derive(Clone, Copy)]
pub(super) struct Symbol {
    /// In radii from the centre. A circle has none.
    pub corners: &'static [Point],
    pub is_hollow: bool,
}

/// A circle, a square, a triangle, a diamond and a triangle on its tip, of about equal area.
const OUTLINES: [&[Point]; 5] = [
    &[],
    &[(-0.9, -0.9), (0.9, -0.9), (0.9, 0.9), (-0.9, 0.9)],
    &[(0.0, -1.35), (1.2, 0.85), (-1.2, 0.85)],
    &[(0.0, -1.25), (1.25, 0.0), (0.0, 1.25), (-1.25, 0.0)],
    &[(0.0, 1.35), (1.2, -0.85), (-1.2, -0.85)],
];

impl Symbol {
    pub const DOT: Symbol = Symbol {
        corners: &[],
        is_hollow: false,
    };
}

const DASHED: &[f64] = &[6.0, 4.0];
const DASHES: [&[f64]; 4] = [&[], &[5.0, 2.0], &[1.3, 1.5], &[6.0, 1.5, 1.3, 1.5]];

/// What tells a series from the others.
#[derive(Clone, Copy)]
pub(super) struct Look {
    pub color: Color,
    pub dashes: &'static [f64],
    pub symbol: Symbol,
    /// The number that chose these, and that chooses a bar's hatching.
    pub index: usize,
}

#[derive(Clone, Copy)]
pub(super) struct Theme {
    /// Colour cannot be relied on, and a caption takes the place of the title.
    pub is_paper: bool,
    pub font: Font,
    pub grid: Color,
    pub rule_width: i32,
    pub line_width: i32,
    pub dot_radius: i32,
}

impl Theme {
    pub const SCREEN: Theme = Theme {
        is_paper: false,
        font: Font {
            size: 12 * PX,
            color: Color(0x5b6472),
            bold: false,
        },
        grid: Color(0xe8eaee),
        rule_width: PX,
        line_width: 3 * PX / 2,
        dot_radius: 7 * PX / 2,
    };

    /// The type is just over 8 points, and the thinnest rule just over a third of a point.
    pub const PAPER: Theme = Theme {
        is_paper: true,
        font: Font {
            size: 11 * PX,
            color: Color(0),
            bold: false,
        },
        grid: Color(0xe2e2e2),
        rule_width: PX / 2,
        line_width: 5 * PX / 4,
        dot_radius: 11 * PX / 4,
    };

    pub const TITLE: Font = Font {
        size: 14 * PX,
        color: Color(0x1f2937),
        bold: true,
    };

    /// The look of the series at this place in its chart.
    pub fn look(&self, series: &Series, place: usize) -> Look {
        let index = series.color.unwrap_or(place);
        let (dashes, symbol) = match self.is_paper {
            true => {
                let symbol = Symbol {
                    corners: OUTLINES[(index + index / PALETTE.len()) % OUTLINES.len()],
                    is_hollow: index % 2 == 1,
                };
                (DASHES[index % DASHES.len()], symbol)
            }
            false => (DASHES[0], Symbol::DOT),
        };
        Look {
            color: color(index),
            dashes: if series.dashed { DASHED } else { dashes },
            symbol,
            index,
        }
    }
}
