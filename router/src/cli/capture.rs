//! `weir capture`

use std::fs::File;
use std::io::{self, IsTerminal, Write};
use std::num::NonZeroU32;
use std::path::PathBuf;
use std::time::{Duration, Instant, SystemTime};
use std::{process, thread};

use anyhow::{Context, Result, ensure};
use nix::sys::signal::{SigSet, Signal};
use pcap_file::DataLink;
use pcap_file::pcapng::PcapNgWriter;
use pcap_file::pcapng::blocks::enhanced_packet::{EnhancedPacketBlock, EnhancedPacketOption};
use pcap_file::pcapng::blocks::interface_description::{
    InterfaceDescriptionBlock, InterfaceDescriptionOption, InterfaceTsResolution,
};
use pcap_file::pcapng::blocks::opt_common::CommonOption;
use weir_core::packet::ETHERNET_HEADER;
use weir_core::units::Nanos;
use weir_daemon::caller::Caller;
use weir_daemon::protocol::current::{PortStats, TraceRecord};
use weir_daemon::socket::Records;
use weir_daemon::text;

use super::client::{self, WatchArgs};
use super::trace::Losses;

const EXAMPLES: &str = "\
Examples:
  sudo weir capture --port wan0 --duration 10s --out wan0.pcapng
  sudo weir capture --snap-length 128 | wireshark -k -i -";

/// The most bytes that wait to be written while records keep coming.
const BATCH: usize = 64 << 10;
/// After Ctrl-C: how long the router's last records may take to come, and then to be written.
const LAST_RECORDS: Duration = Duration::from_millis(150);
const LAST_WRITE: Duration = Duration::from_secs(3);

/// Write packets as pcapng, each with its verdict and queue delay as a comment
///
/// tcpdump on a router or a bridge sees none of the traffic that weir carries, and this does. A slow
/// reader loses records, never packets. Losses are counted on standard error.
#[derive(clap::Args)]
#[command(after_help = EXAMPLES)]
pub struct Args {
    /// The file to write, with the rights of the user who called sudo [default: standard output]
    #[arg(long, short = 'w', value_name = "FILE")]
    out: Option<PathBuf>,

    /// Keep at most this many bytes of each frame [default: all]
    #[arg(long, short, value_name = "BYTES", alias = "snaplen")]
    snap_length: Option<NonZeroU32>,

    /// Only the packets of this interface's queues
    #[arg(long, value_name = "INTERFACE")]
    port: Option<String>,

    /// Stop after this many packets
    #[arg(long, value_name = "N")]
    count: Option<usize>,

    /// Stop after this time, such as 10s
    #[arg(long, value_name = "TIME", value_parser = client::period)]
    duration: Option<Nanos>,

    #[command(flatten)]
    router: WatchArgs,
}

pub fn run(args: Args) -> Result<()> {
    let path = args.out.as_ref().filter(|path| path.as_os_str() != "-");
    ensure!(
        path.is_some() || !io::stdout().is_terminal(),
        "a capture is not text; expected --out FILE, or a pipe"
    );
    let mut router = args.router.connect()?;
    let mut stats = router.read_stats()?;
    let now = SystemTime::UNIX_EPOCH.elapsed()?;
    let started = now.saturating_sub(Duration::from_secs_f64(stats.uptime_s));
    client::check_port(&stats, args.port.as_deref())?;
    (stats.ports).retain(|port| {
        args.port
            .as_ref()
            .is_none_or(|name| *name == port.interface)
    });
    let caller = Caller::find()?;
    let create = |path: &PathBuf| {
        File::create(path).with_context(|| format!("cannot write {}", path.display()))
    };
    let out: Box<dyn Write + Send> = match path {
        Some(path) => Box::new(caller.act(|| create(path))?),
        None => Box::new(io::stdout()),
    };

    let mut records = router.frames(args.snap_length)?;
    if let Some(duration) = args.duration {
        records = records.until(Instant::now() + duration.into());
    }
    stop_at_signal(&records)?;
    caller.act(|| write(records, out, &stats.ports, started, &args))
}

