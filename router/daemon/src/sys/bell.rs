//! How the XDP program wakes a worker that is not listening to its sockets: a BPF ring buffer whose
//! records say nothing.

use std::num::NonZeroUsize;
use std::os::fd::{AsFd, AsRawFd, OwnedFd, RawFd};
use std::sync::atomic::{AtomicUsize, Ordering::Relaxed};

use nix::sys::mman::{MapFlags, ProtFlags, mmap};

pub struct Bell {
    ring: OwnedFd,
    consumer: &'static AtomicUsize,
    producer: &'static AtomicUsize,
}

impl Bell {
    /// The ring's first page has the consumer's place, and its second the producer's.
    pub fn new(ring: impl AsFd) -> std::io::Result<Self> {
        let page = nix::unistd::sysconf(nix::unistd::SysconfVar::PAGE_SIZE)?.unwrap_or(4096);
        let place = |access, offset| {
            let size = NonZeroUsize::new(size_of::<usize>()).expect("it has a size");
            // SAFETY: the mapping is new and never unmapped, and starts with such an integer. The
            // one that cannot be written is only loaded.
            unsafe {
                let start = mmap(None, size, access, MapFlags::MAP_SHARED, &ring, offset)?;
                nix::Result::Ok(start.cast::<AtomicUsize>().as_ref())
            }
        };
        Ok(Self {
            consumer: place(ProtFlags::PROT_READ | ProtFlags::PROT_WRITE, 0)?,
            producer: place(ProtFlags::PROT_READ, page)?,
            ring: ring.as_fd().try_clone_to_owned()?,
        })
    }

    /// Makes room for more rings. Only one worker may call it.
    pub fn silence(&self) {
        self.consumer.store(self.producer.load(Relaxed), Relaxed);
    }

    pub fn as_raw_fd(&self) -> RawFd {
        self.ring.as_raw_fd()
    }
}
