//! Accepts clients and gives each a thread, so that none can hold up another.

use std::net::Shutdown;
use std::os::unix::net::UnixListener;
use std::path::Path;
use std::sync::{Arc, Weak};
use std::time::Duration;
use std::{io, thread};

use anyhow::{Context, Result};
use crossbeam::channel::Sender;
use socket2::SockRef;

use super::call::Call;
use super::listener::{SocketFile, listen};
use super::session::Session;

/// One more client than this takes the place of the idlest.
const MAX_CLIENTS: usize = 64;

/// The listening end. Dropping it hangs up on every client and removes the socket.
pub struct Server {
    listener: UnixListener,
    _file: Option<SocketFile>,
}

impl Server {
    /// Claims the socket, replacing a stale one. Clients wait until it is served.
    pub fn bind(path: &Path, group: Option<&str>) -> Result<Self> {
        let (listener, file) = listen(path, group)?;
        Ok(Self {
            listener,
            _file: Some(file),
        })
    }

    /// On a socket that has no file.
    pub(crate) fn on(listener: UnixListener) -> Self {
        Self {
            listener,
            _file: None,
        }
    }

    /// Starts to pass clients' requests to `calls`, from threads of its own.
    pub(crate) fn start(&self, calls: Sender<Call>) -> Result<()> {
        let listener = self.listener.try_clone()?;
        thread::Builder::new()
            .name("weir-socket".into())
            .spawn(move || accept_all(&listener, &calls))
            .context("cannot start the control socket's thread")?;
        Ok(())
    }
}

impl Drop for Server {
    fn drop(&mut self) {
        // On Linux this makes `accept` fail with EINVAL, which ends the thread.
        let _ = SockRef::from(&self.listener).shutdown(Shutdown::Both);
    }
}

fn accept_all(listener: &UnixListener, calls: &Sender<Call>) {
    let mut sessions = Vec::new();
    loop {
        let started = listener.accept().and_then(|(stream, _)| {
            make_room(&mut sessions);
            let session = Arc::new(Session::new(stream));
            sessions.push(Arc::downgrade(&session));
            let calls = calls.clone();
            thread::Builder::new()
                .name("weir-client".into())
                .spawn(move || session.run(&calls))
        });
        match started {
            Ok(_) => {}
            Err(error) if error.kind() == io::ErrorKind::InvalidInput => break,
            Err(error) => {
                log::warn!("cannot take a client of the control socket: {error}");
                // Descriptors or threads have run out, and trying again at once would spin.
                thread::sleep(Duration::from_millis(100));
            }
        }
    }
    for session in sessions.iter().filter_map(Weak::upgrade) {
        session.stop_reading();
    }
}

/// Refusing the newcomer instead would let silent clients lock everybody out.
fn make_room(sessions: &mut Vec<Weak<Session>>) {
    sessions.retain(|session| session.strong_count() > 0);
    if sessions.len() < MAX_CLIENTS {
        return;
    }
    let live = sessions
        .iter()
        .enumerate()
        .filter_map(|(at, weak)| Some((at, weak.upgrade()?)));
    if let Some((at, idlest)) = live.min_by_key(|(_, session)| session.claim()) {
        log::info!("the control socket has {MAX_CLIENTS} clients; hanging up on the idlest");
        idlest.hang_up();
        sessions.swap_remove(at);
    }
}
