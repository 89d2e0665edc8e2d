//! How many buffers the frame pool has, and each port's share of them.
//!
//! For each socket, the kernel keeps about 128 bytes for every buffer of the whole pool.

mod cgroup;
mod demand;
#[cfg(test)]
mod tests;

use std::collections::TryReserveError;

use anyhow::ensure;
use weir_core::units::Bytes;

use self::demand::Demand;
use super::mailbox::INBOX;
use super::spill::Spill;
use crate::config::{ASSUMED_MTU, Config};
use crate::host::{self, Interface};
pub use crate::sys::umem::longest_frame;
use crate::sys::umem::{CopyMode, FRAME_SIZE, RECEIVE_RING};
use crate::sys::xsk::TRANSMIT_RING;

const FEWEST_FOR_QUEUES: u64 = 4096;
/// Of those, the ones that are in no port's share, so that spilled frames can always be sent.
const FOR_SPILLED: usize = 1024;
/// What each port may spill at least, on a machine that has eight times as much.
const SPILL: Bytes = Bytes(512 << 20);
const LARGEST_POOL: Bytes = Bytes(16 << 30);

/// With several workers, one that has more free buffers than this shares them.
pub const WORKER_RESERVE: usize = 1024;

/// The buffers that a port lends to all its receive queues together. The kernel keeps a record of
/// every buffer for every socket, so a pool that grew with the queues would cost their square.
const FOR_RECEIVING: usize = 6144;
/// mlx5 takes buffers 64 at a time.
const FEWEST_FOR_RECEIVE_QUEUE: usize = 128;

/// The most that a confined link has in its pool, and in each port's spill.
const CONFINED: Bytes = Bytes(64 << 20);

/// Links run by the dozen. So a slow one has a sixth of the rings and of the reserve, and all its
/// queues but the first few hundred frames are in the spill.
fn thrift(config: &Config) -> usize {
    match config.emulated().is_some_and(|it| it.is_slow) {
        true => 6,
        false => 1,
    }
}

/// The buffers lent to each receive queue of a port that has so many.
pub(super) fn for_receive_queue(queues: u32, thrift: usize) -> usize {
    (FOR_RECEIVING / queues.max(1) as usize).clamp(FEWEST_FOR_RECEIVE_QUEUE, RECEIVE_RING / thrift)
}

#[doc(hidden)]
pub fn buffers_per_frame(mtu: u32) -> usize {
    CopyMode::Copy.buffers_per_frame(mtu)
}

/// What the pool's size depends on in an interface.
#[derive(Clone, Copy, Debug)]
pub struct PortShape {
    pub mtu: u32,
    pub rx_queues: u32,
}

impl PortShape {
    /// What a check takes a port for when it has no interface to look at.
    pub const ASSUMED: Self = Self {
        mtu: ASSUMED_MTU,
        rx_queues: 1,
    };

    /// A port that carries super-packets whole receives on both ends of a veth pair.
    pub(crate) fn carrying_whole(self, whole: bool) -> Self {
        let rx_queues = if whole { 2 } else { self.rx_queues };
        Self { rx_queues, ..self }
    }
}

impl From<&Interface> for PortShape {
    fn from(&Interface { mtu, rx_queues, .. }: &Interface) -> Self {
        Self { mtu, rx_queues }
    }
}

/// The size of the frame pool, in buffers.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub struct PoolSize {
    /// For queues and delay lines.
    pub queues: usize,
    /// For the kernel's rings and for crossing between workers. No queue can take these.
    pub rings: usize,
    /// What the buffers are sized for.
    pub(crate) mode: CopyMode,
    /// What each port may hold beyond its share, in ordinary memory. None with `dataplane.memory`.
    spill: usize,
    /// The memory limit of the cgroup, if that is what keeps the spill from being larger.
    bound: Option<Bytes>,
    pub(super) thrift: usize,
}

fn demands(
    config: &Config,
    interfaces: &[PortShape],
    mode: CopyMode,
) -> anyhow::Result<Vec<Demand>> {
    Demand::of(config, interfaces.iter().map(|port| port.mtu), mode)
}

/// Enough to double any port's rate, limit and delay live, within half the machine's memory.
fn for_spill(demands: &[Demand]) -> usize {
    let machine = nix::sys::sysinfo::sysinfo().map_or(u64::MAX, |machine| machine.ram_total());
    let doubled = demands.iter().map(|demand| demand.buffers(2)).max();
    let doubled = doubled.unwrap_or(0).saturating_mul(FRAME_SIZE as u64);
    let bytes = doubled.max(SPILL.0.min(machine / 8));
    (bytes.min(machine / 2).min(LARGEST_POOL.0) / FRAME_SIZE as u64) as usize
}

