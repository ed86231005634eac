//! Transfers: repeated ones, sizes from a table, and the row that each of them gets.

use std::collections::HashMap;

use wmax::cc::Registry;
use wmax_lab::results::RunResult;
use wmax_lab::runner::Files;
use wmax_lab::scenario::Source;
use wmax_lab::simulate;

use crate::{Workdir, within};

type Row = HashMap<String, String>;

fn text(rest: &str) -> String {
    format!("duration = '4s'\nlink = {{ rate = '12Mbit', rtt = '20ms', buffer = '1MB' }}\n{rest}")
}

fn rows(rest: &str) -> (RunResult, Vec<Row>) {
    let workdir = Workdir::new(text(rest));
    let experiment = Source::open(workdir.path("test.toml"))
        .unwrap()
        .parse(&Registry::builtin());
    let files = Files {
        transfers: Some(workdir.path("rows.csv")),
        ..Files::default()
    };
    let run = simulate::run(&experiment.unwrap().scenario(1), &files, |_| true).unwrap();
    let table = workdir.read("rows.csv");
    let mut lines = table.lines().map(|line| line.split(',').map(String::from));
    let headings = lines.next().unwrap();
    (
        run,
        lines
            .map(|cells| headings.clone().zip(cells).collect())
            .collect(),
    )
}

fn number(row: &Row, heading: &str) -> f64 {
    row[heading].parse().unwrap()
}

#[test]
fn each_repeat_is_timed_to_its_own_last_ack_even_when_they_overlap() {
    // Four full packets take 4 ms, and an ACK takes 0.035 ms.
    let flow =
        "name = '=cmd', cc = 'reno', bytes = '5792B', delayed_ack = false, initial_window = 100";
    for (every, due, unfinished) in [(500.0, 8, 0), (10.0, 400, 2)] {
        let (run, rows) = rows(&format!(
            "warmup = '1s'\nflow = [{{ {flow}, every = '{every}ms' }}]"
        ));
        assert_eq!(rows.len(), due);
        let (done, rest) = rows.split_at(due - unfinished);
        assert!(
            rest.iter()
                .all(|row| row["state"] == "unfinished" && row["completion_ms"].is_empty())
        );
        for (index, row) in done.iter().enumerate() {
            let start = index as f64 * every / 1e3;
            assert!((number(row, "start_s") - start).abs() < 1e-9);
            assert_eq!(
                [&row["name"], &row["bytes"], &row["measured"]],
                ["'=cmd", "5792", &(start >= 1.0).to_string()]
            );
            if start >= 0.5 {
                assert_eq!(
                    [&row["completion_ms"], &row["slowdown"]],
                    ["24.035", "1.001"],
                    "{row:?}"
                );
            }
        }
        assert_eq!(
            rows[0]["slowdown"], "1.003",
            "the first has a handshake to make"
        );
        let own = run.flows[0].transfers.as_ref().unwrap();
        assert_eq!(
            [own.started, own.completed].map(|count| count as usize),
            [due * 3 / 4, due * 3 / 4 - unfinished]
        );
        assert_eq!(own.mean_fct_ms, Some(24.035));
    }
}

#[test]
fn the_wait_behind_earlier_transfers_counts() {
    // Twice what the link carries, so each is done at twice the time at which the next falls due.
    let (run, rows) = rows("flow = [{ bytes = '289600B', every = '100ms', stop = '3.5s' }]");
    assert_eq!(rows.len(), 35);
    assert!(
        (1100.0..1300.0).contains(&number(&rows[10], "completion_ms")),
        "{:?}",
        rows[10]
    );
    assert_eq!(
        (&rows[20]["state"][..], run.flows[0].completion_s),
        ("unfinished", None)
    );
}

