//! A TOML file, and messages that point at a line of it.

use std::fmt::Display;
use std::fs::File;
use std::ops::Range;
use std::path::Path;

use annotate_snippets::{AnnotationKind, Level, Renderer, Snippet};
use anyhow::{Error, Result, anyhow};
use serde::de::DeserializeOwned;
use toml::de::{DeTable, DeValue};
use weir_core::units::Bytes;

use crate::text;

const MAX_FILE: Bytes = Bytes(1 << 20);

/// The text of a config or a scenario, and the name to call it by.
#[derive(Clone, Debug)]
pub struct Document {
    name: String,
    text: String,
}

impl Document {
    /// Wraps text that is already decoded.
    pub fn new(text: impl Into<String>, name: impl Into<String>) -> Self {
        Self {
            name: name.into(),
            text: text.into(),
        }
    }

    /// Reads a file in any of the encodings of [`text::decode`].
    pub fn load(path: &Path) -> Result<Self> {
        Ok(Self::new(
            text::read(path, MAX_FILE)?,
            path.display().to_string(),
        ))
    }

    /// The same, from a file that is open.
    pub(super) fn read(file: File, path: &Path) -> Result<Self> {
        let text = text::read_from(Ok(file), path, MAX_FILE)?;
        Ok(Self::new(text, path.display().to_string()))
    }

    /// The decoded text.
    pub fn text(&self) -> &str {
        &self.text
    }

    /// Parses into a `toml::Table` or any other serde type. An error shows its line, and suggests
    /// a spelling for an unknown field or variant.
    pub fn parse<T: DeserializeOwned>(&self) -> Result<T> {
        if let Err(error) = DeTable::parse(&self.text) {
            let hint = error.span().map_or("", |span| self.syntax_hint(span.start));
            let message = match error.message() {
                // The depth is the parser's own limit, which its message does not state.
                message if message.contains("recursion") => {
                    "this is nested deeper than the limit of 80".to_owned()
                }
                message => format!("{message}{hint}"),
            };
            return Err(self.refuse_at(error.span(), message));
        }
        toml::from_str(&self.text).map_err(|error| {
            let message = with_suggestion(error.message());
            self.refuse_at(error.span(), message)
        })
    }

    /// An error that shows the line of `path`, which is keys and array indices joined by dots:
    /// `port.1.aqm.theta`. If the file does not have all of the path, it shows as much as there is.
    pub fn refuse(&self, path: &str, message: impl Display) -> Error {
        let root = DeTable::parse(&self.text).map(|root| DeValue::Table(root.into_inner()));
        self.refuse_at(root.ok().and_then(|root| locate(&root, path)), message)
    }

    fn refuse_at(&self, span: Option<Range<usize>>, message: impl Display) -> Error {
        match span {
            Some(span) => self.refuse_span(span, message),
            None => anyhow!("{}: {message}", self.name),
        }
    }

    /// An error that underlines these bytes of the text, as `toml::Spanned` gives them.
    pub fn refuse_span(&self, span: Range<usize>, message: impl Display) -> Error {
        let start = self.text.floor_char_boundary(span.start);
        let first_line = self.text[start..].lines().next().unwrap_or_default();
        let end = self
            .text
            .ceil_char_boundary(span.end)
            .clamp(start, start + first_line.len());
        let line = self.text[..start].matches('\n').count() + 1;
        let snippet = Snippet::source(&self.text)
            .path(&self.name)
            .annotation(AnnotationKind::Primary.span(start..end));
        let title = Level::ERROR
            .no_name()
            .primary_title(format!("line {line}: {message}"));
        Error::msg(Renderer::plain().render(&[title.element(snippet)]))
    }

    /// Names the usual causes of a syntax error, which the parser knows only by their symptoms.
    fn syntax_hint(&self, at: usize) -> &'static str {
        let before = &self.text[..self.text.floor_char_boundary(at)];
        let start = before.rfind('\n').map_or(0, |newline| newline + 1);
        let line = self.text[start..]
            .split(['\n', '#'])
            .next()
            .unwrap_or_default();
        let value = line.split_once('=').map_or("", |(_, value)| value.trim());
        let bare_number = value.starts_with(|c: char| c.is_ascii_digit());
        if line.contains(['“', '”', '„', '‘', '’']) {
            "; use straight quotes, not typographic ones"
        } else if line.contains(|c: char| c.is_whitespace() && !c.is_ascii()) {
            "; the line has a non-breaking or other unusual space, so retype its spaces"
        } else if bare_number && value.contains(',') {
            "; a comma could be a decimal mark or a thousands separator, so write 1.5 or 1500"
        } else if bare_number && value.ends_with(char::is_alphabetic) {
            "; a value with a unit goes in quotes, such as \"50mbit\""
        } else {
            ""
        }
    }
}

/// A TOML value as it would be typed after `key=` on a command line.
pub fn value_text(value: &toml::Value) -> String {
    match value {
        toml::Value::String(text) => text.clone(),
        other => other.to_string(),
    }
}

fn locate(value: &DeValue, path: &str) -> Option<Range<usize>> {
    if let DeValue::Array(items) = value {
        let (index, rest) = path.split_once('.').unwrap_or((path, ""));
        let item = items.get(index.parse::<usize>().ok()?)?;
        return locate(item.get_ref(), rest).or(Some(item.span()));
    }
    // A quoted key may have dots of its own, so the path cannot simply be split.
    value.as_table()?.iter().find_map(|(key, value)| {
        let rest = path.strip_prefix(key.get_ref().as_ref())?;
        let rest = if rest.is_empty() {
            rest
        } else {
            rest.strip_prefix('.')?
        };
        let (key, item) = (key.span(), value.span());
        let entry = key.start.min(item.start)..key.end.max(item.end);
        locate(value.get_ref(), rest).or(Some(entry))
    })
}

/// serde words these as "unknown field `a`, expected one of `b`, `c`".
fn with_suggestion(message: &str) -> String {
    let mut quoted = message.split('`').skip(1).step_by(2);
    let unknown = quoted.next().filter(|_| message.starts_with("unknown "));
    match unknown.and_then(|word| text::closest(word, quoted)) {
        Some(meant) => format!("{message}; did you mean `{meant}`?"),
        None => message.to_owned(),
    }
}
