//! The asking end of the control socket.

use std::io::{self, BufRead, BufReader, ErrorKind};
use std::num::NonZeroU32;
use std::os::unix::net::UnixStream;
use std::path::{Path, PathBuf};
use std::time::{Duration, Instant};

use anyhow::{Context, Error, Result, anyhow};
use serde::de::DeserializeOwned;
use socket2::{Domain, SockAddr, Socket, Type};

use super::passing::send;
use crate::protocol::current::{
    ClassPage, ClassQuery, Flows, Placing, Request, Response, Stats, TraceRecord,
};

/// Long enough for a router that is still starting, or rebuilding its sockets.
const PATIENCE: Duration = Duration::from_secs(30);

/// A connection to a running router. A refusal comes back as an error with the router's words.
pub struct Client {
    stream: BufReader<UnixStream>,
    path: PathBuf,
    /// The class that flows, traces and captures keep to.
    class: Option<String>,
}

impl Client {
    /// Connects, or says what to do about it.
    pub fn connect(path: impl AsRef<Path>) -> Result<Self> {
        let path = path.as_ref().to_owned();
        let connect = || {
            let socket = Socket::new(Domain::UNIX, Type::STREAM, None)?;
            // This bounds `connect` too.
            socket.set_write_timeout(Some(PATIENCE))?;
            socket.set_read_timeout(Some(PATIENCE))?;
            socket.connect(&SockAddr::unix(&path)?)?;
            Ok(BufReader::new(socket.into()))
        };
        let stream = connect().map_err(|error| explain(&path, &error))?;
        let class = None;
        Ok(Self {
            stream,
            path,
            class,
        })
    }

    /// Has flows, traces and captures keep to one class and those below it.
    #[doc(hidden)]
    pub fn within(self, class: Option<String>) -> Self {
        Self { class, ..self }
    }

    fn narrowed(&self, request: Request) -> Request {
        match self.class.clone() {
            Some(class) => Request::Within {
                class,
                request: Box::new(request),
            },
            None => request,
        }
    }

    /// Some of the classes, sites and circuits.
    #[doc(hidden)]
    pub fn classes(&mut self, query: ClassQuery) -> Result<ClassPage> {
        match self.ask(&Request::Classes(query))? {
            Response::Classes(page) => Ok(page),
            other => Err(refusal(other)),
        }
    }

    /// As [`Self::reload`], even if most circuits would vanish.
    #[doc(hidden)]
    pub fn force_reload(&mut self) -> Result<Vec<String>> {
        self.order(&Request::ForceReload)
    }

    /// The counters and the state of every queue.
    #[doc(hidden)]
    pub fn read_stats(&mut self) -> Result<Stats> {
        match self.ask(&Request::Stats)? {
            Response::Stats(stats) => Ok(*stats),
            other => Err(refusal(other)),
        }
    }

    /// The running config, as TOML.
    pub fn show(&mut self) -> Result<String> {
        match self.ask(&Request::Show)? {
            Response::Config(config) => Ok(config),
            other => Err(refusal(other)),
        }
    }

    /// Changes keys of one port, all or nothing, and returns the warnings.
    ///
    /// A file that is named by its absolute path is opened here, with this process's rights.
    pub fn set(
        &mut self,
        port: &str,
        changes: &[(impl AsRef<str>, impl AsRef<str>)],
    ) -> Result<Vec<String>> {
        let changes = changes
            .iter()
            .map(|(key, value)| (key.as_ref().into(), value.as_ref().into()));
        self.order(&Request::Set {
            port: port.to_owned(),
            changes: changes.collect(),
        })
    }

    /// Changes or adds a class, or with no changes removes it, and returns the warnings.
    #[doc(hidden)]
    pub fn set_class(
        &mut self,
        class: &str,
        changes: Option<Vec<(String, String)>>,
    ) -> Result<Vec<String>> {
        self.order(&Request::SetClass {
            class: class.into(),
            remove: changes.is_none(),
            changes: changes.unwrap_or_default(),
        })
    }

    /// The classes that a packet would get.
    #[doc(hidden)]
    pub fn which(&mut self, packet: &str, mark: u32) -> Result<Vec<Placing>> {
        let packet = packet.into();
        match self.ask(&Request::Which { packet, mark })? {
            Response::Which(placings) => Ok(placings),
            other => Err(refusal(other)),
        }
    }

    /// Has the router read its config file again, and returns the warnings.
    pub fn reload(&mut self) -> Result<Vec<String>> {
        self.order(&Request::Reload)
    }

    /// A port's drop curve, as (average queue in packets, probability).
    pub fn curve(&mut self, port: &str) -> Result<Vec<(f64, f64)>> {
        match self.ask(&Request::Curve {
            port: port.to_owned(),
        })? {
            Response::Curve(points) => Ok(points),
            other => Err(refusal(other)),
        }
    }

