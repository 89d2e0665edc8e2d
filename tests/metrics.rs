//! The Prometheus endpoint, read by the real Prometheus. Both listen on the loopback of the
//! router's namespace.

use std::fs::{self, File};
use std::io::{self, Write};
use std::net::{TcpListener, TcpStream};
use std::path::Path;
use std::process::Command;

use serde_json::Value;
use weir_router::lab::topology::{Dumbbell, Namespace, Process, Weir, output};

use crate::host;
use crate::support::{self, Iperf3, PATIENCE, Rig, WEIR, wait_until};

pub const ENDPOINT: &str = "127.0.0.1:9464";
const PROMETHEUS: &str = "127.0.0.1:9090";

fn config(wan0: &str) -> String {
    format!("metrics = '{ENDPOINT}'\n{}", support::ports("", wan0))
}

pub fn scrape(namespace: &Namespace) -> String {
    let get = || {
        let mut stream = TcpStream::connect(ENDPOINT)?;
        stream.write_all(b"GET /metrics HTTP/1.0\r\n\r\n")?;
        io::read_to_string(stream)
    };
    let response = namespace.enter(get).unwrap().unwrap();
    response.split_once("\r\n\r\n").unwrap().1.to_owned()
}

/// The values that a query gives now, without those that are not numbers.
fn query(namespace: &Namespace, expression: &str) -> Vec<f64> {
    let mut promtool = namespace.command("promtool");
    promtool.args([
        "query",
        "instant",
        "--format=json",
        &format!("http://{PROMETHEUS}"),
        expression,
    ]);
    let answer = output(&mut promtool).unwrap_or_default();
    let series: Vec<Value> = serde_json::from_str(&answer).unwrap_or_default();
    let values = series
        .iter()
        .filter_map(|series| series["value"][1].as_str()?.parse().ok());
    values.filter(|value: &f64| value.is_finite()).collect()
}

/// Every query of the dashboard, with its variables filled in as Grafana would.
fn dashboard_queries(direction: &str) -> Vec<String> {
    let dashboard: Value =
        serde_json::from_str(include_str!("../configs/grafana-dashboard.json")).unwrap();
    let list = |value: &Value| value.as_array().unwrap().clone();
    let targets = list(&dashboard["panels"])
        .into_iter()
        .flat_map(|panel| list(&panel["targets"]));
    let variables = list(&dashboard["templating"]["list"])
        .into_iter()
        .filter_map(|variable| {
            let (series, label) = variable["query"]
                .as_str()?
                .strip_prefix("label_values(")?
                .rsplit_once(", ")?;
            Some(format!(
                "count by ({}) ({series})",
                label.trim_end_matches(')')
            ))
        });
    let fill = |query: String| {
        query
            .replace("$instance", ENDPOINT)
            .replace("$port", "wan0")
            .replace("$direction", direction)
            .replace("$__rate_interval", "1m")
    };
    targets
        .map(|target| target["expr"].as_str().unwrap().to_owned())
        .chain(variables)
        .map(fill)
        .collect()
}

pub fn is_of_automatic_rate(text: &str) -> bool {
    text.contains("weir_line_") || text.contains("weir_rate_")
}

/// The metrics that the manual names.
pub fn in_the_manual() -> impl Iterator<Item = &'static str> {
    let manual = include_str!("../docs/monitoring.md");
    manual.split('`').filter(|word| word.starts_with("weir_"))
}

const QUEUE: &str = "rate = '10mbit'\nlimit = 30\nscheduler = 'fq'\naqm = { kind = 'dbetared-fast', target = '10ms' }";

/// Starts Prometheus, loads the router with these options of iperf3, and makes every query.
fn answer_the_dashboard(rig: &Rig, direction: &str, options: &str) -> Process {
    let has_automatic_rate = rig.stats().ports.iter().any(|port| port.auto.is_some());
    let folder = rig.router.folder();
    let settings = format!(
        "scrape_configs: [{{job_name: weir, scrape_interval: 500ms, static_configs: [{{targets: ['{ENDPOINT}']}}]}}]"
    );
    fs::write(folder.join("prometheus.yml"), settings).unwrap();
    let mut prometheus = rig.router.command("prometheus");
    prometheus
        .current_dir(folder)
        .args(["--config.file=prometheus.yml", "--storage.tsdb.path=data"]);
    let prometheus = rig
        .router
        .spawn_command(prometheus.arg(format!("--web.listen-address={PROMETHEUS}")))
        .unwrap();
    wait_until("Prometheus has scraped weir", || {
        query(&rig.router, "up") == [1.0]
    });

    Iperf3::start(&rig.sender, &rig.receiver, rig.receiver.ipv4, options).report();
    let queries = dashboard_queries(direction);
    assert!(queries.len() > 10);
    for expression in queries
        .into_iter()
        .filter(|it| has_automatic_rate || !is_of_automatic_rate(it))
    {
        wait_until(&format!("{expression} has data"), || {
            !query(&rig.router, &expression).is_empty()
        });
    }
    prometheus
}

