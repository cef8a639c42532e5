//! The database, files, caches and encryption. Knows no domain.

mod batches;
mod blobs;
mod cache;
mod cipher;
mod data_dir;
mod database;
mod housekeeping;
mod id;
mod inspection;
mod node;
mod page;
mod postgres;
mod query;
mod redis;
mod tenant;
mod time;
pub mod transfer;
mod value;

use std::sync::Arc;
use std::time::Duration;

use axum::http::StatusCode;

pub use self::redis::Redis;
pub use batches::Pages;
pub use blobs::Blobs;
pub use cache::Cache;
pub use cipher::{Cipher, RootSecret, random_bytes, sha256};
pub use data_dir::DataDir;
pub use database::{Database, Tx};
pub use housekeeping::keep_house;
pub use id::Id;
pub use inspection::Inspection;
pub use node::Node;
pub use page::{List, Order, Page};
pub use query::Query;
pub use tenant::{TenantDb, TenantTx};
pub use time::{Timestamp, days};
pub use value::{Arg, Column, Json, Row};
pub(crate) use value::{args, text_column};

use crate::error::ApiError;

const MASTER_KEY_CHECK: &str = "master_key_check";
const DIRECTORY_KEY: &str = "directory_key";
const SETTING: &str = "SELECT value FROM installation WHERE name = $1";
const CACHED_TENANT_KEYS: usize = 10_000;

#[derive(Debug, thiserror::Error)]
pub enum StoreError {
    #[error("database: {0}")]
    Database(#[from] sqlx::Error),
    #[error("migration: {0}")]
    Migration(#[from] sqlx::migrate::MigrateError),
    #[error("file store: {0}")]
    Blob(#[from] object_store::Error),
    #[error("stored data is damaged: {0}")]
    Damaged(String),
    #[error("encryption failed")]
    Encryption,
    #[error("text cannot hold a NUL character")]
    Nul,
    #[error(
        "the master key is not the one that this database was created with; restore master.key or set PORTARIA_MASTER_KEY"
    )]
    WrongMasterKey,
}

impl StoreError {
    fn is_outage(&self) -> bool {
        match self {
            Self::Database(sqlx::Error::Io(_) | sqlx::Error::PoolTimedOut) => true,
            // PostgreSQL's classes for connections, resources and shutdowns; SQLite's codes for a full disk and a failed write.
            Self::Database(sqlx::Error::Database(cause)) => cause.code().is_some_and(|code| {
                (code.len() == 5 && ["08", "53", "57"].iter().any(|class| code.starts_with(class)))
                    || matches!(&*code, "13" | "778")
            }),
            _ => false,
        }
    }

    pub fn is_duplicate(&self) -> bool {
        matches!(self, Self::Database(sqlx::Error::Database(cause)) if cause.is_unique_violation())
    }
}

impl From<StoreError> for ApiError {
    fn from(error: StoreError) -> Self {
        match error {
            StoreError::Nul => Self::invalid(error),
            StoreError::Blob(object_store::Error::Generic { .. }) => {
                tracing::error!("{error}");
                Self::new(StatusCode::SERVICE_UNAVAILABLE, "file_store_unavailable", "the file store cannot be used")
            }
            _ if error.is_outage() => {
                tracing::error!("{error}");
                Self::new(
                    StatusCode::SERVICE_UNAVAILABLE,
                    "database_unavailable",
                    "the database is not answering, or is full",
                )
            }
            _ => Self::internal(error),
        }
    }
}

/// Held by services, never by a route: a route gets its `TenantDb` from the caller.
#[derive(Clone)]
pub struct Store {
    database: Database,
    master: Arc<Cipher>,
    directory: Arc<Cipher>,
    tenant_keys: Arc<quick_cache::sync::Cache<Id, Arc<Cipher>>>,
    redis: Option<Redis>,
}

impl Store {
    pub async fn open(database: Database, master_key: &RootSecret) -> Result<Self, StoreError> {
        let master = Cipher::new(master_key);
        let fingerprint = fingerprint(&master);
        let mut tx = database.begin().await?;
        tx.claim_setting(MASTER_KEY_CHECK, &fingerprint).await?;
        if tx.query(SETTING).bind(MASTER_KEY_CHECK).one().await?.get::<String>("value")? != fingerprint {
            return Err(StoreError::WrongMasterKey);
        }
        tx.claim_setting(DIRECTORY_KEY, &hex::encode(master.wrap_key(Id::NONE, &RootSecret::generate()?)?)).await?;
        let directory = Arc::new(Cipher::new(&directory_key(&mut tx, &master).await?));
        tx.commit().await?;
        let tenant_keys = Arc::new(quick_cache::sync::Cache::new(CACHED_TENANT_KEYS));
        Ok(Self { database, master: Arc::new(master), directory, tenant_keys, redis: None })
    }

    /// For what comes before a tenant is known, such as finding an e-mail address at sign-in.
    pub fn directory(&self) -> &Cipher {
        &self.directory
    }

    pub fn forget_key_of(&self, tenant: Id) {
        self.tenant_keys.remove(&tenant);
    }

    pub fn with_redis(self, redis: Option<Redis>) -> Self {
        Self { redis, ..self }
    }

    pub fn redis(&self) -> Option<&Redis> {
        self.redis.as_ref()
    }

    /// The database with no tenant, for work that spans tenants: finding a key, group commits, queues.
    pub fn across_tenants(&self) -> &Database {
        &self.database
    }

