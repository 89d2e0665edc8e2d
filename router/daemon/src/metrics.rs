//! The Prometheus endpoint.
//!
//! It lives in the router's process and may face a network, so whatever a client can cost is
//! bounded: so many at once, so many bytes of request, so many seconds, and one request each.

mod exposition;
#[cfg(test)]
mod tests;

use std::io::{self, ErrorKind, Read, Write};
use std::net::{Shutdown, SocketAddr, TcpListener, TcpStream};
use std::thread;
use std::time::{Duration, Instant};

use anyhow::{Context, Result, anyhow, bail};
use crossbeam::channel::Sender;
use socket2::SockRef;

use crate::protocol::current::{Request, Response};
#[allow(deprecated)]
pub use crate::released::socket::serve;
use crate::rights::Rights;
use crate::socket::call::{Call, Reply};

/// Clients served at once. The rest wait in the kernel's queue.
const THREADS: usize = 4;
const LONGEST_REQUEST: usize = 16 * 1024;
/// A long answer gets more time, at this pace.
const LEAST_BYTES_A_SECOND: usize = 2 << 20;
const PATIENCE: Duration = Duration::from_secs(3);

/// A listening endpoint. Dropping it closes the port.
pub struct Endpoint {
    listener: TcpListener,
}

/// Claims the address, and answers each scrape with what the control thread says then.
pub(crate) fn start(address: SocketAddr, calls: Sender<Call>) -> Result<Endpoint> {
    let listener = TcpListener::bind(address).map_err(|error| {
        let remedy = match error.kind() {
            ErrorKind::AddrInUse => {
                "the port is in use; choose another, or stop what listens there".to_owned()
            }
            ErrorKind::AddrNotAvailable => "this machine has no such address".to_owned(),
            _ => error.to_string(),
        };
        anyhow!("cannot serve metrics = \"{address}\": {remedy}")
    })?;
    let endpoint = Endpoint { listener };
    for _ in 0..THREADS {
        let (listener, calls) = (endpoint.listener.try_clone()?, calls.clone());
        thread::Builder::new()
            .name("weir-metrics".into())
            .spawn(move || accept_all(&listener, &calls))
            .context("cannot start a thread for the metrics")?;
    }
    log::info!(
        "serving metrics at http://{}/metrics",
        endpoint.listener.local_addr()?
    );
    Ok(endpoint)
}

impl Drop for Endpoint {
    fn drop(&mut self) {
        // On Linux this makes `accept` fail with EINVAL, which ends the threads.
        let _ = SockRef::from(&self.listener).shutdown(Shutdown::Both);
    }
}

fn accept_all(listener: &TcpListener, calls: &Sender<Call>) {
    loop {
        match listener.accept() {
            Ok((mut stream, client)) => {
                if let Err(error) = answer(&mut stream, calls) {
                    log::debug!("no metrics for {client}: {error}");
                }
            }
            Err(error) if error.kind() == ErrorKind::InvalidInput => return,
            Err(error) => {
                log::warn!("cannot take a client of the metrics: {error}");
                // Descriptors have run out, and trying again at once would spin.
                thread::sleep(Duration::from_millis(100));
            }
        }
    }
}

fn answer(stream: &mut TcpStream, calls: &Sender<Call>) -> io::Result<()> {
    let request = read_request(stream)?;
    let asked = request
        .as_ref()
        .map(|(method, path)| (method.as_str(), path.as_str()));
    let hint = || "weir serves GET /metrics\n".to_owned();
    let (status, body) = match asked {
        Some(("GET" | "HEAD", "/metrics")) => match scrape(calls) {
            Ok(text) => ("200 OK", text),
            Err(error) => ("503 Service Unavailable", format!("{error}\n")),
        },
        Some(("GET" | "HEAD", _)) => ("404 Not Found", hint()),
        Some(_) => ("405 Method Not Allowed", hint()),
        None => ("400 Bad Request", hint()),
    };
    let mut response = format!(
        "HTTP/1.1 {status}\r\nContent-Type: text/plain; version=0.0.4; charset=utf-8\r\n\
         Content-Length: {}\r\nAllow: GET, HEAD\r\nConnection: close\r\n\r\n",
        body.len()
    );
    if !matches!(asked, Some(("HEAD", _))) {
        response.push_str(&body);
    }
    let deadline =
        Instant::now() + PATIENCE + Duration::from_secs((body.len() / LEAST_BYTES_A_SECOND) as u64);
    let mut rest = response.as_bytes();
    while !rest.is_empty() {
        stream.set_write_timeout(Some(time_left(deadline)?))?;
        rest = &rest[stream.write(rest)?..];
    }
    Ok(())
}

/// The method and the path without its query, or None for what is not a request of modest size.
fn read_request(stream: &mut TcpStream) -> io::Result<Option<(String, String)>> {
    let deadline = Instant::now() + PATIENCE;
    let mut bytes = vec![0; LONGEST_REQUEST];
    let mut filled = 0;
    loop {
        stream.set_read_timeout(Some(time_left(deadline)?))?;
        match stream.read(&mut bytes[filled..])? {
            // The client has finished, or the buffer is full.
            0 => return Ok(None),
            count => filled += count,
        }
        let mut headers = [httparse::EMPTY_HEADER; 100];
        let mut request = httparse::Request::new(&mut headers);
        match request.parse(&bytes[..filled]) {
            Ok(httparse::Status::Partial) => {}
            Ok(httparse::Status::Complete(_)) => {
                let path = request.path.and_then(|path| path.split('?').next());
                return Ok(request
                    .method
                    .map(str::to_owned)
                    .zip(path.map(str::to_owned)));
            }
            Err(_) => return Ok(None),
        }
    }
}

fn time_left(deadline: Instant) -> io::Result<Duration> {
    deadline
        .checked_duration_since(Instant::now())
        .ok_or_else(|| ErrorKind::TimedOut.into())
}

fn scrape(calls: &Sender<Call>) -> Result<String> {
    let response = match Call::make(calls, Request::Scrape, Rights::default())? {
        Reply::Response(response) => response,
        Reply::Later(make) => make(),
        Reply::Trace(_) => bail!("the router has no statistics to give"),
    };
    match response {
        Response::Stats(stats) => Ok(exposition::text(*stats)?),
        _ => bail!("the router has no statistics to give"),
    }
}
