//! The SQLite database, which the core and the `subscriber` commands use at the same time.

use super::Subscriber;
use super::Subscription;
use ids5g::{BitRate, Imsi, Rates};
use ipnet::IpNet;
use nas::aka::{Credentials, MAX_SQN, Secret};
use rusqlite::types::Type;
use rusqlite::{Connection, OptionalExtension, Row, Transaction, TransactionBehavior, params};
use std::fs::{DirBuilder, OpenOptions, Permissions};
use std::net::IpAddr;
use std::os::unix::fs::{DirBuilderExt, OpenOptionsExt, PermissionsExt};
use std::time::{Duration, SystemTime};
use std::{path::Path, str::FromStr};

/// What takes the schema from each version to the next, starting with an empty file.
const MIGRATIONS: [&str; 2] = [include_str!("schema.sql"), include_str!("migration_2.sql")];
const VERSION: u32 = MIGRATIONS.len() as u32;
/// "SMFL", which marks the file as this program's.
const APPLICATION: u32 = 0x534d_464c;
const SELECT: &str =
    "SELECT imsi, k, opc, amf, slices, dnns, ipv4, ipv6, uplink, downlink, forbidden_tacs, allowed_tacs,
    coalesce(sqn, 0), authentication, default_slices, routes FROM subscriber LEFT JOIN sequence USING (imsi)";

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

