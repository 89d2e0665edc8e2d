//! The scenarios that come inside the binary. They are those of `configs/scenarios`, reached by a
//! link inside this package, which `cargo package` follows.

macro_rules! scenarios {
    ($($name:literal),* $(,)?) => {
        &[$(($name, include_str!(concat!("../../scenarios/", $name, ".toml")))),*]
    };
}

const ALL: &[(&str, &str)] = scenarios![
    "smoke",
    "demo",
    "betared-fig3",
    "betared-fig4",
    "betared-fig5",
    "betared-fig6",
    "betared-fig7",
    "betared-fig8",
    "betared-fig9",
    "newer-aqms",
    "ired-table1",
    "ired-table2",
    "ared-flows",
    "ared-rtt",
    "l4s",
    "parking-lot",
    "bloated-modem",
    "quic",
    "holding-the-target",
    "load-step",
    "many-flows",
    "idle-hold",
    "estimates",
    "rfc7928-unresponsive",
    "rfc7928-rtt-fairness",
    "rfc7928-bursts",
    "rfc7928-varying-congestion",
    "rfc7928-varying-capacity",
    "rfc7928-flickering-capacity",
];

pub fn names() -> impl Iterator<Item = &'static str> {
    ALL.iter().map(|&(name, _)| name)
}

/// The name may end in `.toml`.
pub fn text(name: &str) -> Option<&'static str> {
    let name = name.strip_suffix(".toml").unwrap_or(name);
    ALL.iter()
        .find_map(|&(known, text)| (known == name).then_some(text))
}
