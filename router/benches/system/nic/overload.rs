//! What one CPU, which also takes the interrupts, still forwards when it is offered too much.
//! These are rates in wall time, so they need a quiet machine.

use std::time::Duration;

use anyhow::Result;

use super::contender::{Contender, Entrant};
use super::load::{Load, Pace, UNREACHABLE};
use super::{Args, chosen_or};
use crate::guest::{Cpus, Guest, Nic};
use crate::harness::{self, Spread};
use crate::profile;

const USUAL: [Contender; 3] = [Contender::Tbf, Contender::WeirCopy, Contender::Weir];
const SETTLE: Duration = Duration::from_millis(250);
/// In frames a second. The search for the peak starts here, and each step is a third higher.
const LIGHTEST: f64 = 8000.0;
/// The search ends at the second load of which less than this share is forwarded.
const SATURATED: f64 = 0.85;

pub fn run(args: &Args) -> Result<()> {
    let frames = args.sizes[0];
    for &nic in chosen_or(&args.nics, &[Nic::Virtiozc, Nic::Igb]) {
        let guest = &mut Guest::boot(nic, Cpus::Timed(1))?;
        let mut rows = Vec::new();
        for entrant in Entrant::all(args, &USUAL) {
            rows.push(entrant.shaping(guest, UNREACHABLE, |guest| {
                let mut load = Load::new(guest, frames)?;
                let mut rates = |pace, rounds| {
                    load.offer(guest, pace, SETTLE)?;
                    let read = |_| Ok(load.offer(guest, pace, args.reading_time())?.rate());
                    let rates: Result<Vec<_>> = (0..rounds).map(read).collect();
                    rates.map(Spread::of)
                };
                let peak = peak(|offered| Ok(rates(Pace::PerSecond(offered), 1)?.median))?;
                let twice = rates(Pace::PerSecond(2.0 * peak), args.rounds)?;
                let flooded = rates(Pace::Flood, args.rounds)?;
                if args.profile {
                    let name = format!("{}-{nic}-overload", entrant.contender);
                    let (pace, time) = (Pace::PerSecond(2.0 * peak), args.reading_time());
                    profile::take(guest, &name, |guest| load.offer(guest, pace, time))?;
                }
                Ok([
                    entrant.to_string(),
                    format!("{peak:.0}"),
                    format!("{twice:.0}"),
                    format!("{:.2}×", twice.median / peak),
                    format!("{flooded:.0}"),
                ])
            })?);
        }
        harness::table(
            &format!("Emulated {nic}, one CPU: {frames} packets forwarded in a second"),
            ["", "Peak", "Offered twice that", "To the peak", "Flooded"],
            rows,
        )?;
    }
    Ok(())
}

/// The most that is forwarded at any load, as the load rises past saturation.
fn peak(mut forwarded_at: impl FnMut(f64) -> Result<f64>) -> Result<f64> {
    let (mut offered, mut peak, mut saturated) = (LIGHTEST, 0f64, 0);
    while saturated < 2 {
        let forwarded = forwarded_at(offered)?;
        peak = peak.max(forwarded);
        saturated += u32::from(forwarded < SATURATED * offered);
        offered *= 4.0 / 3.0;
    }
    Ok(peak)
}
