//! What the tests share. A test that needs namespaces starts like this:
//!
//! ```ignore
//! let Some(_turn) = support::root() else { return };
//! let rig = Rig::router(&support::ports("", "rate = '10mbit'"));
//! ```

mod traffic;
pub mod wire;

use std::env;
use std::io::Write;
use std::ops::Deref;
use std::path::Path;
use std::process::Command;
use std::sync::{Condvar, Mutex};
use std::time::Duration;

use nix::unistd::Uid;
use weir_router::lab::topology::{Dumbbell, Namespace, Weir, poll_until};
use weir_router::protocol::current::{PortStats, Stats};

pub use traffic::{Iperf3, Ping};

/// The binary under test.
pub const WEIR: &str = env!("CARGO_BIN_EXE_weir");

/// How long to wait for something that should take a moment, on a machine that may be very busy.
pub const PATIENCE: Duration = Duration::from_secs(30);

/// A command that runs the binary under test.
pub fn weir() -> Command {
    Command::new(WEIR)
}

/// Waits until `condition` holds, and fails the test if it never does.
#[track_caller]
pub fn wait_until(what: &str, mut condition: impl FnMut() -> bool) {
    let held = poll_until(PATIENCE, || condition().then_some(()));
    assert!(held.is_some(), "gave up waiting until {what}");
}

/// The sum of some of a namespace's IP counters, by their names in `nstat`.
#[track_caller]
pub fn counters<const N: usize>(namespace: &Namespace, names: [&str; N]) -> u64 {
    let line = format!("nstat --ignore --noupdate --zeros {}", names.join(" "));
    let table = namespace.run(&line).unwrap();
    let value = |name| {
        let mut from_name = table.split_whitespace().skip_while(|word| *word != name);
        from_name.nth(1).expect(&table).parse::<u64>().unwrap()
    };
    names.into_iter().map(value).sum()
}

/// Each namespace test runs a router and traffic, and more of them at once would starve each other.
const SEATS: usize = 2;
static SEATS_TAKEN: Mutex<usize> = Mutex::new(0);
static SEAT_FREED: Condvar = Condvar::new();

/// Leave to run a namespace test, until this is dropped.
#[must_use]
pub struct Turn(usize);

/// Waits for a turn. Without root it says that the test is skipped and gives `None`, unless `CI`
/// or `WEIR_REQUIRE_ROOT` is set: then the test fails.
pub fn root() -> Option<Turn> {
    take_seats(1)
}

/// As [`root`], but no other namespace test runs meanwhile.
pub fn root_alone() -> Option<Turn> {
    take_seats(SEATS)
}

fn take_seats(seats: usize) -> Option<Turn> {
    // Whoever is first in line holds this, so that a test that wants every seat is not overtaken.
    static LINE: Mutex<()> = Mutex::new(());

    if !Uid::effective().is_root() {
        let required = ["CI", "WEIR_REQUIRE_ROOT"]
            .iter()
            .any(|name| env::var_os(name).is_some());
        assert!(!required, "this test needs root: run `cargo xtask test`");
        // The harness would hide `eprintln!` in a test that passes.
        let test = std::thread::current();
        let test = test.name().unwrap_or("a test");
        let mut uncaptured = std::io::stderr();
        writeln!(
            uncaptured,
            "skipped {test}: it needs root, as under `cargo xtask test`"
        )
        .unwrap();
        return None;
    }
    let _first = LINE.lock().unwrap();
    let taken = SEATS_TAKEN.lock().unwrap();
    *SEAT_FREED
        .wait_while(taken, |taken| *taken + seats > SEATS)
        .unwrap() += seats;
    Some(Turn(seats))
}

impl Drop for Turn {
    fn drop(&mut self) {
        *SEATS_TAKEN.lock().unwrap() -= self.0;
        SEAT_FREED.notify_all();
    }
}

/// The config of the dumbbell's two ports, with these lines added to each. `wan0` comes last, so
/// its lines may go on with `[port.aqm]`.
pub fn ports(lan0: &str, wan0: &str) -> String {
    format!("[[port]]\ninterface = 'lan0'\n{lan0}\n[[port]]\ninterface = 'wan0'\n{wan0}\n")
}

/// Starts the binary under test in any namespace. `config` leaves out `socket`.
#[track_caller]
pub fn start_weir(namespace: &Namespace, config: &str) -> Weir {
    Weir::start(Path::new(WEIR), namespace, config).unwrap()
}

/// Starts `binary` under `env` and a wrapper such as `setpriv`, and does not wait for it.
#[track_caller]
pub fn spawn_under(
    wrapper: &str,
    binary: impl AsRef<Path>,
    router: &Namespace,
    config: &str,
) -> Weir {
    let mut launcher = router.command("env");
    launcher
        .args(wrapper.split_whitespace())
        .arg(binary.as_ref());
    Weir::spawn(Path::new(WEIR), launcher, router, config).unwrap()
}

/// A dumbbell with weir running in it. A test that fails shows the router's log.
pub struct Rig {
    pub weir: Weir,
    pub dumbbell: Dumbbell,
}

impl Rig {
    /// In router mode, with every neighbour known. `config` leaves out `mode` and `socket`.
    #[track_caller]
    pub fn router(config: &str) -> Self {
        let dumbbell = Dumbbell::routed("").unwrap();
        dumbbell.resolve_neighbours().unwrap();
        Self::on(dumbbell, &format!("mode = 'router'\n{config}"))
    }

    /// In bridge mode. `config` leaves out `mode` and `socket`.
    #[track_caller]
    pub fn bridge(config: &str) -> Self {
        Self::on(
            Dumbbell::bridged("").unwrap(),
            &format!("mode = 'bridge'\n{config}"),
        )
    }

    /// On a dumbbell that the test has prepared. `config` leaves out `socket`.
    #[track_caller]
    pub fn on(dumbbell: Dumbbell, config: &str) -> Self {
        Self {
            weir: start_weir(&dumbbell.router, config),
            dumbbell,
        }
    }

    #[track_caller]
    pub fn stats(&self) -> Stats {
        self.weir.client().unwrap().read_stats().unwrap()
    }

    /// The statistics of one port.
    #[track_caller]
    pub fn port(&self, interface: &str) -> PortStats {
        self.stats().port(interface).expect("no such port").clone()
    }

    /// Runs `weir set PORT CHANGES…`, which must succeed.
    #[track_caller]
    pub fn set(&self, port: &str, changes: &str) {
        let mut command = self.weir.command("set");
        weir_router::lab::topology::output(command.arg(port).args(changes.split_whitespace()))
            .unwrap();
    }
}

impl Deref for Rig {
    type Target = Dumbbell;

    fn deref(&self) -> &Dumbbell {
        &self.dumbbell
    }
}

impl Drop for Rig {
    fn drop(&mut self) {
        if std::thread::panicking() {
            eprintln!("the router's log:\n{}", self.weir.log());
        }
    }
}
