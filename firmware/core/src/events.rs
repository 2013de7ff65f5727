//! What the firmware has to tell its operator. No event holds a key, a parameter or stored data.

use core::fmt;

use osd_protocol::Sense;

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
