//! The device against a plain virtual disk, two embedded stores, and the host's own `fdatasync`.

mod disk;
mod durable;
mod guest;
mod neighbours;
mod stores;

use std::path::Path;

use clap::ValueEnum;

use crate::figures::Figures;

#[derive(Clone, Copy, PartialEq, ValueEnum)]
pub enum Part {
    Disk,
    Durable,
    Stores,
    Neighbours,
    Guest,
}

pub fn measure(figures: &Figures, only: Option<Part>) {
    for part in Part::value_variants().iter().filter(|part| only.is_none_or(|it| it == **part)) {
        match part {
            Part::Disk => disk::measure(figures),
            Part::Durable => durable::measure(figures),
            Part::Stores => stores::measure(figures),
            Part::Neighbours => neighbours::measure(figures),
            Part::Guest => guest::measure(figures),
        }
    }
}

pub fn plot(path: &Path) {
    disk::plot(path);
}