fn subscription(row: &Row) -> rusqlite::Result<Subscription> {
    Ok(Subscription {
        subscriber: subscriber(row)?,
        authentication: parsed(row, 13)?.pop().unwrap_or_default(),
        default_slices: parsed(row, 14)?,
        routes: parsed(row, 15)?,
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
        if store.version()? < VERSION {
            store.migrate()?;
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
            (APPLICATION, version @ 1..=VERSION, _) => Ok(version),
            (APPLICATION, version, _) => Err(StoreError::Newer(version)),
            _ => Err(StoreError::Foreign),
        }
    }

    /// All steps or none. Another process may have taken them while this one waited for the lock.
    fn migrate(&self) -> Result<()> {
        let transaction = self.write()?;
        for migration in MIGRATIONS.iter().skip(self.version()? as usize) {
            transaction.execute_batch(migration)?;
        }
        transaction.pragma_update(None, "application_id", APPLICATION)?;
        transaction.pragma_update(None, "user_version", VERSION)?;
        Ok(transaction.commit()?)
    }

    fn write(&self) -> Result<Transaction<'_>> {
        Ok(Transaction::new_unchecked(&self.0, TransactionBehavior::Immediate)?)
    }

    /// Looks one subscriber up.
    pub fn get(&self, imsi: Imsi) -> Result<Option<Subscriber>> {
        Ok(self.subscription(imsi)?.map(|found| found.subscriber))
    }

    /// The same with its further values.
    pub fn subscription(&self, imsi: Imsi) -> Result<Option<Subscription>> {
        let mut statement = self.0.prepare_cached(&format!("{SELECT} WHERE imsi = ?"))?;
        Ok(statement.query_row([imsi.to_string()], subscription).optional()?)
    }

    /// Every subscriber, in the order of their IMSIs.
    pub fn list(&self) -> Result<Vec<Subscriber>> {
        Ok(self.subscriptions()?.into_iter().map(|found| found.subscriber).collect())
    }

    /// The same with their further values.
    pub fn subscriptions(&self) -> Result<Vec<Subscription>> {
        let mut statement = self.0.prepare(&format!("{SELECT} ORDER BY imsi"))?;
        Ok(statement.query_map([], subscription)?.collect::<rusqlite::Result<_>>()?)
    }

    /// Stores all of `subscribers` or none. One that is there with other values is an error unless `replace` is set.
    /// Its further values stay as they are.
    pub fn put(&self, subscribers: &[Subscriber], replace: bool) -> Result<Written> {
        let whole = |subscriber: &Subscriber| {
            let stored = self.subscription(subscriber.imsi)?.unwrap_or_else(|| subscriber.clone().into());
            Ok(Subscription { subscriber: subscriber.clone(), ..stored })
        };
        self.put_subscriptions(&subscribers.iter().map(whole).collect::<Result<Vec<_>>>()?, replace)
    }

    /// The same with their further values.
    pub fn put_subscriptions(&self, subscriptions: &[Subscription], replace: bool) -> Result<Written> {
        let transaction = self.write()?;
        let mut written = Written::default();
        for (index, new) in subscriptions.iter().enumerate() {
            let Subscriber { imsi, sqn, .. } = new.subscriber;
            let is_same =
                |old: Subscription| Subscription { subscriber: Subscriber { sqn, ..old.subscriber }, ..old } == *new;
            match self.subscription(imsi)?.map(is_same) {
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
        for (index, Subscription { subscriber: new, .. }) in subscriptions.iter().enumerate().rev() {
            let addresses = new.ipv4.map(IpAddr::V4).into_iter().chain(new.ipv6.map(|net| net.network().into()));
            for address in addresses {
                if let Some(other) = self.owners(address)?.into_iter().find(|owner| *owner != new.imsi) {
                    return Err(StoreError::Conflict(index, format!("the address {address} also belongs to {other}")));
                }
            }
        }

        self.check_routes(subscriptions)?;
        transaction.commit()?;
        Ok(written)
    }

    /// No route of a subscriber in `batch` may overlap another subscriber's.
    fn check_routes(&self, batch: &[Subscription]) -> Result<()> {
        if batch.iter().all(|new| new.routes.is_empty()) {
            return Ok(());
        }
        let mut routes = Vec::<(IpNet, Imsi)>::new();
        let mut statement = self.0.prepare("SELECT imsi, routes FROM subscriber WHERE routes != ''")?;
        for row in statement.query_map([], |row| Ok((imsi(row)?, parsed(row, 1)?)))? {
            let (owner, own) = row?;
            routes.extend(own.into_iter().map(|route| (route, owner)));
        }

        // In this order the routes within a route follow it.
        routes.sort_by_key(|(route, _)| (route.network(), route.prefix_len()));
        let mut enclosing: Option<(IpNet, Imsi)> = None;
        for (route, owner) in routes {
            match enclosing.filter(|(outer, _)| outer.contains(&route)) {
                None => enclosing = Some((route, owner)),
                Some((_, other)) if other == owner => {}
                Some((outer, other)) => {
                    let index = batch.iter().rposition(|new| [owner, other].contains(&new.subscriber.imsi));
                    let fault = format!("the route {route} of {owner} overlaps the route {outer} of {other}");
                    return Err(StoreError::Conflict(index.unwrap_or(0), fault));
                }
            }
        }
        Ok(())
    }

    fn upsert(&self, subscription: &Subscription) -> Result<()> {
        let new = &subscription.subscriber;
        let statement =
            "INSERT INTO subscriber VALUES (?1, ?2, ?3, ?4, ?5, ?6, ?7, ?8, ?9, ?10, ?11, ?12, ?13, ?14, ?15)
            ON CONFLICT DO UPDATE SET (k, opc, amf, slices, dnns, ipv4, ipv6, uplink, downlink, forbidden_tacs,
                allowed_tacs, authentication, default_slices, routes)
                = (?2, ?3, ?4, ?5, ?6, ?7, ?8, ?9, ?10, ?11, ?12, ?13, ?14, ?15)";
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
            subscription.authentication.to_string(),
            words(&subscription.default_slices),
            words(&subscription.routes),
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

    /// Commits and returns the next sequence number. `seen` is the highest that the SIM says it has accepted.
    ///
    /// The count follows the SIM down as well as up, since a SIM refuses a jump that is too large (TS 33.102 6.3.5). For
    /// the same reason a count that has run out starts again: the SIM need not be anywhere near it.
    pub(crate) fn next_sequence(&self, imsi: Imsi, seen: Option<u64>) -> Result<u64> {
        // The low five bits are the index IND, which stays 0 (TS 33.102 C.3.2).
        if seen.is_some_and(|seen| seen | 31 >= MAX_SQN) {
            return Err(StoreError::Exhausted(imsi));
        }
        let statement = "INSERT INTO sequence VALUES (?1, (coalesce(?2, 0) | 31) + 1)
            ON CONFLICT DO UPDATE SET sqn = max(((coalesce(?2, sqn) | 31) + 1) & ?3, 32)";
        self.0.prepare_cached(statement)?.execute(params![imsi.to_string(), seen, MAX_SQN])?;

        let mut statement = self.0.prepare_cached("SELECT sqn FROM sequence WHERE imsi = ?")?;
        Ok(statement.query_row([imsi.to_string()], |row| row.get(0))?)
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
