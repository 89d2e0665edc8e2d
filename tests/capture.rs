//! `weir capture` as tshark reads it, and the records that it shares with `weir trace`.

use std::collections::{BTreeMap, BTreeSet};
use std::fs;
use std::io::Read;
use std::net::UdpSocket;
use std::path::{Path, PathBuf};
use std::process::{Command, Stdio};
use std::thread;
use std::time::{Duration, Instant};

use nix::sys::signal::{Signal, kill};
use nix::unistd::Pid;
use weir_router::lab::topology::{Dumbbell, Process, output};
use weir_router::protocol::current::PortStats;

use crate::host::{directions, gateway};
use crate::support::{self, Iperf3, Rig, ports};

/// Starts to capture `wan0`, and waits until the router records.
pub fn start(rig: &Rig, options: &[&str]) -> (Process, PathBuf) {
    let file = rig.router.folder().join("wan0.pcapng");
    let mut command = rig.weir.command("capture");
    command.args(["--port", "wan0", "--out"]).arg(&file);
    let capture = rig.router.spawn_command(command.args(options)).unwrap();
    let has_header = || fs::metadata(&file).is_ok_and(|file| file.len() > 0);
    support::wait_until("the capture has begun", has_header);
    (capture, file)
}

pub fn tshark(file: &Path, filter: &str, fields: &[&str]) -> String {
    let mut command = Command::new("tshark");
    command
        .args(["-n", "-T", "fields", "-Y", filter, "-r"])
        .arg(file);
    output(command.args(fields.iter().flat_map(|field| ["-e", field]))).unwrap()
}

fn verdicts(file: &Path) -> BTreeMap<String, u64> {
    let mut counts = BTreeMap::new();
    for comment in tshark(file, "frame", &["frame.comment"]).lines() {
        let verdict = comment.split(['=', ' ']).nth(1).unwrap();
        *counts.entry(verdict.into()).or_default() += 1;
    }
    counts
}

/// What the port has counted between two readings, as verdicts.
fn counted(before: &PortStats, after: &PortStats) -> BTreeMap<String, u64> {
    let drops = after.drops.iter();
    let drops = drops.map(|(reason, count)| (reason.clone(), count - before.drops[reason]));
    let marks = after.marks - before.marks;
    let sent = after.sent_packets - before.sent_packets - marks;
    let all = drops.chain([("sent".into(), sent), ("marked".into(), marks)]);
    all.filter(|&(_, count)| count > 0).collect()
}

fn wait_until_empty(rig: &Rig) {
    support::wait_until("the port is empty", || rig.stats().pool.held == 0);
}

