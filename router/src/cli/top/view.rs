//! The screen: the ports, lines of figures, four plots or the flows, and the keys.

use ratatui::Frame;
use ratatui::layout::{Constraint, Layout, Rect};
use ratatui::style::{Color, Style, Stylize};
use ratatui::text::{Line, Span};
use ratatui::widgets::{Paragraph, Wrap};
use weir_core::units::Rate;
use weir_daemon::protocol::current::{AutoStats, Flows, PortStats, QueueStats};
use weir_daemon::text::printable;
use weir_lab::plot::{Axis, Colour, Panel, PanelWidget, Series};

use super::state::{KIND, READINGS, Sample, State};
use crate::cli::client;

const MOST_WARNINGS: usize = 3;
const KEYS: &str = "t target  r rate  k kind  s set any key  f flows  c classes  Tab port  q quit";

pub fn draw(frame: &mut Frame, state: &State, colour: bool) {
    let (footer, footer_height) = footer(state, colour, frame.area().width);
    let queues = state.port().map_or(&[][..], |(_, port)| &port.queues);
    let auto = state.port().and_then(|(_, port)| port.auto.as_ref());
    let rows = [
        Constraint::Length(4 + queues.len() as u16 + u16::from(auto.is_some())),
        Constraint::Fill(1),
        Constraint::Length(footer_height),
    ];
    let [head, body, foot] = Layout::vertical(rows).areas(frame.area());
    if let Some((place, port)) = state.port() {
        let [link, traffic, delay] = figures(state, port).map(Line::from);
        let mut lines = vec![tabs(state, place, head.width), link, traffic, delay];
        lines.extend(auto.map(automatic_rate).map(Line::from));
        lines.extend(queues.iter().map(dual_queue).map(Line::from));
        frame.render_widget(Paragraph::new(lines), head);
        match &state.flows {
            Some(flows) => frame.render_widget(heaviest(flows, port, body.height), body),
            None if let Some((order, classes)) = &state.classes => {
                let mut lines = crate::cli::classes::lines(classes);
                lines[0] += &format!(", by {order:?}; c for the next").to_lowercase();
                frame.render_widget(Paragraph::new(lines.join("\n")), body);
            }
            None => plots(frame, body, state, port, colour),
        }
    }
    frame.render_widget(footer, foot);
}

fn tabs(state: &State, selected: usize, width: u16) -> Line<'static> {
    let mut spans = vec![Span::from("weir ").bold()];
    let tab_width = |port: &PortStats| printable(&port.label()).chars().count() + 2;
    let widest = state.stats.ports.iter().map(tab_width).fold(17, usize::max);
    let at_once = (usize::from(width.saturating_sub(5)) / widest).max(1);
    for (index, port) in state
        .stats
        .ports
        .iter()
        .enumerate()
        .skip((selected + 1).saturating_sub(at_once))
    {
        let name = printable(&port.label());
        spans.push(if index == selected {
            format!("[{name}]").reversed()
        } else {
            format!(" {name} ").into()
        });
    }
    spans.into()
}

fn figures(state: &State, port: &PortStats) -> [String; 3] {
    let mut link = vec![
        port.rate_bps
            .map_or("unshaped".to_owned(), |rate| format!("rate {}", Rate(rate))),
    ];
    if let Some(aqm) = &port.aqm {
        link.push(format!("{} ({})", aqm.kind, aqm.scheduler));
        link.extend(aqm.target_ms.map(|target| format!("target {target:.1} ms")));
        link.extend(
            aqm.drop_probability
                .map(|probability| format!("p {:.3}%", 100.0 * probability)),
        );
    }
    link.extend((!port.up).then(|| "LINK DOWN".to_owned()));
    let traffic = state.samples().next_back().map_or(
        String::new(),
        |Sample {
             change, seconds, ..
         }| {
            let (drops, marks) = (change.drops as f64 / seconds, change.marks as f64 / seconds);
            format!(
                "{:.2} Mbit/s   queue {:.0} packets   {drops:.0} drops/s   {marks:.0} marks/s",
                change.throughput_mbit, change.queue_packets
            )
        },
    );
    let delay = match port.queue_delay.recent {
        delay if delay.count == 0 => "delay: no packets".to_owned(),
        delay => format!(
            "delay p50 {:.2} ms   p90 {:.2} ms   p99 {:.2} ms   max {:.2} ms",
            delay.p50_ms, delay.p90_ms, delay.p99_ms, delay.max_ms
        ),
    };
    [printable(&link.join("   ")), traffic, delay]
}

fn automatic_rate(auto: &AutoStats) -> String {
    let mut line = vec![format!("auto: {}", auto.reason)];
    line.extend((auto.line_rate_bps).map(|rate| format!("line delivered {}", Rate(rate))));
    line.extend((auto.line_delay_ms).map(|delay| format!("line's delay {delay:.1} ms")));
    printable(&line.join("   "))
}

