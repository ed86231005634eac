//! Drops the points that would not show, so that a file's size follows the picture's.

use std::collections::HashSet;

use super::style::PX;
use super::svg::Pixel;

/// The most dots drawn for one series.
const MOST_DOTS: usize = 2000;

/// Of each run of points within one column, keeps the first, lowest, highest and last.
/// Every peak and trough survives, which taking each nth point would not ensure.
pub(super) fn line(points: &[Pixel], column_width: i32) -> Vec<Pixel> {
    let mut kept = Vec::new();
    for column in points.chunk_by(|a, b| a.0 / column_width == b.0 / column_width) {
        let height = |index: &usize| column[*index].1;
        let lowest = (0..column.len()).min_by_key(height).unwrap_or(0);
        let highest = (0..column.len()).max_by_key(height).unwrap_or(0);
        let (early, late) = (lowest.min(highest), lowest.max(highest));
        kept.extend([0, early, late, column.len() - 1].map(|index| column[index]));
    }
    kept.dedup();
    without_level_middles(&kept)
}

fn without_level_middles(points: &[Pixel]) -> Vec<Pixel> {
    let mut kept: Vec<Pixel> = Vec::new();
    for &point in points {
        if let [.., a, b] = kept[..]
            && (a.1 == b.1 && b.1 == point.1)
            && (a.0 <= b.0 && b.0 <= point.0)
        {
            kept.pop();
        }
        kept.push(point);
    }
    kept
}

/// Keeps one dot in each cell of a grid, as fine as [`MOST_DOTS`] allows. Outliers survive.
pub(super) fn dots(mut points: Vec<Pixel>) -> Vec<Pixel> {
    for cell in (PX..).step_by(PX as usize) {
        let mut taken = HashSet::new();
        points.retain(|&(x, y)| taken.insert((x / cell, y / cell)));
        if points.len() <= MOST_DOTS {
            break;
        }
    }
    points
}
