//! The list of AQMs. Each kind that a user can name is one file of this folder.
//!
//! A kind's `build` and its adapter run on the control thread, and may allocate and use floats. What
//! implements [`Family`](crate::aqm::Family) runs in the worker, and may do neither.

mod abetared;
mod ared;
pub(crate) mod ared_steps;
mod betared;
mod codel;
mod curve;
mod dbetared;
pub(crate) mod dbetared_fast;
mod dbetared_fq;
mod design;
mod drop_tail;
mod gentle_red;
mod improved_ared;
mod ired;
mod keys;
mod nlred;
mod pi2;
mod pie;
mod red;
mod red_e;
mod state;
#[cfg(test)]
mod tests;

use design::RedDesign;
pub(crate) use design::{DEFAULT_INTERVAL, Interval};
pub(crate) use keys::Bottleneck;
use keys::Keys;
pub use state::AqmState;

use crate::aqm::{Red, RedState};
use crate::settings::{AqmSettings, Kind, PortSettings, Scheduler, SettingsError};

/// An AQM's settings, which all of a port's queues share.
#[derive(Clone, Debug)]
// A plain tag is cheaper to test than one hidden in a field's spare values.
#[repr(u8)]
pub(crate) enum Rule {
    Red(Red),
    Patient(dbetared_fq::Patient),
    DropTail(drop_tail::DropTail),
    Codel(codel::Codel),
    Pie(pie::Pie),
    Pi2(pi2::Pi2),
}

/// An AQM's state for one queue. A family that finds another's starts afresh.
#[derive(Clone, Copy, Debug)]
#[repr(u8)]
pub(crate) enum Memory {
    Red(RedState),
    Patient(dbetared_fq::State),
    DropTail(()),
    Codel(codel::State),
    Pie(pie::State),
    Pi2(pi2::State),
}

impl Default for Memory {
    fn default() -> Self {
        Self::DropTail(())
    }
}

/// Calls a method of the rule's family. After `with`, the family's state in that [`Memory`] is
/// the first argument.
macro_rules! dispatch {
    ($($call:tt)*) => {
        each_family!([Red, Patient, DropTail, Codel, Pie, Pi2] ($($call)*))
    };
}

macro_rules! each_family {
    ([$($family:ident),*] ($rule:ident.$method:ident $arguments:tt)) => {
        match $rule {
            $(Rule::$family(aqm) => aqm.$method $arguments,)*
        }
    };
    ([$($family:ident),*] ($rule:ident.$method:ident $arguments:tt with $memory:ident)) => {
        match $rule {
            $(Rule::$family(aqm) => {
                if !matches!($memory, Memory::$family(_)) {
                    std::hint::cold_path();
                    *$memory = Memory::$family(Default::default());
                }
                let Memory::$family(state) = $memory else { unreachable!() };
                call_with!(aqm.$method(state) $arguments)
            })*
        }
    };
}

macro_rules! call_with {
    ($aqm:ident.$method:ident($state:ident) ($($argument:expr),*)) => {
        $aqm.$method($state, $($argument),*)
    };
}

// After the macros, which it uses.
mod rule;

/// A kind with its settings checked.
pub(crate) enum Design {
    /// One that the control thread never moves, ready for the worker.
    Fixed(Rule),
    Red(RedDesign),
}

/// How a kind is made from its keys.
enum Build {
    /// A member of the RED family, which also takes the family's keys.
    Red(fn(&mut Keys) -> Result<RedDesign, SettingsError>),
    Fixed(fn(&mut Keys) -> Result<Rule, SettingsError>),
}

impl Kind {
    /// Its own keys and its constructor.
    fn definition(self) -> (&'static [&'static str], Build) {
        use Build::{Fixed, Red};
        match self {
            Self::DropTail => (&[], Fixed(|_| Ok(Rule::DropTail(drop_tail::DropTail)))),
            Self::BetaRed => (betared::KEYS, Red(betared::build)),
            Self::ABetaRed => (abetared::KEYS, Red(abetared::build)),
            Self::DBetaRed => (dbetared::KEYS, Red(dbetared::build)),
            Self::DBetaRedFast => (dbetared_fast::KEYS, Red(build_fast)),
            Self::Red => (red::KEYS, Red(red::build)),
            Self::GentleRed => (red::KEYS, Red(gentle_red::build)),
            Self::Ared => (ared::KEYS, Red(ared::build)),
            Self::ImprovedAred => (improved_ared::KEYS, Red(improved_ared::build)),
            Self::NlRed => (red::KEYS, Red(nlred::build)),
            Self::IRed => (red::KEYS, Red(ired::build)),
            Self::RedE => (red_e::KEYS, Red(red_e::build)),
            Self::Curve => (curve::KEYS, Red(curve::build)),
            Self::Codel => (
                codel::KEYS,
                Fixed(|keys| codel::build(keys).map(Rule::Codel)),
            ),
            Self::Pie => (pie::KEYS, Fixed(|keys| pie::build(keys).map(Rule::Pie))),
            Self::DualPi2 => (pi2::KEYS, Fixed(|keys| pi2::build(keys).map(Rule::Pi2))),
        }
    }

    /// The names of the [`AqmSettings`] that it takes, `kind` aside.
    pub fn keys(self) -> Vec<&'static str> {
        match self.definition() {
            (own, Build::Red(_)) => [own, keys::RED_FAMILY].concat(),
            (own, Build::Fixed(_)) => own.to_vec(),
        }
    }

    /// Whether it runs under this scheduler. The dual queue needs a probability to couple to.
    pub fn suits(self, scheduler: Scheduler) -> bool {
        let is_red = matches!(self.definition().1, Build::Red(_));
        scheduler != Scheduler::Dual || is_red || self == Self::DualPi2
    }

    /// Checks the AQM's keys, and writes back the default of each that it takes.
    pub(crate) fn design(
        self,
        settings: &mut PortSettings,
        link: Bottleneck,
        warnings: &mut Vec<String>,
    ) -> Result<Design, SettingsError> {
        let taken = self.keys();
        for (_, key) in AqmSettings::keys().filter(|(word, _)| !taken.contains(word)) {
            if let Some(value) = key.text(settings) {
                let accepted = match taken[..] {
                    [] => format!("no key but kind, as {self} uses none"),
                    _ => format!("a key that {self} uses: {}", taken.join(", ")),
                };
                return Err(SettingsError::new(&key.name, value, accepted));
            }
        }
        for (word, key) in AqmSettings::keys().filter(|(word, _)| taken.contains(word)) {
            // ABetaRED's own range is narrower, and a refusal must name that one.
            if (self, word) != (Self::ABetaRed, "p_max") {
                key.check(settings)?;
            }
            key.fill(settings);
        }
        if taken.contains(&"packet_size") {
            settings.aqm.packet_size = Some(link.packet_size);
        }
        let keys = &mut Keys::new(&mut settings.aqm, link, warnings);
        keys.is_per_flow = settings.scheduler == Some(Scheduler::Fq);
        match self.definition().1 {
            Build::Red(build) => build(keys).map(Design::Red),
            Build::Fixed(build) => build(keys).map(Design::Fixed),
        }
    }
}

fn build_fast(keys: &mut Keys) -> Result<RedDesign, SettingsError> {
    match keys.is_per_flow {
        true => dbetared_fq::build(keys),
        false => dbetared_fast::build(keys),
    }
}
