//! Opens a link's logs, none of which may be a file that the link uses otherwise.

use std::fs::{self, File, Metadata};
use std::io;
use std::os::fd::AsFd;
use std::os::unix::fs::{FileTypeExt, MetadataExt};
use std::path::Path;

use anyhow::{Context, Result, bail};

use super::options::{DIRECTIONS, Options};

/// The logs, in the order of [`DIRECTIONS`]. They still hold what they held, in case the link is refused.
pub fn open_logs(options: &Options) -> Result<[Option<File>; 2]> {
    let traces = options.traces().map(|path| ("a rate trace", path));
    let traces = traces.chain(options.timeline.as_deref().map(|it| ("the timeline", it)));
    // A bare name is looked for on the PATH, and not here.
    let program = options.command.first().map(Path::new);
    let program = program.filter(|path| path.components().count() > 1);
    let mut taken: Vec<(&str, Metadata)> = (traces.chain(program.map(|it| ("the command", it))))
        .filter_map(|(role, path)| Some((role, fs::metadata(path).ok()?)))
        .collect();
    let input = io::stdin().as_fd().try_clone_to_owned();
    let input = input.and_then(|input| File::from(input).metadata());
    taken.extend(input.map(|input| ("standard input", input)));

    let mut logs = [None, None];
    for ((path, direction), log) in options.logs().into_iter().zip(DIRECTIONS).zip(&mut logs) {
        let Some(path) = path else { continue };
        let name = path.display();
        let file = (File::options().write(true).create(true).truncate(false))
            .open(path)
            .with_context(|| format!("--{direction}-log: cannot write {name}"))?;
        let own = file.metadata()?;
        let is_same = |other: &Metadata| (other.dev(), other.ino()) == (own.dev(), own.ino());
        // A terminal or /dev/null has nothing to lose.
        if let Some((role, _)) = taken.iter().find(|(_, other)| is_same(other))
            && !own.file_type().is_char_device()
        {
            bail!("--{direction}-log: {name} is also {role}; expected a file of its own");
        }
        taken.push(("the other log", own));
        *log = Some(file);
    }
    Ok(logs)
}
