//! Released methods of types that weir still uses.

use anyhow::{Context, Result};

use crate::control::links::Links;
use crate::dataplane::sockets::Sockets;
use crate::sys::abi::MAX_SOCKETS;
use crate::sys::xsk::Receiver;

impl Links {
    /// Tells the program which socket serves which queue.
    #[deprecated(note = "`Links::bind` opens the sockets and registers them")]
    pub fn register(&mut self, sockets: &Sockets) -> Result<()> {
        let receivers = sockets.ports.iter().flatten().flat_map(|port| {
            let whole = port.whole.as_ref().map(|whole| &whole.receiver);
            port.receivers.iter().chain(whole)
        });
        for (slot, receiver) in (0..).zip(receivers) {
            let registered = self.program.set_socket(slot, receiver);
            registered.with_context(|| format!("at most {MAX_SOCKETS} receive queues fit"))?;
        }
        Ok(())
    }
}

impl Receiver {
    /// Frames that the kernel had no buffer for, since the last call.
    #[deprecated(note = "a `Report` has them, as `Loss::ReceiveOverrun`")]
    pub fn take_overruns(&mut self) -> u64 {
        self.take_shortages().overruns
    }
}
