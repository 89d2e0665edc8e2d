//! Both ends of the socket, and the metrics, for programs that use the released messages.
#![allow(deprecated)]

#[cfg(test)]
mod tests;

use std::net::SocketAddr;
use std::num::NonZeroU32;
use std::sync::Arc;
use std::time::{Duration, Instant};
use std::{io, thread};

use anyhow::{Context, Result};
use crossbeam::channel::{self, Receiver, RecvTimeoutError, Sender};

use super::protocol::{Request, Response, Stats, TraceRecord, recast};
use crate::metrics::{self, Endpoint};
use crate::protocol::current;
use crate::socket::feed::{self, Feeder};
use crate::socket::{Client, Records, Server, call};

/// A request on its way to the control thread.
#[deprecated = "it carries the deprecated `Request` and `Response`"]
pub struct Call {
    /// What is asked.
    pub request: Request,
    /// Takes one answer and never blocks. Sending fails only if the caller has left.
    pub reply: Sender<Reply>,
}

/// The control thread's answer to a [`Call`].
#[deprecated = "it carries the deprecated `Request` and `Response`"]
pub enum Reply {
    /// One line for the client.
    Response(Response),
    /// Records to stream. The receiver is dropped when the client leaves.
    Trace(Arc<Receiver<TraceRecord>>),
}

impl From<Response> for Reply {
    fn from(response: Response) -> Self {
        Self::Response(response)
    }
}

impl Call {
    /// Asks the control thread and waits for its answer.
    pub fn make(calls: &Sender<Self>, request: Request) -> Result<Reply> {
        let (reply, answer) = channel::bounded(1);
        let sent = calls.send(Self { request, reply }).ok();
        sent.and_then(|()| answer.recv().ok())
            .context("the router is stopping")
    }
}

impl Server {
    /// Starts to pass clients' requests to `calls`, from threads of its own.
    #[deprecated = "it takes the deprecated `Call`"]
    pub fn serve(&self, calls: Sender<Call>) -> Result<()> {
        self.start(interpreter(calls)?)
    }
}

/// Claims the address, and answers each scrape with what the control thread says then.
#[deprecated = "it takes the deprecated `Call`"]
pub fn serve(address: SocketAddr, calls: Sender<Call>) -> Result<Endpoint> {
    metrics::start(address, interpreter(calls)?)
}

/// Passes today's calls on as released ones, each from a thread of its own.
fn interpreter(released: Sender<Call>) -> Result<Sender<call::Call>> {
    let (calls, asked) = channel::unbounded();
    thread::Builder::new().spawn(move || {
        for call in asked {
            let released = released.clone();
            // A call that is dropped is refused.
            let _ = thread::Builder::new().spawn(move || interpret(call, &released));
        }
    })?;
    Ok(calls)
}

fn interpret(call: call::Call, released: &Sender<Call>) {
    let answer = || -> Result<()> {
        match Call::make(released, recast(&call.request)?)? {
            Reply::Response(response) => {
                drop(call.reply.send(call::Reply::Response(recast(&response)?)));
            }
            Reply::Trace(records) => {
                let (feeder, feed) = feed::pair();
                drop(call.reply.send(call::Reply::Trace(feed)));
                relay(&records, &feeder)?;
            }
        }
        Ok(())
    };
    if let Err(error) = answer() {
        let refusal = current::Response::Error(error.to_string());
        drop(call.reply.try_send(refusal.into()));
    }
}

fn relay(records: &Receiver<TraceRecord>, feeder: &Feeder) -> Result<()> {
    while feeder.has_reader() && !feeder.is_over(Instant::now()) {
        match records.recv_timeout(Duration::from_millis(10)) {
            Ok(record) => {
                let record: current::TraceRecord = recast(&record)?;
                feeder.miss(record.lost);
                feeder.offer(1, feed::MEMORY, || record.clone());
            }
            Err(RecvTimeoutError::Timeout) => {}
            Err(RecvTimeoutError::Disconnected) => break,
        }
    }
    Ok(())
}

impl Client {
    /// The counters and the state of every queue.
    #[deprecated = "it gives the deprecated `Stats`"]
    pub fn stats(&mut self) -> Result<Stats> {
        Ok(recast(&self.read_stats()?)?)
    }

    /// Turns the connection into a stream of per-packet records.
    #[deprecated = "it gives the deprecated `TraceRecord`"]
    pub fn trace(self) -> Result<Trace> {
        self.records().map(Trace)
    }

    /// The same, with up to so many bytes of each frame.
    #[deprecated = "it gives the deprecated `TraceRecord`"]
    pub fn capture(self, snap_length: Option<NonZeroU32>) -> Result<Trace> {
        self.frames(snap_length).map(Trace)
    }
}

/// Per-packet records, until the router stops.
#[deprecated = "it gives the deprecated `TraceRecord`"]
pub struct Trace(Records);

impl Trace {
    /// Ends the records at `deadline`, even if no packet comes.
    pub fn until(self, deadline: Instant) -> Self {
        Self(self.0.until(deadline))
    }

    /// Gives a way for another thread to end the records, after those that have arrived.
    pub fn stopper(&self) -> io::Result<impl FnOnce() + Send + use<>> {
        self.0.stopper()
    }

    /// Whether the next record has yet to arrive, which is the time to flush any output.
    pub fn is_drained(&self) -> bool {
        self.0.is_drained()
    }
}

impl Iterator for Trace {
    type Item = Result<TraceRecord>;

    fn next(&mut self) -> Option<Self::Item> {
        Some(self.0.next()?.and_then(|record| Ok(recast(&record)?)))
    }
}
