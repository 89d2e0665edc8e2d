//! How a client's thread asks the control thread.

use anyhow::{Context, Result};
use crossbeam::channel::{self, Sender};

use super::feed::Feed;
use crate::protocol::current::{Request, Response};
use crate::rights::Rights;

/// A request on its way to the control thread.
pub struct Call {
    /// What is asked.
    pub request: Request,
    /// What it may have read.
    pub rights: Rights,
    /// Takes one answer and never blocks. Sending fails only if the caller has left.
    pub reply: Sender<Reply>,
}

/// The control thread's answer to a [`Call`].
pub enum Reply {
    /// One line for the client.
    Response(Response),
    /// The same, where it takes a while to make. The client's own thread does that.
    Later(Box<dyn FnOnce() -> Response + Send>),
    /// Records to stream. The feed is dropped when the client leaves.
    Trace(Feed),
}

impl From<Response> for Reply {
    fn from(response: Response) -> Self {
        Self::Response(response)
    }
}

impl Call {
    /// Asks the control thread and waits for its answer.
    pub fn make(calls: &Sender<Self>, request: Request, rights: Rights) -> Result<Reply> {
        let (reply, answer) = channel::bounded(1);
        let sent = calls
            .send(Self {
                request,
                rights,
                reply,
            })
            .ok();
        sent.and_then(|()| answer.recv().ok())
            .context("the router is stopping")
    }
}
