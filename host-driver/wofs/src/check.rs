//! Verifying a file system, and reclaiming what dead clients left. Others may go on using it.
//!
//! An object enters a file only by a commit of the session that made it. So once that session is
//! over, an object that no file has will never be in one.

use std::collections::{HashMap, HashSet};

use osd_initiator::protocol::record::{Condition, Level, Scope};
use osd_initiator::{Listing, Osd, Probed};

use crate::file::EXTENTS_AT_ONCE;
use crate::format::{INODES, Inode, LAST_SESSION, Place, SESSIONS};
use crate::objects::records;
use crate::session::{Session, maker};
use crate::{Error, Ino, Kind, Result, Wofs};

const INODES_AT_ONCE: usize = 1024;

/// What a check found and did.
#[derive(Clone, Debug, Default, PartialEq, Eq)]
#[non_exhaustive]
pub struct Report {
    /// The inodes of all kinds.
    pub inodes: u64,
    /// The objects that hold their data.
    pub objects: u64,
    /// The other clients whose lease still runs. What they may have left waits for a later check.
    pub clients: u64,
    /// The files without a name that dead clients had open, and that are now removed.
    pub files_reclaimed: u64,
    /// The objects that were in no file, and that are now removed.
    pub objects_reclaimed: u64,
    /// What is wrong. If anything is, no object has been removed for being in no file.
    pub damage: Vec<String>,
}

impl Wofs {
    /// Verifies names, maps and the presence of all data, and reclaims what crashes have left.
    /// It locks one file at a time.
    pub fn check(&self) -> Result<Report> {
        // If the first call finds the lease gone, the second begins a new session.
        self.renew().or_else(|_| self.renew())?;
        let session = self.session()?;
        let (last, sessions) = self.transact(|transaction| {
            let last = transaction.get::<u64>(LAST_SESSION)?.unwrap_or(0);
            Ok((last, transaction.list::<u64>(SESSIONS, 0, usize::MAX)?))
        })?;
        let mut alive = HashSet::new();
        for (number, _) in sessions {
            alive.extend((!self.expire(number)?).then_some(number));
        }

        let mut checker = Checker::new(self);
        checker.report.clients =
            alive.iter().filter(|number| **number != session.number).count() as u64;
        checker.visit_inodes()?;
        // Counts taken one after another add up only if nobody changed anything meanwhile.
        let latest = self.transact(|transaction| Ok(transaction.get::<u64>(LAST_SESSION)?))?;
        if checker.report.clients == 0 && latest == Some(last) {
            checker.compare_links()?;
        }
        if checker.report.damage.is_empty() {
            self.reclaim()?;
            checker.remove_strays(&session, |maker| maker <= last && !alive.contains(&maker))?;
        }
        Ok(Report { objects: checker.objects.len() as u64, ..checker.report })
    }
}

struct Checker<'a> {
    wofs: &'a Wofs,
    report: Report,
    /// The device and the number of each object that is in a file.
    objects: HashSet<(u16, u64)>,
    /// For each inode, the links that it states less those that were found.
    unexplained_links: HashMap<Ino, i64>,
}

impl<'a> Checker<'a> {
    fn new(wofs: &'a Wofs) -> Self {
        let unexplained_links = [(Ino::ROOT, -1)].into();
        Self { wofs, report: Report::default(), objects: HashSet::new(), unexplained_links }
    }

    fn visit_inodes(&mut self) -> Result<()> {
        let mut next = Some(0);
        while let Some(from) = next {
            let page: Vec<(u64, Inode)> = self
                .wofs
                .transact(|transaction| Ok(transaction.list(INODES, from, INODES_AT_ONCE)?))?;
            next = page.last().and_then(|(last, _)| last.checked_add(1));
            for (number, inode) in page {
                match self.visit(Ino(number), &inode) {
                    Ok(()) | Err(Error::Stale) => {}
                    Err(Error::Damaged(what)) => {
                        self.report.damage.push(format!("{}: {what}", Ino(number)))
                    }
                    Err(error) => return Err(error),
                }
            }
        }
        Ok(())
    }