fn dual_queue(queue: &QueueStats) -> String {
    let delay = queue.queue_delay.recent;
    printable(&format!(
        "{:7} p50 {:.2} ms   p99 {:.2} ms   p {:.3}%   {} marks   {} drops",
        queue.name,
        delay.p50_ms,
        delay.p99_ms,
        100.0 * queue.probability,
        queue.marks,
        queue.dropped(),
    ))
}

fn heaviest(flows: &Flows, port: &PortStats, height: u16) -> Paragraph<'static> {
    let own = flows.ports.iter().find(|it| it.label() == port.label());
    Paragraph::new(match own {
        Some(own) => crate::cli::flows::lines(own, height.into()).join("\n"),
        None if flows.window_s < 0.5 => "Counting…".into(),
        None => "No packets".into(),
    })
}

fn plots(frame: &mut Frame, area: Rect, state: &State, port: &PortStats, colour: bool) {
    let own = port
        .aqm
        .as_ref()
        .and_then(|aqm| Colour::of_aqm(&aqm.kind))
        .unwrap_or(Colour::nth(0));
    let span = state.interval.as_secs_f64() * READINGS as f64;
    let over_time = |label, unit| {
        Panel::new(
            Axis::new("", "s").range(-span, 0.0),
            Axis::new(label, unit).with_zero(),
        )
    };
    let line = |name, read: fn(&Sample) -> Option<f64>| {
        let point = |sample: &Sample| {
            (
                sample.time_s - state.stats.uptime_s,
                read(sample).unwrap_or(f64::NAN),
            )
        };
        let points: Vec<_> = state.samples().map(point).collect();
        points
            .iter()
            .any(|point| point.1.is_finite())
            .then(|| Series::line(name, points).colour(own))
    };
    let guide = |name, read| line(name, read).map(|line| line.colour(Colour::INK).dashed());
    let delay = over_time("Queue delay", "ms")
        .with_all(guide("target", |sample| sample.target_ms))
        .with_all(line("mean", |sample| sample.change.delay_ms));
    let throughput = over_time("Throughput", "Mbit/s")
        .with_all(guide("rate", |sample| sample.rate_mbit))
        .with_all(line("", |sample| Some(sample.change.throughput_mbit)));
    let marks = line("marks", |sample| {
        Some(sample.change.marks as f64 / sample.seconds)
    });
    let drops = line("drops", |sample| {
        Some(sample.change.drops as f64 / sample.seconds)
    });
    let signals = over_time("Per second", "")
        .with_all(marks.map(|marks| marks.colour(Colour::nth(5))))
        .with_all(drops.map(|drops| drops.colour(Colour::nth(1))));

    let mut rows = vec![
        [Some(delay), drop_curve(state, port, own)],
        [Some(throughput), Some(signals)],
    ];
    rows.truncate(if area.height < 14 { 1 } else { 2 });
    let bands = Layout::vertical(
        [Constraint::Fill(5), Constraint::Fill(4)]
            .into_iter()
            .take(rows.len()),
    )
    .split(area);
    for (row, &band) in rows.into_iter().zip(bands.iter()) {
        let panels: Vec<Panel> = row
            .into_iter()
            .flatten()
            .take(if area.width < 60 { 1 } else { 2 })
            .collect();
        let widths = [Constraint::Fill(4), Constraint::Fill(3)]
            .into_iter()
            .take(panels.len());
        for (panel, &place) in panels
            .iter()
            .zip(Layout::horizontal(widths).spacing(2).split(band).iter())
        {
            frame.render_widget(&PanelWidget::new(panel, colour).compact(), place);
        }
    }
}

/// The curve, with the operating point on it. Not every kind has one.
fn drop_curve(state: &State, port: &PortStats, colour: Colour) -> Option<Panel> {
    let (aqm, curve) = (port.aqm.as_ref()?, state.curve());
    let now = aqm.average_packets.zip(aqm.drop_probability);
    let (end, _) = *curve.last()?;
    let percent = |(queue, probability): (f64, f64)| (queue, 100.0 * probability);
    let queue = Axis::new("", "packets")
        .range(0.0, 1.05 * now.map_or(end, |(average, _)| average.max(end)));
    let panel = Panel::new(queue, Axis::new("Drop curve", "%").with_zero())
        .with(Series::line("", curve.iter().copied().map(percent)).colour(colour))
        .with(Series::points("now", now.map(percent)).colour(Colour::INK));
    Some(panel)
}

