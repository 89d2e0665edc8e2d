//! A program that serves and asks with the released types alone.

use super::*;
use crate::protocol::{Change, PortStats};

#[test]
fn the_released_types_cross_the_socket() {
    let port = PortStats {
        interface: "wan0".into(),
        sent_bytes: 250_000,
        drops: [("aqm".into(), 7)].into(),
        ..PortStats::default()
    };
    let change = Change::between(&PortStats::default(), &port, 2.0);
    assert_eq!((change.throughput_mbit, change.drops), (1.0, 7));
    let stats = Stats {
        ports: vec![port],
        ..Stats::default()
    };
    let record = TraceRecord {
        size: 1500,
        lost: 3,
        ..TraceRecord::default()
    };

    let folder = tempfile::tempdir().unwrap();
    let path = folder.path().join("weir.sock");
    let server = Server::bind(&path, None).unwrap();
    let (calls, asked) = channel::unbounded::<Call>();
    server.serve(calls).unwrap();
    let (answer, traced) = (Response::Stats(stats.clone().into()), record.clone());
    thread::spawn(move || {
        for call in asked {
            let reply = match call.request {
                Request::Stats => answer.clone().into(),
                Request::Trace => {
                    let (sender, records) = channel::bounded(1);
                    sender.send(traced.clone()).unwrap();
                    Reply::Trace(records.into())
                }
                other => Response::Error(format!("{other:?}")).into(),
            };
            call.reply.send(reply).unwrap();
        }
    });

    let mut client = Client::connect(&path).unwrap();
    assert_eq!(client.stats().unwrap(), stats);
    let refusal = client.set("wan0", &[("rate", "1M")]).unwrap_err();
    let heard = r#"Set { port: "wan0", changes: [("rate", "1M")] }"#;
    assert_eq!(refusal.to_string(), heard);
    let records: Result<Vec<_>> = client.trace().unwrap().collect();
    assert_eq!(records.unwrap(), [record]);
    let flows = Request::parse(br#"{"command":"flows"}"#);
    assert_eq!(flows, Ok(Request::Flows));
}
