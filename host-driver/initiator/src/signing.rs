//! Signing commands with a credential, and verifying their replies.

use std::time::{Duration, Instant};

use osd_protocol::cdb::{Action, AttributeParameters, Cdb};
use osd_protocol::security::{
    Capability, DATA_IN_BLOCK, DATA_OUT_BLOCK, Key, Method, Nonce, Signer, SystemId,
};

use crate::link::Link;
use crate::{Cause, Error, ObjectId, Response, Result};

const ALIGNMENT: usize = 8;
/// What signing adds to a transfer in either direction.
pub(crate) const OVERHEAD: usize = ALIGNMENT + DATA_OUT_BLOCK;
/// How long a reading of the device's clock is used.
const CLOCK_LIFETIME: Duration = Duration::from_millis(500);

/// A capability, and the key that proves it.
#[derive(Clone, Debug, PartialEq, Eq)]
pub struct Credential {
    /// What the holder may do.
    pub capability: Capability,
    /// The device that it is for.
    pub system: SystemId,
    /// The secret that signs commands.
    pub key: Key,
}

impl Credential {
    /// Vouches for a capability with a key that the device has too.
    pub fn issue(capability: Capability, system: SystemId, secret: &Key) -> Self {
        Self { key: secret.for_capability(&capability, &system), capability, system }
    }
}

pub(crate) struct Signing {
    credential: Credential,
    token: [u8; 16],
    /// The device's clock, and when its reading arrived. So our estimate is never ahead of it.
    clock: Option<(u64, Instant)>,
    /// Room for a reply and its integrity block.
    reply: Vec<u8>,
}

/// What signing a command leaves for sending it and for checking its answer.
pub(crate) struct Seal {
    signer: Signer,
    all_data: bool,
    room: usize,
    /// What follows data-out.
    pub(crate) trailer: Vec<u8>,
    /// The size of data-in, with its integrity block.
    pub(crate) reply_size: usize,
}

fn nonce(link: &mut Link, time: u64) -> Nonce {
    let [_, _, random @ ..] = link.random().to_be_bytes();
    Nonce::new(time, random)
}

/// What a device says before it knows the sender's key, or after it has signed the reply.
fn may_be_unsigned(cause: Cause) -> bool {
    use Cause::*;
    matches!(cause, BadCredential | UnsupportedCapability | InvalidField | Other)
        || matches!(cause, BufferTooShort | TransferTooLarge | UnknownTag | NoSuchLun)
        || matches!(cause, MediumFailed | HostFull | ReadOnly | NeedsRestart | DamagedMetadata)
}

impl Signing {
    pub(crate) fn new(credential: Credential, token: [u8; 16]) -> Self {
        Self { credential, token, clock: None, reply: Vec::new() }
    }

    pub(crate) fn credential(&self) -> &Credential {
        &self.credential
    }

    /// Whether each command and its reply are signed.
    pub(crate) fn signs_commands(&self) -> bool {
        matches!(self.credential.capability.method(), Some(Method::CmdRsp | Method::AllData))
    }

    pub(crate) fn exchange(
        &mut self,
        link: &mut Link,
        cdb: &Cdb,
        [a, b, c]: [&[u8]; 3],
        data_in: &mut [u8],
        timeout: Duration,
    ) -> Result<Response> {
        let mut cdb = cdb.clone();
        if let Err(refusal) = self.stamp(link, &mut cdb, timeout)? {
            return Ok(refusal);
        }
        let Some(seal) = self.seal(&mut cdb, [a, b, c], data_in.len()) else {
            return link.exchange(&cdb, [a, b, c, &[]], data_in, timeout);
        };
        let mut buffer = std::mem::take(&mut self.reply);
        buffer.resize(buffer.len().max(seal.reply_size), 0);
        let reply = &mut buffer[..seal.reply_size];
        let response = link.exchange(&cdb, [a, b, c, &seal.trailer], reply, timeout)?;
        let response = self.verify(&seal, response, reply)?;
        data_in[..response.data_in_len].copy_from_slice(&reply[..response.data_in_len]);
        self.reply = buffer;
        Ok(response)
    }

    /// Gives a command its capability, and the connection's signature or a nonce. It may have to
    /// ask for the time, and then returns the device's refusal if there is one.
    pub(crate) fn stamp(
        &mut self,
        link: &mut Link,
        cdb: &mut Cdb,
        timeout: Duration,
    ) -> Result<Result<(), Response>> {
        cdb.capability = self.credential.capability.clone();
        if self.signs_commands() {
            let time = self.time(link, cdb, timeout)?;
            return Ok(time.map(|time| cdb.nonce = nonce(link, time)));
        }
        if cdb.capability.method() == Some(Method::CapKey) {
            self.credential.key.sign_connection(cdb, &self.token);
        }
        Ok(Ok(()))
    }

