//! Reads the tables of legacy iptables and ip6tables, in the layouts of linux/netfilter_ipv4/ip_tables.h
//! and its IPv6 twin.

use std::collections::HashMap;
use std::{fs, io};

use super::rules::{Device, Effect, Rule, Table};
use crate::host::netlink::Value;
use crate::sys::socket_options::{TableQuery, query_iptables};

const STANDARD_TABLES: [&str; 5] = ["filter", "nat", "mangle", "raw", "security"];
/// The built-in chains by hook number. Forwarded packets pass the even ones.
const HOOKS: [&str; 5] = ["PREROUTING", "INPUT", "FORWARD", "OUTPUT", "POSTROUTING"];

const NAME_LENGTH: usize = 32;
const INFO_VALID_HOOKS: usize = 32;
const INFO_HOOK_ENTRIES: usize = 36;
const INFO_SIZE: usize = 80;
const INFO_LENGTH: usize = 84;
/// The table's name and size come before its entries, which hold 64-bit counters.
const ENTRIES: usize = (NAME_LENGTH + 4).next_multiple_of(align_of::<u64>());
const TARGET_NAME: usize = 2;
const TARGET_DATA: usize = 32;
/// A standard target holds the offset of an entry, or a verdict negated and less one.
const ACCEPT: i32 = -libc::NF_ACCEPT - 1;
const RETURN: i32 = -libc::NF_REPEAT - 1;

/// An IP version, and where its entries keep their fields.
struct Family {
    ipv6: bool,
    /// As in the names of its files and modules.
    prefix: &'static str,
    /// Two interface names, in and out, and then their masks.
    interfaces: usize,
    inverted: usize,
    /// The offsets of the entry's target and of the next entry.
    offsets: usize,
}

const FAMILIES: [Family; 2] = [
    Family {
        ipv6: false,
        prefix: "ip",
        interfaces: 16,
        inverted: 83,
        offsets: 88,
    },
    Family {
        ipv6: true,
        prefix: "ip6",
        interfaces: 64,
        inverted: 132,
        offsets: 140,
    },
];

pub fn tables() -> io::Result<Vec<Table>> {
    let mut tables = Vec::new();
    for family in &FAMILIES {
        for name in family.table_names() {
            match family.read(&name) {
                Err(error) if error.kind() == io::ErrorKind::NotFound => {}
                table => tables.push(table?),
            }
        }
    }
    Ok(tables)
}

/// What an iptables target other than a plain verdict does.
pub fn target_effect(name: &str) -> Effect {
    match name {
        "DNAT" | "SNAT" | "MASQUERADE" | "REDIRECT" | "NETMAP" | "TPROXY" | "DNPT" | "SNPT" => {
            Effect::Translates
        }
        "AUDIT" | "CLASSIFY" | "CONNMARK" | "DSCP" | "ECN" | "HL" | "HMARK" | "LOG" | "MARK"
        | "NFLOG" | "SET" | "TCPMSS" | "TCPOPTSTRIP" | "TEE" | "TOS" | "TTL" => Effect::Touches,
        "CHECKSUM" | "CT" | "NOTRACK" | "TRACE" => Effect::None,
        _ => Effect::Filters,
    }
}

pub fn has_nat_table() -> bool {
    FAMILIES
        .iter()
        .flat_map(Family::table_names)
        .any(|it| it == "nat")
}

impl Family {
    /// Asking about a table loads and creates it, so ask only about those that can hold rules.
    fn table_names(&self) -> Vec<String> {
        let prefix = self.prefix;
        match fs::read_to_string(format!("/proc/thread-self/net/{prefix}_tables_names")) {
            Ok(names) => names.lines().map(String::from).collect(),
            // Only root may read that list. Others go by which modules are loaded.
            Err(error) if error.kind() == io::ErrorKind::PermissionDenied => {
                let modules = fs::read_to_string("/proc/modules").unwrap_or_default();
                let loaded = |module: String| modules.lines().any(|line| line.starts_with(&module));
                let built_in = !loaded(format!("{prefix}_tables "));
                let names = STANDARD_TABLES.into_iter().map(String::from);
                names
                    .filter(|name| built_in || loaded(format!("{prefix}table_{name} ")))
                    .collect()
            }
            Err(_) => Vec::new(),
        }
    }