    /// The heaviest hosts and flows. The router counts only while it is asked every few seconds.
    pub fn flows(&mut self) -> Result<Flows> {
        match self.ask(&self.narrowed(Request::Flows))? {
            Response::Flows(flows) => Ok(flows),
            other => Err(refusal(other)),
        }
    }

    /// Turns the connection into a stream of per-packet records.
    #[doc(hidden)]
    pub fn records(self) -> Result<Records> {
        self.stream(Request::Trace)
    }

    /// The same, with up to so many bytes of each frame.
    #[doc(hidden)]
    pub fn frames(self, snap_length: Option<NonZeroU32>) -> Result<Records> {
        self.stream(Request::Capture { snap_length })
    }

    fn stream(mut self, request: Request) -> Result<Records> {
        self.order(&self.narrowed(request))?;
        self.stream.get_ref().set_read_timeout(None)?;
        Ok(Records {
            client: self,
            lost_at_end: None,
        })
    }

    fn order(&mut self, request: &Request) -> Result<Vec<String>> {
        match self.ask(request)? {
            Response::Ok { warnings } => Ok(warnings),
            other => Err(refusal(other)),
        }
    }

    fn ask(&mut self, request: &Request) -> Result<Response> {
        let line = send(self.stream.get_ref(), request).and_then(|()| self.read_line());
        self.decode(line)
    }

    fn read_line(&mut self) -> io::Result<Vec<u8>> {
        let mut line = Vec::new();
        self.stream.read_until(b'\n', &mut line)?;
        match line.last() {
            Some(b'\n') => Ok(line),
            _ => Err(ErrorKind::UnexpectedEof.into()),
        }
    }

    fn decode<T: DeserializeOwned>(&self, line: io::Result<Vec<u8>>) -> Result<T> {
        let line = line.map_err(|error| explain(&self.path, &error))?;
        serde_json::from_slice(&line)
            .with_context(|| format!("{} does not answer as weir does", self.path.display()))
    }
}

/// Per-packet records, until they are ended or the router stops.
#[doc(hidden)]
pub struct Records {
    client: Client,
    lost_at_end: Option<u64>,
}

impl Records {
    /// Has nothing recorded after `deadline`. What was recorded by then still comes.
    pub fn until(self, deadline: Instant) -> Self {
        let left = deadline.saturating_duration_since(Instant::now());
        end_after(self.client.stream.get_ref(), left);
        self
    }

    /// Gives a way for another thread to end the records, after those that have been made.
    pub fn stopper(&self) -> io::Result<impl FnOnce() + Send + use<>> {
        let stream = self.client.stream.get_ref().try_clone()?;
        Ok(move || end_after(&stream, Duration::ZERO))
    }

    /// Whether the next record has yet to arrive, which is the time to flush any output.
    pub fn is_drained(&self) -> bool {
        !self.client.stream.buffer().contains(&b'\n')
    }

    /// How many records were lost after the last. None unless they have ended as was asked.
    pub fn lost_at_end(&self) -> Option<u64> {
        self.lost_at_end
    }
}

fn end_after(stream: &UnixStream, time: Duration) {
    let after_ns = time.as_nanos().try_into().unwrap_or(u64::MAX);
    // These fail only if the router has gone, and then the records end anyway.
    let _ = stream.set_read_timeout(time.checked_add(PATIENCE));
    let _ = send(stream, &Request::End { after_ns });
}

impl Iterator for Records {
    type Item = Result<TraceRecord>;

    fn next(&mut self) -> Option<Self::Item> {
        let line = self.client.read_line();
        match line.as_ref().map_err(io::Error::kind) {
            Err(ErrorKind::UnexpectedEof | ErrorKind::ConnectionReset) => None,
            Ok(line) if let Ok(Response::End { lost }) = serde_json::from_slice(line) => {
                self.lost_at_end = Some(lost);
                None
            }
            _ => Some(self.client.decode(line)),
        }
    }
}

fn refusal(response: Response) -> Error {
    match response {
        Response::Error(reason) => Error::msg(reason),
        _ => anyhow!("the router answered another question than was asked"),
    }
}

fn explain(path: &Path, error: &io::Error) -> Error {
    let path = path.display();
    match error.kind() {
        ErrorKind::NotFound | ErrorKind::ConnectionRefused => anyhow!(
            "no router is running at {path}; start one with `weir run CONFIG`, or name its socket with --socket"
        ),
        ErrorKind::PermissionDenied => anyhow!(
            "no permission to use the socket {path}; use sudo, or set `socket_group` in the router's config to a group of yours"
        ),
        ErrorKind::WouldBlock => anyhow!("the router at {path} did not answer within {PATIENCE:?}"),
        ErrorKind::UnexpectedEof | ErrorKind::BrokenPipe | ErrorKind::ConnectionReset => {
            anyhow!("the router at {path} has stopped, or closed the connection")
        }
        _ => anyhow!("cannot use the socket {path}: {error}"),
    }
}
