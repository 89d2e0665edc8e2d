//! The command line: one module for each verb, or family of verbs.

mod capabilities;
mod capture;
mod check;
mod classes;
mod client;
mod curve;
mod doctor;
mod flows;
mod generate;
mod lab;
mod link;
mod live;
mod model;
mod run;
mod stats;
mod top;
mod trace;

use std::io::{self, Write};
use std::os::fd::AsFd;
use std::process::ExitCode;

use clap::{ArgAction, CommandFactory, Parser, Subcommand};
use nix::poll::{PollFd, PollFlags, PollTimeout, poll};
use weir_daemon::control::Hopeless;
use weir_daemon::{logging, text};

const EXAMPLES: &str = "\
Examples:
  sudo weir run --port lan0 --port wan0 --rate 50mbit
  sudo weir stats
  sudo weir set wan0 rate=20mbit aqm.target=10ms";

/// A software router that owns the bottleneck queue
#[derive(Parser)]
#[command(name = "weir", version, after_help = EXAMPLES)]
pub struct Cli {
    /// Log more: -v for events, -vv for detail
    #[arg(short, long, global = true, action = ArgAction::Count, display_order = 900)]
    verbose: u8,

    #[command(subcommand)]
    command: Command,
}

#[derive(Subcommand)]
enum Command {
    Run(run::Args),
    Check(check::Args),
    #[command(flatten)]
    Live(live::Command),
    Stats(stats::Args),
    Top(top::Args),
    Flows(flows::Args),
    Classes(classes::Args),
    Trace(trace::Args),
    Capture(capture::Args),
    Link(Box<link::Args>),
    Doctor(doctor::Args),
    Model(Box<model::Args>),
    Curve(curve::Args),
    Lab(lab::Args),
    Generate(generate::Args),
}

impl Command {
    /// `doctor` judges the capabilities that `run` would have. The lab and `link` need root itself.
    fn uses_file_capabilities(&self) -> bool {
        matches!(self, Self::Run(_) | Self::Doctor(_))
    }

    fn run(self) -> anyhow::Result<()> {
        if !self.uses_file_capabilities() {
            capabilities::drop_those_of_the_file()?;
        }
        match self {
            Self::Run(args) => run::run(args),
            Self::Check(args) => check::run(args),
            Self::Live(command) => live::run(command),
            Self::Stats(args) => stats::run(args),
            Self::Top(args) => top::run(args),
            Self::Flows(args) => flows::run(args),
            Self::Classes(args) => classes::run(args),
            Self::Trace(args) => trace::run(args),
            Self::Capture(args) => capture::run(args),
            Self::Link(args) => link::run(*args),
            Self::Doctor(args) => doctor::run(args),
            Self::Model(args) => model::run(*args),
            Self::Curve(args) => curve::run(args),
            Self::Lab(args) => lab::run(args),
            Self::Generate(args) => generate::run(args, Cli::command()),
        }
    }
}

/// Runs the command that the process's arguments name.
///
/// The exit status is 0 on success, 1 on a refusal or failure, 2 for wrong usage, and 3 for a failure
/// of `run` that a service manager should not answer with a restart.
pub fn main() -> ExitCode {
    let cli = Cli::parse();
    logging::start(cli.verbose);
    match cli.command.run() {
        Ok(()) => ExitCode::SUCCESS,
        Err(error) if is_broken_pipe(&error) && reader_has_left() => ExitCode::SUCCESS,
        Err(error) => {
            let message = text::printable_lines(&format!("{error:#}"));
            // With standard error closed too, the status is all that can be said.
            let _ = writeln!(io::stderr(), "error: {message}");
            match error.is::<Hopeless>() {
                true => Hopeless::STATUS.into(),
                false => ExitCode::FAILURE,
            }
        }
    }
}

fn is_broken_pipe(error: &anyhow::Error) -> bool {
    error
        .chain()
        .filter_map(|cause| cause.downcast_ref::<io::Error>())
        .any(|cause| cause.kind() == io::ErrorKind::BrokenPipe)
}

/// Tells a closed standard output from any other broken pipe, which is a real failure.
fn reader_has_left() -> bool {
    let stdout = io::stdout();
    // Errors and hang-ups are reported even when no event is asked for.
    let mut watched = [PollFd::new(stdout.as_fd(), PollFlags::empty())];
    poll(&mut watched, PollTimeout::ZERO) == Ok(1)
}
