//! Works out the config that a `set` or a reload asks for.
//!
//! That has a thread of its own, since reading a long rate trace would hold up the adapters. Edits
//! go there one at a time, so that each starts from what the one before it left.

use std::collections::VecDeque;
use std::thread;

use anyhow::{Context, Result, bail};
use crossbeam::channel::{self, Receiver, Sender};

use crate::config::{self, ASSUMED_MTU, Config, Layouts, Outage, Source};
use crate::protocol::current::Response;
use crate::rights::Rights;
use crate::socket::call::Reply;

pub enum Edit {
    Set {
        port: String,
        changes: Vec<(String, String)>,
    },
    /// With no changes, the class is removed.
    SetClass {
        class: String,
        changes: Option<Vec<(String, String)>>,
    },
    /// With `force`, even if most circuits would vanish.
    Reload { force: bool },
}

/// A config that is ready to be applied.
pub struct Draft {
    pub config: Config,
    pub layouts: Layouts,
    /// What its asker is to be told.
    pub news: Vec<String>,
    pub outages: Vec<Outage>,
}

struct Job {
    edit: Edit,
    rights: Rights,
    running: Config,
    layouts: Layouts,
    /// By port.
    mtus: Vec<u32>,
}

impl Job {
    fn draft(self, source: &Source) -> Result<Draft> {
        let mtu_of = |name: &str| {
            let port = self.running.port_index(name);
            port.map_or(ASSUMED_MTU, |port| self.mtus[port])
        };
        let (link, mut outages) = (self.running.emulated(), Vec::new());
        let config = match &self.edit {
            Edit::Set { port, changes } if link.is_some() => {
                let changed;
                (changed, outages) = self.running.link_changed(&self.rights, port, changes)?;
                Ok(changed)
            }
            Edit::SetClass { .. } if link.is_some_and(|it| it.is_confined) => {
                bail!(
                    "classes take memory, so this link must be started with full sudo to change them"
                )
            }
            Edit::Set { port, changes } => self.running.changed_with(&self.rights, port, changes),
            Edit::SetClass { class, changes } => self.running.with_class(class, changes.as_deref()),
            Edit::Reload { .. } => self
                .running
                .reloaded(source.reload_with(&self.rights, mtu_of)?),
        }?;
        for lane in config.lanes() {
            lane.config.resolve(mtu_of(&lane.config.interface))?;
        }
        let [old, new] = [&self.running, &config].map(|it| it.subscribers().map(|it| &**it));
        let mut news = Vec::new();
        if let (Edit::Reload { force }, Some(_)) = (&self.edit, old.or(new)) {
            news = config.subscriber_news();
            news.push(config::compare_subscribers(old, new, *force)?);
        }
        let layouts = self.layouts.renewed(&config, mtu_of)?;
        Ok(Draft {
            config,
            layouts,
            news,
            outages,
        })
    }
}

/// Who waits for the outcome. After SIGHUP nobody does, and it is logged.
type Asker = Option<Sender<Reply>>;

pub struct Editor {
    jobs: Sender<Job>,
    waiting: VecDeque<(Edit, Rights, Asker)>,
    /// Whose edit the thread has.
    current: Option<Asker>,
}

impl Editor {
    /// Also returns where the drafts arrive. Each must be followed by [`Self::conclude`].
    pub fn start(source: Source) -> Result<(Self, Receiver<Result<Draft>>)> {
        let (jobs, inbox) = channel::bounded::<Job>(1);
        let (outbox, drafts) = channel::bounded(1);
        let work = move || {
            while inbox
                .recv()
                .is_ok_and(|job| outbox.send(job.draft(&source)).is_ok())
            {}
        };
        thread::Builder::new()
            .name("weir-editor".into())
            .spawn(work)
            .context("cannot start the thread for live changes")?;
        let editor = Self {
            jobs,
            waiting: VecDeque::new(),
            current: None,
        };
        Ok((editor, drafts))
    }

    pub fn push(&mut self, edit: Edit, rights: Rights, asker: Asker) {
        self.waiting.push_back((edit, rights, asker));
    }

    /// Hands the next edit to the thread, if that is free.
    pub fn advance(
        &mut self,
        (running, layouts): (&Config, &Layouts),
        mtu_of: impl Fn(&str) -> u32,
    ) -> Result<()> {
        if self.current.is_none()
            && let Some((edit, rights, asker)) = self.waiting.pop_front()
        {
            let mtus = running.ports.iter().map(|port| mtu_of(&port.interface));
            let job = Job {
                edit,
                rights,
                running: running.clone(),
                layouts: layouts.clone(),
                mtus: mtus.collect(),
            };
            let sent = self.jobs.send(job).ok();
            sent.context("the thread for live changes has ended")?;
            self.current = Some(asker);
        }
        Ok(())
    }

    /// Tells whoever asked what became of the last draft.
    pub fn conclude(&mut self, outcome: Response) {
        match (self.current.take().flatten(), outcome) {
            // The caller may have left.
            (Some(reply), outcome) => drop(reply.send(outcome.into())),
            (None, Response::Ok { warnings }) => {
                warnings.iter().for_each(|line| log::warn!("{line}"));
            }
            (None, Response::Error(reason)) => log::error!("not reloaded: {reason}"),
            (None, _) => {}
        }
    }
}
