//! Classes that change while packets wait in them, and the commands that show them.

use std::process::Command;

use serde_json::Value;
use weir_router::lab::topology::output;

use super::class;
use crate::support::{self, Ping, Rig};
use crate::top::Tmux;

const NAME: &str = "a \"far\" <node>";

fn config(classes: &str) -> String {
    support::ports("", "rate = '10mbit'") + classes
}

fn far(keys: &str) -> String {
    config(&format!(
        "[[class]]\nname = '{NAME}'\naddresses = ['10.2.0.2']\n{keys}"
    ))
}

fn set(rig: &Rig, name: &str, changes: &str) -> Command {
    let mut command = rig.weir.command("set");
    command.args(["--class", name]).args(changes.split(' '));
    command
}

#[test]
fn no_packet_is_lost_or_reordered_as_classes_come_move_and_go() {
    let Some(_turn) = support::root() else { return };
    let rig = Rig::router(&config(""));
    let mut ping = Ping::start(&rig.sender, rig.receiver.ipv4, "-c 400 -i 0.004 -w 60");
    while ping.status().is_none() {
        for (name, changes) in [
            (NAME, "addresses=10.2.0.2 to.delay=40ms to.rate=2mbit"),
            ("site", "name=site to.rate=1mbit"),
            (NAME, "parent=site to.delay=5ms to.host_rate=1mbit"),
            (NAME, "--remove"),
            ("site", "--remove"),
        ] {
            output(&mut set(&rig, name, changes)).unwrap();
        }
    }
    let ping = Ping::finish(ping);
    let mut in_place = ping.replies.iter().map(|it| it.0).zip(1..);
    assert_eq!(in_place.find(|(got, due)| got != due), None);
    assert!(ping.replies.len() >= 400);
    assert!(ping.replies.iter().any(|it| it.1 > 5.0), "{}", ping.output);
}

#[test]
fn counters_survive_a_change_and_a_refused_one_changes_nothing() {
    let Some(_turn) = support::root() else { return };
    let rig = Rig::router(&far("to.rate = '1mbit'"));
    let ping_and_expect = |packets| {
        Ping::run(&rig.sender, rig.receiver.ipv4, "-c 5 -i 0.01 -w 20");
        support::wait_until("the pings are counted", || {
            class(&rig, NAME).to.sent_packets == packets
        });
    };
    ping_and_expect(5);
    let moved = far("parent = 'site'\n[[class]]\nname = 'site'\nto.rate = '2mbit'");
    let moved = format!("mode = 'router'\n{moved}");
    rig.weir.rewrite_config(&moved).unwrap();
    output(&mut rig.weir.command("reload")).unwrap();
    ping_and_expect(10);

    for (name, changes, cause) in [
        (NAME, "to.loss=100% parent=nowhere", "no such class"),
        ("site", "--remove", "no such class"),
        ("sight", "to.rate=1mbit", "no class `sight`"),
    ] {
        let error = output(&mut set(&rig, name, changes)).unwrap_err();
        assert!(format!("{error:#}").contains(cause), "{error:#}");
    }
    ping_and_expect(15);

    let json = output(rig.weir.command("classes").arg("--json")).unwrap();
    let listed = &serde_json::from_str::<Value>(&json).unwrap()["classes"][0];
    assert_eq!(listed["name"], NAME);
    // A ping is 84 bytes.
    assert_eq!(listed["to"]["sent_bytes"], 15 * 84);

    let packet = "udp 10.1.0.2:5 > 10.2.0.2:9";
    let which = output(rig.weir.command("classes").args(["--which", packet])).unwrap();
    let placing = format!("wan0: queued in {NAME} (to)");
    assert!(which.contains(&placing), "{which}");

    let top = Tmux::top(rig.weir.socket(), "");
    top.press("c");
    top.expect(&format!("to {NAME} (in site)"));
}