#[test]
fn tshark_counts_what_stats_does_whatever_the_reason() {
    let Some(_turn) = support::root() else { return };
    let dumbbell = Dumbbell::bridged("").unwrap();
    // Its chatter would come at any time.
    for host in dumbbell.hosts() {
        let _ = host.sysctl("net.ipv6.conf.all.disable_ipv6", 1);
    }
    dumbbell.router.ip("link set wan0 mtu 1400").unwrap();
    let neighbour = format!("{} lladdr 02:00:00:00:00:09", dumbbell.receiver.ipv4);
    let neighbour = format!("neighbour replace {neighbour} dev eth0");
    dumbbell.sender.ip(&neighbour).unwrap();
    let wan0 = "rate = '2mbit'\nlimit = 20\nloss = '30%'\nseed = 1\naqm.kind = 'droptail'";
    let rig = Rig::on(dumbbell, &format!("mode = 'bridge'\n{}", ports("", wan0)));
    let socket = rig.sender.enter(|| UdpSocket::bind("0.0.0.0:0"));
    let socket = socket.unwrap().unwrap();
    let send = |count, length| {
        let before = rig.port("wan0").arrived_packets;
        for _ in 0..count {
            socket
                .send_to(&vec![7; length], (rig.receiver.ipv4, 9))
                .unwrap();
        }
        let have_arrived = || rig.port("wan0").arrived_packets >= before + count;
        support::wait_until("the packets have arrived", have_arrived);
    };
    let (mut capture, file) = start(&rig, &["--snap-length", "100"]);
    let before = rig.port("wan0");

    send(500, 1000);
    send(3, 1472);
    wait_until_empty(&rig);
    rig.set("wan0", "delay=30s loss=0");
    send(4, 10);
    support::wait_until("they are on the line", || {
        rig.port("wan0").delayed_packets == 4
    });
    rig.router.ip("link set wan0 down").unwrap();
    wait_until_empty(&rig);
    send(2, 10);
    let mut expected = counted(&before, &rig.port("wan0"));
    assert!(capture.stop(Signal::SIGINT).unwrap().success());

    let reasons = [
        "link_down",
        "loss",
        "queue_full",
        "reset",
        "sent",
        "too_big",
    ];
    assert!(expected.keys().eq(reasons), "{expected:?}");
    // Those that were dropped from the line had left the queue before.
    *expected.get_mut("sent").unwrap() += 4;
    assert_eq!(verdicts(&file), expected);
    assert_eq!(tshark(&file, "_ws.malformed", &["frame.number"]), "");
    let fields = [
        "frame.interface_name",
        "frame.len",
        "frame.cap_len",
        "udp.dstport",
    ];
    let too_big = tshark(&file, r#"frame.comment contains "too_big""#, &fields);
    assert_eq!(too_big, "wan0\t1514\t100\t9\n".repeat(3));
}

#[test]
fn tcp_is_captured_segment_by_segment() {
    let Some(_turn) = support::root() else { return };
    let rig = Rig::router(&ports("", "rate = '20mbit'"));
    let (mut capture, file) = start(&rig, &[]);
    let before = rig.port("wan0");
    Iperf3::start(&rig.sender, &rig.receiver, rig.receiver.ipv4, "--bytes 1M").report();
    support::wait_until("the connections are closed", || {
        let open = rig.sender.run("ss -Htn state connected exclude time-wait");
        open.unwrap().is_empty()
    });
    wait_until_empty(&rig);
    let after = rig.port("wan0");
    assert!(capture.stop(Signal::SIGINT).unwrap().success());

    assert_eq!(verdicts(&file), counted(&before, &after));
    let sent = r#"frame.comment matches "=(sent|marked) " && frame.len == frame.cap_len"#;
    let lengths = tshark(&file, sent, &["ip.len"]);
    let lengths: Vec<u64> = lengths.lines().flat_map(str::parse).collect();
    assert_eq!(lengths.iter().max(), Some(&1500));
    assert_eq!(
        lengths.iter().sum::<u64>(),
        after.sent_bytes - before.sent_bytes
    );
}

#[test]
fn a_reader_that_takes_nothing_loses_records_and_no_packet() {
    let Some(_turn) = support::root() else { return };
    let rig = Rig::router(&ports("", ""));
    let mut capture = rig.weir.command("capture");
    let mut capture = capture.stdout(Stdio::piped()).spawn().unwrap();
    let socket = rig.sender.enter(|| UdpSocket::bind("0.0.0.0:0"));
    let (socket, mut sent) = (socket.unwrap().unwrap(), rig.port("wan0").sent_packets);
    support::wait_until("records are lost", || {
        for _ in 0..500 {
            socket.send_to(&[0; 100], (rig.receiver.ipv4, 9)).unwrap();
        }
        sent += 500;
        support::wait_until("all are sent", || rig.port("wan0").sent_packets >= sent);
        rig.stats().trace_lost > 0
    });
    assert_eq!(rig.port("wan0").drops.values().sum::<u64>(), 0);
    drop(capture.stdout.take());
    assert!(capture.wait().unwrap().success());
}

#[test]
fn a_reader_that_outlasts_the_duration_gets_every_record() {
    const SENT: u64 = 4000;
    const DURATION: Duration = Duration::from_secs(8);

    let Some(_turn) = support::root() else { return };
    let rig = Rig::router(&ports("", ""));
    let readers = ["trace", "capture"].map(|verb| {
        let mut command = rig.weir.command(verb);
        command.args(["--duration", &DURATION.as_secs().to_string()]);
        let mut reader = command.stdout(Stdio::piped()).spawn().unwrap();
        // The heading comes once the router records.
        let mut first = vec![0];
        let pipe = reader.stdout.as_mut().unwrap();
        pipe.read_exact(&mut first).unwrap();
        (reader, first)
    });
    let end = Instant::now() + DURATION;
    let socket = rig.sender.enter(|| UdpSocket::bind("0.0.0.0:0"));
    let (socket, mut sent) = (socket.unwrap().unwrap(), rig.port("wan0").sent_packets);
    for _ in 0..SENT / 500 {
        for _ in 0..500 {
            socket.send_to(&[0; 100], (rig.receiver.ipv4, 9)).unwrap();
        }
        sent += 500;
        support::wait_until("all are sent", || rig.port("wan0").sent_packets >= sent);
    }
    thread::sleep(end.saturating_duration_since(Instant::now()));

    let [trace, capture] = readers.map(|(reader, first)| {
        let rest = reader.wait_with_output().unwrap();
        assert!(rest.status.success());
        [first, rest.stdout].concat()
    });
    let trace = String::from_utf8(trace).unwrap();
    let is_ours = |row: &&str| row.contains(",wan0,") && row.contains(",128,");
    assert_eq!(trace.lines().filter(is_ours).count() as u64, SENT);
    let file = rig.router.folder().join("slow.pcapng");
    fs::write(&file, capture).unwrap();
    let ours = tshark(&file, "udp.dstport == 9 && !icmp", &["frame.number"]);
    assert_eq!(ours.lines().count() as u64, SENT);
}

#[test]
fn the_kernels_drops_are_traced_to_their_queue_past_an_idle_one() {
    let Some(_turn) = support::root() else { return };
    let ports = ports("rate = '1gbit'", "ingress.rate = '1gbit'");
    let rig = Rig::on(gateway(), &format!("mode = 'host'\n{ports}"));
    assert!(rig.stats().port("lan0 ingress").is_none());
    let records = rig.weir.client().unwrap().records().unwrap();
    let stop = records.stopper().unwrap();
    let reader = thread::spawn(move || {
        let overruns = (records.map(Result::unwrap)).filter(|it| it.verdict == "receive_overrun");
        BTreeSet::from_iter(overruns.map(|it| (it.port, it.direction.unwrap())))
    });

    let socket = rig.receiver.enter(|| UdpSocket::bind("0.0.0.0:0"));
    let (socket, weir) = (socket.unwrap().unwrap(), Pid::from_raw(rig.weir.id() as _));
    support::wait_until("a ring has overflowed", || {
        kill(weir, Signal::SIGSTOP).unwrap();
        for _ in 0..6000 {
            socket.send_to(&[0; 100], "10.2.0.1:9").unwrap();
        }
        kill(weir, Signal::SIGCONT).unwrap();
        directions(&rig.weir, "wan0")[1].drops["receive_overrun"] > 0
    });
    stop();
    let expected = BTreeSet::from([("wan0".into(), "ingress".into())]);
    assert_eq!(reader.join().unwrap(), expected);
}
