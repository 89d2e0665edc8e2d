//! Changing and watching both directions of a running gateway.

use nix::sys::signal::Signal;
use strum::IntoEnumIterator;
use weir_core::settings::Kind;
use weir_router::lab::topology::output;

use super::failing_open::hooks;
use super::{answers, config, directions, gateway, shaped, shapes_tcp, wait_for_queues};
use crate::metrics::scrape;
use crate::support::{self, Iperf3, PATIENCE, Ping, Rig};
use crate::top::Tmux;

#[test]
fn every_kind_and_scheduler_takes_over_in_both_directions_and_loses_nothing() {
    let Some(_turn) = support::root() else { return };
    let rig = Rig::on(gateway(), &shaped("wan0"));
    wait_for_queues(&rig.weir, "wan0", &rig.sender, rig.receiver.ipv4);
    let mut ping = Ping::start(&rig.sender, rig.receiver.ipv4, "-i 0.005 -w 120");
    for (number, kind) in Kind::iter().enumerate() {
        for scheduler in ["fifo", "fq"] {
            for (way, prefix) in ["", "ingress."].into_iter().enumerate() {
                let mbit = 20 + 2 * number + way;
                let changes = format!(
                    "{prefix}rate={mbit}mbit {prefix}aqm.kind={kind} {prefix}scheduler={scheduler}"
                );
                rig.set("wan0", &changes);
                let now = || directions(&rig.weir, "wan0")[way].clone();
                let before = now();
                assert_eq!(before.rate_bps, Some(mbit as u64 * 1_000_000));
                let aqm = before.aqm.unwrap();
                assert_eq!([aqm.kind, aqm.scheduler], [&kind.to_string(), scheduler]);
                support::wait_until("a ping crosses", || {
                    now().sent_packets > before.sent_packets
                });
            }
        }
    }
    ping.signal(Signal::SIGINT).unwrap();
    let ping = Ping::finish(ping);
    let sequence = ping.replies.iter().map(|reply| reply.0 as usize);
    assert!(sequence.eq(1..=ping.replies.len()), "{}", ping.output);
    assert!(rig.stats().ports.iter().all(|port| port.dropped() == 0));
}

#[test]
fn a_direction_is_left_alone_until_it_has_work_and_again_afterwards() {
    let Some(_turn) = support::root() else { return };
    let rig = Rig::on(gateway(), "mode = 'host'\n[[port]]\ninterface = 'wan0'");
    let only_these_queue = |expected: [usize; 2]| {
        assert_eq!(hooks(&rig.router, "wan0"), expected);
        let arrived = || directions(&rig.weir, "wan0").map(|it| it.arrived_packets);
        let before = arrived();
        support::wait_until("traffic flows", || answers(&rig.sender, rig.receiver.ipv4));
        support::wait_until(&format!("the queues in use are {expected:?}"), || {
            let now = arrived();
            [0, 1].map(|way| usize::from(now[way] > before[way])) == expected
        });
    };
    only_these_queue([0, 0]);
    assert_eq!(rig.stats().ports.len(), 1);
    rig.set("wan0", "ingress.rate=4mbit");
    only_these_queue([0, 1]);
    rig.set("wan0", "rate=2mbit");
    let ends = [&*rig.sender, &rig.receiver];
    shapes_tcp(&rig.weir, "wan0", ends, rig.receiver.ipv4.into());
    rig.set("wan0", "ingress=default");
    assert_eq!(hooks(&rig.router, "wan0"), [1, 0]);
    rig.set("wan0", "rate=default");
    support::wait_until("the queues are empty", || rig.stats().pool.held == 0);
    only_these_queue([0, 0]);
    assert_eq!(rig.stats().rebuilds, 0);
}

#[test]
fn what_is_queued_is_delivered_when_a_direction_becomes_idle() {
    let Some(_turn) = support::root() else { return };
    let rig = Rig::on(gateway(), &config("wan0", "", "delay = '2s'"));
    let ping = Ping::start(&rig.sender, rig.receiver.ipv4, "-c 1 -W 20");
    support::wait_until("the reply is held", || {
        rig.port("wan0 ingress").delayed_packets == 1
    });
    rig.set("wan0", "ingress=default");
    assert_eq!(Ping::finish(ping).replies.len(), 1);
}