/// The last lines, and how many they are.
fn footer(state: &State, colour: bool, width: u16) -> (Paragraph<'static>, u16) {
    let alarm = if colour {
        Style::new().fg(Color::Red).bold()
    } else {
        Style::new().bold()
    };
    let mut lines = Vec::new();
    // Those of every port, with the shown one's first.
    let shown = state.port().map_or(0, |(place, _)| place);
    let (earlier, later) = state.stats.ports.split_at(shown);
    let warnings = later.iter().chain(earlier).flat_map(client::warnings);
    lines.extend((warnings.take(MOST_WARNINGS)).map(|line| Line::styled(line, alarm)));
    if let Some(why) = &state.lost {
        lines.push(Line::styled(
            format!("Waiting for the router: {}", printable(why)),
            alarm,
        ));
    }
    if let Some((message, refused)) = &state.message {
        lines.push(Line::styled(
            printable(message),
            if *refused { alarm } else { Style::new() },
        ));
    }
    lines.push(match &state.prompt {
        None => Line::from(KEYS).dim(),
        Some(prompt) => {
            let (label, hint) = match prompt.key {
                Some(KIND) => (format!("{KIND} ="), "↑ ↓ choose, "),
                Some(key) => (format!("{key} ="), ""),
                None => ("set".to_owned(), "key=value …, "),
            };
            let typed = format!("{label} {}", printable(&prompt.text));
            Line::from(vec![
                typed.into(),
                " ".reversed(),
                format!("  {hint}Enter applies, Esc cancels").dim(),
            ])
        }
    });
    // Wrapping at words leaves some of each row unused.
    let room = usize::from(width).max(1);
    let rows = |line: &Line| {
        if line.width() <= room {
            1
        } else {
            line.width().div_ceil((room * 4 / 5).max(1))
        }
    };
    let height = lines.iter().map(rows).sum::<usize>() as u16;
    (Paragraph::new(lines).wrap(Wrap { trim: true }), height)
}

#[cfg(test)]
mod tests {
    use std::time::Duration;

    use ratatui::Terminal;
    use ratatui::backend::TestBackend;

    use super::*;
    use crate::cli::top::feed::News;
    use weir_daemon::protocol::current::{AqmStats, Stats};

    /// After so long at 48 Mbit/s with 7 drops a second.
    fn reading(seconds: u64) -> Stats {
        let mut aqm = AqmStats::default();
        (aqm.average_packets, aqm.drop_probability) = (Some(50.0), Some(0.5));
        let mut port = PortStats::default();
        port.interface = "wan\x1b[2J".into();
        port.sent_bytes = 6_000_000 * seconds;
        port.drops = [("early".into(), 7 * seconds)].into();
        port.aqm = Some(aqm);
        let mut stats = Stats::default();
        (stats.uptime_s, stats.ports) = (seconds as f64, vec![port]);
        stats
    }

    fn after(times: &[u64]) -> State {
        let mut state = State::new(reading(times[0]), None, Duration::from_secs(1));
        for &seconds in &times[1..] {
            state.hear(News::Reading(
                Box::new(reading(seconds)),
                vec![vec![(0.0, 0.0), (100.0, 1.0)]],
            ));
        }
        state
    }

    fn screen(state: &State, width: u16, height: u16) -> String {
        let mut terminal = Terminal::new(TestBackend::new(width, height)).unwrap();
        terminal.draw(|frame| draw(frame, state, true)).unwrap();
        let rows = terminal
            .backend()
            .buffer()
            .content
            .chunks(usize::from(width).max(1));
        rows.flat_map(|row| row.iter().map(|cell| cell.symbol()).chain(["\n"]))
            .collect()
    }

    #[test]
    fn rates_come_from_the_counters_and_names_stay_text() {
        let screen = screen(&after(&[10, 12]), 80, 24);
        for expected in ["48.00 Mbit/s", "7 drops/s", r"[wan\u{1b}[2J]", "LINK DOWN"] {
            assert!(screen.contains(expected), "{expected} is not in\n{screen}");
        }
        // Once in the legend, and once on the curve.
        assert_eq!(screen.matches('●').count(), 2, "{screen}");
    }

    #[test]
    fn a_warning_shows_whichever_port_has_it() {
        let mut state = after(&[10, 12]);
        let mut other = PortStats::default();
        (other.interface, other.warnings) = ("lte0".into(), vec!["queue_elsewhere".into()]);
        state.stats.ports.push(other);
        let screen = screen(&state, 80, 24);
        assert!(
            screen.contains("lte0: queue_elsewhere (the backlog"),
            "{screen}"
        );
    }

    #[test]
    fn a_restarted_router_starts_a_new_history() {
        assert_eq!(after(&[10, 11, 12, 1, 2]).samples().count(), 1);
        assert_eq!(
            after(&Vec::from_iter(0..500)).samples().count(),
            READINGS + 1
        );
    }

    #[test]
    fn any_size_of_screen_will_do() {
        let state = after(&[1, 2, 3]);
        for width in [0, 1, 12, 13, 14, 59, 60, 300] {
            for height in [0, 1, 5, 9, 10, 11, 19, 100] {
                let screen = screen(&state, width, height);
                assert!(
                    width < 13 || height < 19 || screen.contains("quit"),
                    "{screen}"
                );
            }
        }
    }
}
