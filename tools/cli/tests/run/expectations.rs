//! Expectations of one link, of transfers and of single points; and the scenarios that rest on them.

use crate::Workdir;

fn workdir(expect: &str) -> Workdir {
    Workdir::new(format!(
        "duration = '2s'\n\
         link = [{{ name = 'a', rate = '10Mbit', rtt = '10ms' }}, {{ name = 'b', rate = '2Mbit', rtt = '10ms' }}]\n\
         flow = [{{ name = 'chunks', bytes = '2kB', every = '100ms', path = 'a' }}, {{ kind = 'udp', rate = '1Mbit' }}]\n\
         sweep = {{ 'flow.2.rate' = ['1Mbit', '4Mbit'] }}\n{expect}"
    ))
}

const BY_POINT: &str = "
    [[expect]]
    'link.a.drops' = 0
    'flow.chunks.p50_fct' = '11ms..15ms'
    [[expect]]
    when = { 'flow.2.rate' = '1 mbit' }
    loss = '<= 0'
    'link.b.utilization' = '0.49..0.53'
    [[expect]]
    when.flow.2.rate = '4Mbit'
    'flow.2.loss' = '48%..52%'
    drops = '> 100'";

#[test]
fn a_table_with_when_is_judged_only_at_its_points() {
    let keys = |flags| {
        let verdicts = workdir(BY_POINT).json(flags)["expect"].clone();
        Vec::from_iter(
            verdicts
                .as_array()
                .unwrap()
                .iter()
                .map(|one| one["key"].as_str().unwrap().to_owned()),
        )
        .join(" ")
    };
    let [always, low, high] = [
        "link.a.drops flow.chunks.p50_fct",
        "loss link.b.utilization",
        "flow.2.loss drops",
    ];
    assert_eq!(keys(""), [always, low, always, high].join(" "));
    assert_eq!(keys("--set flow.2.rate=4Mbit"), [always, high].join(" "));
    assert_eq!(keys("--set flow.2.rate=4000kbps"), [always, high].join(" "));
    assert_eq!(keys("--set flow.2.rate=2Mbit"), always);
    let warning = |rate| {
        workdir(BY_POINT)
            .simulate(&format!("--check --set flow.2.rate={rate}"))
            .stderr
    };
    assert!(
        warning("2Mbit").contains("none of them is judged") && !warning("4Mbit").contains("judged")
    );
}

#[test]
fn lines_that_would_never_be_checked_are_refused() {
    for (expect, words) in [
        (
            "when = { 'flow.2.rate' = '3Mbit' }",
            "never sets `flow.2.rate` to \"3Mbit\"",
        ),
        ("when = { 'link.queue' = 'red' }", "never sets `link.queue`"),
        ("when = 'fast'", "`when` is not a table"),
        ("'link.c.drops' = 0", "no link `c`"),
        ("'link.a.goodput' = '> 0'", "has no figure `goodput`"),
    ] {
        workdir(&format!("[expect]\n{expect}")).refuses("", &["line 6", words]);
    }
}