    pub async fn tenant(&self, id: Id) -> Result<Option<TenantDb>, StoreError> {
        if let Some(cipher) = self.tenant_keys.get(&id) {
            return Ok(Some(TenantDb::new(self.database.clone(), id, cipher)));
        }
        let sql = "SELECT wrapped_key FROM tenants WHERE id = $1";
        let Some(row) = self.database.query(sql).bind(id).optional().await? else {
            return Ok(None);
        };
        let secret = self.master.unwrap_key(id, &row.get::<Vec<u8>>("wrapped_key")?)?;
        let cipher = Arc::new(Cipher::new(&secret));
        self.tenant_keys.insert(id, Arc::clone(&cipher));
        Ok(Some(TenantDb::new(self.database.clone(), id, cipher)))
    }

    /// The transaction in which to insert a new tenant, and its key wrapped for that row.
    pub async fn new_tenant(&self) -> Result<(TenantTx, Vec<u8>), StoreError> {
        let (id, secret) = (Id::new(), RootSecret::generate()?);
        let mut tx = TenantDb::new(self.database.clone(), id, Arc::new(Cipher::new(&secret))).begin().await?;
        // A node that missed a rotation must not wrap a key with the old one.
        self.replace_master_check(tx.across_tenants(), &self.master).await?;
        Ok((tx, self.master.wrap_key(id, &secret)?))
    }

    /// Wraps every tenant's key anew, in one transaction. No data needs encrypting again. Returns how many there are.
    pub async fn rotate_master_key(self, new_key: &RootSecret) -> Result<usize, StoreError> {
        let (new, mut tx) = (Cipher::new(new_key), self.database.begin().await?);
        self.replace_master_check(&mut tx, &new).await?;
        let tenants = tx.query("SELECT id, wrapped_key FROM tenants").all().await?;
        for row in &tenants {
            let id = row.get("id")?;
            let wrapped = new.wrap_key(id, &self.master.unwrap_key(id, &row.get::<Vec<u8>>("wrapped_key")?)?)?;
            tx.query("UPDATE tenants SET wrapped_key = $2 WHERE id = $1").bind(id).bind(wrapped).execute().await?;
        }
        let directory = new.wrap_key(Id::NONE, &directory_key(&mut tx, &self.master).await?)?;
        tx.set_setting(DIRECTORY_KEY, &hex::encode(directory)).await?;
        tx.commit().await?;
        self.database.empty_log().await?;
        Ok(tenants.len())
    }

    async fn replace_master_check(&self, tx: &mut Tx, master: &Cipher) -> Result<(), StoreError> {
        let query =
            tx.query("UPDATE installation SET value = $3 WHERE name = $1 AND value = $2").bind(MASTER_KEY_CHECK);
        let is_ours = query.bind(fingerprint(&self.master)).bind(fingerprint(master)).execute().await? == 1;
        if is_ours { Ok(()) } else { Err(StoreError::WrongMasterKey) }
    }

    /// A fact about the installation as a whole.
    pub async fn setting(&self, name: &str) -> Result<Option<String>, StoreError> {
        let row = self.database.query(SETTING).bind(name).optional().await?;
        row.map(|row| row.get("value")).transpose()
    }

    /// Sets this installation's things apart on a server that it shares.
    pub async fn installation_id(&self) -> Result<String, StoreError> {
        let mut tx = self.database.begin().await?;
        tx.claim_setting("installation_id", &hex::encode(random_bytes::<8>()?)).await?;
        tx.commit().await?;
        self.setting("installation_id").await?.ok_or_else(|| StoreError::Damaged("the installation's id".into()))
    }

    /// Changes made by this process clear a cache at once. So do those of other nodes while Redis is up, and
    /// otherwise within its lifetime.
    pub fn cache<K: std::hash::Hash + Eq + Clone, V: Clone>(&self) -> Cache<K, V> {
        let mut cache =
            Cache::new(if self.database.is_shared() { Duration::from_millis(800) } else { Duration::from_secs(60) });
        cache.peers.clone_from(&self.redis);
        cache
    }
}

pub async fn is_master_key_of(database: &Database, key: &RootSecret) -> Result<bool, StoreError> {
    let query = database.query("SELECT name FROM installation WHERE name = $1 AND value = $2").bind(MASTER_KEY_CHECK);
    Ok(query.bind(fingerprint(&Cipher::new(key))).optional().await?.is_some())
}

async fn directory_key(tx: &mut Tx, master: &Cipher) -> Result<RootSecret, StoreError> {
    let wrapped: String = tx.query(SETTING).bind(DIRECTORY_KEY).one().await?.get("value")?;
    master.unwrap_key(Id::NONE, &hex::decode(wrapped).unwrap_or_default())
}

fn fingerprint(master: &Cipher) -> String {
    hex::encode(master.digest("master key check", b""))
}

impl Tx {
    pub async fn set_setting(&mut self, name: &str, value: &str) -> Result<(), StoreError> {
        let sql = "INSERT INTO installation (name, value) VALUES ($1, $2) ON CONFLICT (name) DO UPDATE SET value = $2";
        self.query(sql).bind(name).bind(value).execute().await.map(drop)
    }

    /// Sets an installation's fact unless it has a value; true if this call set it.
    pub async fn claim_setting(&mut self, name: &str, value: &str) -> Result<bool, StoreError> {
        let sql = "INSERT INTO installation (name, value) VALUES ($1, $2) ON CONFLICT (name) DO NOTHING";
        Ok(self.query(sql).bind(name).bind(value).execute().await? == 1)
    }
}
