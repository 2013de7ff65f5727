//! Walks the whole tree and the garbage, checking the invariants and naming every block in use.

use super::node::MAX_LEVELS;
use super::{Link, Roots, Step, Tree, any_node, blocks_of};
use crate::Medium;
use crate::error::{Error, Result, sound};
use crate::key::Key;
use crate::pages::Pointer;
use crate::piece::Piece;
use crate::space::Tally;

/// A walk over a tree that does not change meanwhile.
pub struct Walk {
    /// The blocks that it has met, counted from the start of the data area.
    pub in_use: Tally,
    /// The root, until it is entered, and then the rest of the garbage stack.
    root: Option<(Link, u8)>,
    garbage: Pointer,
    /// The branches above the next node, each with its level and its next child.
    branches: heapless::Vec<(Step, u8), MAX_LEVELS>,
    /// Where the last piece ended. Garbage has no order.
    reached: Option<Key>,
    /// The nodes that the medium has room for and that were not visited yet, so that links in a
    /// circle or to shared nodes end the walk.
    budget: u64,
}

impl Walk {
    pub fn new(roots: &Roots, data_blocks: u64) -> Self {
        Self {
            in_use: Tally::default(),
            root: Some((roots.root, roots.level)),
            garbage: roots.garbage,
            branches: heapless::Vec::new(),
            reached: Some(Key::default()),
            budget: data_blocks,
        }
    }

    pub fn is_over(&self) -> bool {
        self.root.is_none() && self.branches.is_empty() && self.garbage.is_null()
    }
}

impl<M: Medium + ?Sized> Tree<'_, M> {
    /// Visits the next node as the medium holds it. `damaged` hears of a damaged one: its first
    /// key, or `None` for garbage. After an error the same step can be tried again.
    pub fn verify_next(
        &mut self,
        walk: &mut Walk,
        damaged: impl FnOnce(Option<&Key>),
    ) -> Result<()> {
        let (depth, mut base) = (walk.branches.len(), Key::default());
        let result = if let Some(&(step, level)) = walk.branches.last() {
            match self.node(step.pointer, level) {
                Ok(branch) if step.index < branch.count() => {
                    let child = branch.link(step.index);
                    base = branch.key(step.index, &step.base);
                    let result = self.verify_node(child, level - 1, &base, walk);
                    require_verdict(result)?;
                    walk.branches[depth - 1].0.index += 1;
                    result
                }
                other => {
                    let result = other.map(drop);
                    require_verdict(result)?;
                    base = step.base;
                    walk.branches.pop();
                    result
                }
            }
        } else if let Some((root, level)) = walk.root {
            let result = self.verify_node(root, level, &base, walk);
            require_verdict(result)?;
            walk.root = None;
            result
        } else {
            walk.reached = None;
            let next = self.verify_garbage(walk);
            require_verdict(next.map(drop))?;
            walk.garbage = next.unwrap_or_default();
            next.map(drop)
        };
        if result.is_err() {
            damaged(walk.reached.is_some().then_some(&base));
            if walk.budget == 0 {
                walk.branches.clear();
                walk.garbage = Pointer::default();
            }
        }
        Ok(())
    }

    /// Enters the top of the garbage stack, and returns what lies below it.
    fn verify_garbage(&mut self, walk: &mut Walk) -> Result<Pointer> {
        let node = any_node(self.pages(), walk.garbage)?;
        let (level, next) = (node.level(), node.next_garbage());
        let link = Link::new(walk.garbage, node.usage(0..node.count(), &Key::default())?);
        self.verify_node(link, level, &Key::default(), walk).map(|()| next)
    }

    fn verify_node(&mut self, link: Link, level: u8, base: &Key, walk: &mut Walk) -> Result<()> {
        let (geometry, pointer) = (*self.space.geometry(), link.pointer);
        sound(walk.budget > 0)?;
        self.pages().forget_if_clean(pointer.block());
        let node = self.node(pointer, level)?;
        walk.budget -= 1;
        let count = node.count();
        // Garbage has lost the names that its leaves are counted with. A branch only adds up links.
        let has_sum = walk.reached.is_some() || level > 0;
        sound(!has_sum || node.usage(0..count, base)? == link.usage())?;
        sound(walk.reached.is_none() || count > 0 && node.key(0, base) == *base)?;
        let mut meet = |blocks: core::ops::Range<u64>| {
            geometry.check_blocks(blocks.start, blocks.end - blocks.start)?;
            walk.in_use.add(blocks.start - geometry.data_start..blocks.end - geometry.data_start);
            Ok::<_, Error>(())
        };
        meet(blocks_of(pointer))?;
        if level > 0 {
            let step = Step { pointer, base: *base, index: 0 };
            return sound(walk.branches.push((step, level)).is_ok());
        }
        for index in 0..count {
            let key = node.key(index, base);
            let (piece, _) = Piece::decode(node.value(index), geometry.block_size)?;
            let blocks = piece.blocks(geometry.block_size);
            if !blocks.is_empty() {
                meet(blocks)?;
            }
            if let Some(reached) = &mut walk.reached {
                sound(*reached <= key)?;
                sound(key == Key::default() || key.name.fork().is_ok() && piece.version > 0)?;
                *reached = key.at(piece.end(key.position)?);
            }
        }
        self.pages().effort += count as u64;
        Ok(())
    }
}

/// Passes on an error that says nothing about the node.
fn require_verdict(result: Result<()>) -> Result<()> {
    if result == Err(Error::DamagedMetadata) { Ok(()) } else { result }
}
