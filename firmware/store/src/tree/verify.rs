//! Walks the whole tree and the garbage, checking the invariants and naming every block in use.

use core::ops::Range;

use super::{Link, Tree, any_node, blocks_of};
use crate::Medium;
use crate::error::{Error, Result, sound};
use crate::key::Key;
use crate::piece::Piece;

struct Walk<'a> {
    in_use: &'a mut dyn FnMut(Range<u64>),
    /// Hears of each damaged node: its first key, or `None` for garbage.
    damaged: &'a mut dyn FnMut(Option<&Key>),
    /// Where the last piece ended. Garbage has no order.
    reached: Option<Key>,
    /// The nodes that the medium has room for and that were not visited yet, so that links in a
    /// circle or to shared nodes end the walk.
    budget: u64,
}

impl Walk<'_> {
    /// Turns damage into a report, so that the walk goes on.
    fn report(&mut self, base: &Key, result: Result<()>) -> Result<()> {
        if result != Err(Error::DamagedMetadata) {
            return result;
        }
        (self.damaged)(self.reached.is_some().then_some(base));
        Ok(())
    }
}

impl<M: Medium> Tree<'_, M> {
    pub fn verify(
        &mut self,
        in_use: &mut dyn FnMut(Range<u64>),
        damaged: &mut dyn FnMut(Option<&Key>),
    ) -> Result<()> {
        let (sentinel, budget) = (Key::default(), self.space.geometry().data_blocks);
        let mut walk = Walk { in_use, damaged, reached: Some(sentinel), budget };
        let live = self.verify_node(self.roots.root, self.roots.level, &sentinel, &mut walk);
        walk.report(&sentinel, live)?;
        walk.reached = None;
        let garbage = self.verify_garbage(&mut walk);
        walk.report(&sentinel, garbage)
    }

    fn verify_garbage(&mut self, walk: &mut Walk<'_>) -> Result<()> {
        let mut pointer = self.roots.garbage;
        while !pointer.is_null() {
            let node = any_node(self.pages(), pointer)?;
            let (level, next) = (node.level(), node.next_garbage());
            let link = Link::new(pointer, node.usage(0..node.count(), &Key::default())?);
            self.verify_node(link, level, &Key::default(), walk)?;
            pointer = next;
        }
        Ok(())
    }

    fn verify_node(
        &mut self,
        link: Link,
        level: u8,
        base: &Key,
        walk: &mut Walk<'_>,
    ) -> Result<()> {
        walk.budget = walk.budget.checked_sub(1).ok_or(Error::DamagedMetadata)?;
        let (geometry, pointer) = (*self.space.geometry(), link.pointer);
        let node = self.node(pointer, level)?;
        let count = node.count();
        // Garbage has lost the names that its leaves are counted with. A branch only adds up links.
        let has_sum = walk.reached.is_some() || level > 0;
        sound(!has_sum || node.usage(0..count, base)? == link.usage())?;
        sound(walk.reached.is_none() || count > 0 && node.key(0, base) == *base)?;
        (walk.in_use)(blocks_of(pointer));
        for index in 0..count {
            let node = self.node(pointer, level)?;
            let key = node.key(index, base);
            if level > 0 {
                let child = node.link(index);
                let result = self.verify_node(child, level - 1, &key, walk);
                sound(result.is_ok() || walk.budget > 0)?;
                walk.report(&key, result)?;
                continue;
            }
            let (piece, _) = Piece::decode(node.value(index), geometry.block_size)?;
            let blocks = piece.blocks(geometry.block_size);
            if !blocks.is_empty() {
                geometry.check_blocks(blocks.start, blocks.end - blocks.start)?;
                (walk.in_use)(blocks);
            }
            if let Some(reached) = &mut walk.reached {
                sound(*reached <= key)?;
                sound(key == Key::default() || key.name.fork().is_ok() && piece.version > 0)?;
                *reached = key.at(piece.end(key.position)?);
            }
        }
        Ok(())
    }
}
