//! `weir model`, through the real binary.

use std::fs;
use std::path::Path;
use std::process::Output;

use serde_json::Value;

use crate::support::weir;

/// Chen, Hu and Ji, section 2.3, but for the weight.
const CHEN: &str = "--flows 250 --rate 75mbit --rtt 100ms --packet-size 500 --buffer 3750 \
                    --q-min 250 --q-max 750 --p-max 0.1";
/// Amigó et al., Eq. 49 and 50, but for the flows and the weight.
const AMIGO: &str =
    "--rate 2568mbit --rtt 12ms --packet-size 1000 --buffer 2000 --q-min 400 --q-max 1200";
/// The BetaRED paper's link.
const PORT: &str = "[[port]]\ninterface = \"lan0\"\n\n\
                    [[port]]\ninterface = \"wan0\"\nrate = \"50mbit\"\noverhead = 0\nlimit = 1000\n";

fn run_in(folder: &Path, line: &str) -> Output {
    weir()
        .current_dir(folder)
        .args(line.split_whitespace())
        .output()
        .unwrap()
}

#[track_caller]
fn stdout_in(folder: &Path, line: &str) -> String {
    let output = run_in(folder, line);
    assert!(
        output.status.success(),
        "{line}: {}",
        String::from_utf8_lossy(&output.stderr)
    );
    String::from_utf8(output.stdout).unwrap()
}

#[track_caller]
fn model(line: &str) -> String {
    stdout_in(Path::new("/"), &format!("model {line}"))
}

fn point(flags: &str) -> Value {
    serde_json::from_str(&model(&format!("point --json {flags}"))).unwrap()
}

fn point_of_port(aqm: &str, flags: &str) -> Value {
    let folder = tempfile::tempdir().unwrap();
    fs::write(folder.path().join("weir.toml"), format!("{PORT}{aqm}")).unwrap();
    stdout_in(folder.path(), "check weir.toml");
    let line = format!("model point --json --config weir.toml --port wan0 {flags}");
    serde_json::from_str(&stdout_in(folder.path(), &line)).unwrap()
}

#[track_caller]
fn assert_near(found: &Value, expected: f64, tolerance: f64) {
    let near = found
        .as_f64()
        .is_some_and(|found| (found / expected - 1.0).abs() <= tolerance);
    assert!(near, "{found} is not {expected}");
}

#[test]
fn point_gives_the_papers_numbers() {
    let answer = point(&format!("{CHEN} --weight 0.15"));
    // From SciPy.
    for (key, expected) in [
        ("core_low", 264.81481),
        ("core_high", 383.33333),
        ("fixed_point", 345.10316),
        ("eigenvalue", -0.90081174),
        ("critical_weight", 0.15782731),
        ("lyapunov", -0.10445899),
    ] {
        assert_near(&answer[key], expected, 1e-5);
    }
    assert_eq!(answer["stability"], "locally stable");
}

#[test]
fn point_speaks_plainly() {
    for (weight, words) in [
        (0.002, "proved globally stable, by Theorem 6(a)"),
        (0.15, "settles at 345.1 packets"),
        (0.15, "global stability is not shown"),
        (0.16, "every 2 round trips"),
        (0.18, "is chaotic"),
        (0.95, "No verdict"),
    ] {
        let text = model(&format!("point {CHEN} --weight {weight}"));
        assert!(text.contains(words), "{text}");
    }
}

#[test]
fn having_no_fixed_point_is_an_answer() {
    let flags = format!("{AMIGO} --flows 3500 --p-max 0.6 --weight 0.15");
    let answer = point(&flags);
    assert_near(&answer["core_low"], 1115.414, 1e-5);
    for key in ["fixed_point", "eigenvalue", "critical_weight", "lyapunov"] {
        assert_eq!(answer.get(key), Some(&Value::Null), "{key}");
    }
    assert!(model(&format!("point {flags}")).contains("drops too little"));
}

#[test]
fn a_target_and_a_config_give_the_same_curve() {
    let load = "--flows 100 --rtt 24ms";
    let flags = point(&format!(
        "{load} --rate 50mbit --packet-size 1000 --target 40ms --theta 0.1 --weight 0.01"
    ));
    assert_near(&flags["fixed_point"], 200.13593, 1e-5);

    let aqm = |kind| {
        format!(
            "[port.aqm]\nkind = \"{kind}\"\ntarget = \"40ms\"\npacket_size = 1000\ntheta = 0.1\nweight = 0.1\n"
        )
    };
    let port = point_of_port(&aqm("betared"), load);
    assert_near(&port["fixed_point"], 200.13593, 1e-5);
    // 0.1 per packet is 1 per round trip, where the model does not apply.
    assert_near(&port["weight"], 1.0, 1e-9);
    assert_near(&port["weight_per_packet"], 0.1, 1e-9);
    assert_eq!(port["behaviour"], Value::Null);
    assert_near(
        &point_of_port(&aqm("dbetared"), load)["fixed_point"],
        250.0,
        1e-5,
    );
}

