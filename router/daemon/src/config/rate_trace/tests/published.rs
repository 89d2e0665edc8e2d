//! Traces in the forms in which people publish them. The values are made up.

use weir_core::units::{Nanos, Rate, Share};

use crate::config::rate_trace::lines::{Options, Parsed};
use crate::config::rate_trace::parse;

pub const PENSIEVE: &str = "0.0\t2.51\n1.004\t1.42\n2.01\t3.07\n";
pub const DRIVE_TEST: &str = "\
Timestamp,NetworkMode,RSRP,DL_bitrate,UL_bitrate,State
2020.01.01_10.00.00,5G,-100,40000,300,D
2020.01.01_10.00.01,5G,-101,0,0,I
2020.01.01_10.00.01,5G,-101,0,0,I
2020.01.01_10.00.02,5G,-99,52000,350,D
";
const SABRE: &str = r#"[
    {"duration_ms": 1000, "bandwidth_kbps": 20000, "latency_ms": 20},
    {"duration_ms": 500, "bandwidth_kbps": 12000, "latency_ms": 35}
]"#;

fn read(text: &str, header: &str, repeat: Option<bool>) -> Parsed {
    let header = (!header.is_empty()).then(|| header.into());
    let parsed = parse(text, &Options { header, repeat });
    parsed.unwrap_or_else(|fault| panic!("{text}: {}", fault.tell(true)))
}

/// Each step is a millisecond and the kbit/s from then on.
#[track_caller]
fn assert_plays(text: &str, header: &str, steps: &[(u64, u64)]) {
    let point = |&(millis, kbit): &(u64, u64)| (Nanos::from_millis(millis), Rate(kbit * 1000));
    let points: Vec<_> = steps.iter().map(point).collect();
    let expected = weir_core::settings::RateTrace::from_points(&points).unwrap();
    let found = read(text, header, None).rates.with_conditions(Vec::new());
    assert_eq!(found, expected, "{header}\n{text}");
}

#[test]
fn a_header_may_be_given_or_pasted_in() {
    let steps = [(0, 2510), (1004, 1420), (2010, 3070)];
    assert_plays(PENSIEVE, "time_s,rate_mbit", &steps);
    assert_plays(PENSIEVE, "t, bw (Mbit/s)", &steps);
    for pasted in [
        "time_s,rate_mbit",
        "time_s, rate_mbit",
        "time_s;rate_mbit",
        "time_s rate_mbit",
    ] {
        for rows in [PENSIEVE, &PENSIEVE.replace('\t', " ")] {
            assert_plays(&format!("{pasted}\n{rows}"), "", &steps);
        }
    }
    assert_plays(
        "time,x,rate\n(ms),,(kbit/s)\n0,1,5\n20,1,6",
        "",
        &[(0, 5), (20, 6)],
    );
    let in_millis = "time_ms, rate_kbit\n0 5\n20 6";
    assert_plays(in_millis, "", &[(0, 5), (20, 6)]);
    assert_plays("a,b\n0,5\n20,6", "time_ms,rate_kbit", &[(0, 5), (20, 6)]);
    assert_plays(
        "x 5 0 y\nx 6 20 y",
        "-,rate_kbit,time_ms",
        &[(0, 5), (20, 6)],
    );
}

#[test]
fn a_header_picks_columns_and_gives_their_units() {
    for header in [
        "Timestamp,DL_bitrate (kbit)",
        "Timestamp,DL_bitrate_kbit",
        "timestamp, dl_bitrate [kbit/s]",
        "DL_bitrate:kbps,Timestamp",
    ] {
        assert_plays(
            DRIVE_TEST,
            header,
            &[(0, 40_000), (1000, 0), (2000, 52_000)],
        );
    }
    assert_plays(
        "up,t,down\n1,0,5\n2,20,6",
        "t (ms),down (kbit)",
        &[(0, 5), (20, 6)],
    );
}

#[test]
fn a_trace_plays_from_its_first_row_whatever_its_clock() {
    for times in [
        "180.0|181.25|190",
        "180s|181250ms|190s",
        "1700000000|1700000001.25|1700000010",
        "1700000000000|1700000001250|1700000010000",
        "1700000000000000001|1700000001250000001|1700000010000000001",
        "1.7e9|1700000001.25|1.70000001E+09",
        "2023-12-31T23:59:59Z|2024-01-01T00:00:00.25Z|2024-01-01T01:00:09+01:00",
        "2024-02-29 23:59:55|2024-02-29 23:59:56.250|2024-03-01 00:00:05",
        "01/02/2024 23:59:55|01/02/2024 23:59:56.25|02/02/2024 00:00:05",
        "2/1/2024 11:59:55 PM|2/1/2024 11:59:56.25 PM|2/2/2024 12:00:05 AM",
        "23:59:59|0:00:00.25|0:00:09",
    ] {
        let rows = times.split('|').zip([10, 30, 20]);
        let rows: String = rows
            .map(|(time, rate)| format!("{time},{rate}\n"))
            .collect();
        let steps = [(0, 10_000), (1250, 30_000), (10_000, 20_000)];
        assert_plays(&format!("time,rate_mbit\n{rows}"), "", &steps);
    }
    let spaced = "2024-05-03 10:00:00 5 kbit/s\n2024-05-03 10:00:02 6 kbit/s";
    assert_plays(spaced, "", &[(0, 5), (2000, 6)]);
}

