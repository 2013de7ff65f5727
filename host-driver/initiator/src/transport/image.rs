//! The firmware in this process, on an image.

use std::collections::VecDeque;
use std::ops::Range;
use std::time::Duration;

use osd_image::{Completion, Image};

use super::slots::NOTHING_IN_FLIGHT;
use super::{Buffers, Request, Response, Slotted, Transport};
use crate::{Error, Result};

pub(crate) struct InProcess {
    image: Image,
    /// The firmware takes data-out in one piece.
    gathered: Vec<u8>,
    buffers: Buffers,
    /// A command from a slot runs at once, but waits for its flush so that others can share it.
    ended: VecDeque<(usize, Completion)>,
}

impl InProcess {
    pub(crate) fn new(image: Image) -> Self {
        let (gathered, buffers, ended) = Default::default();
        Self { image, gathered, buffers, ended }
    }

    fn acknowledge(&mut self, completion: Completion) -> Response {
        if completion.needs_flush {
            let flushed = self.image.flush();
            for (_, other) in self.ended.iter_mut().filter(|_| flushed.is_ok()) {
                other.needs_flush = false;
            }
            if let Err(sense) = flushed {
                return Response::new(0, Some(sense.into()));
            }
        }
        Response::new(completion.data_in_len, completion.sense)
    }
}

impl Transport for InProcess {
    fn execute(&mut self, request: Request<'_>) -> Result<Response> {
        self.gathered.clear();
        for part in request.data_out {
            self.gathered.extend_from_slice(part);
        }
        let completion = self.image.execute(osd_image::Request::new(
            0,
            request.cdb,
            &self.gathered,
            request.data_in,
        ));
        Ok(self.acknowledge(completion))
    }

    fn close(self: Box<Self>) -> Result<()> {
        self.image.close().map_err(Error::Image)
    }
}

impl Slotted for InProcess {
    fn divide(&mut self, depth: usize, size: usize) -> Result<usize> {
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
        let [data_out, data_in] = self.buffers.of(slot);
        let (data_out, data_in) = (&data_out[out], &mut data_in[..room]);
        let completion = self.image.execute(osd_image::Request::new(0, cdb, data_out, data_in));
        self.ended.push_back((slot, completion));
        Ok(())
    }

    fn complete(&mut self, _: Duration) -> Result<(usize, Response)> {
        let (slot, completion) = self.ended.pop_front().ok_or(NOTHING_IN_FLIGHT)?;
        Ok((slot, self.acknowledge(completion)))
    }
}
