//! SCSI requests and their replies, as they were on the wire.

use std::fmt;
use std::ops::Range;
use std::str::FromStr;
use std::sync::{Arc, Mutex};

use osd_core::Request;
use osd_initiator::{Options, Osd, Response, Transport};
use osd_protocol::cdb::Action;
use osd_protocol::{SenseData, envelope};

use crate::simulation::Rig;

/// In the reply to a list command: a number of the device's choice.
const LIST_IDENTIFIER: Range<usize> = 16..20;

/// A request and its reply. As text it is one line.
#[derive(Clone, Debug)]
pub struct Exchange {
    /// The reply's data is the device's choice, as are sizes on the medium and limits.
    is_open: bool,
    room: usize,
    /// The SCSI CDB.
    pub cdb: Vec<u8>,
    /// What was sent with it.
    pub data_out: Vec<u8>,
    data_in: Vec<u8>,
    sense: Vec<u8>,
}

/// The device's random numbers start anew, so tokens do not depend on how many it drew before.
fn ask(rig: &Rig, cdb: &[u8], data_out: &[u8], data_in: &mut [u8]) -> Response {
    rig.reseed();
    let done = rig.request(Request::new(0, cdb, data_out, data_in));
    Response::new(done.data_in_len, done.sense)
}

fn sense_bytes(response: &Response) -> &[u8] {
    response.sense.as_ref().map_or(&[], SenseData::bytes)
}

impl Exchange {
    /// Sends the request again, and returns how the reply differs.
    pub fn replay(&self, rig: &Rig) -> Result<(), String> {
        let mut data_in = vec![0; self.room];
        let response = ask(rig, &self.cdb, &self.data_out, &mut data_in);
        let data_in = &mut data_in[..response.data_in_len];
        let action = envelope::open(&self.data_out).and_then(|(cdb, ..)| cdb.action());
        if let (Ok(Action::List | Action::ListCollection), Some(found), Some(kept)) =
            (action, data_in.get_mut(LIST_IDENTIFIER), self.data_in.get(LIST_IDENTIFIER))
        {
            found.copy_from_slice(kept);
        }
        if sense_bytes(&response) != self.sense {
            return Err(format!("the sense is {:?}", response.sense));
        }
        let agrees = data_in == self.data_in || self.is_open && !data_in.is_empty();
        if agrees { Ok(()) } else { Err(format!("the data is {}", hex::encode(data_in))) }
    }
}

impl fmt::Display for Exchange {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        let parts = [&self.cdb, &self.data_out, &self.data_in, &self.sense].map(hex::encode);
        let kind = if self.is_open { "open" } else { "fixed" };
        write!(f, "{kind},{},{}", self.room, parts.join(","))
    }
}

impl FromStr for Exchange {
    type Err = Box<dyn std::error::Error>;

    fn from_str(line: &str) -> Result<Self, Self::Err> {
        let [kind, room, cdb, data_out, data_in, sense] = Vec::from_iter(line.split(','))[..]
        else {
            return Err("an exchange has six fields".into());
        };
        Ok(Self {
            is_open: kind == "open",
            room: room.parse()?,
            cdb: hex::decode(cdb)?,
            data_out: hex::decode(data_out)?,
            data_in: hex::decode(data_in)?,
            sense: hex::decode(sense)?,
        })
    }
}

/// Makes clients of a device, and notes all that they say.
#[derive(Clone)]
pub struct Recorder {
    rig: Rig,
    exchanges: Arc<Mutex<Vec<Exchange>>>,
    is_bidirectional: bool,
}

impl Recorder {
    /// It has noted nothing yet.
    pub fn new(rig: &Rig) -> Self {
        Self { rig: rig.clone(), exchanges: Arc::default(), is_bidirectional: true }
    }

    /// A client.
    pub fn osd(&self) -> Osd {
        self.open(|| Osd::new(self.clone(), Options::default()).unwrap())
    }

    /// One that parks its commands, as over `/dev/sg`.
    pub fn parking_osd(&self) -> Osd {
        Self { is_bidirectional: false, ..self.clone() }.osd()
    }

    /// Notes that the data in the replies to `calls` is the device's choice.
    pub fn open<T>(&self, calls: impl FnOnce() -> T) -> T {
        let before = self.exchanges.lock().unwrap().len();
        let result = calls();
        self.exchanges.lock().unwrap()[before..].iter_mut().for_each(|it| it.is_open = true);
        result
    }

    /// All since the last call.
    pub fn take(&self) -> Vec<Exchange> {
        std::mem::take(&mut self.exchanges.lock().unwrap())
    }
}

impl Transport for Recorder {
    fn execute(&mut self, request: osd_initiator::Request<'_>) -> osd_initiator::Result<Response> {
        let data_out = request.data_out.concat();
        let response = ask(&self.rig, request.cdb, &data_out, request.data_in);
        self.exchanges.lock().unwrap().push(Exchange {
            is_open: false,
            room: request.data_in.len(),
            cdb: request.cdb.into(),
            data_out,
            data_in: request.data_in[..response.data_in_len].into(),
            sense: sense_bytes(&response).into(),
        });
        Ok(response)
    }

    fn is_bidirectional(&self) -> bool {
        self.is_bidirectional
    }
}