#[test]
fn the_dashboard_shows_one_direction_in_host_mode() {
    let Some(_turn) = support::root() else { return };
    let automatic = QUEUE.replace("rate =", "rate = 'auto'\nrate_max =");
    let ports = host::config("wan0", QUEUE, &automatic);
    let rig = Rig::on(host::gateway(), &format!("metrics = '{ENDPOINT}'\n{ports}"));
    answer_the_dashboard(&rig, "ingress", "-t 4 -P 6 -R");
}

#[test]
fn prometheus_scrapes_and_answers_every_query_of_the_dashboard() {
    let Some(_turn) = support::root() else { return };
    let rig = Rig::router(&config(QUEUE));
    let _prometheus = answer_the_dashboard(&rig, "", "-t 2 -P 6");
    wait_until("Prometheus and the socket agree", || {
        query(&rig.router, r#"weir_sent_bytes_total{port="wan0"}"#)
            == [rig.port("wan0").sent_bytes as f64]
    });
    assert_eq!(
        query(&rig.router, r#"weir_aqm_target_seconds{port="wan0"}"#),
        [0.01]
    );
}

#[test]
fn promtool_finds_nothing_to_say_and_the_manual_lists_every_metric() {
    let Some(_turn) = support::root() else { return };
    let class = "[[class]]\nname = 'a \"b\" \\'\nports = ['udp']\nto.delay = '1ms'";
    let rig = Rig::router(&config(&format!("rate = '10mbit'\n{class}")));
    let mut text = String::new();
    for kind in [
        "dbetared",
        "improved-ared aqm.flows=5 aqm.rtt=20ms",
        "codel",
        "dualpi2",
    ] {
        rig.set("wan0", &format!("aqm.kind={kind}"));
        text += &scrape(&rig.router);
        let file = rig.router.folder().join("metrics.txt");
        fs::write(&file, scrape(&rig.router)).unwrap();
        let check = Command::new("promtool")
            .args(["check", "metrics"])
            .stdin(File::open(file).unwrap())
            .output();
        let check = check.expect("promtool comes with Debian's prometheus");
        assert!(
            check.status.success() && check.stderr.is_empty(),
            "{check:?}"
        );
    }
    assert!(text.contains("# TYPE weir_queue_delay_seconds histogram"));
    for name in text
        .lines()
        .filter_map(|line| line.strip_prefix("# TYPE ")?.split(' ').next())
    {
        assert!(
            in_the_manual().any(|it| it == name),
            "{name} is not in the manual"
        );
    }
    // Those need a line or subscribers, and are tried there.
    for name in
        in_the_manual().filter(|it| !is_of_automatic_rate(it) && *it != "weir_class_rtt_seconds")
    {
        assert!(
            text.contains(&format!("# TYPE {name} ")),
            "{name} is not served"
        );
    }
}

#[test]
fn nothing_listens_unless_asked() {
    let Some(_turn) = support::root() else { return };
    let rig = Rig::router(&support::ports("", ""));
    assert_eq!(
        rig.router.run("ss --no-header --listening --tcp").unwrap(),
        ""
    );
}

#[test]
fn a_port_in_use_is_refused_at_start() {
    let Some(_turn) = support::root() else { return };
    let dumbbell = Dumbbell::routed("").unwrap();
    let router = &dumbbell.router;
    let _squatter = router
        .enter(|| TcpListener::bind(ENDPOINT))
        .unwrap()
        .unwrap();
    let mut weir = Weir::spawn(Path::new(WEIR), router.command(WEIR), router, &config("")).unwrap();
    assert_eq!(weir.wait(PATIENCE).unwrap().code(), Some(1));
    let log = weir.log();
    assert!(log.contains(ENDPOINT) && log.contains("in use"), "{log}");
    assert!(!router.ip("link show wan0").unwrap().contains("xdp"));
}
