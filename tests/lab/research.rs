//! A question of one's own: programs as traffic, several hops, classes, and each flow's history.

use std::collections::BTreeMap;

use serde_json::Value;
use weir_router::lab::topology::output;

use super::{Experiment, refusal};
use crate::sudo::by_nobody;
use crate::support;

/// TCP's share of a full frame, with timestamps.
const GOODPUT: f64 = 1448.0 / 1514.0;

fn mbit(run: &Value, group: usize) -> f64 {
    run["groups"][group]["throughput_mbit"].as_f64().unwrap()
}

#[track_caller]
fn assert_near(found: f64, expected: f64) {
    assert!(
        (found / expected - 1.0).abs() < 0.1,
        "{found} is not {expected}"
    );
}

fn flows(experiment: &Experiment, folder: &str) -> Vec<BTreeMap<String, String>> {
    let text = experiment.read(&format!("{folder}/runs/00000.flows.csv"));
    let rows = csv::Reader::from_reader(text.as_bytes()).into_deserialize();
    rows.map(Result::unwrap).collect()
}

#[test]
fn programs_run_as_the_caller_and_are_measured_from_their_packets() {
    let Some(_turn) = support::root() else { return };
    let experiment = Experiment::new(
        "duration = '5s'\nwarmup = '2s'\nbottleneck.rate = '10mbit'\naqm = [{ kind = 'default' }]
         [[traffic]]\nkind = 'command'\nserver = 'sleep 0.3; iperf3 -s -1'
         client = 'id -u; iperf3 -c $WEIR_SERVER -t 60'
         [[traffic]]\nkind = 'command'\nserver = 'iperf3 -s -1'
         client = 'iperf3 -c $WEIR_SERVER -t 60 -u -b 2M -l 1000'",
    );
    std::fs::set_permissions(
        experiment.path(""),
        std::os::unix::fs::PermissionsExt::from_mode(0o755),
    )
    .unwrap();
    output(by_nobody(&mut experiment.lab("run test.toml --out out"))).unwrap();
    let run = &experiment.runs("out")[0];
    assert_eq!(run["generator_fell_short"], false, "{run}");
    assert_near(mbit(run, 0), (10.0 - 2.0 * 1.042) * GOODPUT);
    assert_near(mbit(run, 1), 2.0);
    assert!(
        (10.0..25.0).contains(&run["groups"][1]["delay_ms"].as_f64().unwrap()),
        "{run}"
    );

    output(&mut experiment.lab("report out --out merged --paper")).unwrap();
    assert!(
        experiment
            .read("merged/runs/00000.output.txt")
            .contains("the client\n65534\n")
    );
    let rows = flows(&experiment, "merged");
    let is_udp = |row: &&BTreeMap<_, String>| {
        row["group"] == "command 2" && row["throughput_mbit"].parse::<f64>().unwrap() > 1.0
    };
    assert!(
        rows.iter()
            .filter(is_udp)
            .filter(|row| row["cwnd_packets"].is_empty())
            .count()
            > 20
    );
    let pdf = std::fs::read(experiment.path("merged/paper/groups.pdf")).unwrap();
    // 3.5 inches are 252 points.
    assert!(String::from_utf8_lossy(&pdf).contains("/MediaBox [0 0 252 "));
    assert!(
        experiment
            .read("merged/paper/groups.txt")
            .contains("weir lab run scenario.toml")
    );
    assert!(
        experiment
            .read("merged/paper/groups.csv")
            .contains("command 2")
    );
}

#[test]
fn a_program_that_fails_marks_or_fails_its_run() {
    let Some(_turn) = support::root() else { return };
    let with = |server: &str| {
        Experiment::new(&format!(
            "duration = '2s'\nbottleneck.rate = '10mbit'\naqm = [{{ kind = 'pie' }}]
             traffic = [{{ kind = 'command', server = '{server}', client = 'echo no luck; exit 3' }}]"
        ))
    };
    let run = &with("iperf3 -s").run()[0];
    assert!(
        run["generator_fell_short"] == true && run["warnings"].to_string().contains("no luck"),
        "{run}"
    );
    for (server, cause) in [
        ("no-such-program", "not found"),
        ("sleep 60", "never listened"),
    ] {
        let said = refusal(&mut with(server).lab("run test.toml --out out"));
        assert!(said.contains(cause), "{said}");
    }
}

