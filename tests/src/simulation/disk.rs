//! A disk in RAM that records what it is asked to do, and fails on demand.

use std::sync::{Arc, Mutex, MutexGuard};

use osd_store::{Medium, MediumError};

/// Something that changes a disk.
#[derive(Clone, Debug)]
pub enum Event {
    /// Bytes were written at an offset.
    Write(usize, Vec<u8>),
    /// All earlier writes became durable.
    Flush,
}

type Fault = Box<dyn FnMut(&Event) -> Option<MediumError> + Send>;

struct State {
    bytes: Vec<u8>,
    log: Vec<Event>,
    fault: Option<Fault>,
}

/// A handle to a disk. Clones share it.
#[derive(Clone)]
pub struct Disk(Arc<Mutex<State>>);

impl Disk {
    /// A disk that holds `bytes`.
    pub fn new(bytes: Vec<u8>) -> Self {
        Self(Arc::new(Mutex::new(State { bytes, log: Vec::new(), fault: None })))
    }

    fn state(&self) -> MutexGuard<'_, State> {
        self.0.lock().unwrap()
    }

    /// What it holds now, unflushed writes included.
    pub fn contents(&self) -> Vec<u8> {
        self.state().bytes.clone()
    }

    /// Changes its bytes behind the firmware's back.
    pub fn tamper(&self, change: impl FnOnce(&mut [u8])) {
        change(&mut self.state().bytes);
    }

    /// The number of events since the log was last taken.
    pub fn events(&self) -> usize {
        self.state().log.len()
    }

    /// The events since the log was last taken.
    pub fn take_log(&self) -> Vec<Event> {
        std::mem::take(&mut self.state().log)
    }

    /// Lets `fault` refuse writes and flushes. Half of a refused write is still written.
    pub fn fail_when(&self, fault: impl FnMut(&Event) -> Option<MediumError> + Send + 'static) {
        self.state().fault = Some(Box::new(fault));
    }

    fn record(&self, mut event: Event) -> Result<(), MediumError> {
        let mut state = self.state();
        let failure = state.fault.as_mut().and_then(|fault| fault(&event));
        match &mut event {
            Event::Write(offset, bytes) => {
                if failure.is_some() {
                    bytes.truncate(bytes.len() / 2);
                }
                state.bytes[*offset..][..bytes.len()].copy_from_slice(bytes);
                state.log.push(event);
            }
            Event::Flush if failure.is_none() => state.log.push(event),
            Event::Flush => {}
        }
        failure.map_or(Ok(()), Err)
    }
}

impl Medium for Disk {
    fn size(&self) -> u64 {
        self.state().bytes.len() as u64
    }

    fn read(&mut self, offset: u64, buffer: &mut [u8]) -> Result<(), MediumError> {
        buffer.copy_from_slice(&self.state().bytes[offset as usize..][..buffer.len()]);
        Ok(())
    }

    fn write(&mut self, offset: u64, bytes: &[u8]) -> Result<(), MediumError> {
        self.record(Event::Write(offset as usize, bytes.to_vec()))
    }

    fn flush(&mut self) -> Result<(), MediumError> {
        self.record(Event::Flush)
    }
}
