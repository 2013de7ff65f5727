//! What commands looked up last, so that the next one need not.

use osd_store::{Address, ForkId, Region};

use super::layout::Header;

const HEADERS: usize = 32;
const POLICIES: usize = 8;
const GENERATIONS: usize = u16::BITS as usize;

/// It belongs to one state of the store, so a long command works on a copy.
#[derive(Clone)]
pub struct Memo {
    headers: [Option<(ForkId, Option<Header>)>; HEADERS],
    /// Security methods and tags, the oldest first.
    policies: heapless::Deque<(Address, Option<[u8; 4]>), POLICIES>,
    pub(super) is_keyed: Option<bool>,
    /// A partition whose objects are known to inherit no functions.
    pub(super) plain_partition: Option<u64>,
    /// By partition, folded: changes whenever an object comes or goes.
    generations: [u32; GENERATIONS],
    /// A bit for each of those that the open transaction changes.
    changing: u16,
    next_incarnation: u32,
}

impl Memo {
    pub fn new(random: u32) -> Self {
        Self {
            headers: [None; HEADERS],
            policies: heapless::Deque::new(),
            is_keyed: None,
            plain_partition: None,
            generations: [random; GENERATIONS],
            changing: 0,
            next_incarnation: random,
        }
    }

    pub(super) fn forget(&mut self) {
        self.headers.fill(None);
        self.plain_partition = None;
        self.forget_policy();
    }

    #[inline]
    pub(super) fn header(&self, home: ForkId) -> Option<Option<Header>> {
        self.headers[slot(home)].as_ref().filter(|known| known.0 == home).map(|known| known.1)
    }

    #[inline]
    pub(super) fn note_header(&mut self, home: ForkId, header: Option<Header>) {
        self.headers[slot(home)] = Some((home, header));
    }

    pub(super) fn forget_headers(&mut self, region: Region) {
        for known in &mut self.headers {
            known.take_if(|(home, _)| (region.first.fork..=region.last.fork).contains(home));
        }
    }

    pub(super) fn policy(&self, at: Address) -> Option<Option<[u8; 4]>> {
        self.policies.iter().find(|known| known.0 == at).map(|known| known.1)
    }

    pub(super) fn note_policy(&mut self, at: Address, value: Option<[u8; 4]>) {
        if self.policies.is_full() {
            self.policies.pop_front();
        }
        self.policies.push_back((at, value)).ok();
    }

    pub(super) fn forget_policy(&mut self) {
        self.policies.clear();
        self.is_keyed = None;
    }

    pub(super) fn generation(&self, partition: u64) -> u32 {
        self.generations[partition as usize % GENERATIONS] | 1
    }

    pub(super) fn list_changed(&mut self, partition: u64) {
        self.changing |= 1 << (partition as usize % GENERATIONS);
    }

    #[inline]
    pub(super) fn publish_lists(&mut self) {
        while self.changing != 0 {
            let generation = &mut self.generations[self.changing.trailing_zeros() as usize];
            *generation = generation.wrapping_add(2);
            self.changing &= self.changing - 1;
        }
    }

    pub(super) fn withdraw_lists(&mut self) {
        self.changing = 0;
    }

    pub(super) fn new_incarnation(&mut self) -> u32 {
        self.next_incarnation = self.next_incarnation.wrapping_add(1);
        self.next_incarnation
    }
}

#[inline]
fn slot(home: ForkId) -> usize {
    let mixed = (home.container.rotate_left(17) ^ home.object ^ u64::from(home.realm) << 40)
        .wrapping_mul(0x9e37_79b9_7f4a_7c15);
    (mixed >> (64 - HEADERS.ilog2())) as usize
}
