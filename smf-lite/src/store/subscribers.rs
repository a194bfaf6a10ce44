//! The SQLite database, which the core and the `subscriber` commands use at the same time.

use super::Subscriber;
use ids5g::{BitRate, Imsi, Rates};
use nas::aka::{Credentials, MAX_SQN, Secret};
use rusqlite::types::Type;
use rusqlite::{Connection, OptionalExtension, Row, Transaction, TransactionBehavior, params};
use std::fs::{DirBuilder, OpenOptions, Permissions};
use std::net::IpAddr;
use std::os::unix::fs::{DirBuilderExt, OpenOptionsExt, PermissionsExt};
use std::time::{Duration, SystemTime};
use std::{path::Path, str::FromStr};

const VERSION: u32 = 1;
/// "SMFL", which marks the file as this program's.
const APPLICATION: u32 = 0x534d_464c;
const SELECT: &str =
    "SELECT imsi, k, opc, amf, slices, dnns, ipv4, ipv6, uplink, downlink, forbidden_tacs, allowed_tacs,
    coalesce(sqn, 0) FROM subscriber LEFT JOIN sequence USING (imsi)";

/// Why the database did not do something.
#[derive(Debug, thiserror::Error)]
pub enum StoreError {
    /// The file cannot be made or opened.
    #[error(transparent)]
    Io(#[from] std::io::Error),
    /// SQLite failed.
    #[error("{0}")]
    Sqlite(String),
    /// The file belongs to another program.
    #[error("it is not a subscriber database")]
    Foreign,
    /// The file was written by a later release.
    #[error("it has schema version {0} and this release reads version {VERSION}; upgrade smf-lite")]
    Newer(u32),
    /// The subscriber at this index of a batch cannot be stored.
    #[error("{1}")]
    Conflict(usize, String),
    /// A subscriber to remove is not there.
    #[error("IMSI {0} is not a subscriber")]
    Unknown(Imsi),
    /// A subscriber has no sequence number left.
    #[error("the sequence numbers of {0} are used up")]
    Exhausted(Imsi),
}

impl From<rusqlite::Error> for StoreError {
    fn from(error: rusqlite::Error) -> Self {
        Self::Sqlite(error.to_string())
    }
}

type Result<T> = std::result::Result<T, StoreError>;

/// What [`Store::put`] did.
#[derive(Debug, Clone, Copy, Default, PartialEq, Eq)]
pub struct Written {
    /// New subscribers.
    pub added: usize,
    /// Subscribers that were there with other values.
    pub replaced: usize,
    /// Subscribers that were there with the same values.
    pub unchanged: usize,
}

/// An open subscriber database.
pub struct Store(Connection);

fn words<T: ToString>(list: &[T]) -> String {
    list.iter().map(T::to_string).collect::<Vec<_>>().join(" ")
}

fn parsed<T: FromStr>(row: &Row, index: usize) -> rusqlite::Result<Vec<T>> {
    let bad = |_| rusqlite::Error::FromSqlConversionFailure(index, Type::Text, "not a valid value".into());
    row.get::<_, Option<String>>(index)?
        .unwrap_or_default()
        .split_whitespace()
        .map(|word| word.parse().map_err(bad))
        .collect()
}

fn imsi(row: &Row) -> rusqlite::Result<Imsi> {
    parsed(row, 0)?.pop().ok_or(rusqlite::Error::InvalidColumnIndex(0))
}

fn subscriber(row: &Row) -> rusqlite::Result<Subscriber> {
    let rates = row.get::<_, Option<u64>>(8)?.zip(row.get::<_, Option<u64>>(9)?);
    Ok(Subscriber {
        imsi: imsi(row)?,
        credentials: Credentials { k: Secret(row.get(1)?), opc: Secret(row.get(2)?) },
        amf: row.get(3)?,
        slices: parsed(row, 4)?,
        dnns: parsed(row, 5)?,
        ipv4: parsed(row, 6)?.pop(),
        ipv6: parsed(row, 7)?.pop(),
        ambr: rates.map(|(uplink, downlink)| Rates { uplink: BitRate(uplink), downlink: BitRate(downlink) }),
        forbidden_tacs: parsed(row, 10)?,
        allowed_tacs: parsed(row, 11)?,
        sqn: row.get(12)?,
    })
}

impl Store {
    /// Opens the database, making it and its directory if need be. Only its owner can read the file afterwards.
    pub fn open(path: &Path) -> Result<Self> {
        if let Some(directory) = path.parent() {
            DirBuilder::new().recursive(true).mode(0o700).create(directory)?;
        }

        // An existing file is not opened here: closing it would drop the locks that SQLite holds in this process.
        if !path.exists() {
            OpenOptions::new().append(true).create(true).mode(0o600).open(path)?;
        }

        let store = Self(Connection::open(path)?);
        store.0.busy_timeout(Duration::from_secs(10))?;
        if store.version()? == 0 {
            let transaction = store.write()?;
            if store.version()? == 0 {
                transaction.execute_batch(include_str!("schema.sql"))?;
                transaction.pragma_update(None, "application_id", APPLICATION)?;
                transaction.pragma_update(None, "user_version", VERSION)?;
            }
            transaction.commit()?;
        }

        if path.metadata()?.permissions().mode() & 0o077 != 0 {
            std::fs::set_permissions(path, Permissions::from_mode(0o600))?;
        }

        // A commit has reached the kernel when it returns, which is what surviving `kill -9` takes.
        store.0.execute_batch("PRAGMA journal_mode = WAL; PRAGMA synchronous = NORMAL; PRAGMA secure_delete = ON")?;
        Ok(store)
    }

