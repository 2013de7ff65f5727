//! One running function, and the rules that every call follows.

use alloc::{boxed::Box, vec::Vec};
use core::mem;

use crate::engine::{Call, Instance};
use crate::streams::Source;
use crate::{Cause, Fault, Kind, Limits, MAX_CHAIN, MAX_ENCODED, Module};

pub(crate) struct Stage {
    instance: Box<dyn Instance>,
    limits: Limits,
    pub fuel_used: u64,
}

impl Stage {
    pub fn new(module: &Module, parameters: &[u8]) -> Result<Self, Cause> {
        let limits = module.limits;
        if parameters.len() > limits.parameters {
            return Err(Cause::TooLarge { what: "bytes of parameters", limit: limits.parameters });
        }
        let mut stage = Self { instance: module.code.instantiate(&limits)?, limits, fuel_used: 0 };
        stage.instance.streams().parameters =
            Source { bytes: parameters.to_vec(), unread: 0..parameters.len() };
        stage.call(Call::Init { length: parameters.len() as u32 }, &mut Vec::new())?;
        Ok(stage)
    }

    pub fn chain(chain: &[(Module, impl AsRef<[u8]>)], kind: Kind) -> Result<Vec<Self>, Fault> {
        if chain.len() > MAX_CHAIN {
            Err(Cause::TooLarge { what: "functions in a chain", limit: MAX_CHAIN })?;
        }
        let mut stages = Vec::with_capacity(chain.len());
        for (position, (module, parameters)) in chain.iter().enumerate() {
            if module.kind != kind {
                Err(Cause::BadModule("filters and codecs in one chain").at(position))?;
            }
            stages.push(Self::new(module, parameters.as_ref()).map_err(|why| why.at(position))?);
        }
        Ok(stages)
    }

    pub fn input(&mut self) -> &mut Source {
        &mut self.instance.streams().input
    }

    /// Appends what the call writes to `output`, or nothing if it fails.
    pub fn call(&mut self, call: Call, output: &mut Vec<u8>) -> Result<(), Cause> {
        let start = output.len();
        let streams = self.instance.streams();
        streams.room = match call {
            Call::Init { .. } | Call::Filter { .. } => self.limits.output,
            Call::Encode { .. } | Call::Decode { .. } => MAX_ENCODED,
        };
        mem::swap(&mut streams.output, output);

        let mut fuel = self.limits.fuel;
        let status = self.instance.call(call, &mut fuel);

        let streams = self.instance.streams();
        mem::swap(&mut streams.output, output);
        let result = match streams.stopped.take().map_or(status, Err) {
            Ok(0) => Ok(()),
            Ok(length) => {
                // The status says how many of the last bytes written are the reason.
                let from = output.len().saturating_sub(length.max(0) as usize).max(start);
                Err(Cause::rejected(&output[from..]))
            }
            Err(cause) => Err(cause),
        };
        self.fuel_used += self.limits.fuel - if result == Err(Cause::OutOfFuel) { 0 } else { fuel };
        if result.is_err() {
            output.truncate(start);
        }
        result
    }
}
