//! A driver's queues and offloads, through the generic netlink family `ethtool`.

use std::io;

use netlink_sys::protocols::NETLINK_GENERIC;

use super::netlink::{Netlink, Untyped, Value, attribute, nested, text_attribute};

const GENERIC_HEADER: usize = 4;

// The numbers of linux/ethtool_netlink.h.
const FEATURES_GET: u8 = 11;
const FEATURES_SET: u8 = 12;
const CHANNELS_GET: u8 = 17;
const HEADER: u16 = 1;
const HEADER_DEVICE_INDEX: u16 = 1;
const FEATURES_WANTED: u16 = 3;
const FEATURES_CHANGEABLE: u16 = 2;
const FEATURES_ACTIVE: u16 = 4;
const CHANNELS_RX: u16 = 6;
const CHANNELS_TX: u16 = 7;
const CHANNELS_COMBINED: u16 = 9;
const BITSET_NO_MASK: u16 = 1;
const BITSET_BITS: u16 = 3;
const BIT: u16 = 1;
const BIT_NAME: u16 = 2;
const BIT_SET: u16 = 3;

/// An offload that is switched on.
pub struct Offload {
    /// The kernel's name for it, which `ethtool -K` accepts.
    pub name: String,
    /// The driver cannot switch it off.
    pub fixed: bool,
}

/// The number of receive queues in use, if the driver tells.
pub fn receive_queues(index: u32) -> Option<u32> {
    queues(index, CHANNELS_RX)
}

/// The same for sending.
pub fn transmit_queues(index: u32) -> Option<u32> {
    queues(index, CHANNELS_TX)
}

fn queues(index: u32, kind: u16) -> Option<u32> {
    let answer = ask(CHANNELS_GET, index, &[]).ok()?;
    let count = |kind| Value(&answer).get(kind).number().unwrap_or(0);
    Some(count(kind) + count(CHANNELS_COMBINED)).filter(|&queues| queues > 0)
}

pub fn offloads(index: u32) -> io::Result<Vec<Offload>> {
    let answer = ask(FEATURES_GET, index, &[])?;
    let changeable = set_bits(Value(&answer).get(FEATURES_CHANGEABLE));
    let active = set_bits(Value(&answer).get(FEATURES_ACTIVE));
    let offload = |name| Offload {
        fixed: !changeable.contains(&name),
        name,
    };
    Ok(active.into_iter().map(offload).collect())
}

pub fn switch(index: u32, offload: &str, on: bool) -> io::Result<()> {
    let mut bit = vec![text_attribute(BIT_NAME, offload)];
    bit.extend(on.then(|| attribute(BIT_SET, &[])));
    let wanted = nested(
        FEATURES_WANTED,
        &[nested(BITSET_BITS, &[nested(BIT, &bit)])],
    );
    ask(FEATURES_SET, index, &wanted).map(drop)
}

/// A socket that becomes readable when any driver's settings change.
pub fn monitor() -> io::Result<Netlink> {
    let family = family()?;
    // The groups are numbered from 1, and this family has only one.
    let group = Value(&family)
        .get(libc::CTRL_ATTR_MCAST_GROUPS as u16)
        .get(1)
        .get(libc::CTRL_ATTR_MCAST_GRP_ID as u16)
        .number();
    Netlink::subscribe(NETLINK_GENERIC, group.as_slice())
}

fn set_bits(bitset: Value) -> Vec<String> {
    let lists_only_set_bits = bitset.has(BITSET_NO_MASK);
    let bits = bitset.get(BITSET_BITS).all(BIT);
    bits.filter(|bit| lists_only_set_bits || bit.has(BIT_SET))
        .map(|bit| bit.get(BIT_NAME).text())
        .collect()
}

fn ask(command: u8, index: u32, attributes: &[u8]) -> io::Result<Vec<u8>> {
    let family = family()?;
    let id = Value(&family).get(libc::CTRL_ATTR_FAMILY_ID as u16).0;
    let id = u16::from_ne_bytes(id.try_into().map_err(io::Error::other)?);
    let device = attribute(HEADER_DEVICE_INDEX, &index.to_ne_bytes());
    let header = nested(HEADER, &[device]);
    generic(id, command, &[&header, attributes].concat())
}

fn family() -> io::Result<Vec<u8>> {
    let name = text_attribute(libc::CTRL_ATTR_FAMILY_NAME as u16, "ethtool");
    generic(
        libc::GENL_ID_CTRL as u16,
        libc::CTRL_CMD_GETFAMILY as u8,
        &name,
    )
}

/// Sends a command to a family, and returns the attributes of its answer.
fn generic(family: u16, command: u8, attributes: &[u8]) -> io::Result<Vec<u8>> {
    let header: [u8; GENERIC_HEADER] = [command, 1, 0, 0];
    let request = Untyped::new(family, [&header, attributes].concat());
    let answers = Netlink::open(NETLINK_GENERIC)?.request(request)?;
    let payload = answers.first().map_or(&[][..], Untyped::payload);
    Ok(Value::after(GENERIC_HEADER, payload).0.to_vec())
}
