//! The host's clock, randomness and log as the device's platform.

use std::sync::{Arc, Mutex};
use std::time::{SystemTime, UNIX_EPOCH};

use osd_core::{Event, Exchange, Level, Platform};

pub type Observer = Box<dyn FnMut(&Exchange<'_>) + Send>;

/// Clones share the observer, which so outlasts a restart of the firmware.
#[derive(Clone)]
pub struct Host {
    pub observer: Option<Arc<Mutex<Observer>>>,
}

impl Platform for Host {
    fn now(&mut self) -> u64 {
        SystemTime::now().duration_since(UNIX_EPOCH).map_or(0, |since| since.as_millis() as u64)
    }

    fn random(&mut self) -> u64 {
        getrandom::u64().expect("the kernel's random numbers do not run out")
    }

    fn report(&mut self, event: &Event) {
        match event.level() {
            Level::Error => tracing::error!("firmware: {event}"),
            Level::Warning => tracing::warn!("firmware: {event}"),
            Level::Information => tracing::info!("firmware: {event}"),
            _ => tracing::debug!("firmware: {event}"),
        }
    }

    fn observe(&mut self, exchange: &Exchange<'_>) {
        if let Some(Ok(mut observer)) = self.observer.as_ref().map(|observer| observer.lock()) {
            observer(exchange);
        }
    }
}
