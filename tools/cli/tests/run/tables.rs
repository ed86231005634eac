//! The CSV tables of a results folder.

use std::collections::HashMap;
use std::fs;

use rustix::process::Signal;

use crate::Workdir;
use crate::support::{Process, eventually};

const WEB: &str = "duration = '2s'\nlink = { rate = '5Mbit', rtt = '20ms' }\n\
    flow = [{ name = '=up', bytes = '50kB', reverse = true, start = '250ms' }]\n\
    background = { load = 0.1, size = '5kB' }\n\
    [sweep]\n'link.rate, link.buffer, link.loss' = [['5Mbit', '1bdp', 0], ['0.01G', '20pkt', '0.5%']]";

impl Workdir {
    pub(crate) fn rows(&self, name: &str) -> Vec<HashMap<String, String>> {
        let mut table = csv::Reader::from_path(self.path(name)).unwrap();
        table.deserialize().map(Result::unwrap).collect()
    }
}

#[test]
fn swept_values_are_numbers_too_and_the_old_columns_keep_their_places() {
    let workdir = Workdir::new(WEB);
    workdir.simulate("--out o").success();
    assert!(workdir.read("o/flows.csv").starts_with(
        "run,repeat,seed,sweep.link.rate,sweep.link.buffer,sweep.link.loss,flow,name,cc,stack,\
         goodput_bps,retransmits,timeouts,mean_cwnd,mean_rtt_ms,p99_rtt_ms,completion_s,\
         utilization,jain,drops,marks,mean_queue_ms,reliable,p50_fct_ms,p99_fct_ms,\
         total_goodput_bps,p50_queue_ms,p95_queue_ms,p99_queue_ms,"
    ));
    let rows = workdir.rows("o/flows.csv");
    for (column, cells) in [
        ("link.rate_bps", ["5000000", "10000000"]),
        ("link.buffer_bdp", ["1", ""]),
        ("link.buffer_packets", ["", "20"]),
        ("link.loss_share", ["0", "0.005"]),
        ("direction", ["reverse"; 2]),
        ("start_s", ["0.25"; 2]),
        ("bytes", ["50000"; 2]),
        ("kind", ["tcp"; 2]),
    ] {
        assert_eq!([&rows[0][column], &rows[1][column]], cells, "{column}");
    }
}

#[test]
fn every_link_has_its_rows() {
    let workdir = Workdir::new(
        "duration = '1s'\ninterval = '500ms'\nflow = [{}]\n\
         link = [{ name = 'a', rate = '2Mbit', rtt = '5ms' }, { name = 'b', rate = '1Mbit', rtt = '5ms' }]",
    );
    workdir.simulate("--out o").success();
    let rows = workdir.rows("o/link.csv");
    let rows = rows
        .iter()
        .map(|row| format!("{} {}", row["link"], row["capacity_bps"]));
    let expected = ["a 2000000.0", "a 2000000.0", "b 1000000.0", "b 1000000.0"];
    assert_eq!(Vec::from_iter(rows), expected);
    assert_eq!(workdir.rows("o/flows.csv")[0]["path"], "a,b");
}

#[test]
fn every_transfer_of_every_run_is_a_row_however_the_runs_were_made() {
    let workdir = Workdir::new(WEB);
    let sweep = workdir.json("--out whole");
    let rows = workdir.rows("whole/transfers.csv");
    for (index, rate) in ["5000000", "10000000"].into_iter().enumerate() {
        let own = Vec::from_iter(rows.iter().filter(|row| row["link.rate_bps"] == rate));
        assert_eq!(sweep["runs"][index]["transfers"]["started"], own.len());
        assert_eq!(own.iter().filter(|row| row["name"] == "'=up").count(), 1);
    }
    for flags in ["--shard 2/2", "--shard 1/2", "--shard 2/2 --force", ""] {
        workdir.simulate(&format!("--out parts {flags}")).success();
    }
    assert_eq!(
        workdir.read("parts/transfers.csv"),
        workdir.read("whole/transfers.csv")
    );
    let shards = [1, 2].map(|k| workdir.rows(&format!("parts/shard-{k}-of-2.transfers.csv")));
    assert_eq!(shards.concat(), rows);

    workdir
        .simulate(
            "--out parts --force --set link.rate=1Mbit --set link.buffer=1bdp --set link.loss=0",
        )
        .success();
    let entries = fs::read_dir(workdir.path("parts/runs")).unwrap();
    let mut names = Vec::from_iter(entries.map(|entry| entry.unwrap().file_name()));
    names.sort();
    assert_eq!(
        names,
        ["00001.json", "00001.transfers.csv", "experiment.json"]
    );
}

#[test]
fn a_run_stored_without_its_transfers_gives_a_warning_and_no_short_table() {
    let workdir = Workdir::new(WEB);
    workdir.simulate("--out o").success();
    fs::remove_file(workdir.path("o/runs/00002.transfers.csv")).unwrap();
    let said = workdir.simulate("--out o").success().stderr;
    assert!(said.contains("lacks the transfers of 1 run"), "{said}");
    assert!(!workdir.path("o/transfers.csv").exists());
}

#[test]
fn a_run_s_own_file_of_transfers_is_whole_or_absent() {
    let workdir = Workdir::new(
        WEB.split("[sweep]")
            .next()
            .unwrap()
            .replace("'2s'", "'24h'"),
    );
    let files = || {
        fs::read_dir(workdir.path("o/runs"))
            .into_iter()
            .flatten()
            .flatten()
    };
    let run = Process::start(&mut workdir.command("run test.toml --sim --out o"));
    eventually("some rows", || {
        files().any(|file| file.metadata().is_ok_and(|file| file.len() > 1000))
    });
    run.signal(Signal::INT);
    run.finish().failure(1, &["Interrupted"]);
    assert_eq!(
        Vec::from_iter(files().map(|file| file.file_name())),
        ["experiment.json"]
    );
    // The summaries of an interrupted run cover what it did.
    assert!(workdir.rows("o/transfers.csv").len() > 10);
}
