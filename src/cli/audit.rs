//! `portaria audit verify`

use std::collections::BTreeMap;
use std::path::PathBuf;

use anyhow::{Context, Result, ensure};
use clap::Subcommand;

use super::installation::{Installation, open_store};
use super::terminal;
use crate::access::Operator;
use crate::audit::{self, Checkpoint};
use crate::store::Id;
use crate::tenants;

#[derive(Subcommand)]
pub enum Command {
    /// Check that no row of any tenant's trail was edited, removed or reordered
    Verify {
        #[command(flatten)]
        installation: Installation,
        /// Only this tenant
        #[arg(long, value_name = "ID")]
        tenant: Option<Id>,
        /// A file that --save wrote. It shows a trail that was cut short, or a tenant that has vanished
        #[arg(long, value_name = "FILE")]
        checkpoint: Option<PathBuf>,
        /// If all is sound, write where each trail now ends. Keep the file on another machine
        #[arg(long, value_name = "FILE")]
        save: Option<PathBuf>,
    },
}

pub async fn run(Command::Verify { installation, tenant, checkpoint, save }: Command) -> Result<()> {
    let mut kept = BTreeMap::<Id, Checkpoint>::new();
    if let Some(path) = checkpoint {
        let file = std::fs::read(&path).with_context(|| format!("cannot read {}", path.display()))?;
        let text = crate::knowledge::extract::decode(&file).map(|(text, _)| text).unwrap_or_default();
        kept =
            serde_json::from_str(&text).with_context(|| format!("{} is not a file of checkpoints", path.display()))?;
    }
    kept.retain(|&id, _| tenant.is_none_or(|only| only == id));
    let (config, data) = installation.existing()?;
    let store = open_store(&config, &data).await?;
    let mut all = tenants::all(&store, &Operator::at_the_console()).await?;
    all.retain(|db| tenant.is_none_or(|only| only == db.tenant()));
    ensure!(!all.is_empty() || !kept.is_empty(), "there is no such tenant");

    let (mut ends, mut rows, mut erased, mut broken) = (BTreeMap::new(), 0, 0, 0);
    for db in all {
        let verdict = audit::verify(&db, kept.remove(&db.tenant()).as_ref()).await?;
        if let Some((seq, cause)) = verdict.broken_at_seq.zip(verdict.cause) {
            terminal::print_line(&format!("tenant {}: broken at row {seq}: {cause}", db.tenant()))?;
        }
        (rows, broken) = (rows + verdict.rows_checked, broken + usize::from(!verdict.ok));
        erased += verdict.rows_erased_from;
        ends.extend(verdict.checkpoint.map(|end| (db.tenant(), end)));
    }
    for id in kept.into_keys() {
        let deleted =
            store.across_tenants().query("SELECT id FROM deleted_tenants WHERE id = $1").bind(id).optional().await?;
        let fate = if deleted.is_some() { "was deleted" } else { "has vanished, and no deletion is on record" };
        terminal::print_line(&format!("tenant {id} {fate}"))?;
        broken += usize::from(deleted.is_none());
    }
    ensure!(broken == 0, "{broken} of the audit trails are not as they were written");
    if let Some(path) = save {
        std::fs::write(&path, serde_json::to_vec_pretty(&ends)?)
            .with_context(|| format!("cannot write {}", path.display()))?;
    }
    Ok(terminal::print_line(&format!(
        "the trails of {} tenants are sound: {rows} rows, of which erasures have changed {erased}",
        ends.len()
    ))?)
}
