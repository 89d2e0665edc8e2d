//! The lines that are played.

use std::fs;
use std::path::{Path, PathBuf};

use anyhow::{Context, Result};
use weir_core::settings::RateTrace;
use weir_core::units::{Nanos, Rate};

/// Mbit/s in each half second of a Starlink download under a UDP flood, measured by NUWiNS at
/// Northeastern University on 27 May 2024 (`NUWiNS/starlink-measurement`, `udp_downlink_120735552`).
const STARLINK: [u16; 120] = [
    278, 298, 195, 266, 236, 246, 256, 337, 339, 382, 356, 313, 324, 389, 317, 324, 315, 291, 309,
    400, 354, 310, 362, 297, 367, 273, 329, 270, 305, 200, 216, 381, 337, 136, 150, 293, 334, 306,
    176, 280, 330, 209, 276, 310, 289, 119, 217, 202, 305, 302, 320, 282, 233, 129, 184, 222, 94,
    274, 294, 296, 373, 414, 410, 331, 289, 396, 404, 364, 430, 441, 446, 403, 389, 396, 364, 370,
    394, 422, 463, 355, 282, 290, 323, 291, 297, 221, 422, 430, 372, 24, 327, 350, 395, 214, 364,
    407, 353, 410, 408, 394, 223, 215, 239, 115, 85, 69, 165, 91, 110, 183, 242, 166, 200, 274,
    358, 221, 240, 337, 349, 299,
];
/// The time that each rate holds for in a trace that is written here.
const GRAIN: Nanos = Nanos::from_millis(10);

pub struct Line {
    /// The upload and the download.
    pub traces: [RateTrace; 2],
    /// What is left out of the figures, and the whole run.
    pub warmup: Nanos,
    pub duration: Nanos,
}

impl Line {
    pub fn named(name: &str, mahimahi: &Path) -> Result<Self> {
        let even = |kbit: Vec<u64>, each_ms: u64| {
            let point = |(kbit, place): (u64, u64)| {
                (Nanos::from_millis(place * each_ms), Rate(kbit * 1000))
            };
            let trace =
                RateTrace::from_points(&Vec::from_iter(kbit.into_iter().zip(0..).map(point)))?;
            Ok::<_, anyhow::Error>([trace.clone(), trace])
        };
        let recorded = |way: &str| {
            let path = mahimahi.join(format!("{name}.{way}"));
            let text = fs::read_to_string(&path)
                .with_context(|| format!("cannot read {}", path.display()))?;
            let times = text
                .lines()
                .map(|line| line.parse().map(Nanos::from_millis));
            Ok::<_, anyhow::Error>(RateTrace::from_opportunities(
                &times.collect::<Result<Vec<_>, _>>()?,
            )?)
        };
        let (traces, warmup_s, duration_s) = match (name, name.strip_prefix("steady-")) {
            (_, Some(mbit)) => (even(vec![1000 * mbit.parse::<u64>()?], 0)?, 10, 40),
            ("steps", _) => (
                even(vec![20_000, 7000, 15_000, 4000, 20_000], 12_000)?,
                0,
                60,
            ),
            // At a tenth of its rate, which two cores can carry through two routers.
            ("starlink", _) => (
                even(STARLINK.map(|it| 100 * u64::from(it)).into(), 500)?,
                0,
                60,
            ),
            _ => ([recorded("up")?, recorded("down")?], 0, 60),
        };
        let [warmup, duration] = [warmup_s, duration_s].map(Nanos::from_secs);
        Ok(Self {
            traces,
            warmup,
            duration,
        })
    }

    /// One direction's mean rate between two times.
    pub fn mean(&self, way: usize, from: Nanos, to: Nanos) -> Rate {
        let bits = |time: Nanos| self.traces[way].mean_until(time).0 as f64 * time.as_secs_f64();
        Rate(((bits(to) - bits(from)) / (to - from).as_secs_f64()).round() as u64)
    }

    /// Writes a share of one direction's rates as a file that weir can play.
    pub fn write(&self, way: usize, percent: u64, folder: &Path) -> Result<PathBuf> {
        let row = |place| {
            let time = Nanos(place * GRAIN.0);
            let bits = self.mean(way, time, time + GRAIN).0 * percent / 100;
            format!("{},{}\n", time.as_secs_f64(), bits as f64 / 1e6)
        };
        let rows: String = (0..self.duration.0 / GRAIN.0).map(row).collect();
        let path = folder.join(format!("{way}-{percent}.csv"));
        let (end, mean) = (self.duration, self.mean(way, Nanos::ZERO, self.duration));
        fs::write(
            &path,
            format!(
                "time_s,rate_mbit\n{rows}{},{}\n",
                end.as_secs_f64(),
                mean.as_mbit()
            ),
        )?;
        Ok(path)
    }
}
