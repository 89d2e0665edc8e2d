//! Has rustdoc describe the libraries of a workspace as JSON.

use std::fs::{self, Permissions};
use std::os::unix::fs::PermissionsExt;
use std::path::Path;

use anyhow::{Context, Result, ensure};
use rustdoc_types::Crate;
use xshell::{Shell, cmd};

/// JSON is unstable. Build scripts watch the variable that allows it, so if cargo had it too, every
/// dependency would be built again.
const RUSTDOC: &str = "#!/bin/sh
RUSTC_BOOTSTRAP=1 exec rustdoc \"$@\" -Z unstable-options --output-format json --document-hidden-items
";

pub fn describe(sh: &Shell, checkout: &Path, target: &Path) -> Result<Vec<Crate>> {
    let rustdoc = target.join("rustdoc-json");
    sh.write_file(&rustdoc, RUSTDOC)?;
    fs::set_permissions(&rustdoc, Permissions::from_mode(0o755))?;
    // Cargo would take the HTML, or another checkout's JSON, for this.
    let output = target.join("doc");
    sh.remove_path(&output)?;
    let _inside = sh.push_dir(checkout);
    cmd!(sh, "cargo doc --quiet --locked --workspace --lib --no-deps")
        .env("CARGO_TARGET_DIR", target)
        .env("RUSTDOC", rustdoc)
        .run()?;

    let mut files = sh.read_dir(&output)?;
    files.retain(|file| file.extension().is_some_and(|ending| ending == "json"));
    ensure!(!files.is_empty(), "rustdoc wrote no JSON in {output:?}");
    let read = |file| {
        serde_json::from_str(&sh.read_file(file)?).with_context(|| {
            format!(
                "cannot read {file:?}; update xtask's public-api and rustdoc-types to suit Rust"
            )
        })
    };
    files.iter().map(read).collect()
}
