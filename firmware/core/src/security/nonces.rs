//! Runs no signed command twice, in fixed memory and across restarts.
//!
//! A nonce is hashed to a small set that keeps the newest ones. One that is no newer than all of a
//! full set may have been pushed out of it, and is refused. For restarts, the medium holds a
//! *horizon* that no accepted nonce has passed. A new run refuses all up to it, and starts its
//! clock for nonces there if the real one is behind.

use osd_protocol::security::Nonce;
use osd_protocol::{Cause, Sense};
use osd_store::Intent;
use zerocopy::{FromBytes, IntoBytes};

use crate::catalog::Catalog;
use crate::limits::{NEWEST_NONCE_MS, NONCE_WAYS as WAYS, OLDEST_NONCE_MS};
use crate::refusal::{Result, ensure};

/// How far the horizon moves at a time, which costs a flush.
const LEASE_MS: u64 = 10_000;
/// How far it moves before a long change, during which it cannot move at all.
const LONG_LEASE_MS: u64 = 600_000;

#[derive(Default)]
struct Clock {
    /// The horizon that this run found.
    floor: u64,
    /// The horizon that was saved last, and the number of its commit.
    horizon: u64,
    commit: u64,
    /// The horizon that a power cut would leave at least.
    durable: u64,
    /// The time of the newest nonce that was accepted, and of the last long change.
    newest: u64,
    long_change: u64,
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
    fn read(&mut self, catalog: &mut Catalog<'_, '_>) -> u64 {
        let now = catalog.store.platform().now();
        self.lead = self.lead.max(self.latest.saturating_sub(now));
        self.latest = now.saturating_add(self.lead);
        self.latest
    }

    /// Sees to it that no power cut leaves the horizon before `time`, by moving it to `horizon`.
    fn cover(&mut self, time: u64, horizon: u64, catalog: &mut Catalog<'_, '_>) -> Result<()> {
        if time > self.horizon {
            self.save(horizon, catalog)?;
        }
        if time > self.durable {
            if !catalog.store.is_durable(self.commit) {
                catalog.store.flush(true)?;
            }
            self.durable = self.horizon;
        }
        Ok(())
    }

    fn save(&mut self, horizon: u64, catalog: &mut Catalog<'_, '_>) -> Result<()> {
        if catalog.store.is_durable(self.commit) {
            self.durable = self.horizon;
        }
        catalog.transact(|catalog| {
            // It replaces a record of its own size, and a full device must still take removals.
            catalog.store.intend(Intent::Remove);
            catalog.set_nonce_horizon(horizon)
        })?;
        (self.horizon, self.commit) = (horizon, catalog.store.commits());
        self.durable = self.durable.min(horizon);
        Ok(())
    }
}

impl<'m> Nonces<'m> {
    pub fn new(memory: &'m mut [u8], random: u64) -> Self {
        let (sets, _) = <[[Nonce; WAYS]]>::mut_from_prefix(memory).expect("nonces are unaligned");
        Self { sets, multiplier: random | 1, clock: None }
    }

    /// A command that halts here keeps its nonce, so that it can come again.
    pub fn use_up(&mut self, nonce: Nonce, catalog: &mut Catalog<'_, '_>) -> Result<()> {
        let clock = Self::clock(&mut self.clock, self.sets, catalog)?;
        let (time, now) = (nonce.time(), clock.read(catalog));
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
        let covered = clock.cover(time, time + LEASE_MS, catalog);
        if covered.is_ok() || !catalog.store.has_halted() {
            (*oldest, clock.newest) = (nonce, clock.newest.max(time));
        }
        match covered {
            // A medium that takes no writes must stay readable, and no replay can change it.
            Err(refusal) if refusal.0.cause == Cause::ReadOnly => Ok(()),
            covered => covered,
        }
    }

    /// Moves the horizon far enough for signed reads to go on during a long change.
    pub fn prepare_long_change(&mut self, catalog: &mut Catalog<'_, '_>) -> Result<()> {
        if !catalog.is_keyed()? {
            return Ok(());
        }
        let clock = Self::clock(&mut self.clock, self.sets, catalog)?;
        let now = clock.read(catalog);
        clock.long_change = now;
        clock.cover(
            now.saturating_add(LONG_LEASE_MS / 2),
            now.saturating_add(LONG_LEASE_MS),
            catalog,
        )
    }

    /// Moves the horizon ahead of the commands that are coming, so that none waits for its flush.
    pub fn renew(&mut self, catalog: &mut Catalog<'_, '_>) -> Result<()> {
        let Some(clock) = &mut self.clock else { return Ok(()) };
        let now = clock.read(catalog);
        let is_busy = now.saturating_sub(clock.newest) < LEASE_MS / 2;
        if is_busy && clock.horizon.saturating_sub(now) < LEASE_MS / 2 {
            clock.save(now.saturating_add(LEASE_MS), catalog)?;
        }
        if now.saturating_sub(clock.long_change) > LEASE_MS {
            self.retract(catalog)
        } else {
            Ok(())
        }
    }

    /// Takes back what a long change was given, or the next run's clock would be that far ahead.
    pub fn retract(&mut self, catalog: &mut Catalog<'_, '_>) -> Result<()> {
        let Some(clock) = &mut self.clock else { return Ok(()) };
        let needed = clock.read(catalog).saturating_add(NEWEST_NONCE_MS + LEASE_MS);
        if clock.horizon > needed { clock.save(needed, catalog) } else { Ok(()) }
    }

    fn clock<'c>(
        clock: &'c mut Option<Clock>,
        sets: &mut [[Nonce; WAYS]],
        catalog: &mut Catalog<'_, '_>,
    ) -> Result<&'c mut Clock> {
        Ok(match clock {
            Some(clock) => clock,
            none => {
                let floor = catalog.nonce_horizon()?;
                sets.as_mut_bytes().fill(0);
                let (horizon, durable, latest) = (floor, floor, floor.saturating_add(1));
                none.insert(Clock { floor, horizon, durable, latest, ..Clock::default() })
            }
        })
    }
}
