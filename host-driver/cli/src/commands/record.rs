//! `record`.

use std::io::{self, BufWriter, Write as _};
use std::path::PathBuf;

use anyhow::{Result, bail, ensure};
use clap::{Args, Subcommand, ValueEnum};
use osd_initiator::protocol::record::{Condition, Level, Outcome, Records, Run, Scope, Versioning};
use osd_initiator::protocol::text::parse_number;
use osd_initiator::{Cause, Error, Osd, Probed};
use serde_json::{Value, json};

use super::batch;
use crate::files::{Destination, MAX_HELD, Source};
use crate::output::{Output, Report, counted, wide};
use crate::session::Session;
use crate::{address, usage};

/// What one JSON value tells of a read. Either takes about 200 MiB to write.
const MAX_JSON_BYTES: usize = 32 << 20;
const MAX_JSON_RUNS: usize = 1 << 18;

/// Work with versioned records: container/object/fork/record, each any 64-bit number
#[derive(Subcommand)]
pub enum Record {
    Write(Write),
    /// Write the bytes of records to standard output; with --json, their runs too
    Read {
        #[command(flatten)]
        read: Read,
        /// Write the bytes to this file instead
        #[arg(short, long, value_name = "FILE")]
        output: Option<PathBuf>,
    },
    Reset(Reset),
    Probe(Probe),
    Batch(batch::Batch),
}

impl Record {
    pub fn run(self, session: &mut Session, out: &mut Output) -> Result<Report> {
        match self {
            Self::Write(command) => command.run(session),
            Self::Read { read, output } => read.run(session, out, output),
            Self::Reset(command) => command.run(session),
            Self::Probe(command) => command.run(session, out),
            Self::Batch(command) => command.run(session),
        }
    }
}

/// From one to four numbers.
#[derive(Clone)]
struct Path(Vec<u64>);

impl Path {
    fn record(text: &str) -> Result<Self, String> {
        address::numbers(text, 4, 4, "CONTAINER/OBJECT/FORK/RECORD, such as 1/2/0/0").map(Self)
    }

    fn scope(text: &str) -> Result<Self, String> {
        // A script's empty variable must not widen a reset.
        if text.ends_with('/') {
            return Err("expected a number after the last slash".into());
        }
        address::numbers(text, 1, 4, "CONTAINER[/OBJECT[/FORK[/RECORD]]]").map(Self)
    }

    fn parent(text: &str) -> Result<Self, String> {
        address::numbers(text, 1, 3, "CONTAINER[/OBJECT[/FORK]]").map(Self)
    }

    fn records(&self, count: Option<Count>) -> Result<Records> {
        let [_, object, fork, first] = self.0[..] else {
            return Err(usage("--count needs a first record: C/O/F/R"));
        };
        let last = match count.unwrap_or(Count::Exactly(1)) {
            Count::All => Some(u64::MAX),
            Count::Exactly(count) => first.checked_add(count - 1),
        };
        let Some(last) = last else { bail!("the range overflows 64 bits") };
        Ok(Records { object, fork, first, last })
    }
}

#[derive(Clone, Copy)]
enum Count {
    Exactly(u64),
    All,
}

fn count(text: &str) -> Result<Count> {
    if text == "all" {
        return Ok(Count::All);
    }
    match parse_number(text)? {
        0 => bail!("expected at least one record"),
        count => Ok(Count::Exactly(count)),
    }
}

#[derive(Clone, Copy, PartialEq, ValueEnum)]
enum If {
    /// Whatever versions the records have
    None,
    /// Only if V is greater than all of their versions
    All,
    /// Up to the first record whose version is not below V
    Until,
    /// Write one more than the highest of their versions
    Auto,
    /// Only if all of their versions are V; untouched records have 0
    Equal,
}

