//! Typical links. `docs/link.md` gives the source of each figure.

#[derive(Clone, Copy, Debug, clap::ValueEnum)]
pub enum Profile {
    /// 1.5mbit down, 384kbit up, 50ms
    Dsl,
    /// 5mbit down, 1mbit up, 28ms
    Cable,
    /// 12mbit each way, 70ms
    Lte,
    /// Geostationary: 50mbit down, 10mbit up, 650ms
    Satellite,
    /// 750kbit down, 250kbit up, 100ms, with seconds of buffer
    #[value(name = "3g")]
    ThirdGeneration,
    /// 100mbit down, 5.4mbit up, 28ms, with a modem's plain buffer
    BloatedCable,
    /// 30mbit down, 15mbit up, 20ms, with a long tail of delay
    CrowdedWifi,
    /// 100mbit down, 10mbit up, 50ms, with jitter and loss
    Starlink,
}

impl Profile {
    /// As `--set` takes them.
    pub fn keys(self) -> impl Iterator<Item = (&'static str, &'static str)> {
        let keys = match self {
            Self::Dsl => "down.rate=1.5mbit up.rate=384kbit delay=25ms",
            Self::Cable => "down.rate=5mbit up.rate=1mbit delay=14ms",
            Self::Lte => "rate=12mbit delay=35ms",
            Self::Satellite => "down.rate=50mbit up.rate=10mbit delay=325ms",
            Self::ThirdGeneration => {
                "down.rate=750kbit up.rate=250kbit delay=50ms aqm.kind=droptail limit=2s jitter=10ms loss=0.1%"
            }
            Self::BloatedCable => {
                "down.rate=100mbit up.rate=5.4mbit delay=14ms aqm.kind=droptail limit=220ms up.limit=150kB up.jitter=1ms"
            }
            Self::CrowdedWifi => {
                "down.rate=30mbit up.rate=15mbit delay=10ms aqm.kind=droptail limit=1000 jitter=10ms jitter_distribution=pareto loss=0.1%"
            }
            Self::Starlink => {
                "down.rate=100mbit up.rate=10mbit delay=25ms aqm.kind=droptail limit=180ms jitter=4ms loss=0.13%"
            }
        };
        keys.split(' ').filter_map(|pair| pair.split_once('='))
    }
}
