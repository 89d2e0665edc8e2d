//! The ports, and the socket that serves each of their receive queues.

use aya_ebpf::bindings::BPF_F_MMAPABLE;
use aya_ebpf::macros::map;
use aya_ebpf::maps::{Array, XskMap};
use aya_ebpf::programs::XdpContext;

use crate::abi::{self, Exception, Port};
use crate::waiting;

/// A hash map would cost a hundred instructions a frame. See [`abi::port_slots`].
#[map]
static PORTS: Array<Port> = Array::with_max_entries(abi::PORT_SLOTS, 0);

#[map]
static SOCKETS: XskMap = XskMap::with_max_entries(abi::MAX_SOCKETS, 0);

/// By socket: the frames sent to it, and how far the worker lets that count go.
#[map]
static GATES: Array<[u32; 2]> = Array::with_max_entries(abi::MAX_SOCKETS, BPF_F_MMAPABLE);

/// The port on the interface with this index.
#[inline(always)]
pub fn find(interface: u32) -> Option<&'static Port> {
    for slot in abi::port_slots(interface) {
        let port = PORTS.get(slot)?;
        if port.interface == interface {
            return Some(port);
        }
        if port.interface == 0 {
            break;
        }
    }
    None
}

/// Chooses the socket. The frame moves only when the program returns this action.
#[inline(always)]
pub fn redirect(context: &XdpContext, port: &Port) -> Result<u32, Exception> {
    let queue = context.rx_queue_index();
    if queue >= port.queues {
        return Err(Exception::NoSocket);
    }
    let slot = port.first_socket + queue;
    let action = SOCKETS.redirect(slot, 0).map_err(|_| Exception::NoSocket)?;
    if !waiting::join(context, port.index, queue) {
        return Err(Exception::NoSocket);
    }
    if port.gated != 0
        && let Some(gate) = GATES.get_ptr_mut(slot)
    {
        // SAFETY: an array's entries live as long as the program. Only this queue writes the first
        // count, and only its worker the second.
        unsafe {
            let [delivered, allowed] = gate.read();
            if allowed.wrapping_sub(delivered) as i32 <= 0 {
                return Err(Exception::Overrun);
            }
            gate.cast::<u32>().write_volatile(delivered.wrapping_add(1));
        }
    }
    Ok(action)
}