    /// The schema version; 0 for an empty file.
    fn version(&self) -> Result<u32> {
        let query = "SELECT application_id, user_version, (SELECT count(*) FROM sqlite_schema)
            FROM pragma_application_id, pragma_user_version";
        match self.0.query_row(query, [], |row| Ok((row.get(0)?, row.get(1)?, row.get::<_, u32>(2)?)))? {
            (0, 0, 0) => Ok(0),
            (APPLICATION, VERSION, _) => Ok(VERSION),
            (APPLICATION, version, _) => Err(StoreError::Newer(version)),
            _ => Err(StoreError::Foreign),
        }
    }

    fn write(&self) -> Result<Transaction<'_>> {
        Ok(Transaction::new_unchecked(&self.0, TransactionBehavior::Immediate)?)
    }

    /// Looks one subscriber up.
    pub fn get(&self, imsi: Imsi) -> Result<Option<Subscriber>> {
        let mut statement = self.0.prepare_cached(&format!("{SELECT} WHERE imsi = ?"))?;
        Ok(statement.query_row([imsi.to_string()], subscriber).optional()?)
    }

    /// Every subscriber, in the order of their IMSIs.
    pub fn list(&self) -> Result<Vec<Subscriber>> {
        Ok(self
            .0
            .prepare(&format!("{SELECT} ORDER BY imsi"))?
            .query_map([], subscriber)?
            .collect::<rusqlite::Result<_>>()?)
    }

    /// Stores all of `subscribers` or none. One that is there with other values is an error unless `replace` is set.
    pub fn put(&self, subscribers: &[Subscriber], replace: bool) -> Result<Written> {
        let transaction = self.write()?;
        let mut written = Written::default();
        for (index, new) in subscribers.iter().enumerate() {
            let imsi = new.imsi;
            match self.get(imsi)?.map(|old| Subscriber { sqn: new.sqn, ..old } == *new) {
                None => written.added += 1,
                Some(true) => written.unchanged += 1,
                Some(false) if replace => written.replaced += 1,
                Some(false) => {
                    let fault = format!("IMSI {imsi} is already there with other values; --replace overwrites it");
                    return Err(StoreError::Conflict(index, fault));
                }
            }
            self.upsert(new)?;
        }

        // Addresses are compared last, so that one batch can swap two of them.
        for (index, new) in subscribers.iter().enumerate().rev() {
            let addresses = new.ipv4.map(IpAddr::V4).into_iter().chain(new.ipv6.map(|net| net.network().into()));
            for address in addresses {
                if let Some(other) = self.owners(address)?.into_iter().find(|owner| *owner != new.imsi) {
                    return Err(StoreError::Conflict(index, format!("the address {address} also belongs to {other}")));
                }
            }
        }

        transaction.commit()?;
        Ok(written)
    }

