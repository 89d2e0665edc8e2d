//! One device that sockets are bound to, and the XDP program on it.

use anyhow::{Context, Result, anyhow};

use crate::config::{Mode, XdpMode};
use crate::control::inlet::Inlet;
use crate::host::claim::{self, Claim, Subject};
use crate::host::xdp::{self, NotNative};
use crate::host::{self, Interface, Prepared, Severity};
use crate::sys::program::{Attachment, Program, TcFunction};
use crate::sys::umem::CopyMode;

/// A port's interface, and whether the program is on it.
pub struct PortInterface {
    /// The name in the config.
    name: String,
    /// As it was last seen.
    pub interface: Interface,
    state: State,
}

enum State {
    /// The program is detached before the interface's settings are put back.
    Attached {
        way_in: WayIn,
        _settings: Prepared,
        _claim: Claim,
        /// Native or generic.
        mode: XdpMode,
    },
    /// It exists, and the next rebuild will attach to it.
    Pending,
    /// Attaching or binding failed. It is tried again when it changes, and at any rebuild.
    Refused,
    Missing,
}

enum WayIn {
    /// The XDP program is on the interface itself.
    Direct { _program: Attachment },
    /// The program on the port comes first, so that traffic is let go before the rest is taken down.
    Inlet {
        _programs: [Attachment; 3],
        inlet: Box<Inlet>,
    },
}

impl WayIn {
    /// Every packet goes past it until the program is told of the port.
    fn by_inlet(program: &mut Program, port: &Interface) -> Result<Self> {
        let mut inlet = Box::new(Inlet::reserve(&format!("what arrives by {}", port.name))?);
        inlet.follow(port)?;
        inlet.equip(program, true)?;
        let _programs = [
            program.hook(TcFunction::Entering, &port.name)?,
            program.hook(TcFunction::Returning, &inlet.inner.name)?,
            program.attach(inlet.inner.index, aya::programs::XdpMode::Driver)?,
        ];
        Ok(Self::Inlet { _programs, inlet })
    }

    /// False if its devices were deleted, and with them the programs.
    fn follow(&mut self, port: &Interface) -> Result<bool> {
        match self {
            Self::Direct { .. } => Ok(true),
            Self::Inlet { inlet, .. } => Ok(!inlet.follow(port)?),
        }
    }
}

impl PortInterface {
    pub(super) fn find(name: String) -> Result<Self> {
        Ok(Self {
            interface: host::interface(&name)?.with_context(|| format!("{name} is gone"))?,
            name,
            state: State::Pending,
        })
    }

    pub fn is_attached(&self) -> bool {
        matches!(self.state, State::Attached { .. })
    }

    pub(super) fn is_missing(&self) -> bool {
        matches!(self.state, State::Missing)
    }

    /// Where the program runs, if it is attached.
    pub fn xdp_mode(&self) -> Option<XdpMode> {
        match self.state {
            State::Attached { mode, .. } => Some(mode),
            _ => None,
        }
    }

    /// The internal devices that its packets come through, if they do.
    pub(super) fn inlet(&self) -> Option<&Inlet> {
        match &self.state {
            State::Attached {
                way_in: WayIn::Inlet { inlet, .. },
                ..
            } => Some(inlet),
            _ => None,
        }
    }

    pub fn is_up(&self) -> bool {
        self.is_attached() && self.interface.up
    }