#[test]
fn a_reload_gives_the_arriving_direction_work() {
    let Some(_turn) = support::root() else { return };
    let rig = Rig::on(gateway(), &config("wan0", "rate = '9mbit'", ""));
    rig.weir.rewrite_config(&shaped("wan0")).unwrap();
    rig.weir.client().unwrap().reload().unwrap();
    let ends = [&*rig.sender, &rig.receiver];
    shapes_tcp(&rig.weir, "wan0", ends, rig.receiver.ipv4.into());
}

#[test]
fn stats_trace_top_and_the_metrics_show_what_arrives() {
    let Some(_turn) = support::root() else { return };
    let ingress = "rate = '7mbit'\naqm.kind = 'dbetared'";
    let ports = config("wan0", "rate = '3mbit'\naqm.kind = 'codel'", ingress);
    let rig = Rig::on(gateway(), &format!("metrics = 9464\n{ports}"));
    let _download = Iperf3::start(
        &rig.sender,
        &rig.receiver,
        rig.receiver.ipv4,
        "-R -t 60 -P 4",
    );
    support::wait_until("a megabyte has arrived", || {
        rig.port("wan0 ingress").sent_bytes > 1_000_000
    });
    let run = |verb, words: &str| output(rig.weir.command(verb).args(words.split_whitespace()));

    let stats: serde_json::Value = serde_json::from_str(&run("stats", "--json").unwrap()).unwrap();
    assert_eq!(stats["mode"], "host");
    assert_eq!(stats["ports"].as_array().unwrap().len(), 2);
    for (entry, direction, rate) in [(0, "egress", 3_000_000), (1, "ingress", 7_000_000)] {
        let entry = &stats["ports"][entry];
        assert_eq!(
            [&entry["interface"], &entry["direction"]],
            ["wan0", direction]
        );
        assert_eq!(entry["rate_bps"], rate);
    }
    let table = run("stats", "").unwrap();
    assert!(table.contains("wan0 ingress"), "{table}");

    let curve = |label| rig.weir.client().unwrap().curve(label).unwrap();
    assert!(curve("wan0").is_empty() && !curve("wan0 ingress").is_empty());

    // The data arrives and only acknowledgements leave.
    let trace = rig.weir.client().unwrap().records().unwrap();
    let records = trace.until(std::time::Instant::now() + PATIENCE).take(200);
    let records = records.map(|record| serde_json::to_value(record.unwrap()).unwrap());
    let (full, small): (Vec<_>, Vec<_>) = records.partition(|record| record["size"] == 1500);
    assert!(!full.is_empty() && full.iter().all(|it| it["direction"] == "ingress"));
    assert!(small.iter().any(|it| it["direction"] == "egress"));
    let csv = run("trace", "--port wan0 --count 200").unwrap();
    let mut full = csv
        .lines()
        .filter(|line| line.contains(",1500,"))
        .peekable();
    assert!(
        full.peek().is_some() && full.all(|line| line.contains("ingress")),
        "{csv}"
    );

    let metrics = scrape(&rig.router);
    let sent_bytes = |direction: &str| {
        let label = format!("direction=\"{direction}\"");
        let mut lines = metrics.lines();
        let line = lines.find(|it| it.starts_with("weir_sent_bytes") && it.contains(&label));
        let value = line.expect(&metrics).rsplit(' ').next().unwrap();
        value.parse::<f64>().unwrap()
    };
    assert!(sent_bytes("ingress") > 1e6 && sent_bytes("egress") < sent_bytes("ingress") / 4.0);

    let tmux = Tmux::top(rig.weir.socket(), "");
    tmux.expect("rate 3mbit");
    tmux.press("Tab");
    for part in ["[wan0 ingress]", "rate 7mbit", "● now"] {
        tmux.expect(part);
    }
    tmux.press("r 8mbit Enter");
    let rates = || directions(&rig.weir, "wan0").map(|it| it.rate_bps.unwrap());
    support::wait_until("the key has raised the download", || {
        rates()[1] == 8_000_000
    });
    assert_eq!(rates()[0], 3_000_000);
}
