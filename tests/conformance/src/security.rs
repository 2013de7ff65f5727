//! Keys and capabilities.

use anyhow::Result;
use osd_initiator::protocol::security::{Capability, KeyLevel, Method, Permissions, Scope};
use osd_initiator::{Cause, Osd};

use crate::kit::*;

pub fn capabilities(osd: &mut Osd) -> Result<()> {
    for id in [FILE, OTHER] {
        osd.put(id, &b"secret"[..], None)?;
    }
    let master = osd.set_master_key(None, |_| Ok(()))?;
    osd.rotate_key(KeyLevel::Root)?;
    let (scope, mut text) = (Scope::Object(FILE), [0; 6]);
    for method in [Method::CapKey, Method::CmdRsp, Method::AllData] {
        osd.set_method(method)?;
        let mut capability = Capability::new(scope, Permissions::READ, method);
        let reader = osd.grant(&master, capability.clone())?;
        capability.set_expiry(1);
        let expired = osd.grant(&master, capability)?;

        osd.set_credential(None)?;
        refused(osd.read(FILE, 0, &mut text), Cause::CredentialRequired);
        osd.set_credential(Some(expired))?;
        refused(osd.read(FILE, 0, &mut text), Cause::CapabilityExpired);
        osd.set_credential(Some(reader.clone()))?;
        assert_eq!((osd.read(FILE, 0, &mut text)?, &text), (6, b"secret"));
        refused(osd.write(FILE, 0, b"x"), Cause::PermissionDenied);
        refused(osd.read(OTHER, 0, &mut text), Cause::OutOfScope);

        osd.set_credential(Some(master.credential()))?;
        osd.revoke(scope)?;
        osd.set_credential(Some(reader))?;
        refused(osd.read(FILE, 0, &mut text), Cause::CapabilityRevoked);
        osd.set_credential(Some(master.credential()))?;
    }
    // The master key's commands are signed, with their data.
    osd.remove(FILE)?;
    crate::queue::many_in_flight(osd)?;
    Ok(osd.set_method(Method::NoSec)?)
}
