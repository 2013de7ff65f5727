//! Rounds over one client's queues.
//!
//! A round passes requests from the rings to the client's session, and answers back. It keeps the
//! rings locked and lasts until all is answered, so a front end that stops a queue never finds a
//! request taken but unanswered. While commands are under way, it goes on taking others.

use std::sync::atomic::AtomicBool;
use std::sync::atomic::Ordering::Relaxed;
use std::time::{Duration, Instant};

use osd_image::target::{Answer, Session};
use osd_wait::Poller;
use vm_memory::GuestMemoryMmap;

use super::batch::Batch;
use super::claims::Claims;
use super::complaints::Complaints;
use super::ring::Ring;
use super::scattered::Scattered;
use super::{command, control};

/// The control queue, the event queue and 62 request queues: all that one worker thread can have.
pub const MAX_QUEUES: usize = 64;
pub const MAX_QUEUE_SIZE: usize = 1024;
const CONTROL_QUEUE: usize = 0;
/// Its buffers stay where they are: nothing is ever plugged or changed.
const EVENT_QUEUE: usize = 1;
/// How often a round looks whether others want its rings, and how long commands gather for a flush.
const ROUND: Duration = Duration::from_millis(2);
/// How often a round looks for more requests while it sleeps for its commands.
const POLL: Duration = Duration::from_micros(500);
/// The commands that start together. Their reads share a system call, and the driver works on
/// their answers while the next ones run.
const STRIDE: usize = 16;

/// What other threads want of a round.
#[derive(Default)]
pub struct Signals {
    /// It should start no more commands.
    pub stopped: AtomicBool,
    /// It should end soon. For the second, it should abort its commands to do so.
    pub claims: Claims,
    pub abandoned: Claims,
}

impl Signals {
    pub fn is_stopped(&self) -> bool {
        self.stopped.load(Relaxed)
    }

    pub fn is_claimed(&self, rings: &[Ring]) -> bool {
        self.claims.any() || self.abandoned.any() || rings.iter().any(Ring::is_claimed)
    }
}

pub struct Queues {
    session: Session,
    complaints: Complaints,
    /// For the driver's next request, and for the disk.
    pollers: [Poller; 2],
}

impl Queues {
    pub fn new(session: Session, complaints: Complaints) -> Self {
        Self { session, complaints, pollers: Default::default() }
    }

    pub fn reset(&mut self) {
        self.session.reset();
    }

    /// Runs one round, and tells whether another should follow.
    pub fn serve(&mut self, rings: &[Ring], memory: &GuestMemoryMmap, signals: &Signals) -> bool {
        let Self { session, complaints, pollers: [for_driver, for_disk] } = self;
        let (batches, begun, control) = Default::default();
        let mut round = Round { rings, memory, session, complaints, batches, begun, control };
        round.take_started_rings();
        let (mut looked, mut gathering, mut is_open) = (Instant::now(), None, true);
        loop {
            if !signals.is_stopped() {
                round.start_some();
            }
            if signals.abandoned.any() {
                round.session.abort(None);
            }
            round.session.advance();
            round.deliver();
            round.manage(signals.is_stopped());

            let now = Instant::now();
            if now - looked >= ROUND {
                looked = now;
                is_open &= !signals.is_claimed(rings);
                if is_open {
                    round.take_started_rings();
                }
            }
            is_open &= !signals.is_stopped();
            if is_open {
                round.take_more();
            }
            let can_start = !signals.is_stopped() && round.can_start();
            if round.session.needs_flush()
                && (!can_start || now - *gathering.get_or_insert(now) >= ROUND)
            {
                gathering = None;
                round.session.flush();
                round.deliver();
            }
            if can_start {
                continue;
            }

            round.batches.iter_mut().for_each(Batch::notify);
            let has_requests = round.has_requests();
            let takes = is_open && !has_requests;
            let Round { batches, session, .. } = &mut round;
            let has_arrivals = || takes && batches.iter().any(Batch::has_arrivals);
            if session.is_busy() {
                let polls = session.is_worth_polling();
                let mut has_work = || session.has_news() || has_arrivals();
                if !(has_work() || polls && for_disk.poll(has_work)) {
                    session.sleep(POLL);
                }
            } else if session.is_idle()
                && (signals.is_stopped() || !has_requests)
                && !(takes && for_driver.poll(has_arrivals))
            {
                return round.end();
            }
        }
    }
}

