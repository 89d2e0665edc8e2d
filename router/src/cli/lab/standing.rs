//! `weir lab up` and `weir lab down`

use std::fs;
use std::io::{self, Write};
use std::os::unix::process::parent_id;
use std::path::PathBuf;

use anyhow::{Context, Result};
use weir_daemon::text;
use weir_lab::interrupt::Interrupt;
use weir_lab::scenario::{Options, Scenario, Setup};
use weir_lab::testbed::Testbed;
use weir_lab::topology::{self, Dumbbell};

/// Leave a scenario's dumbbell standing, with no traffic, for your own tools
#[derive(clap::Args)]
#[command(
    after_help = "Examples:\n  sudo weir lab up\n  sudo weir lab up betared-fig9 --aqm codel"
)]
pub struct Up {
    /// A scenario file, or a name from `weir lab list`; the first point of its sweep is used
    #[arg(default_value = "smoke")]
    scenario: PathBuf,

    /// Which of its AQMs, by name [default: the first]
    #[arg(long, value_name = "NAME")]
    aqm: Option<String>,
}

/// Remove what `weir lab up` or a killed lab has left, and end the programs in it
///
/// Labs that are still running, and namespaces that the lab did not make, are left alone.
#[derive(clap::Args)]
#[command(after_help = "Examples:\n  sudo weir lab down\n  sudo weir lab down 4711")]
pub struct Down {
    /// Only this lab: the first number in the names of its namespaces [default: all]
    lab: Option<u32>,
}

pub fn up(args: Up) -> Result<()> {
    let scenario = Scenario::find(&args.scenario, Options::default())?;
    let names = &scenario.manifest.aqms;
    let wanted = args.aqm.as_ref().unwrap_or(&names[0]);
    let mut setups = (0..scenario.manifest.planned_runs)
        .flat_map(|index| scenario.run(index))
        .map(|run| run.setup);
    let setup = setups
        .find(|setup| setup.aqm.eq_ignore_ascii_case(wanted))
        .with_context(|| {
            format!(
                "the scenario has no AQM {wanted:?}; {}",
                text::expected_one_of(wanted, names)
            )
        })?;

    let interrupt = Interrupt::catch()?;
    let testbed = Testbed::new(&std::env::current_exe()?, &setup)?;
    testbed.open(&mut testbed.weir.client()?, &setup)?;
    interrupt.check()?;
    let guide = guide(&testbed, &setup);
    testbed.keep();
    Ok(write!(io::stdout(), "{guide}")?)
}

fn guide(testbed: &Testbed, setup: &Setup) -> String {
    let Dumbbell {
        router,
        sender,
        receiver,
        ..
    } = &testbed.network.dumbbell;
    let senders: String = testbed
        .network
        .senders()
        .map(|(host, access)| {
            format!(
                "  {}: {}, round trip {}\n",
                host.name(),
                host.ipv4,
                access.rtt
            )
        })
        .collect();
    let (address, port, socket) = (
        receiver.ipv4,
        Dumbbell::BOTTLENECK,
        testbed.weir.socket().display(),
    );
    let (router, sender, receiver, kind) = (
        router.name(),
        sender.name(),
        receiver.name(),
        setup.kind_name(),
    );
    // Under sudo, a binary outside the system's folders is not on the PATH.
    let weir = std::env::args().next().filter(|path| {
        path.bytes()
            .all(|byte| byte.is_ascii_alphanumeric() || b"/._-".contains(&byte))
    });
    let weir = weir.as_deref().unwrap_or("weir");
    let lab = std::process::id();
    let enter = match has_own_mounts() {
        true => format!(
            "nsenter --target {} --mount ip netns exec",
            testbed.weir.id()
        ),
        false => "ip netns exec".into(),
    };
    format!(
        "These namespaces are up:
{senders}  {router}: weir, with {kind} on {port}, towards the receiver
  {receiver}: {address}

Send traffic:
  sudo {enter} {receiver} iperf3 --server --daemon
  sudo {enter} {sender} iperf3 --client {address} --congestion cubic --parallel 8
  sudo {enter} {sender} ping -c 5 {address}

Watch the queue, and change it:
  sudo {weir} top --socket {socket}
  sudo {weir} stats --socket {socket}
  sudo {weir} set --socket {socket} {port} aqm.kind=codel

Remove it all:
  sudo {weir} lab down {lab}
"
    )
}

/// As under `ip netns exec`. The namespaces' names are mounts, which the caller then does not see.
fn has_own_mounts() -> bool {
    let mounts = |process| fs::read_link(format!("/proc/{process}/ns/mnt")).ok();
    mounts(parent_id()).is_some_and(|parents| Some(parents) != mounts(std::process::id()))
}

pub fn down(args: Down) -> Result<()> {
    topology::require_root()?;
    let removed = topology::remove_unclaimed(args.lab)?;
    let mut out = io::stdout().lock();
    if removed.is_empty() {
        writeln!(out, "nothing to remove")?;
    }
    Ok(removed
        .iter()
        .try_for_each(|name| writeln!(out, "removed {name}"))?)
}
