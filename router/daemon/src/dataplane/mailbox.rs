//! How other threads reach a worker, without a lock on either side.

use std::os::fd::{AsRawFd, RawFd};
use std::sync::atomic::{AtomicBool, Ordering, fence};

use crossbeam::queue::ArrayQueue;
use nix::sys::eventfd::{EfdFlags, EventFd};

use weir_core::classes::{Dealer, Mail};

use super::order::Order;
use super::super_packets::Held;
use super::transit::Transit;

/// The most frames that wait to cross to one worker.
pub const INBOX: usize = 1024;

/// What the control thread has for a worker. It comes back with whatever it has replaced.
pub enum Errand {
    Order(Order),
    /// For the classes of the worker's part of a lane.
    Mail(usize, Box<Mail<Held>>),
    /// How to deal out a lane's frames from now on.
    Deal(usize, Option<Box<Dealer>>),
}

pub struct Mailbox {
    /// Frames that other workers received for this one's ports.
    pub inbox: ArrayQueue<Transit>,
    /// The control thread gives one order at a time, and gets it back carried out.
    pub order: ArrayQueue<Errand>,
    pub answer: ArrayQueue<Errand>,
    asleep: AtomicBool,
    bell: EventFd,
}

impl Mailbox {
    pub fn new() -> nix::Result<Self> {
        Ok(Self {
            inbox: ArrayQueue::new(INBOX),
            order: ArrayQueue::new(1),
            answer: ArrayQueue::new(1),
            asleep: AtomicBool::new(false),
            bell: EventFd::from_flags(EfdFlags::EFD_NONBLOCK | EfdFlags::EFD_CLOEXEC)?,
        })
    }

    /// Call after pushing. It costs a system call only if the worker sleeps.
    pub fn ring(&self) {
        // With the fence in `sleep`: either the worker sees the push, or this sees the flag.
        fence(Ordering::SeqCst);
        if self.asleep.swap(false, Ordering::Relaxed) {
            // This fails only if the bell has rung 2^64 times unheard.
            let _ = self.bell.write(1);
        }
    }

    /// Calls `wait` unless there is mail. It must end at each new write to this descriptor, which is
    /// never read.
    pub fn sleep(&self, wait: impl FnOnce()) {
        self.asleep.store(true, Ordering::Relaxed);
        fence(Ordering::SeqCst);
        if self.inbox.is_empty() && self.order.is_empty() {
            wait();
        }
        self.asleep.store(false, Ordering::Relaxed);
    }
}

impl AsRawFd for Mailbox {
    fn as_raw_fd(&self) -> RawFd {
        self.bell.as_raw_fd()
    }
}
