//! The XDP program, which hands transit frames to AF_XDP sockets and all else to the kernel, and in
//! `detour` the tc programs that bring it packets by an internal veth pair.

#![no_std]
#![no_main]

#[allow(dead_code, reason = "the router uses the other half")]
#[path = "../../router/daemon/src/sys/abi.rs"]
mod abi;
mod cut;
mod detour;
mod exception;
mod frame;
mod ipv4;
mod ipv6;
mod loopback;
mod nap;
mod ports;
mod recent;
mod route;
mod super_packet;
mod tc;
mod trunk;
mod waiting;

use aya_ebpf::bindings::xdp_action::{XDP_DROP, XDP_PASS};
use aya_ebpf::macros::xdp;
use aya_ebpf::programs::XdpContext;

use abi::{Exception, Port};
use frame::Ethernet;

/// The kernel lends `bpf_fib_lookup` only to programs with a GPL-compatible licence.
#[unsafe(link_section = "license")]
#[unsafe(no_mangle)]
static LICENSE: [u8; 13] = *b"Dual MIT/GPL\0";

/// Router mode.
#[xdp(frags)]
fn router(context: XdpContext) -> u32 {
    let Some(port) = ports::find(context.ingress_ifindex() as u32) else {
        return XDP_PASS;
    };
    forward(&context, port).unwrap_or_else(|exception| exception::pass(port, exception))
}

/// Bridge mode, and the internal devices of host mode.
#[xdp(frags)]
fn bridge(context: XdpContext) -> u32 {
    let Some(port) = ports::find(context.ingress_ifindex() as u32) else {
        return XDP_DROP;
    };
    cut::check(&context, port, frame::length(&context))
        .and_then(|()| ports::redirect(&context, port))
        .unwrap_or_else(|exception| exception::pass(port, exception))
}

#[inline(always)]
fn forward(context: &XdpContext, port: &Port) -> Result<u32, Exception> {
    let ethernet = frame::at::<Ethernet>(context, 0).ok_or(Exception::NotIp)?;
    if !ethernet.is_for(&port.mac) {
        return Err(Exception::NotUnicast);
    }
    let ether_type = frame::strip_priority_tags(context)?;
    let length = frame::length(context);
    cut::check(context, port, length)?;
    match ether_type {
        frame::IPV4 => ipv4::forward(context, port, length),
        frame::IPV6 => ipv6::forward(context, port, length),
        _ => Err(Exception::NotIp),
    }
}

#[panic_handler]
fn panic(_: &core::panic::PanicInfo) -> ! {
    // The verifier refuses a program that can reach this loop.
    loop {}
}
