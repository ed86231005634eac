//! `wmax run --trace`.

use crate::Workdir;

const TWO: &str = "duration = '3s'\nlink = { rate = '5Mbit', rtt = '20ms' }\n\
    background = { load = 0.05, size = '5kB' }\n\
    flow = [{ name = 'old' }, { name = 'new', cc = 'bbr', reverse = true, start = '1s' }]\n";

#[test]
fn a_trace_has_each_flow_s_own_values_and_changes_no_result() {
    let workdir = Workdir::new(TWO);
    assert_eq!(workdir.json("--trace t.csv"), workdir.json(""));
    assert!(workdir.read("t.csv").starts_with(
        "time_s,connection,event,cc,cwnd,ssthresh,in_flight,srtt_ms,rtt_ms,bytes_acked,\
         w_max,k,w_est,region,values\n"
    ));
    let rows = workdir.rows("t.csv");
    let number = |text: &str| text.parse::<f64>().unwrap();
    assert!(rows.is_sorted_by_key(|row| number(&row["time_s"])));
    let [cubic, bbr] =
        ["1", "2"].map(|flow| Vec::from_iter(rows.iter().filter(|row| row["connection"] == flow)));
    assert_eq!(cubic.len() + bbr.len(), rows.len());
    assert!(bbr[0]["event"] == "open" && (1.02..1.1).contains(&number(&bbr[0]["time_s"])));
    assert!(bbr.iter().all(|row| row["values"].contains("bandwidth=")));
    assert!(cubic.iter().any(|row| row["event"] == "loss"));
    assert!(
        cubic
            .iter()
            .any(|row| !row["w_max"].is_empty() && !row["k"].is_empty())
    );
}

#[test]
fn no_row_is_lost_on_a_fast_link() {
    // Between two readings of the flow, a stack makes more records than it can hold.
    let workdir = Workdir::new(
        "duration = '20ms'\nlink = { rate = '100Gbit', rtt = '100us', buffer = '100MB' }\n\
         flow = [{ cc = 'reno:slow_start=standard', mss = 100, bytes = '6MB', count = 5 }]",
    );
    workdir.simulate("--trace t.csv").success();
    let trace = workdir.read("t.csv");
    let rows = trace
        .lines()
        .skip(1)
        .map(|row| Vec::from_iter(row.split(',')));
    let rows = Vec::from_iter(rows);
    assert!(rows.len() > 65_536, "{}", rows.len());
    for flow in ["1", "2", "3", "4", "5"] {
        let own = rows.iter().filter(|row| row[1] == flow);
        let acked = Vec::from_iter(own.map(|row| row[9].parse::<u64>().unwrap()));
        // In slow start, each ACK has a row and covers at most two segments.
        let is_next = |pair: &[u64]| pair[1] - pair[0] <= 2 * 88;
        assert!(acked[..15_000].windows(2).all(is_next));
    }
}

#[test]
fn any_later_report_plots_the_values() {
    let workdir = Workdir::new(TWO);
    workdir.simulate("--out o --trace elsewhere.csv").success();
    workdir.assert_texts(
        "o/figures/trace-windows-old.svg",
        &["cwnd", "W_max", "W_est"],
    );
    workdir.assert_texts("o/figures/trace-k.svg", &["old", "K (s)"]);
    workdir.assert_texts("o/figures/trace-mode.svg", &["new", "startup"]);
    workdir.assert_texts("o/figures/trace-bandwidth.svg", &["Bandwidth (segments/s)"]);
    for place in ["o", "o/results.json", "o/runs/00001.json"] {
        let page = workdir
            .wmax(&format!("report {place} --out -"))
            .success()
            .stdout;
        assert!(page == workdir.read("o/report.html"), "{place}");
    }
    workdir.simulate("--out o --force").success();
    assert!(!workdir.path("o/figures/trace-k.svg").exists());
}

#[test]
fn traces_are_placed_and_guarded_as_captures_are() {
    let workdir = Workdir::new(TWO.replace("3s", "1100ms"));
    workdir
        .simulate("--trace")
        .failure(2, &["nowhere to write", "--out"]);
    workdir
        .simulate("--trace x --pcap x")
        .failure(2, &["same file"]);
    workdir
        .simulate("--trace /dev/full")
        .failure(1, &["cannot write /dev/full"]);
    workdir.simulate("--repeats 2 --trace t.csv").success();
    workdir
        .simulate("--repeats 2 --trace t.csv")
        .failure(1, &["t.00001.csv already exists", "--force"]);

    workdir.simulate("--out o").success();
    let said = workdir
        .simulate("--out o --repeats 2 --trace")
        .success()
        .stderr;
    assert!(said.contains("--trace traces only new runs, so it leaves out 1 finished run"));
    assert_eq!(
        workdir.read("o/runs/00002.trace.csv"),
        workdir.read("t.00002.csv")
    );
    workdir.simulate("--out o --force").success();
    assert!(!workdir.path("o/runs/00002.trace.csv").exists());
}
