//! A link outlasts its command until what that sent has arrived.

use std::io::{Read, Write};
use std::net::{TcpListener, UdpSocket};
use std::process::Stdio;
use std::time::Instant;
use std::{fs, iter, thread};

use nix::sys::signal::Signal;
use weir_router::lab::topology::{Namespace, output};

use super::{link, run, start, stderr, with_usual_signals};
use crate::support::{self, PATIENCE, WEIR};

/// Sends more than 100 kbit/s carry in a minute, into a buffer that takes it all at once.
const TOO_MUCH: &str = "sysctl -q net.ipv4.tcp_wmem='4000000 4000000 4000000'
                        bash -c 'head -c 1000000 /dev/zero > /dev/tcp/$WEIR_BASE/7000'";
const GIVING_UP: &str = "undelivered";

fn listen(caller: &Namespace) -> TcpListener {
    let listener = caller.enter(|| TcpListener::bind("0.0.0.0:7000"));
    listener.unwrap().unwrap()
}

/// A server that reads one connection to its end, closes it, and gives the number of bytes.
fn sink(caller: &Namespace) -> thread::JoinHandle<Option<usize>> {
    let listener = listen(caller);
    thread::spawn(move || {
        let (mut client, _) = listener.accept().ok()?;
        client.set_read_timeout(Some(PATIENCE)).ok()?;
        client.read_to_end(&mut Vec::new()).ok()
    })
}

#[test]
fn a_stream_arrives_whole_and_is_closed() {
    let Some(_turn) = support::root() else { return };
    let send = "head -c 200000 /dev/zero";
    for script in [
        format!("bash -c '{send} > /dev/tcp/$WEIR_BASE/7000'"),
        // The socket is closed only when the process that was left behind is ended.
        format!("bash -c 'exec 3> /dev/tcp/$WEIR_BASE/7000; {send} >&3; sleep 60 &'"),
    ] {
        let caller = Namespace::new("caller").unwrap();
        let server = sink(&caller);
        run(&caller, "--up 4mbit --rtt 100ms", &script);
        assert_eq!(server.join().unwrap(), Some(200_000));
    }
}

#[test]
fn datagrams_arrive_and_a_peer_that_goes_on_does_not_hold_the_link() {
    let Some(_turn) = support::root() else { return };
    let caller = Namespace::new("caller").unwrap();
    // It never closes the connection that the kernel accepts for it.
    let _listener = listen(&caller);
    let socket = caller.enter(|| UdpSocket::bind("0.0.0.0:7000"));
    let socket = socket.unwrap().unwrap();
    socket.set_nonblocking(true).unwrap();
    let script = "echo ready $WEIR_ADDRESS; sleep 1; bash -c ': > /dev/tcp/$WEIR_BASE/7000'";
    let mut pinged = start(&caller, "--rtt 600ms", script);
    let line = pinged.log().replace("ready", "ping -q -i 0.02 -w 30");
    let ping = caller.spawn(&line).unwrap();
    assert!(pinged.wait(PATIENCE).unwrap().success());
    assert!(!pinged.log().contains(GIVING_UP), "{}", pinged.log());
    drop(ping);

    let script = "bash -c 'for n in {1..50}; do printf %500s > /dev/udp/$WEIR_BASE/7000; done'";
    run(
        &caller,
        "--up 1mbit --aqm droptail --set limit=100 --rtt 200ms",
        script,
    );
    let arrived = || socket.recv(&mut [0; 1000]).ok();
    assert_eq!(iter::from_fn(arrived).sum::<usize>(), 50 * 500);
}

#[test]
fn the_wait_is_bounded() {
    let Some(_turn) = support::root() else { return };
    let caller = Namespace::new("caller").unwrap();
    let _server = sink(&caller);
    let since = Instant::now();
    let script = format!("{TOO_MUCH}; exit 5");
    let done = link(&caller, "--up 100kbit", &script).output().unwrap();
    assert_eq!(done.status.code(), Some(5), "{done:?}");
    assert!(stderr(&done).contains(GIVING_UP), "{done:?}");
    // All of it would take 80 s.
    assert!((20..60).contains(&since.elapsed().as_secs()));
}

#[test]
fn a_second_ctrl_c_ends_the_wait() {
    let Some(_turn) = support::root() else { return };
    for nesting in [String::new(), format!("{WEIR} link")] {
        let caller = Namespace::new("caller").unwrap();
        let _server = sink(&caller);
        let [script, screen] = ["script", "screen"].map(|name| caller.folder().join(name));
        fs::write(&script, format!("{TOO_MUCH}; echo ready; exec sleep 60")).unwrap();
        let script = script.display();
        let line = format!("exec {WEIR} link --up 100kbit {nesting} sh {script}");
        let mut terminal = with_usual_signals(&caller, "script");
        terminal.args(["--quiet", "--return", "--command", &line, "/dev/null"]);
        terminal.env_remove("SUDO_UID").stdin(Stdio::piped());
        terminal.stdout(fs::File::create(&screen).unwrap());
        let mut terminal = terminal.spawn().unwrap();
        let mut keyboard = terminal.stdin.take().unwrap();
        let shown = || fs::read_to_string(&screen).unwrap();
        for cue in ["ready", "still delivering"] {
            support::wait_until(cue, || shown().contains(cue));
            keyboard.write_all(b"\x03").unwrap();
        }
        assert_eq!(terminal.wait().unwrap().code(), Some(130), "{}", shown());
        assert_eq!(shown().matches("still delivering").count(), 1);
        assert!(!shown().contains(GIVING_UP), "{}", shown());
    }
}

#[test]
fn packets_that_the_end_finds_on_their_way_are_not_logged_as_drops() {
    let Some(_turn) = support::root() else { return };
    let caller = Namespace::new("caller").unwrap();
    let (name, log) = (caller.name(), caller.folder().join("log"));
    // Each takes most of a second to leave the queue, and then far longer to arrive.
    let options = format!(
        "--name {name} --down 12kbit --aqm droptail --set limit=100 --set down.delay=10s \
         --down-log {}",
        log.display()
    );
    let mut link = start(&caller, &options, "echo ready $WEIR_ADDRESS; exec sleep 60");
    let printed = link.log();
    let address = printed.split_whitespace().last().unwrap();
    let socket = caller.enter(|| UdpSocket::bind("0.0.0.0:0"));
    let socket = socket.unwrap().unwrap();
    for _ in 0..50 {
        socket.send_to(&[0; 1000], (address, 9)).unwrap();
    }
    support::wait_until("the link has them all, and one has left the queue", || {
        let stats = output(support::weir().args(["stats", "--json", "--link", name]));
        let stats: serde_json::Value = serde_json::from_str(&stats.unwrap()).unwrap();
        let down = &stats["ports"][0];
        down["arrived_packets"] == 50 && down["delayed_packets"] != 0
    });
    link.stop(Signal::SIGTERM).unwrap();
    let log = fs::read_to_string(log).unwrap();
    let counts = [" + ", " + 1028\n", " d "].map(|event| log.matches(event).count());
    assert_eq!(counts, [50, 50, 0], "{log}");
}
