//! `weir curve`. The probabilities are worked out from the papers' formulas.

use std::fs;

use tempfile::TempDir;
use weir_router::lab::topology::output;

use crate::support;

fn curve(arguments: &str) -> Result<String, String> {
    output(support::weir().arg("curve").args(arguments.split(' ')))
        .map_err(|error| error.to_string())
}

#[track_caller]
fn assert_on_curve(csv: &str, name: &str, average: u32, expected: f64) {
    let start = format!("{name},{average},");
    let found = csv
        .lines()
        .find_map(|line| line.strip_prefix(&start)?.parse::<f64>().ok());
    assert!(
        found.is_some_and(|found| (found - expected).abs() < 1e-4),
        "{start} {found:?}, not {expected}"
    );
}

#[test]
fn overlaid_kinds_follow_their_formulas() {
    let csv =
        curve("--aqm red,Gentle-RED,nlred,ired --q-min 10 --q-max 50 --p-max 0.2 --format csv")
            .unwrap();
    assert!(csv.starts_with("series,Average queue (packets),Drop probability\n"));
    for (name, average, expected) in [
        ("red", 10, 0.0),
        ("red", 30, 0.1),
        ("red", 51, 1.0),
        ("gentle-red", 75, 0.6),
        ("nlred", 30, 0.05),
        // The knee is at 2 × (10 + 50) / 3.
        ("ired", 40, 0.2),
        ("ired", 45, 0.6),
    ] {
        assert_on_curve(&csv, name, average, expected);
    }
}

#[test]
fn a_flag_applies_to_the_kinds_that_use_it() {
    // θ² = 1/3 and 1/5 give α = β = 1 and 2, for which the curve is z and 3z² − 2z³.
    let csv = curve("--aqm red,betared --q-min 0 --q-max 100 --p-max 1 --target 50 --theta 0.57735,0.44721 --format csv").unwrap();
    assert_on_curve(&csv, "betared theta=0.57735", 25, 0.25);
    assert_on_curve(&csv, "betared theta=0.44721", 25, 0.15625);
    assert_eq!(csv.matches("\nred,25,").count(), 1);
}

#[test]
fn a_config_gives_its_ports_and_their_names_stay_text() {
    let folder = TempDir::new().unwrap();
    // At 12 Mbit/s, a packet of 1500 bytes takes a millisecond.
    let port = |name, aqm| {
        format!(
            "[[port]]\ninterface = '{name}'\nrate = '12mbit'\noverhead = 0\naqm = {{ {aqm} }}\n"
        )
    };
    let red = "kind = 'red', q_min = '20ms', q_max = '60ms'";
    let config = folder.path().join("weir.toml");
    fs::write(
        &config,
        port("=1+<b>", red) + &port("wan0", red) + &port("wan1", "kind = 'pie'"),
    )
    .unwrap();
    let config = config.display();

    let csv = curve(&format!("{config} --format csv")).unwrap();
    assert_on_curve(&csv, "'=1+<b>: red", 40, 0.05);
    assert_on_curve(&csv, "wan0: red", 40, 0.05);
    assert_on_curve(
        &curve(&format!("{config} --port wan0 --p-max 0.5 --format csv")).unwrap(),
        "red",
        40,
        0.25,
    );
    assert!(
        curve(&format!("{config} --port wan1"))
            .unwrap_err()
            .contains("pie has no drop curve")
    );

    let file = folder.path().join("curves.svg");
    assert_eq!(
        curve(&format!("{config} --log --out {}", file.display())).unwrap(),
        ""
    );
    let svg = fs::read_to_string(file).unwrap();
    assert!(svg.starts_with("<svg") && svg.contains("=1+&lt;b&gt;: red") && svg.contains("10⁻⁶"));
}

#[test]
fn in_a_pipe_the_curves_differ_without_colour() {
    let text = curve("--aqm red,ired").unwrap();
    assert!(
        text.contains("⠒⠒ red")
            && text.contains("** ired")
            && text.contains("Average queue (packets)"),
        "{text}"
    );
    assert!(!text.contains('\u{1b}') && text.lines().count() <= 24);
    assert!(text.lines().all(|line| line.chars().count() <= 80));
    let row = |start: &str| {
        text.lines()
            .find(|line| line.trim_start().starts_with(start))
            .unwrap()
    };
    assert!(
        row("1┤").ends_with('*') && row("0┤").contains("0┤*"),
        "{text}"
    );
}

#[test]
fn a_bare_level_in_the_environment_overrides_the_flags() {
    let warns = |filter| {
        let mut command = support::weir();
        command
            .env("WEIR_LOG", filter)
            .args(["curve", "-v", "--aqm=betared", "--theta=0.9"]);
        command.output().unwrap().stderr.starts_with(b"warning: ")
    };
    assert!(warns("") && warns("weir_router::socket=debug"));
    assert!(!warns("error"));
}

#[test]
fn mistakes_are_refused_by_name() {
    for (arguments, cause) in [
        ("--aqm rde", "aqm.kind = "),
        ("--aqm codel", "codel has no drop curve"),
        ("--aqm red,nlred --theta 0.1", "aqm.theta = "),
        ("--aqm ired --q-min 10 --q-max 20", "twice q_min"),
        ("--aqm red --p-max -1", "aqm.p_max = "),
        ("--aqm red --out curves.gif", "end its name in .svg"),
        (
            "--rate 1M,2M,3M,4M,5M --target 1,2,3,4,5 --theta .1,.2,.3",
            "75 curves",
        ),
    ] {
        let refusal = curve(arguments).unwrap_err();
        assert!(refusal.contains(cause), "{refusal}");
    }
}
