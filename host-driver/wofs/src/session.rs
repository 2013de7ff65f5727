//! Sessions: a client's lease, and the fence that stops it once the lease is gone.
//!
//! A session is one record. Every batch that takes a lock or changes a file's data is conditional
//! on that record, so once anyone has reset it the device refuses them all. The clock only tells
//! others when they may do that; safety does not depend on it.

use std::sync::Arc;
use std::sync::atomic::{AtomicBool, AtomicU64, Ordering};

use osd_initiator::protocol::attribute::root;
use osd_initiator::{ObjectId, Osd};
use osd_models::{Transaction, transact};

use crate::error::ensure;
use crate::format::{LAST_SESSION, SESSIONS};
use crate::{Error, Result, Wofs};

const COUNTER_BITS: u32 = 32;

pub(crate) struct Session {
    pub(crate) number: u64,
    /// A power cut can bring back locks and lose objects, so a session ends with its connection.
    generation: u64,
    ids_used: AtomicU64,
    abandoned: AtomicBool,
}

impl Session {
    pub(crate) fn new(number: u64, generation: u64) -> Self {
        Self { number, generation, ids_used: 0.into(), abandoned: false.into() }
    }

    /// A number that nothing else has or will have.
    pub(crate) fn new_id(&self) -> Result<u64> {
        let count = self.ids_used.fetch_add(1, Ordering::Relaxed);
        if count >> COUNTER_BITS != 0 {
            self.abandon();
            return Err(Error::LeaseLost);
        }
        Ok(self.number << COUNTER_BITS | count)
    }

    /// Gives the session up, so that others can clear away what it could not.
    pub(crate) fn abandon(&self) {
        self.abandoned.store(true, Ordering::Relaxed);
    }
}

/// The session that made an ID.
pub(crate) fn maker(id: u64) -> u64 {
    id >> COUNTER_BITS
}

/// The device's time in milliseconds, which is the one clock that all clients share.
fn clock(osd: &mut Osd) -> Result<u64> {
    let time = osd.get_attributes(ObjectId::ROOT, &[root::CLOCK])?.number(root::CLOCK);
    Ok(time.ok_or(osd_initiator::Error::BadReply("the device has no clock"))?)
}

impl Wofs {
    /// Extends the lease, and with it all locks of this client.
    pub fn renew(&self) -> Result<()> {
        if self.session.lock().is_none() {
            return Ok(());
        }
        let session = self.session()?;
        self.first().with(|osd| {
            let end = self.lease_end(osd)?;
            transact(osd, self.options.partition, |transaction| {
                self.fence(transaction, &session)?;
                transaction.put(SESSIONS.key(session.number), &end);
                Ok::<_, Error>(())
            })?;
            self.flush_first(osd)
        })
    }

    /// The current session. One begins when it is first needed, so a mere reader writes nothing.
    pub(crate) fn session(&self) -> Result<Arc<Session>> {
        let mut current = self.session.lock();
        if let Some(session) = current.as_ref().filter(|session| self.is_usable(session)) {
            return Ok(session.clone());
        }
        let session = self.first().with_retry(|osd| {
            let end = self.lease_end(osd)?;
            let number = transact(osd, self.options.partition, |transaction| {
                let number = transaction.get::<u32>(LAST_SESSION)?.unwrap_or(0).checked_add(1);
                let number = number.ok_or(Error::TooLarge("all session numbers are used up"))?;
                transaction.put(LAST_SESSION, &number);
                transaction.put(SESSIONS.key(number.into()), &end);
                current.iter().for_each(|old| transaction.delete(SESSIONS.key(old.number)));
                Ok::<_, Error>(number)
            })?;
            // Otherwise a power cut could give the number, and so the IDs, to another client.
            self.flush_first(osd)?;
            Ok(Session::new(number.into(), self.first().generation()))
        })?;
        self.turn.store(session.number as usize, Ordering::Relaxed);
        Ok(current.insert(Arc::new(session)).clone())
    }

    pub(crate) fn end_session(&self) -> Result<()> {
        let Some(session) = self.session.lock().take() else { return Ok(()) };
        session.abandon();
        self.transact(|transaction| {
            transaction.delete(SESSIONS.key(session.number));
            Ok(())
        })
    }

    /// Makes the transaction conditional on the session.
    pub(crate) fn fence(&self, transaction: &mut Transaction<'_>, session: &Session) -> Result<()> {
        if transaction.get::<u64>(SESSIONS.key(session.number))?.is_none() {
            session.abandon();
        }
        ensure(self.is_usable(session), Error::LeaseLost)
    }

    /// Ends a session if its lease has run out, and tells whether it is over.
    pub(crate) fn expire(&self, number: u64) -> Result<bool> {
        let own = self.session()?.number;
        let now = self.first().with(clock)?;
        self.transact(|transaction| match transaction.get::<u64>(SESSIONS.key(number))? {
            Some(end) if end > now || number == own => Ok(false),
            _ => {
                transaction.delete(SESSIONS.key(number));
                Ok(true)
            }
        })
    }

    fn is_usable(&self, session: &Session) -> bool {
        !session.abandoned.load(Ordering::Relaxed)
            && session.generation == self.first().generation()
    }

    fn lease_end(&self, osd: &mut Osd) -> Result<u64> {
        let lease = self.options.lease.as_millis().try_into().unwrap_or(u64::MAX);
        Ok(clock(osd)?.saturating_add(lease))
    }
}
