//! Passes the files that a `set` names as descriptors, which carry the client's own rights.

use std::collections::{BTreeMap, VecDeque};
use std::fs::File;
use std::io::{self, IoSlice, Read, Write};
use std::os::fd::{AsRawFd, OwnedFd};
use std::os::unix::net::UnixStream;
use std::path::Path;

use nix::errno::Errno;
use nix::sys::socket::{ControlMessage, MsgFlags, sendmsg};

use crate::config::names_a_file;
use crate::protocol::current::Request;
use crate::sys::descriptors;

/// The absolute paths in a request, by key. Descriptors go in this order.
fn paths(request: &Request) -> BTreeMap<&str, &Path> {
    let Request::Set { changes, .. } = request else {
        return BTreeMap::new();
    };
    let files = changes.iter().filter(|(key, _)| names_a_file(key));
    let mut paths = BTreeMap::from_iter(files.map(|(key, path)| (&**key, Path::new(path.trim()))));
    paths.retain(|_, path| path.is_absolute());
    paths
}

/// Sends a request with its files. Unless all open, it goes bare, and the router says what is wrong.
pub fn send(mut stream: &UnixStream, request: &Request) -> io::Result<()> {
    let line = serde_json::to_string(request)? + "\n";
    let open = |path: &Path| path.is_file().then(|| File::open(path).ok())?;
    let files: Option<Vec<_>> = paths(request).into_values().map(open).collect();
    let raw = Vec::from_iter(files.iter().flatten().map(File::as_raw_fd));
    let mut sent = 0;
    while sent == 0 && !raw.is_empty() {
        let (bytes, rights) = (
            IoSlice::new(line.as_bytes()),
            ControlMessage::ScmRights(&raw),
        );
        let flags = MsgFlags::MSG_NOSIGNAL;
        match sendmsg::<()>(stream.as_raw_fd(), &[bytes], &[rights], flags, None) {
            Err(Errno::EINTR) => {}
            outcome => sent = outcome?,
        }
    }
    stream.write_all(&line.as_bytes()[sent..])
}

/// Gives each descriptor to its key. The error is a message for the client.
pub fn by_key(request: &Request, passed: Vec<OwnedFd>) -> Result<BTreeMap<String, File>, String> {
    let keys = paths(request).into_keys();
    let (count, expected) = (passed.len(), keys.len());
    if count != 0 && count != expected {
        return Err(format!(
            "bad request: expected no descriptor, or one for each of its {expected} absolute paths"
        ));
    }
    Ok((keys
        .map(String::from)
        .zip(passed.into_iter().map(File::from)))
    .collect())
}

/// A client's bytes, with its descriptors set aside.
pub struct Input<'a> {
    stream: &'a UnixStream,
    length: u64,
    /// Each lot with the `length` after its read. The kernel ends a read with the bytes that it came with.
    passed: VecDeque<(u64, Vec<OwnedFd>)>,
}

impl<'a> Input<'a> {
    pub fn new(stream: &'a UnixStream) -> Self {
        Self {
            stream,
            length: 0,
            passed: VecDeque::new(),
        }
    }

    /// Takes the descriptors that came with all but the last `unread` bytes.
    pub fn take_passed(&mut self, unread: usize) -> Vec<OwnedFd> {
        let end = self.length - unread as u64;
        let lots = std::iter::from_fn(|| self.passed.pop_front_if(|(at, _)| *at <= end));
        lots.flat_map(|(_, lot)| lot).collect()
    }
}

impl Read for Input<'_> {
    fn read(&mut self, bytes: &mut [u8]) -> io::Result<usize> {
        let (length, lot) = descriptors::receive(self.stream, bytes)?;
        self.length += length as u64;
        // That is one for the line that is being read and one for the next. More are closed.
        if !lot.is_empty() && self.passed.len() < 2 {
            self.passed.push_back((self.length, lot));
        }
        Ok(length)
    }
}

#[cfg(test)]
mod tests {
    use std::io::{BufRead, BufReader};
    use std::{fs, io};

    use super::*;

    #[test]
    fn descriptors_reach_their_own_line_and_key() {
        let folder = tempfile::tempdir().unwrap();
        let changes = ["rate_trace", "ingress.rate_trace"].map(|key| {
            let path = folder.path().join(key);
            fs::write(&path, key).unwrap();
            (key.to_owned(), path.display().to_string())
        });
        let (port, changes) = ("wan0".into(), changes.into());
        let requests = [
            Request::Stats,
            Request::Set { port, changes },
            Request::Show,
        ];
        let (client, router) = UnixStream::pair().unwrap();
        requests.iter().for_each(|it| send(&client, it).unwrap());

        let mut input = BufReader::new(Input::new(&router));
        let counts = requests.map(|request| {
            input.skip_until(b'\n').unwrap();
            let unread = input.buffer().len();
            let files = by_key(&request, input.get_mut().take_passed(unread)).unwrap();
            for (key, file) in &files {
                assert_eq!(io::read_to_string(file).unwrap(), *key);
            }
            files.len()
        });
        assert_eq!(counts, [0, 2, 0]);
        assert!(by_key(&Request::Stats, vec![client.into()]).is_err());
    }
}
