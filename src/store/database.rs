//! Connections and transactions, on either database.

use std::borrow::Cow;
use std::collections::BTreeSet;
use std::path::Path;
use std::time::Duration;

use sqlx::sqlite::{SqliteConnectOptions, SqliteJournalMode, SqlitePoolOptions, SqliteSynchronous};
use sqlx::{ConnectOptions, Postgres, Sqlite, SqlitePool, Transaction};

use super::postgres::Walled;
use super::query::{Query, Target};
use super::{Id, StoreError, Timestamp, args};
use crate::config::{DatabaseConfig, Durability};

const SQLITE_READERS: u32 = 4;
/// Each row count of a bulk statement is a statement of its own.
pub const CACHED_STATEMENTS: usize = 512;
const WAIT_FOR_CONNECTION: Duration = Duration::from_secs(10);

#[derive(Clone)]
pub enum Database {
    /// SQLite has one writer. Queueing for its connection is fairer and cheaper than its busy handler.
    Sqlite {
        readers: SqlitePool,
        writer: SqlitePool,
    },
    Postgres(Walled),
}

pub enum Tx {
    Sqlite(Transaction<'static, Sqlite>),
    Postgres(Transaction<'static, Postgres>),
}

impl Database {
    pub async fn sqlite(options: SqliteConnectOptions, config: &DatabaseConfig) -> Result<Self, StoreError> {
        let options = options
            .create_if_missing(true)
            .journal_mode(SqliteJournalMode::Wal)
            .synchronous(match config.durability {
                Durability::PowerLoss => SqliteSynchronous::Full,
                Durability::Crash => SqliteSynchronous::Normal,
            })
            .pragma("secure_delete", "ON")
            .busy_timeout(WAIT_FOR_CONNECTION)
            .statement_cache_capacity(CACHED_STATEMENTS)
            .disable_statement_logging();
        let pool = |size| {
            SqlitePoolOptions::new()
                .max_connections(size)
                .test_before_acquire(false)
                .acquire_timeout(WAIT_FOR_CONNECTION * 3)
        };
        let writer = pool(1).idle_timeout(None).max_lifetime(None).connect_with(options.clone()).await?;
        sqlx::migrate!("migrations/sqlite").run(&writer).await?;
        let readers = pool(SQLITE_READERS).connect_lazy_with(options.pragma("query_only", "ON"));
        Ok(Self::Sqlite { readers, writer })
    }

    pub async fn sqlite_file(path: &Path, config: &DatabaseConfig) -> Result<Self, StoreError> {
        Self::sqlite(SqliteConnectOptions::new().filename(path), config).await
    }

    /// For reading a copy, which is neither migrated nor changed.
    pub async fn sqlite_copy(path: &Path) -> Result<Self, StoreError> {
        let pool = SqlitePool::connect_with(
            SqliteConnectOptions::new().filename(path).immutable(true).disable_statement_logging(),
        )
        .await?;
        Ok(Self::Sqlite { readers: pool.clone(), writer: pool })
    }

    pub async fn from_url(url: &str, config: &DatabaseConfig) -> Result<Self, StoreError> {
        match url.split_once(':') {
            Some(("sqlite", _)) => return Self::sqlite(url.parse()?, config).await,
            Some(("postgres" | "postgresql", _)) => {}
            _ => {
                return Err(
                    sqlx::Error::Configuration("the URL must start with postgres:// or sqlite://".into()).into()
                );
            }
        }
        let database = Self::Postgres(Walled::connect(url, config).await?);
        database.add_audit_partitions(Timestamp::now()).await?;
        Ok(database)
    }

    /// Whether other servers may be writing to it.
    pub fn is_shared(&self) -> bool {
        matches!(self, Self::Postgres(_))
    }

    /// A read. Writes go through `begin`.
    pub fn query(&self, sql: impl Into<Cow<'static, str>>) -> Query<'_> {
        Query::new(Target::Pool(self, None), sql.into())
    }

    pub async fn begin(&self) -> Result<Tx, StoreError> {
        self.begin_for(None).await
    }

    pub(super) async fn begin_for(&self, tenant: Option<Id>) -> Result<Tx, StoreError> {
        Ok(match self {
            Self::Sqlite { writer, .. } => Tx::Sqlite(writer.begin_with("BEGIN IMMEDIATE").await?),
            Self::Postgres(walled) => Tx::Postgres(
                walled.begin(if tenant.is_some() { &walled.pool } else { &walled.reserved }, tenant).await?,
            ),
        })
    }

    /// What was deleted or overwritten would otherwise linger in SQLite's log.
    pub async fn empty_log(&self) -> Result<(), StoreError> {
        if let Self::Sqlite { writer, .. } = self {
            sqlx::raw_sql("PRAGMA wal_checkpoint(TRUNCATE)").execute(writer).await?;
        }
        Ok(())
    }

    pub async fn close(&self) {
        match self {
            Self::Sqlite { readers, writer } => {
                readers.close().await;
                writer.close().await;
            }
            Self::Postgres(walled) => {
                walled.pool.close().await;
                walled.reserved.close().await;
            }
        }
    }
}

impl Tx {
    pub fn query(&mut self, sql: impl Into<Cow<'static, str>>) -> Query<'_> {
        Query::new(Target::Tx(self), sql.into())
    }

    /// Waits for any other transaction that holds one of these ids. SQLite has one writer anyway.
    pub async fn lock_ids(&mut self, ids: impl IntoIterator<Item = Id>) -> Result<(), StoreError> {
        if let Self::Postgres(_) = self {
            // In order, which rules out deadlock.
            let keys: BTreeSet<i64> = ids.into_iter().map(|id| id.uuid().as_u64_pair().1.cast_signed()).collect();
            let sql = "SELECT pg_advisory_xact_lock(column1) FROM (VALUES {rows}) AS wanted";
            self.query(sql).bulk(keys.into_iter().map(|key| args![key]).collect()).await?;
        }
        Ok(())
    }

    pub async fn commit(self) -> Result<(), StoreError> {
        match self {
            Self::Sqlite(tx) => tx.commit().await?,
            Self::Postgres(tx) => tx.commit().await?,
        }
        Ok(())
    }
}
