//! Takes over the terminal, and passes news and keys to the state until the user quits.

use std::io;
use std::ops::ControlFlow;
use std::path::PathBuf;
use std::time::Duration;
use std::{process, thread};

use anyhow::{Context, Result};
use nix::sys::signal::{SigSet, Signal};
use ratatui::crossterm::event::{self, Event};
use ratatui::crossterm::{cursor, execute};
use weir_daemon::protocol::current::Stats;
use weir_lab::plot;

use super::feed::Feed;
use super::state::State;
use super::view;

/// How long to wait for a key before looking for news of the router.
const GLANCE: Duration = Duration::from_millis(50);

pub fn run(socket: PathBuf, stats: Stats, port: Option<String>, interval: Duration) -> Result<()> {
    restore_on_signal()?;
    let feed = Feed::start(socket, interval)?;
    let mut state = State::new(stats, port, interval);
    let _restore = Restore;
    // This also restores the terminal before a panic's message.
    let mut terminal = ratatui::try_init().context("cannot set up the terminal")?;
    let colour = plot::wants_colour();
    let mut changed = true;
    loop {
        for news in feed.news() {
            state.hear(news);
            changed = true;
        }
        if state.notice_silence() || changed {
            let _whole_frame = io::stdout().lock();
            terminal.draw(|frame| view::draw(frame, &state, colour))?;
        }
        changed = event::poll(GLANCE)?;
        if changed && let Event::Key(key) = event::read()? {
            match state.press(key) {
                ControlFlow::Break(()) => return Ok(()),
                ControlFlow::Continue(Some(order)) => feed.send(order),
                ControlFlow::Continue(None) => {}
            }
        }
    }
}

struct Restore;

impl Drop for Restore {
    fn drop(&mut self) {
        // Either fails only if the terminal has gone.
        let _ = ratatui::try_restore();
        let _ = execute!(io::stdout(), cursor::Show);
    }
}

/// The signal's own thread ends the process, since crossterm never returns from reading a terminal
/// that has hung up. Call this before any other thread starts, so that all inherit the mask.
fn restore_on_signal() -> Result<()> {
    let signals = SigSet::from_iter([
        Signal::SIGINT,
        Signal::SIGTERM,
        Signal::SIGHUP,
        Signal::SIGQUIT,
    ]);
    signals.thread_block()?;
    thread::Builder::new().spawn(move || {
        if let Ok(signal) = signals.wait() {
            let _no_more_frames = io::stdout().lock();
            drop(Restore);
            process::exit(128 + signal as i32);
        }
    })?;
    Ok(())
}
