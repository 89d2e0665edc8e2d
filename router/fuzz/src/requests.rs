//! Any line is refused, or is a request. A `set` is refused, or gives a config that the AQM takes
//! and that loads again as `show` prints it.

#![no_main]

use weir_core::controller::Controller;
use weir_daemon::config::{ASSUMED_MTU, Config, names_a_file};
use weir_daemon::protocol::current::Request;

const RUNNING: &str = "port = [{ interface = 'lan0' }, { interface = 'wan0', rate = '50mbit' }]";

libfuzzer_sys::fuzz_target!(|line: &[u8]| {
    let Ok(Request::Set { port, changes }) = Request::parse(line) else {
        return;
    };
    // That key would have the fuzzer open files.
    if changes.iter().any(|(key, _)| names_a_file(key)) {
        return;
    }
    let running = Config::parse(RUNNING, "running").unwrap();
    let Ok(changed) = running.with_changes(&port, &changes) else {
        return;
    };
    let Ok(shown) = changed.to_toml(|_| ASSUMED_MTU) else {
        return;
    };
    let port = &changed.ports[changed.port_index(&port).unwrap()];
    Controller::new(&port.settings(ASSUMED_MTU), 1).unwrap();
    let loaded = Config::parse(&shown, "shown").unwrap();
    assert_eq!(loaded.to_toml(|_| ASSUMED_MTU).unwrap(), shown);
});
