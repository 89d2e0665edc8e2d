//! How exactly weir keeps a rate and a delay, and what CPU time that takes.

use std::net::UdpSocket;
use std::thread::sleep;
use std::time::{Duration, Instant};

use anyhow::{Result, ensure};
use weir_core::units::{Nanos, Rate};
use weir_router::dataplane::prepare_thread;
use weir_router::lab::topology::Dumbbell;

use crate::harness::{self, Scale, Spread};
use crate::speed::generator::{Generator, Load};
use crate::speed::path::{self, Received, Task};

/// Each with a frame length that lets ten seconds' count resolve a ten-thousandth, or nearly.
const RATES: [(Rate, usize); 5] = [
    (Rate(100_000), 60),
    (Rate::from_mbit(1), 100),
    (Rate::from_mbit(10), 1000),
    (Rate::from_mbit(100), 1514),
    (Rate::from_mbit(1000), 1514),
];
const DELAYS: [Nanos; 3] = [
    Nanos::from_micros(100),
    Nanos::from_millis(1),
    Nanos::from_millis(10),
];
const PROBES: usize = 300;

pub fn run(scale: Scale) -> Result<()> {
    prepare_thread(path::GENERATOR_CPU)?;
    let window = Duration::from_secs(10).mul_f64(scale.time_scale);
    let row = |(rate, length): (Rate, usize)| {
        let port = format!("rate = '{rate}'\naqm.kind = 'droptail'");
        let (error, stall) = rate_error(&port, rate, length, window)?;
        let class = format!("[[class]]\nname = 'all'\nports = ['udp']\nto.rate = '{rate}'");
        let (of_class, _) = rate_error(&class, rate, length, window)?;
        Ok([
            rate.to_string(),
            format!("{:+.3}%", 100.0 * error),
            format!("{stall:.0}"),
            format!("{:+.3}%", 100.0 * of_class),
        ])
    };
    let rows = RATES.into_iter().map(row).collect::<Result<Vec<_>>>()?;
    harness::table(
        "Rate under twice its load, counted at the receiver",
        [
            "Rate",
            "Error",
            "Longest stall, ms",
            "Error of a class's cap",
        ],
        rows,
    )?;

    let rows = DELAYS
        .into_iter()
        .map(|delay| Ok([delay.to_string(), format!("{:+.1}", delay_error(delay)?)]));
    let rows = rows.collect::<Result<Vec<_>>>()?;
    harness::table(
        "A configured delay, with busy polling",
        ["Delay", "Median error, µs"],
        rows,
    )?;

    let shares = cpu_shares(window)?.map(|share| format!("{:.2}%", 100.0 * share));
    harness::table(
        "CPU time of the whole process, in shares of a core",
        ["Idle", "At 50 Mbit/s"],
        [shares],
    )
}

/// The relative error, and the worker's longest stall in milliseconds.
fn rate_error(port: &str, rate: Rate, length: usize, window: Duration) -> Result<(f64, f64)> {
    let dumbbell = path::counting_dumbbell()?;
    let weir = path::start_weir(&dumbbell, "", port)?;
    let pace = Some(2.0 * rate.0 as f64 / (8 * length) as f64);
    Generator::new(&dumbbell)?.during(
        Load {
            sizes: &[length],
            flows: 1,
            pace,
        },
        |_| {
            sleep(Duration::from_millis(500));
            let before = Received::read(&dumbbell)?;
            sleep(window);
            let after = Received::read(&dumbbell)?;
            let bits = 8.0 * (after.bytes - before.bytes) as f64;
            let error = bits / (after.at - before.at).as_secs_f64() / rate.0 as f64 - 1.0;
            Ok((
                error,
                weir.client()?.read_stats()?.workers[0].longest_stall_ms,
            ))
        },
    )
}

/// The median one-way time with this delay, less the delay and the median with none, in µs.
fn delay_error(delay: Nanos) -> Result<f64> {
    let dumbbell = Dumbbell::routed("")?;
    dumbbell.resolve_neighbours()?;
    let weir = path::start_weir(&dumbbell, "poll = 'busy'", &format!("delay = '{delay}'"))?;
    let receiver = dumbbell
        .receiver
        .enter(|| UdpSocket::bind((dumbbell.receiver.ipv4, 0)))??;
    let sender = dumbbell.sender.enter(|| UdpSocket::bind("0.0.0.0:0"))??;
    sender.connect(receiver.local_addr()?)?;
    receiver.set_nonblocking(true)?;
    // Both series keep the same pace, so that both find the caches as cold.
    let probe = |_| {
        let start = Instant::now();
        sender.send(&[0; 18])?;
        while receiver.recv(&mut [0; 18]).is_err() {
            ensure!(start.elapsed() < Duration::from_secs(5), "a probe was lost");
        }
        let took = start.elapsed();
        while start.elapsed() < Duration::from(delay) + Duration::from_micros(200) {}
        Ok(took.as_secs_f64() * 1e6)
    };
    let median = || {
        Ok::<_, anyhow::Error>(
            Spread::of((0..PROBES).map(probe).collect::<Result<Vec<_>>>()?).median,
        )
    };
    let delayed = median()?;
    weir.client()?.set("wan0", &[("delay", "0ms")])?;
    Ok(delayed - median()? - delay.as_secs_f64() * 1e6)
}

/// Idle, and then with four Cubic flows filling a 50 Mbit/s port.
fn cpu_shares(window: Duration) -> Result<[f64; 2]> {
    let dumbbell = Dumbbell::routed("")?;
    dumbbell.resolve_neighbours()?;
    let weir = path::start_weir(&dumbbell, "", "rate = '50mbit'")?;
    let threads = Task::named(format!("/proc/{}/task", weir.id()), "")?;
    let share_during = |work: &dyn Fn() -> Result<()>| {
        let (start, before) = (Instant::now(), Task::cpu_time(&threads)?);
        work()?;
        Ok::<_, anyhow::Error>((Task::cpu_time(&threads)? - before) / start.elapsed().as_secs_f64())
    };
    let idle = share_during(&|| {
        sleep(window);
        Ok(())
    })?;
    Ok([
        idle,
        share_during(&|| harness::iperf3(&dumbbell, 4, window).map(drop))?,
    ])
}