    fn visit(&mut self, ino: Ino, inode: &Inode) -> Result<()> {
        if inode.links == 0 && self.wofs.remove_if_unkept(ino, None)? {
            self.report.files_reclaimed += 1;
            return Ok(());
        }
        self.report.inodes += 1;
        *self.unexplained_links.entry(ino).or_default() += i64::from(inode.links);
        self.wofs.stat(ino)?;
        match inode.kind {
            Kind::File => self.visit_file(ino),
            Kind::Directory => self.visit_directory(ino),
            _ => Ok(()),
        }
    }

    fn visit_directory(&mut self, directory: Ino) -> Result<()> {
        let entries = self.wofs.list(directory)?;
        let below = entries.iter().filter(|entry| entry.kind == Kind::Directory);
        let dots = below.map(|_| directory).chain([directory]);
        for linked in entries.iter().map(|entry| entry.ino).chain(dots) {
            *self.unexplained_links.entry(linked).or_default() -= 1;
        }
        Ok(())
    }

    /// Without the lock, an object could slip past by moving from the unread part to the read.
    fn visit_file(&mut self, file: Ino) -> Result<()> {
        let (lock, mut offset) = (self.wofs.lock(file, 0..u64::MAX)?, 0);
        while offset < lock.size() {
            let extents = self.wofs.transact(|transaction| {
                let (map, rest) = lock.verify(transaction, &(offset..u64::MAX))?;
                map.locate(transaction, &rest, EXTENTS_AT_ONCE)
            })?;
            offset += extents.iter().map(|extent| extent.length).sum::<u64>().max(1);
            let stored = extents.iter().filter_map(|extent| Some((extent.place?, extent.length)));
            self.objects.extend(stored.clone().map(|(place, _)| (place.device, place.object)));
            let wofs = self.wofs;
            let present = wofs.on_devices(stored, |osd, jobs| {
                jobs.iter().try_for_each(|&(place, length)| wofs.require_bytes(osd, place, length))
            });
            // Removing a file does not wait for its locks.
            present.or_else(|error| wofs.stat(file).and(Err(error)))?;
        }
        Ok(())
    }

    fn compare_links(&mut self) -> Result<()> {
        let mut wrong: Vec<_> = self.unexplained_links.iter().filter(|(_, by)| **by != 0).collect();
        wrong.sort();
        for (ino, by) in wrong {
            self.report.damage.push(
                match self.wofs.transact(|t| Ok(t.get::<Inode>(INODES.key(ino.0))?))? {
                    Some(_) => format!("{ino}: its count of links is off by {by}"),
                    None => format!("{ino}: it has a name, but does not exist"),
                },
            );
        }
        Ok(())
    }

    fn remove_strays(&mut self, session: &Session, is_over: impl Fn(u64) -> bool) -> Result<()> {
        let (wofs, partition) = (self.wofs, self.wofs.options.partition);
        // All that was seen must be durable, and no power cut may have come in between.
        wofs.first().with(|osd| wofs.flush_first(osd))?;
        wofs.transact(|transaction| wofs.fence(transaction, session))?;
        for (device, member) in (0..).zip(&wofs.members) {
            let mut next = Some(0);
            while let Some(from) = next {
                // A page at a time, so that the lease can be renewed in between.
                let page = member.with_retry(|osd| {
                    let listed =
                        osd.list_with(Listing::Objects(partition), from, &[]).take(1 << 14);
                    listed.map(|entry| Ok(entry?.id)).collect::<Result<Vec<_>>>()
                })?;
                next = page.last().and_then(|last| last.checked_add(1));
                for object in page {
                    if is_over(maker(object)) && !self.objects.contains(&(device, object)) {
                        let whole = Scope::Object(object);
                        member.with(|osd| {
                            Ok(osd.reset_records(partition, whole, Condition::None)?)
                        })?;
                        self.report.objects_reclaimed += 1;
                    }
                }
            }
            member.with(|osd| Ok(osd.flush()?))?;
        }
        Ok(())
    }
}

impl Wofs {
    /// The device's own check is what verifies the bytes.
    fn require_bytes(&self, osd: &mut Osd, place: Place, length: u64) -> Result<()> {
        let wanted = records(place, length);
        let mut runs =
            osd.probe(self.options.partition, Level::Runs(place.object, 0), wanted.first);
        match runs.next().transpose()? {
            Some(Probed::Run(run)) if run.first <= wanted.first && run.last >= wanted.last => {
                Ok(())
            }
            _ => Err(self.lacks(place)),
        }
    }
}
