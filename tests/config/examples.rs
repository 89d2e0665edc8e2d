//! What the project shows to its users must work.

use std::ffi::OsStr;
use std::fs;
use std::path::PathBuf;

use clap::CommandFactory;
use strum::IntoEnumIterator;
use weir_core::settings::Kind;
use weir_router::cli::Cli;

use super::{accepted, check, check_with, in_project, run, wan0};
use crate::support;

fn files(folder: &str, extension: &str) -> Vec<PathBuf> {
    let paths = fs::read_dir(in_project(folder))
        .unwrap()
        .map(|entry| entry.unwrap().path());
    paths
        .filter(|path| path.extension() == Some(OsStr::new(extension)))
        .collect()
}

#[test]
fn every_example_loads_and_prints_what_loads_again() {
    let examples = files("configs", "toml");
    assert!(examples.len() >= 3);
    for path in examples {
        let output = support::weir().arg("check").arg(&path).output().unwrap();
        assert!(
            !String::from_utf8_lossy(&output.stderr).contains("warning"),
            "{path:?}"
        );
        let effective = accepted(output);
        assert_eq!(accepted(check(&effective)), effective);
    }
}

#[test]
fn every_kind_loads_from_its_name_and_prints_what_loads_again() {
    for kind in Kind::iter() {
        for rate in ["64kbit", "50mbit", "1gbit"] {
            let name = kind.to_string().to_uppercase();
            let flags = format!("check --port a --port b --rate {rate} --aqm {name}");
            let effective = accepted(run(&mut support::weir(), &flags));
            assert_eq!(
                wan0(&effective)["aqm"]["kind"].as_str(),
                Some(&*kind.to_string())
            );
            assert_eq!(accepted(check(&effective)), effective);
        }
    }
}

/// A page may show part of a config. This supplies what such a part leaves out.
fn completed(block: &str) -> Option<String> {
    let table: toml::Table = block.parse().expect(block);
    let has_any = |keys: &[&str]| keys.iter().any(|key| table.contains_key(*key));
    let spare = |name| format!("\n[[port]]\ninterface = '{name}'\n");
    let shaped = spare("spare0") + &spare("spare1") + "rate = '50mbit'\n";
    Some(match table.get("port") {
        Some(toml::Value::Array(ports)) if ports.len() > 1 => block.to_owned(),
        Some(toml::Value::Array(_)) => block.to_owned() + &spare("spare0"),
        Some(_) => shaped + block,
        None if table.contains_key("class") && !table.contains_key("mode") => {
            format!("mode = 'host'{}rate = '1gbit'\n{block}", spare("wan0"))
        }
        None if has_any(&[
            "mode",
            "socket",
            "socket_group",
            "bypass_firewall",
            "metrics",
            "dataplane",
        ]) =>
        {
            block.to_owned() + &shaped
        }
        // A scenario, which the lab's tests load, or a Cargo manifest.
        None => return None,
    })
}

#[test]
fn every_config_in_the_docs_loads() {
    let mut loaded = 0;
    for page in [files(".", "md"), files("docs", "md")].concat() {
        let text = fs::read_to_string(&page).unwrap();
        let blocks = text
            .split("```toml\n")
            .skip(1)
            .filter_map(|rest| rest.split("```").next());
        for config in blocks.filter_map(completed) {
            let trace = config
                .lines()
                .find_map(|line| line.strip_prefix("rate_trace = ")?.split('"').nth(1));
            let trace = trace.map(|name| (name, b"0,10mbit\n1,20mbit\n".as_slice()));
            let subscribers: [(_, &[u8]); 2] = [
                (
                    "isp/ShapedDevices.csv",
                    include_bytes!("../../configs/isp/ShapedDevices.csv"),
                ),
                (
                    "isp/network.json",
                    include_bytes!("../../configs/isp/network.json"),
                ),
            ];
            let output = check_with(&config, &[trace.as_slice(), &subscribers].concat());
            assert!(
                output.status.success(),
                "{page:?}: {}",
                String::from_utf8_lossy(&output.stderr)
            );
            loaded += 1;
        }
    }
    assert!(loaded >= 2);
}

#[test]
fn every_help_has_an_example() {
    let mut commands = vec![(String::new(), Cli::command())];
    while let Some((path, command)) = commands.pop() {
        let help = accepted(run(support::weir().args(path.split_whitespace()), "--help"));
        let examples = help
            .split_once("Example")
            .map_or("", |(_, examples)| examples);
        assert!(
            examples.contains(&format!("weir{path}")),
            "no example of `weir{path}`: {help}"
        );
        for verb in command.get_subcommands().filter(|verb| !verb.is_hide_set()) {
            commands.push((format!("{path} {}", verb.get_name()), verb.clone()));
        }
    }
}
