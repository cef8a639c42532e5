//! What a database says of itself, read with no migration and no write.

use std::path::Path;

use sqlx::migrate::Migrator;
use sqlx::postgres::PgConnectOptions;
use sqlx::sqlite::SqliteConnectOptions;
use sqlx::{ConnectOptions, Connection, query_scalar};

use super::{Cipher, MASTER_KEY_CHECK, RootSecret, SETTING, StoreError, fingerprint};

const LATEST_MIGRATION: &str = "SELECT MAX(version) FROM _sqlx_migrations";

pub struct Inspection {
    /// `None` before the first start.
    pub schema: Option<i64>,
    /// The one that this release migrates to.
    pub own_schema: i64,
    master_key_check: Option<String>,
}

/// The same steps on either driver's connection.
macro_rules! inspect {
    ($options:expr, $is_migrated:literal, $migrations:literal) => {{
        let mut connection = $options.disable_statement_logging().connect().await?;
        let mut found = Inspection::empty(&sqlx::migrate!($migrations));
        if query_scalar::<_, bool>($is_migrated).fetch_one(&mut connection).await? {
            found.schema = query_scalar(LATEST_MIGRATION).fetch_one(&mut connection).await?;
        }
        if found.schema.is_some() {
            found.master_key_check =
                query_scalar(SETTING).bind(MASTER_KEY_CHECK).fetch_optional(&mut connection).await?;
        }
        connection.close().await?;
        Ok(found)
    }};
}

impl Inspection {
    pub async fn of_url(url: &str) -> Result<Self, StoreError> {
        if url.starts_with("sqlite:") {
            return Self::of_file(url.parse::<SqliteConnectOptions>()?.get_filename()).await;
        }
        inspect!(
            url.parse::<PgConnectOptions>()?,
            "SELECT to_regclass('_sqlx_migrations') IS NOT NULL",
            "migrations/postgres"
        )
    }

    pub async fn of_file(path: &Path) -> Result<Self, StoreError> {
        if !path.try_exists().map_err(sqlx::Error::Io)? {
            return Ok(Self { schema: None, own_schema: 0, master_key_check: None });
        }
        // With no log beside it nobody has it open, and an ordinary reader would leave one behind.
        let is_at_rest = !Path::new(&format!("{}-wal", path.display())).exists();
        inspect!(
            SqliteConnectOptions::new().filename(path).read_only(true).immutable(is_at_rest),
            "SELECT EXISTS (SELECT 1 FROM sqlite_schema WHERE name = '_sqlx_migrations')",
            "migrations/sqlite"
        )
    }

    fn empty(migrator: &Migrator) -> Self {
        let own_schema = migrator.iter().map(|migration| migration.version).max().unwrap_or_default();
        Self { schema: None, own_schema, master_key_check: None }
    }

    pub fn has_master_key(&self) -> bool {
        self.master_key_check.is_some()
    }

    pub fn is_opened_by(&self, key: &RootSecret) -> bool {
        self.master_key_check == Some(fingerprint(&Cipher::new(key)))
    }
}
