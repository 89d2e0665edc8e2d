//! The lab's report, made from results whose figures are known, and opened in a real browser.

use std::fs;
use std::path::{Path, PathBuf};
use std::process::Command;

use nix::unistd::Uid;
use serde_json::json;
use tempfile::TempDir;
use weir_router::lab::report;
use weir_router::lab::results::{
    Folder, GroupMetrics, Manifest, Metrics, Results, Row, Run, Status,
};

/// Markup, a path and control characters. Were any of it obeyed, it would stay on this machine.
const HOSTILE: &str =
    "../</svg></title><img src=planted onerror=\"console.log(1)\">&amp;'\u{0}\u{1b}";

fn run(aqm: &str, kind: &str, queue: f64) -> Run {
    let mut metrics = Metrics {
        mean_queue_packets: queue,
        drop_rate: 0.0475,
        delay_cdf: vec![(queue / 8.0, 0.0), (queue / 4.0, 1.0)],
        groups: vec![
            GroupMetrics {
                name: aqm.into(),
                ..GroupMetrics::default()
            };
            2
        ],
        ..Metrics::default()
    };
    (metrics.traffic.delay_ms, metrics.traffic.throughput_mbit) = (queue / 6.0, 47.3);
    Run {
        aqm: aqm.into(),
        kind: kind.into(),
        metrics: Some(metrics),
        duration_s: 10.0,
        ..Run::default()
    }
}

/// Writes the runs as the lab would, reads them back, and reports them.
fn report(name: &str, swept: &[&str], runs: Vec<Run>) -> (TempDir, String) {
    let scenario = Manifest {
        name: name.into(),
        description: name.into(),
        swept: swept.iter().map(|&key| key.into()).collect(),
        planned_runs: runs.len() + 1,
        time_scale: 1.0,
        ..Manifest::default()
    };
    let out = TempDir::new().unwrap();
    let folder = Folder::open(out.path(), &scenario).unwrap();
    let row = |step: u32| Row {
        time_s: f64::from(step) / 10.0,
        queue_packets: 250.0 + 20.0 * f64::from(step).sin(),
        target_packets: Some(250.0),
        flows: step / 30,
        ..Row::default()
    };
    for (index, run) in runs.into_iter().enumerate() {
        folder
            .add(&Run { index, ..run }, &Vec::from_iter((1..=100).map(row)))
            .unwrap();
    }
    report::write(&Results::load(&[&out]).unwrap(), out.path()).unwrap();
    let page = fs::read_to_string(out.path().join("report.html")).unwrap();
    (out, page)
}

#[test]
fn runs_that_end_together_are_each_recorded_whole() {
    let scenario = Manifest {
        planned_runs: 64,
        ..Manifest::default()
    };
    let out = TempDir::new().unwrap();
    let folder = &Folder::open(out.path(), &scenario).unwrap();
    std::thread::scope(|scope| {
        for index in 0..64 {
            let run = Run {
                index,
                ..run(&index.to_string(), "red", 1.0)
            };
            scope.spawn(move || folder.add(&run, &[Row::default()]).unwrap());
        }
    });
    let runs = Results::load(&[&out]).unwrap().runs;
    assert_eq!(runs.len(), 64);
    for (index, run) in runs.iter().enumerate() {
        assert_eq!(run.aqm, index.to_string());
        assert_eq!(run.series().unwrap().len(), 1);
    }
}

fn plots(out: &TempDir) -> Vec<PathBuf> {
    fs::read_dir(out.path().join("plots"))
        .unwrap()
        .map(|entry| entry.unwrap().path())
        .collect()
}

/// What Chromium makes of a file, and what it writes to its console. The page's policy forbids
/// every request, so any that is tried shows there as an error.
fn browse(file: &Path) -> (String, Vec<String>) {
    let profile = TempDir::new().unwrap();
    let mut chromium = Command::new("chromium");
    chromium
        .args([
            "--headless",
            "--disable-gpu",
            "--disable-quic",
            "--no-first-run",
            "--disable-sync",
        ])
        .args([
            "--disable-background-networking",
            "--disable-component-update",
        ])
        .args([
            "--host-resolver-rules=MAP * ~NOTFOUND",
            "--enable-logging=stderr",
            "--dump-dom",
        ])
        .args(Uid::effective().is_root().then_some("--no-sandbox"))
        .arg(format!("--user-data-dir={}", profile.path().display()));
    let done = chromium
        .arg(format!("file://{}", file.display()))
        .output()
        .expect("install chromium");
    let log = String::from_utf8_lossy(&done.stderr);
    assert!(done.status.success(), "{log}");
    let console = log
        .lines()
        .filter(|line| line.contains(":CONSOLE"))
        .map(str::to_owned);
    (String::from_utf8(done.stdout).unwrap(), console.collect())
}

