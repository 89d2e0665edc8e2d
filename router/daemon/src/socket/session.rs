//! The conversation with one client.

use std::io::{self, BufRead, BufReader, BufWriter, Read, Write};
use std::net::Shutdown;
use std::os::fd::{AsFd, OwnedFd};
use std::os::unix::net::UnixStream;
use std::thread;
use std::time::{Duration, Instant};

use crossbeam::atomic::AtomicCell;
use crossbeam::channel::Sender;
use nix::poll::{PollFd, PollFlags, PollTimeout, poll};
use nix::sys::socket::{getsockopt, sockopt::PeerCredentials};
use nix::unistd::Uid;
use serde::Serialize;

use super::call::{Call, Reply};
use super::feed::{Feed, Next};
use super::passing::{self, Input};
use crate::protocol::current::{Request, Response};
use crate::rights::Rights;

/// The longest request, in bytes with its newline.
const MAX_REQUEST: usize = 64 * 1024;

/// How long a client that has stopped asking keeps its place ahead of a newcomer.
const GRACE: Duration = Duration::from_secs(10);

/// How often a trace with no packets looks whether its reader is still there.
const TRACE_PATIENCE: Duration = Duration::from_millis(250);

pub struct Session {
    stream: UnixStream,
    claim: AtomicCell<Instant>,
}

impl Session {
    pub fn new(stream: UnixStream) -> Self {
        Self {
            stream,
            claim: AtomicCell::new(Instant::now()),
        }
    }

    /// When room is needed, the session whose claim is earliest goes. Only real requests renew
    /// it, so a flood of silent clients displaces its own members and not `weir top`.
    pub fn claim(&self) -> Instant {
        self.claim.load()
    }

    fn renew_claim(&self) {
        self.claim.store(Instant::now() + GRACE);
    }

    /// Ends the session now, even if it is blocked on the client.
    pub fn hang_up(&self) {
        let _ = self.stream.shutdown(Shutdown::Both);
    }

    /// Ends the session once it has written the answer that it owes.
    pub fn stop_reading(&self) {
        let _ = self.stream.shutdown(Shutdown::Read);
    }

    /// Answers requests until the client leaves.
    pub fn run(&self, calls: &Sender<Call>) {
        if let Err(error) = self.converse(calls) {
            log::debug!("a client of the control socket left: {error}");
        }
    }

    fn converse(&self, calls: &Sender<Call>) -> io::Result<()> {
        let user = getsockopt(&self.stream, PeerCredentials)?.uid().into();
        let mut input = BufReader::new(Input::new(&self.stream));
        let mut output = BufWriter::new(&self.stream);
        let mut line = Vec::new();
        loop {
            output.flush()?;
            if !read_line(&mut input, &mut line)? {
                return Ok(());
            }
            let passed = take_passed(&mut input);
            if line.len() > MAX_REQUEST {
                let refusal =
                    format!("the request is longer than the limit of {MAX_REQUEST} bytes");
                write_line(&mut output, &Response::Error(refusal))?;
                output.flush()?;
                // Closing with input unread would reset the connection and lose the refusal.
                input.skip_until(b'\n')?;
                drop(take_passed(&mut input));
            } else if !line.trim_ascii().is_empty() {
                match self.answer(&line, user, passed, calls) {
                    Reply::Response(response) => write_line(&mut output, &response)?,
                    Reply::Later(make) => write_line(&mut output, &make())?,
                    Reply::Trace(feed) => return self.trace(&feed, input, &mut output),
                }
            }
        }
    }

    fn answer(&self, line: &[u8], user: Uid, passed: Vec<OwnedFd>, calls: &Sender<Call>) -> Reply {
        let reply = Request::parse(line).and_then(|request| {
            self.renew_claim();
            let mut rights = Rights::of(user);
            rights.passed = passing::by_key(&request, passed)?;
            Call::make(calls, request, rights).map_err(|error| error.to_string())
        });
        reply.unwrap_or_else(|refusal| Response::Error(refusal).into())
    }

    /// Another thread listens, since writing to a slow reader may hold this one up.
    fn trace(
        &self,
        feed: &Feed,
        input: impl BufRead + Send,
        output: &mut impl Write,
    ) -> io::Result<()> {
        thread::scope(|scope| {
            thread::Builder::new()
                .name("weir-client".into())
                .spawn_scoped(scope, || listen_for_end(feed, input))?;
            let streamed = self.stream_records(feed, output);
            self.stop_reading();
            streamed
        })
    }

    fn stream_records(&self, feed: &Feed, output: &mut impl Write) -> io::Result<()> {
        let warnings = Vec::new();
        write_line(output, &Response::Ok { warnings })?;
        let mut patience = Duration::ZERO;
        loop {
            self.renew_claim();
            match feed.next(std::mem::take(&mut patience)) {
                Next::Record(record) => write_line(output, &record)?,
                Next::NotYet if self.client_has_left() => return Ok(()),
                Next::NotYet => {
                    output.flush()?;
                    patience = TRACE_PATIENCE;
                }
                Next::End(lost) => {
                    // Other clients take every line for a record.
                    if feed.was_asked_to_end() {
                        write_line(output, &Response::End { lost })?;
                    }
                    return output.flush();
                }
            }
        }
    }

    /// A client that has closed only its sending half, as `socat` does, is still there.
    fn client_has_left(&self) -> bool {
        let mut watched = [PollFd::new(self.stream.as_fd(), PollFlags::empty())];
        poll(&mut watched, PollTimeout::ZERO) == Ok(1)
    }
}

/// The descriptors that came with the line that has just been read.
fn take_passed(input: &mut BufReader<Input>) -> Vec<OwnedFd> {
    let unread = input.buffer().len();
    input.get_mut().take_passed(unread)
}

fn listen_for_end(feed: &Feed, mut input: impl BufRead) {
    let mut line = Vec::new();
    while read_line(&mut input, &mut line).unwrap_or(false) {
        if let Ok(Request::End { after_ns }) = Request::parse(&line) {
            feed.end_at(Instant::now() + Duration::from_nanos(after_ns));
        }
    }
}

/// Reads a line, or one byte more of it than a request may have. False if the client has finished.
fn read_line(input: &mut impl BufRead, line: &mut Vec<u8>) -> io::Result<bool> {
    line.clear();
    Ok(input.take(MAX_REQUEST as u64 + 1).read_until(b'\n', line)? > 0)
}

fn write_line(output: &mut impl Write, message: &impl Serialize) -> io::Result<()> {
    serde_json::to_writer(&mut *output, message)?;
    output.write_all(b"\n")
}
