//! Finds the netfilter rules that XDP forwarding would skip.
//!
//! nftables, which holds the rules of `iptables-nft` too, and legacy iptables are read into one
//! model. A rule is taken to match unless it names an interface that is not a port, so an error is
//! on the side of refusing.

mod legacy;
mod nftables;
mod rules;

use anyhow::{Context, Result};

pub(super) use self::nftables::flowtables;
use self::rules::Effect;
pub(super) use self::rules::Flowtable;
use super::finding::{Finding, Severity};
use super::link::Interface;

/// One finding for each chain that acts on packets forwarded between `ports`.
pub fn findings(ports: &[Interface], bypass_firewall: bool) -> Result<Vec<Finding>> {
    let mut tables = nftables::tables(ports).context("cannot read the nftables rules")?;
    tables.extend(legacy::tables().context("cannot read the iptables rules")?);

    let mut findings = Vec::new();
    for table in &tables {
        for (chain, policy) in &table.entries {
            let effect = table.effect(chain, ports).max(*policy);
            let verb = match effect {
                Effect::None => continue,
                Effect::Touches => "marks, logs or edits",
                Effect::Translates => "applies NAT to",
                Effect::Filters => "filters",
            };
            let what = format!(
                "the firewall {verb} forwarded traffic ({}, chain {chain}), and XDP forwarding \
                 skips netfilter",
                table.name
            );
            let remove = format!("remove the rules that `{}` shows", table.listing);
            findings.push(match effect {
                Effect::Touches if bypass_firewall => Finding::new(Severity::Note, what, remove),
                Effect::Touches => Finding::new(Severity::Warning, what, remove),
                _ => skipped(what, &remove, bypass_firewall),
            });
        }
    }
    if findings.is_empty() {
        findings.push(Finding::fine("no firewall rule acts on forwarded traffic"));
    }
    Ok(findings)
}

/// Whether the firewall has anywhere for NAT rules, or cannot be read.
pub fn may_translate() -> bool {
    nftables::has_nat_chain().unwrap_or(true) || legacy::has_nat_table()
}

/// A protection that weir would skip, which is fatal unless the config accepts that.
pub(super) fn skipped(what: String, remove: &str, bypass_firewall: bool) -> Finding {
    if bypass_firewall {
        let what = format!("{what}, as bypass_firewall allows");
        return Finding::new(Severity::Note, what, remove);
    }
    let remedy = format!(
        "{remove}, keep it working with `mode = \"host\"`, or accept that with \
         `bypass_firewall = true` in the config"
    );
    Finding::new(Severity::Fatal, what, remedy)
}
