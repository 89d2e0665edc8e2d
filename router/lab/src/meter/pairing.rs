//! Finds the departure of each packet that arrives.

use std::collections::HashMap;
use std::mem;

use weir_core::units::Nanos;

use super::sighting::{Content, FlowId, PacketId, Sighting};
use super::stream::Stream;
use super::tally::Tally;

/// A packet in flight is remembered for at least this long, and at most twice as long: two tables
/// take turns, and the older is emptied at each turn.
const PATIENCE: Nanos = Nanos::from_secs(10);

/// What arrived in one interval of the time series.
#[derive(Clone, Copy, Debug, Default)]
pub struct Recent {
    pub bytes: u64,
    pub packets: u64,
    pub delay: Nanos,
}

#[derive(Debug, Default)]
struct Flow {
    stream: Stream,
    last_delay: Option<Nanos>,
    /// The first and last arrival, and the bytes, within the window.
    span: Option<(Nanos, Nanos)>,
    bytes: u64,
    /// Since they were last taken.
    recent_bytes: u64,
}

#[derive(Clone, Copy, Debug)]
struct Departure {
    time: Nanos,
    /// Its place among the flow's packets, from 1. A gap in these at the far end is a loss.
    number: u64,
}

/// Pairs departures with arrivals, and tallies them by group.
#[derive(Debug)]
pub struct Meter {
    window: std::ops::Range<Nanos>,
    in_flight: HashMap<PacketId, Departure>,
    in_flight_older: HashMap<PacketId, Departure>,
    next_forgetting: Nanos,
    /// Bounded by the number of ports.
    flows: HashMap<FlowId, Flow>,
    /// The numbers of each flow's last departure and of its highest arrival.
    numbers: HashMap<FlowId, (u64, u64)>,
    groups: Vec<(Tally, Recent)>,
    unmatched: u64,
}

impl Meter {
    /// Only packets that arrive within `window` are tallied.
    pub fn new(groups: usize, window: std::ops::Range<Nanos>) -> Self {
        Self {
            window,
            in_flight: HashMap::new(),
            in_flight_older: HashMap::new(),
            next_forgetting: PATIENCE,
            flows: HashMap::new(),
            numbers: HashMap::new(),
            groups: vec![Default::default(); groups],
            unmatched: 0,
        }
    }

    pub fn departed(&mut self, packet: &Sighting) {
        if packet.time >= self.next_forgetting {
            mem::swap(&mut self.in_flight, &mut self.in_flight_older);
            self.in_flight.clear();
            self.next_forgetting = packet.time + PATIENCE;
        }
        let (departed, _) = self.numbers.entry(packet.flow).or_default();
        *departed += u64::from(packet.content != Content::Syn);
        self.in_flight.insert(
            packet.id(),
            Departure {
                time: packet.time,
                number: *departed,
            },
        );
    }

    /// Each flow's arrivals must come in order, and each after its departure.
    pub fn arrived(&mut self, packet: &Sighting) {
        let id = packet.id();
        let departure = self
            .in_flight
            .remove(&id)
            .or_else(|| self.in_flight_older.remove(&id));
        let (tally, recent) = &mut self.groups[packet.flow.group];
        let flow = self.flows.entry(packet.flow).or_default();
        let bytes = match packet.content {
            Content::Syn => {
                // The port may have had an earlier connection.
                mem::take(flow).close(tally);
                flow.stream = Stream::starting_at(packet.sequence.wrapping_add(1));
                return;
            }
            Content::Segment { payload } => flow.stream.receive(packet.sequence, payload),
            Content::Datagram { payload } => payload.into(),
        };
        let measured = self.window.contains(&packet.time);
        recent.bytes += bytes;
        flow.recent_bytes += bytes;
        if measured {
            flow.bytes += bytes;
            flow.span.get_or_insert((packet.time, packet.time)).1 = packet.time;
        }

        let Some(departure) = departure else {
            self.unmatched += 1;
            return;
        };
        let delay = packet.time - departure.time;
        let (_, highest) = self.numbers.entry(packet.flow).or_default();
        let advance = departure.number.saturating_sub(*highest);
        *highest += advance;
        recent.packets += 1;
        recent.delay += delay;
        if measured {
            tally.add_packet(delay, flow.last_delay.replace(delay));
            tally.sent += advance;
        }
    }

