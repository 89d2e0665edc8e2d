//! The discrete TCP-RED model: will these settings let the queue settle?
//!
//! The model is that of Amigó, Giménez, Martínez-Bonastre and Valero, "Internet congestion control:
//! from stochastic to dynamical models". One step is one round trip, and lengths are in packets.
//!
//! ```
//! use weir_core::model::{Map, Network, Red, Shape};
//! use weir_core::settings::Spacing;
//! use weir_core::units::{Bytes, Nanos, Rate};
//!
//! let network = Network {
//!     flows: 250.0,
//!     rate: Rate::from_mbit(75),
//!     rtt: Nanos::from_millis(100),
//!     packet_size: Bytes(500),
//!     buffer: 3750.0,
//! };
//! let red = Red {
//!     q_min: 250.0,
//!     q_max: 750.0,
//!     p_max: 0.1,
//!     shape: Shape::Beta { alpha: 1.0, beta: 1.0 },
//!     weight: 0.12,
//!     spacing: Spacing::Independent,
//! };
//! let point = Map::new(network, red)?.fixed_point().expect("the curve holds these flows");
//! assert!((point.queue - 345.1).abs() < 0.01);
//! # Ok::<(), weir_core::model::ModelError>(())
//! ```

mod adaptive;
mod advice;
mod analysis;
mod map;
mod orbit;
mod root;
mod settings;
mod shape;
mod theorems;

pub use adaptive::{Adapter, Run};
pub use advice::{Advice, Goal};
pub use analysis::{Analysis, Limit, Stability};
pub use map::{Core, FixedPoint, Map};
pub use orbit::{Behaviour, Orbit};
pub use settings::{ModelError, Network, Red, Shape};
pub use theorems::Condition;
