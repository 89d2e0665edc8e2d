//! weir as users install it. `cargo xtask dist --verify` runs the ignored tests, with the path of
//! what it built in `WEIR_INSTALLED`.

use std::fs;
use std::path::{Path, PathBuf};
use std::process::Command;

use nix::mount::{MsFlags, mount};
use nix::sys::signal::Signal;
use weir_router::lab::topology::{Dumbbell, Namespace, Process, Weir, output, poll_until};
use weir_router::protocol::current::Stats;

use crate::host::{self, failing_open::internal_devices};
use crate::support::{self, Iperf3, PATIENCE};

fn installed() -> PathBuf {
    let path = std::env::var_os("WEIR_INSTALLED");
    path.expect("run `cargo xtask dist --verify`").into()
}

#[track_caller]
fn run(line: &str) -> String {
    let (program, arguments) = line.split_once(' ').unwrap();
    output(Command::new(program).args(arguments.split(' '))).unwrap()
}

fn config(mbit: u32) -> String {
    support::ports("", &format!("rate = '{mbit}mbit'"))
}

/// The kernel would forward too if weir did not, but far faster.
#[track_caller]
fn assert_shaped(dumbbell: &Dumbbell, mbit: f64) {
    let (sender, receiver) = (&dumbbell.sender, &dumbbell.receiver);
    let goodput = Iperf3::start(sender, receiver, receiver.ipv4, "-t 3 -P 2").mbit();
    assert!((0.35 * mbit..1.05 * mbit).contains(&goodput), "{goodput}");
}

#[test]
fn every_command_has_a_man_page_and_completions() {
    let folder = tempfile::tempdir().unwrap();
    let pages = folder.path().join("man1");
    output(support::weir().args(["generate", "man"]).arg(&pages)).unwrap();
    let scripts = ["bash", "zsh", "fish"];
    let scripts = scripts.map(|shell| output(support::weir().args(["generate", shell])).unwrap());
    for verb in ["run", "check", "set", "reload", "stats"] {
        let page = fs::read_to_string(pages.join(format!("weir-{verb}.1"))).unwrap();
        assert!(page.contains(&format!("weir {verb}")), "{page}");
        assert!(scripts.iter().all(|script| script.contains(verb)));
    }
}

#[test]
#[ignore = "run by cargo xtask dist --verify"]
fn a_binary_installed_by_cargo_shapes_tcp() {
    let binary = installed();
    let Some(_turn) = support::root() else { return };
    let dumbbell = Dumbbell::routed("").unwrap();
    dumbbell.resolve_neighbours().unwrap();
    let _weir = Weir::start(&binary, &dumbbell.router, &config(10)).unwrap();
    assert_shaped(&dumbbell, 10.0);
}

/// A systemd that is the first process of a namespace, and starts nothing but what it is asked to.
struct Systemd {
    unshare: Process,
    id: String,
}

impl Systemd {
    fn start(dumbbell: &Dumbbell) -> Self {
        let units = Path::new("/etc/systemd/system");
        fs::create_dir_all(units.join("weir.service.d")).unwrap();
        let alone = "[Unit]\nDefaultDependencies=no\n";
        fs::write(units.join("idle.target"), alone).unwrap();
        let logged = "[Service]\nStandardOutput=append:/tmp/weir.log\n";
        let additions = format!("{alone}{logged}");
        fs::write(units.join("weir.service.d/test.conf"), additions).unwrap();
        // The machine's generators would take long, and add units of their own.
        let line = "env container=test SYSTEMD_GENERATOR_PATH=/nowhere \
                    unshare --pid --mount-proc --kill-child=SIGKILL \
                    /lib/systemd/systemd --unit=idle.target";
        let unshare = dumbbell.router.spawn(line).unwrap();
        let children = format!("/proc/{0}/task/{0}/children", unshare.id());
        let id = poll_until(4 * PATIENCE, || {
            let id = fs::read_to_string(&children).ok()?.trim().to_owned();
            let socket = format!("/proc/{id}/root/run/systemd/private");
            Path::new(&socket).exists().then_some(id)
        });
        Self {
            id: id.unwrap_or_else(|| panic!("systemd did not start: {}", unshare.log())),
            unshare,
        }
    }

    fn try_run(&self, line: &str) -> anyhow::Result<String> {
        let inside = ["--target", &self.id, "--mount", "--pid"];
        output(Command::new("nsenter").args(inside).args(line.split(' ')))
    }

    #[track_caller]
    fn run(&self, line: &str) -> String {
        let log = || fs::read_to_string("/tmp/weir.log").unwrap_or_default();
        match self.try_run(line) {
            Ok(printed) => printed,
            Err(error) => panic!("{error}\n{}", log()),
        }
    }
}