/// Divide a file evenly among records
#[derive(Args)]
pub struct Write {
    /// The first record
    #[arg(value_name = "C/O/F/R", value_parser = Path::record)]
    path: Path,
    /// The data, or - for standard input
    pub file: PathBuf,
    /// The number of records [default: 1]
    #[arg(long, value_name = "N", value_parser = count)]
    count: Option<Count>,
    /// The version to write; with --if equal, the version to expect
    #[arg(long, value_name = "V", value_parser = parse_number)]
    version: Option<u64>,
    /// When to write
    #[arg(long = "if", value_name = "CONDITION", default_value = "auto", ignore_case = true)]
    condition: If,
    /// With --if equal, the version to write [default: V + 1]
    #[arg(long, value_name = "W", value_parser = parse_number)]
    new_version: Option<u64>,
}

impl Write {
    pub fn parts(&self) -> Result<(u64, Records, Versioning)> {
        let versioning = match (self.condition, self.version, self.new_version) {
            (If::Equal, Some(expected), next) => match next.or(expected.checked_add(1)) {
                Some(next) => Versioning::Equal { expected, next },
                None => bail!("the version is at its highest value; give --new-version"),
            },
            (If::None | If::All | If::Until | If::Auto, _, Some(_)) => {
                return Err(usage("--new-version needs --if equal"));
            }
            (If::Auto, None, _) => Versioning::Auto,
            (If::Auto, Some(_), _) => {
                return Err(usage("--version needs --if none, all, until or equal"));
            }
            (_, None, _) => return Err(usage("this condition needs --version")),
            (If::None, Some(version), _) => Versioning::None(version),
            (If::All, Some(version), _) => Versioning::All(version),
            (If::Until, Some(version), _) => Versioning::Until(version),
        };
        Ok((self.path.0[0], self.path.records(self.count)?, versioning))
    }

    fn run(self, session: &mut Session) -> Result<Report> {
        let (container, records, versioning) = self.parts()?;
        let mut source = Source::open(&self.file, session)?;
        let osd = session.change()?;
        // Only an unconditional write of several records can be split.
        let divisible = self.condition == If::None && records.first != records.last;
        let max_data = osd.limits().max_data as u64;
        let outcome = match source.size {
            Some(size) if divisible && size > max_data => {
                write_in_pieces(osd, container, records, versioning, &mut source, size)?
            }
            _ => {
                let (limit, reason) = match divisible {
                    true => (MAX_HELD, "is too long for a stream; give a regular file"),
                    false => (max_data, "does not fit one command"),
                };
                let Some(data) = source.whole(limit)? else {
                    bail!("{} {reason} (the limit is {limit} bytes)", source.name);
                };
                osd.write_records(container, records, versioning, &data)?
            }
        };
        Ok(Report::new(outcome_fields(&outcome), written(&outcome)))
    }
}

/// Holds one command's records at a time, which takes knowing the `size` of them all.
fn write_in_pieces(
    osd: &mut Osd,
    container: u64,
    records: Records,
    versioning: Versioning,
    source: &mut Source,
    size: u64,
) -> Result<Outcome> {
    let count = (records.last - records.first).checked_add(1);
    let count = count.filter(|count| size.is_multiple_of(*count));
    let each = size / count.ok_or(Error::from(Cause::UnevenRecords))?;
    let limit = osd.limits().max_data as u64;
    ensure!(
        each <= limit,
        "a record of {each} bytes does not fit one command (the limit is {limit})"
    );
    let (at_once, mut total) = (limit / each, Outcome::default());
    for first in (records.first..=records.last).step_by(at_once as usize) {
        let last = first.saturating_add(at_once - 1).min(records.last);
        let length = (last - first + 1) * each;
        let data = source.next(length)?;
        ensure!(data.len() as u64 == length, "{} shrank while it was being read", source.name);
        let piece = Records { first, last, ..records };
        let outcome = osd.write_records(container, piece, versioning, &data)?;
        (total.count, total.version) = (total.count + outcome.count, outcome.version);
    }
    Ok(total)
}

