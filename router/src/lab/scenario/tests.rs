use super::*;

/// The line numbers matter to the tests of refusals.
const BASE: &str = r#"duration = "100s"
warmup = "20s"
[bottleneck]
rate = "10mbit"
[[aqm]]
kind = "dbetared"
[[aqm]]
kind = "droptail"
[[traffic]]
name = "bulk"
flows = 4
"#;

fn load_with(text: &str, options: Options) -> Result<Scenario> {
    Scenario::new(
        Document::new(text, "test.toml"),
        "test",
        Path::new("."),
        options,
    )
}

fn load(text: &str) -> Result<Scenario> {
    load_with(text, Options::default())
}

fn key(setup: &Setup, name: &str) -> Option<String> {
    setup
        .opening
        .iter()
        .find(|(key, _)| key == name)
        .map(|(_, value)| value.clone())
}

#[test]
fn every_file_is_built_in_and_loads() {
    let folder = std::fs::read_dir(concat!(env!("CARGO_MANIFEST_DIR"), "/scenarios")).unwrap();
    let files: Vec<_> = folder
        .map(|entry| entry.unwrap().file_name().into_string().unwrap())
        .collect();
    assert_eq!(files.len(), builtin::names().count());
    for file in files {
        let scenario = Scenario::builtin(&file, Options::default()).unwrap();
        assert_eq!(scenario.warnings, [""; 0], "{file}");
        assert_ne!(scenario.manifest.description, "");
    }
}

#[test]
fn figure_9_has_the_load_of_the_papers_second_scenario() {
    let scenario = Scenario::builtin("betared-fig9", Options::default()).unwrap();
    assert_eq!(scenario.manifest.planned_runs, 5);
    let setup = scenario.run(0).unwrap().setup;
    let flows_at = |second| {
        let groups = setup
            .groups
            .iter()
            .filter(|group| (group.start..group.stop).contains(&Nanos::from_secs(second)));
        groups.map(|group| group.flows).sum::<u32>()
    };
    assert_eq!(
        [0, 50, 100, 150, 200, 250].map(flows_at),
        [100, 200, 800, 200, 100, 0]
    );
}

#[test]
fn a_sweep_is_the_product_of_its_axes() {
    let text = format!(
        "repeats = 2\nseed = 7\n{BASE}[sweep]\ntraffic.bulk.flows = [1, 2, 3]\n'aqm.theta' = [0.1, 0.2]"
    );
    let scenario = load(&text).unwrap();
    assert_eq!(scenario.manifest.swept, ["traffic.bulk.flows", "aqm.theta"]);
    assert_eq!(scenario.manifest.planned_runs, 24);
    let mut index = 0..;
    for seed in [7, 8] {
        for flows in [1, 2, 3] {
            for theta in ["0.1", "0.2"] {
                // Droptail has no theta, and is left as it is.
                for (aqm, theta) in [("dbetared", Some(theta)), ("droptail", None)] {
                    let setup = scenario.run(index.next().unwrap()).unwrap().setup;
                    assert_eq!(
                        (setup.seed, setup.groups[0].flows, &*setup.aqm),
                        (seed, flows, aqm)
                    );
                    assert_eq!(key(&setup, "aqm.theta").as_deref(), theta);
                }
            }
        }
    }
}

#[test]
fn a_sweep_reaches_every_part_of_a_scenario() {
    let text = format!(
        "{BASE}[[change]]\nat = '1s'\nset.rate = '1mbit'\n[sweep]\nrtt = ['80ms']\nbottleneck.limit = [5000]\n\
         change.1.set.rate = ['90mbit']\nchange.at = ['30s']\naqm.dbetared.target = [33]\ntraffic.ecn = [true]"
    );
    let setup = load(&text).unwrap().run(0).unwrap().setup;
    let access = Access {
        rtt: Nanos::from_millis(80),
        access_rate: None,
        ecn: true,
    };
    assert_eq!(setup.groups[0].access, access);
    assert_eq!(key(&setup, "aqm.target").unwrap(), "33");
    assert_eq!(setup.changes[0].at, Nanos::from_secs(30));
    assert_eq!(
        [setup.peak_rate.to_string(), setup.peak_limit.to_string()],
        ["90mbit", "5000"]
    );
}

#[test]
fn a_time_scale_shortens_the_schedule_and_not_the_path() {
    let text =
        format!("{BASE}start = '10s'\nstop = '90s'\n[[change]]\nat = '50s'\nset.rate = '5mbit'");
    let setup = load_with(
        &text,
        Options {
            time_scale: 0.1,
            repeats: None,
        },
    )
    .unwrap()
    .run(0)
    .unwrap()
    .setup;
    assert_eq!(setup.turning_points(), [1, 5, 9, 10].map(Nanos::from_secs));
    assert_eq!(setup.warmup, Nanos::from_secs(2));
    assert_eq!(setup.groups[0].access.rtt, Nanos::from_millis(20));
}

