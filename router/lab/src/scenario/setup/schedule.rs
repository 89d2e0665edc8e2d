//! When each `[[change]]` is due.

use weir_core::units::Nanos;

use crate::scenario::fault::Fault;
use crate::scenario::file::{SHORTEST_PERIOD, TimedChange};

const MOST_TURNS: usize = 10_000;

/// Every time at which a change is due, with its index, in order.
pub fn turns(changes: &[TimedChange], duration: Nanos) -> Result<Vec<(Nanos, usize)>, Fault> {
    let mut turns = Vec::new();
    for (index, change) in changes.iter().enumerate() {
        let refuse = |key, message| Err(Fault::new(format!("change.{index}.{key}"), message));
        let Some(first) = change.at.filter(|&at| at < duration) else {
            let message = format!("a change needs `at`, a time before the end at {duration}");
            return refuse("at", message);
        };
        if change.set.is_empty() {
            let message = "this changes nothing; add set = { rate = \"10mbit\" }, for example";
            return refuse("set", message.into());
        }
        if let Some(every) = change.every.filter(|&every| every < SHORTEST_PERIOD) {
            let message =
                format!("every = {every} is refused; expected at least {SHORTEST_PERIOD}");
            return refuse("every", message);
        }
        let times = std::iter::successors(Some(first), |&at| Some(at + change.every?));
        let times = times.take_while(|&at| at < duration).take(MOST_TURNS + 1);
        turns.extend(times.map(|at| (at, index)));
        if turns.len() > MOST_TURNS {
            let message =
                format!("a run may have at most {MOST_TURNS} changes; use a `rate_trace` for more");
            return refuse("every", message);
        }
    }
    turns.sort();
    Ok(turns)
}
