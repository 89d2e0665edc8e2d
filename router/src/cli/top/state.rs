//! What the view shows, and what the keys do to it.

use std::collections::{HashMap, VecDeque};
use std::ops::ControlFlow;
use std::time::{Duration, Instant};

use ratatui::crossterm::event::{KeyCode, KeyEvent, KeyModifiers};
use strum::IntoEnumIterator;
use weir_core::settings::Kind;
use weir_daemon::config::parse_change;
use weir_daemon::protocol::current::{Change, ClassOrder, ClassStats, Flows, PortStats, Stats};

use super::feed::{Curve, News, Order, Pane};

/// How many readings the plots hold.
pub const READINGS: usize = 120;

/// One port between two readings.
pub struct Sample {
    /// The router's uptime at the second.
    pub time_s: f64,
    pub seconds: f64,
    pub change: Change,
    pub target_ms: Option<f64>,
    pub rate_mbit: Option<f64>,
}

/// A value being typed.
pub struct Prompt {
    /// None while whole `key=value` pairs are typed.
    pub key: Option<&'static str>,
    pub text: String,
}

pub const KIND: &str = "aqm.kind";

pub struct State {
    pub stats: Stats,
    pub interval: Duration,
    /// Why the figures are old, if they are.
    pub lost: Option<String>,
    /// What came of the last change, and whether it was refused.
    pub message: Option<(String, bool)>,
    pub prompt: Option<Prompt>,
    /// Shown in place of the plots.
    pub flows: Option<Flows>,
    /// The same, with what they are sorted by.
    pub classes: Option<(ClassOrder, Vec<ClassStats>)>,
    selected: usize,
    curves: Vec<Curve>,
    history: HashMap<String, VecDeque<Sample>>,
    heard: Instant,
}

impl State {
    pub fn new(stats: Stats, port: Option<String>, interval: Duration) -> Self {
        let wanted = |candidate: &PortStats| match &port {
            Some(name) => *name == candidate.interface,
            None => candidate.aqm.is_some(),
        };
        Self {
            selected: stats.ports.iter().position(wanted).unwrap_or(0),
            stats,
            interval,
            lost: None,
            message: None,
            prompt: None,
            flows: None,
            classes: None,
            curves: Vec::new(),
            history: HashMap::new(),
            heard: Instant::now(),
        }
    }

    /// The port on show, and its place among them all.
    pub fn port(&self) -> Option<(usize, &PortStats)> {
        Some((self.selected, self.stats.ports.get(self.selected)?))
    }

    pub fn curve(&self) -> &[(f64, f64)] {
        self.curves.get(self.selected).map_or(&[], Vec::as_slice)
    }

    /// The shown port's samples, oldest first.
    pub fn samples(&self) -> impl DoubleEndedIterator<Item = &Sample> {
        self.port()
            .and_then(|(_, port)| self.history.get(&port.label()))
            .into_iter()
            .flatten()
    }

    pub fn hear(&mut self, news: News) {
        self.heard = Instant::now();
        match news {
            News::Reading(stats, curves) => self.read(*stats, curves),
            News::Flows(flows) => self.flows = self.flows.is_some().then_some(flows),
            News::Classes(classes) => self.classes = self.classes.take().map(|it| (it.0, classes)),
            News::Lost(why) => self.lost = Some(why),
            News::Answer(Ok(warnings)) => {
                self.message = Some((format!("Changed. {}", warnings.join(" ")), false))
            }
            News::Answer(Err(error)) => self.message = Some((format!("{error:#}"), true)),
        }
    }

    /// Whether the router has just become overdue.
    pub fn notice_silence(&mut self) -> bool {
        let overdue =
            self.lost.is_none() && self.heard.elapsed() > self.interval + Duration::from_secs(3);
        if overdue {
            self.lost = Some("it does not answer".to_owned());
        }
        overdue
    }

    fn read(&mut self, stats: Stats, curves: Vec<Curve>) {
        let seconds = stats.uptime_s - self.stats.uptime_s;
        // After a break it may be another router, whose counters have nothing to do with the old.
        if self.lost.take().is_some() || seconds < 0.0 {
            self.history.clear();
        } else if seconds < self.interval.as_secs_f64().min(0.1) / 2.0 {
            // Too short a time to give rates.
            self.curves = curves;
            return;
        } else {
            for now in &stats.ports {
                let Some(before) = self.stats.port(&now.label()) else {
                    continue;
                };
                let samples = self.history.entry(now.label()).or_default();
                samples.push_back(Sample {
                    time_s: stats.uptime_s,
                    seconds,
                    change: now.since(before, seconds),
                    target_ms: now.aqm.as_ref().and_then(|aqm| aqm.target_ms),
                    // A rate that is in effect unshaped would flatten the plot.
                    rate_mbit: (now.rate_bps)
                        .filter(|_| !now.auto.as_ref().is_some_and(|auto| auto.is_unmeasured()))
                        .map(|rate| rate as f64 / 1e6),
                });
                samples.drain(..samples.len().saturating_sub(READINGS + 1));
            }
        }
        let shown = self.port().map(|(_, port)| port.label());
        self.selected = stats
            .ports
            .iter()
            .position(|port| Some(port.label()) == shown)
            .unwrap_or(0);
        (self.stats, self.curves) = (stats, curves);
    }

