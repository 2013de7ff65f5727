//! A device with keys and a little of everything in it, and a client whose wire can be tapped.

use std::sync::{Arc, Mutex};

use osd_core::Request;
use osd_initiator::{
    Cause, Credential, MasterKey, ObjectId, Options, Osd, Response, Result, Transport,
};
use osd_protocol::security::{Capability, KeyLevel, Method, Permissions, Scope};
use osd_protocol::{FIRST_ID, envelope};
use osd_tests::functions::{filter_from_text, sign, vendor_key};
use osd_tests::simulation::{Disk, Rig, object};

pub const P: u64 = FIRST_ID;
pub const OTHER: u64 = FIRST_ID + 1;
pub const EMPTY: u64 = FIRST_ID + 2;
/// It has 1000 bytes, and is in `GROUP`.
pub const FILE: ObjectId = object(0);
/// It has the function bound, which drops all input.
pub const FILTERED: ObjectId = object(1);
pub const NEW: ObjectId = object(2);
pub const GROUP: ObjectId = object(10);
pub const TRACKING: ObjectId = object(11);
pub const FUNCTION: ObjectId = ObjectId::new(1, FIRST_ID);
pub const UNUSED_FUNCTION: ObjectId = ObjectId::new(1, FIRST_ID + 1);

pub fn function_file() -> Vec<u8> {
    sign("nothing", osd_runtime::Kind::Filter, &filter_from_text(""))
}

pub struct Secured {
    pub rig: Rig,
    pub disk: Disk,
    pub master: MasterKey,
    /// It signs with the master key.
    pub manager: Osd,
}

impl Secured {
    pub fn new(method: Method) -> Self {
        let (rig, disk) = Rig::new(2 << 20);
        let mut osd = rig.osd();
        osd.put(FILE, &[7; 1000][..], None).unwrap();
        osd.put(FILTERED, &b"hidden"[..], None).unwrap();
        osd.put(ObjectId::new(OTHER, FILE.object), &b"other"[..], None).unwrap();
        osd.create_partition(EMPTY).unwrap();
        osd.create_collection(GROUP).unwrap();
        osd.create_tracking_collection(TRACKING, None).unwrap();
        osd.join(FILE, GROUP.object).unwrap();
        osd.trust_vendor(vendor_key()).unwrap();
        for id in [FUNCTION, UNUSED_FUNCTION] {
            osd.load_function(id, &function_file()).unwrap();
        }
        osd.bind(FILTERED, 1, FUNCTION, b"secret").unwrap();
        let master = osd.set_master_key(None, |_| Ok(())).unwrap();
        osd.rotate_key(KeyLevel::Root).unwrap();
        osd.set_method(method).unwrap();
        Self { rig, disk, master, manager: osd }
    }

    /// Another device with what this one would hold after a kill.
    pub fn restarted(&self) -> Self {
        let disk = Disk::new(self.disk.contents());
        let rig = Rig::mount(disk.clone(), 1 << 20).unwrap();
        let mut manager = rig.osd();
        manager.set_credential(Some(self.master.credential())).unwrap();
        Self { rig, disk, master: self.master.clone(), manager }
    }

    pub fn grant(&mut self, capability: Capability) -> Credential {
        self.manager.grant(&self.master, capability).unwrap()
    }

    pub fn client(&self, credential: Credential) -> Osd {
        let mut osd = self.rig.osd();
        osd.set_credential(Some(credential)).unwrap();
        osd
    }

    /// A client with a new credential, under the strongest method.
    pub fn holder(&mut self, scope: Scope, permissions: Permissions) -> Osd {
        let credential = self.grant(Capability::new(scope, permissions, Method::AllData));
        self.client(credential)
    }

    pub fn tapped(&self, credential: Credential) -> (Osd, Arc<Mutex<Wire>>) {
        let wire = Arc::<Mutex<Wire>>::default();
        let mut options = Options::default();
        options.credential = Some(credential);
        options.timeout = std::time::Duration::ZERO;
        (Osd::new(Tap(self.rig.clone(), wire.clone()), options).unwrap(), wire)
    }

    /// Sends a recorded command again, on another connection.
    pub fn replay(&self, sent: &[u8]) -> Option<Cause> {
        let cdb = envelope::Envelope { collect: false, tag: 0, length: sent.len() as u32 }.encode();
        let data_in = &mut vec![0; envelope::open(sent).unwrap().1];
        let done = self.rig.request(Request::new(9, &cdb, sent, data_in));
        done.sense.map(|sense| sense.cause)
    }
}

pub type Meddle<T> = Box<dyn FnMut(&mut [u8], &mut T) + Send>;

/// The OSD commands that went by, clock readings aside, and what is done to the next ones.
#[derive(Default)]
pub struct Wire {
    pub sent: Vec<Vec<u8>>,
    pub on_request: Option<Meddle<()>>,
    pub on_reply: Option<Meddle<Response>>,
}

struct Tap(Rig, Arc<Mutex<Wire>>);

impl Transport for Tap {
    fn execute(&mut self, request: osd_initiator::Request<'_>) -> Result<Response> {
        let (mut sent, mut wire) = (request.data_out.concat(), self.1.lock().unwrap());
        let counts = envelope::open(&sent).is_ok_and(|(cdb, ..)| {
            cdb.nonce.time() > 0 || cdb.capability.method() == Some(Method::CapKey)
        });
        if counts {
            wire.sent.push(sent.clone());
            wire.on_request.iter_mut().for_each(|meddle| meddle(&mut sent, &mut ()));
        }
        let (cdb, data_in) = (request.cdb, request.data_in);
        let done = self.0.request(Request::new(0, cdb, &sent, data_in));
        let mut response = Response::new(done.data_in_len, done.sense);
        if counts {
            wire.on_reply.iter_mut().for_each(|meddle| meddle(data_in, &mut response));
        }
        Ok(response)
    }
}
