//! Changes along one path: adding or replacing an entry, and moving a fork's later entries.

use zerocopy::IntoBytes;

use super::node::{self, MAX_LEVELS, Node};
use super::{Link, Step, Tree, Usage};
use crate::Medium;
use crate::error::{Error, Result, sound};
use crate::key::{Key, Position};
use crate::scatter::{Stretch, Stretches};

impl<M: Medium + ?Sized> Tree<'_, M> {
    /// Adds an entry, or replaces the one at `key`, whose blocks are the caller's to release.
    pub fn put(&mut self, key: &Key, value: &[u8]) -> Result<()> {
        let block_size = self.block_size();
        sound(value.len() <= node::max_value(block_size))?;
        self.seek(&key.successor())?;
        let Step { pointer, base, index } = self.path[0];
        let leaf = self.node(pointer, 0)?;
        let replaces = leaf.key(index, &base) == *key;
        let old = leaf.usage(index..index + usize::from(replaces), &base)?;
        let new = Usage::of_entry(key, value, block_size)?;
        let has_room = leaf.has_room(&base, key, value.len());
        self.own_path(new.minus(old))?;
        if !replaces && has_room {
            let (pointer, index) = (self.path[0].pointer, index + 1);
            let remove = |page: &mut [u8], index| Node(page).remove(index..index + 1);
            self.answered = None;
            let page = self.pages().modify_revertibly(pointer, node::is_valid, (remove, index))?;
            return sound(Node(page).insert(index, &base, key, [&[], value]));
        }
        if !replaces {
            return self.insert_at(0, index + 1, key, value);
        }
        let mut leaf = self.modify(self.path[0].pointer)?;
        if leaf.overwrite(index, &base, key, value) {
            return Ok(());
        }
        leaf.remove(index..index + 1);
        self.insert_at(0, index, key, value)
    }

    /// Adds stretches behind the entry at `last`, for as long as they fit its leaf and end before
    /// the next entry.
    pub fn fill_leaf(&mut self, last: &Key, stretches: &mut Stretches<'_>) -> Result<()> {
        let longest = node::max_value(self.block_size());
        self.seek(&last.successor())?;
        let (Step { pointer, base, mut index }, upper) = (self.path[0], self.upper);
        let mut leaf = self.modify(pointer)?;
        let next = if index + 1 < leaf.count() { Some(leaf.key(index + 1, &base)) } else { upper };
        let limit = next.filter(|it| it.name == last.name).map_or(Position::END, |it| it.position);
        let (mut growth, overhead) = (Usage::default(), Usage::of_inline_entry(last, 0));
        while let Some(Stretch { start, end, value }) = stretches.peek()?
            && end <= limit
            && let size = value[0].len() + value[1].len()
            && size <= longest
            && leaf.insert(index + 1, &base, &last.at(start), value)
        {
            index += 1;
            growth = growth.plus(overhead).plus(Usage { bytes: size as u64, counted: 0 });
            stretches.pass(end);
        }
        self.own_path(growth)
    }

    /// Adds `distance`, wrapping, to the record of every entry of `from`'s fork from there on.
    /// The caller sees to it that they keep their order.
    pub fn shift(&mut self, from: &Key, distance: u64) -> Result<()> {
        self.seek(from)?;
        self.own_path(Usage::default())?;
        self.path_valid = false;
        for level in 0..=usize::from(self.roots.level) {
            let Step { pointer, index, base } = self.path[level];
            let mut node = self.modify(pointer)?;
            node.move_records(index + 1..node.count(), &base, &from.name, distance);
        }
        Ok(())
    }

    /// Makes the nodes of `path` changeable, and adds `growth` to the links between them.
    fn own_path(&mut self, growth: Usage) -> Result<()> {
        let top = usize::from(self.roots.level);
        for level in (0..=top).rev() {
            let pointer = self.own(self.path[level].pointer)?;
            if pointer == self.path[level].pointer && growth == Usage::default() {
                continue;
            }
            self.path[level].pointer = pointer;
            self.update_link(level, |link| Link::new(pointer, link.usage().plus(growth)))?;
        }
        Ok(())
    }

    /// Changes the link to the node of `path` at `level`.
    fn update_link(&mut self, level: usize, update: impl FnOnce(Link) -> Link) -> Result<()> {
        if level == usize::from(self.roots.level) {
            self.roots.root = update(self.roots.root);
        } else {
            let Step { pointer, index, .. } = self.path[level + 1];
            self.answered = None;
            self.pages().patch(pointer, node::is_valid, |page| {
                let parent = Node(page);
                (parent.link_at(index), zerocopy::transmute!(update(parent.link(index))))
            })?;
        }
        Ok(())
    }

    /// Inserts into the node of `path` at `level`, whose link counts the entry already.
    fn insert_at(&mut self, level: usize, index: usize, key: &Key, value: &[u8]) -> Result<()> {
        let Step { pointer, base, .. } = self.path[level];
        let mut node = self.modify(pointer)?;
        if node.insert(index, &base, key, [&[], value]) {
            return Ok(());
        }

        // Ascending inserts split where they land, which leaves full nodes behind them.
        let count = node.count();
        let streak = index > 0 && node.continues_streak(index);
        let middle = (1..count).find(|at| node.filled_before(*at) * 2 >= node.filled());
        let split = if streak { index } else { middle.unwrap_or(count) };
        let moved_base = (split < count).then(|| node.key(split, &base));
        let stays = index < split
            || index == split && {
                let kept = node.filled_before(split);
                kept * 4 <= node::capacity(node.0.len()) * 3
            };
        let right_base = moved_base.filter(|_| stays || index > split).unwrap_or(*key);

        self.path_valid = false;
        let right = self.create(level as u8)?;
        self.copy_entries((pointer, &base), split..count, (right, &right_base))?;
        self.modify(pointer)?.remove(split..count);
        let (target, target_base, at) =
            if stays { (pointer, base, index) } else { (right, right_base, index - split) };
        sound(self.modify(target)?.insert(at, &target_base, key, [&[], value]))?;

        let moved = self.node(right, level as u8)?;
        let moved = Link::new(right, moved.usage(0..moved.count(), &right_base)?);
        if level == usize::from(self.roots.level) {
            self.grow()?;
        }
        self.update_link(level, |link| Link::new(link.pointer, link.usage().minus(moved.usage())))?;
        self.insert_at(level + 1, self.path[level + 1].index + 1, &right_base, moved.as_bytes())
    }

    /// Puts a new root above the old one.
    fn grow(&mut self) -> Result<()> {
        let (old, level, sentinel) = (self.roots.root, self.roots.level + 1, Key::default());
        if usize::from(level) == MAX_LEVELS {
            return Err(Error::Full);
        }
        let pointer = self.create(level)?;
        sound(self.modify(pointer)?.insert(0, &sentinel, &sentinel, [&[], old.as_bytes()]))?;
        (self.roots.root.pointer, self.roots.level) = (pointer, level);
        self.path[usize::from(level)] = Step { pointer, ..Step::default() };
        Ok(())
    }
}
