//! Reads the nftables ruleset over netlink.

use std::collections::{BTreeMap, HashMap};
use std::io;

use netlink_sys::protocols::NETLINK_NETFILTER;

use super::rules::{Device, Effect, Flowtable, Rule, Table};
use crate::host::finding::quoted;
use crate::host::link::Interface;
use crate::host::netlink::{Netlink, Untyped, Value};

/// The family, a version and a resource id.
const HEADER: usize = 4;

// The attributes of linux/netfilter/nf_tables.h.
const TABLE_NAME: u16 = 1;
const TABLE_FLAGS: u16 = 2;
const TABLE_DORMANT: u32 = 1;
const CHAIN_NAME: u16 = 3;
const CHAIN_HOOK: u16 = 4;
const CHAIN_POLICY: u16 = 5;
const CHAIN_TYPE: u16 = 7;
const HOOK_NUMBER: u16 = 1;
const HOOK_DEVICE: u16 = 3;
const HOOK_DEVICES: u16 = 4;
const DEVICE_NAME: u16 = 1;
const DEVICE_PREFIX: u16 = 2;
const RULE_CHAIN: u16 = 2;
const RULE_EXPRESSIONS: u16 = 4;
const LIST_ELEMENT: u16 = 1;
const EXPRESSION_NAME: u16 = 1;
const EXPRESSION_DATA: u16 = 2;
const IMMEDIATE_DATA: u16 = 2;
const DATA_VALUE: u16 = 1;
const DATA_VERDICT: u16 = 2;
const VERDICT_CODE: u16 = 1;
const VERDICT_CHAIN: u16 = 2;
const META_KEY: u16 = 2;
const META_SOURCE: u16 = 3;
const COMPARE_OPERATOR: u16 = 2;
const COMPARE_DATA: u16 = 3;
const LOOKUP_DESTINATION: u16 = 3;
const PAYLOAD_SOURCE: u16 = 5;
const CONNECTION_SOURCE: u16 = 4;
const EXTENSION_SOURCE: u16 = 7;
const TARGET_NAME: u16 = 1;
const GET_FLOWTABLE: i32 = 23;
const FLOWTABLE_NAME: u16 = 2;
const FLOWTABLE_HOOK: u16 = 3;
const FLOWTABLE_USES: u16 = 4;
const FLOWTABLE_FLAGS: u16 = 7;
const FLOWTABLE_IN_HARDWARE: u32 = 1;
const FLOWTABLE_DEVICES: u16 = 3;

/// The tables that are not dormant, by family and name, with no chains yet.
fn active_tables() -> io::Result<BTreeMap<(i32, String), Table>> {
    let listed = match dump(libc::NFT_MSG_GETTABLE) {
        // The kernel has no nftables.
        Err(error)
            if matches!(
                error.raw_os_error(),
                Some(libc::EPROTONOSUPPORT | libc::EINVAL)
            ) =>
        {
            return Ok(BTreeMap::new());
        }
        listed => listed?,
    };
    let mut tables = BTreeMap::new();
    for message in &listed {
        let ((family, name), table) = split(message);
        let dormant = table.get(TABLE_FLAGS).big_endian().unwrap_or(0) & TABLE_DORMANT != 0;
        if let Some(word) = family_name(family).filter(|_| !dormant) {
            let table = Table {
                listing: format!("nft list table {word} {}", quoted(&name)),
                name: format!("nftables table {word} {name}"),
                entries: Vec::new(),
                chains: HashMap::new(),
            };
            tables.insert((family, name), table);
        }
    }
    Ok(tables)
}

pub fn tables(ports: &[Interface]) -> io::Result<Vec<Table>> {
    let mut tables = active_tables()?;
    if tables.is_empty() {
        return Ok(Vec::new());
    }
    for message in &dump(libc::NFT_MSG_GETCHAIN)? {
        let (key, chain) = split(message);
        if let Some(table) = tables.get_mut(&key)
            && sees_forwarded(key.0, chain.get(CHAIN_HOOK), ports)
        {
            let policy = match signed(chain.get(CHAIN_POLICY)) {
                Some(libc::NF_DROP) => Effect::Filters,
                _ => Effect::None,
            };
            table.entries.push((chain.get(CHAIN_NAME).text(), policy));
        }
    }
    tables.retain(|_, table| !table.entries.is_empty());
    if !tables.is_empty() {
        for message in &dump(libc::NFT_MSG_GETRULE)? {
            let (key, rule) = split(message);
            if let Some(table) = tables.get_mut(&key) {
                let chain = table.chains.entry(rule.get(RULE_CHAIN).text()).or_default();
                chain.push(read_rule(rule.get(RULE_EXPRESSIONS)));
            }
        }
    }
    Ok(tables.into_values().collect())
}

pub fn has_nat_chain() -> io::Result<bool> {
    let is_nat = |message| split(message).1.get(CHAIN_TYPE).text() == "nat";
    Ok(!active_tables()?.is_empty() && dump(libc::NFT_MSG_GETCHAIN)?.iter().any(is_nat))
}