impl Drop for Systemd {
    fn drop(&mut self) {
        // unshare ignores gentler signals while it waits.
        let _ = self.unshare.signal(Signal::SIGKILL);
    }
}

/// Runs systemd-networkd with a file that claims every device whose name starts with `weir`.
fn networkd_leaves_the_internal_devices_alone(router: &Namespace) {
    // Where /sys is read-only, it does not wait for udev.
    let script = "ip link add weird type veth peer name other
        mount -o remount,bind,ro /sys; mount -t tmpfs run /run; mkdir -p /run/systemd/network
        printf '[Match]\nName=weir*\n[Network]\nAddress=10.8.0.1/32\nConfigureWithoutCarrier=yes' \
            >/run/systemd/network/10-greedy.network
        exec /lib/systemd/systemd-networkd";
    let networkd = router.spawn_command(router.command("sh").args(["-ec", script]));
    let networkd = networkd.unwrap();
    let has_taken = || {
        router
            .ip("address")
            .ok()
            .filter(|it| it.contains("10.8.0.1"))
    };
    assert!(
        poll_until(PATIENCE, has_taken).is_some(),
        "{}",
        networkd.log()
    );
    for device in internal_devices(router) {
        assert_eq!(device["addr_info"], serde_json::json!([]), "{device}");
    }
}

#[test]
#[ignore = "run by cargo xtask dist --verify"]
fn the_package_installs_and_its_service_shapes_tcp() {
    let in_guest = Path::new("/run/guest").exists();
    assert!(in_guest, "this changes the machine, so it needs the guest");
    // Triggers would index all of the machine's man pages, for minutes.
    output(
        Command::new("dpkg")
            .args(["--no-triggers", "--install"])
            .arg(installed()),
    )
    .unwrap();
    // Nothing that is installed may need the checkout.
    let checkout = Path::new(env!("CARGO_MANIFEST_DIR")).parent().unwrap();
    std::env::set_current_dir("/").unwrap();
    let empty = Some("tmpfs");
    mount(empty, checkout, empty, MsFlags::empty(), None::<&str>).unwrap();

    let files = run("dpkg --listfiles weir");
    for file in [
        "man1/weir.1.gz",
        "completions/weir",
        "configs/bridge.toml",
        "NetworkManager/conf.d/90-weir.conf",
    ] {
        assert!(files.lines().any(|line| line.ends_with(file)), "{files}");
    }
    run("weir check /etc/weir/weir.toml");
    let mut verify = Command::new("systemd-analyze");
    verify.args([
        "verify",
        "--man=no",
        "--recursive-errors=no",
        "weir.service",
    ]);
    output(&mut verify).unwrap();

    let dumbbell = Dumbbell::routed("").unwrap();
    dumbbell.resolve_neighbours().unwrap();
    let systemd = Systemd::start(&dumbbell);
    let configure = |text: &str| fs::write("/etc/weir/weir.toml", text).unwrap();
    let stats = || serde_json::from_str::<Stats>(&systemd.run("weir stats --json")).unwrap();
    configure(&config(2));
    systemd.run("systemctl start weir");
    assert_eq!(stats().ports[1].rate_bps, Some(2_000_000));
    assert_shaped(&dumbbell, 2.0);

    let fed = || systemd.run("systemctl show --property WatchdogTimestampMonotonic weir");
    let last_fed = fed();
    support::wait_until("weir feeds the watchdog", || fed() != last_fed);

    configure(&config(3));
    systemd.run("systemctl reload weir");
    configure(&config(0));
    assert!(systemd.try_run("systemctl reload weir").is_err());
    assert_eq!(stats().ports[1].rate_bps, Some(3_000_000));

    configure(&host::shaped("wan0"));
    systemd.run("systemctl restart weir");
    let (sender, receiver) = (&dumbbell.sender, &dumbbell.receiver);
    assert_shaped(&dumbbell, 2.0);
    let download = Iperf3::start(sender, receiver, receiver.ipv4, "-t 3 -P 2 -R").mbit();
    assert!((1.4..4.2).contains(&download), "{download}");
    networkd_leaves_the_internal_devices_alone(&dumbbell.router);
    systemd.run("systemctl kill --signal=KILL weir");
    support::wait_until("the service is back", || {
        systemd.run("systemctl show --property NRestarts --value weir") == "1\n"
            && systemd.try_run("weir stats").is_ok()
    });
    assert_eq!(internal_devices(&dumbbell.router).len(), 4);

    // Container images carry this file, which keeps packages from stopping their services.
    run("rm -f /usr/sbin/policy-rc.d");
    systemd.run("dpkg --no-triggers --purge weir");
    assert!(!Path::new("/usr/bin/weir").exists() && !Path::new("/etc/weir").exists());
    assert!(!dumbbell.router.ip("link").unwrap().contains("xdp"));
}
