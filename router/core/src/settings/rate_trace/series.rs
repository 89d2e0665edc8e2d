//! A number that changes in steps, kept in about as many bytes as it takes to write them down.

use crate::units::Nanos;

/// A look-up decodes at most so many steps.
const BLOCK: usize = 16;
/// By the low four bits of a number's first byte.
const POWERS_OF_TEN: [u64; 16] = {
    let (mut powers, mut at) = ([1; 16], 1);
    while at < powers.len() {
        powers[at] = 10 * powers[at - 1];
        at += 1;
    }
    powers
};
/// In a byte, says that the number goes on.
const MORE: u8 = 0x80;

#[derive(Clone, Copy, Debug, Default, PartialEq, Eq)]
pub struct Step {
    pub start: Nanos,
    pub value: u64,
    /// The integral of the value up to `start`.
    pub area: u128,
}

impl Step {
    pub fn area_by(&self, time: Nanos) -> u128 {
        self.area + u128::from(self.value) * u128::from((time - self.start).0)
    }
}

/// A step at which decoding can begin.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
struct Block {
    start: Nanos,
    area: u128,
    offset: usize,
}

#[derive(Clone, Debug, Default, PartialEq, Eq)]
pub struct Series {
    /// A value, the time for which it holds, the next value, and so on.
    bytes: Vec<u8>,
    blocks: Vec<Block>,
    steps: usize,
    /// All zero while there is none.
    pub last: Step,
    pub peak: u64,
}

impl Series {
    /// Adds a step, which must not start before the last.
    pub fn push(&mut self, start: Nanos, value: u64) {
        let area = self.last.area_by(start);
        if self.steps > 0 {
            self.write((start - self.last.start).0);
        }
        if self.steps.is_multiple_of(BLOCK) {
            let offset = self.bytes.len();
            let block = Block {
                start,
                area,
                offset,
            };
            push_sparingly(&mut self.blocks, block);
        }
        self.write(value);
        self.steps += 1;
        self.last = Step { start, value, area };
        self.peak = self.peak.max(value);
    }

    /// The same, unless the value is as before.
    pub fn change(&mut self, start: Nanos, value: u64) {
        if value != self.last.value {
            self.push(start, value);
        }
    }

    /// The step in force at `time`, and when the next starts.
    #[inline]
    pub fn at(&self, time: Nanos) -> (Step, Option<Nanos>) {
        self.find(|start, _| start <= time)
    }

    /// The last step whose start and area are `reached`, and when the next starts.
    #[inline]
    pub fn find(&self, reached: impl Fn(Nanos, u128) -> bool) -> (Step, Option<Nanos>) {
        let begun = (self.blocks).partition_point(|block| reached(block.start, block.area));
        let Some(block) = self.blocks[..begun].last() else {
            let first = self.blocks.first().map(|block| block.start);
            return (Step::default(), first);
        };
        let mut bytes = self.bytes[block.offset..].iter();
        let (mut start, mut area) = (block.start, block.area);
        loop {
            let value = read(&mut bytes).unwrap_or_default();
            let step = Step { start, value, area };
            let Some(lasts) = read(&mut bytes) else {
                return (step, None);
            };
            start += Nanos(lasts);
            area = step.area_by(start);
            if !reached(start, area) {
                return (step, Some(start));
            }
        }
    }

    /// People's numbers end in zeros, so those are counted. The digits follow, low bits first.
    fn write(&mut self, number: u64) {
        let divides = |power: &&u64| number.is_multiple_of(**power);
        let zeros = POWERS_OF_TEN[1..].iter().take_while(divides).count();
        let digits = number / POWERS_OF_TEN[zeros];
        let (mut byte, mut rest) = ((digits as u8 & 7) << 4 | zeros as u8, digits >> 3);
        while rest > 0 {
            push_sparingly(&mut self.bytes, byte | MORE);
            (byte, rest) = (rest as u8 & !MORE, rest >> 7);
        }
        push_sparingly(&mut self.bytes, byte);
    }
}

#[inline]
fn read(bytes: &mut std::slice::Iter<u8>) -> Option<u64> {
    let first = *bytes.next()?;
    let (mut byte, mut digits, mut shift) = (first, u64::from(first >> 4 & 7), 3);
    while byte & MORE != 0 {
        byte = *bytes.next()?;
        digits |= u64::from(byte & !MORE) << shift;
        shift += 7;
    }
    Some(digits * POWERS_OF_TEN[usize::from(first & 15)])
}

/// Grows by an eighth, where `push` would double.
fn push_sparingly<T>(list: &mut Vec<T>, item: T) {
    if list.len() == list.capacity() {
        list.reserve_exact(list.len() / 8 + 8);
    }
    list.push(item);
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn every_step_is_found_as_it_was_given() {
        let values = [0, 7, 8, 1023, 1024, 12_000_000, 10_u64.pow(19), u64::MAX];
        let (mut series, mut steps) = (Series::default(), Vec::new());
        let (mut start, mut area) = (Nanos(5), 0);
        for (value, turn) in values.into_iter().cycle().zip(1..=5 * BLOCK as u64 + 1) {
            let lasts = turn.pow(3) * 10_u64.pow(turn as u32 % 9);
            series.push(start, value);
            steps.push(Step { start, value, area });
            start += Nanos(lasts);
            area += u128::from(value) * u128::from(lasts);
        }
        assert_eq!(series.at(Nanos(4)), (Step::default(), Some(Nanos(5))));
        for (at, &step) in steps.iter().enumerate() {
            let next = steps.get(at + 1).map(|next| next.start);
            for time in [step.start, next.unwrap_or(Nanos::MAX) - Nanos(1)] {
                assert_eq!(series.at(time), (step, next));
            }
        }
    }
}
