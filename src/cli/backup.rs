//! A backup is a folder laid out like a data folder, with a manifest of checksums. The index is rebuilt from it.

use std::collections::BTreeMap;
use std::fs::{self, File};
use std::io::{self, ErrorKind, Read, Write};
use std::os::unix::fs::PermissionsExt;
use std::path::{Component, Path, PathBuf};

use anyhow::{Context, Result, bail, ensure};
use aws_lc_rs::digest;
use clap::Args;
use serde::{Deserialize, Serialize};
use tempfile::TempDir;

use super::installation::Installation;
use super::terminal;
use crate::store::{self, DataDir, Database, Timestamp, transfer};
use crate::{conversations, knowledge, records};

const FORMAT: u32 = 1;
const MANIFEST: &str = "manifest.json";
const SNAPSHOTS: usize = 5;

#[derive(Args)]
pub struct Options {
    /// The folder to make
    backup: PathBuf,
    #[command(flatten)]
    installation: Installation,
    /// Leave master.key out, to keep it somewhere else. Without it the backup cannot be read
    #[arg(long)]
    without_master_key: bool,
}

/// The SHA-256 of each file.
type Checksums = BTreeMap<PathBuf, String>;

#[derive(Serialize, Deserialize)]
struct Manifest {
    format: u32,
    created_at: Timestamp,
    files: Checksums,
}

pub async fn back_up(options: Options) -> Result<()> {
    let (config, data) = options.installation.existing()?;
    ensure!(
        config.secrets.database_url.is_none() && config.secrets.blob_url.is_none() && data.database().is_file(),
        "backup is for an embedded installation; back PostgreSQL and S3 up with their own tools"
    );
    let staging = stage(&options.backup)?;
    let copy = DataDir::create(staging.path())?;
    let mut files = copy_database_and_blobs(&data, &copy).await?;
    let has_key = !options.without_master_key && config.secrets.master_key.is_none();
    if has_key {
        files.insert(copy.master_key_file(), copy_file(&data.master_key_file(), &copy.master_key_file())?);
        let is_right =
            store::is_master_key_of(&Database::sqlite_copy(&copy.database()).await?, &copy.master_key()?).await?;
        ensure!(
            is_right,
            "master.key is not this database's key; set PORTARIA_MASTER_KEY as the server has it, or pass --without-master-key"
        );
    }
    let files = files
        .into_iter()
        .map(|(path, checksum)| Ok((path.strip_prefix(staging.path())?.to_owned(), checksum)))
        .collect::<Result<Checksums>>()?;
    let (count, mut manifest) = (files.len(), File::create(staging.path().join(MANIFEST))?);
    manifest.write_all(&serde_json::to_vec_pretty(&Manifest {
        format: FORMAT,
        created_at: Timestamp::now(),
        files,
    })?)?;
    manifest.sync_all()?;
    publish(staging, &options.backup)?;
    let key = if has_key {
        "It holds the master key, so guard it like the data itself"
    } else {
        "It cannot be read without the master key, which it does not hold"
    };
    Ok(terminal::print_line(&format!("backed up {count} files to {}. {key}.", options.backup.display()))?)
}

async fn copy_database_and_blobs(data: &DataDir, copy: &DataDir) -> Result<Checksums> {
    let mut files = Checksums::new();
    // A file can be deleted between the snapshot and its copy. Then a later snapshot no longer names it.
    for snapshots in 1.. {
        transfer::snapshot(&data.database(), &copy.database()).await.context("cannot copy the database")?;
        let snapshot = Database::sqlite_copy(&copy.database()).await?;
        let wanted = tokio::try_join!(
            knowledge::stored_files(&snapshot),
            records::stored_files(&snapshot),
            conversations::stored_files(&snapshot)
        );
        snapshot.close().await;
        let (mut earlier, mut missing) = (std::mem::take(&mut files), None);
        for name in wanted.map(|lists| <[_; 3]>::from(lists).concat())? {
            let target = copy.blobs().join(&name);
            match earlier.remove(&target).map_or_else(|| copy_file(&data.blobs().join(&name), &target), Ok) {
                Ok(checksum) => drop(files.insert(target, checksum)),
                Err(error) if error.kind() == ErrorKind::NotFound => missing = Some(name),
                Err(error) => return Err(error).with_context(|| format!("cannot copy {name}")),
            }
        }
        earlier.keys().try_for_each(fs::remove_file)?;
        match missing {
            None => break,
            Some(name) if snapshots == SNAPSHOTS => bail!("the database names the file {name}, which is not there"),
            Some(_) => fs::remove_file(copy.database())?,
        }
    }
    File::open(copy.database())?.sync_all()?;
    files.insert(copy.database(), copy_and_hash(&copy.database(), &mut io::sink())?);
    Ok(files)
}

