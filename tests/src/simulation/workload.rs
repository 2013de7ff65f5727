//! Random commands, given to a device and to the [`Model`] alike.

use std::fmt::Debug;
use std::ops::Range;
use std::panic::Location;

use fastrand::Rng;
use osd_initiator::{AttributeId, Batch, Cause, Form, ObjectId, Osd, Result, Riders};
use osd_protocol::CopySource;
use osd_protocol::FIRST_ID;
use osd_protocol::attribute::page;
use osd_protocol::record::{Condition, Records, Scope, Versioning};

use super::Model;
use super::history::{Call, Moment, Replay, Verdict};
use super::snapshot::PAGE;

/// Refusals that the model cannot foresee. They must change nothing.
const CIRCUMSTANCES: [Cause; 5] =
    [Cause::Aborted, Cause::DeviceFull, Cause::HostFull, Cause::MediumFailed, Cause::ReadOnly];

enum Operation {
    Read(Records, Condition),
    Write(Records, Versioning, Vec<u8>),
    Reset(Scope, Condition),
}

/// A seeded series of commands. Each step changes what a snapshot shows at most once.
pub struct Workload {
    /// What the device should hold by now.
    pub model: Model,
    /// How many steps succeeded.
    pub accepted: usize,
    /// How many were refused for want of space, or because the medium failed.
    pub obstructed: usize,
    rng: Rng,
    seed: u64,
    steps: usize,
    /// Whether other clients change the device too. The model then stays empty.
    has_company: bool,
    /// Its last call in company: the replay, whether it has two steps, and its answer.
    last: Option<(Replay, bool, String)>,
}

impl Workload {
    /// A workload for an empty device.
    pub fn new(seed: u64) -> Self {
        let rng = Rng::with_seed(seed);
        let (model, accepted, obstructed, steps, has_company, last) = Default::default();
        Self { model, accepted, obstructed, rng, seed, steps, has_company, last }
    }

    /// One that checks no answers itself, but leaves each to [`Self::take_call`].
    pub(super) fn among_others(seed: u64) -> Self {
        Self { has_company: true, ..Self::new(seed) }
    }

    /// The last step, unless it was obstructed.
    pub(super) fn take_call(&mut self, span: Range<Moment>, is_durable: bool) -> Option<Call> {
        let ((replay, has_two_steps, answer), began, ended) =
            (self.last.take()?, span.start, span.end);
        let description = format!("workload {}, step {}: {answer:.80}", self.seed, self.steps);
        Some(Call { began, ended, replay, has_two_steps, is_durable, description })
    }

    /// Runs one command and checks its answer. Returns whether all so far is now durable.
    pub fn step(&mut self, osd: &mut Osd) -> bool {
        self.steps += 1;
        let accepted = self.accepted;
        match self.rng.u32(..100) {
            0..4 => self.compare(osd.flush(), |_| Ok(())),
            4..10 => {
                let id = self.object();
                let durable = |osd: &mut Osd| {
                    self.write(osd, id);
                    Ok(())
                };
                osd.with(Riders::new().fua(), durable).unwrap();
            }
            choice => {
                match choice {
                    ..24 => self.manage(osd),
                    24..32 => self.collect(osd),
                    32..72 => self.move_bytes(osd),
                    _ => self.batch(osd),
                }
                return false;
            }
        }
        self.accepted > accepted
    }

