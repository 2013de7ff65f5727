//! Directories and their entries. Each call is one transaction.

use osd_models::{Directory, Entry, Transaction};

use crate::error::ensure;
use crate::format::{Inode, entries};
use crate::objects::NAME_HEADROOM;
use crate::{Attributes, Error, Ino, Kind, NewInode, Result, Wofs, inode};

const MAX_TARGET: usize = 4095;
const SET_GROUP: u16 = 0o2000;
/// The way up from a directory's new parent must fit a batch.
const MAX_DEPTH: usize = 1000;

/// An entry of a directory.
#[derive(Clone, Debug, PartialEq, Eq)]
#[non_exhaustive]
pub struct DirectoryEntry {
    /// The name.
    pub name: Vec<u8>,
    /// The inode.
    pub ino: Ino,
    /// What that is.
    pub kind: Kind,
}

impl DirectoryEntry {
    fn of(entry: Entry) -> Result<Self> {
        let malformed = |_| Error::Damaged(format!("the entry {}", entry.name.escape_ascii()));
        let (ino, kind) = postcard::from_bytes(&entry.value).map_err(malformed)?;
        Ok(Self { name: entry.name, ino, kind })
    }
}

/// What a rename does if the new name exists.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
#[non_exhaustive]
pub enum Rename {
    /// It removes that entry.
    Replace,
    /// It fails.
    NoReplace,
    /// It swaps the two, and needs both.
    Exchange,
}

impl Wofs {
    /// Finds a name.
    pub fn lookup(&self, directory: Ino, name: &[u8]) -> Result<Attributes> {
        self.transact(|transaction| match find(transaction, directory, name)? {
            Some(found) => inode::attributes(transaction, found.ino),
            None => load_directory(transaction, directory).and(Err(Error::NotFound)),
        })
    }

    /// Follows names between slashes from the top directory, but no symbolic links.
    pub fn resolve(&self, path: &[u8]) -> Result<Attributes> {
        let mut names = path.split(|byte| *byte == b'/').filter(|name| !matches!(*name, [] | b"."));
        names.try_fold(self.stat(Ino::ROOT)?, |directory, name| match name {
            b".." => self.stat(self.parent(directory.ino)?),
            _ => self.lookup(directory.ino, name),
        })
    }

    /// The directory above a directory. That of the top one is itself.
    pub fn parent(&self, directory: Ino) -> Result<Ino> {
        self.transact(|transaction| Ok(load_directory(transaction, directory)?.parent))
    }

    /// All entries, without `.` and `..`. One that exists throughout is listed once.
    pub fn list(&self, directory: Ino) -> Result<Vec<DirectoryEntry>> {
        self.transact(|transaction| {
            let listed = entries(directory).list(transaction)?;
            load_directory(transaction, directory)?;
            listed.into_iter().map(DirectoryEntry::of).collect()
        })
    }

    /// Makes an inode and its name.
    pub fn create(&self, directory: Ino, name: &[u8], new: NewInode<'_>) -> Result<Attributes> {
        ensure(new.target.len() <= MAX_TARGET, Error::NameTooLong)?;
        let fitting = (new.kind == Kind::Symlink) != new.target.is_empty();
        ensure(fitting, Error::Invalid("symbolic links, and they alone, have a target"))?;
        self.require_room(NAME_HEADROOM)?;
        let ino = Ino(self.session()?.new_id()?);
        self.change(|transaction| {
            let (parent, mut new) = (load_directory(transaction, directory)?, new);
            if parent.mode & SET_GROUP != 0 {
                new.gid = parent.gid;
                new.mode |= if new.kind == Kind::Directory { SET_GROUP } else { 0 };
            }
            inode::add(transaction, ino, directory, &new);
            attach(transaction, directory, name, ino, new.kind)?;
            inode::attributes(transaction, ino)
        })
    }

    /// Gives a file another name.
    pub fn link(&self, ino: Ino, directory: Ino, name: &[u8]) -> Result<Attributes> {
        self.require_room(NAME_HEADROOM)?;
        self.change(|transaction| {
            let Inode { kind, links, .. } = inode::load(transaction, ino)?;
            ensure(kind != Kind::Directory, Error::IsADirectory)?;
            ensure(links < u32::MAX, Error::TooLarge("the file has too many names"))?;
            attach(transaction, directory, name, ino, kind)?;
            inode::update(transaction, ino, |inode| inode.links += 1)?;
            inode::attributes(transaction, ino)
        })
    }

    /// Removes a name that is not a directory's.
    pub fn unlink(&self, directory: Ino, name: &[u8]) -> Result<()> {
        self.remove(directory, name, false)
    }

    /// Removes an empty directory.
    pub fn remove_directory(&self, directory: Ino, name: &[u8]) -> Result<()> {
        self.remove(directory, name, true)
    }

