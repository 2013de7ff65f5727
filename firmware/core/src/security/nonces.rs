//! Runs no signed command twice, in fixed memory and across restarts.
//!
//! A nonce is hashed to a small set that keeps the newest ones. One that is no newer than all of a
//! full set may have been pushed out of it, and is refused. For restarts, the medium holds a
//! *horizon* that no accepted nonce has passed. A new run refuses all up to it, and starts its
//! clock for nonces there if the real one is behind.

use osd_protocol::security::Nonce;
use osd_protocol::{Cause, Sense};
use osd_store::{Intent, Medium};
use zerocopy::{FromBytes, IntoBytes};

use crate::catalog::Catalog;
use crate::limits::{NEWEST_NONCE_MS, OLDEST_NONCE_MS};
use crate::refusal::{Result, ensure};

const WAYS: usize = 16;
pub const SET_SIZE: usize = size_of::<[Nonce; WAYS]>();
/// How far the horizon moves at a time, which costs a flush.
const LEASE_MS: u64 = 10_000;

struct Clock {
    /// The horizon that this run found.
    floor: u64,
    horizon: u64,
    /// How far this clock is ahead of the real one.
    lead: u64,
    latest: u64,
}

pub struct Nonces<'m> {
    sets: &'m mut [[Nonce; WAYS]],
    multiplier: u64,
    /// Set by the first signed command, so that a device without any never touches `sets`.
    clock: Option<Clock>,
}

impl Clock {
    /// The time, which never goes back.
    fn read(&mut self, now: u64) -> u64 {
        self.lead = self.lead.max(self.latest.saturating_sub(now));
        self.latest = now.saturating_add(self.lead);
        self.latest
    }
}

impl<'m> Nonces<'m> {
    pub fn new(memory: &'m mut [u8], random: u64) -> Self {
        let (sets, _) = <[[Nonce; WAYS]]>::mut_from_prefix(memory).expect("nonces are unaligned");
        Self { sets, multiplier: random | 1, clock: None }
    }

    pub fn use_up<M: Medium>(
        &mut self,
        nonce: Nonce,
        now: u64,
        catalog: &mut Catalog<'_, M>,
    ) -> Result<()> {
        let clock = match &mut self.clock {
            Some(clock) => clock,
            none => {
                let floor = catalog.nonce_horizon()?;
                self.sets.as_mut_bytes().fill(0);
                none.insert(Clock {
                    floor,
                    horizon: floor,
                    lead: 0,
                    latest: floor.saturating_add(1),
                })
            }
        };
        let (time, now) = (nonce.time(), clock.read(now));
        let out_of_range = Sense::new(Cause::NonceOutOfRange).with_detail(now);
        let window = now.saturating_sub(OLDEST_NONCE_MS)..=now.saturating_add(NEWEST_NONCE_MS);
        ensure(time > clock.floor && window.contains(&time), out_of_range)?;

        let word =
            nonce.random.iter().fold(time << 16, |word, it| word.rotate_left(8) ^ u64::from(*it));
        let index = ((word.wrapping_mul(self.multiplier) >> 32) * self.sets.len() as u64) >> 32;
        let set = &mut self.sets[index as usize];
        ensure(!set.contains(&nonce), Cause::NonceReused)?;
        let oldest = set.iter_mut().min_by_key(|seen| seen.time()).expect("a set has ways");
        ensure(time > oldest.time(), out_of_range)?;
        *oldest = nonce;

        if time > clock.horizon {
            let horizon = time + LEASE_MS;
            match save_horizon(catalog, horizon).inspect_err(|_| catalog.abort()) {
                Ok(()) => clock.horizon = horizon,
                // A medium that takes no writes must stay readable, and no replay can change it.
                Err(refusal) if refusal.0.cause == Cause::ReadOnly => {}
                Err(refusal) => return Err(refusal),
            }
        }
        Ok(())
    }
}

fn save_horizon<M: Medium>(catalog: &mut Catalog<'_, M>, horizon: u64) -> Result<()> {
    // It replaces a record of its own size, and a full device must still take removals.
    catalog.store.intend(Intent::Remove);
    catalog.set_nonce_horizon(horizon)?;
    catalog.commit()?;
    Ok(catalog.store.flush()?)
}