    /// Breaks to quit.
    pub fn press(&mut self, key: KeyEvent) -> ControlFlow<(), Option<Order>> {
        if key.modifiers.contains(KeyModifiers::CONTROL) {
            return match key.code {
                KeyCode::Char('c') => ControlFlow::Break(()),
                _ => ControlFlow::Continue(None),
            };
        }
        self.message = None;
        if let Some(prompt) = self.prompt.take() {
            return ControlFlow::Continue(self.edit(prompt, key.code));
        }
        let ports = self.stats.ports.len().max(1);
        let ask = |key| {
            Some(Prompt {
                key,
                text: String::new(),
            })
        };
        match key.code {
            KeyCode::Char('q') => return ControlFlow::Break(()),
            KeyCode::Char('t') => self.prompt = ask(Some("aqm.target")),
            KeyCode::Char('r') => self.prompt = ask(Some("rate")),
            KeyCode::Char('k') => self.prompt = ask(Some(KIND)),
            KeyCode::Char('s') => self.prompt = ask(None),
            KeyCode::Char('f') => {
                self.flows = self.flows.is_none().then(Flows::default);
                self.classes = None;
                let pane = self.flows.as_ref().map(|_| Pane::Flows);
                return ControlFlow::Continue(Some(Order::Watch(pane)));
            }
            KeyCode::Char('c') => {
                let order = match self.classes.take().map(|it| it.0) {
                    None => Some(ClassOrder::Rate),
                    Some(ClassOrder::Rate) => Some(ClassOrder::Delay),
                    Some(ClassOrder::Delay) => Some(ClassOrder::Drops),
                    Some(ClassOrder::Drops) => Some(ClassOrder::Rtt),
                    Some(_) => None,
                };
                (self.flows, self.classes) =
                    (None, order.map(|it| (it, self.stats.classes.clone())));
                return ControlFlow::Continue(Some(Order::Watch(order.map(Pane::Classes))));
            }
            KeyCode::Tab | KeyCode::Right => self.selected = (self.selected + 1) % ports,
            KeyCode::BackTab | KeyCode::Left => self.selected = (self.selected + ports - 1) % ports,
            _ => {}
        }
        ControlFlow::Continue(None)
    }

    fn edit(&mut self, mut prompt: Prompt, key: KeyCode) -> Option<Order> {
        match key {
            KeyCode::Esc => return None,
            KeyCode::Enter => return self.submit(&prompt),
            KeyCode::Char(character) if prompt.text.len() < 200 => prompt.text.push(character),
            KeyCode::Backspace => drop(prompt.text.pop()),
            KeyCode::Up | KeyCode::Down if prompt.key == Some(KIND) => {
                let mut kinds: Vec<String> = Kind::iter().map(|kind| kind.to_string()).collect();
                if key == KeyCode::Up {
                    kinds.reverse();
                }
                let next = kinds
                    .iter()
                    .position(|kind| *kind == prompt.text)
                    .map_or(0, |at| at + 1);
                prompt.text = kinds.swap_remove(next % kinds.len());
            }
            _ => {}
        }
        self.prompt = Some(prompt);
        None
    }

    fn submit(&mut self, prompt: &Prompt) -> Option<Order> {
        let text = Some(prompt.text.trim()).filter(|text| !text.is_empty())?;
        let changes = match prompt.key {
            Some(key) => Ok(vec![(key.to_owned(), text.to_owned())]),
            None => text.split_whitespace().map(parse_change).collect(),
        };
        let mut changes = changes
            .map_err(|error| self.message = Some((error.to_string(), true)))
            .ok()?;
        let (_, port) = self.port()?;
        // What is typed is meant for the direction on the screen.
        for (key, _) in changes.iter_mut().filter(|_| port.is_ingress()) {
            *key = format!("ingress.{}", key.trim_start_matches("ingress."));
        }
        Some(Order::Set {
            port: port.interface.clone(),
            changes,
        })
    }
}
