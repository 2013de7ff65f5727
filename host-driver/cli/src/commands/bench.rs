//! `bench`.

use std::time::{Duration, Instant};

use anyhow::{Context, Result, ensure};
use clap::{Args, ValueEnum};
use hdrhistogram::Histogram;
use osd_initiator::protocol::record::{Records, Versioning};
use osd_initiator::protocol::text::parse_size;
use osd_initiator::{Io, ObjectId, Osd, Queue};
use serde_json::{Map, json};

use crate::output::{Report, aligned, size};
use crate::session::Session;
use crate::usage;

const FORK: u64 = 1;
const PERCENTILES: [(&str, f64); 5] =
    [("p50", 0.5), ("p90", 0.9), ("p99", 0.99), ("p99.9", 0.999), ("max", 1.0)];

#[derive(Clone, Copy, PartialEq, ValueEnum)]
enum Workload {
    /// Read bytes of an object
    Read,
    /// Overwrite bytes of an object
    Write,
    /// Read records
    RecordRead,
    /// Overwrite records, with automatic versions
    RecordWrite,
}

/// Measure rate and latency on a new object, which is removed afterwards
#[derive(Args)]
pub struct Bench {
    workload: Workload,
    /// The bytes of each command
    #[arg(long, default_value = "4K", value_parser = parse_size)]
    size: u64,
    /// The commands in flight; a transport may allow fewer
    #[arg(long, value_name = "N", default_value_t = 32, value_parser = clap::value_parser!(u16).range(1..))]
    depth: u16,
    /// The bytes that are written beforehand, and that the commands fall in
    #[arg(long, value_name = "SIZE", default_value = "16M", value_parser = parse_size)]
    span: u64,
    /// Go through them in order instead of at random
    #[arg(long)]
    sequential: bool,
    /// Make each write durable; otherwise one flush at the end is part of the time
    #[arg(long)]
    fua: bool,
    /// How long to run
    #[arg(long, value_name = "SECONDS", default_value_t = 3, value_parser = clap::value_parser!(u32).range(1..))]
    seconds: u32,
    /// Run this many commands instead
    #[arg(long, value_name = "N", conflicts_with = "seconds", value_parser = clap::value_parser!(u64).range(1..))]
    count: Option<u64>,
    /// Make the object in this partition [default: a new one]
    #[arg(long, value_name = "P", value_parser = parse_size)]
    partition: Option<u64>,
}

impl Bench {
    pub fn run(self, session: &mut Session) -> Result<Report> {
        if !(1..=self.span).contains(&self.size) {
            return Err(usage("--size must be from 1 to --span"));
        }
        let osd = session.change()?;
        // A credential for one partition may not ask.
        if let Ok(free) = osd.capacity().map(|capacity| capacity.free()) {
            ensure!(self.span <= free, "--span is more than the {free} bytes that are free");
        }
        let partition = self.partition.map_or_else(|| osd.create_partition(0), Ok)?;
        let id = osd.create(ObjectId::partition(partition));
        let report = id.map_err(Into::into).and_then(|id| {
            let report = self.measure(osd, id);
            let removed = osd.remove(id).with_context(|| format!("cannot remove {id}"));
            report.and_then(|report| removed.map(|()| report))
        });
        let removed = self.partition.map_or_else(|| osd.remove_partition(partition), |_| Ok(()));
        report.and_then(|report| Ok(removed.map(|()| report)?))
    }

    fn io(&self, workload: Workload, id: ObjectId, index: u64) -> Io {
        let (ObjectId { partition, object }, length) = (id, self.size as usize);
        let records = Records { object, fork: FORK, first: index, last: index };
        match workload {
            Workload::Read => Io::read(id, index * self.size, length),
            Workload::Write => Io::write(id, index * self.size, length),
            Workload::RecordRead => Io::read_record(partition, object, FORK, index),
            Workload::RecordWrite => {
                Io::write_records(partition, records, Versioning::Auto, length)
            }
        }
    }

    fn measure(&self, osd: &mut Osd, id: ObjectId) -> Result<Report> {
        let filler = match self.workload {
            Workload::Read | Workload::Write => Workload::Write,
            _ => Workload::RecordWrite,
        };
        let places = self.span / self.size;
        let mut queue = osd.queue(self.depth.into(), self.size.try_into().unwrap_or(usize::MAX))?;
        let (depth, most) = (queue.depth(), queue.size());
        ensure!(most as u64 == self.size, "a command holds at most {most} bytes here");
        let mut random = fastrand::Rng::with_seed(1);
        // Each buffer gets its noise once, since making that takes longer than storing it.
        drive(&mut queue, |queue, sent| {
            if sent < depth as u64 {
                random.fill(queue.buffer()?);
            }
            Ok((sent < places).then(|| self.io(filler, id, sent)))
        })?;
        drop(queue);
        osd.flush()?;

        let (started, limit) = (Instant::now(), Duration::from_secs(self.seconds.into()));
        let latencies = drive(&mut osd.queue(depth, most)?, |_, sent| {
            let goes_on =
                self.count.map_or_else(|| started.elapsed() < limit, |count| sent < count);
            let index = if self.sequential { sent % places } else { random.u64(..places) };
            let io = self.io(self.workload, id, index);
            Ok(goes_on.then(|| if self.fua { io.fua() } else { io }))
        })?;
        osd.flush()?;
        Ok(self.report(depth, started.elapsed().as_secs_f64(), &latencies))
    }

    fn report(&self, depth: usize, seconds: f64, latencies: &Histogram<u64>) -> Report {
        let (commands, rate) = (latencies.len(), latencies.len() as f64 / seconds);
        let bytes = rate * self.size as f64;
        let micros =
            PERCENTILES.map(|(name, part)| (name, latencies.value_at_quantile(part) as f64 / 1e3));
        let json = json!({
            "size": self.size,
            "depth": depth,
            "commands": commands,
            "seconds": seconds,
            "commands_per_second": rate,
            "bytes_per_second": bytes,
            "latency_us": Map::from_iter(micros.map(|(name, value)| (name.into(), value.into()))),
        });
        let rows = [
            ("commands".into(), format!("{commands} in {seconds:.2} s, {depth} in flight")),
            ("commands a second".into(), format!("{rate:.0}")),
            ("bytes a second".into(), size(bytes as u64)),
        ];
        let micros =
            micros.map(|(name, value)| (format!("latency {name}"), format!("{value:.1} us")));
        Report::new(json, aligned(rows.into_iter().chain(micros)))
    }
}

/// Keeps the queue full for as long as `next` gives commands. Returns their times in nanoseconds.
fn drive(
    queue: &mut Queue<'_>,
    mut next: impl FnMut(&mut Queue<'_>, u64) -> Result<Option<Io>>,
) -> Result<Histogram<u64>> {
    let (started, mut latencies, mut sent) = (Instant::now(), Histogram::new(3)?, 0);
    let now = || started.elapsed().as_nanos() as u64;
    loop {
        while queue.in_flight() < queue.depth()
            && let Some(io) = next(queue, sent)?
        {
            queue.submit(now(), io)?;
            sent += 1;
        }
        let Some(completed) = queue.complete()? else { return Ok(latencies) };
        completed.result?;
        latencies.record(now() - completed.tag)?;
    }
}
