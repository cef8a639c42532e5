//! The two background workers. Their queue is the `documents` table, so a crash loses none of it.
//! A document is searchable by BM25 as soon as the indexer has seen it; its vectors follow.

mod embeddings;
mod reconcile;
mod replica;

use std::pin::pin;
use std::sync::Arc;
use std::sync::atomic::Ordering;
use std::time::Duration;

use tokio::sync::{Notify, watch};
use tokio::time::{Instant, timeout};
use tokio_util::sync::CancellationToken;

pub use embeddings::stored as stored_vector;
pub use replica::Replica;

use super::{Knowledge, KnowledgeError};
use crate::store::{Id, Store, StoreError, TenantDb, Timestamp};
use crate::tasks::Tasks;

const INDEX_SETTING: &str = "vector_index";
const RETRY_PAUSE: Duration = Duration::from_secs(5);
const LOOK_ACROSS_NODES: Duration = Duration::from_millis(200);
const BETWEEN_INSPECTIONS: Duration = Duration::from_secs(10);
const ABANDON: &str = "UPDATE documents SET state = 'deleted', revision = revision + 1 WHERE state = 'receiving' AND";
const POSTPONEMENT: Duration = Duration::from_secs(60);
/// A large index is tidied less often, so that this takes a small share of the time.
const LULL_PER_TIDYING: u32 = 10;

#[derive(Default)]
pub struct Signals {
    pub to_index: Notify,
    pub to_embed: Notify,
    /// Sent after each step of a worker; true if it could not use the database or the index at all.
    pub stalled: watch::Sender<bool>,
}

struct OnDrop<F: Fn()>(F);

impl<F: Fn()> Drop for OnDrop<F> {
    fn drop(&mut self) {
        self.0();
    }
}

/// Makes whichever node leads rebuild the index.
pub async fn forget_index(store: &Store) -> Result<(), StoreError> {
    let mut tx = store.across_tenants().begin().await?;
    tx.set_setting(INDEX_SETTING, "").await?;
    tx.commit().await
}

impl Knowledge {
    pub(super) async fn resume_indexing(self: &Arc<Self>, tasks: &Tasks) -> Result<(), KnowledgeError> {
        let mut tx = self.store.across_tenants().begin().await?;
        tx.query(format!("{ABANDON} received_by = $1")).bind(self.node.id()).execute().await?;
        tx.commit().await?;
        if self.node.leads() {
            let prepared = self.ensure_index().await;
            // A server that is down may be up in a moment, and chat does not need it.
            prepared.or_else(|error| if self.index.is_shared() { Ok(()) } else { Err(error) })?;
            if self.embedder.is_enabled() {
                self.follow_default_model().await?;
            }
        }
        let knowledge = Arc::clone(self);
        tasks.spawn_until_stopped(async move { knowledge.node.while_leading(|| knowledge.keep_index_current()).await });
        tasks.spawn_until_stopped(Arc::clone(self).keep_replica_current());
        if self.embedder.is_enabled() {
            let knowledge = Arc::clone(self);
            tasks.spawn_until_stopped(async move { knowledge.node.while_leading(|| knowledge.keep_embedding()).await });
        }
        Ok(())
    }

    /// Starts a rebuild unless the index is the one that the database knows. Cut short, it starts again.
    async fn ensure_index(&self) -> Result<(), KnowledgeError> {
        let (known, database) = (self.store.setting(INDEX_SETTING).await?, self.store.across_tenants());
        if known.is_some() && known == self.index.identity().await? {
            return Ok(());
        }
        forget_index(&self.store).await?;
        let identity = self.index.start_afresh().await?;
        let mut tx = database.begin().await?;
        tx.set_setting(INDEX_SETTING, &identity).await?;
        let all = "UPDATE documents SET revision = revision + 1, retry_at = 0 WHERE state IN ('staged', 'active')";
        let documents = tx.query(all).execute().await?;
        if documents > 0 {
            tracing::warn!(
                documents,
                "the vector index is missing, in another format, or not this database's; rebuilding it"
            );
        }
        Ok(tx.commit().await?)
    }

    /// What can go wrong with no write to show it: a lost index, and uploads whose node has died.
    async fn inspect(&self) -> Result<(), KnowledgeError> {
        self.ensure_index().await?;
        let Some(now) = self.node.time_to_judge_others() else { return Ok(()) };
        let of_the_dead =
            "received_by <> $1 AND NOT EXISTS (SELECT 1 FROM leases WHERE name = received_by AND expires_at > $2)";
        let mut tx = self.store.across_tenants().begin().await?;
        tx.query(format!("{ABANDON} {of_the_dead}")).bind(self.node.id()).bind(now).execute().await?;
        Ok(tx.commit().await?)
    }

