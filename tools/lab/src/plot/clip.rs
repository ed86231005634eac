//! Cuts lines at the edges of the unit square.

use super::Point;

/// What rounding may put beyond an edge.
const SLACK: f64 = 1e-9;

pub(super) fn is_within(share: f64) -> bool {
    (-SLACK..=1.0 + SLACK).contains(&share)
}

pub(super) fn is_inside(point: &Point) -> bool {
    is_within(point.0) && is_within(point.1)
}

/// The stretches of `path` that lie inside.
pub(super) fn path(path: Vec<Point>) -> Vec<Vec<Point>> {
    if path.iter().all(is_inside) {
        return vec![path];
    }
    let mut stretches: Vec<Vec<Point>> = Vec::new();
    for pair in path.windows(2) {
        match (segment(pair[0], pair[1]), stretches.last_mut()) {
            (Some([_, to]), Some(last)) if is_inside(&pair[0]) => last.push(to),
            (Some(ends), _) => stretches.push(ends.into()),
            (None, _) => {}
        }
    }
    stretches
}

/// The part of one segment that lies inside, by the method of Liang and Barsky.
pub(super) fn segment(from: Point, to: Point) -> Option<[Point; 2]> {
    let step = (to.0 - from.0, to.1 - from.1);
    let (mut enters, mut leaves) = (0.0_f64, 1.0_f64);
    for (start, step) in [(from.0, step.0), (from.1, step.1)] {
        if step != 0.0 {
            let (a, b) = (-start / step, (1.0 - start) / step);
            (enters, leaves) = (enters.max(a.min(b)), leaves.min(a.max(b)));
        } else if !is_within(start) {
            return None;
        }
    }
    let at = |part: f64| (from.0 + part * step.0, from.1 + part * step.1);
    (enters <= leaves).then(|| [at(enters), at(leaves)])
}
