//! `--timeline`: changes that are made at given times after the command's start.

use std::path::Path;
use std::time::Instant;

use anyhow::Result;
use crossbeam::channel::{Receiver, RecvTimeoutError};
use serde::Deserialize;
use weir_core::units::Nanos;
use weir_daemon::config::{self, BOTH, Config, Document};
use weir_daemon::socket::Client;

use crate::scenario::{SHORTEST_PERIOD, TimedChange};

#[derive(Deserialize)]
#[serde(deny_unknown_fields)]
struct File {
    repeat: Option<Nanos>,
    change: Vec<TimedChange>,
}

struct Change {
    next: Nanos,
    every: Option<Nanos>,
    keys: Vec<(String, String)>,
}

pub struct Timeline(Vec<Change>);

impl Timeline {
    /// Tries each change on what those before it have made of `config`.
    pub fn load(path: &Path, config: &Config) -> Result<Self> {
        let document = Document::load(path)?;
        let file: File = document.parse()?;
        let folder = std::path::absolute(path)?.with_file_name("");
        let (mut config, mut changes) = (config.clone(), Vec::<Change>::new());
        for (index, change) in file.change.into_iter().enumerate() {
            let refuse = |key, message: String| {
                Err(document.refuse(&format!("change.{index}.{key}"), message))
            };
            let Some(at) = change.at else {
                return refuse(
                    "at",
                    "a change needs `at`, a time since the start, such as \"5s\"".into(),
                );
            };
            if let Some(before) = changes.last().map(|it| it.next).filter(|&it| it > at) {
                return refuse(
                    "at",
                    format!("at = {at} is out of order; expected {before} or later"),
                );
            }
            if let Some(repeat) = file.repeat.filter(|&it| it <= at) {
                return refuse(
                    "at",
                    format!("at = {at} would never come; expected a time before repeat = {repeat}"),
                );
            }
            let every = change.every.or(file.repeat);
            if every.is_some_and(|it| it < SHORTEST_PERIOD) {
                return refuse(
                    "every",
                    format!("expected at least {SHORTEST_PERIOD} between its turns"),
                );
            }
            let mut keys = config::changes(&change.set);
            for (_, path) in keys.iter_mut().filter(|it| config::names_a_file(&it.0)) {
                *path = config::in_folder(&folder, path);
            }
            config = match config.rehearse(&keys) {
                _ if keys.is_empty() => {
                    return refuse(
                        "set",
                        "this changes nothing; add set = { outage = \"10s\" }, for example".into(),
                    );
                }
                Ok(changed) => changed,
                Err(error) => return refuse("set", format!("{error:#}")),
            };
            changes.push(Change {
                next: at,
                every,
                keys,
            });
        }
        Ok(Self(changes))
    }

    /// Makes the changes that are due by `now`, and says when the next is.
    pub fn catch_up(&mut self, now: Nanos, link: &mut Client) -> Option<Nanos> {
        loop {
            let (place, change) = self
                .0
                .iter_mut()
                .enumerate()
                .min_by_key(|(_, it)| it.next)?;
            if change.next > now {
                return Some(change.next);
            }
            if let Err(error) = link.set(BOTH, &change.keys) {
                log::warn!("the change at {} was not made: {error:#}", change.next);
            }
            match change.every {
                Some(every) => change.next += every,
                None => drop(self.0.remove(place)),
            }
        }
    }

    /// Plays until `stop` is closed.
    pub fn play(mut self, mut link: Client, start: Instant, stop: &Receiver<()>) {
        let now = || Nanos(start.elapsed().as_nanos() as u64);
        while let Some(next) = self.catch_up(now(), &mut link)
            && stop.recv_deadline(start + next.into()) == Err(RecvTimeoutError::Timeout)
        {}
    }
}
