//! Reads the bytes of a trace's file.

use std::fs::File;
use std::io::{Read, Seek};

use anyhow::{Result, ensure};
use weir_core::units::Bytes;

const MAX_FILE: Bytes = Bytes(32 << 20);

/// With no room to spare, since they count towards the memory that parsing may take.
pub fn contents(mut file: File) -> Result<Vec<u8>> {
    // A client may have read the descriptor that it passed.
    file.rewind()?;
    let mut bytes = Vec::with_capacity(file.metadata()?.len().min(MAX_FILE.0 + 1) as usize);
    file.take(MAX_FILE.0 + 1).read_to_end(&mut bytes)?;
    ensure!(
        bytes.len() as u64 <= MAX_FILE.0,
        "it is larger than the limit of {MAX_FILE}"
    );
    Ok(bytes)
}
