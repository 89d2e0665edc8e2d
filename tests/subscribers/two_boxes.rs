//! Two routers read the same files. A site's traffic takes one, and moves to the other when that dies.
//!
//! ```text
//!  core ─┬─ lan0 [first]  wan0 ─┬─ site
//!        └─ lan0 [second] wan0 ─┘
//! ```

use nix::sys::signal::Signal;
use weir_router::lab::topology::{Namespace, Process};
use weir_router::protocol::current::ClassQuery;

use super::files;
use crate::support::{self, Iperf3};

/// Runs OSPF as the manual's walk-through does.
fn bird(router: &Namespace, id: u8, cost: u32) -> Process {
    let folder = router.folder().display();
    let config = format!(
        r#"router id 10.0.0.{id};
        protocol device {{ }}
        protocol kernel {{ ipv4 {{ export all; }}; }}
        protocol ospf v2 {{
            area 0 {{
                interface "own" {{ stub; }};
                interface "lan0", "wan0", "eth*" {{ type pointopoint; cost {cost}; hello 1; dead 4; retransmit 2; }};
            }};
        }}"#
    );
    std::fs::write(format!("{folder}/bird.conf"), config).unwrap();
    (router.spawn(&format!(
        "bird -d -c {folder}/bird.conf -s {folder}/bird.sock"
    )))
    .unwrap()
}

#[test]
fn a_site_keeps_its_plans_when_its_router_dies() {
    let Some(_turn) = support::root() else { return };
    let [first, second, core, site] =
        ["first", "second", "core", "site"].map(|it| Namespace::new(it).unwrap());
    for (end, net) in [(&core, 1), (&site, 2)] {
        end.ip("link add own up type veth peer name own-peer")
            .unwrap();
        end.ip("link set own-peer up").unwrap();
        end.ip(&format!("address add 100.6{}.0.2/24 dev own", 3 + net))
            .unwrap();
        for (router, number) in [(&first, 1), (&second, 2)] {
            let (port, far) = (["lan0", "wan0"][net - 1], format!("eth{number}"));
            router.veth(port, end, &far, "").unwrap();
            router.sysctl("net.ipv4.ip_forward", 1).unwrap();
            router
                .ip(&format!("address add 10.{net}.{number}.1/24 dev {port}"))
                .unwrap();
            end.ip(&format!("address add 10.{net}.{number}.2/24 dev {far}"))
                .unwrap();
        }
    }
    let config = support::ports("", "") + &files(&core, 100.0, &["home,100.65.0.2,4,4".into()]);
    let mut weirs = [&first, &second].map(|it| support::start_weir(it, &config));
    let mut birds = [
        (&first, 1, 10),
        (&second, 2, 100),
        (&core, 3, 10),
        (&site, 4, 10),
    ]
    .map(|(router, id, cost)| bird(router, id, cost));

    for number in [1, 2] {
        support::wait_until("both ends route through one box", || {
            let is_through = |end: &Namespace, to| {
                end.ip(&format!("route get {to}"))
                    .is_ok_and(|it| it.contains(&format!("dev eth{number}")))
            };
            let forwards = |to| {
                [&first, &second][number - 1]
                    .ip(&format!("route get {to}"))
                    .is_ok()
            };
            is_through(&core, "100.65.0.2")
                && is_through(&site, "100.64.0.2")
                && forwards("100.65.0.2")
                && forwards("100.64.0.2")
        });
        let mbit =
            Iperf3::start(&core, &site, [100, 65, 0, 2], "--time 2 --bind 100.64.0.2").mbit();
        assert!((2.0..4.2).contains(&mbit), "{mbit}");
        let query = ClassQuery {
            circuits: true,
            ..ClassQuery::default()
        };
        let home = weirs[number - 1]
            .client()
            .unwrap()
            .classes(query)
            .unwrap()
            .classes
            .remove(0);
        assert!(home.to.sent_bytes > 500_000, "{home:?}");
        if number == 1 {
            // It goes silent, with its links still up.
            weirs[0].stop(Signal::SIGKILL).unwrap();
            birds[0].stop(Signal::SIGKILL).unwrap();
            first.sysctl("net.ipv4.ip_forward", 0).unwrap();
        }
    }
}
