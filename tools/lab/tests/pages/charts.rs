//! Any data and any name must give a small, well-formed picture.

use wmax_lab::html::{Page, Tone};
use wmax_lab::plot::{Chart, Paper, Series};
use wmax_lab::text::Table;

const MARKUP: &str = "<script>\"'&\u{0}";

fn chart() -> Chart {
    Chart::new("Window", "Time (s)", "Segments")
}

fn labels(svg: &str) -> Vec<&str> {
    let elements = svg
        .split("</text>")
        .filter_map(|text| text.rsplit_once('>'));
    elements.map(|(_, label)| label.trim()).collect()
}

/// The points of each line in the first series' colour.
fn lines(svg: &str) -> Vec<Vec<(i32, i32)>> {
    let point = |pair: &str| {
        let (x, y) = pair.split_once(',').unwrap();
        (x.parse().unwrap(), y.parse().unwrap())
    };
    svg.lines()
        .filter(|element| element.contains("<polyline") && element.contains("#0072B2"))
        .map(|element| element.split('"').nth_back(1).unwrap())
        .map(|points| points.split_whitespace().map(point).collect())
        .collect()
}

#[test]
fn axes_are_labelled_with_round_values() {
    let line = Series::line("cubic", [(0.0, 0.0), (1.0, 48_000.0)]);
    let svg = chart().series(line).marker(0.5, "swap").to_svg();
    for expected in ["0.3", "1", "10k", "50k", "cubic", "swap", "Segments"] {
        assert!(labels(&svg).contains(&expected), "no {expected} in {svg}");
    }
}

#[test]
fn a_power_law_is_straight_on_logarithmic_axes() {
    let law = Series::line("", [(1e-8, 1e4), (1e-6, 1e3), (1e-4, 1e2), (0.0, 1.0)]);
    let svg = chart().log_x().log_y().series(law).to_svg();
    let [a, b, c] = lines(&svg)[0][..] else {
        panic!("the point at zero has no place on the axis: {svg}");
    };
    assert!((a.0 + c.0 - 2 * b.0).abs() <= 2 && (a.1 + c.1 - 2 * b.1).abs() <= 2);
    assert!(labels(&svg).contains(&"1e-6"));
}

#[test]
fn a_step_holds_its_value_until_the_next_point() {
    let steps = Series::steps("", [(0.0, 1.0), (1.0, 2.0)]);
    let line = &lines(&chart().series(steps).to_svg())[0];
    assert_eq!(line[1], (line[2].0, line[0].1));
}

#[test]
fn a_missing_value_leaves_a_gap() {
    let values = [1.0, 2.0, f64::NAN, 2.0, 1.0];
    let line = Series::line("", (0..).map(f64::from).zip(values));
    assert_eq!(lines(&chart().series(line).to_svg()).len(), 2);
}

#[test]
fn a_cropped_line_keeps_its_slope_and_does_not_run_along_the_edge() {
    let peak = Series::line("", [(0.0, 0.0), (2.0, 4.0), (4.0, 0.0)]);
    let svg = (chart().series(peak).crop([None; 2], [None, Some(2.0)])).to_svg();
    let [up, down] = &lines(&svg)[..] else {
        panic!("the peak is cut off, which leaves two lines: {svg}");
    };
    let quarter = (down[1].0 - up[0].0) / 4;
    assert_eq!([up[1].0 - up[0].0, down[1].0 - down[0].0], [quarter; 2]);
}

#[test]
fn lines_on_paper_differ_in_more_than_colour() {
    let line = |height| Series::line("", [(0.0, height), (1.0, height)]).with_dots();
    let all = [1.0, 2.0, 3.0, 4.0].map(line).into_iter();
    let svg = all
        .fold(chart(), Chart::series)
        .to_figure(Paper::default(), "id");
    let patterns = svg.split("stroke-dasharray=\"").skip(1);
    let patterns = patterns.map(|rest| rest.split('"').next());
    assert_eq!(std::collections::HashSet::<_>::from_iter(patterns).len(), 3);
    assert_eq!(
        ["<circle", "<polygon"].map(|tag| svg.matches(tag).count()),
        [2, 6]
    );
}

#[test]
fn a_long_series_is_thinned_and_keeps_its_one_spike() {
    let value = |at: u32| if at == 123_457 { 1000 } else { at % 7 };
    let points = (0..300_000).map(|at| (f64::from(at), f64::from(value(at))));
    let svg = chart().series(Series::line("", points.clone())).to_svg();
    assert!(svg.len() < 60_000, "{} bytes", svg.len());
    let near_the_top = lines(&svg)[0].iter().filter(|at| at.1 < 400).count();
    assert_eq!(near_the_top, 1);

    let cloud = points.map(|(x, _)| (x, x * 7919.0 % 1009.0));
    let svg = chart().series(Series::scatter("", cloud)).to_svg();
    assert!(svg.len() < 250_000, "{} bytes", svg.len());
}

#[test]
fn any_numbers_can_be_drawn() {
    let (nan, infinity) = (f64::NAN, f64::INFINITY);
    let odd = [nan, infinity, f64::MIN, f64::MAX, -1.0, 0.0, 5e-324, 1e149];
    for (a, b) in odd.into_iter().flat_map(|a| odd.map(|b| (a, b))) {
        let line = Series::line("x", [(a, b), (b, a)]).with_intervals([(a, a, b)]);
        let plain = chart().series(line.dashed()).marker(a, "here");
        let fixed = plain.clone().x_range(a, b).y_range(b, a);
        let bars = Series::bars("y", [(a, b), (0.0, 1.0)]).with_intervals([(0.0, a, b)]);
        let cropped = (plain.clone().series(bars)).crop([Some(a), None], [None, Some(b)]);
        for chart in [plain.clone(), plain.log_x().log_y(), fixed, cropped] {
            for svg in [chart.to_svg(), chart.to_figure(Paper::default(), "id")] {
                assert!(svg.trim_end().ends_with("</svg>") && !svg.contains("NaN"));
            }
        }
    }
    assert!(labels(&chart().to_svg()).contains(&"no data"));
}

#[test]
fn names_stay_text_everywhere_on_a_page() {
    let chart = Chart::new(MARKUP, MARKUP, MARKUP)
        .series(Series::scatter(MARKUP, [(0.0, 1.0)]))
        .x_categories([MARKUP])
        .marker(0.0, MARKUP);
    let mut table = Table::new([MARKUP]);
    table.row([MARKUP]);
    let mut page = Page::new(MARKUP);
    page.heading(MARKUP).paragraph(MARKUP);
    page.notice(Tone::Bad, MARKUP).figures([(MARKUP, MARKUP)]);
    page.folded(MARKUP, |page| {
        page.code(MARKUP).table(&table).chart(&chart);
    });

    let html = page.to_html();
    assert!(!html.contains("<script") && !html.contains('\0'));
    assert_eq!(html.matches("&lt;script&gt;&quot;").count(), 18);
}
