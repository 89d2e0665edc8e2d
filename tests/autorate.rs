//! The automatic rate, and the warning behind a fixed one, in front of a real modem's queue. How well
//! it steers is tested in the core's virtual time.

use std::net::IpAddr;
use std::time::Duration;

use weir_router::lab::topology::{Household, Weir, output};
use weir_router::protocol::current::{AutoStats, PortStats};

use crate::host::{self, counted, nft};
use crate::metrics;
use crate::support::{self, Iperf3, wait_until};

/// The line's rates in Mbit/s, up and down.
const LINE: [f64; 2] = [3.0, 6.0];

struct Home {
    gateway: Weir,
    _modem: Weir,
    net: Household,
}

impl Home {
    /// The modem counts the echo requests that it forwards, and those among them that are not for
    /// the provider.
    fn new(config: &str) -> Self {
        let net = Household::new().unwrap();
        let [v4, v6] = Household::PROVIDER;
        let rules = format!(
            "table inet seen {{
                 counter probes {{}}
                 counter strays {{}}
                 chain through {{
                     type filter hook forward priority filter
                     icmp type echo-request counter name probes ip daddr != {v4} counter name strays
                     icmpv6 type echo-request counter name probes ip6 daddr != {v6} counter name strays
                 }}
             }}"
        );
        nft(net.modem(), &rules);
        let [up, down] = LINE.map(|mbit| format!("rate = '{mbit}mbit'"));
        Self {
            _modem: support::start_weir(net.modem(), &Household::line_config([&up, &down])),
            gateway: support::start_weir(&net.router, config),
            net,
        }
    }

    fn load(&self, version: usize, options: &str) -> Iperf3 {
        let server: IpAddr = Household::SERVER[version].parse().unwrap();
        Iperf3::start(
            &self.net.sender,
            &self.net.server,
            server,
            &format!("-t 80 -P 4 {options}"),
        )
    }

    fn port(&self, label: &str) -> PortStats {
        let stats = self.gateway.client().unwrap().read_stats().unwrap();
        stats.port(label).unwrap().clone()
    }

    fn auto(&self, label: &str) -> AutoStats {
        self.port(label).auto.unwrap()
    }

    fn counted(&self, name: &str) -> u64 {
        counted(self.net.modem(), &format!("inet seen {name}"))
    }

    #[track_caller]
    fn wait_for_rate(&self, label: &str, mbit: f64) {
        wait_until(
            &format!("{label} runs near {mbit} Mbit/s on a clear line"),
            || {
                let port = self.port(label);
                let is_clear = port.auto.unwrap().line_delay_ms.is_some_and(|it| it < 20.0);
                is_clear && (0.8..1.05).contains(&(port.rate_bps.unwrap() as f64 / 1e6 / mbit))
            },
        );
    }
}

impl Drop for Home {
    fn drop(&mut self) {
        if std::thread::panicking() {
            let stats = self.gateway.command("stats").output().unwrap().stdout;
            eprintln!(
                "{}\n{}",
                self.gateway.log(),
                String::from_utf8_lossy(&stats)
            );
        }
    }
}

#[test]
fn both_directions_find_the_line_from_nothing_and_an_idle_line_is_not_probed() {
    let Some(_turn) = support::root() else { return };
    let ports = host::config("wan0", "rate = 'auto'", "rate = 'auto'");
    let home = Home::new(&format!("metrics = '{}'\n{ports}", metrics::ENDPOINT));
    nft(
        &home.net.router,
        "table inet nat { chain out { type nat hook postrouting priority srcnat; iifname lan0 masquerade; }; }",
    );
    std::thread::sleep(Duration::from_secs(1));
    assert_eq!(
        (home.auto("wan0").reason, home.counted("probes")),
        ("start".into(), 0)
    );
    assert_eq!(home.port("wan0").rate_bps, Some(100_000_000_000));

    let upload = home.load(0, "");
    home.wait_for_rate("wan0", LINE[0]);
    assert_eq!(
        home.auto("wan0 ingress").line_rate_bps,
        None,
        "it has carried only acknowledgements"
    );
    drop(upload);
    let download = home.load(0, "-R");
    home.wait_for_rate("wan0 ingress", LINE[1]);
    // Not the modem, which is the first hop, and not the server.
    assert_eq!(home.auto("wan0").probed, [Household::PROVIDER[0]]);
    let table = output(&mut home.gateway.command("stats")).unwrap();
    assert!(table.contains("the line delivered"), "{table}");
    let served = metrics::scrape(&home.net.router);
    for name in metrics::in_the_manual().filter(|it| metrics::is_of_automatic_rate(it)) {
        assert!(served.contains(&format!("# TYPE {name} ")), "{served}");
    }

    drop(download);
    wait_until("the probes stop", || {
        let before = home.counted("probes");
        std::thread::sleep(Duration::from_millis(1500));
        home.counted("probes") == before
    });
    assert_eq!(home.auto("wan0").probes, home.counted("probes"));
}