/// A request in progress: the position of its batch, its head, and where its answer goes.
struct Begun<'a> {
    position: usize,
    head: u16,
    writable: Scattered<'a>,
}

struct Round<'r, 'a> {
    rings: &'a [Ring],
    memory: &'a GuestMemoryMmap,
    session: &'r mut Session,
    complaints: &'r mut Complaints,
    batches: Vec<Batch<'a>>,
    /// The commands in the session, by their numbers there.
    begun: Vec<Option<Begun<'a>>>,
    control: Option<(Begun<'a>, control::Request)>,
}

impl Round<'_, '_> {
    fn take_started_rings(&mut self) {
        for (index, ring) in self.rings.iter().enumerate() {
            if index != EVENT_QUEUE && self.batches.iter().all(|batch| batch.index != index) {
                self.batches.extend(Batch::take(index, ring, self.memory, self.complaints));
            }
        }
    }

    fn has_requests(&self) -> bool {
        self.control.is_some() || self.batches.iter().any(Batch::has_requests)
    }

    /// A control request ends the taking until it is answered, so that it is sure to be.
    fn take_more(&mut self) {
        if self.control.is_some() {
            return;
        }
        // The control queue comes first, so the round holds every command older than its requests.
        let control = self.batches.iter_mut().find(|batch| batch.index == CONTROL_QUEUE);
        let is_managing = control.is_some_and(|batch| {
            batch.refill(self.complaints);
            batch.has_requests()
        });
        if is_managing {
            self.take_started_rings();
        }
        if is_managing || !self.has_commands() {
            let batches = self.batches.iter_mut().filter(|batch| batch.index != CONTROL_QUEUE);
            batches.for_each(|batch| batch.refill(self.complaints));
        }
    }

    fn has_commands(&self) -> bool {
        self.batches.iter().any(|batch| batch.index != CONTROL_QUEUE && batch.has_requests())
    }

    fn can_start(&self) -> bool {
        let has_control = || self.control.is_none() && self.batches.iter().any(Batch::has_requests);
        if self.has_commands() { self.session.has_room() } else { has_control() }
    }

    #[allow(unsafe_code)]
    fn start_some(&mut self) {
        let batches = self.batches.iter_mut().enumerate();
        for (position, batch) in batches.filter(|(_, batch)| batch.index != CONTROL_QUEUE) {
            for _ in 0..STRIDE {
                let next = self.session.has_room().then(|| batch.next(self.complaints));
                let Some((head, chain)) = next.flatten() else { break };
                // SAFETY: the memory is borrowed for the round, which ends only when the session
                // is idle, or by a panic that ends the process.
                match unsafe { command::submit(&chain, self.session, self.complaints) } {
                    Ok(number) => {
                        self.begun.resize_with(self.begun.len().max(number + 1), || None);
                        self.begun[number] =
                            Some(Begun { position, head, writable: chain.writable });
                    }
                    Err(len) => batch.finish(head, len, self.complaints),
                }
            }
        }
    }

    fn deliver(&mut self) {
        let Self { session, begun, batches, complaints, .. } = self;
        let mut deliver = |answer: Answer<'_>| {
            if let Some(Begun { position, head, writable }) = begun[answer.number].take() {
                batches[position].finish(head, command::deliver(&writable, &answer), complaints);
            }
        };
        while session.answer(&mut deliver).is_some() {}
        batches.iter_mut().for_each(Batch::notify_in_time);
    }

    /// Works on the first control request. It also concerns older commands that have yet to start.
    fn manage(&mut self, is_stopped: bool) {
        if self.control.is_none()
            && !is_stopped
            && let Some(position) = self.batches.iter().position(|it| it.index == CONTROL_QUEUE)
            && let Some((head, chain)) = self.batches[position].next(self.complaints)
        {
            let request = control::Request::read(&chain, self.complaints);
            self.control = Some((Begun { position, head, writable: chain.writable }, request));
        }
        if let Some((begun, request)) = &self.control
            && let Some(response) = request.carry_out(self.session)
            && !self.has_commands()
        {
            // The driver must hear of the commands first.
            self.batches.iter_mut().for_each(Batch::notify);
            let len = begun.writable.write(0, &response);
            self.batches[begun.position].finish(begun.head, len, self.complaints);
            self.control = None;
        }
    }

    /// Lets go of the rings. Tells whether more requests wait.
    fn end(self) -> bool {
        self.batches.into_iter().rev().fold(false, |more, batch| batch.release() | more)
    }
}