    /// Signs a stamped command with this data-out, if the method asks for that.
    pub(crate) fn seal(&self, cdb: &mut Cdb, [a, b, c]: [&[u8]; 3], room: usize) -> Option<Seal> {
        if !self.signs_commands() {
            return None;
        }
        let all_data = cdb.capability.method() == Some(Method::AllData);
        let sent = a.len() + b.len() + c.len();
        let (in_block, out_block) =
            (room.next_multiple_of(ALIGNMENT), sent.next_multiple_of(ALIGNMENT));
        let signs_data = all_data && sent > 0;
        cdb.set_integrity_offsets([Some(in_block), signs_data.then_some(out_block)]);
        let mut left = cdb.parameters_length();
        let parameters = [a, b, c].map(|part| {
            let part = &part[..left.min(part.len())];
            left -= part.len();
            part
        });
        let signer = Signer::sign(self.credential.key.clone(), cdb, &parameters);
        let mut trailer = vec![0; if signs_data { out_block - sent + DATA_OUT_BLOCK } else { 0 }];
        if let Some((padding, block)) = trailer.split_last_chunk_mut() {
            *block = signer.data_out_block(counts(cdb, sent), &[a, b, c, padding]);
        }
        Some(Seal { signer, all_data, room, trailer, reply_size: in_block + DATA_IN_BLOCK })
    }

    /// Checks the answer to a sealed command, and returns it with the length of its own data-in.
    pub(crate) fn verify(
        &mut self,
        seal: &Seal,
        response: Response,
        reply: &[u8],
    ) -> Result<Response> {
        if let Some(sense) = &response.sense {
            if !seal.signer.verify_sense(sense).unwrap_or(may_be_unsigned(sense.cause)) {
                return Err(Error::Forged);
            }
            self.clock = self.clock.filter(|_| sense.cause != Cause::NonceOutOfRange);
            if !sense.cause.is_recovered() {
                return Ok(Response { data_in_len: 0, ..response });
            }
        }
        let (reply, block) = reply[..seal.reply_size].split_last_chunk().ok_or(Error::Forged)?;
        let (reply, good) = (&reply[..seal.room], response.sense.is_none());
        let length = seal.signer.verify_data_in(reply, block, good, seal.all_data);
        Ok(Response { data_in_len: length.ok_or(Error::Forged)?, ..response })
    }

    /// The time on the device, or its refusal of the credential. The device tells it in answer to
    /// a nonce that it can never accept, so the host's own clock may be anything.
    fn time(
        &mut self,
        link: &mut Link,
        command: &Cdb,
        timeout: Duration,
    ) -> Result<Result<u64, Response>> {
        if let Some((time, at)) = self.clock
            && let age = at.elapsed()
            && age < CLOCK_LIFETIME
        {
            return Ok(Ok(time + age.as_millis() as u64));
        }
        // The keys that sign the key commands sign nothing else.
        let mut cdb = match command.action() {
            Ok(Action::SetKey | Action::SetMasterKey) => command.clone(),
            _ => Cdb::new(Action::GetAttributes, ObjectId::ROOT),
        };
        cdb.capability = command.capability.clone();
        cdb.nonce = nonce(link, 0);
        let signer = Signer::sign(self.credential.key.clone(), &mut cdb, &[&[]; 3]);
        let response = link.exchange(&cdb, [&[]; 4], &mut [], timeout)?;
        let sense = response.sense.ok_or(Error::Forged)?;
        match (signer.verify_sense(&sense), sense.cause) {
            (Some(true), Cause::NonceOutOfRange) => {
                self.clock = Some((sense.detail, Instant::now()));
                Ok(Ok(sense.detail))
            }
            (verdict, cause) if verdict.unwrap_or(may_be_unsigned(cause)) => {
                let mut sense = *sense;
                sense.object = Some(command.addressed());
                Ok(Err(Response::new(0, Some(sense.into()))))
            }
            _ => Err(Error::Forged),
        }
    }
}

/// The bytes of command data, of values to set and of the get list, in `sent` bytes of data-out.
fn counts(cdb: &Cdb, sent: usize) -> [u64; 3] {
    let [set, get] = match cdb.attributes() {
        Ok(AttributeParameters::Lists { get, set, .. }) => [set.length, get.length],
        Ok(AttributeParameters::Page { value, .. }) => [value.length, 0],
        _ => [0, 0],
    }
    .map(u64::from);
    [(sent as u64).saturating_sub(set + get), set, get]
}
