//! A picture of where extents lie on the medium. It holds numbers only, so nothing needs escaping.
//!
//! The medium is a grid that is read like text. A cell takes the colour of its largest piece and
//! is as high as it is full, so the picture's size does not depend on the number of extents.

use std::cmp::Reverse;
use std::collections::BTreeMap;
use std::io::{self, Write};
use std::ops::Range;

use indicatif::BinaryBytes;
use osd_initiator::ObjectId;
use osd_initiator::protocol::Extent;

use crate::output::counted;

const COLUMNS: usize = 128;
const ROWS: usize = 32;
const CELL_WIDTH: usize = 7;
const CELL_HEIGHT: usize = 12;
const ROW_PITCH: usize = CELL_HEIGHT + 2;
const LEFT: usize = 104;
const TOP: usize = 68;
const WIDTH: usize = LEFT + COLUMNS * CELL_WIDTH + 24;
const LEGEND_PITCH: usize = 20;
const SMALLEST_CELL: u64 = 512;
const COLOURS: [&str; 10] = [
    "#2f6fb3", "#e08a1e", "#3a9a5b", "#c8443c", "#8460b5", "#22a3b0", "#d668a8", "#a3a426",
    "#8a5a3c", "#1f3a68",
];
const OTHERS: &str = "#8a8f98";
const EMPTY: &str = "#eceef1";

/// What gets a colour: an object, or in the map of one object an extent.
struct Owner {
    label: String,
    bytes: u64,
    pieces: Vec<Range<u64>>,
}

#[derive(Clone, Copy, Default)]
struct Cell {
    filled: u64,
    largest_piece: u64,
    owner: usize,
}

