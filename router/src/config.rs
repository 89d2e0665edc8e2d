//! What the user asks for: in a file, in flags, or live.

mod document;

pub use document::{Document, value_text};
