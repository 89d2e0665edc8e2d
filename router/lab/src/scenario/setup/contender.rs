//! An `[[aqm]]` that names one of the kernel's qdiscs.

use weir_core::settings::Resolved;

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
