//! The folder that holds an embedded installation.

use std::fs::{self, DirBuilder, File, TryLockError};
use std::io::{ErrorKind, Write};
use std::os::unix::fs::DirBuilderExt;
use std::path::{Path, PathBuf};

use anyhow::{Context, Result, bail};

use super::{Id, RootSecret};

const LOCK: &str = "lock";
const MASTER_KEY: &str = "master.key";
const NEXT_MASTER_KEY: &str = "master.key.next";

pub struct DataDir(PathBuf);

impl DataDir {
    /// It need not exist.
    pub fn at(path: &Path) -> Self {
        Self(path.to_owned())
    }

    pub fn create(path: &Path) -> Result<Self> {
        let folder = Self::at(path);
        let made = DirBuilder::new().recursive(true).mode(0o700).create(folder.blobs());
        made.with_context(|| format!("cannot create the data folder {}", path.display()))?;
        Ok(folder)
    }

    pub fn database(&self) -> PathBuf {
        self.0.join("portaria.db")
    }

    pub fn blobs(&self) -> PathBuf {
        self.0.join("blobs")
    }

    pub fn index(&self) -> PathBuf {
        self.0.join("index")
    }

    pub fn index_replica(&self) -> PathBuf {
        self.0.join("index-replica")
    }

    /// Held while a server runs. The system releases it however the process ends.
    pub fn lock(&self) -> Result<File> {
        let file = File::create(self.0.join(LOCK)).with_context(|| format!("cannot write to {}", self.0.display()))?;
        match file.try_lock() {
            Ok(()) => Ok(file),
            Err(TryLockError::WouldBlock) => bail!("another Portaria server is using {}", self.0.display()),
            Err(TryLockError::Error(error)) => Err(error).context("cannot lock the data folder"),
        }
    }

    pub fn is_locked(&self) -> bool {
        File::open(self.0.join(LOCK)).is_ok_and(|file| matches!(file.try_lock_shared(), Err(TryLockError::WouldBlock)))
    }

    pub fn master_key_file(&self) -> PathBuf {
        self.0.join(MASTER_KEY)
    }

    pub fn master_key(&self) -> Result<RootSecret> {
        self.key_in(MASTER_KEY)
    }

    /// The key of a rotation, made on first use. It is on disk before the database depends on it.
    pub fn next_master_key(&self) -> Result<RootSecret> {
        self.key_in(NEXT_MASTER_KEY)
    }

    pub fn is_rotating(&self) -> bool {
        self.0.join(NEXT_MASTER_KEY).exists()
    }

    pub fn adopt_next_master_key(&self) -> Result<()> {
        fs::rename(self.0.join(NEXT_MASTER_KEY), self.master_key_file())?;
        Ok(File::open(&self.0)?.sync_all()?)
    }

    fn key_in(&self, name: &str) -> Result<RootSecret> {
        let text = self.read_or_create(name, &RootSecret::generate()?.expose_hex())?;
        RootSecret::from_hex(&text).with_context(|| format!("{name} must hold 64 hex digits"))
    }

    /// Outlives restarts, so that a server knows the unfinished calls of its own last run.
    pub fn node_id(&self) -> Result<Id> {
        self.read_or_create("node.id", &Id::new().to_string())?.trim().parse().context("node.id must hold a UUID")
    }

    /// A new file appears whole or not at all, and only its owner can read it.
    fn read_or_create(&self, name: &str, initial: &str) -> Result<String> {
        let path = self.0.join(name);
        match fs::read_to_string(&path) {
            Err(error) if error.kind() == ErrorKind::NotFound => {
                let mut file = tempfile::NamedTempFile::new_in(&self.0)?;
                writeln!(file, "{initial}")?;
                file.as_file().sync_all()?;
                file.persist_noclobber(&path)?;
                File::open(&self.0)?.sync_all()?;
                Ok(initial.to_owned())
            }
            other => other.with_context(|| format!("cannot read {}", path.display())),
        }
    }
}