/// In how many parts each lane is: one, or with subscribers one for each worker.
pub(crate) fn parts(config: &Config) -> usize {
    match config.subscribers().is_some() && !config.mode.forwarding().detours {
        true => config.dataplane.cpus.len().max(1),
        false => 1,
    }
}

fn for_rings(config: &Config, interfaces: &[PortShape]) -> usize {
    let for_port = |port: &PortShape| {
        let sending = parts(config).min(port.rx_queues.max(1) as usize);
        port.rx_queues as usize * for_receive_queue(port.rx_queues, thrift(config))
            + sending * TRANSMIT_RING
    };
    let crossing = match config.dataplane.cpus.len() {
        0 | 1 => 0,
        workers => workers * (INBOX + WORKER_RESERVE),
    };
    interfaces.iter().map(for_port).sum::<usize>() + crossing
}

fn memory_of(buffers: u64, mode: CopyMode) -> Bytes {
    Bytes(
        buffers
            .div_ceil((1 << 20) / mode.buffer_size() as u64)
            .saturating_mul(1 << 20),
    )
}

/// Whether these ports carry super-packets whole. A `dataplane.memory` that has no room for the
/// further rings is no reason to refuse a config.
pub(crate) fn carries_whole(config: &Config, ports: &[Interface]) -> bool {
    let shape = |port| PortShape::from(port).carrying_whole(true);
    host::carries_whole(config, ports)
        && PoolSize::new(config, &Vec::from_iter(ports.iter().map(shape))).is_ok()
}

impl PoolSize {
    /// The pool for a config on these interfaces, one for each lane, in copy mode.
    pub fn new(config: &Config, interfaces: &[PortShape]) -> anyhow::Result<Self> {
        Self::in_mode(config, interfaces, CopyMode::Copy)
    }

    /// The same in either mode.
    pub fn in_mode(
        config: &Config,
        interfaces: &[PortShape],
        mode: CopyMode,
    ) -> anyhow::Result<Self> {
        Ok(Self::unbounded(config, interfaces, mode)?.within_cgroup(interfaces))
    }

    fn within_cgroup(self, interfaces: &[PortShape]) -> Self {
        cgroup::memory_limit().map_or(self, |limit| self.within(limit, interfaces))
    }

    /// Lets the ports together spill half of what the pool leaves of `limit`. The other half is
    /// for the rest of weir, and for whatever else is in its cgroup.
    fn within(mut self, limit: Bytes, interfaces: &[PortShape]) -> Self {
        let taken = self.memory().0 + self.kernel_memory(interfaces).0;
        let each = limit.0.saturating_sub(taken) / 2 / interfaces.len().max(1) as u64;
        // No spill at all would mean that the pool was sized to hold everything.
        let most = (each / FRAME_SIZE as u64).max(1);
        if most < self.spill as u64 {
            (self.spill, self.bound) = (most as usize, Some(limit));
        }
        self
    }

    fn unbounded(
        config: &Config,
        interfaces: &[PortShape],
        mode: CopyMode,
    ) -> anyhow::Result<Self> {
        let demands = demands(config, interfaces, mode)?;
        let rings = for_rings(config, interfaces);
        let with_rings = |queues: u64| memory_of(queues.saturating_add(rings as u64), mode);
        let least = with_rings(Demand::total(&demands, Demand::worst));
        ensure!(
            least <= LARGEST_POOL,
            "the limits and delays need {least} of frames, and dataplane.memory can be at most \
             {LARGEST_POOL}; lower a limit, a delay or a rate"
        );
        let usual = match thrift(config) {
            1 => {
                (Demand::total(&demands, Demand::usual) + FOR_SPILLED as u64).max(FEWEST_FOR_QUEUES)
            }
            thrift => FEWEST_FOR_QUEUES / 2 / thrift as u64,
        };
        let given = config.dataplane.memory;
        let memory = given.unwrap_or(with_rings(usual));
        ensure!(
            given.is_none() || (least..=LARGEST_POOL).contains(&memory),
            "dataplane.memory = {memory} is refused; for the frames that these ports hold, \
             expected from {least} to {LARGEST_POOL}"
        );
        let mut spill = given.map_or(for_spill(&demands), |_| 0);
        if config.emulated().is_some_and(|it| it.is_confined) {
            ensure!(
                memory <= CONFINED,
                "this link needs {memory} of frames, and without full sudo it may have {CONFINED}"
            );
            spill = spill.min(CONFINED.0 as usize / FRAME_SIZE);
        }
        let queues = memory.0 as usize / mode.buffer_size() - rings;
        Ok(Self {
            queues,
            rings,
            mode,
            spill,
            bound: None,
            thrift: thrift(config),
        })
    }