/// Draws the `extents` of `subject`. Without `medium_size`, only the part that they span is shown.
pub fn draw(
    out: &mut impl Write,
    subject: ObjectId,
    extents: &[Extent],
    medium_size: Option<u64>,
) -> io::Result<()> {
    let owners = owners(extents, subject.object != 0);
    let pieces = || owners.iter().flat_map(|owner| &owner.pieces);
    let end = pieces().map(|piece| piece.end).chain(medium_size).max().unwrap_or(0);
    let lowest = pieces().map(|piece| piece.start).min().filter(|_| medium_size.is_none());
    let (start, cell_size) = scale(lowest.unwrap_or(0), end);
    let cells = fill(&owners, start, cell_size);
    let cell_count = (end - start).div_ceil(cell_size) as usize;
    let rows = cell_count.div_ceil(COLUMNS);
    let legend = legend(&owners, subject.object != 0);
    let legend_top = TOP + rows * ROW_PITCH + 16;
    let height = legend_top + legend.len().div_ceil(2) * LEGEND_PITCH + 12;

    writeln!(
        out,
        r#"<svg xmlns="http://www.w3.org/2000/svg" width="{WIDTH}" height="{height}" viewBox="0 0 {WIDTH} {height}" font-family="sans-serif" font-size="12">"#
    )?;
    rectangle(out, (0, 0), (WIDTH, height), "#ffffff")?;
    let name =
        if subject == ObjectId::ROOT { "the device".into() } else { crate::address::name(subject) };
    text(out, (LEFT, 28), r#" font-size="17" font-weight="bold""#, &format!("Extents of {name}"))?;
    text(out, (LEFT, 50), "", &caption(extents, cell_size))?;
    for (row, cells) in cells[..cell_count].chunks(COLUMNS).enumerate() {
        let y = TOP + row * ROW_PITCH;
        if row % 4 == 0 {
            let address = BinaryBytes(start + (row * COLUMNS) as u64 * cell_size).to_string();
            text(out, (LEFT - 8, y + CELL_HEIGHT - 2), r#" text-anchor="end""#, &address)?;
        }
        draw_row(out, y, cells, cell_size)?;
    }
    for (index, label) in legend.iter().enumerate() {
        let x = LEFT + index % 2 * COLUMNS * CELL_WIDTH / 2;
        let y = legend_top + index / 2 * LEGEND_PITCH;
        rectangle(out, (x, y), (CELL_HEIGHT, CELL_HEIGHT), colour(index))?;
        text(out, (x + 18, y + CELL_HEIGHT - 2), "", label)?;
    }
    writeln!(out, "</svg>")
}

/// The largest come first, as they get the colours.
fn owners(extents: &[Extent], by_extent: bool) -> Vec<Owner> {
    let mut owners = BTreeMap::new();
    for extent in extents {
        let Some(address) = extent.address else { continue };
        let key = (extent.id, by_extent.then_some((extent.fork, extent.first)));
        let owner = owners.entry(key).or_insert_with(|| {
            let label = match extent.fork {
                _ if !by_extent => extent.id.to_string(),
                0 => format!("from byte {}", extent.first),
                fork => format!("fork {fork}, from record {}", extent.first),
            };
            Owner { label, bytes: 0, pieces: Vec::new() }
        });
        owner.bytes = owner.bytes.saturating_add(extent.bytes);
        owner.pieces.push(address..address.saturating_add(extent.bytes));
    }
    let mut owners: Vec<_> = owners.into_values().collect();
    owners.sort_by_key(|owner| Reverse(owner.bytes));
    owners
}

/// The grid's first address and its cells' size: the smallest power of two that covers the span.
fn scale(lowest: u64, end: u64) -> (u64, u64) {
    let mut cell_size = SMALLEST_CELL;
    loop {
        let start = lowest - lowest % (cell_size * COLUMNS as u64);
        if (end - start).div_ceil(cell_size) <= (COLUMNS * ROWS) as u64 {
            return (start, cell_size);
        }
        cell_size *= 2;
    }
}

fn fill(owners: &[Owner], start: u64, cell_size: u64) -> Vec<Cell> {
    let mut cells = vec![Cell::default(); COLUMNS * ROWS];
    for (owner, Owner { pieces, .. }) in owners.iter().enumerate() {
        for piece in pieces {
            let (mut at, end) = (piece.start - start, piece.end - start);
            while at < end {
                let share = (cell_size - at % cell_size).min(end - at);
                let cell = &mut cells[(at / cell_size) as usize];
                cell.filled = (cell.filled + share).min(cell_size);
                if share > cell.largest_piece {
                    (cell.largest_piece, cell.owner) = (share, owner);
                }
                at += share;
            }
        }
    }
    cells
}

fn draw_row(out: &mut impl Write, y: usize, cells: &[Cell], cell_size: u64) -> io::Result<()> {
    let height = |cell: &Cell| (cell.filled * CELL_HEIGHT as u64).div_ceil(cell_size) as usize;
    let look = |cell: &Cell| (height(cell), colour(cell.owner));
    rectangle(out, (LEFT, y), (cells.len() * CELL_WIDTH, CELL_HEIGHT), EMPTY)?;
    let mut x = LEFT;
    for run in cells.chunk_by(|left, right| look(left) == look(right)) {
        let ((height, colour), width) = (look(&run[0]), run.len() * CELL_WIDTH);
        if height > 0 {
            rectangle(out, (x, y + CELL_HEIGHT - height), (width, height), colour)?;
        }
        x += width;
    }
    Ok(())
}

fn caption(extents: &[Extent], cell_size: u64) -> String {
    let bytes = |placed: bool| {
        let chosen = extents.iter().filter(|extent| extent.address.is_some() == placed);
        BinaryBytes(chosen.fold(0, |sum, extent| extent.bytes.saturating_add(sum)))
    };
    let count = extents.iter().filter(|extent| extent.address.is_some()).count() as u64;
    let (placed, small, cell) = (bytes(true), bytes(false), BinaryBytes(cell_size));
    let count = counted(count, "extent");
    format!("{placed} in {count}; {small} more lies in the tree. A cell is {cell} of the medium.")
}

fn legend(owners: &[Owner], by_extent: bool) -> Vec<String> {
    let (named, others) = owners.split_at(owners.len().min(COLOURS.len()));
    let line = |label: &str, owners: &[Owner]| {
        let bytes = BinaryBytes(owners.iter().fold(0, |sum, o| o.bytes.saturating_add(sum)));
        let pieces: u64 = owners.iter().map(|owner| owner.pieces.len() as u64).sum();
        let pieces =
            if by_extent { String::new() } else { format!(" in {}", counted(pieces, "extent")) };
        format!("{label}: {bytes}{pieces}")
    };
    let mut lines: Vec<_> = named.chunks(1).map(|owner| line(&owner[0].label, owner)).collect();
    if !others.is_empty() {
        lines.push(line(&counted(others.len() as u64, "other"), others));
    }
    lines
}

fn colour(owner: usize) -> &'static str {
    COLOURS.get(owner).unwrap_or(&OTHERS)
}

fn rectangle(
    out: &mut impl Write,
    (x, y): (usize, usize),
    (width, height): (usize, usize),
    colour: &str,
) -> io::Result<()> {
    writeln!(out, r#"<rect x="{x}" y="{y}" width="{width}" height="{height}" fill="{colour}"/>"#)
}

fn text(out: &mut impl Write, (x, y): (usize, usize), style: &str, text: &str) -> io::Result<()> {
    writeln!(out, r##"<text x="{x}" y="{y}" fill="#22262c"{style}>{text}</text>"##)
}

#[cfg(test)]
mod tests {
    use super::*;

    fn picture(extents: &[(u64, u64, u64)], medium_size: Option<u64>) -> String {
        let extent = |&(object, address, bytes)| {
            Extent::new(ObjectId::new(1, object), 0, 0, bytes, Some(address))
        };
        let mut out = Vec::new();
        let extents: Vec<_> = extents.iter().map(extent).collect();
        draw(&mut out, ObjectId::ROOT, &extents, medium_size).unwrap();
        String::from_utf8(out).unwrap()
    }

    #[test]
    fn extents_land_in_their_cells() {
        // 16 MiB make cells of 4 KiB and rows of 512 KiB.
        let svg = picture(&[(1, 8192, 2048), (2, 512 << 10, 12288)], Some(16 << 20));
        assert!(svg.contains(r##"<rect x="118" y="74" width="7" height="6" fill="#e08a1e"/>"##));
        assert!(svg.contains(r##"<rect x="104" y="82" width="21" height="12" fill="#2f6fb3"/>"##));
        assert!(svg.contains("0x1/0x2: 12.00 KiB in 1 extent<"));
    }

    #[test]
    fn impossible_extents_still_make_a_picture() {
        for size in [None, Some(0), Some(u64::MAX)] {
            for extents in [&[][..], &[(1, u64::MAX, u64::MAX), (2, 0, u64::MAX), (2, 5, 0)]] {
                assert!(picture(extents, size).ends_with("</svg>\n"));
            }
        }
    }
}
