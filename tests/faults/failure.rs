//! A worker that hangs or panics takes the router with it, and the kernel forwards again.

use std::fs;
use std::time::Duration;

use nix::sys::signal::Signal;
use weir_router::lab::topology::Dumbbell;

use super::{answers, has_program, shaped, wait_for_forwarding};
use crate::doctor::shell;
use crate::forwarding::forwarded_by_kernel;
use crate::support::{self, PATIENCE, Rig, WEIR, spawn_under};

fn worker_thread(rig: &Rig) -> String {
    let threads = fs::read_dir(format!("/proc/{}/task", rig.weir.id())).unwrap();
    let worker = threads.map(Result::unwrap).find(|thread| {
        fs::read_to_string(thread.path().join("comm")).is_ok_and(|name| name.contains("worker"))
    });
    worker
        .expect("no worker")
        .file_name()
        .into_string()
        .unwrap()
}

#[test]
fn a_hung_worker_ends_the_process_and_the_kernel_takes_over() {
    let Some(_turn) = support::root() else { return };
    let mut rig = Rig::router(&shaped());
    // strace holds that one thread at its next system call.
    let hold = "strace -o /dev/null -e inject=all:delay_enter=600s -p";
    let tracer = rig.router.spawn(&format!("{hold} {}", worker_thread(&rig)));
    let mut tracer = tracer.unwrap();
    support::wait_until("the program is detached", || !has_program(&rig.router));

    let by_kernel = forwarded_by_kernel(&rig.router);
    support::wait_until("the kernel forwards", || {
        answers(&rig.sender, rig.receiver.ipv4, "")
    });
    assert!(forwarded_by_kernel(&rig.router) > by_kernel);

    // A traced thread is not gone until its tracer has seen it end.
    if tracer.status().is_none() {
        tracer.stop(Signal::SIGKILL).unwrap();
    }
    assert!(!rig.weir.wait(PATIENCE).unwrap().success());
    assert!(rig.weir.log().contains("worker"), "{}", rig.weir.log());
}

#[test]
#[cfg_attr(not(debug_assertions), ignore = "only a debug build panics on request")]
fn a_worker_that_panics_ends_the_process_and_the_kernel_takes_over() {
    let Some(_turn) = support::root() else { return };
    let dumbbell = Dumbbell::routed("").unwrap();
    let state = || shell(&dumbbell.router, "ethtool -k wan0");
    let before = state();
    let mut weir = spawn_under("WEIR_PANIC_ON_FRAME=1", WEIR, &dumbbell.router, &shaped());
    weir.wait_until_ready().unwrap();
    let crosses = || answers(&dumbbell.sender, dumbbell.receiver.ipv4, "");
    support::wait_until("weir has ended", || {
        crosses();
        weir.status().is_some()
    });
    assert_eq!(weir.status().unwrap().code(), Some(1), "{}", weir.log());
    let last_words = weir.log().lines().last().unwrap().to_owned();
    assert!(
        last_words.starts_with("error: the worker on CPU"),
        "{last_words}"
    );
    assert!(last_words.ends_with("panicked"), "{last_words}");
    assert!(!has_program(&dumbbell.router) && !weir.socket().exists());
    assert_eq!(state(), before);
    support::wait_until("the kernel forwards", crosses);
}

#[test]
fn a_pause_of_the_whole_process_is_not_taken_for_a_hang() {
    let Some(_turn) = support::root() else { return };
    let mut rig = Rig::router(&shaped());
    // As when a virtual machine is moved.
    rig.weir.signal(Signal::SIGSTOP).unwrap();
    std::thread::sleep(Duration::from_secs(6));
    rig.weir.signal(Signal::SIGCONT).unwrap();
    wait_for_forwarding(&rig, rig.receiver.ipv4, "");
}
