//! `wmax report`: merges stored results into one HTML page, or into figures for print.

use std::io::Write;
use std::path::{Path, PathBuf};
use std::process::ExitCode;

use anyhow::bail;
use serde_json::json;
use wmax_lab::report::{self, Report, View};
use wmax_lab::results::{self, store};
use wmax_lab::text::counted;

use crate::view::{self, ViewArgs};
use crate::{failure, outfile, output};

const EXAMPLES: &str = "\
Examples:
  wmax report results                     one sweep, to report.html
  wmax report shard-* --out sweep.html    the shards of a sweep, merged
  wmax report live sim --out both.html    two experiments on one page
  wmax report results/runs/00042.json     one run of a sweep, in full
  wmax report results --figures figs      each plot as an SVG file for a paper
  wmax report results --figures figs --x link.rtt --y p99_queue --by flow.cc --log x";

#[derive(clap::Args)]
#[command(after_help = EXAMPLES)]
pub(crate) struct Args {
    /// Folders that `wmax run --out` wrote, folders of those, or saved `wmax run --json` output
    #[arg(value_name = "DIR", required = true)]
    results: Vec<PathBuf>,

    /// The page to write: a name ending in .html, a folder to hold report.html, or - for stdout
    /// [default: report.html, or none with --figures]
    #[arg(short, long, value_name = "PATH")]
    out: Option<PathBuf>,

    /// Write each plot into this folder, as an SVG file for print
    #[arg(long, value_name = "DIR")]
    figures: Option<PathBuf>,

    /// Replace the page if it exists, and the figures of other results
    #[arg(short, long)]
    force: bool,

    /// Print the page's path, any warnings and the merged means as JSON
    #[arg(long)]
    json: bool,

    #[command(flatten)]
    view: ViewArgs,

    /// Draw just these of the usual plots, named as their files are, such as window or queue-cdf
    #[arg(long, value_name = "PLOT", value_delimiter = ',')]
    only: Vec<String>,
}

pub(crate) fn run(args: Args) -> anyhow::Result<ExitCode> {
    let to_stdout = args.out.as_deref() == Some(Path::new("-"));
    if to_stdout && args.json {
        return Err(failure::usage(
            "--json and `--out -` both need stdout\nname a file with --out",
        ));
    }
    (args.figures.as_deref()).map_or(Ok(()), outfile::refuse_dash)?;
    let view = View {
        only: args.only.clone(),
        ..args.view.view()?
    };
    let runs = report::merge(&args.results)?;
    let warnings = report::warnings(&runs);
    for warning in &warnings {
        note!("warning: {warning}");
    }
    let report = Report::new(&runs, &view, &args.results);
    let report = report.map_err(|error| failure::usage(error.to_string()))?;
    let usual = args.figures.is_none().then(|| "report.html".into());
    let page = args.out.clone().or(usual).filter(|_| !to_stdout);
    let page = page.map(page_path);
    if !args.force {
        refuse_to_replace(page.as_deref(), args.figures.as_deref(), &report)?;
    }

    if let Some(path) = &page {
        store::write_whole(path, |file| file.write_all(report.to_html().as_bytes()))?;
    }
    let written = args.figures.as_ref().map(|dir| report.write_figures(dir));
    let written = written.transpose()?.unwrap_or_default();
    view::warn(&report.omissions, &written);
    if to_stdout {
        output::Stdout.write_all(report.to_html().as_bytes())?;
    } else if args.json {
        let figures = written.files.iter().map(|path| path.to_string_lossy());
        output::json(&json!({
            "format": results::FORMAT,
            "report": page.as_ref().map(|path| path.to_string_lossy()),
            "run_count": runs.len(),
            "warnings": warnings,
            "points": results::summarize(&runs),
            "figures": Vec::from_iter(figures),
        }))?;
    } else {
        if let Some(path) = &page {
            outln!("{}: {}", path.display(), counted(runs.len(), "run"));
        }
        if let Some(dir) = &args.figures {
            let count = written.files.len();
            outln!("{}: {}", dir.display(), counted(count, "figure"));
        }
    }
    Ok(ExitCode::SUCCESS)
}

fn refuse_to_replace(
    page: Option<&Path>,
    dir: Option<&Path>,
    report: &Report,
) -> anyhow::Result<()> {
    if let Some(page) = page.filter(|page| page.exists()) {
        bail!(
            "{} already exists\nname another with --out, or replace it with --force",
            page.display()
        );
    }
    if let Some(dir) = dir
        && !report.stale_figures(dir)?.is_empty()
    {
        bail!(
            "{} holds the figures of other results\nname another folder, or remove them with --force",
            dir.display()
        );
    }
    Ok(())
}

fn page_path(out: PathBuf) -> PathBuf {
    let extension = out.extension().unwrap_or_default().to_ascii_lowercase();
    if (extension == "html" || extension == "htm") && !out.is_dir() {
        out
    } else {
        out.join("report.html")
    }
}
