//! The way by which packets reach a worker from a tc hook: an internal veth pair and its programs.
//!
//! Host mode has one for each lane. Router and bridge mode have one for each port, if they carry
//! super-packets whole. `ebpf/src/super_packet.rs` has the picture.

use anyhow::Result;
use aya::programs::XdpMode;

use crate::host::Interface;
use crate::host::veth::{self, Pair};
use crate::sys::program::{Attachment, Program, TcFunction};

/// The XDP program of the inner end is its owner's to attach.
pub struct Inlet {
    programs: Vec<Attachment>,
    pair: Pair,
    /// Takes super-packets, under generic XDP.
    pub outer: Interface,
    /// Takes what the kernel has segmented, under native XDP.
    pub inner: Interface,
}

impl Inlet {
    /// It has no devices until [`Inlet::follow`].
    pub fn reserve(purpose: &str) -> Result<Self> {
        Ok(Self {
            programs: Vec::new(),
            pair: Pair::reserve(purpose)?,
            outer: Interface::default(),
            inner: Interface::default(),
        })
    }

    /// Makes or mends the devices to suit the port. True if they are new, and so have no programs.
    pub fn follow(&mut self, port: &Interface) -> Result<bool> {
        let before = self.outer.index;
        [self.outer, self.inner] = self.pair.ensure(veth::mtu_for(port))?;
        Ok(self.outer.index != before)
    }

    /// Puts the programs on new devices. With `whole`, they carry super-packets.
    pub fn equip(&mut self, program: &mut Program, whole: bool) -> Result<()> {
        let Self { outer, inner, .. } = &*self;
        let mut programs = vec![
            program.hook(TcFunction::Silence, &outer.name)?,
            program.hook(TcFunction::Silence, &inner.name)?,
        ];
        if whole {
            programs.push(program.hook(TcFunction::Spilling, &outer.name)?);
            programs.push(program.attach(outer.index, XdpMode::Skb)?);
        } else {
            programs.push(program.hook(TcFunction::Returning, &outer.name)?);
        }
        self.programs = programs;
        Ok(())
    }
}
