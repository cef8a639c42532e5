//! Connections and transactions, on either database.

use std::borrow::Cow;
use std::path::Path;
use std::time::Duration;

use sqlx::postgres::{PgConnectOptions, PgPoolOptions};
use sqlx::sqlite::{SqliteConnectOptions, SqliteJournalMode, SqlitePoolOptions, SqliteSynchronous};
use sqlx::{ConnectOptions, PgPool, Postgres, Sqlite, SqlitePool, Transaction};

use super::StoreError;
use super::query::{Query, Target};
use crate::config::{DatabaseConfig, Durability};

const SQLITE_READERS: u32 = 4;
/// Each row count of a bulk statement is a statement of its own.
const CACHED_STATEMENTS: usize = 512;
const WAIT_FOR_CONNECTION: Duration = Duration::from_secs(10);

#[derive(Clone)]
pub enum Database {
    /// SQLite has one writer. Queueing for its connection is fairer and cheaper than its busy handler.
    Sqlite {
        readers: SqlitePool,
        writer: SqlitePool,
    },
    Postgres(PgPool),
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
        let options =
            url.parse::<PgConnectOptions>()?.statement_cache_capacity(CACHED_STATEMENTS).disable_statement_logging();
        // A pool would retry until its time-out and then hide the cause.
        let mut first = options.connect().await?;
        sqlx::migrate!("migrations/postgres").run(&mut first).await?;
        let pool =
            PgPoolOptions::new().max_connections(config.max_connections.get()).acquire_timeout(WAIT_FOR_CONNECTION);
        Ok(Self::Postgres(pool.connect_lazy_with(options)))
    }

    /// Whether other servers may be writing to it.
    pub fn is_shared(&self) -> bool {
        matches!(self, Self::Postgres(_))
    }

    /// A read. Writes go through `begin`.
    pub fn query(&self, sql: impl Into<Cow<'static, str>>) -> Query<'_> {
        Query::new(Target::Pool(self), sql.into())
    }

    pub async fn begin(&self) -> Result<Tx, StoreError> {
        Ok(match self {
            Self::Sqlite { writer, .. } => Tx::Sqlite(writer.begin_with("BEGIN IMMEDIATE").await?),
            Self::Postgres(pool) => Tx::Postgres(pool.begin().await?),
        })
    }

    pub async fn close(&self) {
        match self {
            Self::Sqlite { readers, writer } => {
                readers.close().await;
                writer.close().await;
            }
            Self::Postgres(pool) => pool.close().await,
        }
    }
}

impl Tx {
    pub fn query(&mut self, sql: impl Into<Cow<'static, str>>) -> Query<'_> {
        Query::new(Target::Tx(self), sql.into())
    }

    pub async fn commit(self) -> Result<(), StoreError> {
        match self {
            Self::Sqlite(tx) => tx.commit().await?,
            Self::Postgres(tx) => tx.commit().await?,
        }
        Ok(())
    }
}
