//! The namespaces that the lab and the other tests stand on.

use std::path::Path;

use weir_router::lab::topology::Dumbbell;

use crate::support::{self, Iperf3, Ping};

#[test]
fn a_dumbbell_carries_both_families_and_leaves_nothing_behind() {
    let Some(_turn) = support::root() else { return };
    let mut dumbbell = Dumbbell::routed("").unwrap();
    dumbbell.add_sender().unwrap();
    dumbbell.resolve_neighbours().unwrap();
    let receiver = &dumbbell.receiver;
    for (sender, address) in dumbbell.senders().zip(receiver.addresses()) {
        let ping = Ping::run(sender, address, "-c 3 -i 0.01");
        assert_eq!((ping.sent, ping.replies.len()), (3, 3));
        assert!(Iperf3::start(sender, receiver, address, "-n 1M").mbit() > 0.0);
    }

    let mut straggler = dumbbell.router.spawn("sleep 60").unwrap();
    let mount_point = Path::new("/run/netns").join(dumbbell.router.name());
    let folder = dumbbell.router.folder().to_owned();
    support::wait_until("sleep runs", || {
        std::fs::read_to_string(format!("/proc/{}/comm", straggler.id())).unwrap() == "sleep\n"
    });
    assert!(mount_point.exists() && folder.exists());
    drop(dumbbell);
    assert!(!mount_point.exists() && !folder.exists());
    assert!(!straggler.wait(support::PATIENCE).unwrap().success());
}