    /// This pool for interfaces that have changed. Queues never get less room than they had.
    pub fn refitted(
        self,
        config: &Config,
        interfaces: &[PortShape],
        mode: CopyMode,
    ) -> anyhow::Result<Self> {
        let is_given = config.dataplane.memory.is_some();
        ensure!(
            !is_given || mode.buffer_size() <= self.mode.buffer_size(),
            "larger buffers would exceed dataplane.memory"
        );
        let wanted = Self::unbounded(config, interfaces, mode)
            .ok()
            .filter(|_| !is_given);
        let pool = Self {
            queues: self.queues.max(wanted.map_or(0, |pool| pool.queues)),
            rings: for_rings(config, interfaces),
            mode,
            spill: self.spill.max(wanted.map_or(0, |pool| pool.spill)),
            bound: None,
            thrift: self.thrift,
        };
        Ok(pool.within_cgroup(interfaces))
    }

    pub fn buffers(self) -> usize {
        self.queues + self.rings
    }

    pub fn memory(self) -> Bytes {
        memory_of(self.buffers() as u64, self.mode)
    }

    /// The most frames that one port can hold.
    pub(crate) fn most_held(self) -> usize {
        self.queues + self.spill
    }

    /// Reserves the spill of one of a port's so many `parts`. It fits any MTU that the port can take without a rebuild.
    pub(crate) fn spill(self, port: PortShape, parts: usize) -> Result<Spill, TryReserveError> {
        let buffers = CopyMode::Copy.buffers_per_frame(port.mtu);
        Spill::reserve(self.spill / buffers / parts, buffers * FRAME_SIZE)
    }

    /// The most that a port holds, in words.
    pub(crate) fn cap(self) -> String {
        match self.spill {
            0 => format!("its whole share of dataplane.memory = {}", self.memory()),
            spill => format!(
                "its whole share of the pool and {} besides{}",
                memory_of(spill as u64, CopyMode::Copy),
                self.under_bound()
            ),
        }
    }

    fn under_bound(self) -> String {
        let words = |limit| format!(" under the cgroup's memory limit of {limit}");
        self.bound.map(words).unwrap_or_default()
    }

    /// About what the kernel takes besides, for the sockets of these interfaces.
    pub(crate) fn kernel_memory(self, interfaces: &[PortShape]) -> Bytes {
        // The size of its `xdp_buff_xsk` and a pointer, and in zero-copy a DMA address too.
        let per_buffer = match self.mode {
            CopyMode::Copy => 128,
            CopyMode::ZeroCopy => 136,
        };
        const RINGS: u64 = 72 << 10;
        let sockets: u64 = interfaces
            .iter()
            .map(|port| u64::from(port.rx_queues))
            .sum();
        let bytes = sockets * (self.buffers() as u64 * per_buffer + RINGS);
        Bytes(bytes.next_multiple_of(1 << 20))
    }

    /// Refuses a change that needs more than this pool holds. One that needs no more than `running`
    /// passes, since a larger MTU may have left the pool short already.
    pub fn check(
        self,
        running: &Config,
        changed: &Config,
        interfaces: &[PortShape],
    ) -> anyhow::Result<()> {
        let [before, after] =
            [running, changed].map(|config| demands(config, interfaces, self.mode));
        let (before, after) = (before?, after?);
        let needed = Demand::total(&after, Demand::worst);
        let shares = self.shares(changed, interfaces)?;
        let fits_each = (after.iter().zip(&before).zip(shares)).all(|((after, before), share)| {
            after.worst() <= before.worst().max((share + self.spill) as u64)
        });
        let remedy = match self.bound {
            Some(_) => "raise that limit and restart".into(),
            None => format!(
                "restart with dataplane.memory = \"{}\" or more",
                memory_of(needed.saturating_add(self.rings as u64), self.mode)
            ),
        };
        ensure!(
            match self.spill {
                0 => needed <= Demand::total(&before, Demand::worst).max(self.queues as u64),
                _ => fits_each,
            },
            "the queues and delay lines would need {needed} frames, and there is room for {}{}; ask \
             for less, or {remedy}",
            self.most_held(),
            self.under_bound(),
        );
        Ok(())
    }

    /// The most buffers that each port may hold, so that none can starve another.
    pub fn shares(self, config: &Config, interfaces: &[PortShape]) -> anyhow::Result<Vec<usize>> {
        let demands = demands(config, interfaces, self.mode)?;
        let (shared, need): (_, fn(&Demand) -> u64) = match self.spill {
            0 => (self.queues, Demand::worst),
            _ => (self.queues - FOR_SPILLED / self.thrift, Demand::usual),
        };
        let total = u128::from(Demand::total(&demands, need));
        let share = |demand| (shared as u128 * u128::from(need(demand)) / total) as usize;
        Ok(demands.iter().map(share).collect())
    }
}