#[test]
fn the_fingerprint_follows_the_meaning_and_not_the_spelling() {
    let fingerprint = |text: &str| load(text).unwrap().manifest.fingerprint;
    let respelt = format!(
        "# A comment\nrepeats = 3\n{}",
        BASE.replace("10mbit", "0.01 Gbit/s")
    );
    assert_eq!(fingerprint(BASE), fingerprint(&respelt));
    for other in [
        BASE.replace("10mbit", "11mbit"),
        format!("{BASE}ecn = true"),
        format!("seed = 2\n{BASE}"),
    ] {
        assert_ne!(fingerprint(BASE), fingerprint(&other), "{other}");
    }
}

#[test]
fn a_refusal_gives_the_file_the_line_and_the_cause() {
    let more = |lines: &str| format!("{BASE}{lines}");
    let hundred = format!("{:?}", (1..=100).collect::<Vec<_>>());
    for (text, line, cause) in [
        (BASE.replace("warmup", "warmpu"), 2, "did you mean `warmup`"),
        (BASE.replace("20s", "100s"), 2, "nothing to measure"),
        (BASE.replace("10mbit", "10"), 4, "rate"),
        (BASE.replace("rate = \"10mbit\"", "limit = 5"), 3, "no rate"),
        (
            BASE.replace("rate =", "delay = '1ms'\nrate ="),
            4,
            "give `rtt`",
        ),
        (
            BASE.replace("\"dbetared\"", "'dbetared'\ntheta = 7"),
            7,
            "theta",
        ),
        (BASE.replace("droptail", "blue"), 8, "blue"),
        (BASE.replace("droptail", "dbetared"), 7, "its own `name`"),
        (BASE.replace("= 4", "= 0"), 11, "nothing crosses"),
        (BASE.replace("= 4", "= 8001"), 11, "at most 8000"),
        (format!("format = 2\n{BASE}"), 1, "reads format 1"),
        (format!("packet_size = 9000\n{BASE}"), 1, "128 to 1500"),
        (format!("rtt = '1min'\n{BASE}"), 1, "at most 4s"),
        (more("rate = '1mbit'"), 12, "has no `rate`"),
        (more("kind = 'udp'"), 9, "needs `rate`"),
        (more("start = '100s'"), 12, "before the group stops"),
        (more("stop = '101s'"), 12, "at most the duration"),
        (more("[[traffic]]\nname = 'bulk'"), 13, "its own `name`"),
        (
            more("[[change]]\nat = '100s'\nset.rate = '1mbit'"),
            13,
            "before the end",
        ),
        (
            more("[[change]]\nat = '1s'\nset.aqm.target = '5ms'"),
            14,
            "aqm.target",
        ),
        (
            more("[[change]]\nat = '1s'\nset.rate = 'default'"),
            14,
            "must have a rate",
        ),
        (more("[sweep]\nrtt = []"), 13, "a list of values"),
        (more("[sweep]\nrepeats = [1, 2]"), 13, "the whole scenario"),
        (more("[sweep]\nrtt = [\n'1ms',\n'1ms']"), 15, "listed twice"),
        (more("[sweep]\n'aqm.theta' = [\n0.1,\n1.5]"), 15, "theta"),
        (
            more("[sweep]\n'traffic.flows' = [\n1,\n'many']"),
            15,
            "many",
        ),
        (
            more("[sweep]\n'traffic.blk.flows' = [1]"),
            13,
            "did you mean `bulk`",
        ),
        (
            more("[sweep]\n'aqm.colour' = [1]"),
            13,
            "takes the key `colour`",
        ),
        (more("[sweep]\n'rtt.x' = [1]"), 13, "rtt.x"),
        (
            more(&format!(
                "[sweep]\nseed = {hundred}\ntraffic.flows = {hundred}"
            )),
            12,
            "10000 runs",
        ),
    ] {
        let refusal = load(&text).expect_err(&text).to_string();
        let wanted = [&format!("test.toml:{line}:"), cause];
        assert!(
            wanted.iter().all(|part| refusal.contains(part)),
            "{wanted:?} in {refusal}"
        );
    }
}

#[test]
fn a_missing_congestion_control_is_refused_where_it_is_named() {
    let scenario = load(&format!(
        "{BASE}[sweep]\ntraffic.congestion = [\n'reno',\n'nonesuch']"
    ))
    .unwrap();
    let refusal = scenario.check_machine().unwrap_err().to_string();
    assert!(
        refusal.contains("line 15: this kernel has no congestion control \"nonesuch\""),
        "{refusal}"
    );
}