#[derive(Args)]
struct Guard {
    /// The number of records, or "all" for every one from R on [default: 1]
    #[arg(long, value_name = "N", value_parser = count)]
    count: Option<Count>,
    /// The version for the condition
    #[arg(long, value_name = "V", value_parser = parse_number)]
    version: Option<u64>,
    /// When to go ahead; auto is for writes only
    #[arg(long = "if", value_name = "CONDITION", default_value = "none", ignore_case = true)]
    condition: If,
}

impl Guard {
    fn condition(&self) -> Result<Condition> {
        match (self.condition, self.version) {
            (If::None, None) => Ok(Condition::None),
            (If::All, Some(version)) => Ok(Condition::All(version)),
            (If::Until, Some(version)) => Ok(Condition::Until(version)),
            (If::Equal, Some(version)) => Ok(Condition::Equal(version)),
            (If::Auto, _) => Err(usage("--if auto is for writes only")),
            (If::None, Some(_)) => Err(usage("--version needs --if all, until or equal")),
            (_, None) => Err(usage("this condition needs --version")),
        }
    }
}

#[derive(Args)]
#[group(skip)]
pub struct Read {
    /// The first record
    #[arg(value_name = "C/O/F/R", value_parser = Path::record)]
    path: Path,
    #[command(flatten)]
    guard: Guard,
}

impl Read {
    pub fn parts(&self) -> Result<(u64, Records, Condition)> {
        Ok((self.path.0[0], self.path.records(self.guard.count)?, self.guard.condition()?))
    }

    fn run(self, session: &mut Session, out: &Output, output: Option<PathBuf>) -> Result<Report> {
        let (container, records, condition) = self.parts()?;
        let mut file = Destination::open(output.as_deref(), session)?;
        let as_hex = out.json && file.is_stdout();
        let (mut runs, mut data, mut buffered) =
            (Vec::new(), Vec::new(), BufWriter::new(&mut file));
        let outcome =
            session.osd()?.visit_records(container, records, condition, |run, bytes| {
                if out.json {
                    add_run(&mut runs, run)?;
                }
                if as_hex { add_bytes(&mut data, bytes) } else { buffered.write_all(bytes) }
            })?;
        buffered.flush()?;
        drop(buffered);
        if outcome.stopped.is_some() && !out.json {
            out.note(summary("read", &outcome));
        }
        let mut fields = outcome_fields(&outcome);
        fields["runs"] = runs.iter().map(run_fields).collect();
        if as_hex {
            fields["hex"] = hex::encode(data).into();
            return Ok(Report::quiet(fields));
        }
        file.commit(Report::quiet(fields))
    }
}

/// Joins the parts in which a long run comes.
fn add_run(runs: &mut Vec<Run>, run: Run) -> io::Result<()> {
    match runs.last_mut() {
        Some(last)
            if last.last.checked_add(1) == Some(run.first)
                && (last.length, last.version) == (run.length, run.version) =>
        {
            last.last = run.last;
        }
        _ => runs.push(run),
    }
    if runs.len() > MAX_JSON_RUNS {
        let message = format!("too many runs for JSON (the limit is {MAX_JSON_RUNS})");
        return Err(io::Error::other(message + "; `record probe` lists any number"));
    }
    Ok(())
}

fn add_bytes(data: &mut Vec<u8>, bytes: &[u8]) -> io::Result<()> {
    if data.len() + bytes.len() > MAX_JSON_BYTES {
        let message = format!("too much data for JSON (the limit is {MAX_JSON_BYTES} bytes)");
        return Err(io::Error::other(message + "; -o FILE takes any amount"));
    }
    data.extend_from_slice(bytes);
    Ok(())
}

/// Return records, a fork, an object or a container to the untouched state
#[derive(Args)]
pub struct Reset {
    /// What to reset
    #[arg(value_name = "C[/O[/F[/R]]]", value_parser = Path::scope)]
    path: Path,
    #[command(flatten)]
    guard: Guard,
}