#[test]
fn what_the_model_leaves_out_gets_a_fixed_point_and_no_verdict() {
    let load = "--flows 20 --rtt 30ms";
    for (scheduler, kind, remedy) in [
        ("fq", "dbetared-fast", "`weir lab`"),
        ("fifo", "dbetared-fast", "`weir lab`"),
        ("fq", "dbetared", "`--set scheduler=fifo`"),
    ] {
        let aqm = format!("kind = '{kind}', target = '6ms', weight = 1e-5");
        let lines = format!("scheduler = '{scheduler}'\naqm = {{ {aqm} }}");
        let answer = point_of_port(&lines, load);
        // 6 ms at 50 Mbit/s is 25 packets of 1500 bytes, and 30 ms is 125.
        assert_near(&answer["fixed_point"], 25.0, 1e-5);
        assert_near(
            &answer["probability"],
            1.5 * (20.0_f64 / 150.0).powi(2),
            1e-5,
        );
        assert_eq!(answer["behaviour"], Value::Null);
        assert_eq!(answer["stability"], "not shown");
        assert!(
            answer["warnings"][0].as_str().unwrap().contains(remedy),
            "{answer}"
        );
        if kind == "dbetared" {
            let shared = point_of_port(&lines, &format!("{load} --set scheduler=fifo"));
            assert_eq!(shared["behaviour"], "settles");
        }
    }
}

#[test]
fn flags_and_a_config_give_a_kind_the_same_theta() {
    for kind in ["betared", "abetared", "dbetared", "dbetared-fast"] {
        let load = "--flows 20 --rtt 30ms";
        let port = point_of_port(&format!("aqm = {{ kind = '{kind}', target = 100 }}"), load);
        let flags = point(&format!(
            "{load} --rate 50mbit --aqm {kind} --target 100 --weight 0.1"
        ));
        assert_near(
            &flags["critical_weight"],
            port["critical_weight"].as_f64().unwrap(),
            1e-6,
        );
    }
}

#[test]
fn a_target_is_raised_as_the_router_raises_it() {
    // 0.24 ms is one packet, and the router holds at least three.
    let answer = point_of_port(
        "aqm = { kind = 'dbetared', target = '0.24ms' }",
        "--flows 2 --rtt 30ms",
    );
    assert_near(&answer["fixed_point"], 3.0, 1e-5);
}

#[test]
fn advice_is_a_config_that_settles_near_the_target() {
    let block =
        model("advise --rate 50mbit --buffer 1000 --target 24ms --flows 4..30 --rtt 20ms..60ms");
    for load in [
        "--flows 4 --rtt 60ms",
        "--flows 30 --rtt 20ms",
        "--flows 4 --rtt 20ms",
    ] {
        let answer = point_of_port(&block, load);
        assert_near(&answer["fixed_point"], 100.0, 0.25);
        assert_eq!(answer["behaviour"], "settles");
        assert!(answer["margin"].as_f64().unwrap() >= 2.0, "{answer}");
    }
}

