//! Reads the labels that host mode's tc programs put on frames.

use aya::maps::{HashMap, MapData};

use super::abi::{Covered, Label};

/// The label of a frame that has come by a detour.
#[inline]
pub(crate) fn read(frame: &[u8]) -> Option<Label> {
    let (words, _) = frame.as_chunks();
    Label::from_words(words.first_chunk()?.map(u32::from_ne_bytes))
}

/// What the labels cover, by their tickets.
pub(crate) struct Labels(pub(super) HashMap<MapData, u32, Covered>);

impl Labels {
    /// Gives a copy of a frame its Ethernet addresses back.
    pub fn uncover(&self, frame: &mut [u8]) {
        if let Some(covered) = read(frame).and_then(|label| self.0.get(&label.ticket, 0).ok()) {
            frame[..size_of::<Label>()].copy_from_slice(
                &covered.map(u32::to_ne_bytes).as_flattened()[..size_of::<Label>()],
            );
        }
    }
}
