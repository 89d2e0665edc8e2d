//! Opens a trace's file and reads its bytes.

use std::fs::{self, File};
use std::io::Read;
use std::os::unix::fs::PermissionsExt;
use std::path::Path;

use anyhow::{Context, Result, ensure};
use weir_core::units::Bytes;

use crate::text;

const MAX_FILE: Bytes = Bytes(32 << 20);

pub struct Opened {
    /// With no room to spare, since they count towards the memory that parsing may take.
    pub bytes: Vec<u8>,
    /// Whether a refusal may show the file's text.
    pub may_quote: bool,
}

pub fn read(path: &Path) -> Result<Opened> {
    let cannot_read = || format!("cannot read {}", text::excerpt(&path.to_string_lossy()));
    let file = fs::metadata(path).with_context(cannot_read)?;
    // A pipe could keep every later change waiting for ever.
    ensure!(file.is_file(), "expected a regular file");
    let bytes = File::open(path).map_err(Into::into).and_then(contents);
    Ok(Opened {
        bytes: bytes.with_context(cannot_read)?,
        // Whoever may use the socket must not get to read root's files through its refusals.
        may_quote: is_public(path),
    })
}

fn contents(file: File) -> Result<Vec<u8>> {
    let mut bytes = Vec::with_capacity(file.metadata()?.len().min(MAX_FILE.0 + 1) as usize);
    file.take(MAX_FILE.0 + 1).read_to_end(&mut bytes)?;
    ensure!(
        bytes.len() as u64 <= MAX_FILE.0,
        "it is larger than the limit of {MAX_FILE}"
    );
    Ok(bytes)
}

/// Whether anybody may read the file, and enter every folder on the way to it.
fn is_public(path: &Path) -> bool {
    let allows = |path: &Path, bit: u32| {
        fs::metadata(path).is_ok_and(|file| file.permissions().mode() & bit != 0)
    };
    path.canonicalize().is_ok_and(|path| {
        allows(&path, 0o004) && path.ancestors().skip(1).all(|folder| allows(folder, 0o001))
    })
}
