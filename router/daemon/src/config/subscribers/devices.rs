//! Makes circuits of the rows of `ShapedDevices.csv`. A row that cannot be used is listed and left out.

use std::collections::HashMap;
use std::net::IpAddr;
use std::sync::Arc;

use anyhow::{Result, bail, ensure};
use csv::StringRecord;

use super::entry::{Entry, RATES, Sqm, Way, mbit};
use super::table::{self, Row, Table};
use crate::config::class::{LONGEST_NAME, Prefix};
use crate::text::excerpt;

#[derive(Clone, Copy, PartialEq)]
enum Column {
    Id,
    UploadMax,
    DownloadMax,
    UploadMin,
    DownloadMin,
    Ipv4,
    Ipv6,
    Name,
    Parent,
    ParentId,
    Sqm,
    Comment,
}
use Column::{
    Comment, DownloadMax, DownloadMin, Id, Ipv4, Ipv6, Name, Parent, ParentId, UploadMax, UploadMin,
};

/// In the order of [`Column`]. The first three must be there.
const TITLES: [&str; 12] = [
    "Circuit ID",
    "Upload Max Mbps",
    "Download Max Mbps",
    "Upload Min Mbps",
    "Download Min Mbps",
    "IPv4",
    "IPv6",
    "Circuit Name",
    "Parent Node",
    "Parent Node ID",
    "sqm",
    "Comment",
];
/// By the end of a packet that the circuit is at.
const RATE_COLUMNS: [[Column; 2]; 2] = [[UploadMax, UploadMin], [DownloadMax, DownloadMin]];

#[derive(Default)]
pub struct Circuits {
    pub entries: Vec<Entry>,
    pub faults: Vec<String>,
    pub rows: usize,
    pub comments: usize,
}

struct Reader<'a> {
    columns: [Option<usize>; TITLES.len()],
    width: usize,
    has_commas: bool,
    sites: &'a HashMap<String, u32>,
    circuits: Circuits,
    /// Each circuit's place, and the line of its first row.
    known: HashMap<Arc<str>, (usize, usize)>,
    /// By circuit.
    prefixes: Vec<Vec<(IpAddr, u8)>>,
    claims: HashMap<Prefix, usize>,
}

/// What one row says.
struct Device<'a> {
    id: &'a str,
    label: &'a str,
    parent: Option<u32>,
    ways: [Way; 2],
    prefixes: Vec<Prefix>,
    /// The faults that it is taken in spite of.
    flaws: Vec<String>,
    /// Whether a cell looks as if it belonged to another column.
    is_suspect: bool,
}

pub fn read(text: &str, sites: &HashMap<String, u32>) -> Result<Circuits> {
    let table = Table::find(text, TITLES[Id as usize])?;
    let mut columns = [None; TITLES.len()];
    for (column, title) in columns.iter_mut().zip(TITLES) {
        let plain = table::plain(title);
        let mut places = (0..table.titles.len()).filter(|&it| table.titles[it] == plain);
        *column = places.next();
        ensure!(
            places.next().is_none(),
            "its header has two columns `{title}`; expected one"
        );
    }
    if let Some(lacking) = columns[..3].iter().position(Option::is_none) {
        bail!("its header has no column `{}`", TITLES[lacking]);
    }
    let has_addresses = columns[Ipv4 as usize].or(columns[Ipv6 as usize]).is_some();
    ensure!(has_addresses, "its header has no column `IPv4` or `IPv6`");
    let mut reader = Reader {
        columns,
        width: table.titles.len(),
        has_commas: table.delimiter == b',',
        sites,
        circuits: Circuits::default(),
        known: HashMap::new(),
        prefixes: Vec::new(),
        claims: HashMap::new(),
    };
    table.rows(|row| reader.take(&row));
    for (entry, prefixes) in reader.circuits.entries.iter_mut().zip(reader.prefixes) {
        entry.prefixes = prefixes.into();
    }
    Ok(reader.circuits)
}

