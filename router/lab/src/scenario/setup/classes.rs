//! The bottleneck's classes. A scenario's match by group, since the lab chooses addresses and ports.

use toml::{Table, Value};
use weir_daemon::text;

use super::group::Group;
use super::route::Route;
use crate::scenario::fault::Fault;
use crate::scenario::file::File;
use crate::topology::Dumbbell;

/// The receiver's ports tell the groups apart. Each has a block, since iperf3 needs several.
pub const FIRST_PORT: u16 = 2000;
pub const PORTS_PER_GROUP: u16 = 64;

pub(super) fn of(file: &File, groups: &[Group], routes: &[Route]) -> Result<Vec<Table>, Fault> {
    let class = |(index, given): (usize, &Table)| {
        let refuse =
            |key, message: String| Err(Fault::new(format!("class.{index}.{key}"), message));
        if let Some(key) = ["addresses", "ports", "port", "mark"]
            .into_iter()
            .find(|it| given.contains_key(*it))
        {
            return refuse(
                key,
                "the lab chooses those itself; name a [[traffic]] in `group`".into(),
            );
        }
        if file.aqm.iter().any(|aqm| aqm.contains_key("qdisc")) {
            return refuse(
                "name",
                "a `qdisc` cannot follow classes; remove one or the other".into(),
            );
        }
        let mut class = given.clone();
        class.insert("port".into(), Dumbbell::BOTTLENECK.into());
        let Some(name) = class.remove("group") else {
            return Ok(class);
        };
        let name = name.as_str().unwrap_or_default();
        let Some(number) = groups.iter().position(|group| group.name == name) else {
            let expected = text::expected_one_of(name, groups.iter().map(|it| &it.name));
            return refuse(
                "group",
                format!("no [[traffic]] is called {name:?}; {expected}"),
            );
        };
        let first = FIRST_PORT + number as u16 * PORTS_PER_GROUP;
        let ports =
            ["tcp", "udp"].map(|it| format!("{it}/{first}-{}", first + PORTS_PER_GROUP - 1));
        let (key, values) = match routes[number].programs {
            Some(_) => ("addresses", vec![format!("10.4.{number}.2")]),
            None => ("ports", ports.to_vec()),
        };
        class.insert(key.into(), Value::from(values));
        Ok(class)
    };
    file.class.iter().enumerate().map(class).collect()
}
