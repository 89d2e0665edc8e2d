//! The ECN field of RFC 3168.

use super::{Packet, Version, checksum};

/// The two ECN bits of an IP header.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Ecn {
    /// The transport does not understand marks.
    NotCapable,
    /// ECT(0) or ECT(1).
    Capable,
    /// CE: congestion was met on the way.
    Marked,
}

impl Packet {
    /// How far the ECN bits lie from the low end of the header's second byte.
    fn ecn_shift(self) -> u8 {
        match self.version {
            Version::V4 => 0,
            Version::V6 => 4,
        }
    }

    /// Reads the ECN field.
    pub fn ecn(self, frame: &[u8]) -> Ecn {
        match frame
            .get(self.network + 1)
            .map(|byte| byte >> self.ecn_shift() & 3)
        {
            None | Some(0) => Ecn::NotCapable,
            Some(3) => Ecn::Marked,
            Some(_) => Ecn::Capable,
        }
    }

    /// Sets CE, or returns false and changes nothing if the packet is not ECN-capable.
    ///
    /// The IPv4 checksum is adjusted, not recomputed, so a damaged header stays detectable.
    pub fn mark(self, frame: &mut [u8]) -> bool {
        let capable = self.ecn(frame) != Ecn::NotCapable;
        let (true, Some(header)) = (capable, frame.get_mut(self.network..self.network + 20)) else {
            return false;
        };
        let before = u16::from_be_bytes([header[0], header[1]]);
        header[1] |= 3 << self.ecn_shift();
        let after = u16::from_be_bytes([header[0], header[1]]);
        if self.version == Version::V4 && after != before {
            // RFC 1624, equation 3.
            let old = u16::from_be_bytes([header[10], header[11]]);
            let new = !checksum::fold(u64::from(!old) + u64::from(!before) + u64::from(after));
            header[10..12].copy_from_slice(&new.to_be_bytes());
        }
        true
    }
}
