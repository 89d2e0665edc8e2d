//! Rates and means, from two readings of the counters.

/// What a port did between two readings.
#[derive(Clone, Copy, Debug, PartialEq)]
pub struct Change {
    /// IP bytes sent, in Mbit/s.
    pub throughput_mbit: f64,
    /// The mean queue.
    pub queue_packets: f64,
    /// The mean queue delay. None if no packet left.
    pub delay_ms: Option<f64>,
    /// Packets dropped.
    pub drops: u64,
    /// Packets marked.
    pub marks: u64,
}