    /// Moves an entry from one directory and name to another.
    pub fn rename(&self, from: (Ino, &[u8]), to: (Ino, &[u8]), how: Rename) -> Result<()> {
        let keeper = self.session()?.number;
        self.change(|transaction| {
            let moved = find(transaction, from.0, from.1)?.ok_or(Error::NotFound)?;
            match (find(transaction, to.0, to.1)?, how) {
                (None, Rename::Exchange) => return Err(Error::NotFound),
                (Some(_), Rename::NoReplace) => return Err(Error::Exists),
                (Some(other), _) if other.ino == moved.ino => return Ok(()),
                (Some(other), Rename::Exchange) => {
                    detach(transaction, from.0, &moved)?;
                    detach(transaction, to.0, &other)?;
                    settle(transaction, &other, from)?;
                }
                (other, _) => {
                    if let Some(other) = other {
                        let directory = moved.kind == Kind::Directory;
                        self.drop_name(transaction, to.0, &other, directory, keeper)?;
                    }
                    detach(transaction, from.0, &moved)?;
                }
            }
            settle(transaction, &moved, to)
        })
    }

    fn remove(&self, parent: Ino, name: &[u8], directory: bool) -> Result<()> {
        let keeper = self.session()?.number;
        self.change(|transaction| {
            let found = find(transaction, parent, name)?.ok_or(Error::NotFound)?;
            self.drop_name(transaction, parent, &found, directory, keeper)
        })
    }

    /// Removes an entry that must be a directory, or must not, and the inode with its last name.
    fn drop_name(
        &self,
        transaction: &mut Transaction<'_>,
        parent: Ino,
        entry: &DirectoryEntry,
        directory: bool,
        keeper: u64,
    ) -> Result<()> {
        match (directory, entry.kind == Kind::Directory) {
            (true, true) => ensure(entries(entry.ino).was_empty(transaction)?, Error::NotEmpty)?,
            (true, false) => return Err(Error::NotADirectory),
            (false, true) => return Err(Error::IsADirectory),
            (false, false) => {}
        }
        detach(transaction, parent, entry)?;
        let links = inode::load(transaction, entry.ino)?.links.saturating_sub(1);
        if directory || links == 0 && !self.held.lock().contains_key(&entry.ino) {
            return inode::destroy(transaction, entry.ino);
        }
        inode::update(transaction, entry.ino, |inode| (inode.links, inode.keeper) = (links, keeper))
    }
}

fn load_directory(transaction: &mut Transaction<'_>, ino: Ino) -> Result<Inode> {
    let inode = inode::load(transaction, ino)?;
    ensure(inode.kind == Kind::Directory, Error::NotADirectory).map(|()| inode)
}

fn check_name(name: &[u8]) -> Result<()> {
    ensure(name.len() <= Directory::MAX_NAME, Error::NameTooLong)?;
    let odd = matches!(name, b"." | b"..") || name.iter().any(|byte| matches!(byte, b'/' | 0));
    ensure(!odd, Error::Invalid("a name is not . or .., and has no slash or NUL"))
}

fn find(
    transaction: &mut Transaction<'_>,
    directory: Ino,
    name: &[u8],
) -> Result<Option<DirectoryEntry>> {
    check_name(name)?;
    entries(directory).lookup(transaction, name)?.map(DirectoryEntry::of).transpose()
}

fn attach(
    transaction: &mut Transaction<'_>,
    directory: Ino,
    name: &[u8],
    ino: Ino,
    kind: Kind,
) -> Result<()> {
    check_name(name)?;
    let value = postcard::to_allocvec(&(ino, kind)).expect("it is plain data");
    entries(directory).create(transaction, name, &value)?;
    note_entry(transaction, directory, kind, 1)
}

fn detach(transaction: &mut Transaction<'_>, directory: Ino, entry: &DirectoryEntry) -> Result<()> {
    entries(directory).remove(transaction, &entry.name)?;
    note_entry(transaction, directory, entry.kind, -1)
}

/// Also binds the transaction to the directory's existence.
fn note_entry(
    transaction: &mut Transaction<'_>,
    directory: Ino,
    kind: Kind,
    added: i32,
) -> Result<()> {
    let links = load_directory(transaction, directory)?.links.saturating_add_signed(added);
    if kind == Kind::Directory {
        inode::update(transaction, directory, |inode| inode.links = links)?;
    }
    inode::mark_modified(transaction, directory);
    Ok(())
}

/// Gives a detached entry its new name.
fn settle(
    transaction: &mut Transaction<'_>,
    entry: &DirectoryEntry,
    to: (Ino, &[u8]),
) -> Result<()> {
    // The way up is part of the condition, so two renames cannot close a loop between them.
    let mut above = if entry.kind == Kind::Directory { to.0 } else { Ino::ROOT };
    for _ in 0..MAX_DEPTH {
        ensure(above != entry.ino, Error::Invalid("a directory cannot move into itself"))?;
        if above == Ino::ROOT {
            attach(transaction, to.0, to.1, entry.ino, entry.kind)?;
            return inode::update(transaction, entry.ino, |inode| inode.parent = to.0);
        }
        above = load_directory(transaction, above)?.parent;
    }
    Err(Error::Invalid("a directory cannot move deeper than 1000 levels"))
}