    /// Looks at the interface again, and says whether its sockets no longer fit it.
    pub(super) fn refresh(&mut self) -> Result<bool> {
        let was_attached = self.is_attached();
        let Some(now) = host::follow(&self.name, self.interface.index)? else {
            if !matches!(self.state, State::Missing) {
                log::warn!(
                    "{} is gone; it will be used again when it is back",
                    self.name
                );
            }
            self.state = State::Missing;
            return Ok(was_attached);
        };
        let before = std::mem::replace(&mut self.interface, now);
        let now = &self.interface;
        let stays = match &mut self.state {
            State::Attached { way_in, .. } => now.index == before.index && way_in.follow(now)?,
            // Not for its carrier, which each attempt may take away and bring back.
            State::Refused => now.is_same_but_for_carrier(&before),
            State::Pending | State::Missing => false,
        };
        if !stays {
            self.state = State::Pending;
            return Ok(true);
        }
        if now.up != before.up {
            log::info!("{} is {}", self.name, if now.up { "up" } else { "down" });
        }
        let shape = |interface: &Interface| {
            let chains = [CopyMode::Copy, CopyMode::ZeroCopy];
            (
                interface.rx_queues,
                chains.map(|mode| mode.buffers_per_frame(interface.mtu)),
            )
        };
        Ok(shape(now) != shape(&before))
    }

    /// Fails for what would keep its sockets from being bound.
    pub(super) fn check(&self) -> Result<()> {
        let is_used = matches!(self.state, State::Pending | State::Attached { .. });
        // Left to the bind, this would fail on the first port, whichever has the large MTU.
        let jumbo = host::jumbo_on_an_old_kernel(&self.interface).filter(|_| is_used);
        host::admit(jumbo.as_slice())
    }

    /// Attaches the program, if that is pending: with `whole` to an inlet, and else as `xdp` says.
    pub(super) fn attach(
        &mut self,
        program: &mut Program,
        mode: Mode,
        xdp: XdpMode,
        whole: bool,
    ) -> Result<()> {
        if !matches!(self.state, State::Pending) {
            return Ok(());
        }
        let claim = Subject::Interface(self.interface.index).claim()?;
        let _claim = claim.with_context(|| claim::taken(&self.name))?;
        let _settings = host::prepare(&self.interface, mode)?;
        let (way_in, mode) = if whole {
            (WayIn::by_inlet(program, &self.interface)?, XdpMode::Native)
        } else {
            let (_program, mode) = attach(program, &self.interface, xdp)?;
            (WayIn::Direct { _program }, mode)
        };
        self.state = State::Attached {
            way_in,
            _settings,
            _claim,
            mode,
        };
        // A driver may change its queues when a program is attached.
        self.refresh().map(drop)
    }

    pub(super) fn give_up(&mut self) -> Result<()> {
        self.state = State::Refused;
        // What detaching has just changed is no reason to try again.
        if let Some(now) = host::follow(&self.name, self.interface.index)? {
            self.interface = now;
        }
        Ok(())
    }

    pub(super) fn try_again(&mut self) {
        if matches!(self.state, State::Refused) {
            self.state = State::Pending;
        }
    }
}

/// Attaches natively if `wanted` and the driver allow it, and else generically. Gives the mode.
fn attach(
    program: &mut Program,
    port: &Interface,
    wanted: XdpMode,
) -> Result<(Attachment, XdpMode)> {
    use aya::programs::XdpMode::{Driver, Skb};

    let refused = |error| anyhow!("the XDP program was refused ({error:#}); see `weir doctor`");
    if wanted != XdpMode::Generic {
        let obstacle = match NotNative::foreseen(port, xdp::support(port)) {
            Some(obstacle) => obstacle,
            None => match program.attach(port.index, Driver) {
                Ok(attachment) => return Ok((attachment, XdpMode::Native)),
                Err(error) if is_taken(&error) => return Err(refused(error)),
                Err(error) => NotNative::refused(port, &error),
            },
        };
        let mut finding = obstacle.finding(port, wanted);
        finding.severity = finding.severity.max(Severity::Warning);
        host::admit(&[finding])?;
    }
    let attachment = program.attach(port.index, Skb).map_err(refused)?;
    Ok((attachment, XdpMode::Generic))
}

/// Whether another program is on the interface.
fn is_taken(error: &anyhow::Error) -> bool {
    let code = |cause: &(dyn std::error::Error + 'static)| {
        cause.downcast_ref::<std::io::Error>()?.raw_os_error()
    };
    (error.chain()).any(|cause| matches!(code(cause), Some(libc::EBUSY | libc::EEXIST)))
}
