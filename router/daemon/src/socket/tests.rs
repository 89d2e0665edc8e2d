//! A real socket, with the test in the control thread's place.

use std::io::{BufRead, BufReader, Read, Write};
use std::net::Shutdown;
use std::os::unix::fs::{MetadataExt, PermissionsExt};
use std::os::unix::net::{UnixListener, UnixStream};
use std::path::PathBuf;
use std::time::{Duration, Instant};
use std::{fs, thread};

use crossbeam::channel::{self, Receiver};
use tempfile::TempDir;

use super::call::{Call, Reply};
use super::feed::{self, Feeder};
use super::{Client, Server};
use crate::protocol::current::{Request, Response, TraceRecord};

const PATIENCE: Duration = Duration::from_secs(20);

struct Served {
    path: PathBuf,
    /// The sending end of each trace that was asked for.
    traces: Receiver<Feeder>,
    _server: Server,
    _folder: TempDir,
}

fn scratch() -> (TempDir, PathBuf) {
    let folder = tempfile::tempdir().unwrap();
    let path = folder.path().join("weir.sock");
    (folder, path)
}

impl Served {
    fn start() -> Self {
        let (_folder, path) = scratch();
        let _server = Server::bind(&path, None).unwrap();
        let (calls, asked) = channel::unbounded::<Call>();
        let (new_trace, traces) = channel::unbounded();
        _server.start(calls).unwrap();
        thread::spawn(move || {
            for call in asked {
                let reply = match call.request {
                    Request::Show => Response::Config("#".repeat(10_000)).into(),
                    Request::Trace | Request::Capture { .. } => {
                        let (sender, records) = feed::pair();
                        new_trace.send(sender).unwrap();
                        Reply::Trace(records)
                    }
                    _ => Response::Error("not now".into()).into(),
                };
                call.reply.send(reply).unwrap();
            }
        });
        Self {
            path,
            traces,
            _server,
            _folder,
        }
    }

    fn raw(&self) -> UnixStream {
        let stream = UnixStream::connect(&self.path).unwrap();
        stream.set_read_timeout(Some(PATIENCE)).unwrap();
        stream
    }

    fn client(&self) -> Client {
        Client::connect(&self.path).unwrap()
    }
}

#[test]
fn the_socket_is_private_and_removed_at_the_end() {
    let (folder, _) = scratch();
    let path = folder.path().join("new/weir.sock");
    let group = nix::unistd::getegid().as_raw();
    for (name, mode) in [(None, 0o600), (Some(group.to_string()), 0o660)] {
        let server = Server::bind(&path, name.as_deref()).unwrap();
        let file = fs::metadata(&path).unwrap();
        assert_eq!(
            (file.permissions().mode() & 0o777, file.gid()),
            (mode, group)
        );
        drop(server);
        assert!(!path.exists());
    }
    let error = Server::bind(&path, Some("no such group")).err().unwrap();
    assert!(error.to_string().contains("groupadd"), "{error}");
}

#[test]
fn a_stale_socket_is_replaced() {
    let (_folder, path) = scratch();
    let dead = UnixListener::bind(&path).unwrap();
    // A child that another test is starting may hold a copy of the descriptor for a moment.
    socket2::SockRef::from(&dead)
        .shutdown(Shutdown::Both)
        .unwrap();
    drop(dead);
    let _server = Server::bind(&path, None).unwrap();
    UnixStream::connect(&path).unwrap();
}

#[test]
fn a_live_socket_and_a_plain_file_are_left_alone() {
    let served = Served::start();
    let error = Server::bind(&served.path, None).err().unwrap();
    assert!(error.to_string().contains("already in use"), "{error}");
    served.client().show().unwrap();

    let (_folder, path) = scratch();
    fs::write(&path, "precious").unwrap();
    let error = Server::bind(&path, None).err().unwrap();
    assert!(error.to_string().contains("not a socket"), "{error}");
    assert_eq!(fs::read_to_string(&path).unwrap(), "precious");
}

#[test]
fn a_bad_line_is_refused_and_the_next_is_answered() {
    let served = Served::start();
    let mut stream = served.raw();
    stream.write_all(b"\xff\x00rubbish\n\r\n").unwrap();
    stream.write_all(&[b'x'; 100_000]).unwrap();
    stream.write_all(b"\n{\"command\":\"reload\"}").unwrap();
    stream.shutdown(Shutdown::Write).unwrap();
    let answers: Vec<_> = BufReader::new(stream).lines().map(Result::unwrap).collect();
    assert_eq!(answers.len(), 3);
    assert!(answers[0].starts_with(r#"{"error":"bad request"#));
    assert!(answers[1].contains("limit of 65536 bytes"));
    assert_eq!(answers[2], r#"{"error":"not now"}"#);
}

#[test]
fn silent_clients_give_way_to_those_that_ask() {
    let served = Served::start();
    let mut regular = served.client();
    regular.show().unwrap();
    let mut silent: Vec<_> = (0..100).map(|_| served.raw()).collect();
    served.client().show().unwrap();
    regular.show().unwrap();
    assert_eq!(silent[0].read(&mut [0]).unwrap(), 0);
}

#[test]
fn a_client_that_never_reads_delays_nobody() {
    let served = Served::start();
    let mut deaf = served.raw();
    // Ten megabytes of answers, far more than the socket holds.
    deaf.write_all(&b"{\"command\":\"show\"}\n".repeat(1000))
        .unwrap();
    let mut halting = served.raw();
    halting.write_all(b"{\"comm").unwrap();
    let mut client = served.client();
    for _ in 0..200 {
        assert_eq!(client.show().unwrap().len(), 10_000);
    }
}

#[test]
fn a_trace_streams_until_either_end_leaves() {
    let served = Served::start();
    let mut trace = served.client().records().unwrap();
    let feeder = served.traces.recv().unwrap();
    feeder.miss(3);
    feeder.offer(1, feed::MEMORY, TraceRecord::default);
    assert_eq!(trace.next().unwrap().unwrap().lost, 3);
    drop(feeder);
    assert!(trace.next().is_none());
    assert_eq!(trace.lost_at_end(), None);

    drop(served.client().records().unwrap());
    let feeder = served.traces.recv().unwrap();
    wait_until(|| !feeder.has_reader());
}

#[test]
fn a_trace_that_is_ended_gives_a_late_reader_every_record_or_its_count() {
    let served = Served::start();
    let trace = served.client().records().unwrap();
    let feeder = served.traces.recv().unwrap();
    // Far more than the socket holds, so the end is asked of a session that cannot write.
    let lost = feeder.offer(20_000, feed::MEMORY, TraceRecord::default);
    assert_eq!(lost, 20_000 - 16_384);
    let mut trace = trace.until(Instant::now() + Duration::from_millis(20));
    wait_until(|| feeder.is_over(Instant::now()));
    drop(feeder);
    assert_eq!(trace.by_ref().map(Result::unwrap).count(), 16_384);
    assert_eq!(trace.lost_at_end(), Some(lost));
}

#[track_caller]
fn wait_until(condition: impl Fn() -> bool) {
    let deadline = Instant::now() + PATIENCE;
    while !condition() {
        assert!(Instant::now() < deadline);
        thread::sleep(Duration::from_millis(1));
    }
}
