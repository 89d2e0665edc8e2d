//! The running router: each port's controller, kept in step with the workers and the interfaces.

use std::hash::{BuildHasher, RandomState};

use anyhow::Result;
use sd_notify::NotifyState;
use weir_core::controller::{Controller, Update};
use weir_core::egress::{DropReason, Egress};
use weir_core::units::Nanos;

use super::classes::Classes;
use super::delays::Delays;
use super::line::Line;
use super::links::Links;
use super::symptoms::Symptoms;
use super::systemd;
use super::totals::Totals;
use super::trace::{self, Tracer};
use super::warnings::Warnings;
use super::watch::Watch;
use crate::config::{ASSUMED_MTU, Config, Layouts};
use crate::dataplane::order::{Admission, Loss, Order, Report};
use crate::dataplane::pool::{self, PoolSize, PortShape};
use crate::dataplane::sockets::{PortFault, Sockets};
use crate::dataplane::{Clock, Dataplane, Held};

/// How often the workers must prove that they are alive, and recent delays age.
const HEARTBEAT: Nanos = Nanos::from_millis(500);
const CURVE_POINTS: u32 = 256;

pub struct PortControl {
    pub controller: Controller,
    next_step: Nanos,
    /// The port's count at the last step.
    arrivals: u64,
    pub delays: Delays,
    pub dual_delays: [Delays; 2],
    pub zero_copy: bool,
    pub watch: Watch,
    symptoms: Symptoms,
    pub warnings: Warnings,
    /// The drops for lack of memory that have been logged, and when more may be.
    shortage: (u64, Nanos),
    /// When it ends, and whether packets wait for that.
    pub outage: Option<(Nanos, bool)>,
}

pub struct Router {
    pub(super) config: Config,
    pub(super) links: Links,
    /// By lane, as the workers' ports are.
    pub(super) ports: Vec<PortControl>,
    /// By port.
    pub(super) lines: Vec<Line>,
    pub(super) classes: Classes,
    pub(super) cpus: Vec<usize>,
    pub(super) pool: PoolSize,
    pub(super) report: Box<Report>,
    pub(super) tracer: Tracer,
    pub(super) rebuilds: u64,
    pub(super) clock: Clock,
    pub(super) totals: Totals,
    pub(super) dataplane: Dataplane,
    /// How many workers have a part of each lane.
    parts: usize,
    next_heartbeat: Nanos,
}

impl Router {
    /// Starts forwarding on ports that have the program.
    pub fn start(config: Config, mut links: Links, cpus: Vec<usize>) -> Result<Self> {
        let shapes = links.shapes();
        let (pool, sockets) = links.bind(|mode| PoolSize::in_mode(&config, &shapes, mode))?;
        let (clock, parts) = (Clock::start(), pool::parts(&config));
        let (mut ports, mut queues) = (Vec::new(), Vec::new());
        for (index, lane) in config.lanes().enumerate() {
            let entropy = RandomState::new().hash_one(index);
            let (controller, _) =
                Controller::new(&lane.config.settings(links.port(index).mtu), entropy)?;
            let part = |_| Egress::new(pool.most_held() / parts, controller.update(), Nanos::ZERO);
            queues.extend((0..parts).map(part));
            ports.push(PortControl {
                next_step: controller.interval(),
                arrivals: 0,
                controller,
                delays: Delays::new(),
                dual_delays: [Delays::new(), Delays::new()],
                zero_copy: false,
                watch: Watch::default(),
                symptoms: Symptoms::default(),
                warnings: Warnings::default(),
                shortage: (0, Nanos::ZERO),
                outage: None,
            });
        }
        let mut router = Self {
            report: Report::new(ports.len(), cpus.len()),
            tracer: Tracer::new(links.program.labels.clone()),
            lines: (0..config.ports.len()).map(Line::new).collect(),
            classes: Classes::new(ports.len(), parts),
            parts,
            config,
            links,
            ports,
            cpus,
            pool,
            rebuilds: 0,
            clock,
            totals: Totals::default(),
            dataplane: Dataplane::default(),
            next_heartbeat: HEARTBEAT,
        };
        router.count_missed();
        router.launch(sockets, queues)?;
        log::info!(
            "forwarding on CPUs {:?}, with {} of frames and {} in the kernel",
            router.cpus,
            pool.memory(),
            pool.kernel_memory(&shapes)
        );
        Ok(router)
    }