#[test]
fn the_ranking_comes_first_and_every_plot_is_a_file() {
    let mut runs = Vec::new();
    for rtt in ["10ms", "40ms"] {
        for (kind, queue) in [
            ("droptail", 972.0),
            ("droptail", 972.0),
            ("dbetared", 249.0),
            ("dbetared", 251.0),
        ] {
            let mut run = run(kind, kind, queue);
            run.point.insert("rtt".into(), json!(rtt));
            runs.push(run);
        }
    }
    let (out, page) = report("sweep", &["rtt"], runs);
    let order = [
        "Not run yet, or in another shard: 1 of 9 runs",
        ">Ranking</h2>",
        // Its queue is the best, and the drop rates are level.
        "dbetared</th><td>1.0</td><td class=\"best\">250<small> ±9</small></td><td class=\"\">4.75",
        // Second in queue and in delay, and level in the other three.
        "droptail</th><td>1.4</td>",
        ">Queue against time</h2>",
        "Mean of the last 1 s",
        "Target",
        ">Metrics against rtt</h2>",
        "rtt (ms)",
        ">Distribution of delay</h2>",
        ">Throughput against delay</h2>",
        // Student's t for one degree of freedom is 12.7, and the mean's standard error is 1.
        "250<small> ±13</small>",
    ];
    order.iter().fold(page.as_str(), |rest, part| {
        rest.split_once(part)
            .unwrap_or_else(|| panic!("no {part}"))
            .1
    });

    assert_eq!(plots(&out).len(), page.matches("<figure>").count());
    assert!(out.path().join("plots/queue-rtt-40ms.svg").exists());
    for plot in plots(&out) {
        let svg = fs::read_to_string(&plot).unwrap();
        assert!(page.contains(&svg), "{plot:?}");
        assert!(
            svg.contains("#0072b2") && svg.contains("#777777"),
            "{plot:?} lacks an AQM's colour"
        );
    }
}

#[test]
fn a_sweep_in_which_all_failed_still_has_a_report() {
    let failed = Run {
        status: Status::Failed,
        error: Some("no room".into()),
        ..Run::default()
    };
    let (out, page) = report("sad", &["flows"], vec![failed]);
    assert!(page.contains("no room") && page.contains("left out of the figures: 1 of 2"));
    assert!(plots(&out).is_empty());
}

#[test]
fn chromium_finds_no_error_no_request_and_no_markup_in_names() {
    let mut runs = vec![
        run(HOSTILE, "red", 100.0),
        run("codel", "codel", 50.0),
        run(HOSTILE, "red", 1.0),
    ];
    runs[1].health.stalled = true;
    runs[1].health.warnings.push(HOSTILE.into());
    (runs[2].status, runs[2].metrics, runs[2].error) = (Status::Failed, None, Some(HOSTILE.into()));
    for run in &mut runs {
        run.point.insert(HOSTILE.into(), json!(HOSTILE));
        (run.settings, run.machine.cpu) = (json!({ HOSTILE: HOSTILE }), HOSTILE.into());
    }
    let (out, page) = report(HOSTILE, &[HOSTILE], runs);

    let (document, console) = browse(&out.path().join("report.html"));
    assert_eq!(console, [""; 0]);
    assert!(document.contains("<h1>../&lt;/svg&gt;&lt;/title&gt;&lt;img src=planted"));
    assert!(!document.contains("<img") && document.contains("codel †"));
    assert_eq!(
        document.matches("</svg>\n<figcaption>").count(),
        plots(&out).len()
    );

    // Alone, a plot is read as XML, which forgives nothing.
    let queue = plots(&out)
        .into_iter()
        .find(|plot| plot.to_string_lossy().contains("/queue-svg"));
    let (document, console) = browse(&queue.unwrap());
    assert!(
        document.contains("planted") && !document.contains("parsererror") && console.is_empty()
    );

    // A request would have been noticed.
    let control = out.path().join("control.html");
    fs::write(&control, page.replace("<h1>", "<img src=planted><h1>")).unwrap();
    assert!(
        browse(&control)
            .1
            .iter()
            .any(|line| line.contains("planted"))
    );
}

#[test]
fn with_one_aqm_the_points_are_ranked_and_compared() {
    let mut runs = Vec::new();
    for (flows, weight, queue) in [
        (10, 0.1, 300.0),
        (10, 0.5, 200.0),
        (20, 0.1, 100.0),
        (20, 0.5, 400.0),
    ] {
        let mut run = run("red", "red", queue);
        run.point.extend([
            ("flows".into(), json!(flows)),
            ("weight".into(), json!(weight)),
        ]);
        runs.push(run);
    }
    let (out, page) = report("one", &["flows", "weight"], runs);
    assert!(page.contains("red, flows = 20, weight = 0.1</th><td>1.0</td>"));
    let queues = fs::read_to_string(out.path().join("plots/queue-red-flows-20.svg")).unwrap();
    assert!(
        queues.contains("mean 100") && queues.contains("mean 400") && !queues.contains("mean 300")
    );
}
