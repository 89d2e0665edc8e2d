//! `weir show`, `set` and `reload`: the config of a running router.

use std::io::{self, Write};

use anyhow::Result;
use weir_daemon::config;

use super::client::{self, SocketArgs};

const SHOW_EXAMPLES: &str = "\
Examples:
  sudo weir show
  sudo weir show > tuned.toml    # keep the live changes";

const SET_EXAMPLES: &str = "\
Examples:
  sudo weir set wan0 rate=20mbit aqm.kind=codel aqm.target=10ms
  sudo weir set wan0 ingress.rate=80mbit
  sudo weir set wan0 limit=default
  sudo weir set --class guests to.rate=10mbit
  weir set both outage=10s    # behind a `weir link`; hold=2s keeps the packets";

const RELOAD_EXAMPLES: &str = "\
Example:
  weir check /etc/weir/weir.toml && sudo weir reload";

#[derive(clap::Subcommand)]
pub enum Command {
    /// Print the running config, in a form that loads again
    #[command(after_help = SHOW_EXAMPLES)]
    Show(SocketArgs),

    /// Change a port or a class while it runs, all or nothing
    ///
    /// The keys are those of a [[port]] in the config file, with `aqm.` before those of [port.aqm].
    /// In host mode, `ingress.` before a key changes what arrives. The config file itself is not changed.
    #[command(after_help = SET_EXAMPLES, after_long_help = keys_and_examples())]
    Set {
        /// The port's interface, `both` for a link's two directions, or with --class the class's name
        port: String,

        /// Change a class, by the keys of a [[class]]; giving a new one its match adds it
        #[arg(long)]
        class: bool,

        /// Remove the class
        #[arg(long, requires = "class", conflicts_with = "changes")]
        remove: bool,

        /// A key and its new value, or `default` to reset it
        #[arg(value_name = "KEY=VALUE", required_unless_present = "remove", value_parser = config::parse_change)]
        changes: Vec<(String, String)>,

        #[command(flatten)]
        router: SocketArgs,
    },

    /// Have the router read its config file again, as SIGHUP does
    ///
    /// The file replaces every change made with `weir set`. If it is wrong, nothing changes.
    #[command(after_help = RELOAD_EXAMPLES)]
    Reload {
        /// Go ahead although most of the subscribers' circuits would vanish
        #[arg(long)]
        force: bool,

        #[command(flatten)]
        router: SocketArgs,
    },
}

fn keys_and_examples() -> String {
    let keys =
        config::PortConfig::help().filter(|key| !["interface", "vlans"].contains(&&*key.name));
    let keys = keys.map(|key| {
        let indent = " ".repeat(10);
        let (name, meaning, values, default) = (&key.name, &key.meaning, &key.values, &key.default);
        format!("  {name}\n{indent}{meaning}\n{indent}[takes: {values}] [default: {default}]\n")
    });
    format!("Keys:\n{}\n{SET_EXAMPLES}", keys.collect::<String>())
}

pub fn run(command: Command) -> Result<()> {
    let warnings = match command {
        Command::Show(router) => {
            let config = router.connect()?.show()?;
            return Ok(io::stdout().write_all(config.as_bytes())?);
        }
        Command::Set {
            port,
            class: true,
            remove,
            changes,
            router,
        } => (router.connect()?).set_class(&port, (!remove).then_some(changes))?,
        Command::Set {
            port,
            changes,
            router,
            ..
        } => client::set(&mut router.connect()?, &port, changes)?,
        Command::Reload {
            force: true,
            router,
        } => router.connect()?.force_reload()?,
        Command::Reload { router, .. } => router.connect()?.reload()?,
    };
    for warning in warnings {
        log::warn!("{warning}");
    }
    Ok(())
}
