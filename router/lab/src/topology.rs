//! Networks of namespaces that are linked to nothing else, and the processes in them. The lab, the
//! demo, the tests and the benchmarks all build on these. Everything cleans up when dropped.

mod claim;
mod dumbbell;
mod household;
mod identity;
mod namespace;
mod process;
mod weir;

pub use claim::remove_unclaimed;
pub use dumbbell::{Dumbbell, Host};
#[doc(hidden)]
pub use household::Household;
pub(crate) use identity::Identity;
pub use namespace::{Namespace, require_root};
pub use process::{Process, output, peak_resident, poll_until};
pub use weir::Weir;