#[test]
fn bad_values_are_refused_by_name() {
    let good = format!("{CHEN} --alpha 1 --beta 1 --weight 0.1");
    let words: Vec<&str> = good.split_whitespace().collect();
    let mut lines = Vec::new();
    for pair in words.chunks(2) {
        let flag = pair[0];
        let out_of_range: &[&str] = match flag {
            "--q-min" => &["4000"],
            "--q-max" => &["0", "250", "3751"],
            "--p-max" | "--weight" => &["0", "1.5"],
            _ => &["0"],
        };
        for value in ["nan", "inf", "-1"].iter().chain(out_of_range) {
            lines.push((
                format!(
                    "point {}",
                    good.replace(&pair.join(" "), &format!("{flag} {value}"))
                ),
                flag,
            ));
        }
    }
    let advise = "advise --rate 50mbit --rtt 20ms";
    lines.extend([
        (format!("point {CHEN}"), "--weight"),
        (
            format!("point {CHEN} --weight-per-packet 2"),
            "--weight-per-packet 2",
        ),
        (
            format!("point {CHEN} --weight 0.1 --target 0"),
            "--target 0",
        ),
        (
            format!("point {CHEN} --weight 0.1 --target 300 --aqm red"),
            "--target",
        ),
        (
            format!("point {CHEN} --weight 0.1 --target 300 --aqm dbetared"),
            "--p-max",
        ),
        (
            format!("point {CHEN} --weight 0.1 --target 300 --aqm dbetared-fast"),
            "--q-min",
        ),
        (
            format!("bifurcation {good} --vary target --range 300..400"),
            "--vary target",
        ),
        (
            format!("point {CHEN} --weight 0.1 --target 800"),
            "--target",
        ),
        (
            format!("point {CHEN} --weight 0.1 --target 300 --theta 1"),
            "--theta",
        ),
        (format!("point {good} --aqm codel"), "codel"),
        (format!("robustness {CHEN} --grid 2001"), "--grid"),
        (format!("robustness {CHEN} --alpha-range 0..1"), "--alpha"),
        (
            format!("bifurcation {CHEN} --vary weight --range 0.1..0.2 --points 20001"),
            "--points",
        ),
        (
            format!("bifurcation {CHEN} --vary weight --range 0.2..0.1"),
            "--range",
        ),
        (
            format!("bifurcation {good} --vary q-min --range 0..900"),
            "q_min, 900",
        ),
        (format!("map {good} --out map.gif"), ".svg, .png or .csv"),
        (format!("{advise} --target 20ms --flows 50..5"), "--flows"),
        (format!("{advise} --target 20ms --flows 5..5000"), "--flows"),
        (
            format!("{advise} --target 200 --flows 5 --buffer 100"),
            "--target",
        ),
    ]);
    for (line, name) in lines {
        let output = run_in(Path::new("/"), &format!("model {line}"));
        let message = String::from_utf8_lossy(&output.stderr);
        assert!(
            matches!(output.status.code(), Some(1 | 2)) && message.contains(name),
            "{line}: {message}"
        );
        assert!(output.stdout.is_empty(), "{line}");
    }
}

#[test]
fn the_robustness_map_holds_the_critical_weights() {
    let table = model(&format!(
        "robustness {AMIGO} --flows 1850 --alpha-range 0.6..1 --beta-range 0.4..1 --grid 2"
    ));
    let rows: Vec<Vec<f64>> = table
        .lines()
        .skip(1)
        .map(|row| {
            row.split(',')
                .filter_map(|cell| cell.parse().ok())
                .collect()
        })
        .collect();
    // From SciPy.
    for (row, expected) in [(0, [0.6, 0.4, 0.25987898]), (3, [1.0, 1.0, 0.16962847])] {
        for (found, expected) in rows[row].iter().zip(expected) {
            assert_near(&Value::from(*found), expected, 1e-5);
        }
        assert_eq!(rows[row].len(), 3);
    }
}

#[test]
fn pictures_come_in_three_formats() {
    let folder = tempfile::tempdir().unwrap();
    let draw = |line: &str| {
        let findings = stdout_in(
            folder.path(),
            &format!("model {line} -o a.svg -o a.png -o a.csv"),
        );
        let read = |name| fs::read(folder.path().join(name)).unwrap();
        assert!(read("a.svg").starts_with(b"<svg") && read("a.png").starts_with(b"\x89PNG"));
        (findings, String::from_utf8(read("a.csv")).unwrap())
    };
    // From an empty queue the buffer fills, and the average moves to a tenth of it.
    let (_, table) = draw(&format!("map {CHEN} --weight 0.1 --start 0"));
    assert!(table.contains("orbit,0,375"), "{table}");

    let (findings, _) = draw(&format!(
        "bifurcation {CHEN} --vary weight --range 0.12..0.2 --points 81"
    ));
    assert_eq!(
        findings,
        "settles for weight 0.12 to 0.157 per round trip\n"
    );
}

#[test]
fn every_preset_draws() {
    let folder = tempfile::tempdir().unwrap();
    let dynamics = [2, 3, 4, 5].map(|number| format!("dynamics-{number}"));
    let ared = [2, 3, 5, 6, 7, 8].map(|number| format!("ared-{number}"));
    for preset in dynamics.iter().chain(&ared) {
        let findings = stdout_in(
            folder.path(),
            &format!("model preset {preset} --points 15 --out a.svg"),
        );
        let picture = fs::read_to_string(folder.path().join("a.svg")).unwrap();
        assert!(picture.contains(&format!("Figure {}", &preset[preset.len() - 1..])));
        assert!(!picture.contains("NaN"), "{preset}");
        if preset == "ared-7" {
            assert!(
                findings.ends_with("improved-ared: settles for flows 100 to 1500\n"),
                "{findings}"
            );
        }
    }
}