    fn launch(&mut self, sockets: Sockets, queues: Vec<Egress<Held>>) -> Result<()> {
        for (port, sockets) in self.ports.iter_mut().zip(&sockets.ports) {
            port.zero_copy = sockets
                .as_ref()
                .is_some_and(|port| port.transmitter.is_zero_copy());
            port.watch.forgive();
        }
        self.dataplane = Dataplane::start(&self.config, &self.cpus, sockets, queues, self.clock)?;
        for (port, shape) in self.links.shapes().into_iter().enumerate() {
            self.dataplane.order_parts(port, || {
                let warn = |error: &_| log::warn!("a port has only its share of the pool: {error}");
                let spill = self
                    .pool
                    .spill(shape, self.parts)
                    .inspect_err(warn)
                    .unwrap_or_default();
                Order::Spill { port, spill }
            })?;
        }
        self.configure_lines()?;
        self.configure_classes()?;
        self.links.publish(true)
    }

    /// Hands traffic back to the kernel, ends the workers, and returns the emptied queues.
    fn halt(&mut self) -> Result<Vec<Egress<Held>>> {
        self.links.publish(false)?;
        for port in 0..self.ports.len() {
            let terms = Admission::default();
            self.dataplane
                .order_parts(port, || Order::Terms { port, terms })?;
        }
        self.collect()?;
        self.dataplane.stop()
    }

    pub fn stop(mut self) -> Result<()> {
        self.halt()?;
        // Readers get the last records too.
        self.tracer.pump(&self.config, self.clock.now());
        Ok(())
    }

    /// Follows whatever has changed in the interfaces and addresses.
    pub fn reconcile(&mut self) -> Result<()> {
        let stale = self.links.refresh()?;
        for port in 0..self.ports.len() {
            let mtu = self.links.port(port).mtu;
            if mtu != self.settled_mtu(port) {
                let lane = self.config.lane(port);
                match lane.config.resolve(mtu) {
                    Ok(_) => {
                        self.reconfigure(port, mtu)?;
                        self.configure_lines()?;
                        self.configure_classes()?;
                    }
                    Err(refusal) => {
                        let name = lane.label();
                        log::warn!("{name} keeps the settings for its old MTU: {refusal}");
                    }
                }
            }
        }
        if stale {
            log::warn!("an interface has changed: rebuilding the sockets");
            return self.rebuild();
        }
        self.order_admission()?;
        self.links.publish(true)
    }

    /// Makes the UMEM and every socket anew. They all hang on the first one, so none can be kept.
    fn rebuild(&mut self) -> Result<()> {
        let mut queues = self.halt()?;
        self.rebuilds += 1;
        let sockets = loop {
            let opened = self.links.attach().and_then(|()| {
                let shapes = self.shapes();
                (self.links).bind(|mode| self.pool.refitted(&self.config, &shapes, mode))
            });
            match opened {
                Ok((pool, sockets)) => {
                    self.pool = pool;
                    break sockets;
                }
                Err(error) => {
                    let Some(&PortFault { port, .. }) = error.downcast_ref() else {
                        return Err(error);
                    };
                    log::error!("{error:#}; it is left to the kernel until it changes again");
                    self.links.give_up(port)?;
                }
            }
        };
        for queue in &mut queues {
            queue.resize(self.pool.most_held() / self.parts);
        }
        self.launch(sockets, queues)
    }

