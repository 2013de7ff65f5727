//! The firmware in this process, on an image.

use osd_image::Image;

use super::{Request, Response, Transport};
use crate::{Error, Result};

pub(crate) struct InProcess {
    image: Image,
    /// The firmware takes data-out in one piece.
    gathered: Vec<u8>,
}

impl InProcess {
    pub(crate) fn new(image: Image) -> Self {
        Self { image, gathered: Vec::new() }
    }
}

impl Transport for InProcess {
    fn execute(&mut self, request: Request<'_>) -> Result<Response> {
        self.gathered.clear();
        for part in request.data_out {
            self.gathered.extend_from_slice(part);
        }
        let completion = self.image.execute(osd_image::Request {
            nexus: 0,
            cdb: request.cdb,
            data_out: &self.gathered,
            data_in: request.data_in,
        });
        if completion.needs_flush
            && let Err(sense) = self.image.flush()
        {
            return Ok(Response::new(0, Some(sense.into())));
        }
        Ok(Response::new(completion.data_in_len, completion.sense))
    }

    fn close(self: Box<Self>) -> Result<()> {
        self.image.close().map_err(Error::Image)
    }
}
