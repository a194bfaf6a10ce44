//! The journal: what the next agent needs to know, written before each answer.
//!
//! A file is a header (`UPFJ`, the version and the tables' identity) and then records. A record is its length, its
//! CRC-32 and entries in postcard's encoding, and counts wholly or not at all. Numbers in headers are little-endian.
//! Compaction starts a new file, writes all live state into it bit by bit, marks it complete and deletes the older.

use std::borrow::Cow;
use std::fs::{self, File};
use std::io;
use std::net::{IpAddr, SocketAddr};
use std::os::fd::AsRawFd;
use std::os::unix::fs::{FileExt, OpenOptionsExt};
use std::path::{Path, PathBuf};

use serde::{Deserialize, Serialize};

use crate::agent::{Association, Errand};
use crate::catalog::Applications;
use crate::clock::Millis;
use crate::session::{Session, Tunnel};

/// The version of the format. Any change to [`Entry`] or to a type in it needs a new one, and a migration.
pub const VERSION: u32 = 1;

const MAGIC: &[u8; 4] = b"UPFJ";
const HEADER: usize = 16;
const RECORD_HEADER: usize = 8;
/// Disk space that is kept in hand for deletions and reports.
const RESERVE: u64 = 256 << 10;
/// The most bytes that wait in memory for a disk that refuses them.
const MAX_UNWRITTEN: usize = 64 << 20;

