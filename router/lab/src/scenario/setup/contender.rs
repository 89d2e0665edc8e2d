//! An `[[aqm]]` that is no queue of the bottleneck's own: one of the kernel's qdiscs, or a shaper in
//! front of it.

use weir_core::settings::{AUTOMATIC, Resolved};
use weir_daemon::config::{self, ASSUMED_MTU, PortConfig};

use crate::qdisc::Qdisc;
use crate::scenario::fault::Fault;
use crate::scenario::file::File;

/// Refuses the keys that a qdisc could not follow, since it would then not run on equal terms.
pub fn check(file: &File, index: usize) -> Result<(), Fault> {
    if !file.aqm[index].contains_key("qdisc") {
        return Ok(());
    }
    let only = |table: &toml::Table, place: String, allowed: &[&str]| {
        let other = table.keys().find(|key| !allowed.contains(&key.as_str()));
        other.map_or(Ok(()), |key| {
            let allowed = allowed.join(", ");
            let message = format!("a `qdisc` cannot follow `{key}`; expected only {allowed} here");
            Err(Fault::new(format!("{place}.{key}"), message))
        })
    };
    only(&file.aqm[index], format!("aqm.{index}"), &["qdisc", "name"])?;
    only(
        &file.bottleneck,
        "bottleneck".into(),
        &["rate", "overhead", "limit"],
    )?;
    (file.change.iter().zip(0..))
        .try_for_each(|(change, at)| only(&change.set, format!("change.{at}.set"), &["rate"]))
}

/// Whether it has a rate of its own. It then runs at each sender, and the bottleneck is a plain queue.
pub fn is_in_front(file: &File, index: usize) -> bool {
    file.aqm[index].contains_key("rate")
}

/// A key of an `[[aqm]]`, as a port spells it.
pub fn port_key(key: &str) -> String {
    match ["scheduler", "rate"].contains(&key) || AUTOMATIC.contains(&key) {
        true => key.into(),
        false => format!("aqm.{key}"),
    }
}

/// The keys of a shaper in front of the bottleneck.
pub fn front(file: &File, index: usize) -> Result<Option<Vec<(String, String)>>, Fault> {
    if !is_in_front(file, index) {
        return Ok(None);
    }
    let given = config::changes(&file.aqm[index]).into_iter();
    let keys = given.filter(|(key, _)| key != "name");
    let keys = Vec::from_iter(keys.map(|(key, value)| (port_key(&key), value)));
    let port = PortConfig::new("eth0").with_changes(&keys);
    port.and_then(|port| port.resolve(ASSUMED_MTU))
        .map_err(|refusal| {
            let key = refusal.key.trim_start_matches("aqm.");
            Fault::new(format!("aqm.{index}.{key}"), refusal.to_string())
        })?;
    Ok(Some(keys))
}

pub fn qdisc(file: &File, index: usize, port: &Resolved) -> Result<Option<Qdisc>, Fault> {
    let read = |given: &toml::Value| {
        let overhead = port.settings.overhead.unwrap_or_default();
        let qdisc = given.as_str().and_then(|text| Qdisc::new(text, overhead));
        qdisc.ok_or_else(|| {
            let message = format!("qdisc = {given} is refused; expected tc's words, such as \"cake\" or \"fq_codel target 10ms\"");
            Fault::new(format!("aqm.{index}.qdisc"), message)
        })
    };
    file.aqm[index].get("qdisc").map(read).transpose()
}
