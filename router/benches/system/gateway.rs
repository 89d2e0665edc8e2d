//! Host mode: beside CAKE behind a bloated modem, and beside router mode with nothing to hold back.

mod modem;
mod unshaped;

use std::io::{self, Write};

use anyhow::{Context, Result};
use clap::ValueEnum;
use weir_core::units::Rate;
use weir_router::lab::topology::Namespace;

use crate::harness::Scale;
use crate::virtual_time;

#[derive(Clone, Copy, PartialEq, ValueEnum)]
enum Part {
    /// Delay under load and goodput, beside CAKE in virtual time
    Modem,
    /// One TCP flow, on this machine's own kernel
    Unshaped,
}

#[derive(clap::Args)]
pub struct Args {
    #[arg(long, value_delimiter = ',', default_value = "modem,unshaped")]
    parts: Vec<Part>,
    /// The modem's rate towards the server
    #[arg(long, default_value = "5mbit")]
    upload: Rate,
    /// The modem's rate from the server
    #[arg(long, default_value = "16mbit")]
    download: Rate,
    #[command(flatten)]
    scale: Scale,
}

pub fn run(args: Args) -> Result<()> {
    if virtual_time::task().is_some() {
        return modem::run(&args);
    }
    if args.parts.contains(&Part::Modem) {
        virtual_time::run("modem", |line, _| Ok(writeln!(io::stdout(), "{line}")?))?;
    }
    // This one is last, because it pins the thread, and the guest would inherit that.
    if args.parts.contains(&Part::Unshaped) {
        unshaped::run(args.scale)?;
    }
    Ok(())
}

/// The goodput of Cubic in Mbit/s, as iperf3 with these options measures it.
fn goodput([client, server]: [&Namespace; 2], to: &str, port: u16, options: &str) -> Result<f64> {
    let _server = server.iperf3_server(port)?;
    let line = format!("iperf3 --client {to} --port {port} --congestion cubic --json {options}");
    let report: serde_json::Value = serde_json::from_str(&client.run(&line)?)?;
    let bits = report["end"]["sum_received"]["bits_per_second"].as_f64();
    Ok(bits.with_context(|| format!("iperf3 failed: {}", report["error"]))? / 1e6)
}
