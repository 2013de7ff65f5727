//! Sums a column: `cargo run -p osd-models --example table [DEVICE...]`.

mod devices;

use std::io;
use std::sync::atomic::{AtomicU64, Ordering};

use osd_models::Table;

const CONTAINER: u64 = 0x7a_0000;

fn main() -> Result<(), Box<dyn std::error::Error>> {
    let (_folder, devices) = devices::open()?;
    let mut table = Table::create(devices, CONTAINER, &["part", "stock", "note"], 12)?;
    for key in 0..1000u64 {
        table.put(key, &[format!("part {key}").as_bytes(), &key.to_be_bytes(), b""])?;
    }

    // This fails, instead of losing an update, if another client changes the row in between.
    let mut row = table.get(7)?.ok_or("row 7 is gone")?;
    row.cells[2] = b"reorder".into();
    table.put_if(7, Some(row.version), &row.cells)?;

    let total = AtomicU64::new(0);
    table.scan("stock", |_key, cell| {
        let stock = u64::from_be_bytes(cell.try_into().map_err(io::Error::other)?);
        total.fetch_add(stock, Ordering::Relaxed);
        Ok(())
    })?;
    let total = total.into_inner();
    assert_eq!(total, 499_500);
    println!("{total} in stock");
    Ok(table.flush()?)
}