#[test]
fn the_rows_add_up_to_the_summaries() {
    let (run, rows) = rows(
        "warmup = '1s'\nflow = [{ bytes = '100kB', start = '2s' }]\n\
         background = { load = 0.3, size = '10kB' }",
    );
    let once = rows.iter().find(|row| row["flow"] == "1").unwrap();
    assert!(
        (number(once, "completion_ms") / 1e3 - run.flows[0].completion_s.unwrap()).abs() < 1e-9
    );
    let measured = Vec::from_iter(
        rows.iter()
            .filter(|row| row["name"] == "background" && row["measured"] == "true"),
    );
    let completed = Vec::from_iter(measured.iter().filter(|row| row["state"] == "completed"));
    let background = run.background.as_ref().unwrap();
    assert_eq!(
        [measured.len(), completed.len()],
        [background.started, background.completed].map(|count| count as usize)
    );
    assert!(completed.len() > 100 && completed.len() < measured.len());
    let mean = completed
        .iter()
        .map(|row| number(row, "completion_ms"))
        .sum::<f64>()
        / completed.len() as f64;
    assert!((mean - background.mean_fct_ms.unwrap()).abs() < 0.001);
    assert!(completed.iter().all(|row| number(row, "slowdown") >= 1.0));
    let all = run.transfers.unwrap();
    assert_eq!(
        all.by_size.iter().map(|class| class.completed).sum::<u64>(),
        background.completed + 1
    );
}

#[test]
fn sizes_follow_their_table_and_need_no_flow_beside_them() {
    let (run, rows) = rows(
        "background = { load = 0.5, direction = 'reverse', rtt = 'path', \
                        sizes = [['1kB', 0.5], ['2kB', 0.5], ['4kB', 1]] }",
    );
    let sizes = Vec::from_iter(rows.iter().map(|row| number(row, "bytes")));
    let share = |low: f64, high: f64| {
        sizes
            .iter()
            .filter(|size| (low..=high).contains(size))
            .count() as f64
            / sizes.len() as f64
    };
    for (low, high, expected) in [(1e3, 1e3, 0.5), (2e3, 3e3, 0.25), (3001.0, 4e3, 0.25)] {
        assert!((share(low, high) - expected).abs() < 0.04, "{low}");
    }
    assert!(
        rows.iter()
            .all(|row| row["direction"] == "reverse" && row["base_rtt_ms"] == "20.0")
    );
    let offered = sizes.iter().sum::<f64>() * 8.0 / 4.0 / (12e6 * 1448.0 / 1500.0);
    assert!((0.46..0.54).contains(&offered), "{offered}");
    assert!(run.flows.is_empty() && run.utilization > run.link.reverse_utilization);
}

#[test]
fn a_file_of_sizes_is_read_however_it_is_laid_out() {
    let workdir =
        Workdir::new(text("background = { load = 0.1, sizes = 'web.cdf' }").replace("4s", "1s"));
    workdir.write("web.cdf", "1000 0\n10000 0.5\n50000 1\n");
    let expected = workdir.repeatable();
    within(&expected, "/background/completed", 5.0..=25.0);
    for file in [
        "\u{feff}size,cdf\r\n1000,0\r\n1e4,0.5\r\n\"50000\",\"1.0\"",
        "17750.0\n1000 0\n10000 0.5\n50000 1\n",
        "# web search\n\n1000\t0\n10000\t50   # the median\n50000\t100\n",
        "Size (bytes); Share\n1 kB; 0 %\n10kB; 50%\n0.05MB; 100%\n",
    ] {
        workdir.write("web.cdf", file);
        assert_eq!(workdir.json(""), expected, "{file}");
    }
    workdir.write("web.cdf", "1000 1 0\n10000 1 0.5\n50000 1 1\n");
    assert!(
        workdir
            .simulate("")
            .success()
            .stderr
            .contains("has three columns")
    );
    for (file, words) in [
        ("", "no rows"),
        ("\"1,000\",0\n\"5,000\",1\n", "line 1 has three values"),
        ("size_kb,cdf\n1,0\n50,1\n", "gives sizes in `kb`"),
        ("1000 0.2\n2000 0.3\n5000 0.5\n", "its shares end at 0.5"),
        ("1000 0.5\n2000 0.3\n", "line 2 has a smaller size or share"),
        ("0.5 1000\n1 2000\n", "line 1: 1000 is out of range"),
        ("1000 0.5\n2000\n", "line 2 is not a size and a share"),
        ("1000 0.5\nNaN 1\n", "line 2"),
    ] {
        workdir.write("web.cdf", file);
        workdir.refuses("", &["web.cdf", words]);
    }
    workdir.refuses(
        "--set background.sizes=missing",
        &["cannot read", "scenario's folder"],
    );
}
