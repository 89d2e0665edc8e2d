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
fn the_fingerprint_follows_a_trace_s_contents_and_not_its_folder() {
    let fingerprint = |text: &str, trace: &str| {
        let folder = tempfile::tempdir().unwrap();
        std::fs::write(folder.path().join("link.csv"), trace).unwrap();
        let document = Document::new(text, "test.toml");
        let scenario = Scenario::new(document, "test", folder.path(), Options::default());
        scenario.unwrap().manifest.fingerprint
    };
    for text in [
        BASE.replace("rate = \"10mbit\"", "rate_trace = 'link.csv'"),
        format!("{BASE}[[change]]\nat = '1s'\nset.rate_trace = 'link.csv'"),
    ] {
        let [one, same, other] =
            ["0,5mbit", "0,5mbit", "0,6mbit"].map(|trace| fingerprint(&text, trace));
        assert!(one == same && one != other, "{text}");
    }
}

#[test]
fn impairments_are_swept_and_seeded_and_jitter_comes_out_of_the_round_trip() {
    let with = |keys: &str| {
        let base = BASE.replace("rate =", &format!("{keys}\nrate ="));
        load(
            &format!("{base}[sweep]\n'bottleneck.loss' = ['0%', '1%']")
                .replace("dbetared", "codel"),
        )
    };
    let scenario = with("").unwrap();
    let mut setups = (0..).map(|run| scenario.run(run).unwrap().setup);
    let clean = setups.next().unwrap();
    let lossy = (setups.find(|setup| key(setup, "loss") != key(&clean, "loss"))).unwrap();
    assert_eq!(key(&clean, "seed"), None);
    assert_eq!(key(&lossy, "loss").as_deref(), Some("1%"));
    assert_eq!(key(&lossy, "seed"), Some(lossy.seed.to_string()));

    let half = lossy.shortest_way();
    with(&format!("jitter = '{half}'")).unwrap();
    let refusal = with("jitter = '10s'").err().unwrap().to_string();
    assert!(refusal.contains(&format!("delay is {half}")), "{refusal}");
}

#[test]
fn the_aqm_always_counts_in_the_scenario_s_packets() {
    // 12 ms of 10 Mbit/s is about 29 packets of 500 bytes, but only 10 of 1500.
    let red = BASE.replace("\"dbetared\"", "'red'\nq_min = 15\nq_max = '12ms'");
    let text = format!(
        "packet_size = 500\n{red}[[change]]\nat = '1s'\nset = {{ aqm = 'default', 'aqm.kind' = 'ared' }}"
    );
    let setup = load(&text).unwrap().run(0).unwrap().setup;
    for keys in [&setup.opening, &setup.changes[0].set] {
        let size = ("aqm.packet_size".into(), "500".into());
        assert!(keys.contains(&size), "{keys:?}");
    }
}

#[test]
fn the_default_aqm_is_called_so_whatever_its_kind() {
    let scenario = load(&BASE.replace("droptail", "default")).unwrap();
    assert_eq!(scenario.manifest.aqms, ["dbetared", "default"]);
}

#[test]
fn the_capacity_flickers_as_in_the_rfc_s_second_experiment() {
    let scenario = Scenario::builtin("rfc7928-flickering-capacity", Options::default()).unwrap();
    let setup = scenario.run(0).unwrap().setup;
    // The first of the 500 phases needs no change.
    assert_eq!(setup.changes.len(), 499);
    for (change, phase) in setup.changes.iter().zip(1..) {
        let rate = ["100mbit", "10mbit"][phase as usize % 2];
        assert_eq!(change.at, setup.warmup + Nanos::from_millis(100 * phase));
        assert_eq!(change.set, [("rate".into(), rate.into())]);
    }
    assert_eq!(
        setup.settings["change"][1],
        serde_json::json!({ "at": "10.2s", "every": "200ms", "set": { "rate": "100mbit" } })
    );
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
        // The delay lines alone would hold 25 GB.
        (
            format!("rtt = '2s'\n{}", BASE.replace("10mbit", "100gbit")),
            4,
            "lower a limit, a delay or a rate",
        ),
        (BASE.replace("droptail", "dbetared"), 7, "its own `name`"),
        (BASE.replace("= 4", "= 0"), 11, "nothing crosses"),
        (BASE.replace("= 4", "= 8001"), 11, "at most 8000"),
        (
            format!("format = 2\nnovelty = 1\n{BASE}"),
            1,
            "reads format 1",
        ),
        (
            BASE.replace("kind = \"droptail\"", "name = 'CoDel'"),
            7,
            "no `kind`",
        ),
        (more("access_rate = '1001gbit'"), 12, "to 1000gbit"),
        (
            more("[[change]]\nat = '1s'\nevery = 0\nset.limit = 9"),
            14,
            "at least 10ms",
        ),
        (
            more("[[change]]\nat = '1s'\nevery = '10ms'\nset.limit = 9").replace("100s", "200s"),
            14,
            "at most 10000 changes",
        ),
        (
            more("[sweep]\ntraffic.flows = [1, 2]\ntraffic.bulk.flows = [3]"),
            14,
            "traffic.flows sets the same key",
        ),
        (
            more("[[traffic]]\nkind = 'tcp'\n[sweep]\n'traffic.tcp.flows' = [1]"),
            15,
            "did you mean `tcp 2`",
        ),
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

#[test]
fn a_qdisc_is_refused_what_it_could_not_follow() {
    let scenario = |aqm: &str, link: &str| {
        load(&format!(
            "duration = '1s'\ntraffic = [{{}}]\naqm = [{{ {aqm} }}]\nbottleneck = {{ rate = '1mbit'{link} }}"
        ))
    };
    assert_eq!(
        scenario("qdisc = 'cake nat'", "").unwrap().manifest.aqms,
        ["cake"]
    );
    for (aqm, link, cause) in [
        (
            "qdisc = 'cake', target = '5ms'",
            "",
            "cannot follow `target`",
        ),
        ("qdisc = 'cake'", ", loss = '1%'", "cannot follow `loss`"),
        ("qdisc = ' '", "", "expected tc's words"),
    ] {
        let refusal = scenario(aqm, link).expect_err(cause).to_string();
        assert!(refusal.contains(cause), "{refusal}");
    }
}
