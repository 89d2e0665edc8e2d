//! The processors that weir is built and tried for.

#[derive(Clone, Copy, PartialEq)]
pub enum Architecture {
    /// This machine's.
    Amd64,
    Arm64,
}

impl Architecture {
    /// QEMU's program, and its package.
    pub fn emulator(self) -> (&'static str, &'static str) {
        match self {
            Self::Amd64 => ("qemu-system-x86_64", "qemu-system-x86"),
            Self::Arm64 => ("qemu-system-aarch64", "qemu-system-arm"),
        }
    }
}
