//! Inodes: their attributes, their beginning and their end.

use std::time::{Duration, SystemTime, UNIX_EPOCH};

use osd_models::Transaction;

use crate::error::ensure;
use crate::format::{
    GARBAGE, Garbage, INODES, Inode, MAPS, Map, SESSIONS, TIMES, Time, Times, claims,
};
use crate::{Error, Ino, Kind, Result, Wofs, tree};

const PERMISSIONS: u16 = 0o7777;
const NANOS: u128 = 1_000_000_000;

/// What `stat` tells.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
#[non_exhaustive]
pub struct Attributes {
    /// The inode.
    pub ino: Ino,
    /// What it is.
    pub kind: Kind,
    /// The permission bits.
    pub mode: u16,
    /// The owner.
    pub uid: u32,
    /// The group.
    pub gid: u32,
    /// The number of its names, and for a directory of `.` and `..` too.
    pub links: u32,
    /// The bytes of a file, or of a link's target.
    pub size: u64,
    /// Reading does not change it.
    pub accessed: SystemTime,
    /// When the contents last changed.
    pub modified: SystemTime,
    /// When anything last changed.
    pub changed: SystemTime,
}

/// The attributes to set. Start from the default, which sets none.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq)]
#[non_exhaustive]
pub struct Changes {
    /// The permission bits.
    pub mode: Option<u16>,
    /// The owner.
    pub uid: Option<u32>,
    /// The group.
    pub gid: Option<u32>,
    /// The time of access.
    pub accessed: Option<SystemTime>,
    /// The time of modification.
    pub modified: Option<SystemTime>,
}

/// An inode to create.
#[derive(Clone, Copy, Debug)]
#[non_exhaustive]
pub struct NewInode<'a> {
    /// What it is.
    pub kind: Kind,
    /// The permission bits.
    pub mode: u16,
    /// The owner.
    pub uid: u32,
    /// The group.
    pub gid: u32,
    /// What a symbolic link points to.
    pub target: &'a [u8],
}

impl NewInode<'_> {
    /// One that belongs to the caller.
    pub fn new(kind: Kind, mode: u16) -> Self {
        let (uid, gid) = (rustix::process::geteuid().as_raw(), rustix::process::getegid().as_raw());
        Self { kind, mode, uid, gid, target: &[] }
    }
}

impl Wofs {
    /// An inode's attributes.
    pub fn stat(&self, ino: Ino) -> Result<Attributes> {
        self.transact(|transaction| attributes(transaction, ino))
    }

    /// Sets attributes, and returns them all. Permissions are the caller's to check.
    pub fn set_attributes(&self, ino: Ino, changes: Changes) -> Result<Attributes> {
        self.change(|transaction| {
            let old = attributes(transaction, ino)?;
            let inode = Inode {
                mode: changes.mode.unwrap_or(old.mode) & PERMISSIONS,
                uid: changes.uid.unwrap_or(old.uid),
                gid: changes.gid.unwrap_or(old.gid),
                accessed: stored(changes.accessed.unwrap_or(old.accessed)),
                ..load(transaction, ino)?
            };
            let modified = stored(changes.modified.unwrap_or(old.modified));
            transaction.put(INODES.key(ino.0), &inode);
            transaction.put(TIMES.key(ino.0), &Times { modified, changed: now() });
            attributes(transaction, ino)
        })
    }

    /// What a symbolic link points to.
    pub fn read_link(&self, link: Ino) -> Result<Vec<u8>> {
        let inode = self.transact(|transaction| load(transaction, link))?;
        ensure(inode.kind == Kind::Symlink, Error::Invalid("not a symbolic link"))?;
        Ok(inode.target)
    }

    /// Keeps a file, should this client remove its last name, until [`Self::release`].
    pub fn hold(&self, file: Ino) {
        *self.held.lock().entry(file).or_default() += 1;
    }

    /// Undoes one [`Self::hold`].
    pub fn release(&self, file: Ino) -> Result<()> {
        {
            let mut held = self.held.lock();
            if let Some(count @ 2..) = held.remove(&file) {
                held.insert(file, count - 1);
                return Ok(());
            }
        }
        let own = self.session.lock().as_ref().map(|session| session.number);
        own.map_or(Ok(()), |own| self.remove_if_unkept(file, Some(own)).map(drop))
    }

