//! The integrity check values of a command, its status and its data.

use subtle::ConstantTimeEq;
use zerocopy::{FromBytes, Immutable, IntoBytes, KnownLayout, Unaligned};

use super::Key;
use super::capability::{time, time_bytes};
use crate::cdb::Cdb;
use crate::{CHECK_CONDITION, GOOD, SenseData};

/// The size of the block that ends signed data-out: three counts and a check value.
pub const DATA_OUT_BLOCK: usize = 56;
/// The size of the block that ends signed data-in: two counts and a check value.
pub const DATA_IN_BLOCK: usize = 48;

/// Makes a signed command unique.
#[derive(
    Clone, Copy, Debug, PartialEq, Eq, FromBytes, IntoBytes, Immutable, KnownLayout, Unaligned,
)]
#[repr(C)]
pub struct Nonce {
    time: [u8; 6],
    /// Differs from that of every other command with the same time.
    pub random: [u8; 6],
}

impl Nonce {
    /// A nonce for `time` on the device's clock.
    pub fn new(time: u64, random: [u8; 6]) -> Self {
        Self { time: time_bytes(time), random }
    }

    /// Milliseconds since 1970.
    pub fn time(&self) -> u64 {
        time(self.time)
    }
}

/// Signs and verifies all that belongs to one command under CMDRSP or ALLDATA.
#[derive(Clone)]
pub struct Signer {
    key: Key,
    nonce: Nonce,
    request: [u8; 32],
}

fn same(one: &[u8], other: &[u8]) -> bool {
    one.ct_eq(other).into()
}

#[doc(hidden)]
impl Key {
    /// Signs a command under CAPKEY, with the connection's security token.
    pub fn sign_connection(&self, cdb: &mut Cdb, token: &[u8; 16]) {
        cdb.integrity = self.sign(&[token]);
    }

    /// Whether [`Self::sign_connection`] signed the command.
    pub fn verify_connection(&self, cdb: &Cdb, token: &[u8; 16]) -> bool {
        same(&cdb.integrity, &self.sign(&[token]))
    }
}

impl Signer {
    /// Signs a finished CDB and the [parameters](Cdb::parameters_length) that open its data-out.
    pub fn sign(key: Key, cdb: &mut Cdb, parameters: &[&[u8]; 3]) -> Self {
        cdb.integrity = [0; 32];
        cdb.integrity = key.sign(&[cdb.bytes(), parameters[0], parameters[1], parameters[2]]);
        Self { key, nonce: cdb.nonce, request: cdb.integrity }
    }

    /// The signer of a command, if `key` signed it.
    pub fn verify(key: Key, cdb: &Cdb, parameters: &[u8]) -> Option<Self> {
        let signer = Self::sign(key, &mut cdb.clone(), &[parameters, &[], &[]]);
        same(&signer.request, &cdb.integrity).then_some(signer)
    }

    /// The response check value of a command that ends with GOOD.
    pub fn good(&self) -> [u8; 32] {
        self.key.sign(&[self.nonce.as_bytes(), &[GOOD]])
    }

    /// The response check value of a command that ends with CHECK CONDITION.
    pub(crate) fn failure(&self, sense_without_value: &[u8]) -> [u8; 32] {
        self.key.sign(&[self.nonce.as_bytes(), &[CHECK_CONDITION], sense_without_value])
    }

    /// Whether the sense data is the answer to this command, or `None` if it is not signed.
    pub fn verify_sense(&self, sense: &SenseData) -> Option<bool> {
        let (value, rest) = sense.split_integrity()?;
        Some(same(&value, &self.failure(rest.bytes())))
    }

    /// The block that signs all of data-out before it. `counts` are the bytes of command data, of
    /// attribute values to set, and of the get list.
    pub fn data_out_block(&self, counts: [u64; 3], data_out: &[&[u8]; 4]) -> [u8; DATA_OUT_BLOCK] {
        let mut block = [0; DATA_OUT_BLOCK];
        let (front, value) = block.split_at_mut(24);
        front.copy_from_slice(counts.map(u64::to_be_bytes).as_flattened());
        let [a, b, c, d] = *data_out;
        value.copy_from_slice(&self.key.sign(&[&self.request, b"out", front, a, b, c, d]));
        block
    }

    /// Whether `block` signs `data_out`.
    pub fn verify_data_out(&self, data_out: &[u8], block: &[u8; DATA_OUT_BLOCK]) -> bool {
        let counts = core::array::from_fn(|index| u64::from_be_bytes(block.as_chunks().0[index]));
        same(block, &self.data_out_block(counts, &[data_out, &[], &[], &[]]))
    }

    /// The block that vouches for the status. `counts` are the bytes of data-in before and in the
    /// retrieved attributes, and `signed` is those bytes under ALLDATA and else empty.
    pub fn data_in_block(
        &self,
        counts: [u64; 2],
        good: bool,
        signed: &[u8],
    ) -> [u8; DATA_IN_BLOCK] {
        let mut block = [0; DATA_IN_BLOCK];
        let (front, value) = block.split_at_mut(16);
        front.copy_from_slice(counts.map(u64::to_be_bytes).as_flattened());
        let status = [if good { GOOD } else { CHECK_CONDITION }];
        value.copy_from_slice(&self.key.sign(&[&self.request, b"in", &status, front, signed]));
        block
    }

    /// The length of the reply at the start of `data_in`, if `block` vouches for it.
    pub fn verify_data_in(
        &self,
        data_in: &[u8],
        block: &[u8; DATA_IN_BLOCK],
        good: bool,
        all_data: bool,
    ) -> Option<usize> {
        let counts = core::array::from_fn(|index| u64::from_be_bytes(block.as_chunks().0[index]));
        let reply =
            data_in.get(..usize::try_from(u64::checked_add(counts[0], counts[1])?).ok()?)?;
        let signed = if all_data { reply } else { &[] };
        same(block, &self.data_in_block(counts, good, signed)).then_some(reply.len())
    }
}
