//! The default of `bunch`, which depends on whether a port shapes a real line or emulates one.

use weir_core::settings::{Kind, PortSettings, Scheduler};
use weir_core::units::Nanos;

const LONGEST: Nanos = Nanos::from_millis(1);
const SHORTEST: Nanos = Nanos::from_micros(100);
/// Two super-packets, which is about what a switch's buffer can be trusted with.
const MOST_BYTES: u64 = 128 << 10;

pub fn emulates(port: &PortSettings) -> bool {
    port.rate_trace.is_some()
        || port.delay.is_some_and(|delay| delay > Nanos::ZERO)
        || port.is_impaired()
}

/// `None` for a port that should be precise.
pub fn default(port: &PortSettings) -> Option<Nanos> {
    let is_dual = port.scheduler == Some(Scheduler::Dual) || port.aqm.kind == Some(Kind::DualPi2);
    let rate = port.rate.filter(|_| !emulates(port) && !is_dual)?;
    let micros = (MOST_BYTES * 8_000_000).checked_div(rate.0)?;
    Some(Nanos::from_micros(micros).clamp(SHORTEST, LONGEST))
}

#[cfg(test)]
mod tests {
    use crate::config::PortConfig;

    #[test]
    fn a_real_line_sends_in_bunches_and_an_emulated_one_does_not() {
        let micros = |keys: &[(&str, &str)]| {
            let port = PortConfig::new("wan0").with_changes(keys).unwrap();
            port.settings(1500).bunch.unwrap_or_default().0 / 1000
        };
        let slow = ("rate", "50mbit");
        assert_eq!(micros(&[slow]), 1000);
        // 128 KiB take 524 µs at this rate.
        assert_eq!(micros(&[("rate", "2gbit")]), 524);
        assert_eq!(micros(&[("rate", "100gbit")]), 100);
        for key in [
            ("delay", "5ms"),
            ("loss", "1%"),
            ("aqm.kind", "dualpi2"),
            ("bunch", "0s"),
        ] {
            assert_eq!(micros(&[slow, key]), 0, "{key:?}");
        }
    }
}