#[test]
fn groups_join_and_leave_at_any_hop() {
    let Some(_turn) = support::root() else { return };
    let experiment = Experiment::new(
        "duration = '6s'\nwarmup = '3s'\nbottleneck.rate = '10mbit'
         aqm = [{ kind = 'codel', scheduler = 'fq' }]
         hop = [{ rate = '6mbit' }, { rate = '20mbit', aqm = { kind = 'pie', scheduler = 'fq' } }]
         traffic = [{}, { last_hop = 1 }, { first_hop = 2, last_hop = 2 }, { first_hop = 3, flows = 4 }]",
    );
    let run = &experiment.run()[0];
    // The second hop gives each of its two flows 3, and what the first leaves elsewhere goes to the others.
    for (group, share) in [3.0, 7.0, 3.0, 17.0].into_iter().enumerate() {
        assert!(
            (mbit(run, group) / (share * GOODPUT) - 1.0).abs() < 0.2,
            "{group}: {}",
            run["groups"]
        );
    }
    assert_eq!(run["settings"]["hop"][0]["aqm"]["kind"], "codel");
    assert_eq!(run["settings"]["hop"][1]["aqm"]["kind"], "pie");
}

#[test]
fn a_class_caps_its_group_and_a_window_over_its_round_trip_is_its_throughput() {
    let Some(_turn) = support::root() else { return };
    let experiment = Experiment::new(
        "duration = '6s'\nwarmup = '3s'\nrtt = '40ms'\nbottleneck.rate = '20mbit'\naqm = [{ kind = 'default' }]
         traffic = [{ name = 'guest' }, { name = 'owner' }]
         class = [{ name = 'guests', group = 'guest', to.rate = '5mbit' }]",
    );
    let (run, rows) = (&experiment.run()[0], flows(&experiment, "out"));
    assert_near(mbit(run, 0), 5.0 * GOODPUT);
    for (number, group) in ["guest", "owner"].into_iter().enumerate() {
        let figure = |row: &BTreeMap<_, String>, column: &str| row[column].parse::<f64>().unwrap();
        let late = rows
            .iter()
            .filter(|row| row["group"] == group && (3.05..5.95).contains(&figure(row, "time_s")));
        let implied = Vec::from_iter(
            late.map(|row| figure(row, "cwnd_packets") * 1448.0 * 8e-3 / figure(row, "rtt_ms")),
        );
        assert_near(
            implied.iter().sum::<f64>() / implied.len() as f64,
            mbit(run, number),
        );
    }
}

#[test]
fn what_cannot_be_run_is_refused_with_its_line() {
    for (more, cause) in [
        (
            "traffic = [{ kind = 'command', server = 'x' }]",
            "needs `client`",
        ),
        ("traffic = [{ server = 'x' }]", "has no `server`"),
        ("traffic = [{ first_hop = 2 }]", "expected 1 to 1"),
        ("traffic = [{}]\nhop = [{ limit = 5 }]", "has no rate"),
        (
            "traffic = [{}]\nhop = [{ rate = '1mbit', aqm.kind = 'codle' }]",
            "codel",
        ),
        (
            "traffic = [{}]\nclass = [{ name = 'a', group = 'tcp 2' }]",
            "tcp 1",
        ),
        (
            "traffic = [{}]\nclass = [{ name = 'a', group = 'tcp 1', to.rate = 'x' }]",
            "to.rate",
        ),
    ] {
        let experiment = Experiment::new(&format!(
            "duration = '1s'\nbottleneck.rate = '9mbit'\naqm = [{{ kind = 'pie' }}]\n{more}"
        ));
        let said = refusal(&mut experiment.lab("run test.toml --dry-run"));
        assert!(said.contains(cause) && said.contains("test.toml"), "{said}");
    }
}
