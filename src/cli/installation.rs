//! The flags that name an installation, and opening it.

use std::path::{Path, PathBuf};

use anyhow::{Context, Result, ensure};
use clap::Args;
use secrecy::ExposeSecret;

use crate::config::{Config, Mistake};
use crate::store::{DataDir, Database, Redis, RootSecret, Store, StoreError};

#[derive(Args)]
pub struct Installation {
    /// Where the database, the files and the master key are kept [default: portaria-data]
    #[arg(long, value_name = "DIR")]
    data_dir: Option<PathBuf>,
    /// A TOML file of settings
    #[arg(long, value_name = "FILE")]
    config: Option<PathBuf>,
}

impl Installation {
    pub fn config(&self) -> Result<Config> {
        let mut config = Config::load(self.config_file())?;
        if let Some(data_dir) = &self.data_dir {
            config.server.data_dir.clone_from(data_dir);
        }
        Ok(config)
    }

    pub fn config_file(&self) -> Option<&Path> {
        self.config.as_deref()
    }

    /// For a step that reads the settings. Unless the database failed it, they did.
    pub fn blame_settings(&self, error: anyhow::Error) -> anyhow::Error {
        if error.is::<StoreError>() { error } else { Mistake::in_file(self.config_file(), format!("{error:#}")).into() }
    }

    /// For the commands that must not start a new installation by mistake.
    pub fn existing(&self) -> Result<(Config, DataDir)> {
        let config = self.config()?;
        let (folder, is_elsewhere) =
            (&config.server.data_dir, config.secrets.database_url.is_some() && config.secrets.master_key.is_some());
        ensure!(
            folder.is_dir() || is_elsewhere,
            Mistake::new(format!("there is no data folder at {}; name it with --data-dir", folder.display()))
        );
        let data = DataDir::create(folder)?;
        Ok((config, data))
    }
}

pub async fn open_database(config: &Config, data: &DataDir) -> Result<Database> {
    match &config.secrets.database_url {
        Some(url) => {
            Database::from_url(url.expose_secret(), &config.database).await.context("cannot open PORTARIA_DATABASE_URL")
        }
        None => Database::sqlite_file(&data.database(), &config.database)
            .await
            .with_context(|| format!("cannot open {}", data.database().display())),
    }
}

pub fn open_redis(config: &Config) -> Result<Option<Redis>> {
    let redis = config.secrets.redis_url.as_ref().map(|url| Redis::new(url.expose_secret())).transpose();
    redis.context(Mistake::new("PORTARIA_REDIS_URL must be a redis:// or rediss:// URL"))
}

pub async fn open_store(config: &Config, data: &DataDir) -> Result<Store> {
    let redis = open_redis(config)?;
    Ok(unlock(open_database(config, data).await?, config, data).await?.with_redis(redis))
}

pub fn master_key_in_environment(config: &Config) -> Result<Option<RootSecret>> {
    let key = config.secrets.master_key.as_ref().map(|text| RootSecret::from_hex(text.expose_secret()));
    key.map(|key| key.context(Mistake::new("PORTARIA_MASTER_KEY must be 64 hex digits"))).transpose()
}

pub async fn unlock(database: Database, config: &Config, data: &DataDir) -> Result<Store> {
    if let Some(key) = master_key_in_environment(config)? {
        return Ok(Store::open(database, &key).await?);
    }
    match Store::open(database.clone(), &data.master_key()?).await {
        // A rotation was cut short between its commit and the renaming of its file.
        Err(StoreError::WrongMasterKey) if data.is_rotating() => {
            let store = Store::open(database, &data.next_master_key()?).await?;
            data.adopt_next_master_key().map(|()| store)
        }
        opened => Ok(opened?),
    }
}
