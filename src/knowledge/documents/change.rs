//! Reclassifying and deleting. Both hold from their commit, since every hit is checked in SQL.

use schemars::JsonSchema;
use serde::Deserialize;

use super::{BY_ID, Document, Status, audited};
use crate::access::{AccessLevel, Permit, can};
use crate::knowledge::{Knowledge, KnowledgeError};
use crate::store::{Id, StoreError, TenantTx};
use crate::wire::{self, Label};

#[derive(Deserialize, JsonSchema)]
#[serde(deny_unknown_fields)]
pub struct Reclassification {
    access_level: Option<AccessLevel>,
    #[serde(default, deserialize_with = "wire::present")]
    category: Option<Option<Label>>,
}

impl Knowledge {
    pub async fn reclassify(
        &self,
        permit: &Permit<can::WriteDocuments>,
        id: Id,
        change: Reclassification,
    ) -> Result<Document, KnowledgeError> {
        let mut tx = permit.db().begin().await?;
        tx.lock_tenant().await?;
        let before = self.find_current(permit, tx.query(BY_ID).bind(id)).await?;
        let level = change.access_level.unwrap_or(before.access_level);
        let category = change.category.map_or_else(|| before.category.clone(), |category| category.map(String::from));
        if !permit.clearance().allows(level, category.as_deref()) {
            return Err(KnowledgeError::BeyondClearance);
        }
        classify_lineage(&mut tx, &before, level, category).await?;
        let after = self.find(permit, tx.query(BY_ID).bind(id)).await?;
        audited(permit, "document.update", id).with("before", before).with("after", after).commit_with(tx).await?;
        self.signals.to_index.notify_one();
        // Those who may now read it find it only once the index knows.
        self.settled(permit, id, Status::Searchable).await
    }

    /// The current version takes its whole history with it; an older one goes alone.
    pub async fn delete(&self, permit: &Permit<can::DeleteDocuments>, id: Id) -> Result<(), KnowledgeError> {
        let mut tx = permit.db().begin().await?;
        tx.lock_tenant().await?;
        let document = self.find(permit, tx.query(BY_ID).bind(id)).await?;
        let query = tx.query(
            "UPDATE documents SET state = 'deleted', revision = revision + 1, retry_at = 0 WHERE tenant_id = $1 AND lineage_id = $2",
        );
        let only = (document.status == Status::Superseded).then_some(id);
        let versions = query.bind(document.lineage_id).and("id =", only).execute().await?;
        let event = audited(permit, "document.delete", id);
        event.with("before", &document).with("versions_deleted", versions).commit_with(tx).await?;

        let mut steps = self.signals.stalled.subscribe();
        self.signals.to_index.notify_one();
        let unpurged = "SELECT id FROM documents WHERE tenant_id = $1 AND lineage_id = $2 AND state = 'deleted' AND retry_at = 0 LIMIT 1";
        while !*steps.borrow() && permit.db().query(unpurged).bind(document.lineage_id).optional().await?.is_some() {
            self.next_step(&mut steps).await;
        }
        Ok(())
    }
}

/// Other versions follow a document's category and are raised with it, but never lowered.
pub async fn classify_lineage(
    tx: &mut TenantTx,
    document: &Document,
    level: AccessLevel,
    category: Option<String>,
) -> Result<(), StoreError> {
    let sql = "UPDATE documents SET revision = revision + 1,
            access_level = CASE WHEN id = $3 OR access_level < $4 THEN $4 ELSE access_level END, category = $5
        WHERE tenant_id = $1 AND lineage_id = $2 AND state <> 'deleted'
            AND (id = $3 OR access_level < $4 OR COALESCE(category, '') <> COALESCE($5, ''))";
    tx.query(sql).bind(document.lineage_id).bind(document.id).bind(level).bind(category).execute().await.map(drop)
}