impl Reset {
    pub fn parts(&self) -> Result<(u64, Scope, Condition)> {
        let scope = match (&self.path.0[1..], self.guard.count) {
            ([], None) => Scope::Container,
            (&[object], None) => Scope::Object(object),
            (&[object, fork], None) => Scope::Fork(object, fork),
            (_, count) => Scope::Records(self.path.records(count)?),
        };
        Ok((self.path.0[0], scope, self.guard.condition()?))
    }

    fn run(self, session: &mut Session) -> Result<Report> {
        let (container, scope, condition) = self.parts()?;
        let outcome = session.change()?.reset_records(container, scope, condition)?;
        Ok(Report::new(outcome_fields(&outcome), was_reset(scope, &outcome)))
    }
}

/// List the containers, objects or forks that hold records, or the runs of a fork
#[derive(Args)]
pub struct Probe {
    /// Where to look [default: the device]
    #[arg(value_name = "C[/O[/F]]", value_parser = Path::parent)]
    path: Option<Path>,
    /// Start at this number
    #[arg(long, value_name = "N", default_value = "0", value_parser = parse_number)]
    from: u64,
    /// List at most so many
    #[arg(long, value_name = "N")]
    limit: Option<usize>,
}

impl Probe {
    fn run(self, session: &mut Session, out: &mut Output) -> Result<Report> {
        let path = self.path.map_or(Vec::new(), |path| path.0);
        let entities = |title: &str| format!("{title:20}  {:>14}", "USED");
        let runs = |first: &str, count: &str, length: &str, version: &str| {
            format!("{first:20}  {count:>14}  {length:>10}  {version:>10}")
        };
        let (container, level, heading) = match path[..] {
            [] => (0, Level::Containers, entities("CONTAINER")),
            [container] => (container, Level::Objects, entities("OBJECT")),
            [container, object] => (container, Level::Forks(object), entities("FORK")),
            [container, object, fork, ..] => {
                (container, Level::Runs(object, fork), runs("FIRST", "COUNT", "LENGTH", "VERSION"))
            }
        };
        out.list(
            &heading,
            session
                .osd()?
                .probe(container, level, self.from)
                .take(self.limit.unwrap_or(usize::MAX)),
            |found| match found {
                Probed::Entity { id, used, .. } => json!({ "id": id, "used": used }),
                Probed::Run(run) => run_fields(run),
                _ => Value::Null,
            },
            |found| match found {
                Probed::Entity { id, used, .. } => format!("{id:<20}  {used:>14}"),
                Probed::Run(run) => runs(
                    &run.first.to_string(),
                    &run.count().to_string(),
                    &run.length.to_string(),
                    &run.version.to_string(),
                ),
                other => format!("{other:?}"),
            },
        )
    }
}

pub fn run_fields(run: &Run) -> Value {
    json!({
        "first": run.first, "last": run.last, "count": wide(run.count()),
        "length": run.length, "version": run.version,
    })
}

pub fn outcome_fields(outcome: &Outcome) -> Value {
    json!({ "count": wide(outcome.count), "version": outcome.version, "stopped": outcome.stopped })
}

pub fn summary(verb: &str, outcome: &Outcome) -> String {
    format!("{verb} {}{}", counted(outcome.count, "record"), stop(outcome))
}

pub fn written(outcome: &Outcome) -> String {
    let records = counted(outcome.count, "record");
    format!("wrote {records} at version {}{}", outcome.version, stop(outcome))
}

pub fn was_reset(scope: Scope, outcome: &Outcome) -> String {
    let noun = match scope {
        Scope::Container => "container",
        Scope::Object(_) => "object",
        Scope::Fork(..) => "fork",
        _ => "record",
    };
    format!("reset {}{}", counted(outcome.count, noun), stop(outcome))
}

fn stop(outcome: &Outcome) -> String {
    outcome.stopped.map_or(String::new(), |at| {
        format!("; stopped at record {} of object {}, fork {}", at.record, at.object, at.fork)
    })
}