impl Reader<'_> {
    fn take(&mut self, row: &Row) {
        // Under another first column, such as the comment, the sign may just be text.
        let is_short = row.cells.is_none_or(|it| it.len() < self.width);
        if row.has_hash && (self.columns[Id as usize] == Some(0) || is_short) {
            return self.circuits.comments += 1;
        }
        self.circuits.rows += 1;
        let cells = row
            .cells
            .ok_or_else(|| "a quote is never closed".to_owned());
        let faults = match cells.and_then(|cells| self.align(row, cells)) {
            Ok(device) => self.add(device, row.line),
            Err(cause) => vec![format!("{cause}; the row is left out")],
        };
        let line = row.line;
        (self.circuits.faults).extend(faults.iter().map(|it| format!("line {line}: {it}")));
    }

    /// A row with more or fewer cells than the header is taken only if all of them make sense.
    fn align<'a>(&self, row: &Row, cells: &'a StringRecord) -> Result<Device<'a>, String> {
        let (count, width) = (cells.len(), self.width);
        if count == width {
            return self.device(cells, 0);
        }
        let misfit = format!("it has {count} cells where the header has {width}");
        if count < width && row.is_unended {
            return Err(format!("the file ends within this row, for {misfit}"));
        }
        let surplus = count.saturating_sub(width);
        let comment = self.columns[Comment as usize].and_then(|it| cells.get(it));
        let is_comment = comment.is_some_and(|it| it.trim().parse::<f64>().is_err());
        let has_room = is_comment
            || cells.iter().skip(width).all(|it| it.trim().is_empty()) && comment.is_none();
        let device = self
            .device(cells, surplus)
            .ok()
            .filter(|_| surplus == 0 || has_room);
        let mut device = device
            .filter(|it| !it.is_suspect)
            .ok_or_else(|| match surplus {
                0 => misfit.clone(),
                _ => format!("{misfit}, perhaps for a comma in a cell with no quotes"),
            })?;
        if surplus > 0 {
            let done = if is_comment {
                "taken as part of its comment"
            } else {
                "empty, and ignored"
            };
            device
                .flaws
                .push(format!("{misfit}; those too many are {done}"));
        }
        Ok(device)
    }

    /// The comment has so many `surplus` cells.
    fn device<'a>(&self, cells: &'a StringRecord, surplus: usize) -> Result<Device<'a>, String> {
        let comment = self.columns[Comment as usize].unwrap_or(usize::MAX);
        let cell = |column: Column| {
            let place =
                self.columns[column as usize].map(|it| it + if it > comment { surplus } else { 0 });
            place
                .and_then(|it| cells.get(it))
                .unwrap_or_default()
                .trim()
        };
        let quote =
            |column: Column| format!("{} is `{}`", TITLES[column as usize], excerpt(cell(column)));
        let id = cell(Id);
        if id.is_empty() || id.len() > LONGEST_NAME {
            return Err(format!(
                "{}, where 1 to {LONGEST_NAME} bytes are expected",
                quote(Id)
            ));
        }
        let (mut flaws, mut ways) = (Vec::new(), [Way::default(); 2]);
        let (slowest, fastest) = (RATES.start(), RATES.end());
        let no_rate = |column| {
            format!(
                "{}, where a number from {slowest} to {fastest} is expected",
                quote(column)
            )
        };
        for (way, [most, least]) in ways.iter_mut().zip(RATE_COLUMNS) {
            let rate = self.number(cell(most)).and_then(mbit);
            way.rate = Some(rate.ok_or_else(|| no_rate(most))?);
            let floor = self.number(cell(least));
            way.floor = floor.and_then(mbit).min(rate);
            if floor.and_then(mbit) > rate {
                flaws.push(format!(
                    "{}, above the maximum; it is lowered to that",
                    quote(least)
                ));
            } else if way.floor.is_none() && floor != Some(0.0) && !cell(least).is_empty() {
                flaws.push(format!("{}; the circuit has no minimum", no_rate(least)));
            }
        }
        let (down, up) = cell(Column::Sqm)
            .split_once('/')
            .unwrap_or((cell(Column::Sqm), cell(Column::Sqm)));
        match [up, down].map(sqm) {
            [Some(up), Some(down)] => (ways[0].sqm, ways[1].sqm) = (up, down),
            _ => flaws.push(format!(
                "{}, where cake, fq_codel, none or two with a slash are expected; the port's queue is used",
                quote(Column::Sqm)
            )),
        }
        let (mut prefixes, mut is_suspect) = (Vec::new(), false);
        for column in [Ipv4, Ipv6] {
            let is_between = |it: char| it == ',' || it == ';' || it.is_whitespace();
            for text in cell(column).split(is_between).filter(|it| !it.is_empty()) {
                match text.parse::<Prefix>() {
                    Ok(prefix) => {
                        is_suspect |= prefix.parts().0.is_ipv4() != (column == Ipv4);
                        prefixes.push(prefix);
                    }
                    Err(cause) => flaws.push(format!(
                        "`{}`: {cause}; the address is left out",
                        excerpt(text)
                    )),
                }
            }
        }
        is_suspect |= !flaws.is_empty();
        let named = [Parent, ParentId].map(|it| Some(cell(it)).filter(|it| !it.is_empty()));
        let parent = named
            .iter()
            .flatten()
            .find_map(|&it| self.sites.get(it).copied());
        // In a flat network, a parent is only for people.
        if let Some(name) = named[0]
            .or(named[1])
            .filter(|_| parent.is_none() && !self.sites.is_empty())
        {
            flaws.push(format!(
                "the network has no node `{}`; the circuit is under no site",
                excerpt(name)
            ));
        }
        let label = cell(Name);
        Ok(Device {
            id,
            label,
            parent,
            ways,
            prefixes,
            flaws,
            is_suspect,
        })
    }

    /// A comma is a decimal mark, unless it could as well be setting off thousands.
    fn number(&self, text: &str) -> Option<f64> {
        match text.split_once(',') {
            Some((_, after)) if after.len() == 3 && self.has_commas => None,
            Some((whole, after)) => format!("{whole}.{after}").parse().ok(),
            None => text.parse().ok(),
        }
    }

    /// Gives the row's faults.
    fn add(&mut self, device: Device, line: usize) -> Vec<String> {
        let (entries, mut faults) = (&mut self.circuits.entries, device.flaws);
        let (place, first_line) = self.known.get(device.id).copied().unwrap_or_else(|| {
            let name: Arc<str> = device.id.into();
            self.known.insert(Arc::clone(&name), (entries.len(), line));
            self.prefixes.push(Vec::new());
            entries.push(Entry {
                name,
                label: device.label[..device.label.floor_char_boundary(LONGEST_NAME)].into(),
                parent: device.parent,
                prefixes: Arc::default(),
                ways: device.ways,
                timer: Some(Arc::default()),
            });
            (entries.len() - 1, line)
        });
        if (entries[place].ways, entries[place].parent) != (device.ways, device.parent) {
            faults.push(format!(
                "circuit {} has another plan or parent on line {first_line}; that one holds, and this row adds its addresses",
                excerpt(device.id)
            ));
        }
        for prefix in device.prefixes {
            match self.claims.get(&prefix) {
                None => {
                    self.claims.insert(prefix, place);
                    self.prefixes[place].push(prefix.parts());
                }
                Some(&owner) if owner == place => {}
                Some(&owner) => faults.push(format!(
                    "circuit {} has {prefix} already, and keeps it",
                    excerpt(&entries[owner].name)
                )),
            }
        }
        faults
    }
}

fn sqm(word: &str) -> Option<Sqm> {
    let words = [
        ("", Sqm::OfThePort),
        ("cake", Sqm::Cake),
        ("fq_codel", Sqm::FqCodel),
        ("none", Sqm::None),
    ];
    let known = words
        .into_iter()
        .find(|it| it.0.eq_ignore_ascii_case(word.trim()));
    known.map(|it| it.1)
}