pub fn restore(backup: &Path, installation: &Installation) -> Result<()> {
    let folder = installation.config()?.server.data_dir;
    let manifest = fs::read(backup.join(MANIFEST))
        .with_context(|| format!("{} is not a backup: it has no {MANIFEST}", backup.display()))?;
    let manifest: Manifest = serde_json::from_slice(&manifest).with_context(|| format!("{MANIFEST} is damaged"))?;
    ensure!(manifest.format <= FORMAT, "the backup was made by a later version of Portaria");
    let staging = stage(&folder)?;
    for (name, checksum) in &manifest.files {
        ensure!(
            name.components().all(|part| matches!(part, Component::Normal(_))),
            "{MANIFEST} names a file outside the backup"
        );
        let copied = copy_file(&backup.join(name), &staging.path().join(name))
            .with_context(|| format!("cannot copy {}", name.display()))?;
        ensure!(copied == *checksum, "{} is damaged: its checksum is not the one in {MANIFEST}", name.display());
    }
    let has_key = DataDir::create(staging.path())?.master_key_file().exists();
    publish(staging, &folder)?;
    let key = if has_key { "" } else { " Put its master.key there first, or set PORTARIA_MASTER_KEY." };
    Ok(terminal::print_line(&format!("restored to {}. The next start rebuilds the index.{key}", folder.display()))?)
}

/// The work is done beside its target, which appears whole or not at all.
fn stage(target: &Path) -> Result<TempDir> {
    ensure!(
        !target.exists() || fs::read_dir(target).is_ok_and(|mut entries| entries.next().is_none()),
        "{} is not empty, and nothing is ever overwritten; name a new folder",
        target.display()
    );
    let parent = std::path::absolute(target)?.parent().context("the root folder cannot be the target")?.to_owned();
    fs::create_dir_all(&parent)?;
    Ok(tempfile::Builder::new()
        .prefix(".portaria-")
        .permissions(fs::Permissions::from_mode(0o700))
        .tempdir_in(parent)?)
}

fn publish(mut staging: TempDir, target: &Path) -> Result<()> {
    for folder in walkdir::WalkDir::new(staging.path()).into_iter().filter_entry(|entry| entry.file_type().is_dir()) {
        File::open(folder?.path())?.sync_all()?;
    }
    fs::rename(staging.path(), target)
        .with_context(|| format!("cannot put it at {}; name a folder that does not exist yet", target.display()))?;
    staging.disable_cleanup(true);
    Ok(staging.path().parent().map_or(Ok(()), |parent| File::open(parent)?.sync_all())?)
}

/// Returns the checksum of what was copied.
fn copy_file(from: &Path, to: &Path) -> io::Result<String> {
    let permissions = fs::metadata(from)?.permissions();
    to.parent().map_or(Ok(()), fs::create_dir_all)?;
    let mut copy = File::create(to)?;
    copy.set_permissions(permissions)?;
    let checksum = copy_and_hash(from, &mut copy).inspect_err(|_| drop(fs::remove_file(to)))?;
    copy.sync_all().map(|()| checksum)
}

fn copy_and_hash(from: &Path, to: &mut impl Write) -> io::Result<String> {
    let (mut file, mut hash, mut buffer) = (File::open(from)?, digest::Context::new(&digest::SHA256), vec![0; 1 << 16]);
    while let length @ 1.. = file.read(&mut buffer)? {
        hash.update(&buffer[..length]);
        to.write_all(&buffer[..length])?;
    }
    Ok(hex::encode(hash.finish()))
}