#[test]
fn only_the_hosts_in_probe_are_asked_and_silence_holds_the_rate() {
    let Some(_turn) = support::root() else { return };
    let keys = format!(
        "rate = 'auto'\nrate_max = '20mbit'\nprobe = ['{}']",
        Household::PROVIDER[1]
    );
    let home = Home::new(&host::config("wan0", "", &keys));
    assert_eq!(home.port("wan0 ingress").rate_bps, Some(20_000_000));
    let _download = home.load(1, "-R");
    home.wait_for_rate("wan0 ingress", LINE[1]);

    home.net
        .provider
        .sysctl("net.ipv6.icmp.echo_ignore_all", 1)
        .unwrap();
    wait_until("weir warns", || {
        home.port("wan0 ingress").warnings == ["no_signal"]
    });
    let held = home.port("wan0 ingress").rate_bps;
    std::thread::sleep(Duration::from_secs(1));
    assert_eq!(home.port("wan0 ingress").rate_bps, held);
    assert_eq!(home.counted("strays"), 0);
}

#[test]
fn a_router_of_two_ports_follows_both_directions_over_ipv6() {
    let Some(_turn) = support::root() else { return };
    let home = Home::new(&support::ports(
        "rate = 'auto'\ndownstream = true",
        "rate = 'auto'",
    ));
    for (port, options, mbit) in [("lan0", "-R", LINE[1]), ("wan0", "", LINE[0])] {
        let _load = home.load(1, options);
        home.wait_for_rate(port, mbit);
    }
    assert_eq!(home.auto("lan0").probed, [Household::PROVIDER[1]]);
}

#[test]
fn a_fixed_rate_that_is_too_high_is_reported_with_no_probe_and_auto_mends_it() {
    let Some(_turn) = support::root() else { return };
    let home = Home::new(&host::config("wan0", "rate = '20mbit'", "rate = '20mbit'"));
    let _upload = home.load(0, "");
    wait_until("weir warns", || {
        home.port("wan0").warnings == ["queue_elsewhere"]
    });
    let log = home.gateway.log();
    let (_, rate) = log.split_once("the line seems to carry ").expect(&log);
    let rate: weir_core::units::Rate = rate.split(';').next().unwrap().parse().unwrap();
    assert!((0.75..1.25).contains(&(rate.as_mbit() / LINE[0])), "{log}");
    assert_eq!(home.port("wan0 ingress").warnings, [""; 0]);
    assert_eq!(home.counted("probes"), 0);

    let set =
        |changes: &[&str]| output(home.gateway.command("set").arg("wan0").args(changes)).unwrap();
    set(&["rate=auto", "rate_min=1mbit"]);
    home.wait_for_rate("wan0", LINE[0]);
    set(&["aqm.kind=codel"]);
    assert!(
        home.port("wan0").rate_bps < Some(5_000_000),
        "a change keeps the rate that was found"
    );
    let shown = home.gateway.client().unwrap().show().unwrap();
    assert!(
        shown.contains("rate = \"auto\"\nrate_min = \"1mbit\""),
        "{shown}"
    );
    set(&["rate=2mbit"]);
    let port = home.port("wan0");
    assert_eq!((port.rate_bps, port.auto), (Some(2_000_000), None));
}
