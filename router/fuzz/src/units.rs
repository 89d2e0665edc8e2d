//! Any text is refused, or is a quantity that prints as text that reads back the same.

#![no_main]

use std::fmt::{Debug, Display};
use std::str::FromStr;

use weir_core::units::{Bytes, Nanos, QueueSize, Rate, UnitError};

libfuzzer_sys::fuzz_target!(|text: &str| {
    check::<Rate>(text);
    check::<Nanos>(text);
    check::<Bytes>(text);
    check::<QueueSize>(text);
});

fn check<Q: FromStr<Err = UnitError> + Display + Debug + PartialEq>(text: &str) {
    if let Ok(quantity) = text.parse::<Q>() {
        assert_eq!(quantity.to_string().parse(), Ok(quantity));
    }
}