#[test]
fn rows_that_a_clock_stamped_alike_give_their_mean() {
    let rows = "10:00:00,1k\n10:00:01,2k\n10:00:01,6k\n10:00:02,9k";
    assert_plays(rows, "", &[(0, 1), (1000, 4), (2000, 9)]);
}

#[test]
fn a_rate_alone_lasts_a_second() {
    let steps = [(0, 3500), (1000, 1250), (2000, 610)];
    for text in [
        "3.5,Mbits/sec\n1.25,Mbits/sec\n610,Kbits/sec\n",
        "3.5 Mbits/sec\n1.25 Mbits/sec\n610 Kbits/sec\n",
        "rate;unit\n3,5;Mbps\n1,25;Mbps\n610;kbps\n",
        "3.5mbit\n1.25mbit\n610kbit",
    ] {
        assert_plays(text, "", &steps);
        assert_eq!(read(text, "", None).length, Nanos::from_secs(3));
    }
    assert_plays("3500\n1250\n610", "rate_kbit", &steps);
}

#[test]
fn periods_follow_each_other() {
    assert_plays(SABRE, "", &[(0, 20_000), (1000, 12_000)]);
    assert_plays(
        "duration_ms,rate\n20,5k\n10,6k\n10,7k",
        "",
        &[(0, 5), (20, 6), (30, 7)],
    );
    let trace = read(SABRE, "", None).rates;
    let delays = [999, 1000].map(|at| trace.conditions_at(Nanos::from_millis(at)).delay);
    assert_eq!(delays, [20, 35].map(Nanos::from_millis));
    let remarked = parse(&format!("// LTE\n{SABRE}"), &Options::default());
    assert!(remarked.unwrap_err().cause.contains("a list of periods"));
    let broken = SABRE.replace("12000", "\"fast\"");
    assert_eq!(parse(&broken, &Options::default()).unwrap_err().line, 3);
}

#[test]
fn a_trace_may_carry_delay_and_loss() {
    for (text, header) in [
        (
            "time_s,rate_mbit,delay_ms,loss_pct\n0,5,20,0\n1,5,35.5,1.5",
            "",
        ),
        (
            "time;Loss (%);rate;Delay (ms)\n0;0;5M;20\n1;1,5;5M;35,5",
            "",
        ),
        (
            "time_s,rate_mbit,delay_ms,loss_pct\ns,-,ms,%\n0,5,20,0\n1,5,35.5,1.5",
            "",
        ),
        ("0,5M,20ms,0%\n1,5M,35.5ms,1.5%", ""),
        (
            "0 5 20 0\n1 5 35.5 0.015",
            "time,rate_mbit,delay_ms,loss_fraction",
        ),
        (
            "t,bw,owd,plr\n0,5,20,0\n1,5,35.5,1.5",
            "t,bw (mbit),owd (ms),plr (%)",
        ),
    ] {
        let trace = read(text, header, None).rates;
        let [first, second] = [0, 1].map(|at| trace.conditions_at(Nanos::from_secs(at)));
        assert_eq!(
            (first.delay, first.loss),
            (Nanos::from_millis(20), Share::NONE),
            "{text}"
        );
        let expected = (Nanos::from_micros(35_500), Share::from_fraction(0.015));
        assert_eq!((second.delay, second.loss), expected, "{text}");
    }
}

#[test]
fn what_a_log_only_measured_is_not_played() {
    let log = "time,rate,latency_ms,rtt_ms,packet_loss_pct,delay\n0,5M,20,40,1,n/a\n1,6M,20,40,1,3";
    let parsed = read(log, "", None);
    assert_eq!(parsed.rates.worst(), Default::default());
    let left_out = parsed.warnings[0].cell.as_deref();
    assert_eq!(left_out, Some("latency_ms,rtt_ms,packet_loss_pct"));
    assert!(parsed.warnings[1].cause.contains("the delay is not played"));
}

#[test]
fn a_trace_repeats_if_it_is_asked_to() {
    let mbit_at = |text, repeat, millis: [u64; 4]| {
        let trace = read(text, "", repeat).rates;
        millis.map(|at| trace.rate_at(Nanos::from_millis(at)).0 / 1_000_000)
    };
    let (table, times) = ("5,1M\n6,2M\n8,3M", [2999, 4999, 5000, 6000]);
    assert_eq!(mbit_at(table, None, times), [2, 3, 3, 3]);
    assert_eq!(mbit_at(table, Some(true), times), [2, 3, 1, 2]);
    assert_eq!(
        mbit_at(SABRE, Some(true), [1499, 1500, 2499, 2500]),
        [12, 20, 20, 12]
    );
    // Three packets in the first millisecond and one in the second.
    assert_eq!(mbit_at("1\n1\n1\n2", None, [0, 1, 2, 3]), [36, 12, 36, 12]);
    assert_eq!(
        mbit_at("1\n1\n1\n2", Some(false), [0, 1, 2, 3]),
        [36, 12, 24, 24]
    );
}
