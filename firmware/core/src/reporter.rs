//! Finding the events in what the device does.

use osd_protocol::cdb::{Action, Cdb};
use osd_protocol::{Cause, Sense};
use osd_store::Wear;

use crate::events::{Event, Level};
use crate::platform::Platform;

pub struct Reporter {
    /// The last event above debug level. A fault that persists is reported once.
    last: Option<Event>,
    wear: Option<Wear>,
}

impl Reporter {
    pub fn new(wear: Option<Wear>) -> Self {
        Self { last: None, wear }
    }

    pub fn report(&mut self, event: Event, platform: &mut dyn Platform) {
        let is_act = matches!(event, Event::Formatted | Event::KeySet);
        if event.level() == Level::Debug || self.last.replace(event) != Some(event) || is_act {
            platform.report(&event);
        }
    }

    /// A command has ended.
    pub fn command(&mut self, cdb: &Cdb, sense: Option<&Sense>, platform: &mut dyn Platform) {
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
    pub fn failed(&mut self, sense: Sense, platform: &mut dyn Platform) -> Sense {
        self.report(fault(sense).unwrap_or(Event::Failure { sense }), platform);
        sense
    }

    /// Reports what has happened to the flash since the last look.
    pub fn inspect(&mut self, wear: Option<Wear>, platform: &mut dyn Platform) {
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