    fn read(&self, name: &str) -> io::Result<Table> {
        let malformed = || io::Error::other(format!("the table {name} has an unknown layout"));
        let mut info = name.as_bytes().to_vec();
        info.resize(INFO_LENGTH, 0);
        query_iptables(self.ipv6, TableQuery::Info, &mut info)?;

        let size = word(&info, INFO_SIZE).ok_or_else(malformed)?;
        let mut entries = [&info[..NAME_LENGTH], &size.to_ne_bytes()].concat();
        entries.resize(ENTRIES + size as usize, 0);
        query_iptables(self.ipv6, TableQuery::Entries, &mut entries)?;
        self.parse(name, &info, &entries[ENTRIES..])
            .ok_or_else(malformed)
    }

    /// A user's chain is known by the offset of its first rule, which is what a jump holds. The
    /// policy of a built-in chain is its last rule.
    fn parse(&self, name: &str, info: &[u8], entries: &[u8]) -> Option<Table> {
        let mut table = Table {
            listing: format!("{}tables-legacy -t {name} -S", self.prefix),
            name: format!("{}tables table {name}", self.prefix),
            entries: Vec::new(),
            chains: HashMap::new(),
        };
        let valid_hooks = word(info, INFO_VALID_HOOKS)?;
        let mut starts = HashMap::new();
        for hook in (0..HOOKS.len()).filter(|hook| valid_hooks >> hook & 1 == 1) {
            let start = word(info, INFO_HOOK_ENTRIES + 4 * hook)?;
            starts.insert(start as usize, HOOKS[hook]);
            if hook % 2 == 0 {
                table.entries.push((HOOKS[hook].into(), Effect::None));
            }
        }

        let (mut offset, mut chain) = (0, String::new());
        while offset < entries.len() {
            if let Some(&built_in) = starts.get(&offset) {
                chain = built_in.into();
            }
            let entry = &entries[offset..];
            let target = entry.get(half_word(entry, self.offsets)?.into()..)?;
            let length = half_word(entry, self.offsets + 2).filter(|&length| length > 0)?;
            offset += usize::from(length);

            let (effect, jump) = match Value(target.get(TARGET_NAME..)?).text().as_str() {
                // This heads a user's chain, and ends the table.
                "ERROR" => {
                    chain = offset.to_string();
                    continue;
                }
                "" => match word(target, TARGET_DATA)?.cast_signed() {
                    ACCEPT | RETURN => (Effect::None, None),
                    ..0 => (Effect::Filters, None),
                    destination => (Effect::None, Some(destination.to_string())),
                },
                name => (target_effect(name), None),
            };
            table.chains.entry(chain.clone()).or_default().push(Rule {
                devices: self.devices(entry)?,
                effect,
                jump,
            });
        }
        Some(table)
    }

    fn devices(&self, entry: &[u8]) -> Option<Vec<Device>> {
        let field = |number| {
            let start = self.interfaces + number * libc::IFNAMSIZ;
            entry.get(start..start + libc::IFNAMSIZ)
        };
        let mut devices = Vec::new();
        for side in 0..2 {
            if entry.get(self.inverted)? >> side & 1 == 0 {
                let compared = field(side + 2)?.iter().take_while(|&&mask| mask != 0);
                devices.push(Device::Name(field(side)?[..compared.count()].to_vec()));
            }
        }
        Some(devices)
    }
}

fn word(bytes: &[u8], offset: usize) -> Option<u32> {
    Some(u32::from_ne_bytes(*bytes.get(offset..)?.first_chunk()?))
}

fn half_word(bytes: &[u8], offset: usize) -> Option<u16> {
    Some(u16::from_ne_bytes(*bytes.get(offset..)?.first_chunk()?))
}
