//! The subscribers' files, as spreadsheets and scripts save them.

use std::process::Output;

use super::{accepted, assert_refused, check_with};

const CONFIG: &str = "mode = 'bridge'
port = [{ interface = 'a' }, { interface = 'b' }]
[subscribers]
devices = 'd.csv'
network = 'n.json'";
const HEADER: &str = "Circuit ID,Circuit Name,Parent Node,IPv4,IPv6,Download Min Mbps,Download Max Mbps,Upload Max Mbps,Comment,sqm";
const NETWORK: &str = r#"{"AP": {"downloadBandwidthMbps": 100, "uploadBandwidthMbps": "20"}}"#;

fn check(devices: impl AsRef<[u8]>, network: &str) -> Output {
    let files = [("d.csv", devices.as_ref()), ("n.json", network.as_bytes())];
    check_with(CONFIG, &files)
}

#[track_caller]
fn remarks(devices: impl AsRef<[u8]>, network: &str) -> String {
    let output = check(devices, network);
    let remarks = String::from_utf8(output.stderr.clone()).unwrap();
    accepted(output);
    remarks
}

#[test]
fn a_file_reads_the_same_however_it_was_saved() {
    let clean = format!(
        "{HEADER}\n1,\"Café, Ltd\",AP,\"10.0.0.1, 10.0.0.2\",fd00::/56,0.5,2.5,1,,\n2,,,10.0.0.3,,,9,1,,NONE/\n"
    );
    let german = "sep=;\nsqm;Extra;circuit id;Upload Max Mbps;Download Max Mbps;IPv4\n;#x;1;1;2,5;10.0.0.1, 10.0.0.2 fd00::/56\n;;;;;\nnone/;;2;1;9;10.0.0.3";
    let in_utf16 = format!("\u{feff}{}", german.replace(';', "\t"))
        .encode_utf16()
        .flat_map(u16::to_le_bytes)
        .collect();
    let latin = clean.chars().map(|it| it as u8).collect();
    let texts = [
        format!("\u{feff}{}", clean.replace('\n', "\r\n")),
        format!("# It's \"ours,\n\"# saved, again\",,,\n\n{clean}\n,,,,,\n"),
        clean.replace("Café, Ltd", "Café\n2 Mill Lane"),
        clean.replace("2.5", "\"2,5\""),
        clean.replace(",AP,", ", AP ,").replace(",,\n", ",\n"),
        german.to_owned(),
    ];
    for saved in texts
        .map(String::into_bytes)
        .into_iter()
        .chain([in_utf16, latin])
    {
        let said = remarks(&saved, NETWORK);
        let summary =
            "2 circuits with 4 addresses or prefixes, from 2 rows, under 1 sites; faults: 0";
        assert!(
            said.contains(summary),
            "{said} for {}",
            String::from_utf8_lossy(&saved)
        );
    }
}

#[test]
fn each_bad_row_is_listed_with_its_line_and_the_rest_load() {
    let rows = [
        ("1,,AP,10.0.0.1,,1,9,1,,", ""),
        (
            "2,,AP,10.0.0.1 10.0.0.2,,1,9,1,,",
            "circuit 1 has 10.0.0.1 already, and keeps it",
        ),
        (
            "3,,Nowhere,10.0.0.3,,1,9,1,,",
            "no node `Nowhere`; the circuit is under no site",
        ),
        ("4,,AP,10.0.0.4,,1,0,1,,", "Download Max Mbps is `0`"),
        (
            "1,,AP,10.0.0.5,,1,50,1,,",
            "another plan or parent on line 2; that one holds",
        ),
        (
            "6,\"Open,AP,10.0.0.6,,1,9,1,,",
            "a quote is never closed; the row is left out",
        ),
        ("7,\"Two\nlines\",AP,10.0.0.7,,1,9,1,,", ""),
        (
            "8,Doe, Jo,AP,10.0.0.8,,1,9,1,,",
            "11 cells where the header has 10, perhaps for a comma",
        ),
        (
            "9,,AP,10.0.0.9,,1,9,1,down, up,cake/none",
            "taken as part of its comment",
        ),
        (
            "10,,AP,10.0.0.10,,1,9,1,5,,",
            "11 cells where the header has 10, perhaps for a comma",
        ),
        ("11,,AP,10.0.1.1/24,,1,9,1,,", "host bits set"),
        (
            "12,,AP,10.0.0.12,,1,\"1,000\",1,,",
            "Download Max Mbps is `1,000`",
        ),
        ("13,,AP,10.0.0.13,,20,9,1,,pie", "above the maximum"),
        (",,AP,10.0.0.14,,1,9,1,,", "Circuit ID is ``"),
        ("#15,,AP,10.0.0.15,,1,9,1,,", ""),
        ("16,,AP,10.0.0.16,,1,9,1", "the file ends within this row"),
    ];
    let said = remarks(
        format!("{HEADER}\n{}", rows.map(|it| it.0).join("\n")),
        NETWORK,
    );
    let mut line = 2;
    for (row, fault) in rows {
        let told = said
            .lines()
            .find(|it| it.contains(&format!("d.csv, line {line}: ")));
        assert_eq!(
            told.is_some_and(|it| it.contains(fault)),
            !fault.is_empty(),
            "{row}: {said}"
        );
        line += row.lines().count();
    }
    // Circuits 1, 2, 3, 7, 9, 11 and 13. The first has two addresses, and 11 has none.
    assert!(said.contains("7 circuits with 7 addresses"), "{said}");
}

#[test]
fn a_site_keeps_its_circuits_though_its_rate_or_its_name_is_at_fault() {
    let network = r#"{"1": {"virtual": true, "children": {"AP": {"downloadBandwidthMbps": 0, "uploadBandwidthMbps": 5}}}}"#;
    let said = remarks(format!("{HEADER}\n1,,AP,10.0.0.1,,1,9,1,,\n"), network);
    for words in [
        "node AP: downloadBandwidthMbps is 0",
        "this one is now 1 (2)",
        "faults: 2",
    ] {
        assert!(said.contains(words), "{said}");
    }
}

#[test]
fn a_file_that_cannot_be_used_at_all_is_refused_with_the_cause() {
    let deep = r#"{"a":{"children":"#.repeat(31) + "{}" + &"}}".repeat(31);
    for (devices, network, cause) in [
        (String::new(), NETWORK, "it is empty"),
        (
            "id,ip\n".into(),
            NETWORK,
            "no line has a column `Circuit ID`",
        ),
        (
            HEADER.replace("Upload Max", "Up"),
            NETWORK,
            "no column `Upload Max Mbps`",
        ),
        (
            HEADER.replace("IPv6", "IPv4"),
            NETWORK,
            "two columns `IPv4`",
        ),
        (
            HEADER.to_owned() + &"\n".repeat(500_002),
            NETWORK,
            "at most 500000",
        ),
        (HEADER.into(), &NETWORK[..30], "EOF while parsing"),
        (HEADER.into(), &deep, "at most 30 levels"),
    ] {
        assert_refused(check(devices, network), &[cause]);
    }
}

#[test]
fn vlans_are_for_a_bridge_with_one_port() {
    let port = "[[port]]\ninterface = 'a'\nvlans = [10, 20]\n";
    assert!(
        accepted(super::check(format!("mode = 'bridge'\n{port}"))).contains("vlans = [10, 20]")
    );
    assert_refused(super::check(port), &["mode = \"bridge\""]);
    assert_refused(
        super::check(port.replace("20", "10")),
        &["two different VLAN ids"],
    );
}