    /// Does what is due, and says how long it is until something is due again.
    pub fn tick(&mut self) -> Result<Nanos> {
        let now = self.clock.now();
        let is_heartbeat = now >= self.next_heartbeat;
        if now >= self.next_due() {
            self.collect_at(is_heartbeat)?;
        }
        self.end_outages(now)?;
        self.classes.restock(&self.dataplane, now)?;
        if is_heartbeat {
            self.next_heartbeat = next_after(self.next_heartbeat, HEARTBEAT, now);
        }
        for port in 0..self.ports.len() {
            let control = &mut self.ports[port];
            if now >= control.next_step {
                let sample = &self.report.ports[port].sample;
                let update = control.controller.step(sample);
                let before = std::mem::replace(&mut control.arrivals, sample.arrivals);
                // A port with nothing to adapt to need not wake two threads before the heartbeat.
                let is_still = update.is_none() && before == sample.arrivals;
                let after = if is_still {
                    self.next_heartbeat - Nanos(1)
                } else {
                    now
                };
                let interval = control.controller.interval();
                control.next_step = next_after(control.next_step, interval, after);
                if let Some(update) = update {
                    self.order_update(port, update)?;
                }
            }
        }
        for (port, line) in self.lines.iter_mut().enumerate() {
            let sources = (&*self.report, &*self.dataplane.wires[port]);
            if line.is_due(now, is_heartbeat) {
                line.step(sources, self.links.port(port).index, self.clock);
            }
        }
        self.steer()?;
        if is_heartbeat {
            for port in &mut self.ports {
                port.delays.rotate();
                port.dual_delays.iter_mut().for_each(Delays::rotate);
            }
            self.fit_sieves()?;
            // Every worker has just answered.
            systemd::notify(&[NotifyState::Watchdog]);
            self.examine_ports()?;
            self.report_shortage();
            self.review_warnings();
        }
        if self.tracer.is_count_due(now) {
            self.count_unseen()?;
        }
        if self.tracer.pump(&self.config, now) {
            self.order_trace()?;
        }
        let longest = if self.tracer.queue.is_some() {
            trace::PERIOD
        } else {
            HEARTBEAT
        };
        Ok(longest.min(self.next_due().min(self.classes.next_restock) - self.clock.now()))
    }

    fn configure_classes(&mut self) -> Result<()> {
        // Only an MTU that has changed since the config was checked can make this fail.
        match (self.classes.layouts).renewed(&self.config, |name| self.mtu(name)) {
            Ok(layouts) => self.classes.layouts = layouts,
            Err(error) => log::warn!("the classes keep the settings for an old MTU: {error:#}"),
        }
        self.classes.configure(&self.config, &self.dataplane)?;
        // What has been recorded so far goes by the old classes' places.
        self.tracer.pump(&self.config, self.clock.now());
        self.order_trace()?;
        self.tracer.follow(&self.classes.layouts);
        self.order_admission()?;
        self.collect()?;
        self.fit_sieves()
    }

    /// Gives every part of a lane what its controller has just made.
    pub(super) fn order_update(&self, port: usize, update: Box<Update>) -> Result<()> {
        let mut made = Some(update);
        self.dataplane.order_parts(port, || {
            let update = made
                .take()
                .unwrap_or_else(|| self.ports[port].controller.update());
            Order::Update { port, update }
        })
    }

    fn configure_lines(&mut self) -> Result<()> {
        let mtu = |lane: usize| self.ports[lane].controller.resolved().settings.mtu;
        for (line, wire) in self.lines.iter_mut().zip(&self.dataplane.wires) {
            line.configure(&self.config, mtu, wire);
        }
        self.steer()
    }

    /// Gives each lane with an automatic rate the one that its line has decided on.
    fn steer(&mut self) -> Result<()> {
        for (port, steering) in self.lines.iter().flat_map(Line::steering) {
            if let Some(update) = self.ports[port].controller.steer(steering) {
                self.order_update(port, update)?;
            }
        }
        Ok(())
    }

