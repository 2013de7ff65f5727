//! What the firmware has to tell its operator. No event holds a key, a parameter or stored data.

use core::fmt;

use osd_protocol::cdb::{Action, Cdb};
use osd_protocol::{Cause, Sense};
use osd_store::Wear;

use crate::Platform;

/// How much an [`Event`] matters.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
#[non_exhaustive]
pub enum Level {
    /// The device cannot do its work.
    Error,
    /// Something is damaged or wearing out.
    Warning,
    /// The device's state has changed.
    Information,
    /// A client's affair.
    Debug,
}

/// One table gives each event its level, and the same words in `Display` and in defmt.
macro_rules! events {
    ($($(#[$doc:meta])* $name:ident $({ $($(#[$about:meta])* $field:ident: $type:ty,)* })?
        => $level:ident $text:literal $(, $argument:expr)*;)*) => {
        /// Something for the log.
        #[derive(Clone, Copy, Debug, PartialEq, Eq)]
        #[non_exhaustive]
        pub enum Event { $($(#[$doc])* $name $({ $($(#[$about])* $field: $type,)* })?,)* }

        impl Event {
            /// How much it matters.
            pub fn level(&self) -> Level {
                match self { $(Self::$name { .. } => Level::$level,)* }
            }
        }

        impl fmt::Display for Event {
            fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
                use core::convert::identity as words;
                match self {
                    $(Self::$name $({ $($field),* })? => write!(f, $text $(, $argument)*),)*
                }
            }
        }

        #[cfg(feature = "defmt")]
        impl defmt::Format for Event {
            fn format(&self, f: defmt::Formatter<'_>) {
                use defmt::Display2Format as words;
                match self {
                    $(Self::$name $({ $($field),* })? => defmt::write!(f, $text $(, $argument)*),)*
                }
            }
        }
    };
}

events! {
    /// The device has started.
    #[non_exhaustive]
    Mounted {
        /// The bytes in use.
        used: u64,
        /// The bytes that can be used.
        capacity: u64,
    } => Information "mounted: {} of {} bytes are in use", used, capacity;
    /// Everything is durable, and the next mount needs no recovery.
    ShutDown => Information "the store is shut down";
    /// A client has formatted the device.
    Formatted => Information "a client has formatted the device";
    /// A client has set a key below the master key.
    KeySet => Information "a client has set a key";
    /// The owner of the medium has dropped all keys.
    KeysForgotten => Warning "all keys and security methods were dropped";
    /// A checksum has failed.
    #[non_exhaustive]
    Damage {
        /// What is damaged.
        sense: Sense,
    } => Warning "found damage: {}", words(sense);
    /// The medium has failed, or takes no more.
    #[non_exhaustive]
    Failure {
        /// How it failed.
        sense: Sense,
    } => Error "cannot use the medium: {}", words(sense);
    /// Flash blocks have gone bad.
    #[non_exhaustive]
    BlocksRetired {
        /// How many, since the last such event.
        blocks: u32,
        /// How many more may.
        spare: u32,
    } => Warning "flash blocks retired: {}, with {} spares left", blocks, spare;
    /// Flipped bits were repaired.
    #[non_exhaustive]
    BitsRepaired {
        /// How many, since the last such event.
        bits: u64,
    } => Warning "flipped bits repaired: {}", bits;
    /// The flash takes no more writes.
    ReadOnly => Error "the flash has turned read-only";
    /// A command was refused.
    #[non_exhaustive]
    Refused {
        /// Its service action, or 0 if that is unknown.
        action: u16,
        /// Why.
        sense: Sense,
    } => Debug "refused command {:#x}: {}", action, words(sense);
}

/// Finds the events in what the device does, and passes them on.
pub struct Reporter {
    /// The last event above debug level. A fault that persists is reported once.
    last: Option<Event>,
    wear: Option<Wear>,
}

impl Reporter {
    pub fn new(wear: Option<Wear>) -> Self {
        Self { last: None, wear }
    }

    pub fn report(&mut self, event: Event, platform: &mut impl Platform) {
        let is_act = matches!(event, Event::Formatted | Event::KeySet);
        if event.level() == Level::Debug || self.last.replace(event) != Some(event) || is_act {
            platform.report(&event);
        }
    }

    /// A command has ended.
    pub fn command(&mut self, cdb: &Cdb, sense: Option<&Sense>, platform: &mut impl Platform) {
        let event = match (cdb.action(), sense) {
            (Ok(Action::FormatOsd), None) => Event::Formatted,
            (Ok(Action::SetKey), None) => Event::KeySet,
            (action, Some(sense)) if !sense.cause.is_recovered() => {
                let code = action.map_or(0, |action| action as u16);
                fault(*sense).unwrap_or(Event::Refused { action: code, sense: *sense })
            }
            _ => return,
        };
        self.report(event, platform);
    }

    /// The device's own work has failed.
    pub fn failed(&mut self, sense: Sense, platform: &mut impl Platform) -> Sense {
        self.report(fault(sense).unwrap_or(Event::Failure { sense }), platform);
        sense
    }

    /// Reports what has happened to the flash since the last look.
    pub fn inspect(&mut self, wear: Option<Wear>, platform: &mut impl Platform) {
        let (Some(before), Some(now)) = (core::mem::replace(&mut self.wear, wear), wear) else {
            return;
        };
        if let blocks @ 1.. = now.bad_blocks.saturating_sub(before.bad_blocks) {
            platform.report(&Event::BlocksRetired { blocks, spare: now.spare_blocks });
        }
        if let bits @ 1.. = now.repaired_bits.saturating_sub(before.repaired_bits) {
            platform.report(&Event::BitsRepaired { bits });
        }
        if now.read_only && !before.read_only {
            platform.report(&Event::ReadOnly);
        }
    }
}

/// The event, if the cause lies with the device and not with a client.
fn fault(sense: Sense) -> Option<Event> {
    match sense.cause {
        Cause::DamagedData | Cause::DamagedMetadata => Some(Event::Damage { sense }),
        // Without the object, so that every command that fails alike is the same event.
        Cause::MediumFailed | Cause::HostFull | Cause::NeedsRestart => {
            Some(Event::Failure { sense: Sense::new(sense.cause) })
        }
        _ => None,
    }
}
