//! The JSON of the crate `netem-trace`, which Rattan plays.

use std::fmt::Display;

use serde::Deserialize;
use serde_json::value::RawValue;
use weir_core::settings::TraceBuilder;
use weir_core::units::{Nanos, Rate};

use super::json::{checked, elements, offset};
use super::lines::{Fault, MAX_ROWS, Options, Parsed, finish};

const EXPECTED: &str = "expected a StaticBwConfig, a TraceBwConfig or a RepeatedBwPatternConfig";
const DEEPEST: usize = 8;

#[derive(Deserialize)]
#[serde(deny_unknown_fields)]
enum Model<'a> {
    #[serde(rename = "StaticBwConfig")]
    Static {
        #[serde(borrow)]
        bw: &'a RawValue,
        duration: &'a RawValue,
    },
    /// Pairs of a time, and of rates that each last so long.
    #[serde(rename = "TraceBwConfig")]
    Steps { pattern: &'a RawValue },
    /// A count of 0 is for ever.
    #[serde(rename = "RepeatedBwPatternConfig")]
    Repeated {
        pattern: &'a RawValue,
        #[serde(default)]
        count: usize,
    },
}

/// A time or a rate that is not written as text: its large part, and the billionths of that.
#[derive(Deserialize)]
struct Parts {
    #[serde(alias = "gbps")]
    secs: u32,
    #[serde(alias = "bps")]
    nanos: u32,
}

pub fn is_netem_trace(text: &str) -> bool {
    let key = text.trim_start().strip_prefix('{');
    let key = key.and_then(|rest| rest.trim_start().split('"').nth(1));
    key.is_some_and(|key| key.contains("Bw") && key.ends_with("Config"))
}

pub fn read(text: &str, options: &Options) -> Result<Parsed, Fault> {
    let mut player = Player {
        text,
        trace: TraceBuilder::default(),
        end: Nanos::ZERO,
        work: 0,
        is_endless: false,
    };
    player.play(checked(text, EXPECTED)?, 0)?;
    let repeats = options.repeat.unwrap_or(player.is_endless);
    finish(player.trace, player.end, repeats, 1)
}

struct Player<'a> {
    text: &'a str,
    trace: TraceBuilder,
    end: Nanos,
    /// What has been read, in bytes, with each repeat.
    work: usize,
    is_endless: bool,
}

impl Player<'_> {
    fn play(&mut self, model: &str, depth: usize) -> Result<(), Fault> {
        self.work += model.len();
        if depth > DEEPEST || self.work > 8 * MAX_ROWS + DEEPEST * self.text.len() {
            return Err(self.fault(model, "the patterns are nested or repeated too often"));
        }
        match serde_json::from_str(model).map_err(|_| self.fault(model, EXPECTED))? {
            Model::Static { bw, duration } => self.step(duration.get(), bw.get()),
            Model::Steps { pattern } => elements(pattern.get()).try_for_each(|pair| {
                let (time, rates): (&RawValue, &RawValue) = serde_json::from_str(pair)
                    .ok()
                    .filter(|(_, rates): &(_, &RawValue)| rates.get().starts_with('['))
                    .ok_or_else(|| self.fault(pair, "expected a time and a list of rates"))?;
                elements(rates.get()).try_for_each(|rate| self.step(time.get(), rate))
            }),
            Model::Repeated { count: 0, .. } if depth > 0 => Err(self.fault(
                model,
                "only the outermost pattern can repeat for ever; expected a count above 0",
            )),
            Model::Repeated { pattern, count } => {
                self.is_endless |= count == 0;
                let parts = || elements(pattern.get());
                let rounds = parts().next().map_or(0, |_| count.max(1));
                ((0..rounds).flat_map(|_| parts())).try_for_each(|part| self.play(part, depth + 1))
            }
        }
    }

    fn step(&mut self, time: &str, rate: &str) -> Result<(), Fault> {
        let lasts = self.quantity(time, |Nanos(nanos)| nanos)?;
        let bits = self.quantity(rate, |Rate(bits)| bits)?;
        if lasts > 0 {
            let pushed = self.trace.push(self.end, Rate(bits));
            pushed.map_err(|error| self.fault(rate, error))?;
            self.end += Nanos(lasts);
        }
        Ok(())
    }

    fn quantity<Q: std::str::FromStr<Err: Display>>(
        &self,
        value: &str,
        number: fn(Q) -> u64,
    ) -> Result<u64, Fault> {
        if let Ok(Parts { secs, nanos }) = serde_json::from_str(value) {
            return Ok(u64::from(secs) * 1_000_000_000 + u64::from(nanos));
        }
        // The text may have parts too, as `1s 500ms` has.
        let mut parts = value.trim_matches('"').split(' ').map(str::parse);
        parts
            .try_fold(0_u64, |sum, part| Ok(sum.saturating_add(number(part?))))
            .map_err(|error: Q::Err| self.fault(value, error))
    }

    fn fault(&self, part: &str, cause: impl Display) -> Fault {
        let before = &self.text[..offset(self.text, part)];
        Fault::at(1 + before.matches('\n').count(), cause).quoting(part)
    }
}
