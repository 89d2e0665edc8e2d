//! Faults that a test can ask a debug build for, to see that the router survives them.

use strum::IntoStaticStr;

#[derive(Clone, Copy, IntoStaticStr)]
pub enum Sabotage {
    /// A worker panics at its first frame.
    #[strum(serialize = "WEIR_PANIC_ON_FRAME")]
    PanicOnFrame,
    /// Zero-copy gets buffers of 2 KiB, to which igb cuts frames.
    #[strum(serialize = "WEIR_SMALL_BUFFERS")]
    SmallBuffers,
    /// Zero-copy is bound whatever stands against it. Under generic XDP, igb then sends nothing.
    #[strum(serialize = "WEIR_FORCE_ZERO_COPY")]
    ForceZeroCopy,
    /// The rehearsal for super-packets finds that what is left to the kernel is lost.
    #[strum(serialize = "WEIR_NO_WAY_BACK")]
    NoWayBack,
}

/// Whether the fault's environment variable is set. Never, in a release build.
pub fn is_asked(fault: Sabotage) -> bool {
    cfg!(debug_assertions) && std::env::var_os(<&str>::from(fault)).is_some()
}
