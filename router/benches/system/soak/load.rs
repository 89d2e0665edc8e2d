//! The soak's traffic, over IPv4 and IPv6: TCP whose every byte is checked, and bursts of UDP of any
//! size, fragments included.

use std::io::{Read, Write};
use std::net::{SocketAddr, TcpListener, TcpStream, UdpSocket};
use std::sync::Arc;
use std::sync::atomic::{AtomicBool, AtomicU64, Ordering};
use std::thread::{self, JoinHandle};
use std::time::Duration;

use anyhow::{Result, anyhow, ensure};
use fastrand::Rng;
use socket2::SockRef;
use weir_router::lab::topology::Dumbbell;

/// A transfer that stalls for this long, as across a flap, makes way for a new one.
const STALL: Duration = Duration::from_secs(2);
const TRANSFERS_PER_FAMILY: u16 = 2;
const FIRST_PORT: u16 = 5000;
const LONGEST_TRANSFER: usize = 1 << 20;

#[derive(Default)]
struct Shared {
    stopping: AtomicBool,
    delivered: AtomicU64,
}

impl Shared {
    fn running(&self) -> bool {
        !self.stopping.load(Ordering::Relaxed)
    }
}

pub struct Load {
    shared: Arc<Shared>,
    threads: Vec<JoinHandle<Result<()>>>,
}

impl Load {
    pub fn start(dumbbell: &Dumbbell, seed: u64) -> Result<Self> {
        let Dumbbell {
            sender, receiver, ..
        } = dumbbell;
        let mut random = Rng::with_seed(seed);
        let (shared, mut threads) = (Arc::<Shared>::default(), Vec::new());
        for (source, address) in sender.addresses().into_iter().zip(receiver.addresses()) {
            for port in FIRST_PORT..FIRST_PORT + TRANSFERS_PER_FAMILY {
                let listener = receiver.enter(|| TcpListener::bind((address, port)))??;
                let (shared, random) = (shared.clone(), random.fork());
                let transfers = move || transfer(&listener, random, &shared);
                threads.push(sender.enter(|| thread::spawn(transfers))?);
            }
            let socket = sender.enter(|| UdpSocket::bind((source, 0)))??;
            let (shared, random) = (shared.clone(), random.fork());
            let target = SocketAddr::new(address, FIRST_PORT);
            threads.push(thread::spawn(move || {
                bursts(&socket, target, random, &shared)
            }));
        }
        Ok(Self { shared, threads })
    }

    /// The TCP bytes that have arrived so far.
    pub fn delivered(&self) -> u64 {
        self.shared.delivered.load(Ordering::Relaxed)
    }

    /// Returns [`Self::delivered`], or an error if any byte was wrong.
    pub fn stop(mut self) -> Result<u64> {
        self.shared.stopping.store(true, Ordering::Relaxed);
        for thread in self.threads.drain(..) {
            thread.join().map_err(|_| anyhow!("the load panicked"))??;
        }
        Ok(self.delivered())
    }
}

/// Makes one connection after another. The thread is in the sender's namespace.
fn transfer(listener: &TcpListener, mut random: Rng, shared: &Shared) -> Result<()> {
    SockRef::from(listener).set_read_timeout(Some(STALL))?;
    let mut data = vec![0; LONGEST_TRANSFER];
    random.fill(&mut data);
    while shared.running() {
        let Ok(mut outgoing) = TcpStream::connect_timeout(&listener.local_addr()?, STALL) else {
            thread::sleep(Duration::from_millis(100));
            continue;
        };
        SockRef::from(&outgoing).set_tcp_congestion(b"cubic")?;
        outgoing.set_write_timeout(Some(STALL))?;
        // Connections that were given up may still be waiting.
        let own = outgoing.local_addr()?;
        let mut accepted = std::iter::from_fn(|| listener.accept().ok());
        let Some((incoming, _)) = accepted.find(|(_, peer)| peer.port() == own.port()) else {
            continue;
        };
        let data = &data[random.usize(..LONGEST_TRANSFER)..];
        thread::scope(|scope| {
            scope.spawn(move || outgoing.write_all(data));
            receive(incoming, data, shared)
        })?;
    }
    Ok(())
}

fn receive(mut incoming: TcpStream, mut expected: &[u8], shared: &Shared) -> Result<()> {
    incoming.set_read_timeout(Some(STALL))?;
    let mut buffer = vec![0; 1 << 16];
    while shared.running()
        && let Ok(length @ 1..) = incoming.read(&mut buffer)
    {
        ensure!(
            expected.starts_with(&buffer[..length]),
            "TCP data was corrupted"
        );
        expected = &expected[length..];
        shared.delivered.fetch_add(length as u64, Ordering::Relaxed);
    }
    Ok(())
}

/// About 1.5 Mbit/s to a closed port, whose errors load the way back.
fn bursts(socket: &UdpSocket, target: SocketAddr, mut random: Rng, shared: &Shared) -> Result<()> {
    socket.set_nonblocking(true)?;
    let payload = [0; 4096];
    while shared.running() {
        for _ in 0..random.u8(..60) {
            let longest = payload.len() >> random.u8(..7);
            // There is no route while a link is down.
            let _ = socket.send_to(&payload[..random.usize(..=longest)], target);
        }
        thread::sleep(Duration::from_millis(100));
    }
    Ok(())
}
