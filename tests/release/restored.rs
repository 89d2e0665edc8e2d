//! What only a release's programs use, used as they would.

#![allow(deprecated)]

use weir_router::config::{Config, XdpMode};
use weir_router::control::links::Links;
use weir_router::dataplane::ingress::Transit;
use weir_router::dataplane::pool::PoolSize;
use weir_router::dataplane::sockets::Sockets;
use weir_router::lab::topology::Dumbbell;

use crate::support::{self, wire};

#[test]
fn a_transit_is_built_from_its_three_fields() {
    let _: fn(_, _, _) -> Transit = |frame, port, size| Transit { frame, port, size };
}

/// The sockets are lent no buffers, so each frame that reaches one is an overrun.
#[test]
fn registered_sockets_are_sent_the_frames_and_count_their_overruns() {
    let Some(_turn) = support::root() else { return };
    let dumbbell = Dumbbell::bridged("").unwrap();
    let file = dumbbell.router.folder().join("restored.toml");
    let top = "mode = 'bridge'\ndataplane.offload = 'off'\n";
    std::fs::write(&file, top.to_owned() + &support::ports("", "")).unwrap();
    let config = Config::load(&file).unwrap();
    let sender = wire::Wire::open(&dumbbell.sender);
    let packet = wire::ipv4(dumbbell.sender.ipv4, dumbbell.receiver.ipv4, &[], &[0; 40]);

    let embed = || {
        let mut links = Links::load(&config).unwrap();
        links.xdp = XdpMode::Generic;
        links.attach().unwrap();
        assert_eq!(links.ports[0].xdp_mode(), Some(XdpMode::Generic));
        let pool = PoolSize::new(&config, &links.shapes()).unwrap();
        let mut sockets = Sockets::open(&links.attached(), pool).unwrap();
        links.register(&sockets).unwrap();
        links.publish(true).unwrap();

        (0..100).for_each(|_| sender.send(&wire::frame([0xff; 6], &[], &packet)));
        let receiver = &mut sockets.ports[0].as_mut().unwrap().receivers[0];
        let mut overruns = 0;
        support::wait_until("every frame is counted", || {
            overruns += receiver.take_overruns();
            overruns >= 100
        });
        // The hosts may add a few frames of their own, but none is counted twice.
        assert!(overruns + receiver.take_overruns() < 200);
    };
    dumbbell.router.enter(embed).unwrap();
}