    /// Signals do not cross from node to node, so whoever waits for one also looks now and then.
    pub(super) async fn time_to_look_again(&self) {
        tokio::time::sleep(if self.store.across_tenants().is_shared() { LOOK_ACROSS_NODES } else { RETRY_PAUSE }).await;
    }

    /// Ends when a worker has taken a step here, or may have on another node.
    pub(super) async fn next_step(&self, steps: &mut watch::Receiver<bool>) {
        tokio::select! {
            _ = steps.changed() => {}
            () = self.time_to_look_again() => {}
        }
    }

    /// Waits for the index to catch up with every upload and change. False if it could not.
    pub async fn wait_for_index(&self) -> Result<bool, KnowledgeError> {
        let mut steps = self.signals.stalled.subscribe();
        let behind = "SELECT id FROM documents WHERE indexed_revision < revision AND retry_at = 0 LIMIT 1";
        while self.store.across_tenants().query(behind).optional().await?.is_some() {
            tokio::select! {
                _ = steps.changed() => if *steps.borrow() { return Ok(false) },
                () = self.time_to_look_again() => {}
            }
        }
        let failed = "SELECT id FROM documents WHERE indexed_revision < revision AND retry_at > 0 LIMIT 1";
        Ok(self.store.across_tenants().query(failed).optional().await?.is_none())
    }

    async fn keep_index_current(&self) {
        let (mut last_tenant, mut lull) = (Id::NONE, self.tidy_after);
        // A crash may have left deleted points in the files.
        let mut last_write = Some(Instant::now());
        let mut inspected_at = None::<Instant>;
        let use_main_index =
            |uses| self.replica.iter().for_each(|replica| replica.is_spare.store(uses, Ordering::Release));
        let _when_leading_ends = OnDrop(|| use_main_index(false));
        loop {
            if inspected_at.is_none_or(|at| at.elapsed() >= BETWEEN_INSPECTIONS) {
                if !self.report("inspect the index", self.inspect().await.map(|()| true)) {
                    tokio::time::sleep(RETRY_PAUSE).await;
                    continue;
                }
                inspected_at = Some(Instant::now());
            }
            let reconciled = self.reconcile_some(&mut last_tenant).await;
            if matches!(reconciled, Ok(false)) {
                use_main_index(true);
            }
            let has_failed = reconciled.is_err();
            let wrote = self.report("index documents", reconciled);
            let switched = self.finish_changes_of_model().await;
            if wrote
                | switched
                    .inspect_err(|error| tracing::error!("cannot finish a change of model: {error}"))
                    .unwrap_or(false)
            {
                last_write = Some(Instant::now());
                self.signals.to_embed.notify_one();
            } else if last_write.is_some_and(|at| at.elapsed() >= lull) {
                let started = Instant::now();
                last_write = if self.tidy().await { None } else { Some(Instant::now()) };
                lull = self.tidy_after.max(started.elapsed() * LULL_PER_TIDYING);
            } else {
                tokio::select! {
                    _ = timeout(RETRY_PAUSE.min(lull), self.signals.to_index.notified()) => {}
                    () = self.time_to_look_again(), if !has_failed => {}
                }
            }
        }
    }

    /// False if new work interrupted it.
    async fn tidy(&self) -> bool {
        let interruption = CancellationToken::new();
        let _on_shutdown = interruption.clone().drop_guard();
        let mut tidying = pin!(self.index.tidy(interruption.clone()));
        let outcome = tokio::select! {
            outcome = &mut tidying => outcome,
            () = self.signals.to_index.notified() => {
                interruption.cancel();
                tidying.await
            }
        };
        if let Err(error) = outcome {
            tracing::error!("cannot compact the index: {error}");
        }
        !interruption.is_cancelled()
    }

    /// Whether the worker should go round again at once.
    fn report(&self, job: &str, worked: Result<bool, KnowledgeError>) -> bool {
        self.signals.stalled.send_replace(worked.is_err());
        worked.inspect_err(|error| tracing::error!("cannot {job}: {error}")).unwrap_or(false)
    }

    /// One document that fails must not hold up the others.
    async fn postpone(&self, db: &TenantDb, document: Id, cause: KnowledgeError) -> Result<(), StoreError> {
        tracing::error!(%document, "cannot index a document, and will try again: {cause}");
        let mut tx = db.begin().await?;
        let query = tx.query("UPDATE documents SET retry_at = $3 WHERE tenant_id = $1 AND id = $2");
        query.bind(document).bind(Timestamp::now().after(POSTPONEMENT)).execute().await?;
        tx.commit().await
    }
}
