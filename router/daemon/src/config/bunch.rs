//! The default of `bunch`, which depends on whether a port shapes a real line or emulates one.

use weir_core::settings::{Kind, PortSettings, Scheduler};
use weir_core::units::Nanos;

const LONGEST: Nanos = Nanos::from_millis(1);
const SHORTEST: Nanos = Nanos::from_micros(100);
/// Two super-packets, which is about what a switch's buffer can be trusted with.
const MOST_BYTES: u64 = 128 << 10;

/// `None` for a port that should be precise.
pub fn default(port: &PortSettings) -> Option<Nanos> {
    let emulates = port.rate_trace.is_some()
        || port.delay.is_some_and(|delay| delay > Nanos::ZERO)
        || port.is_impaired();
    let is_dual = port.scheduler == Some(Scheduler::Dual) || port.aqm.kind == Some(Kind::DualPi2);
    let rate = port.rate.filter(|_| !emulates && !is_dual)?;
    let micros = (MOST_BYTES * 8_000_000).checked_div(rate.0)?;
    Some(Nanos::from_micros(micros).clamp(SHORTEST, LONGEST))
}
