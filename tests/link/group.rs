//! The package's sudo rule, under the real sudo. A member gets links, and nothing else.

use std::fs;
use std::process::Command;

use weir_router::lab::topology::{Namespace, output};

use super::{WAIT, assert_round_trips, serve_http, start};
use crate::sudo::{Home, NOBODY, SECRET};
use crate::support::{self, WEIR};

/// A machine on which `nobody` is a member, as one mount namespace sees it.
struct Machine {
    caller: Namespace,
    home: Home,
}

impl Machine {
    fn new() -> Self {
        let (caller, home) = (Namespace::new("caller").unwrap(), Home::new());
        fs::create_dir(home.path("bin")).unwrap();
        home.set_mode("bin", 0o755);
        fs::copy(WEIR, home.path("bin/weir")).unwrap();
        let rule = include_str!("../../xtask/packaging/weir-link")
            .replace("%weir", &format!("%#{NOBODY}"));
        let rule = rule.replace("/usr/bin/weir", home.path("bin/weir").to_str().unwrap());
        fs::write(
            home.path("sudoers"),
            format!("Defaults !fqdn, !pam_acct_mgmt\n{rule}"),
        )
        .unwrap();
        home.set_mode("sudoers", 0o440);
        Self { caller, home }
    }

    fn as_member(&self, script: &str) -> Command {
        let become_member = format!(
            "mount --bind sudoers /etc/sudoers && exec setpriv --reuid {NOBODY} --regid {NOBODY} --clear-groups sh -ec \"$0\""
        );
        let mut command = self.caller.command("unshare");
        command.args(["--mount", "sh", "-c", &become_member, script]);
        let path = format!(
            "{}:/usr/sbin:/usr/bin:/sbin:/bin",
            self.home.path("bin").display()
        );
        command
            .current_dir(self.home.path(""))
            .env("PATH", path)
            .env("no_proxy", "*")
            .env_remove("SUDO_UID");
        command
    }

    #[track_caller]
    fn assert_refuses(&self, script: &str, cause: &str) {
        let refusal = output(&mut self.as_member(script)).unwrap_err().to_string();
        let (_, said) = refusal
            .rsplit_once(&format!("{script:?}"))
            .unwrap_or(("", &refusal));
        assert!(said.contains(cause), "{refusal}");
    }
}

#[test]
fn the_manuals_first_example_passes_without_root() {
    let Some(_turn) = support::root() else { return };
    let machine = Machine::new();
    serve_http(&machine.caller);
    let page = include_str!("../../docs/link.md");
    let example = page
        .split("```")
        .nth(1)
        .unwrap()
        .strip_prefix("sh")
        .unwrap();
    assert!(
        output(&mut machine.as_member(example))
            .unwrap()
            .ends_with("recovered\n")
    );

    let script = "export KEPT='a b'; weir link --rtt 40ms weir link --rtt 40ms sh -c 'ping -qc3 -i.2 $WEIR_BASE; echo $KEPT $(id -u)'";
    let printed = output(&mut machine.as_member(script)).unwrap();
    assert_round_trips(&printed, &[80.0]);
    assert!(printed.ends_with("\na b 65534\n"), "{printed}");
}

#[test]
fn a_member_gains_no_file_process_link_port_or_memory() {
    let Some(_turn) = support::root() else { return };
    let machine = Machine::new();
    let name = machine.caller.name();
    let roots = start(&machine.caller, &format!("--name {name}"), WAIT);
    let process = roots.log().trim().rsplit(' ').next().unwrap().to_owned();
    for (script, cause) in [
        ("weir link --down-log secret true", "under sudo, expected"),
        ("weir link --up-trace secret true", "under sudo, expected"),
        ("weir link --timeline secret true", "under sudo, expected"),
        (
            "ln -s secret s.csv; weir link --plot s.csv true",
            "under sudo, expected",
        ),
        (
            "sudo -n $PWD/bin/weir link --confined --environment secret env",
            "under sudo, expected",
        ),
        ("weir link cat secret", "Permission denied"),
        ("sudo -n $PWD/bin/weir link true", "password"),
        (
            "sudo -n SUDO_UID=0 $PWD/bin/weir link --confined true",
            "not allowed",
        ),
        ("weir link --internet true", "full sudo"),
        ("weir link weir link --internet true", "full sudo"),
        (&format!("weir link --pid {process}"), "not yours"),
        (
            &format!("weir link weir set --link {name} both loss=1%"),
            "only root",
        ),
        ("weir link --expose 80 true", "Permission denied"),
        (
            "weir link --set dataplane.memory=1GiB true",
            "without full sudo",
        ),
        (
            "weir link --up 1mbit weir set up limit=1000000",
            "there is room for",
        ),
        (
            "weir link weir set --class a addresses=10.0.0.1",
            "full sudo",
        ),
    ] {
        machine.assert_refuses(script, cause);
    }
    assert_eq!(
        fs::read_to_string(machine.home.path("secret")).unwrap(),
        SECRET
    );
    assert!(
        !output(&mut machine.as_member("weir link --list"))
            .unwrap()
            .contains(name)
    );
}

#[test]
fn a_member_has_32_links_at_most() {
    let Some(_turn) = support::root_alone() else {
        return;
    };
    let script = "for n in $(seq 32); do weir link sh -c \"touch $n; while [ ! -e end ]; do sleep 1; done\" & done
        for n in $(seq 32); do timeout 60 sh -c \"until [ -e $n ]; do sleep .2; done\"; done
        weir link true || failed=1; touch end; wait; exit $failed";
    Machine::new().assert_refuses(script, "you have 32 links");
}
