//! A benchmark's command line: `[--rounds N] [--seconds S] [--seed N] [--folder DIR]
//! [--against PATH] [--live] [WORD...]`.

use std::path::PathBuf;
use std::time::Duration;

use anyhow::{Context, Result, bail, ensure};

/// How much to measure.
#[derive(Clone, Debug)]
pub struct Arguments {
    /// How many times each contender runs. Rounds interleave the contenders.
    pub rounds: usize,
    /// How long one run is measured.
    pub duration: Duration,
    /// The first seed, where cases are drawn at random.
    pub seed: u64,
    /// Where to keep the files that it makes.
    pub folder: Option<PathBuf>,
    /// Another `wmax` binary to compare with.
    pub against: Option<PathBuf>,
    /// Whether to add live runs to simulated ones.
    pub live: bool,
    words: Vec<String>,
}

impl Arguments {
    /// Reads the process's arguments, over a benchmark's own defaults.
    pub fn parse(rounds: usize, duration: Duration) -> Result<Arguments> {
        let mut parsed = Arguments {
            rounds,
            duration,
            seed: 0,
            folder: None,
            against: None,
            live: false,
            words: Vec::new(),
        };
        let mut arguments = std::env::args().skip(1);
        while let Some(argument) = arguments.next() {
            let mut value = || arguments.next().unwrap_or_default();
            match argument.as_str() {
                // Cargo adds this one.
                "--bench" => {}
                "--rounds" => parsed.rounds = value().parse().context("--rounds takes a count")?,
                "--seed" => parsed.seed = value().parse().context("--seed takes a number")?,
                "--folder" => parsed.folder = Some(value().into()),
                "--against" => parsed.against = Some(value().into()),
                "--live" => parsed.live = true,
                "--seconds" => {
                    let seconds = value().parse().context("--seconds takes a number")?;
                    parsed.duration = Duration::try_from_secs_f64(seconds)?;
                }
                flag if flag.starts_with('-') => {
                    bail!("unknown flag {flag}: see scripts/bench --help")
                }
                _ => parsed.words.push(argument),
            }
        }
        let measures = parsed.rounds > 0 && !parsed.duration.is_zero();
        ensure!(measures, "--rounds and --seconds must be above zero");
        Ok(parsed)
    }

    /// Whether to run the part called `name`: it contains one of the words, or there are none.
    pub fn selects(&self, name: &str) -> bool {
        self.words.is_empty() || self.words.iter().any(|word| name.contains(word))
    }
}

/// The release build of the `wmax` command, which `scripts/bench` makes and names in `$WMAX`.
pub fn wmax_binary() -> Result<PathBuf> {
    let path = std::env::var_os("WMAX").context("WMAX is not set: run this by scripts/bench")?;
    Ok(path.into())
}