    /// What has arrived for these groups since the last call.
    pub fn take_recent(&mut self, groups: impl Iterator<Item = usize>) -> Recent {
        groups.fold(Recent::default(), |sum, group| {
            let recent = mem::take(&mut self.groups[group].1);
            Recent {
                bytes: sum.bytes + recent.bytes,
                packets: sum.packets + recent.packets,
                delay: sum.delay + recent.delay,
            }
        })
    }

    /// The bytes that have arrived for each flow since the last call.
    pub(crate) fn take_flows(&mut self) -> Vec<(FlowId, u64)> {
        (self.flows.iter_mut())
            .map(|(id, flow)| (*id, mem::take(&mut flow.recent_bytes)))
            .collect()
    }

    /// Arrivals whose departure was not seen, or is forgotten. They have no delay.
    pub fn unmatched(&self) -> u64 {
        self.unmatched
    }

    /// The tally of each group.
    pub fn finish(mut self) -> Vec<Tally> {
        for (id, (departed, _)) in self.numbers {
            self.groups[id.group].0.flows += u64::from(departed > 0);
        }
        for (id, flow) in self.flows {
            flow.close(&mut self.groups[id.group].0);
        }
        self.groups.into_iter().map(|(tally, _)| tally).collect()
    }
}

impl Flow {
    fn close(self, tally: &mut Tally) {
        if let Some((first, last)) = self.span {
            tally.add_flow(self.bytes, last - first);
        }
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    fn datagram(port: u16, sequence: u32, millis: u64) -> Sighting {
        Sighting {
            time: Nanos::from_millis(millis),
            flow: FlowId { group: 0, port },
            identifier: 0,
            sequence,
            content: Content::Datagram { payload: 1250 },
        }
    }

    fn carry(meter: &mut Meter, port: u16, sequence: u32, sent: u64, delay: u64) {
        meter.departed(&datagram(port, sequence, sent));
        meter.arrived(&datagram(port, sequence, sent + delay));
    }

    #[test]
    fn metrics_follow_the_definitions_of_the_paper() {
        let mut meter = Meter::new(1, Nanos::from_secs(1)..Nanos::from_secs(3));
        carry(&mut meter, 1, 0, 0, 500); // in the warm-up
        for (sequence, sent, delay) in [(1, 1000, 10), (2, 1500, 30), (3, 1990, 20)] {
            carry(&mut meter, 1, sequence, sent, delay);
        }
        meter.departed(&datagram(2, 0, 1000)); // lost
        carry(&mut meter, 2, 1, 1100, 100);
        carry(&mut meter, 2, 2, 1600, 100);
        carry(&mut meter, 2, 3, 2950, 100); // arrives after the end

        let tally = &meter.finish()[0];
        assert!((tally.loss_rate() - 1.0 / 6.0).abs() < 1e-9);
        let metrics = tally.metrics(Nanos::from_secs(2));
        // Five packets of 10 000 bits in two seconds; the flows spanned 1 s and 0.5 s.
        assert!((metrics.throughput_mbit - 0.025).abs() < 1e-9);
        assert!((metrics.throughput_per_flow_mbit - 0.05 / 1.5).abs() < 1e-9);
        assert!((metrics.delay_ms - 260.0 / 5.0).abs() < 1e-9);
        assert!((metrics.jitter_ms - (20.0 + 10.0 + 0.0) / 3.0).abs() < 1e-9);
        assert!((metrics.delay_p50_ms - 30.0).abs() < 0.03);
        assert!((metrics.delay_p99_ms - 100.0).abs() < 0.1);
    }

    #[test]
    fn a_retransmission_is_timed_from_its_own_departure() {
        let mut meter = Meter::new(1, Nanos::ZERO..Nanos::MAX);
        let segment = |identifier, millis| Sighting {
            identifier,
            content: Content::Segment { payload: 1250 },
            ..datagram(1, 7, millis)
        };
        meter.departed(&segment(1, 0));
        meter.departed(&segment(2, 200));
        meter.arrived(&segment(1, 300));
        meter.arrived(&segment(2, 400));
        let metrics = meter.finish()[0].metrics(Nanos::from_secs(1));
        assert!((metrics.delay_ms - 250.0).abs() < 1e-9);
        assert!(
            (metrics.throughput_mbit - 0.01).abs() < 1e-9,
            "the copy is no goodput"
        );
    }

    #[test]
    fn lost_packets_are_forgotten() {
        let mut meter = Meter::new(1, Nanos::ZERO..Nanos::MAX);
        for second in 0..1000 {
            meter.departed(&datagram(1, second, u64::from(second) * 1000));
        }
        assert!(meter.in_flight.len() + meter.in_flight_older.len() <= 20);
    }
}
