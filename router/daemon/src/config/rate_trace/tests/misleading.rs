//! Files whose bare numbers are not what they seem. The values are made up.

use weir_core::units::{Nanos, Rate};

use crate::config::rate_trace::lines::{Options, Parsed};
use crate::config::rate_trace::parse;

/// Reads a file, if need be with the `trace_header` that its refusal suggests, and says which.
fn read(text: &str) -> (Parsed, bool) {
    let fault = match parse(text, &Options::default()) {
        Ok(parsed) => return (parsed, false),
        Err(fault) => fault.tell(true),
    };
    let (_, remedy) = fault.rsplit_once(", set ").expect(&fault);
    let keys: toml::Table = remedy.parse().expect(&fault);
    let header = keys["trace_header"].as_str().map(String::from);
    let options = Options {
        header,
        repeat: None,
    };
    (parse(text, &options).expect(&fault), true)
}

/// Each file has 12, 4 and 9 Mbit/s. The times are those of the two changes, in milliseconds.
#[test]
fn each_plays_right_at_once_or_after_its_remedy() {
    const HOUR: u64 = 3_600_000;
    let ms = "0 12mbit\n500 4mbit\n1500 9mbit";
    let bytes = "0,1500\n1,500\n2,1125";
    #[rustfmt::skip]
    let files: [(&str, [u64; 2], bool); _] = [
        (&format!("# time_ms rate\n{ms}"), [500, 1500], false),
        (&format!("# Time (ms)  Rate\n# by Ann\n{ms}"), [500, 1500], false),
        (&format!("# all times are in milliseconds\n{ms}"), [500, 1500], true),
        (&format!("# a 20 ms link, from ns-3\n{ms}"), [500_000, 1_500_000], false),
        ("# time in ms, and the rest in kbit/s\n0;1;12000\n500;1;4000\n1500;1;9000", [500, 1500], true),
        ("time_ms,rate\nmeasured on route 4\n0,12mbit\n500,4mbit\n1500,9mbit", [500, 1500], false),
        ("In ms\ntime,rate\n0,12mbit\n500,4mbit\n1500,9mbit", [500, 1500], true),
        ("time,rate,delay_ms\n0,12M,0\n1,4M,0\n2,9M,0", [1000, 2000], false),
        ("time_h,rate_mbit\n0,12\n0.5,4\n1.5,9", [HOUR / 2, 3 * HOUR / 2], false),
        ("time_of_day,rate_mbit\n5,12\n6,4\n7,9", [1000, 2000], false),
        ("dur_s,rate_mbit\n1,12\n2,4\n3,9", [1000, 3000], false),
        ("interval_ms,rate_mbit\n100,12\n200,4\n300,9", [100, 300], true),
        ("time,rate_mbit\n45415.58333333,12\n45415.58334491,4\n45415.58335648,9", [1000, 2000], true),
        ("time,rate_mbit\n2024-05-03 14:00,12\n2024-05-03 14:01,4\n2024-05-03 14:02,9", [60_000, 120_000], false),
        ("5/3/24 2:00 PM,12M\n5/3/24 2:01 PM,4M\n5/3/24 2:02 PM,9M", [60_000, 120_000], false),
        ("2024-05-03 14:00 12M\n2024-05-03 14:01 4M\n2024-05-03 14:02 9M", [60_000, 120_000], false),
        ("time_s,bytes_per_second\n0,1500000\n1,500000\n2,1125000", [1000, 2000], false),
        (&format!("time,kBytes/s\n{bytes}"), [1000, 2000], false),
        (&format!("time,rate_kBps\n{bytes}"), [1000, 2000], true),
        (&format!("time,rate (kB/s)\n{bytes}"), [1000, 2000], true),
        (&format!("time,kbytes\n{bytes}"), [1000, 2000], true),
        ("duration_ms,kbytes\n500,750\n2000,1000\n1000,1125", [500, 2500], false),
        ("0,1.5 MBytes/sec\n1,0.5 MBytes/sec\n2,1.125 MBytes/sec", [1000, 2000], false),
        ("1300000001 5001000 60.1 10.2 1500000 1000\n1300000003 5003000 60.1 10.2 1000000 2000\n\
          1300000004 5004000 60.1 10.2 1125000 1000", [1000, 3000], false),
        ("1300000001 5001000 12\n1300000002 5002000 4\n1300000003 5003000 9", [1000, 2000], true),
        ("# kbit/s\n12000\n4000\n9000", [1000, 2000], true),
        (r#"{"RepeatedBwPatternConfig":{"pattern":[{"TraceBwConfig":{"pattern":
            [["1s",["12Mbps"]],["2s",["4Mbps","9Mbps"]]]}}],"count":1}}"#, [1000, 3000], false),
        (r#"{"RepeatedBwPatternConfig":{"count":0,"pattern":[
            {"StaticBwConfig":{"bw":{"gbps":0,"bps":12000000},"duration":{"secs":1,"nanos":0}}},
            {"TraceBwConfig":{"pattern":[["1s 500ms",["4Mbps","9Mbps"]]]}}]}}"#, [1000, 2500], false),
    ];
    for (text, [first, second], needs_remedy) in files {
        let (Parsed { rates, .. }, took_remedy) = read(text);
        let times = [first - 1, first, second - 1, second].map(Nanos::from_millis);
        let expected = [12, 4, 4, 9].map(Rate::from_mbit);
        let found = (times.map(|time| rates.rate_at(time)), took_remedy);
        assert_eq!(found, (expected, needs_remedy), "{text}");
    }
}

#[test]
fn what_cannot_be_told_is_refused() {
    let endless = r#"{"RepeatedBwPatternConfig":{"count":9999999999,"pattern":
        [{"TraceBwConfig":{"pattern":[]}}]}}"#;
    for (text, cause) in [
        ("1.71474E+12,12M\n1.71474E+12,4M\n1.71475E+12,7M", "rounds"),
        (
            "1714740000000,2M\n1714740000000,4M\n1714750000000,7M",
            "rounds",
        ),
        (
            "3/5/2024 14:00,1M\n3/5/2024 14:00,2M\n3/5/2024 14:01,3M",
            "rounds",
        ),
        ("00:01.5,1M\n00:02.5,2M", "as a time"),
        ("# rate in kbit/s\n1000\n2000", "remove that text"),
        (r#"{"SawtoothBwConfig":{}}"#, "StaticBwConfig"),
        (endless, "too often"),
        (&format!("0,1M\n1,2M{}", ",".repeat(1 << 16)), "64KiB"),
    ] {
        let fault = parse(text, &Options::default()).expect_err(text);
        assert!(fault.cause.contains(cause), "{text}: {fault:?}");
    }
}