    #[track_caller]
    fn compare<T: PartialEq + Debug + Send + 'static>(
        &mut self,
        found: Result<T>,
        expect: impl Fn(&mut Model) -> Result<T, Cause> + Send + 'static,
    ) {
        self.judge(found, false, move |model, _| expect(model));
    }

    /// `expect` also gets the model that a call with two steps has read in its first.
    #[track_caller]
    fn judge<T: PartialEq + Debug + Send + 'static>(
        &mut self,
        found: Result<T>,
        has_two_steps: bool,
        expect: impl Fn(&mut Model, &Model) -> Result<T, Cause> + Send + 'static,
    ) {
        let found = found.map_err(|error| error.cause().unwrap_or_else(|| panic!("{error}")));
        // Another client may remove what a put is under way for.
        let is_overtaken = self.has_company && found == Err(Cause::NoSuchUpload);
        if is_overtaken || found.as_ref().is_err_and(|cause| CIRCUMSTANCES.contains(cause)) {
            self.obstructed += 1;
            return;
        }
        self.accepted += usize::from(found.is_ok());
        if self.has_company {
            let answer = format!("line {}: {found:?}", Location::caller().line());
            let replay = move |model: &mut Model, read: &Model| match expect(model, read) {
                expected if expected != found => Verdict::Impossible,
                Ok(_) => Verdict::Done,
                Err(_) => Verdict::Refused,
            };
            self.last = Some((Box::new(replay), has_two_steps, answer));
            return;
        }
        let mut changed = self.model.clone();
        let expected = expect(&mut changed, &self.model);
        assert_eq!(found, expected, "seed {}, step {}", self.seed, self.steps);
        if found.is_ok() {
            self.model = changed;
        }
    }

    fn pick<T: Copy>(&mut self, choices: &[T]) -> T {
        choices[self.rng.usize(..choices.len())]
    }

    fn object(&mut self) -> ObjectId {
        ObjectId::new(FIRST_ID + self.pick(&[0, 0, 0, 1]), FIRST_ID + self.rng.u64(..4))
    }

    /// Sizes on both sides of what fits in the tree, in a block, and in a piece.
    fn size(&mut self) -> u64 {
        match self.pick(&[8, 300, 3000, 20_000, 0]) {
            0 => 1024 * self.rng.u64(1..=if self.has_company { 16 } else { 64 }),
            most => self.rng.u64(1..most),
        }
    }

    fn offset(&mut self, id: ObjectId) -> u64 {
        let guess = if self.has_company { self.rng.u64(..6000) } else { 0 };
        let length = self.model.length(id).unwrap_or(guess).min(60_000);
        let anywhere = self.rng.u64(..=length + length / 8);
        self.pick(&[anywhere, anywhere, anywhere / 1024 * 1024, length])
    }

    fn bytes(&mut self, length: u64) -> Vec<u8> {
        let mut bytes = vec![0; length as usize];
        self.rng.fill(&mut bytes);
        bytes
    }

    fn ranges(&mut self, id: ObjectId) -> (Vec<Range<u64>>, Form) {
        let start = self.offset(id);
        match self.rng.u32(..8) {
            0 | 1 => {
                let (length, gap) = (self.rng.u64(1..100), self.rng.u64(1..30));
                let starts = (0..self.rng.u64(2..500)).map(|index| start + index * (length + gap));
                (starts.map(|start| start..start + length).collect(), Form::Strided)
            }
            2 | 3 => {
                let starts: Vec<u64> = (0..self.rng.u32(1..12)).map(|_| self.offset(id)).collect();
                let ranges =
                    starts.into_iter().map(|start| start..start + self.size().min(5000)).collect();
                (ranges, self.pick(&[Form::List, Form::Continuation]))
            }
            _ => (std::iter::once(start..start + self.size()).collect(), Form::Auto),
        }
    }

    fn manage(&mut self, osd: &mut Osd) {
        let (id, force) = (self.object(), self.rng.u32(..3) == 0);
        match self.rng.u32(..24) {
            0..2 => self.compare(osd.create_partition(id.partition).map(drop), move |model| {
                model.create_partition(id.partition)
            }),
            2 => {
                let remove =
                    if force { Osd::force_remove_partition } else { Osd::remove_partition };
                self.compare(remove(osd, id.partition), move |model| {
                    model.remove_partition(id.partition, force)
                })
            }
            3..8 => self.compare(osd.create(id).map(drop), move |model| model.create(id)),
            8..10 => self.compare(osd.remove(id), move |model| model.remove(id)),
            10..12 => {
                let source = self.object();
                let copied = osd.copy(id, &[CopySource::with_attributes(source)]);
                self.judge(copied.map(drop), true, move |model, read| model.copy(id, source, read));
            }
            12..14 => {
                let (size, offset) = (self.size(), self.rng.u64(..100));
                let (data, range) = (self.bytes(size), offset..offset + size);
                self.compare(osd.create_and_write(id, offset, &data).map(drop), move |model| {
                    model
                        .create(id)
                        .and_then(|()| model.write(id, std::slice::from_ref(&range), &data))
                });
            }
            14..18 => {
                let size = self.size() * self.rng.u64(..3);
                let data = self.bytes(size);
                let put = osd.put(id, &data[..], self.rng.bool().then_some(size));
                self.judge(put.map(drop), true, move |model, read| model.put(id, &data, read));
            }
            18 => {
                let advised =
                    if force { osd.close_object(id) } else { osd.inform_size(id, self.size() * 8) };
                self.compare(advised, move |model| model.length(id).map(drop));
            }
            19 => self.compare(osd.gather(id), move |model| model.length(id).map(drop)),
            _ => {
                let (number, value) = self.attribute();
                let set = osd.set_attribute(id, AttributeId::new(PAGE, number), &value);
                self.compare(set, move |model| model.set_attribute(id, number, &value));
            }
        }
    }

    fn attribute(&mut self) -> (u32, Vec<u8>) {
        let size = self.pick(&[0, 5, 200, 5000]);
        (self.rng.u32(1..4), self.bytes(size))
    }

    fn collect(&mut self, osd: &mut Osd) {
        let (id, number, flag) = (self.object(), self.rng.u32(1..3), self.rng.u32(..4) != 0);
        let collection = ObjectId::new(id.partition, 0x2_0000 + u64::from(number));
        match self.rng.u32(..16) {
            0..3 => self.compare(osd.create_collection(collection).map(drop), move |model| {
                model.create_collection(collection)
            }),
            3 => {
                let remove =
                    if flag { Osd::force_remove_collection } else { Osd::remove_collection };
                self.compare(remove(osd, collection), move |model| {
                    model.remove_collection(collection, flag)
                })
            }
            4 => self.compare(osd.remove_members(collection), move |model| {
                model.member_ids(collection)?.into_iter().try_for_each(|id| model.remove(id))
            }),
            5..7 => {
                let (number, value) = self.attribute();
                let set = osd
                    .set_member_attributes(collection, &[(AttributeId::new(PAGE, number), &value)]);
                self.compare(set, move |model| {
                    model
                        .member_ids(collection)?
                        .into_iter()
                        .try_for_each(|id| model.set_attribute(id, number, &value))
                });
            }
            _ => {
                let pointer = &collection.object.to_be_bytes()[..if flag { 8 } else { 0 }];
                let set =
                    osd.set_attribute(id, AttributeId::new(page::COLLECTIONS, number), pointer);
                self.compare(set, move |model| model.set_membership(id, collection, flag));
            }
        }
    }

    fn write(&mut self, osd: &mut Osd, id: ObjectId) {
        let (ranges, form) = self.ranges(id);
        let data = self.bytes(ranges.iter().map(|range| range.end - range.start).sum());
        self.compare(osd.write_ranges(id, &ranges, &data, form), move |model| {
            model.write(id, &ranges, &data)
        });
    }

    fn move_bytes(&mut self, osd: &mut Osd) {
        let id = self.object();
        let (offset, size) = (self.offset(id), self.size());
        let data = self.bytes(size);
        match self.rng.u32(..if self.has_company { 28 } else { 20 }) {
            0..5 => self.write(osd, id),
            5..8 => {
                // With an attribute riding on it: both happen, or neither.
                let (number, value) = self.attribute();
                let riders = Riders::new().set(AttributeId::new(PAGE, number), value.clone());
                let appended = osd.with(riders, |osd| osd.append(id, &data));
                self.compare(appended.map(|(address, _)| address), move |model| {
                    let end = model.length(id)?;
                    model.write(id, std::slice::from_ref(&(end..end + size)), &data)?;
                    model.set_attribute(id, number, &value).map(|()| end)
                });
            }
            8..11 => self.compare(osd.insert(id, offset, &data), move |model| {
                model.splice(id, offset, 0, &data)
            }),
            11..14 => self.compare(osd.cut(id, offset, size), move |model| {
                model.splice(id, offset, size, &[])
            }),
            14 => self.compare(osd.clear(id, offset, size), move |model| {
                model.clear(id, offset..offset + size)
            }),
            15 => {
                self.compare(osd.set_length(id, offset), move |model| model.set_length(id, offset))
            }
            _ => {
                let (ranges, form) = self.ranges(id);
                let mut buffer = vec![
                    0xee;
                    ranges.iter().map(|range| range.end - range.start).sum::<u64>()
                        as usize
                ];
                let read = osd.read_ranges(id, &ranges, &mut buffer, form);
                self.compare(read.map(|length| buffer[..length].to_vec()), move |model| {
                    model.read(id, &ranges)
                });
            }
        }
    }

    fn operation(&mut self) -> Operation {
        let object = self.pick(&[0, 3, FIRST_ID, FIRST_ID + 1, u64::MAX]);
        let fork = self.pick(&[0, 1, 1, 1, u64::MAX]);
        let (first, count) = (self.rng.u64(..40), self.pick(&[1, 1, 2, 5, 30]));
        let range = Records { object, fork, first, last: first + count - 1 };
        let (version, expected) = (self.rng.u64(1..6), self.rng.u64(..2));
        let conditions =
            [Condition::All(version), Condition::Until(version - 1), Condition::Equal(expected)];
        let condition = if self.rng.bool() { Condition::None } else { self.pick(&conditions) };
        match self.rng.u32(..100) {
            0 => Operation::Reset(Scope::Container, Condition::None),
            1..3 => Operation::Reset(Scope::Object(object), Condition::None),
            3..6 => Operation::Reset(Scope::Fork(object, fork), Condition::None),
            6..20 => Operation::Reset(Scope::Records(range), condition),
            20..40 => Operation::Read(range, condition),
            _ => {
                let versioning = self.pick(&[
                    Versioning::None(version),
                    Versioning::All(version),
                    Versioning::Until(version),
                    Versioning::Auto,
                    Versioning::Auto,
                    Versioning::Equal { expected, next: version },
                ]);
                let length = self.pick(&[0, 1, 1, 60, 900, 20_000 / count]);
                Operation::Write(range, versioning, self.bytes(length * count))
            }
        }
    }

    fn batch(&mut self, osd: &mut Osd) {
        let container = self.pick(&[0, 5, FIRST_ID, FIRST_ID + 1, u64::MAX]);
        let operations: Vec<_> = (0..self.pick(&[1, 1, 2, 5])).map(|_| self.operation()).collect();
        let mut batch = Batch::new();
        for operation in &operations {
            match operation {
                Operation::Read(range, condition) => batch.read(*range, *condition),
                Operation::Write(range, versioning, data) => batch.write(*range, *versioning, data),
                Operation::Reset(scope, condition) => batch.reset(*scope, *condition),
            };
        }
        let plain = |answer: osd_initiator::Answer| (answer.outcome, answer.runs, answer.data);
        let answers = osd
            .batch(container, &batch)
            .map(|answers| answers.into_iter().map(plain).collect::<Vec<_>>());
        self.compare(answers, move |model| {
            let run = |operation: &Operation| match operation {
                Operation::Read(range, condition) => {
                    model.read_records(container, *range, *condition)
                }
                Operation::Write(range, versioning, data) => {
                    model.write_records(container, *range, *versioning, data)
                }
                Operation::Reset(scope, condition) => model.reset(container, *scope, *condition),
            };
            operations.iter().map(run).collect()
        });
    }
}