/// `started` is the router's start, since 1970.
fn write(
    mut records: Records,
    mut out: impl Write,
    ports: &[PortStats],
    started: Duration,
    args: &Args,
) -> Result<()> {
    // Only whole blocks are written, so that the file can be read at any time.
    let mut blocks = PcapNgWriter::new(Vec::new())?;
    for port in ports {
        blocks.write_pcapng_block(interface(port, args.snap_length))?;
    }
    let mut flush = |bytes: &mut Vec<u8>| {
        let written = out.write_all(bytes).and_then(|()| out.flush());
        bytes.clear();
        written.context("cannot write the capture")
    };
    let mut losses = Losses::default();
    let mut left = args.count.unwrap_or(usize::MAX);
    while left > 0 {
        if records.is_drained() || blocks.get_ref().len() >= BATCH {
            flush(blocks.get_mut())?;
        }
        let Some(record) = losses.next_of(&mut records)? else {
            break;
        };
        let is_its = |port: &PortStats| {
            (&port.interface, &port.direction) == (&record.port, &record.direction)
        };
        if let Some(place) = ports.iter().position(is_its) {
            blocks.write_pcapng_block(packet(record, place as u32, started))?;
            left -= 1;
        }
    }
    flush(blocks.get_mut())
}

fn stop_at_signal(records: &Records) -> Result<()> {
    let signals = SigSet::from_iter([Signal::SIGINT, Signal::SIGTERM]);
    signals.thread_block()?;
    let stop = records.stopper()?;
    thread::Builder::new().spawn(move || {
        let signal = signals.wait().unwrap_or(Signal::SIGTERM);
        thread::sleep(LAST_RECORDS);
        stop();
        // A reader that takes nothing more must not keep the command alive.
        thread::sleep(LAST_WRITE);
        log::warn!("the capture is cut short, since it was read too slowly");
        process::exit(128 + signal as i32)
    })?;
    Ok(())
}

fn interface(port: &PortStats, snap_length: Option<NonZeroU32>) -> InterfaceDescriptionBlock<'_> {
    let mut options = vec![
        InterfaceDescriptionOption::IfName(port.interface.as_str().into()),
        InterfaceDescriptionOption::IfTsResol(InterfaceTsResolution::NANO),
    ];
    let direction = port.direction.as_deref().map(Into::into);
    options.extend(direction.map(InterfaceDescriptionOption::IfDescription));
    InterfaceDescriptionBlock {
        linktype: DataLink::ETHERNET,
        // Wireshark's own limit, which no frame reaches.
        snaplen: snap_length.map_or(u32::MAX, u32::from).min(262_144),
        options,
    }
}

/// `started` is the router's start, since 1970.
fn packet(
    record: TraceRecord,
    interface_id: u32,
    started: Duration,
) -> EnhancedPacketBlock<'static> {
    let (verdict, delay) = (record.verdict, record.delay_ns);
    let class = (record.class).map_or(String::new(), |it| {
        format!(" class={}", text::printable(&it))
    });
    let comment = format!(
        "verdict={verdict} delay_ms={}.{:06} backlog={}{class}",
        delay / 1_000_000,
        delay % 1_000_000,
        record.backlog
    );
    let mut options = vec![EnhancedPacketOption::Common(CommonOption::Comment(
        comment.into(),
    ))];
    options.extend((record.lost > 0).then_some(EnhancedPacketOption::DropCount(record.lost)));
    // A packet whose bytes were not at hand is written as one that was cut to none.
    let unseen = (ETHERNET_HEADER as u32 + record.size, Vec::new());
    let (original_len, bytes) = (record.frame).map_or(unseen, |frame| (frame.length, frame.bytes));
    EnhancedPacketBlock {
        interface_id,
        timestamp: started + Duration::from_nanos(record.time_ns),
        original_len,
        data: bytes.into(),
        options,
    }
}