    /// Removes a file that has no name, if its keeper is `leaving` or has gone.
    pub(crate) fn remove_if_unkept(&self, file: Ino, leaving: Option<u64>) -> Result<bool> {
        self.transact(|transaction| {
            let inode = transaction.get::<Inode>(INODES.key(file.0))?;
            let Some(Inode { links: 0, keeper, .. }) = inode else { return Ok(false) };
            if leaving != Some(keeper) && transaction.get::<u64>(SESSIONS.key(keeper))?.is_some() {
                return Ok(false);
            }
            destroy(transaction, file).map(|()| true)
        })
    }
}

pub(crate) fn load(transaction: &mut Transaction<'_>, ino: Ino) -> Result<Inode> {
    transaction.get(INODES.key(ino.0))?.ok_or(Error::Stale)
}

pub(crate) fn attributes(transaction: &mut Transaction<'_>, ino: Ino) -> Result<Attributes> {
    transaction.fetch([INODES, TIMES, MAPS].map(|table| table.key(ino.0)))?;
    let Inode { kind, mode, uid, gid, links, accessed, target, .. } = load(transaction, ino)?;
    let Times { modified, changed } = times(transaction, ino)?;
    let size = match kind {
        Kind::File => tree::load(transaction, ino)?.size(),
        _ => target.len() as u64,
    };
    let [accessed, modified, changed] = [accessed, modified, changed].map(system_time);
    Ok(Attributes { ino, kind, mode, uid, gid, links, size, accessed, modified, changed })
}

fn times(transaction: &mut Transaction<'_>, ino: Ino) -> Result<Times> {
    let times = transaction.get(TIMES.key(ino.0))?;
    times.ok_or_else(|| Error::Damaged(format!("{ino} has no times")))
}

/// Writes a new inode that has one name.
pub(crate) fn add(transaction: &mut Transaction<'_>, ino: Ino, parent: Ino, new: &NewInode<'_>) {
    let NewInode { kind, mode, uid, gid, target } = *new;
    let (mode, links) = (mode & PERMISSIONS, if kind == Kind::Directory { 2 } else { 1 });
    let (accessed, target) = (now(), target.into());
    let inode = Inode { kind, mode, uid, gid, links, accessed, parent, target, keeper: 0 };
    transaction.put(INODES.key(ino.0), &inode);
    mark_modified(transaction, ino);
    if kind == Kind::File {
        transaction.put(MAPS.key(ino.0), &Map::default());
    }
}

/// Changes an inode, and notes the time.
pub(crate) fn update(
    transaction: &mut Transaction<'_>,
    ino: Ino,
    change: impl FnOnce(&mut Inode),
) -> Result<()> {
    transaction.fetch([INODES, TIMES].map(|table| table.key(ino.0)))?;
    let mut inode = load(transaction, ino)?;
    change(&mut inode);
    let times = Times { changed: now(), ..times(transaction, ino)? };
    transaction.put(INODES.key(ino.0), &inode);
    transaction.put(TIMES.key(ino.0), &times);
    Ok(())
}

/// The transaction must have seen that the inode exists.
pub(crate) fn mark_modified(transaction: &mut Transaction<'_>, ino: Ino) {
    let now = now();
    transaction.put(TIMES.key(ino.0), &Times { modified: now, changed: now });
}

/// Removes an inode at once, however large. Its data becomes garbage.
pub(crate) fn destroy(transaction: &mut Transaction<'_>, ino: Ino) -> Result<()> {
    let map = transaction.get::<Map>(MAPS.key(ino.0))?;
    if let Some(Map { height, root, .. }) = map.filter(|map| !map.root.is_empty()) {
        transaction.put(GARBAGE.key(ino.0), &vec![Garbage::Entries(height, root)]);
    }
    [INODES, TIMES, MAPS].into_iter().for_each(|table| transaction.delete(table.key(ino.0)));
    transaction.clear(claims(ino));
    Ok(())
}

fn now() -> Time {
    stored(SystemTime::now())
}

fn stored(time: SystemTime) -> Time {
    match time.duration_since(UNIX_EPOCH) {
        Ok(after) => after.as_nanos() as Time,
        Err(before) => -(before.duration().as_nanos() as Time),
    }
}

fn system_time(time: Time) -> SystemTime {
    let nanos = time.unsigned_abs();
    let span = Duration::new((nanos / NANOS) as u64, (nanos % NANOS) as u32);
    let time = if time < 0 { UNIX_EPOCH.checked_sub(span) } else { UNIX_EPOCH.checked_add(span) };
    time.unwrap_or(UNIX_EPOCH)
}
