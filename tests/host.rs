//! Host mode, on a gateway that translates addresses and has a firewall.
//!
//! ```text
//!  sender                     router                      receiver
//!  eth0 ───────────────── lan0      wan0 ──────────────── eth0
//!                     masquerade, drop rule, weir         has no route to the sender
//! ```

pub mod control_frames;
pub mod failing_open;
mod inside_hosts;
pub mod interfaces;
pub mod kernel_view;
mod labels;
mod live;
mod looped;
mod names;
pub mod refusals;
mod warnings;

use std::io::{ErrorKind, Read, Write};
use std::net::{IpAddr, TcpListener, TcpStream};
use std::thread;
use std::time::{Duration, Instant};

use socket2::SockRef;
use weir_router::lab::topology::{Dumbbell, Namespace, Weir, output};
use weir_router::protocol::current::PortStats;
use weir_router::socket::Client;

use crate::doctor::shell;
use crate::forwarding::pattern;
use crate::support::{self, Iperf3, PATIENCE, Rig, WEIR};

/// The rates of [`shaped`] in Mbit/s, up and down. An emulated guest can keep up with them.
const MBIT: [u32; 2] = [2, 4];
/// The gateway forwards no TCP to this port.
const FORBIDDEN: u16 = 23;

/// The network, with no weir yet. All that leaves by another way than `lan0` is masqueraded.
pub fn gateway() -> Dumbbell {
    let dumbbell = Dumbbell::routed("").unwrap();
    shell(
        &dumbbell.receiver,
        "ip route del default; ip -6 route del default",
    );
    nft(
        &dumbbell.router,
        &format!(
            "table inet gateway {{
                 counter forbidden {{}}
                 chain out {{
                     type nat hook postrouting priority srcnat
                     iifname lan0 masquerade
                 }}
                 chain through {{
                     type filter hook forward priority filter
                     tcp dport {FORBIDDEN} counter name forbidden drop
                 }}
             }}"
        ),
    );
    dumbbell
}

#[track_caller]
pub fn nft(namespace: &Namespace, rules: &str) {
    output(namespace.command("nft").arg(format!("{rules}\n"))).unwrap();
}

/// The packets of a named nftables counter, given as "FAMILY TABLE NAME".
#[track_caller]
pub fn counted(namespace: &Namespace, counter: &str) -> u64 {
    let listed = namespace.run(&format!("nft list counter {counter}"));
    number_after("packets", &listed.unwrap())
}

#[track_caller]
pub fn number_after(word: &str, text: &str) -> u64 {
    let mut from_word = text.split_whitespace().skip_while(|it| *it != word);
    from_word.nth(1).expect(text).parse().expect(text)
}

/// Host mode on one port, with these lines for what leaves and for what arrives.
pub fn config(port: &str, egress: &str, ingress: &str) -> String {
    format!("mode = 'host'\n[[port]]\ninterface = '{port}'\n{egress}\n[port.ingress]\n{ingress}\n")
}

/// Host mode on one port, at the rates that [`shapes_tcp`] expects.
pub fn shaped(port: &str) -> String {
    let [up, down] = MBIT.map(|mbit| format!("rate = '{mbit}mbit'"));
    config(port, &up, &down)
}

/// What leaves by a port, and what arrives. A direction that is not listed has carried nothing.
#[track_caller]
pub fn directions(weir: &Weir, port: &str) -> [PortStats; 2] {
    let stats = weir.client().unwrap().read_stats().unwrap();
    [port, &format!("{port} ingress")].map(|label| stats.port(label).cloned().unwrap_or_default())
}

/// Whether one packet gets to `address`, and one comes back: a SYN to a closed port, and its reset.
pub fn answers(from: &Namespace, address: impl Into<IpAddr>) -> bool {
    let closed = (address.into(), 1).into();
    let tried = from.enter(|| TcpStream::connect_timeout(&closed, Duration::from_millis(500)));
    (tried.unwrap()).is_err_and(|error| error.kind() == ErrorKind::ConnectionRefused)
}

/// Waits until a round trip goes through both of a port's queues.
#[track_caller]
pub fn wait_for_queues(weir: &Weir, port: &str, from: &Namespace, address: impl Into<IpAddr>) {
    let address = address.into();
    let sent = || directions(weir, port).map(|direction| direction.sent_packets);
    support::wait_until(&format!("{port} queues a round trip to {address}"), || {
        let before = sent();
        answers(from, address) && sent().iter().zip(before).all(|(now, then)| *now > then)
    });
}

