//! Sleeps until a descriptor has news or a time has passed, to the microsecond.
//!
//! It waits through epoll, since `poll` would interrupt every queue of a zero-copy driver at each
//! sleep.

use std::os::fd::{AsRawFd, BorrowedFd, RawFd};

use nix::sys::epoll::{Epoll, EpollCreateFlags, EpollEvent, EpollFlags};
use nix::sys::time::TimeSpec;
use weir_core::units::Nanos;

/// A fixed set of descriptors.
///
/// `poll` would look at every AF_XDP socket on each sleep, and a zero-copy driver answers each look
/// with an interrupt. epoll looks only at those that have received something.
pub struct WaitSet {
    epoll: Epoll,
    events: Box<[EpollEvent]>,
}

impl WaitSet {
    /// Watches these descriptors, which must be open, until each is closed.
    pub fn new(descriptors: impl Iterator<Item = RawFd>) -> nix::Result<Self> {
        let epoll = Epoll::new(EpollCreateFlags::EPOLL_CLOEXEC)?;
        let news = EpollEvent::new(EpollFlags::EPOLLIN | EpollFlags::EPOLLET, 0);
        let watch = |descriptor| {
            // SAFETY: it is used only for this call, and the kernel refuses one that is not open.
            let descriptor = unsafe { BorrowedFd::borrow_raw(descriptor) };
            epoll.add(descriptor, news).map(|()| news)
        };
        let events = descriptors.map(watch).collect::<nix::Result<_>>()?;
        Ok(Self { epoll, events })
    }

    /// Sleeps for at most `timeout`. What came before the last sleep ended does not end this one,
    /// so the caller must have taken it. A signal ends the sleep early, which does no harm.
    pub fn wait(&mut self, timeout: Nanos) {
        let timeout = TimeSpec::from_duration(timeout.into());
        let (events, count) = (self.events.as_mut_ptr(), self.events.len());
        let epoll = self.epoll.0.as_raw_fd();
        // nix's own call counts in milliseconds. valgrind and some sandboxes lack the finer one.
        // SAFETY: the pointers are to a live array of that length, and to a live time.
        unsafe {
            let time: *const libc::timespec = timeout.as_ref();
            let slept = libc::syscall(libc::SYS_epoll_pwait2, epoll, events, count, time, 0, 0);
            if slept < 0 && nix::Error::last() != nix::Error::EINTR {
                let mut whole = libc::pollfd {
                    fd: epoll,
                    events: libc::POLLIN,
                    revents: 0,
                };
                libc::ppoll(&raw mut whole, 1, time, std::ptr::null());
                libc::epoll_wait(epoll, events.cast(), count as libc::c_int, 0);
            }
        }
    }
}
