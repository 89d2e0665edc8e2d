//! A bridge on one port, between two VLANs.

use super::port::PortConfig;
use super::refusal::Refusal;
use super::top_level::Config;

impl Config {
    /// The two that it joins, if it is such a bridge.
    pub(crate) fn vlans(&self) -> Option<[u16; 2]> {
        Some(self.ports.first()?.vlans?.0)
    }

    /// A refusal comes with its port.
    pub(super) fn check_vlans(&self) -> Result<(), (Option<usize>, Refusal)> {
        let is_right = self.mode.forwarding().takes_every_frame && self.ports.len() == 1;
        let reason =
            "this joins two VLANs of one port; expected mode = \"bridge\", and no other port";
        match self
            .ports
            .iter()
            .position(|it| it.vlans.is_some() && !is_right)
        {
            Some(port) => Err((Some(port), Refusal::new("vlans", "", reason))),
            None => Ok(()),
        }
    }

    pub(super) fn keep_vlans(&self, new: &Self) -> Result<(), Refusal> {
        let is_same = |(old, new): (&PortConfig, &PortConfig)| old.vlans == new.vlans;
        match self.ports.iter().zip(&new.ports).all(is_same) {
            true => Ok(()),
            false => Err(Refusal::new(
                "vlans",
                "",
                "this cannot change while weir runs; restart it",
            )),
        }
    }
}
