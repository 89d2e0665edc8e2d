//! In host mode, tells the tc programs which packets a lane has any use for, if it has only classes.
//! The others stay in the kernel.

use std::collections::BTreeSet;
use std::net::{IpAddr, Ipv4Addr};

use anyhow::Result;
use ipnet::Ipv4Subnets;
use weir_core::classes::{Class, Layout};

use super::router::Router;
use crate::host;
use crate::sys::abi::{self, Mesh};

/// The first so many bits of a key.
type Hole = (u32, abi::SieveKey);

fn hole(lane: usize, class: &Class, mesh: Mesh, (address, length): (IpAddr, u8)) -> Hole {
    let mut words = [0; 4];
    let bytes = match address {
        IpAddr::V4(address) => address.octets().to_vec(),
        IpAddr::V6(address) => address.octets().to_vec(),
    };
    for (word, bytes) in words.iter_mut().zip(bytes.as_chunks().0) {
        *word = u32::from_ne_bytes(*bytes);
    }
    let key = abi::sieve_key(lane as u32, class.end as u8, mesh, address.is_ipv6(), words);
    (32 + u32::from(length), key)
}

/// All that any class could match, or `None` if that may be any packet.
fn holes(lane: usize, layout: &Layout) -> Option<BTreeSet<Hole>> {
    let (default, classes) = layout.classes().split_first()?;
    let most = abi::MOST_HOLES as usize;
    let acts = default.line.is_some() || default.rate.or(default.host_rate).is_some();
    if acts || classes.len() > most {
        return None;
    }
    let anywhere = [IpAddr::from([0; 4]), IpAddr::from([0; 16])].map(|it| (it, 0));
    let mut holes = BTreeSet::new();
    for class in classes {
        let (mesh, prefixes) = match (class.prefixes.is_empty(), class.services.is_empty()) {
            // A connection's mark is not known here.
            (true, true) if class.mark.is_some() => return None,
            (_, true) => (Mesh::Address, &class.prefixes[..]),
            (true, false) => (Mesh::Server, &anywhere[..]),
            (false, false) => (Mesh::Server, &class.prefixes[..]),
        };
        holes.extend(prefixes.iter().map(|&it| hole(lane, class, mesh, it)));
        for service in &class.services {
            // As an address, a range falls into prefixes in the usual way.
            let spell = |port: u16| Ipv4Addr::from_bits(abi::service(service.protocol, port));
            let ranges = Ipv4Subnets::new(
                spell(*service.ports.start()),
                spell(*service.ports.end()),
                0,
            );
            holes.extend(ranges.map(|it| {
                hole(
                    lane,
                    class,
                    Mesh::Service,
                    (it.addr().into(), it.prefix_len()),
                )
            }));
        }
    }
    (holes.len() <= most).then_some(holes)
}

impl Router {
    /// A sieve is widened at once. It is narrowed only while its lane is empty, or the packets that
    /// then stay in the kernel would overtake those of their flows that it holds.
    pub(super) fn fit_sieves(&mut self) -> Result<()> {
        // Behind a NAT, a class matches an address that the packet does not show.
        let translates = std::cell::LazyCell::new(host::may_translate);
        let is_host = self.links.takes_detours();
        for (index, lane) in self.config.lanes().enumerate().filter(|_| is_host) {
            let layout = self
                .classes
                .layouts
                .of(index)
                .filter(|_| lane.config.has_only_classes());
            let holes = layout
                .and_then(|it| holes(index, it))
                .filter(|_| !*translates);
            let sample = &self.report.ports[index].sample;
            let is_empty = sample.backlog_packets + sample.in_delay_line == 0;
            (self.links.program.sieves).fit(index as u32, holes, is_empty)?;
        }
        Ok(())
    }
}
