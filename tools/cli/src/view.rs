//! The options of `run` and `report` that choose plots and their axes.

use wmax_lab::plot::Paper;
use wmax_lab::report::{View, Written};

#[derive(clap::Args)]
#[command(next_help_heading = "Plots")]
pub(crate) struct ViewArgs {
    /// Plot just these figures, named as in a scenario's expectations, such as goodput or flow.2.p99_rtt
    #[arg(long, value_name = "FIGURE", value_delimiter = ',')]
    y: Vec<String>,
    /// Put this along the x axis: a swept key such as link.rtt, or flow, link or another figure
    #[arg(long, value_name = "KEY")]
    x: Option<String>,
    /// Draw a line for each value of these swept keys, or for each flow or link
    #[arg(long, value_name = "KEY", value_delimiter = ',')]
    by: Vec<String>,
    /// The axes that are logarithmic [default: those of geometric values]
    #[arg(long, value_name = "AXES")]
    log: Option<Log>,
    /// The ends of the x axis in its own unit, such as 10..20 or ..50
    #[arg(long, value_name = "FROM..TO", value_parser = range, allow_hyphen_values = true)]
    x_range: Option<[Option<f64>; 2]>,
    /// The same for the y axis
    #[arg(long, value_name = "FROM..TO", value_parser = range, allow_hyphen_values = true)]
    y_range: Option<[Option<f64>; 2]>,
    /// The width of each SVG file, or its width and height, such as 180mm or 3.3x2in [default: 84mm]
    #[arg(long, value_name = "SIZE")]
    size: Option<Paper>,
}

#[derive(Clone, Copy, clap::ValueEnum)]
enum Log {
    X,
    Y,
    Xy,
    None,
}

impl ViewArgs {
    pub(crate) fn view(&self) -> anyhow::Result<View> {
        let log = self.log.map(|log| {
            [
                matches!(log, Log::X | Log::Xy),
                matches!(log, Log::Y | Log::Xy),
            ]
        });
        let ranges = [self.x_range, self.y_range].map(Option::unwrap_or_default);
        for (is_logarithmic, ends) in log.unwrap_or_default().into_iter().zip(ranges) {
            if is_logarithmic && ends.into_iter().flatten().any(|end| end <= 0.0) {
                return Err(crate::failure::usage(
                    "a logarithmic axis cannot reach zero\nstart its range above zero",
                ));
            }
        }
        Ok(View {
            x: self.x.clone(),
            y: self.y.clone(),
            by: self.by.clone(),
            only: Vec::new(),
            log,
            x_range: ranges[0],
            y_range: ranges[1],
            paper: self.size.unwrap_or_default(),
        })
    }

    pub(crate) fn is_given(&self) -> bool {
        let has_names = self.x.is_some() || !self.y.is_empty() || !self.by.is_empty();
        let has_range = self.x_range.or(self.y_range).is_some();
        has_names || has_range || self.log.is_some() || self.size.is_some()
    }
}

fn range(text: &str) -> Result<[Option<f64>; 2], &'static str> {
    const FORM: &str = "write plain numbers in the unit of the axis, such as 10..20, 10.. or ..20";
    let end = |text: &str| match text.trim() {
        "" => Ok(None),
        text => (text.parse().ok().filter(|end: &f64| end.is_finite()))
            .map_or(Err(FORM), |end| Ok(Some(end))),
    };
    let (low, high) = text.split_once("..").ok_or(FORM)?;
    match [end(low)?, end(high)?] {
        [Some(low), Some(high)] if low >= high => Err("put the lower end first"),
        ends => Ok(ends),
    }
}

/// Says which plots could not be drawn, and which gave way to the user's files.
pub(crate) fn warn(omissions: &[String], written: &Written) {
    for omission in omissions {
        note!("warning: {omission}");
    }
    for path in &written.kept {
        note!(
            "warning: {} was not written by wmax, so it is kept and that figure is left out\n  \
             move it, and run the same command again",
            path.display()
        );
    }
}
