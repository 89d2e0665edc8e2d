use std::fs;
use std::os::unix::fs::PermissionsExt;

use proptest::prelude::*;
use proptest::test_runner::RngSeed;
use weir_core::units::Rate;

use super::*;

mod misleading;
mod published;
mod remedies;

fn parse(text: &str) -> Result<RateTrace, Fault> {
    super::parse(text, &Options::default()).map(|parsed| parsed.rates)
}

#[test]
fn a_table_reads_the_same_however_it_was_saved() {
    let points = [(0, 10_000_000), (500, 0), (2250, 1_500_000)];
    let points = points.map(|(millis, bits)| (Nanos::from_millis(millis), Rate(bits)));
    let clean = RateTrace::from_points(&points).unwrap();
    for saved in [
        "0,10mbit\n0.5,0\n2.25,1.5mbit\n",
        "0s, 10 Mbit/s\n\n500ms, 0 Mbit/s\n# recovered,\"at last\n2250ms, 1500 kbit/s",
        "time_s,rate_mbit\n0,10\n0.5,0\n2.25,1.5\n",
        "time_ms\trate_bps\n0\t10000000\n500\t0\n2250\t1.5E+06\n",
        "0   10M\n0.5 0M\n2.25  1.5M\n",
        "Zeit [s];Rate [Mbit/s]\n0;10\n0,5;0\n2,250;1,500\n",
        "sep=;\nUplink, 3 May;;\n;;\ntime;rate;\n0;10mbit;\n0,5;0;\n2,25;1,5mbit;\n;;\n",
        "\"time\",\"rate (Mbps)\"\n\"0\",\"10\"\n\"0,5\",\"0\"\n\"2,25\",\"1,5\"\n",
        ",rate_kbit,note,time\n0,10000,,0\n1,0,tunnel,0.5\n2,1500,,2.25\n",
    ] {
        assert_eq!(parse(saved).expect(saved), clean, "{saved}");
    }
}

#[test]
fn a_time_is_in_seconds_only_if_its_header_names_no_other_unit() {
    for (titles, unit) in [
        (
            "time,Zeit,TIMESTAMP,Time (seconds),time_secs",
            Nanos::from_secs(1),
        ),
        (
            "timeMs,timeMS,time-ms,t/ms,time.ms,time_millis,Time in milliseconds",
            Nanos::from_millis(1),
        ),
        ("time_usecs,Time [microseconds],t/µs", Nanos::from_micros(1)),
        ("minutes", Nanos::from_secs(60)),
    ] {
        let clean = RateTrace::from_points(&[(Nanos::ZERO, Rate(1000)), (unit, Rate(2000))]);
        for title in titles.split(',') {
            let trace = parse(&format!("{title},rate\n0,1k\n1,2k"));
            assert_eq!(&trace.expect(title), clean.as_ref().unwrap(), "{title}");
        }
    }
}

#[test]
fn a_mahimahi_line_is_one_packet_of_1500_bytes() {
    // One every millisecond is 12 Mbit/s.
    for saved in [
        "1\n3\n3\n3\n3\n",
        "ms\n\"1\"\n3,\n3;\n\n3\n3",
        "1.0\n3.000e+00\n3E0\n3\n3",
    ] {
        let trace = parse(saved).expect(saved);
        let rates = [0, 1, 2, 3].map(|millis| trace.rate_at(Nanos::from_millis(millis)));
        assert_eq!(rates, [12, 24, 24, 12].map(Rate::from_mbit));
    }
}

#[test]
fn a_fault_has_its_line_and_cause() {
    for (text, line, cause) in [
        ("\n \n", 1, "empty"),
        ("time,rate\n", 1, "no row"),
        ("time,rate\n\n0,1M\n\n\n2,1M\n1,1M", 7, "rising"),
        ("0,1M\n0,2M\n", 2, "rising"),
        ("0,1M\n-1,1M\n", 2, "negative"),
        ("0,-1M\n1,1M\n", 1, "negative"),
        ("O,1M\n1,1M\n", 1, "not a number"),
        ("0,fast\n1,1M\n", 1, "not a number"),
        ("0,1M\n1\n", 2, "as a rate"),
        ("time,rate\n0,10\n", 2, "no unit"),
        ("time,rate (MB/s)\n0,10\n", 2, "capital B"),
        ("time (fortnights),rate\n0,1M\n", 2, "unknown"),
        ("0,1M\n1,1,5M\n", 2, "decimal mark"),
        ("0;1M\n1;1,500M\n", 2, "thousands"),
        ("0;1M\n1;1.500M\n", 2, "thousands"),
        ("0;1,5M\n1;2.5M\n", 1, "one decimal mark"),
        ("0;0,5M\n1;1.500,5M\n", 2, "no separator"),
        ("0,1M\n#DIV/0!,2M\n2,1M\n", 2, "not a number"),
        ("time_s,rate_mbit\n1,\n2,\n", 2, "as a rate"),
        ("rate_mbit\n10\n20\n", 2, "two cells"),
        ("Uplink\n1\n2\n", 2, "every line above"),
        ("1\nNaN\n", 2, "whole milliseconds"),
        ("5\n\n4\n", 3, "rising"),
        ("1\n-2\n3\n", 2, "from 0"),
        ("0.5\n1.5\n", 1, "whole milliseconds"),
    ] {
        let fault = parse(text).expect_err(text);
        assert!(
            fault.line == line && fault.cause.contains(cause),
            "{text:?}: {fault:?}"
        );
    }
}

#[test]
fn a_private_file_is_not_quoted() {
    let folder = tempfile::tempdir_in("/tmp").unwrap();
    let file = folder.path().join("trace.csv");
    fs::write(&file, "0,1M\n1,secret\n2,1M\n").unwrap();
    for (modes, quoted) in [
        ([0o755, 0o600], false),
        ([0o700, 0o644], false),
        ([0o755, 0o644], true),
    ] {
        for (path, mode) in [folder.path(), &file].into_iter().zip(modes) {
            fs::set_permissions(path, fs::Permissions::from_mode(mode)).unwrap();
        }
        let mut trace = RateTraceFile::read(file.to_str().unwrap()).unwrap();
        let refusal = trace
            .load(&PortSettings::default(), &Rights::default(), "")
            .unwrap_err()
            .to_string();
        assert!(refusal.contains("line 2"), "{refusal}");
        assert_eq!(refusal.contains("secret"), quoted);
    }
}

proptest! {
    #![proptest_config(ProptestConfig {
        cases: 2048,
        rng_seed: RngSeed::Fixed(1),
        failure_persistence: None,
        ..ProptestConfig::default()
    })]

    #[test]
    fn any_refusal_points_at_a_line_of_the_file(text in "([0-9]|[0-9]M|time|rate_M|[-,;\t \"\n.#(é]){0,24}") {
        if let Err(fault) = parse(&text) {
            prop_assert!((1..=text.lines().count().max(1)).contains(&fault.line), "{fault:?}");
        }
    }
}