    /// Leaves zero-copy if a port is not working in it.
    fn examine_ports(&mut self) -> Result<()> {
        let mut distrusts = false;
        for (lane, (port, report)) in self.ports.iter_mut().zip(&self.report.ports).enumerate() {
            let Some(fault) = port
                .watch
                .examine(&self.links, lane, report, port.zero_copy)
            else {
                continue;
            };
            let remedy = if port.zero_copy {
                ": falling back from zero-copy to copy mode"
            } else {
                ""
            };
            log::error!("{} {fault}{remedy}", self.config.lane(lane).label());
            distrusts |= port.zero_copy;
        }
        if distrusts {
            self.links.distrust_zero_copy();
            self.rebuild()?;
        }
        Ok(())
    }

    /// Raises and ends the warnings, and logs that.
    fn review_warnings(&mut self) {
        let now = self.clock.now();
        for (lane, warning, detail) in self.lines.iter().flat_map(Line::warnings) {
            self.ports[lane].warnings.raise(warning, || detail, now);
        }
        for (index, port) in self.ports.iter_mut().enumerate() {
            let (lane, report) = (self.config.lane(index), &mut self.report.ports[index]);
            (port.symptoms).look((index, lane), &self.links, report, &mut port.warnings, now);
            for news in port.warnings.review(now) {
                log::log!(news.level(), "{}: {news}", lane.label());
            }
        }
    }

    /// Says so when a port starts to drop for lack of memory, and then once a minute.
    fn report_shortage(&mut self) {
        let now = self.clock.now();
        for (lane, (port, report)) in self.ports.iter_mut().zip(&self.report.ports).enumerate() {
            let (told, quiet_until) = port.shortage;
            let drops = report.tally.losses[Loss::NoFrames as usize]
                + report.sample.drops(DropReason::NoRoom);
            if drops > told && now >= quiet_until {
                port.shortage = (drops, now + Nanos::from_secs(60));
                let (name, cap) = (self.config.lane(lane).label(), self.pool.cap());
                log::warn!(
                    "{name} has dropped {} packets for lack of memory, as it holds {cap}; lower its \
                     delay or limit, or restart with a larger dataplane.memory",
                    drops - told
                );
            }
        }
    }

    pub(super) fn count_missed(&mut self) {
        for (lane, port) in self.ports.iter_mut().enumerate() {
            port.watch.count_missed(&self.links, lane);
        }
    }

    fn next_due(&self) -> Nanos {
        let steps = self.ports.iter().map(|port| port.next_step);
        let rounds = self.lines.iter().map(|line| line.next_round);
        let outages = self.ports.iter().filter_map(|port| Some(port.outage?.0));
        steps
            .chain(rounds)
            .chain(outages)
            .fold(self.next_heartbeat, Nanos::min)
    }

    /// Brings the report up to date.
    pub(super) fn collect(&mut self) -> Result<()> {
        self.collect_at(false)
    }

    fn collect_at(&mut self, is_heartbeat: bool) -> Result<()> {
        self.report = self.dataplane.report(std::mem::take(&mut self.report))?;
        let now = self.clock.now();
        self.classes.visit(&self.dataplane, now, is_heartbeat)?;
        (self.totals).read((&self.config, &self.classes.layouts), &mut self.report, now);
        for (port, report) in self.ports.iter_mut().zip(&mut self.report.ports) {
            port.delays.absorb(&mut report.delays);
            for (delays, fresh) in port.dual_delays.iter_mut().zip(&mut report.dual_delays) {
                delays.absorb(fresh);
            }
        }
        Ok(())
    }

    /// Refuses a config that [`Router::apply`] could not apply whole.
    pub fn check(&self, config: &Config) -> Result<()> {
        self.pool.check(&self.config, config, &self.shapes())
    }

