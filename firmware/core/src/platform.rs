//! What the device needs from its surroundings, besides a medium.

use osd_protocol::attribute_list::{self, HEADER_LENGTH};
use osd_protocol::cdb::{Action, AttributeParameters, Cdb, Span};
use osd_protocol::continuation::{self, QUERY_LIST};
use osd_protocol::{SenseData, attribute};

use crate::events::Event;

/// Clock, randomness and an optional listener.
pub trait Platform {
    /// Milliseconds since 1970. It may jump.
    fn now(&mut self) -> u64;
    /// Sets the clock, if this is a platform that has no other way to learn the time.
    fn set_clock(&mut self, _now: u64) -> bool {
        false
    }
    /// A number that nobody can predict, and that no restart repeats. Keys and the nonces of
    /// ciphers are made of these.
    fn random(&mut self) -> u64;
    /// Hears of each OSD command once it has run.
    fn observe(&mut self, _exchange: &Exchange<'_>) {}
    /// Hears of what belongs in a log.
    fn report(&mut self, _event: &Event) {}
}

/// An OSD command, out of its envelope, and its reply.
#[derive(Clone, Copy, Debug)]
#[non_exhaustive]
pub struct Exchange<'a> {
    /// The connection that it came on.
    pub nexus: u64,
    /// The CDB. Under CAPKEY its signature is a secret.
    pub cdb: &'a Cdb,
    /// The command's data-out buffer.
    pub data_out: &'a [u8],
    /// The size of its data-in buffer.
    pub data_in_size: usize,
    /// What it put there.
    pub data_in: &'a [u8],
    /// The sense data, unless the status is GOOD.
    pub sense: Option<&'a SenseData>,
}

impl Exchange<'_> {
    /// Whether its attributes may include the parameters of a function, which can be keys.
    pub fn holds_secrets(&self) -> bool {
        let secret = attribute::is_secret;
        let entries = |span: Span| {
            let list = self.data_out.get(usize::try_from(span.offset).ok()?..)?;
            list.get(HEADER_LENGTH.min(span.length as usize)..span.length as usize)
        };
        let segment = self.data_out.get(..self.cdb.parameters_length()).unwrap_or_default();
        let queries =
            continuation::descriptors(segment, Action::Query, QUERY_LIST).into_iter().flatten();
        let mut criteria = queries.flat_map(continuation::query).flat_map(|(_, criteria)| criteria);
        criteria.any(|criterion| secret(criterion.attribute.page))
            || match self.cdb.attributes() {
                Ok(AttributeParameters::Inline(id, _)) => secret(id.page),
                Ok(AttributeParameters::Page { page, set, .. }) => secret(page) || secret(set.page),
                Ok(AttributeParameters::Lists { get, set, .. }) => {
                    let (Some(get), Some(set)) = (entries(get), entries(set)) else { return true };
                    attribute_list::names(get).into_iter().flatten().any(|id| secret(id.page))
                        || attribute_list::values(set)
                            .any(|it| !it.is_ok_and(|it| !secret(it.0.page)))
                }
                Err(_) => true,
            }
    }
}
