//! The operator's commands that work on the database directly.

use std::io::{Write, stdout};

use anyhow::{Context, Result, bail, ensure};
use secrecy::ExposeSecret;

use super::installation::{Installation, open_database, open_store, unlock};
use super::terminal;
use crate::access::{self, Operator};
use crate::config::{Config, Mistake, secret};
use crate::knowledge::{self, Knowledge};
use crate::ledger::proof;
use crate::packs::Catalog;
use crate::store::{Blobs, DataDir, Database, Id, Node, RootSecret, Store, transfer};
use crate::tasks::Tasks;
use crate::tenants;

pub async fn print_owner_key(installation: Installation, tenant: Option<Id>) -> Result<()> {
    let (config, data) = installation.existing()?;
    let store = open_store(&config, &data).await?;
    let tenant =
        tenant.or(tenants::default_id(&store).await?).context("the server has never been started on this database")?;
    let operator = Operator::at_the_console();
    let key =
        access::issue_first_owner_key(&operator, &tenants::administered(&store, &operator, tenant).await?).await?;
    // The key is shown only this once, so here a closed pipe is a failure.
    Ok(writeln!(stdout(), "{}", key.expose())?)
}

pub async fn reindex(installation: Installation) -> Result<()> {
    let (config, data) = installation.existing()?;
    let _lock = data.lock()?;
    let store = open_store(&config, &data).await?;
    knowledge::forget_index(&store).await?;
    let done = if build_index(store, &config, &data).await? {
        "the index is rebuilt"
    } else {
        "the node that runs the background jobs will rebuild the index"
    };
    Ok(terminal::print_line(done)?)
}

/// False if that is another node's job.
async fn build_index(store: Store, config: &Config, data: &DataDir) -> Result<bool> {
    let tasks = Tasks::default();
    let node =
        Node::start(store.across_tenants().clone(), data.node_id()?, config.cluster.node_timeout_seconds.get(), &tasks)
            .await?;
    let built = async {
        if node.leads() {
            let knowledge =
                Knowledge::start(store, &node, data, Blobs::open(config, data)?, config, None, &tasks).await?;
            knowledge.check_index().await?;
            ensure!(
                knowledge.wait_for_index().await?,
                "some documents could not be indexed; the server will try them again"
            );
        }
        Ok(node.leads())
    };
    let built = built.await;
    tasks.stop();
    node.leave().await?;
    built
}

pub async fn check_ledger(installation: Installation, rebuilds: bool) -> Result<()> {
    let (config, data) = installation.existing()?;
    let (store, operator) = (open_store(&config, &data).await?, Operator::at_the_console());
    let (mut events, mut wrong) = (0, 0);
    for db in tenants::all(&store, &operator).await? {
        let mut found = proof::prove(&db).await?;
        if found.differences > 0 {
            terminal::print_line(&format!(
                "tenant {}: {} counters differ from the usage events",
                db.tenant(),
                found.differences
            ))?;
            if rebuilds {
                proof::rebuild(&operator, &db).await?;
                found = proof::prove(&db).await?;
            }
        }
        (events, wrong) = (events + found.events, wrong + found.differences);
    }
    ensure!(wrong == 0, "the counters do not agree with the usage events; --rebuild makes them anew");
    Ok(terminal::print_line(&format!("the counters agree with all {events} usage events"))?)
}

pub async fn rotate_master_key(installation: Installation) -> Result<()> {
    let (config, data) = installation.existing()?;
    let _lock = data.lock()?;
    let store = open_store(&config, &data).await?;
    let (tenants, next_step) = match (secret("PORTARIA_NEW_MASTER_KEY"), &config.secrets.master_key) {
        (Some(text), _) => {
            let key = RootSecret::from_hex(text.expose_secret())
                .context(Mistake::new("PORTARIA_NEW_MASTER_KEY must be 64 hex digits"))?;
            (store.rotate_master_key(&key).await?, "start every node with it as PORTARIA_MASTER_KEY")
        }
        (None, None) => {
            let tenants = store.rotate_master_key(&data.next_master_key()?).await?;
            data.adopt_next_master_key()?;
            (tenants, "it is in master.key")
        }
        (None, Some(_)) => {
            bail!("the master key comes from the environment, so put the new one in PORTARIA_NEW_MASTER_KEY")
        }
    };
    Ok(terminal::print_line(&format!(
        "the keys of {tenants} tenants are wrapped with the new master key; {next_step}. Earlier backups still need the old one."
    ))?)
}

/// The embedded database and files stay as they are. Until the database's one commit, it can be run again.
pub async fn migrate_to(installation: Installation) -> Result<()> {
    let (config, data) = installation.existing()?;
    ensure!(config.secrets.database_url.is_some(), "set PORTARIA_DATABASE_URL to the PostgreSQL database to move to");
    ensure!(data.database().is_file(), "there is no embedded database at {}", data.database().display());
    let _lock = data.lock()?;
    let source = unlock(Database::sqlite_file(&data.database(), &config.database).await?, &config, &data).await?;
    let target = open_database(&config, &data).await?;
    transfer::check_empty(&target).await?;
    if config.secrets.blob_url.is_some() {
        let files = Blobs::in_folder(&data.blobs())?
            .copy_to(&Blobs::open(&config, &data)?)
            .await
            .context("cannot copy the files")?;
        terminal::print_line(&format!("copied {files} files"))?;
    } else {
        terminal::print_line(
            "the files stay in the data folder, so this serves one node; more need PORTARIA_BLOB_URL",
        )?;
    }
    Catalog::copy_tables(source.across_tenants(), &target).await?;
    terminal::print_line(&format!("copied {} rows", transfer::copy_tables(source.across_tenants(), &target).await?))?;
    if config.secrets.qdrant_url.is_some() {
        build_index(unlock(target, &config, &data).await?, &config, &data)
            .await
            .context("the data is moved, but the index is not built yet")?;
        terminal::print_line("built the index")?;
    }
    Ok(terminal::print_line(
        "start every node with these variables, and with this installation's master key as PORTARIA_MASTER_KEY",
    )?)
}
