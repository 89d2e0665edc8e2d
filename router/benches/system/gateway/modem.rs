//! A gateway with NAT, behind a modem whose queues are far too long.
//!
//! ```text
//!  client ── lan0 [NAT, and the contender] wan0 ── [modem: tbf each way] ── [delay] server
//!  10.1.0.2                                    10.2.0.2                          10.3.0.2
//! ```

use std::thread::{self, sleep};
use std::time::Duration;

use anyhow::Result;
use statrs::statistics::{Median, OrderStatistics};
use weir_core::units::Rate;
use weir_router::lab::topology::{Dumbbell, Namespace};

use super::{Args, goodput};
use crate::harness;
use crate::shaper::{MASQUERADE, Shaper, run_script};

const SERVER: &str = "10.3.0.2";
const MODEM_QUEUE: &str = "300ms";
const FLOWS: u32 = 4;
const WARM_UP_S: f64 = 4.0;
const WINDOW_S: f64 = 8.0;
/// Each load's name, and whether it goes up and down.
const LOADS: [(&str, [bool; 2]); 3] = [
    ("Upload", [true, false]),
    ("Download", [false, true]),
    ("Both", [true, true]),
];

/// The client and the server.
type Ends<'a> = [&'a Namespace; 2];

pub fn run(args: &Args) -> Result<()> {
    // As the manual advises.
    let (up, down) = (
        Rate(args.upload.0 / 100 * 95),
        Rate(args.download.0 / 100 * 90),
    );
    let none = Shaper::Qdisc([":".into(), ":".into()]);
    let cake = Shaper::Qdisc([
        format!(
            "ip link add down0 up type ifb
             tc qdisc add dev wan0 root cake bandwidth {}bit
             tc qdisc add dev down0 root cake bandwidth {}bit ingress
             tc qdisc add dev wan0 ingress
             tc filter add dev wan0 ingress matchall action mirred egress redirect dev down0",
            up.0, down.0
        ),
        "tc qdisc del dev wan0 root; tc qdisc del dev wan0 ingress; ip link del down0".into(),
    ]);
    let weir = Shaper::Weir(format!(
        "mode = 'host'\n[[port]]\ninterface = 'wan0'\nrate = '{up}'\ningress.rate = '{down}'"
    ));
    let net = Dumbbell::routed("")?;
    net.sender.ip("link set eth0 gso_max_segs 1")?;
    run_script(
        &net.router,
        &format!("ip route add default via 10.2.0.2\n{MASQUERADE}"),
    )?;
    let server = behind_a_modem(&net.receiver, args)?;
    server.run("tc qdisc add dev eth0 root netem delay 20ms limit 100000")?;
    let mut all = Vec::new();
    for (name, shaper) in [("None", none), ("`cake` and `ifb`", cake), ("weir", weir)] {
        let measure = || rows(name, [&net.sender, &server], args.scale.time_scale);
        all.extend(shaper.around(&net.router, measure)?);
    }

    let title = format!(
        "{FLOWS} Cubic flows for each direction, shaped to {up} and {down} behind a modem of {} and {}",
        args.upload, args.download
    );
    let head = [
        "Shaper",
        "Load",
        "Idle ping, ms",
        "Added: median, ms",
        "Added: p99, ms",
        "Pings lost",
        "Up, Mbit/s",
        "Down, Mbit/s",
    ];
    harness::table(&title, head, all)
}

/// Makes a modem of this namespace, and gives the server beyond it.
fn behind_a_modem(modem: &Namespace, args: &Args) -> Result<Namespace> {
    let server = Namespace::new("server")?;
    modem.veth("line0", &server, "eth0", "gso_max_segs 1")?;
    modem.sysctl("net.ipv4.ip_forward", 1)?;
    modem.ip("address add 10.3.0.1/24 dev line0")?;
    server.ip(&format!("address add {SERVER}/24 dev eth0"))?;
    server.ip("route add default via 10.3.0.1")?;
    for (side, Rate(bits)) in [("line0", args.upload), ("eth0", args.download)] {
        // Two milliseconds' worth, so that a late timer costs the modem no rate.
        let burst = (bits / 4000).max(3028);
        modem.run(&format!(
            "tc qdisc add dev {side} root tbf rate {bits}bit burst {burst} latency {MODEM_QUEUE}"
        ))?;
    }
    Ok(server)
}

fn rows(shaper: &str, ends: Ends, time_scale: f64) -> Result<Vec<[String; 8]>> {
    let seconds = |seconds: f64| (seconds * time_scale).ceil();
    let (warm_up, window) = (seconds(WARM_UP_S), seconds(WINDOW_S));
    let idle = harness::ping(ends[0], SERVER, 1.0)?.1.median();
    let row = |(load, directions): (&str, [bool; 2])| {
        thread::scope(|scope| {
            let flows = [(0, ""), (1, "--reverse")].map(|(way, flag)| {
                let options = format!("-P {FLOWS} --omit {warm_up} --time {window} {flag}");
                let run = move || goodput(ends, SERVER, 5201 + way as u16, &options);
                directions[way].then(|| scope.spawn(run))
            });
            sleep(Duration::from_secs_f64(warm_up));
            let (sent, mut times) = harness::ping(ends[0], SERVER, window)?;
            let [up, down] = flows.map(|flows| match flows {
                Some(flows) => (flows.join().expect("no panic")).map(|it| format!("{it:.2}")),
                None => Ok(String::new()),
            });
            Ok([
                shaper.into(),
                load.into(),
                format!("{idle:.1}"),
                format!("{:.1}", times.median() - idle),
                format!("{:.1}", times.percentile(99) - idle),
                sent.saturating_sub(times.len()).to_string(),
                up?,
                down?,
            ])
        })
    };
    LOADS.into_iter().map(row).collect()
}