    /// Applies a checked config, and returns the warnings that are new with it.
    pub fn apply(&mut self, config: Config, layouts: Layouts) -> Result<Vec<String>> {
        self.classes.layouts = layouts;
        let old = std::mem::replace(&mut self.config, config);
        self.order_admission()?;
        for port in 0..self.ports.len() {
            if self
                .config
                .lane(port)
                .config
                .differs_from(old.lane(port).config)
            {
                self.reconfigure(port, self.settled_mtu(port))?;
                log::info!("{} has new settings", old.lane(port).label());
            }
        }
        self.configure_lines()?;
        self.configure_classes()?;
        if self
            .config
            .lanes()
            .zip(old.lanes())
            .any(|(new, old)| new.config.is_idle() != old.config.is_idle())
        {
            self.links.reconfigure(&self.config);
            self.links.publish(true)?;
        }
        // The new settings may suit an MTU that the old ones did not.
        let lags = |port: usize| self.links.port(port).mtu != self.settled_mtu(port);
        if (0..self.ports.len()).any(lags) {
            self.reconcile()?;
        }
        let known = old.warnings(|name| self.mtu(name));
        let mut warnings = self.config.warnings(|name| self.mtu(name));
        warnings.retain(|warning| !known.contains(warning));
        Ok(warnings)
    }

    fn reconfigure(&mut self, port: usize, mtu: u32) -> Result<()> {
        let control = &mut self.ports[port];
        let update = control
            .controller
            .reconfigure(&self.config.lane(port).config.settings(mtu))?;
        control.next_step = control
            .next_step
            .min(self.clock.now() + control.controller.interval());
        self.order_update(port, update)
    }

    pub(super) fn order_admission(&self) -> Result<()> {
        let shares = self.pool.shares(&self.config, &self.shapes())?;
        for (port, (link, share)) in self.links.ports.iter().zip(shares).enumerate() {
            let terms = Admission {
                up: link.is_up() && self.ports[port].outage.is_none_or(|(_, holds)| holds),
                mtu: link.interface.mtu,
                share: share / self.classes.workers(port),
            };
            self.dataplane
                .order_parts(port, || Order::Terms { port, terms })?;
        }
        Ok(())
    }

    pub fn config(&self) -> &Config {
        &self.config
    }

    pub fn show(&self) -> Result<String> {
        self.config.to_toml(|name| self.mtu(name))
    }

    /// The drop curve in use on a port, or with ` ingress` after its name on its arrivals, at evenly spaced averages.
    pub fn curve(&self, interface: &str) -> Result<Vec<(f64, f64)>> {
        let labelled = self
            .config
            .lanes()
            .position(|lane| lane.label() == interface);
        let lane = labelled.map_or_else(|| self.config.port_index(interface), Ok)?;
        let controller = &self.ports[lane].controller;
        let Some(curve) = controller.curve() else {
            return Ok(Vec::new());
        };
        let average = |point| curve.range().1 * f64::from(point) / f64::from(CURVE_POINTS);
        Ok((0..=CURVE_POINTS)
            .map(average)
            .map(|at| (at, curve.probability(at)))
            .collect())
    }

    /// The MTU that an interface's settings were worked out for.
    pub fn mtu(&self, interface: &str) -> u32 {
        self.config
            .port_index(interface)
            .map_or(ASSUMED_MTU, |port| self.settled_mtu(port))
    }

    fn settled_mtu(&self, port: usize) -> u32 {
        self.ports[port].controller.resolved().settings.mtu
    }

    /// The ports' shapes, each with the MTU for which its settings hold.
    pub(super) fn shapes(&self) -> Vec<PortShape> {
        let settle = |(port, shape)| PortShape {
            mtu: self.settled_mtu(port),
            ..shape
        };
        self.links
            .shapes()
            .into_iter()
            .enumerate()
            .map(settle)
            .collect()
    }
}

/// The next beat after `now`. Beats keep their phase, and those that were missed are skipped.
fn next_after(beat: Nanos, interval: Nanos, now: Nanos) -> Nanos {
    now + interval - Nanos((now - beat).0 % interval.0)
}
