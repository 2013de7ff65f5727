//! The library's ring, made safe against the order in which a front end starts it.

use std::fs::File;
use std::io::{self, ErrorKind};
use std::sync::MutexGuard;

use vhost_user_backend::{VringMutex, VringState, VringStateGuard, VringStateMutGuard, VringT};
use virtio_queue::Error;
use vm_memory::{GuestMemoryAtomic, GuestMemoryMmap};

use super::claims::Claims;

type Memory = GuestMemoryAtomic<GuestMemoryMmap>;

#[derive(Clone)]
pub struct Ring(VringMutex, Claims);

impl Ring {
    /// Whether the front end waits for the ring, which [`VringT::get_mut`] has locked.
    pub fn is_claimed(&self) -> bool {
        self.1.any()
    }
}

impl<'a> VringStateGuard<'a, Memory> for Ring {
    type G = MutexGuard<'a, VringState>;
}

impl<'a> VringStateMutGuard<'a, Memory> for Ring {
    type G = MutexGuard<'a, VringState>;
}

macro_rules! delegate {
    ($($name:ident($($argument:ident: $type:ty),*) $(-> $result:ty)?;)*) => {
        $(fn $name(&self $(, $argument: $type)*) $(-> $result)? {
            self.1.during(|| self.0.$name($($argument),*))
        })*
    };
}

impl VringT<Memory> for Ring {
    fn new(memory: Memory, max_size: u16) -> Result<Self, Error> {
        VringMutex::new(memory, max_size).map(|ring| Self(ring, Claims::default()))
    }

    fn get_mut(&self) -> MutexGuard<'_, VringState> {
        self.0.get_mut()
    }

    /// QEMU starts a ring before it sends this, so answers may have gone unannounced. A driver
    /// that uses EVENT_IDX would wait for them for ever, and one interrupt too many does no harm.
    fn set_call(&self, file: Option<File>) {
        self.1.during(|| {
            self.0.set_call(file);
            let _ = self.0.signal_used_queue();
        });
    }

    /// A kick can vanish when its descriptor is replaced, and an error would end the queues' thread.
    fn read_kick(&self) -> io::Result<bool> {
        match self.0.read_kick() {
            Err(error) if error.kind() == ErrorKind::WouldBlock => Ok(true),
            result => result,
        }
    }

    delegate! {
        get_ref() -> MutexGuard<'_, VringState>;
        add_used(head: u16, len: u32) -> Result<(), Error>;
        signal_used_queue() -> io::Result<()>;
        enable_notification() -> Result<bool, Error>;
        disable_notification() -> Result<(), Error>;
        needs_notification() -> Result<bool, Error>;
        set_enabled(enabled: bool);
        set_queue_info(table: u64, available: u64, used: u64) -> Result<(), Error>;
        queue_next_avail() -> u16;
        set_queue_next_avail(index: u16);
        set_queue_next_used(index: u16);
        queue_used_idx() -> Result<u16, Error>;
        set_queue_size(size: u16);
        set_queue_event_idx(enabled: bool);
        set_queue_ready(ready: bool);
        set_kick(file: Option<File>);
        set_err(file: Option<File>);
    }
}
