//! On several nodes with no Qdrant server, only the leader's index is kept by the indexer. Every other node builds
//! its own from SQL, a tenant at a time, and brings it up to date before each search.

use std::collections::HashMap;
use std::path::PathBuf;
use std::sync::Arc;
use std::sync::atomic::{AtomicBool, Ordering};

use parking_lot::Mutex;
use tokio_util::sync::CancellationToken;

use super::reconcile::Snapshot;
use crate::knowledge::vector_index::VectorIndex;
use crate::knowledge::{Knowledge, KnowledgeError};
use crate::store::{Id, TenantDb};
use crate::tenants;

pub struct Replica {
    index: VectorIndex,
    tenants: Mutex<HashMap<Id, Arc<tokio::sync::Mutex<Copied>>>>,
    /// While true, this node's main index is the whole one, and searches use that.
    pub(super) is_spare: AtomicBool,
}

#[derive(Default)]
struct Copied {
    /// The tenant's `index_revision`.
    as_of: Option<i64>,
    /// The revision of each document.
    documents: HashMap<Id, i64>,
}

impl Replica {
    pub async fn start(folder: PathBuf) -> Result<Self, KnowledgeError> {
        let index = VectorIndex::embedded(folder);
        index.start_afresh().await?;
        Ok(Self { index, tenants: Mutex::default(), is_spare: AtomicBool::new(false) })
    }

    async fn forget(&self, tenant: Id) -> Result<(), KnowledgeError> {
        let own = Arc::clone(self.tenants.lock().entry(tenant).or_default());
        for &id in own.lock().await.documents.keys() {
            self.index.remove(tenant, id).await?;
        }
        self.tenants.lock().remove(&tenant);
        Ok(())
    }

    /// Dropped half way, it goes on from there the next time.
    async fn catch_up(&self, db: &TenantDb) -> Result<(), KnowledgeError> {
        let own = Arc::clone(self.tenants.lock().entry(db.tenant()).or_default());
        let mut copied = own.lock().await;
        let as_of =
            db.query("SELECT index_revision FROM tenants WHERE id = $1").one().await?.optional("index_revision")?;
        if copied.as_of == as_of {
            return Ok(());
        }
        let mut gone = copied.documents.clone();
        for row in
            db.query("SELECT * FROM documents WHERE tenant_id = $1 AND state IN ('staged', 'active')").all().await?
        {
            let (id, revision) = (row.get("id")?, row.get("revision")?);
            if gone.remove(&id) != Some(revision) {
                // Noted first, so that points which are only partly written are still removed one day.
                copied.documents.insert(id, -1);
                Snapshot::copy_into(&self.index, db, &row).await?;
                copied.documents.insert(id, revision);
            }
        }
        for id in gone.into_keys() {
            self.index.remove(db.tenant(), id).await?;
            copied.documents.remove(&id);
        }
        copied.as_of = as_of;
        Ok(())
    }
}

impl Knowledge {
    pub(in crate::knowledge) async fn index_for(&self, db: &TenantDb) -> Result<&VectorIndex, KnowledgeError> {
        match self.replica.as_ref().filter(|replica| !(replica.is_spare.load(Ordering::Acquire) && self.node.leads())) {
            Some(replica) => Box::pin(replica.catch_up(db)).await.map(|()| &replica.index),
            None => Ok(&self.index),
        }
    }

    /// So that deleted vectors leave this node too, whether or not their tenant searches again.
    pub(super) async fn keep_replica_current(self: Arc<Self>) {
        let Some(replica) = &self.replica else { return };
        loop {
            tokio::time::sleep(self.tidy_after).await;
            let (tenants, shutdown): (Vec<_>, _) =
                (replica.tenants.lock().keys().copied().collect(), CancellationToken::new());
            let round = async {
                for tenant in tenants {
                    match tenants::existing(&self.store, tenant).await? {
                        Some(db) => replica.catch_up(&db).await?,
                        None => replica.forget(tenant).await?,
                    }
                }
                let _on_drop = shutdown.clone().drop_guard();
                Ok::<_, KnowledgeError>(replica.index.tidy(shutdown).await?)
            };
            if let Err(error) = round.await {
                tracing::error!("cannot keep this node's copy of the index current: {error}");
            }
        }
    }
}
