//! The endpoint on loopback, with a stand-in for the control thread.

use super::*;
use crate::protocol::current::{AqmStats, DelayBucket, PortStats, QueueStats, Stats};

fn stats() -> Stats {
    let mut port = PortStats {
        interface: "a\"b\\c\x1b\r".into(),
        warnings: vec!["bypassed".into()],
        rate_bps: Some(8_000_000),
        drops: [("early".into(), 7)].into(),
        aqm: Some(AqmStats {
            target_ms: Some(40.0),
            ..AqmStats::default()
        }),
        ..PortStats::default()
    };
    port.queue_delay.total.count = 10;
    port.queue_delay.sum_ms = 500.0;
    port.queue_delay.buckets = [(0.7, 2), (20.0, 9)]
        .map(|(le_ms, count)| DelayBucket { le_ms, count })
        .into();
    port.queues = vec![QueueStats {
        name: "l4s".into(),
        marks: 3,
        queue_delay: port.queue_delay.clone(),
        ..QueueStats::default()
    }];
    Stats {
        ports: vec![port],
        ..Stats::default()
    }
}

fn start() -> (Endpoint, SocketAddr) {
    let (calls, received) = crossbeam::channel::unbounded::<Call>();
    thread::spawn(move || {
        for call in received {
            let _ = call.reply.send(Response::Stats(Box::new(stats())).into());
        }
    });
    let endpoint = super::start(([127, 0, 0, 1], 0).into(), calls).unwrap();
    let address = endpoint.listener.local_addr().unwrap();
    (endpoint, address)
}

fn exchange(address: SocketAddr, request: &str) -> String {
    let mut stream = TcpStream::connect(address).unwrap();
    stream
        .set_read_timeout(Some(Duration::from_secs(30)))
        .unwrap();
    stream.write_all(request.as_bytes()).unwrap();
    io::read_to_string(stream).unwrap()
}

#[test]
fn values_are_in_base_units_and_names_stay_text() {
    let text = exposition::text(stats()).unwrap();
    let value = |name: &str, more: &str| {
        let start = format!(r#"weir_{name}{{port="a\"b\\c\\u{{1b}}\\r"{more}}} "#);
        text.lines()
            .find_map(|line| line.strip_prefix(&start)?.parse::<f64>().ok())
    };
    assert_eq!(
        value("shaper_rate_bytes_per_second", ""),
        Some(1e6),
        "{text}"
    );
    assert_eq!(value("aqm_target_seconds", ""), Some(0.04));
    assert!(!text.replace('\n', "").contains(char::is_control));
    assert_eq!(value("port_warning", r#",warning="bypassed""#), Some(1.0));
    assert_eq!(value("port_warning", r#",warning="stalled""#), Some(0.0));
    assert_eq!(value("aqm_weight", ""), None);
    assert_eq!(
        value("dropped_packets_total", r#",reason="early""#),
        Some(7.0)
    );
    assert_eq!(value("queue_delay_seconds_sum", ""), Some(0.5));
    let l4s = r#",queue="l4s""#;
    assert_eq!(value("dual_marked_packets_total", l4s), Some(3.0));
    assert_eq!(value("dual_delay_seconds_sum", l4s), Some(0.5));
    for (bound, count) in [("0.0007", 2.0), ("0.02", 9.0), ("+Inf", 10.0)] {
        assert_eq!(
            value("queue_delay_seconds_bucket", &format!(r#",le="{bound}""#)),
            Some(count),
            "{text}"
        );
    }
}

#[test]
fn each_request_gets_its_status() {
    let (_endpoint, address) = start();
    let endless = format!("GET /{}", "x".repeat(LONGEST_REQUEST - 5));
    for (request, status) in [
        ("GET /metrics?x=1 HTTP/1.1\r\nHost: weir\r\n\r\n", "200"),
        ("GET / HTTP/1.0\r\n\r\n", "404"),
        (
            "POST /metrics HTTP/1.1\r\nContent-Length: 99999999999999\r\n\r\n",
            "405",
        ),
        ("\u{16}\u{3}\u{1}", "400"),
        (&endless, "400"),
    ] {
        assert!(
            exchange(address, request).starts_with(&format!("HTTP/1.1 {status} ")),
            "{request:.40}"
        );
    }
    assert!(exchange(address, "HEAD /metrics HTTP/1.1\r\n\r\n").ends_with("\r\n\r\n"));
}

#[test]
fn silent_clients_only_delay_a_scrape() {
    let (_endpoint, address) = start();
    let _silent: Vec<_> = (0..THREADS)
        .map(|_| TcpStream::connect(address).unwrap())
        .collect();
    assert!(exchange(address, "GET /metrics HTTP/1.1\r\n\r\n").contains("weir_port_up{"));
}
