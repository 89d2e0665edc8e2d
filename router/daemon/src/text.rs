//! Text from people: decoded however their editor saved it, and safe to show on a terminal.

use std::fs::File;
use std::io::Read;
use std::path::Path;

use anyhow::{Context, Result, bail, ensure};
use encoding_rs::{Encoding, UTF_8, UTF_16BE, UTF_16LE, WINDOWS_1252};
use weir_core::units::Bytes;

/// Reads and [decodes](decode) a file of at most `limit` bytes.
pub fn read(path: &Path, limit: Bytes) -> Result<String> {
    read_from(File::open(path), path, limit)
}

/// Like [`read`], for a caller that opens the file in its own way.
pub(crate) fn read_from(file: std::io::Result<File>, path: &Path, limit: Bytes) -> Result<String> {
    let contents = || {
        let mut bytes = Vec::new();
        file?.take(limit.0 + 1).read_to_end(&mut bytes)?;
        ensure!(
            bytes.len() as u64 <= limit.0,
            "it is larger than the limit of {limit}"
        );
        decode(&bytes)
    };
    contents().with_context(|| format!("cannot read {}", path.display()))
}

/// Decodes UTF-8 or UTF-16, with or without a byte-order mark, and ends every line with `\n`.
///
/// A line that is not UTF-8 is read as Windows-1252, which covers Latin-1. The guess can do no
/// harm, since keys and numbers are ASCII.
pub fn decode(bytes: &[u8]) -> Result<String> {
    let (encoding, mark) = Encoding::for_bom(bytes).unwrap_or(match bytes {
        [0, 1..=255, ..] => (UTF_16BE, 0),
        [1..=255, 0, ..] => (UTF_16LE, 0),
        _ => (UTF_8, 0),
    });
    let bytes = &bytes[mark..];
    // A trace may be long, so the text is made once, and mended where it lies.
    let mut text = String::with_capacity(bytes.len());
    if encoding == UTF_8 {
        for line in bytes.split_inclusive(|&byte| byte == b'\n') {
            match str::from_utf8(line) {
                Ok(line) => text.push_str(line),
                Err(_) => (line.chunks(1 << 16))
                    .for_each(|part| text += &WINDOWS_1252.decode_without_bom_handling(part).0),
            }
        }
    } else {
        text = encoding.decode_without_bom_handling(bytes).0.into_owned();
    }
    if text.contains('\0') {
        bail!("it is not text in UTF-8 or UTF-16; save it as UTF-8");
    }
    // Some tools add a second mark, and DOS ones end a file with Ctrl-Z.
    text.truncate(text.trim_end_matches('\u{1a}').len());
    text.drain(..text.len() - text.trim_start_matches('\u{feff}').len());
    let (mut bytes, mut before) = (text.into_bytes(), 0);
    bytes.retain_mut(|byte| {
        let is_second_half = (std::mem::replace(&mut before, *byte), *byte) == (b'\r', b'\n');
        if *byte == b'\r' {
            *byte = b'\n';
        }
        !is_second_half
    });
    Ok(String::from_utf8(bytes)?)
}

/// Spells out control characters, so that a name cannot move the cursor or forge a line.
pub fn printable(text: &str) -> String {
    let mut shown = String::with_capacity(text.len());
    for character in text.chars() {
        let reorders = matches!(character, '\u{202a}'..='\u{202e}' | '\u{2066}'..='\u{2069}');
        let breaks_xml = matches!(character, '\u{fffe}' | '\u{ffff}');
        if character.is_control() || reorders || breaks_xml {
            shown.extend(character.escape_default());
        } else {
            shown.push(character);
        }
    }
    shown
}

/// Like [`printable`], for a message of several lines.
pub fn printable_lines(text: &str) -> String {
    text.lines().map(printable).collect::<Vec<_>>().join("\n")
}

/// The start of a user's text, short enough to quote in a one-line message.
pub fn excerpt(text: &str) -> String {
    match text.char_indices().nth(120) {
        Some((end, _)) => printable(&text[..end]) + "...",
        None => printable(text),
    }
}

/// The candidate that `word` is most likely a misspelling of.
pub fn closest<S: AsRef<str>>(word: &str, candidates: impl IntoIterator<Item = S>) -> Option<S> {
    let word = excerpt(word).to_lowercase();
    let likeness = |candidate: &str| {
        let edits = strsim::normalized_damerau_levenshtein(&word, candidate);
        let shortened = word.len() >= 3 && candidate.starts_with(&word);
        let lengthened = candidate.len() >= 3 && word.starts_with(candidate);
        if shortened || lengthened {
            edits.max(0.6)
        } else {
            edits
        }
    };
    candidates
        .into_iter()
        .map(|candidate| (likeness(candidate.as_ref()), candidate))
        .filter(|(likeness, _)| *likeness >= 0.6)
        .min_by(|a, b| b.0.total_cmp(&a.0))
        .map(|(_, candidate)| candidate)
}

/// Says what would be accepted in place of `word`: the [`closest`] candidate, and all of them.
pub fn expected_one_of<S: AsRef<str>>(
    word: &str,
    candidates: impl IntoIterator<Item = S>,
) -> String {
    let candidates: Vec<S> = candidates.into_iter().collect();
    let candidates: Vec<&str> = candidates.iter().map(S::as_ref).collect();
    let all = candidates.join(", ");
    match closest(word, &candidates) {
        Some(meant) => format!("did you mean `{meant}`? Expected one of {all}"),
        None => format!("expected one of {all}"),
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn every_encoding_reads_the_same() {
        let clean = "# café\ndelay = \"250µs\"\n";
        let utf16 = |text: &str, order: fn(u16) -> [u8; 2]| -> Vec<u8> {
            text.encode_utf16().flat_map(order).collect()
        };
        let marked = format!("\u{feff}{clean}");
        for saved in [
            marked.clone().into_bytes(),
            clean.replace('\n', "\r\n").into_bytes(),
            clean.replace('\n', "\r").into_bytes(),
            utf16(&marked, u16::to_le_bytes),
            utf16(&marked, u16::to_be_bytes),
            utf16(clean, u16::to_le_bytes),
            utf16(clean, u16::to_be_bytes),
            b"# caf\xe9\ndelay = \"250\xb5s\"\n".to_vec(),
            b"# caf\xe9\ndelay = \"250\xc2\xb5s\"\n".to_vec(),
        ] {
            assert_eq!(decode(&saved).unwrap(), clean, "{saved:?}");
        }
    }

    #[test]
    fn a_binary_file_is_refused() {
        let error = decode(b"\x7fELF\x02\x01\x01\0\0").unwrap_err();
        assert!(error.to_string().contains("not text"));
    }

    #[test]
    fn control_characters_are_spelt_out() {
        assert_eq!(printable("é\x1b[2J\n"), "é\\u{1b}[2J\\n");
        assert_eq!(printable_lines("a\x07\nb"), "a\\u{7}\nb");
    }

    #[test]
    fn only_a_near_word_is_suggested() {
        let keys = ["rate", "rate_trace", "limit", "interface"];
        assert_eq!(closest("rtae", keys), Some("rate"));
        assert_eq!(closest("LIMIT", keys), Some("limit"));
        assert_eq!(closest("inter", keys), Some("interface"));
        assert_eq!(closest("colour", keys), None);
    }
}
