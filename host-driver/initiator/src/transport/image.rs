//! The firmware in this process, on an image.

use std::collections::VecDeque;
use std::ops::Range;
use std::sync::Arc;
use std::time::Duration;

use osd_image::Image;
use osd_image::target::{Lun, Session, Submission, Target};

use super::slots::NOTHING_IN_FLIGHT;
use super::{Buffers, Request, Response, Slotted, Transport};
use crate::{Error, Result};

/// The session's threads wake us, but a write that is slowed must be looked after.
const NAP: Duration = Duration::from_millis(1);

pub(crate) struct InProcess {
    session: Session,
    target: Arc<Target>,
    /// The firmware takes data-out in one piece.
    gathered: Vec<u8>,
    buffers: Buffers,
    /// The slot of each command in the session, by its number there.
    slots: Vec<usize>,
    ended: VecDeque<(usize, Response)>,
}

impl InProcess {
    pub(crate) fn open(image: Image) -> Result<Box<dyn Slotted>> {
        let target = Target::new(image, None);
        let session = target.connect(0).map_err(Error::Image)?;
        let (gathered, buffers, slots, ended) = Default::default();
        Ok(Box::new(Self { session, target, gathered, buffers, slots, ended }))
    }

    /// Flushes are put off until someone waits, so that many commands share one.
    fn work_until(&mut self, is_enough: impl Fn(&Self) -> bool) {
        while !is_enough(self) {
            self.session.advance();
            self.session.flush();
            let Self { session, buffers, slots, ended, .. } = self;
            let before = ended.len();
            while let Some(response) = session.answer(|answer| {
                let (slot, completion) = (slots[answer.number], answer.completion);
                buffers.of(slot)[1][..answer.data_in.len()].copy_from_slice(answer.data_in);
                (slot, Response::new(completion.data_in_len, completion.sense))
            }) {
                ended.push_back(response);
            }
            if ended.len() == before && session.is_busy() {
                session.sleep(NAP);
            }
        }
    }
}

impl Transport for InProcess {
    fn execute(&mut self, request: Request<'_>) -> Result<Response> {
        self.work_until(|it| it.session.is_idle());
        self.gathered.clear();
        for part in request.data_out {
            self.gathered.extend_from_slice(part);
        }
        let request = osd_image::Request::new(0, request.cdb, &self.gathered, request.data_in);
        let completion = self.session.execute(request);
        Ok(Response::new(completion.data_in_len, completion.sense))
    }

    fn close(mut self: Box<Self>) -> Result<()> {
        self.work_until(|it| it.session.is_idle());
        drop(self.session);
        self.target.close().map_err(Error::Image)
    }
}

impl Slotted for InProcess {
    fn divide(&mut self, depth: usize, size: usize) -> Result<usize> {
        self.work_until(|it| it.session.is_idle());
        self.ended.clear();
        Ok(self.buffers.divide(depth, size))
    }

    fn buffers(&mut self, slot: usize) -> Result<[&mut [u8]; 2]> {
        Ok(self.buffers.of(slot))
    }

    fn submit(
        &mut self,
        slot: usize,
        cdb: &[u8],
        out: Range<usize>,
        room: usize,
        _: Duration,
    ) -> Result<()> {
        self.work_until(|it| it.session.has_room());
        let (data_out_len, data_in_len) = (out.len(), room);
        let submission = Submission { lun: Lun::Osd, tag: 0, cdb, data_out_len, data_in_len };
        let data_out = &self.buffers.of(slot)[0][out];
        let number = self.session.submit(&submission, |copy| copy.copy_from_slice(data_out));
        self.slots.resize(self.slots.len().max(number + 1), 0);
        self.slots[number] = slot;
        Ok(())
    }

    fn complete(&mut self, _: Duration) -> Result<(usize, Response)> {
        self.work_until(|it| !it.ended.is_empty() || it.session.is_idle());
        self.ended.pop_front().ok_or(NOTHING_IN_FLIGHT)
    }
}