/// The flowtables that some rule adds flows to.
pub fn flowtables() -> io::Result<Vec<Flowtable>> {
    let tables = active_tables()?;
    if tables.is_empty() {
        return Ok(Vec::new());
    }
    let read = |message| {
        let (key, flowtable) = split(message);
        let number = |kind| flowtable.get(kind).big_endian().unwrap_or(0);
        let table = tables.get(&key).filter(|_| number(FLOWTABLE_USES) > 0)?;
        let name = flowtable.get(FLOWTABLE_NAME).text();
        Some(Flowtable {
            name: format!("flowtable {name} of the {}", table.name),
            devices: devices(flowtable.get(FLOWTABLE_HOOK).get(FLOWTABLE_DEVICES)).collect(),
            in_hardware: number(FLOWTABLE_FLAGS) & FLOWTABLE_IN_HARDWARE != 0,
        })
    };
    Ok(dump(GET_FLOWTABLE)?.iter().filter_map(read).collect())
}

fn dump(command: i32) -> io::Result<Vec<Untyped>> {
    let kind = (libc::NFNL_SUBSYS_NFTABLES << 8 | command) as u16;
    Netlink::open(NETLINK_NETFILTER)?.dump(Untyped::new(kind, vec![0; HEADER]))
}

/// The family and name of the table that a table, chain or rule belongs to, and its attributes.
fn split(message: &Untyped) -> ((i32, String), Value<'_>) {
    let family = message.payload().first().copied().unwrap_or(0);
    let attributes = Value::after(HEADER, message.payload());
    let table = attributes.get(TABLE_NAME).text();
    ((family.into(), table), attributes)
}

fn signed(value: Value) -> Option<i32> {
    value.big_endian().map(u32::cast_signed)
}

/// The families that see routed packets.
fn family_name(family: i32) -> Option<&'static str> {
    match family {
        libc::NFPROTO_INET => Some("inet"),
        libc::NFPROTO_IPV4 => Some("ip"),
        libc::NFPROTO_IPV6 => Some("ip6"),
        libc::NFPROTO_NETDEV => Some("netdev"),
        _ => None,
    }
}

fn sees_forwarded(family: i32, hook: Value, ports: &[Interface]) -> bool {
    match signed(hook.get(HOOK_NUMBER)) {
        None => false,
        Some(number) if family == libc::NFPROTO_NETDEV || number == libc::NF_INET_INGRESS => (hook
            .all(HOOK_DEVICE))
        .map(|name| Device::Name(name.0.to_vec()))
        .chain(devices(hook.get(HOOK_DEVICES)))
        .any(|device| ports.iter().any(|port| device.is(port))),
        Some(number) => !matches!(number, libc::NF_INET_LOCAL_IN | libc::NF_INET_LOCAL_OUT),
    }
}

fn devices(listed: Value) -> impl Iterator<Item = Device> {
    let names = listed.all(DEVICE_NAME).map(|name| name.0.to_vec());
    let prefixes = listed.all(DEVICE_PREFIX).map(|it| it.text().into_bytes());
    names.chain(prefixes).map(Device::Name)
}

fn read_rule(expressions: Value) -> Rule {
    let mut rule = Rule {
        devices: Vec::new(),
        effect: Effect::None,
        jump: None,
    };
    // The key that the expression before this one loaded, if that was a `meta`.
    let mut loaded = None;
    for expression in expressions.all(LIST_ELEMENT) {
        let name = expression.get(EXPRESSION_NAME).text();
        let data = expression.get(EXPRESSION_DATA);
        match name.as_str() {
            // A condition does not hold back what the rule has done before it.
            "cmp" if rule.effect == Effect::None => rule.devices.extend(device(loaded, data)),
            "immediate" => {
                let verdict = data.get(IMMEDIATE_DATA).get(DATA_VERDICT);
                match signed(verdict.get(VERDICT_CODE)) {
                    None | Some(libc::NF_ACCEPT | libc::NFT_RETURN | libc::NFT_CONTINUE) => {}
                    Some(libc::NFT_JUMP | libc::NFT_GOTO) => {
                        rule.jump = Some(verdict.get(VERDICT_CHAIN).text());
                    }
                    Some(_) => rule.effect = Effect::Filters,
                }
            }
            name => rule.effect = rule.effect.max(effect(name, data)),
        }
        loaded = signed(data.get(META_KEY)).filter(|_| name == "meta");
    }
    rule
}

fn device(loaded: Option<i32>, comparison: Value) -> Option<Device> {
    if signed(comparison.get(COMPARE_OPERATOR)) != Some(libc::NFT_CMP_EQ) {
        return None;
    }
    let value = comparison.get(COMPARE_DATA).get(DATA_VALUE);
    match loaded? {
        libc::NFT_META_IIF | libc::NFT_META_OIF => value.number().map(Device::Index),
        libc::NFT_META_IIFNAME | libc::NFT_META_OIFNAME => Some(Device::Name(value.0.to_vec())),
        _ => None,
    }
}

fn effect(expression: &str, data: Value) -> Effect {
    match expression {
        "nat" | "masq" | "redir" | "tproxy" => Effect::Translates,
        "reject" | "queue" | "synproxy" | "fwd" => Effect::Filters,
        // A verdict map, whose elements may be anything.
        "lookup" if signed(data.get(LOOKUP_DESTINATION)) == Some(libc::NFT_REG_VERDICT) => {
            Effect::Filters
        }
        "target" => super::legacy::target_effect(&data.get(TARGET_NAME).text()),
        "log" | "dup" | "dynset" => Effect::Touches,
        "meta" if data.has(META_SOURCE) => Effect::Touches,
        "payload" if data.has(PAYLOAD_SOURCE) => Effect::Touches,
        "ct" if data.has(CONNECTION_SOURCE) => Effect::Touches,
        "exthdr" if data.has(EXTENSION_SOURCE) => Effect::Touches,
        _ => Effect::None,
    }
}
