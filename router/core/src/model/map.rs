//! The map from one round trip's average queue to the next (Amigó et al., Eq. 27), in packets.

use super::settings::{ModelError, Network, Red};
use super::shape::{Curve, Place};

/// Slopes saturate here, so that whatever is derived from them stays finite.
const STEEPEST: f64 = 1e300;

/// A RED queue and the flows that feed it.
#[derive(Clone, Copy, Debug)]
pub struct Map {
    network: Network,
    red: Red,
    pub(super) curve: Curve,
    /// Packets in flight with an empty queue: C·d/M.
    pipe: f64,
    /// All the windows together hold this many packets, divided by √p.
    demand: f64,
}

/// The averages between which TCP neither fills nor empties the buffer.
#[derive(Clone, Copy, Debug, PartialEq)]
#[non_exhaustive]
pub struct Core {
    /// At or below this the buffer fills: θ_l, in packets.
    pub low: f64,
    /// At or above this it empties: θ_r, in packets.
    pub high: f64,
}

/// The average that the map leaves where it is.
#[derive(Clone, Copy, Debug, PartialEq)]
#[non_exhaustive]
pub struct FixedPoint {
    /// In packets.
    pub queue: f64,
    /// The curve's value there.
    pub probability: f64,
    /// The map's slope there. The point attracts its neighbours if this is above −1.
    pub eigenvalue: f64,
    /// The weight per round trip at which the eigenvalue is −1. Above 1, no weight upsets the point.
    pub critical_weight: f64,
}

impl Map {
    /// Checks the settings and builds their map.
    pub fn new(network: Network, red: Red) -> Result<Self, ModelError> {
        network.check()?;
        red.check(network.buffer)?;
        Ok(Self::unchecked(network, red))
    }

    pub(super) fn unchecked(network: Network, red: Red) -> Self {
        Self {
            network,
            red,
            curve: Curve::new(&red),
            pipe: network.pipe(),
            demand: network.demand() / red.drops_per_probability().sqrt(),
        }
    }

    /// The link and its flows.
    pub fn network(&self) -> Network {
        self.network
    }

    /// The AQM's settings.
    pub fn red(&self) -> Red {
        self.red
    }

    /// The average one round trip later. NaN gives NaN.
    pub fn next(&self, average: f64) -> f64 {
        self.blend(average, self.response(average))
    }

    /// The derivative of [`Self::next`].
    pub(super) fn slope(&self, average: f64) -> f64 {
        let outside = 1.0 - self.red.weight;
        if average <= self.curve.start || average >= self.curve.end {
            return outside;
        }
        let place = self.curve.place(average);
        let probability = self.curve.probability(place);
        let core = self.probability_to_hold(self.network.buffer)..self.probability_to_hold(0.0);
        if !core.contains(&probability) {
            return outside;
        }
        outside - self.red.weight * self.gain(place, probability)
    }

    /// The core, unless the buffer is full at every probability on the curve (Proposition 1).
    pub fn core(&self) -> Option<Core> {
        let (low, high) = self.core_places()?;
        Some(Core {
            low: self.curve.queue(low),
            high: self.curve.queue(high),
        })
    }

    /// The fixed point, unless the curve ends before it drops enough for the flows (Theorem 3).
    pub fn fixed_point(&self) -> Option<FixedPoint> {
        let buffer = self.network.buffer;
        let (queue, place, gain) = if self.response(buffer) >= buffer {
            // Only a gentle or a stretched curve reaches past the buffer.
            (buffer, self.curve.place(buffer), 0.0)
        } else {
            let place = self.curve.meets(|queue| self.ln_holding(queue))?;
            (
                self.curve.queue(place),
                place,
                self.gain(place, self.curve.probability(place)),
            )
        };
        Some(FixedPoint {
            queue,
            probability: self.curve.probability(place),
            eigenvalue: 1.0 - self.red.weight * (1.0 + gain),
            critical_weight: 2.0 / (1.0 + gain),
        })
    }

    /// The probability at which the flows keep `queue` packets waiting (Eq. 10). It may exceed 1.
    pub(super) fn probability_to_hold(&self, queue: f64) -> f64 {
        (self.demand / (self.pipe + queue)).powi(2)
    }

    fn ln_holding(&self, queue: f64) -> (f64, f64) {
        (
            self.probability_to_hold(queue).ln(),
            -2.0 / (self.pipe + queue),
        )
    }

    /// Where the curve has the probability that holds `queue`.
    pub(super) fn place_holding(&self, queue: f64) -> Option<Place> {
        let wanted = (self.ln_holding(queue).0, 0.0);
        self.curve.meets(|_| wanted)
    }

    pub(super) fn core_places(&self) -> Option<(Place, Place)> {
        let low = self.place_holding(self.network.buffer)?;
        Some((low, self.place_holding(0.0).unwrap_or_else(Place::end)))
    }

    pub(super) fn blend(&self, average: f64, queue: f64) -> f64 {
        (1.0 - self.red.weight) * average + self.red.weight * queue
    }

    /// The queue with which TCP answers an average: G of Eq. 17.
    fn response(&self, average: f64) -> f64 {
        if average <= self.curve.start {
            self.network.buffer
        } else if average < self.curve.end {
            self.response_at(self.curve.place(average))
        } else {
            0.0
        }
    }

    pub(super) fn response_at(&self, place: Place) -> f64 {
        let in_flight = self.demand / self.curve.probability(place).sqrt();
        (in_flight - self.pipe).clamp(0.0, self.network.buffer)
    }

    /// −G′: how many packets TCP takes off the queue for one more in the average.
    fn gain(&self, place: Place, probability: f64) -> f64 {
        let per_demand = (self.curve.ln_rise(place) - 1.5 * probability.ln()).exp() / 2.0;
        (self.demand * per_demand).min(STEEPEST)
    }

    /// The slope within the core (Eq. 40), or its limit from inside at either end.
    pub(super) fn slope_at(&self, place: Place) -> f64 {
        1.0 - self.red.weight * (1.0 + self.gain(place, self.curve.probability(place)))
    }
}
