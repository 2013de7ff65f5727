//! The host's clock and randomness as the device's platform.

use std::time::{SystemTime, UNIX_EPOCH};

use osd_core::{Exchange, Platform};

pub type Observer = Box<dyn FnMut(&Exchange<'_>) + Send>;

pub struct Host {
    pub observer: Option<Observer>,
}

impl Platform for Host {
    fn now(&mut self) -> u64 {
        SystemTime::now().duration_since(UNIX_EPOCH).map_or(0, |since| since.as_millis() as u64)
    }

    fn random(&mut self) -> u64 {
        getrandom::u64().expect("the kernel's random numbers do not run out")
    }

    fn observe(&mut self, exchange: &Exchange<'_>) {
        if let Some(observer) = &mut self.observer {
            observer(exchange);
        }
    }
}
