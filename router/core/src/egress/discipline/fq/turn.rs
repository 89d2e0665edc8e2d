//! What is known of the flow that is sending.

use super::tree::Id;
use crate::packet::Class;

/// A flow's turn to send.
#[derive(Clone, Copy, Debug)]
pub(super) struct Turn {
    pub id: Id,
    /// Whether its wait is that of a bulk flow: it neither goes ahead of others nor yields to them.
    pub is_bulk: bool,
    /// The class on whose allowance it goes.
    pub allowance: Class,
    /// See [`QueueView::lag`](crate::aqm::QueueView::lag).
    pub lag: u32,
    /// What its groups have yet to hear of: the bytes that it has been charged, and those that have
    /// left it. They are told once, when it stops sending.
    pub spent: u32,
    pub taken: u32,
}

impl Turn {
    #[inline]
    pub fn new(id: Id, is_bulk: bool, allowance: Class) -> Self {
        Self {
            id,
            is_bulk,
            allowance,
            lag: 0,
            spent: 0,
            taken: 0,
        }
    }
}
