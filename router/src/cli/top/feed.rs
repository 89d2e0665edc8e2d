//! The thread that reads the router and passes changes on to it.

use std::path::{Path, PathBuf};
use std::thread;
use std::time::{Duration, Instant};

use anyhow::Result;
use crossbeam::channel::{self, Receiver, RecvTimeoutError, Sender};
use weir_daemon::protocol::current::{ClassOrder, ClassQuery, ClassStats, Flows, Stats};
use weir_daemon::socket::Client;

use crate::cli::client::set;

/// Whatever the interval of the plots, since the router stops counting when it is not asked.
const PANE_INTERVAL: Duration = Duration::from_secs(1);
const MOST_CLASSES: usize = 100;

#[derive(Debug, PartialEq)]
pub enum Order {
    /// Keys to change on a port.
    Set {
        port: String,
        changes: Vec<(String, String)>,
    },
    /// What else to read, if anything.
    Watch(Option<Pane>),
}

/// What is shown in place of the plots.
#[derive(Clone, Copy, Debug, PartialEq)]
pub enum Pane {
    /// These cost the router time for each packet.
    Flows,
    /// The circuits if there are any, and else all classes.
    Classes(ClassOrder),
}

impl Pane {
    fn read(self, socket: &Path) -> Result<News> {
        let mut client = Client::connect(socket)?;
        let Self::Classes(order) = self else {
            return client.flows().map(News::Flows);
        };
        let mut read = |circuits| {
            let (sort, limit) = (Some(order), Some(MOST_CLASSES));
            client.classes(ClassQuery {
                sort,
                limit,
                circuits,
                ..ClassQuery::default()
            })
        };
        let circuits = read(true)?;
        Ok(News::Classes(
            if circuits.total > 0 {
                circuits
            } else {
                read(false)?
            }
            .classes,
        ))
    }
}

/// Average queue in packets, and probability.
pub type Curve = Vec<(f64, f64)>;

pub enum News {
    /// The statistics, and each port's drop curve.
    Reading(Box<Stats>, Vec<Curve>),
    Flows(Flows),
    Classes(Vec<ClassStats>),
    /// Why there is no reading.
    Lost(String),
    /// What came of an order: its warnings, or why it was refused.
    Answer(Result<Vec<String>>),
}

pub struct Feed {
    orders: Sender<Order>,
    news: Receiver<News>,
}

impl Feed {
    pub fn start(socket: PathBuf, interval: Duration) -> Result<Self> {
        let (orders, ordered) = channel::unbounded();
        // Bounded, so that readings do not pile up behind a terminal that has stopped.
        let (tell, news) = channel::bounded(16);
        thread::Builder::new().spawn(move || keep_reading(&socket, interval, &ordered, &tell))?;
        Ok(Self { orders, news })
    }

    pub fn send(&self, order: Order) {
        // The thread lives as long as this does.
        let _ = self.orders.send(order);
    }

    /// What has come since the last call.
    pub fn news(&self) -> impl Iterator<Item = News> {
        self.news.try_iter()
    }
}

fn keep_reading(socket: &Path, interval: Duration, orders: &Receiver<Order>, tell: &Sender<News>) {
    let (mut due, mut pane) = (Instant::now(), None);
    loop {
        // A new connection each time finds a router that was restarted.
        let news = match orders.recv_deadline(pane.map_or(due, |(_, at)| due.min(at))) {
            Ok(Order::Watch(watched)) => {
                pane = watched.map(|it| (it, Instant::now()));
                continue;
            }
            Ok(Order::Set { port, changes }) => {
                due = due.min(Instant::now() + Duration::from_millis(250));
                News::Answer(
                    Client::connect(socket).and_then(|mut client| set(&mut client, &port, changes)),
                )
            }
            Err(RecvTimeoutError::Timeout)
                if let Some((pane, at)) = pane.as_mut().filter(|it| it.1 < due) =>
            {
                *at = Instant::now() + PANE_INTERVAL;
                pane.read(socket)
                    .unwrap_or_else(|error| News::Lost(format!("{error:#}")))
            }
            Err(RecvTimeoutError::Timeout) => {
                due = Instant::now() + interval;
                read(socket).unwrap_or_else(|error| News::Lost(format!("{error:#}")))
            }
            Err(RecvTimeoutError::Disconnected) => return,
        };
        if tell.send(news).is_err() {
            return;
        }
    }
}

fn read(socket: &Path) -> Result<News> {
    let mut client = Client::connect(socket)?;
    let stats = client.read_stats()?;
    let curves = stats.ports.iter().map(|port| match port.aqm {
        Some(_) => client.curve(&port.label()),
        None => Ok(Curve::new()),
    });
    let curves = curves.collect::<Result<_>>()?;
    Ok(News::Reading(Box::new(stats), curves))
}