/// Sends a quarter of a second's worth of TCP up to `address` in `far`, and then down. Each must
/// arrive intact, through its own queue, and no sooner than the rate of [`shaped`] allows.
#[track_caller]
pub fn shapes_tcp(weir: &Weir, port: &str, [near, far]: [&Namespace; 2], address: IpAddr) {
    wait_for_queues(weir, port, near, address);
    let listener = far.enter(|| TcpListener::bind((address, 0)));
    let listener = listener.unwrap().unwrap();
    let to = listener.local_addr().unwrap();
    let client = near.enter(|| TcpStream::connect_timeout(&to, PATIENCE));
    let ends = [client.unwrap().unwrap(), listener.accept().unwrap().0];
    for (way, mbit) in MBIT.into_iter().enumerate() {
        let data = pattern(mbit as usize * 1_000_000 / 8 / 4);
        let before = directions(weir, port)[way].sent_bytes;
        let took = transfer(&ends[way], &ends[1 - way], &data);
        let what = format!("{} bytes between {} and {to}", data.len(), near.name());
        // The last packet leaves at the start of its time, which for a jumbo frame is 36 ms.
        assert!(took > Duration::from_millis(210), "{what} took {took:?}");
        support::wait_until(&format!("the queue has counted {what}"), || {
            directions(weir, port)[way].sent_bytes >= before + data.len() as u64
        });
    }
}

#[track_caller]
fn transfer(mut from: &TcpStream, mut to: &TcpStream, data: &[u8]) -> Duration {
    SockRef::from(from).set_tcp_congestion(b"cubic").unwrap();
    from.set_write_timeout(Some(PATIENCE)).unwrap();
    to.set_read_timeout(Some(PATIENCE)).unwrap();
    let (start, mut received) = (Instant::now(), vec![0; data.len()]);
    thread::scope(|scope| {
        scope.spawn(|| from.write_all(data).unwrap());
        to.read_exact(&mut received).expect("the stream stalled");
    });
    assert!(received == data, "the stream was damaged");
    start.elapsed()
}

#[test]
fn three_flags_give_forwarded_and_own_tcp_their_rates() {
    let Some(_turn) = support::root() else { return };
    let net = gateway();
    let socket = net.router.folder().join("weir.sock");
    let mut run = net.router.command(WEIR);
    run.args("run --interface wan0 --upload 10mbit --download 30mbit --socket".split(' '));
    let weir = net.router.spawn_command(run.arg(&socket)).unwrap();
    support::wait_until("weir answers", || {
        Client::connect(&socket).is_ok_and(|mut client| client.read_stats().is_ok())
    });
    for from in [&*net.sender, &net.router] {
        for address in net.receiver.addresses() {
            for (direction, rate) in [("", 10.0), ("--reverse", 30.0)] {
                let options = format!("--time 2 --parallel 4 {direction}");
                let mbit = Iperf3::start(from, &net.receiver, address, &options).mbit();
                assert!(
                    (0.6 * rate..rate).contains(&mbit),
                    "{mbit} of {rate} Mbit/s between {} and {address}\n{}",
                    from.name(),
                    weir.log()
                );
            }
        }
    }
}

#[test]
fn the_gateway_still_translates_and_still_drops() {
    let Some(_turn) = support::root() else { return };
    let rig = Rig::on(gateway(), &shaped("wan0"));
    let outside = rig.receiver.gateways();
    for (address, outside) in rig.receiver.addresses().into_iter().zip(outside) {
        wait_for_queues(&rig.weir, "wan0", &rig.sender, address);
        let listen = |port| rig.receiver.enter(|| TcpListener::bind((address, port)));
        let connect = |port, patience| {
            let connect = || TcpStream::connect_timeout(&(address, port).into(), patience);
            rig.sender.enter(connect).unwrap()
        };
        let [open, _forbidden] = [80, FORBIDDEN].map(|port| listen(port).unwrap().unwrap());
        let _stream = connect(80, PATIENCE).unwrap();
        assert_eq!(open.accept().unwrap().1.ip(), outside);

        let before = counted(&rig.router, "inet gateway forbidden");
        let refused = connect(FORBIDDEN, Duration::from_millis(300)).unwrap_err();
        assert_eq!(refused.kind(), ErrorKind::TimedOut);
        assert!(counted(&rig.router, "inet gateway forbidden") > before);
    }
}
