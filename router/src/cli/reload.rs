//! `weir reload`

use anyhow::Result;

use super::SocketArgs;

const EXAMPLES: &str = "\
Example:
  weir check /etc/weir/weir.toml && sudo weir reload";

/// Have the router read its config file again, as SIGHUP does
///
/// The file replaces every change made with `weir set`. If it is wrong, nothing changes.
#[derive(clap::Args)]
#[command(after_help = EXAMPLES)]
pub struct Args {
    #[command(flatten)]
    router: SocketArgs,
}

pub fn run(args: Args) -> Result<()> {
    for warning in args.router.connect()?.reload()? {
        log::warn!("{warning}");
    }
    Ok(())
}