    fn upsert(&self, new: &Subscriber) -> Result<()> {
        let statement =
            "INSERT INTO subscriber VALUES (?1, ?2, ?3, ?4, ?5, ?6, ?7, ?8, ?9, ?10, ?11, ?12) ON CONFLICT DO UPDATE
            SET (k, opc, amf, slices, dnns, ipv4, ipv6, uplink, downlink, forbidden_tacs, allowed_tacs)
            = (?2, ?3, ?4, ?5, ?6, ?7, ?8, ?9, ?10, ?11, ?12)";
        self.0.prepare_cached(statement)?.execute(params![
            new.imsi.to_string(),
            new.credentials.k.0,
            new.credentials.opc.0,
            new.amf,
            words(&new.slices),
            words(&new.dnns),
            new.ipv4.map(|address| address.to_string()),
            new.ipv6.map(|net| net.to_string()),
            new.ambr.map(|rates| rates.uplink.0),
            new.ambr.map(|rates| rates.downlink.0),
            words(&new.forbidden_tacs),
            words(&new.allowed_tacs),
        ])?;

        let statement = "INSERT INTO sequence VALUES (?1, ?2) ON CONFLICT DO UPDATE SET sqn = max(sqn, ?2)";
        self.0.prepare_cached(statement)?.execute(params![new.imsi.to_string(), new.sqn])?;
        Ok(())
    }

    /// Removes all of `imsis` or none.
    pub fn remove(&self, imsis: &[Imsi]) -> Result<()> {
        let transaction = self.write()?;
        for imsi in imsis {
            if self.0.prepare_cached("DELETE FROM subscriber WHERE imsi = ?")?.execute([imsi.to_string()])? == 0 {
                return Err(StoreError::Unknown(*imsi));
            }
        }
        Ok(transaction.commit()?)
    }

    /// Commits and returns a sequence number above every earlier one and above `seen`.
    pub(crate) fn next_sequence(&self, imsi: Imsi, seen: u64) -> Result<u64> {
        // The low five bits are the index IND, which stays 0 (TS 33.102 C.3.2).
        let statement = "INSERT INTO sequence VALUES (?1, (?2 | 31) + 1)
            ON CONFLICT DO UPDATE SET sqn = (max(sqn, ?2) | 31) + 1";
        self.0.prepare_cached(statement)?.execute(params![imsi.to_string(), seen])?;
        let sqn = self
            .0
            .prepare_cached("SELECT sqn FROM sequence WHERE imsi = ?")?
            .query_row([imsi.to_string()], |row| row.get(0))?;
        if sqn <= MAX_SQN { Ok(sqn) } else { Err(StoreError::Exhausted(imsi)) }
    }

    /// The subscribers whose static address, or the start of whose static prefix, is `address`.
    pub(crate) fn owners(&self, address: IpAddr) -> Result<Vec<Imsi>> {
        let (query, key) = match address {
            IpAddr::V4(_) => ("SELECT imsi FROM subscriber WHERE ipv4 = ? LIMIT 2", address.to_string()),
            IpAddr::V6(_) => ("SELECT imsi FROM subscriber WHERE ipv6 = ? LIMIT 2", format!("{address}/64")),
        };
        Ok(self.0.prepare_cached(query)?.query_map([key], imsi)?.collect::<rusqlite::Result<_>>()?)
    }

    /// Up to 2,000 subscribers that have been changed or removed since they were last returned.
    pub(crate) fn take_changes(&self) -> Result<Vec<Imsi>> {
        // Reading first spares the write lock, for which a running import would make the core wait.
        if !self.0.prepare_cached("SELECT 1 FROM changed")?.exists([])? {
            return Ok(Vec::new());
        }
        let statement = "DELETE FROM changed WHERE imsi IN (SELECT imsi FROM changed LIMIT 2000) RETURNING imsi";
        Ok(self.0.prepare_cached(statement)?.query_map([], imsi)?.filter_map(rusqlite::Result::ok).collect())
    }

    /// The Unix time that stands for a run which starts at `now`. It differs from the last even within one second.
    pub(crate) fn begin_run(&self, now: SystemTime) -> Result<u64> {
        let now = now.duration_since(SystemTime::UNIX_EPOCH).unwrap_or_default().as_secs();
        let transaction = self.write()?;
        transaction.execute("DELETE FROM changed", [])?;
        let started =
            transaction
                .query_row("UPDATE run SET started = max(started + 1, ?) RETURNING started", [now], |row| row.get(0))?;
        transaction.commit()?;
        Ok(started)
    }
}
