//! What releases made public and weir itself no longer uses.

use crate::egress::Egress;

// No frame is ever pinned, so it does not matter whether one may move.
impl<F> Unpin for Egress<F> {}
