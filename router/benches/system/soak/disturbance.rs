//! What is done to the router during a soak.

use std::io::Write;
use std::os::unix::net::UnixStream;
use std::thread;
use std::time::{Duration, Instant};

use anyhow::{Result, ensure};
use fastrand::Rng;
use strum::{IntoEnumIterator, IntoStaticStr};
use weir_core::settings::Kind;
use weir_router::lab::topology::{Dumbbell, Weir};

use super::Mode;
use crate::isp::files::Isp;

#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord, IntoStaticStr)]
pub enum Disturbance {
    #[strum(serialize = "Live changes")]
    Change,
    #[strum(serialize = "Refused changes")]
    BadChange,
    #[strum(serialize = "Clients that sent rubbish")]
    Rubbish,
    #[strum(serialize = "Reloads")]
    Reload,
    #[strum(serialize = "Traces")]
    Trace,
    #[strum(serialize = "Link flaps")]
    Flap,
}

const BAD_CHANGES: [(&str, &str); 6] = [
    ("rate", "0mbit"),
    ("rate", "1,500mbit"),
    ("limit", "100000000"),
    ("aqm.theta", "NaN"),
    ("aqm.kind", "fastest"),
    ("colour", "red"),
];

impl Disturbance {
    pub fn pick(random: &mut Rng, flaps: bool) -> Self {
        match random.u8(..100) {
            0..3 if flaps => Self::Flap,
            3..8 => Self::Reload,
            8..13 => Self::Trace,
            13..28 => Self::Rubbish,
            28..43 => Self::BadChange,
            _ => Self::Change,
        }
    }

    /// Fails if the router refuses what is right, or accepts what is wrong.
    pub fn make(
        self,
        random: &mut Rng,
        mode: Mode,
        dumbbell: &Dumbbell,
        weir: &Weir,
    ) -> Result<()> {
        let mut client = weir.client()?;
        match self {
            Self::Change if mode == Mode::Isp && random.bool() => {
                let rate = format!("{}mbit", random.u8(1..=20));
                let keys = [
                    ("addresses", "fd00:2::2"),
                    ("to.rate", &rate),
                    ("to.host_rate", "15mbit"),
                ];
                client.set_class(
                    "six",
                    Some(keys.map(|(key, value)| (key.into(), value.into())).into()),
                )?;
            }
            Self::Change => {
                let (key, value) = change(random, mode);
                let (port, key, value) = match (mode, random.u8(..5)) {
                    (Mode::Router | Mode::Isp, _) | (_, 0 | 1) => ("wan0", key.to_owned(), value),
                    (_, 2 | 3) => ("lan0", format!("ingress.{key}"), value),
                    // With no delay this direction is idle, so its hook comes and goes.
                    _ => (
                        "wan0",
                        "ingress.delay".into(),
                        format!("{}ms", random.u8(..2)),
                    ),
                };
                client.set(port, &[(key, value)])?;
            }
            Self::BadChange => {
                let before = client.show()?;
                let bad = BAD_CHANGES[random.usize(..BAD_CHANGES.len())];
                let refused = client.set("wan0", &[("delay", "1ms"), bad]).is_err();
                ensure!(refused && client.show()? == before, "{bad:?} had an effect");
            }
            Self::Rubbish => {
                let mut rubbish = vec![0; 1 << random.u8(..18)];
                random.fill(&mut rubbish);
                let mut stream = UnixStream::connect(weir.socket())?;
                stream.set_write_timeout(Some(Duration::from_millis(200)))?;
                // The router may hang up, or stop reading since its answers are not read.
                let _ = stream.write_all(&rubbish);
            }
            Self::Reload => {
                if mode == Mode::Isp {
                    write_isp(dumbbell, random.u32(..100))?;
                }
                client.reload()?;
            }
            Self::Trace => {
                let deadline = Instant::now() + Duration::from_millis(100);
                for record in client.records()?.until(deadline) {
                    record?;
                }
            }
            Self::Flap => {
                let port = if random.bool() { "lan0" } else { "wan0" };
                dumbbell.router.ip(&format!("link set {port} down"))?;
                thread::sleep(Duration::from_millis(random.u64(..500)));
                dumbbell.router.ip(&format!("link set {port} up"))?;
            }
        }
        Ok(())
    }
}

/// In one generation of four, the receiver has no circuit. Otherwise its circuit has another name.
pub fn write_isp(dumbbell: &Dumbbell, generation: u32) -> Result<String> {
    let mut isp = Isp::new(1000 + generation, 20, 10.0);
    isp.further.extend(
        (generation % 4 < 3).then_some((dumbbell.receiver.ipv4, 5.0 + f64::from(generation))),
    );
    isp.write(dumbbell.router.folder())
}

/// A change that is valid whatever came before it.
fn change(random: &mut Rng, mode: Mode) -> (&'static str, String) {
    match random.u8(..5) {
        0 => ("rate", format!("{}mbit", random.u8(2..=40))),
        1 => ("delay", format!("{}ms", random.u8(..=10))),
        2 => ("limit", random.u16(500..=2000).to_string()),
        3 => ("scheduler", ["fifo", "fq"][random.usize(..2)].into()),
        _ => {
            // A class does not estimate its flows.
            let kinds = Vec::from_iter(
                Kind::iter().filter(|&it| mode != Mode::Isp || it != Kind::ImprovedAred),
            );
            ("aqm.kind", kinds[random.usize(..kinds.len())].to_string())
        }
    }
}