#[derive(Debug, Serialize, Deserialize)]
pub(crate) enum Entry<'a> {
    /// The Recovery Time Stamp.
    Started(u32),
    /// Older files are no longer needed.
    Complete,
    Association(Cow<'a, Association>),
    /// With all its sessions and requests.
    AssociationGone(u32),
    Session(Cow<'a, Session>),
    /// By slot.
    SessionGone(u32),
    Response {
        peer: SocketAddr,
        sequence: u32,
        digest: u64,
        at: Millis,
        #[serde(with = "serde_bytes")]
        bytes: &'a [u8],
    },
    Request {
        peer: SocketAddr,
        sequence: u32,
        errand: Errand,
        #[serde(with = "serde_bytes")]
        bytes: &'a [u8],
    },
    /// The request with this sequence number has been answered or given up.
    Settled(u32),
    Applications(Cow<'a, Applications>),
    /// Whether the path to a GTP-U peer has failed.
    Path(IpAddr, bool),
    /// Whether an End Marker is still to be sent on a tunnel.
    EndMarker(Tunnel, bool),
}

/// Why a journal cannot be used.
#[derive(Debug, PartialEq, Eq, thiserror::Error)]
#[non_exhaustive]
pub enum Damage {
    /// It does not start like one.
    #[error("it is not a journal")]
    NotAJournal,
    /// It was written in a format that this agent does not know.
    #[error("its format, version {0}, is unknown")]
    Version(u32),
    /// A record at this offset fails its checksum or cannot be decoded.
    #[error("the record at byte {0} is damaged")]
    Record(usize),
}

/// Passes on the entries of a file's whole records. Returns the identity, and the length without a torn last record.
pub(crate) fn read<'a>(bytes: &'a [u8], mut each: impl FnMut(Entry<'a>)) -> Result<(u64, usize), Damage> {
    let word = |at: usize| bytes.get(at..)?.first_chunk().copied().map(u32::from_le_bytes);
    let (Some(version), Some(low), Some(high), true) = (word(4), word(8), word(12), bytes.starts_with(MAGIC)) else {
        return Err(Damage::NotAJournal);
    };
    if version != VERSION {
        return Err(Damage::Version(version));
    }
    let mut at = HEADER;
    while let (Some(len), Some(crc)) = (word(at), word(at + 4))
        && let Some(mut entries) = bytes[at + RECORD_HEADER..].get(..len as usize)
    {
        if len == 0 || crc32fast::hash(entries) != crc {
            return Err(Damage::Record(at));
        }
        while !entries.is_empty() {
            let (entry, rest) = postcard::take_from_bytes(entries).map_err(|_| Damage::Record(at))?;
            each(entry);
            entries = rest;
        }
        at += RECORD_HEADER + len as usize;
    }
    Ok((u64::from(low) | u64::from(high) << 32, at))
}

/// Reads a whole journal file, sessions' rules included, and counts its entries.
pub fn read_all(bytes: &[u8]) -> Result<usize, Damage> {
    let mut count = 0;
    read(bytes, |entry| {
        if let Entry::Session(session) = entry {
            session.rules();
        }
        count += 1;
    })?;
    Ok(count)
}

fn path(dir: &Path, number: u32) -> PathBuf {
    dir.join(format!("journal.{number}"))
}

/// The journal's files, oldest first.
pub(crate) fn files(dir: &Path) -> io::Result<Vec<(u32, PathBuf)>> {
    let mut found = Vec::new();
    for entry in fs::read_dir(dir)? {
        let entry = entry?;
        let number = entry.file_name().to_str().and_then(|name| name.strip_prefix("journal.")?.parse().ok());
        found.extend(number.map(|number| (number, entry.path())));
    }
    found.sort();
    Ok(found)
}

/// The writing end.
pub(crate) struct Journal {
    dir: PathBuf,
    identity: u64,
    file: File,
    number: u32,
    len: u64,
    /// How far the file's blocks are allocated.
    allocated: u64,
    /// Bytes in files that compaction has not yet made needless.
    older: u64,
    /// The record being built.
    record: Vec<u8>,
    /// Entries were thrown away, so only a compaction makes the journal whole again.
    is_broken: bool,
}

impl Journal {
    /// Goes on at `len` in the file with this number, or starts that file if `len` is zero.
    pub fn open(dir: &Path, identity: u64, number: u32, len: u64, older: u64) -> io::Result<Self> {
        let options = File::options().write(true).create(true).truncate(false).mode(0o600).clone();
        let file = if len == 0 {
            // The header is there before the name is, so a crash leaves no half-made file.
            let unnamed = dir.join("journal.new");
            let file = options.open(&unnamed)?;
            file.write_all_at(&[&MAGIC[..], &VERSION.to_le_bytes(), &identity.to_le_bytes()].concat(), 0)?;
            fs::rename(unnamed, path(dir, number))?;
            file
        } else {
            options.open(path(dir, number))?
        };
        let len = len.max(HEADER as u64);
        if file.metadata()?.len() != len {
            file.set_len(len)?;
        }
        let (dir, record) = (dir.into(), vec![0; RECORD_HEADER]);
        Ok(Self { dir, identity, file, number, len, allocated: len, older, record, is_broken: false })
    }

    /// Adds an entry to the next record, and returns its size.
    pub fn append(&mut self, entry: &Entry<'_>) -> usize {
        let before = self.record.len();
        if let Err(error) = postcard::to_io(entry, &mut self.record) {
            warn_limited!("cannot encode a journal entry: {error}");
            self.record.truncate(before);
        }
        self.record.len() - before
    }

    /// Writes the record. If that fails, it is kept for the next try.
    pub fn flush(&mut self) -> io::Result<()> {
        let (header, entries) = self.record.split_at_mut(RECORD_HEADER);
        if entries.is_empty() {
            return Ok(());
        }
        header[..4].copy_from_slice(&(entries.len() as u32).to_le_bytes());
        header[4..].copy_from_slice(&crc32fast::hash(entries).to_le_bytes());
        let written = self.file.write_all_at(&self.record, self.len);
        if written.is_ok() {
            self.len += self.record.len() as u64;
        } else if self.record.len() > MAX_UNWRITTEN {
            self.is_broken = true;
        } else {
            return written;
        }
        self.record.truncate(RECORD_HEADER);
        self.record.shrink_to(1 << 20);
        written
    }

    /// Whether a request can be journalled without touching the reserve.
    pub fn has_room(&mut self) -> bool {
        let needed = self.len + self.record.len() as u64 + RESERVE;
        if self.allocated < needed {
            // A busy journal asks in larger steps, since each takes the file system a while.
            let mut ends = [(self.len / 16).clamp(RESERVE, 4 << 20), RESERVE].into_iter().map(|step| needed + step);
            self.allocated = ends.find(|&end| self.allocate(end).is_ok()).unwrap_or(self.allocated);
        }
        self.allocated >= needed && !self.is_broken
    }

    fn allocate(&self, end: u64) -> io::Result<()> {
        let (fd, more) = (self.file.as_raw_fd(), end - self.len);
        // SAFETY: the call takes only numbers.
        if unsafe { libc::fallocate(fd, libc::FALLOC_FL_KEEP_SIZE, self.len as i64, more as i64) } == 0 {
            return Ok(());
        }
        match io::Error::last_os_error() {
            error if error.raw_os_error() == Some(libc::EOPNOTSUPP) && self.free_space() > 4 * more => Ok(()),
            error => Err(error),
        }
    }

    fn free_space(&self) -> u64 {
        // SAFETY: the structure is plain integers, and the call fills it or leaves it zero.
        let space = unsafe {
            let mut space: libc::statvfs = std::mem::zeroed();
            libc::fstatvfs(self.file.as_raw_fd(), &raw mut space);
            space
        };
        space.f_bavail.saturating_mul(space.f_frsize)
    }

    /// The file's number and length, as the tables record them.
    pub fn position(&self) -> u64 {
        if self.is_broken { u64::MAX } else { u64::from(self.number) << 40 | self.len }
    }

    pub fn bytes(&self) -> u64 {
        self.older + self.len
    }

    /// Whether a compaction, which would write about `live` bytes, is due and has room.
    pub fn needs_compaction(&self, live: u64) -> bool {
        let room = self.free_space() + self.allocated.saturating_sub(self.len);
        // On a small disk it cannot wait for as much to become needless.
        let needless = if room < 2 * live + (4 << 20) { 64 << 10 } else { 4 << 20 };
        (self.is_broken || self.older != 0 || self.len > 2 * live + needless) && room > live + (32 << 10)
    }

    /// Starts the next file. All live state is then to be appended, and `complete` called.
    pub fn rotate(&mut self) -> io::Result<()> {
        self.flush()?;
        // This gives the reserve back, for the new file.
        self.file.set_len(self.len)?;
        self.allocated = self.len;
        let is_broken = self.is_broken;
        *self = Self { is_broken, ..Self::open(&self.dir, self.identity, self.number + 1, 0, self.bytes())? };
        self.has_room();
        Ok(())
    }

    /// Marks the newest file as complete and deletes the others, which can take a while, in the background.
    pub fn complete(&mut self) -> io::Result<()> {
        self.append(&Entry::Complete);
        self.flush()?;
        (self.older, self.is_broken) = (0, false);
        let mut needless = files(&self.dir)?;
        needless.retain(|&(number, _)| number < self.number);
        let delete = move || needless.into_iter().for_each(|(_, path)| drop(fs::remove_file(path)));
        std::thread::Builder::new().name("journal".into()).spawn(delete).map(drop)
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    /// A file with two records, and where the first ends.
    fn sample() -> (Vec<u8>, usize) {
        let dir = tempfile::tempdir().unwrap();
        let mut journal = Journal::open(dir.path(), 7, 1, 0, 0).unwrap();
        journal.append(&Entry::Started(5));
        journal.flush().unwrap();
        let first = journal.bytes() as usize;
        journal.append(&Entry::SessionGone(300));
        journal.append(&Entry::Settled(9));
        journal.flush().unwrap();
        (fs::read(path(dir.path(), 1)).unwrap(), first)
    }

    #[test]
    fn a_torn_record_is_left_out_wholly() {
        let (bytes, first) = sample();
        assert_eq!(read_all(&bytes), Ok(3));
        for cut in first..bytes.len() {
            assert_eq!((read_all(&bytes[..cut]), read(&bytes[..cut], drop)), (Ok(1), Ok((7, first))));
        }
    }

    /// Written by version 1 with every kind of entry. It must stay readable, and is never made again.
    const VERSION_1: &[u8] = include_bytes!("../fixtures/journal-version-1");

    #[test]
    fn a_journal_of_version_1_opens_whole() {
        let (mut entries, mut sessions) = (Vec::new(), std::collections::BTreeMap::new());
        assert_eq!(read(VERSION_1, |entry| entries.push(entry)).unwrap().1, VERSION_1.len());
        assert_eq!(entries.iter().map(std::mem::discriminant).collect::<std::collections::HashSet<_>>().len(), 12);
        for entry in entries {
            let bytes = postcard::to_stdvec(&entry).unwrap();
            assert!(VERSION_1.windows(bytes.len()).any(|stored| stored == bytes), "{entry:?} is encoded differently");
            if let Entry::Session(session) = entry {
                sessions.insert(session.cp_seid, session.into_owned());
            }
        }
        let session = sessions.values().next().unwrap();
        let (rules, rare) = (session.rules(), session.rare.as_ref().unwrap());
        assert_eq!(rules.prefixes(), ["198.19.0.2/32".parse().unwrap()]);
        assert_eq!((session.profile.dnn.as_deref(), session.profile.slice), (Some("internet"), Some((1, Some(42)))));
        assert_eq!((rare.inactivity, rare.reported, rare.lost.len()), (600, 1 << 9, 1));
        assert_eq!(session.usage[0].unreported(), [30, 32]);
        assert_eq!(session.usage[0].quota(&rules.urrs[0]), [None, None, Some(100_000 - 62)]);
    }

    #[test]
    fn no_flipped_bit_goes_unnoticed() {
        let (bytes, _) = sample();
        for bit in 0..bytes.len() * 8 {
            let mut damaged = bytes.clone();
            damaged[bit / 8] ^= 1 << (bit % 8);
            assert_ne!(read(&damaged, drop), Ok((7, bytes.len())), "bit {bit}");
        }
    }
}
