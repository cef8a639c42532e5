//! What retention and erasure do to documents. Embeddings expire unless they are renewed; the text stays, and is
//! then found by keywords alone.

use std::sync::Arc;
use std::time::Duration;

use axum::Json;
use axum::extract::State;
use serde_json::{Value, json};

use super::{BY_ID, Document, ORIGINAL, TEXT, audited, blob_name};
use crate::access::{Permission, Permit, can};
use crate::audit::{Actor, Event};
use crate::error::ApiError;
use crate::events::{self, NewEvent};
use crate::knowledge::{Knowledge, KnowledgeError};
use crate::pii::Mentions;
use crate::routing::Routes;
use crate::store::{Id, StoreError, TenantDb, Timestamp, args, days};
use crate::wire::PathId;

pub const NOTICE: Duration = days(30);
const STORED: &str = "documents WHERE tenant_id = $1 AND state IN ('staged', 'active', 'superseded')";
const RENEW: &str = "UPDATE documents SET renewed_at = $2, warned_at = NULL, embeddings_expired = FALSE,
        embedded_chunks = CASE WHEN embeddings_expired THEN 0 ELSE embedded_chunks END, dense_indexed = (dense_indexed AND NOT embeddings_expired)
    WHERE tenant_id = $1 AND state IN ('staged', 'active')";

pub fn routes() -> Routes<Arc<Knowledge>> {
    Routes::new().post("/v1/documents/{id}/renew", renew, "Renew a document's embeddings").post(
        "/v1/documents/renew",
        renew_all,
        "Renew the embeddings of every document that you can read",
    )
}

async fn renew(
    State(knowledge): State<Arc<Knowledge>>,
    permit: Permit<can::WriteDocuments>,
    PathId(id): PathId,
) -> Result<Json<Document>, ApiError> {
    let mut tx = permit.db().begin().await?;
    tx.lock_tenant().await?;
    knowledge.current_lineage(&permit, &mut tx, id).await?;
    tx.query(RENEW).bind(Timestamp::now()).and("id =", Some(id)).execute().await?;
    let document = knowledge.find(&permit, tx.query(BY_ID).bind(id)).await?;
    audited(&permit, "document.renew", id).commit_with(tx).await?;
    knowledge.signals.to_embed.notify_one();
    Ok(Json(document))
}

async fn renew_all(
    State(knowledge): State<Arc<Knowledge>>,
    permit: Permit<can::WriteDocuments>,
) -> Result<Json<Value>, ApiError> {
    let (clearance, mut tx) = (permit.clearance(), permit.db().begin().await?);
    tx.lock_tenant().await?;
    let query = tx.query(RENEW).bind(Timestamp::now()).and("access_level <=", Some(clearance.level));
    let renewed = query.and_in("category", clearance.category_names()).execute().await?;
    Event::new(permit.actor(), "document.renew", "tenant", permit.db().tenant())
        .with("documents", renewed)
        .commit_with(tx)
        .await?;
    knowledge.signals.to_embed.notify_one();
    Ok(Json(json!({"renewed": renewed})))
}

impl Knowledge {
    /// Counts the documents whose embeddings are within the notice of `cutoff`, and with `warns` starts their notice.
    pub async fn warn_of_expiry(&self, db: &TenantDb, cutoff: Timestamp, warns: bool) -> Result<u64, StoreError> {
        let due =
            "state = 'active' AND embedded_chunks > 0 AND warned_at IS NULL AND COALESCE(renewed_at, created_at) < $2";
        let (soon, now) = (cutoff.after(NOTICE), Timestamp::now());
        let count = db.count(&format!("documents WHERE tenant_id = $1 AND {due}"), &[soon.into()]).await?;
        // A longer period takes the notice back, so that a new one is given in time.
        let reprieved = "warned_at IS NOT NULL AND NOT embeddings_expired AND COALESCE(renewed_at, created_at) >= $2";
        if warns && db.count(&format!("documents WHERE tenant_id = $1 AND {reprieved}"), &[soon.into()]).await? > 0 {
            let mut tx = db.begin().await?;
            tx.query(format!("UPDATE documents SET warned_at = NULL WHERE tenant_id = $1 AND {reprieved}"))
                .bind(soon)
                .execute()
                .await?;
            tx.commit().await?;
        }
        if warns && count > 0 {
            let mut tx = db.begin().await?;
            let notice = Event::new(Actor::SYSTEM, "retention.warn", "tenant", db.tenant()).with("documents", count);
            tx.query(format!("UPDATE documents SET warned_at = $3 WHERE tenant_id = $1 AND {due}"))
                .bind(soon)
                .bind(now)
                .execute()
                .await?;
            let data = json!({"tenant_id": db.tenant(), "documents": count, "expire_at": now.after(NOTICE)});
            let event = NewEvent {
                tenant: db.tenant(),
                kind: "embeddings.expiring",
                data,
                seen_with: Permission::ManageSettings,
            };
            events::publish(tx.across_tenants(), vec![event]).await?;
            notice.commit_with(tx).await?;
        }
        Ok(count)
    }

    /// Counts the documents whose embeddings are due, and with `removes` deletes those. An older version needs no notice.
    pub async fn expire_embeddings(
        &self,
        db: &TenantDb,
        cutoff: Timestamp,
        now: Timestamp,
        removes: bool,
    ) -> Result<u64, StoreError> {
        let due = "embedded_chunks > 0 AND NOT embeddings_expired AND COALESCE(renewed_at, created_at) < $2
            AND (state = 'superseded' OR (state = 'active' AND warned_at < $3))";
        let (bounds, mut count) = (args![cutoff, now.before(NOTICE)], 0);
        let mut pages = db.pages(format!("SELECT id FROM documents WHERE tenant_id = $1 AND {due}"), bounds.clone());
        while let Some(rows) = pages.next().await? {
            count += rows.len() as u64;
            for row in rows.iter().filter(|_| removes) {
                let (id, mut tx) = (row.get::<Id>("id")?, db.begin().await?);
                tx.lock_tenant().await?;
                let expire = format!(
                    "UPDATE documents SET embeddings_expired = TRUE, embedded_chunks = chunks, revision = revision + 1
                    WHERE tenant_id = $1 AND {due} AND id = $4"
                );
                if tx.query(expire).bind_all(bounds.clone()).bind(id).execute().await? == 1 {
                    let delete = "DELETE FROM chunk_embeddings WHERE tenant_id = $1
                        AND chunk_id IN (SELECT id FROM document_chunks WHERE tenant_id = $1 AND document_id = $2)";
                    tx.query(delete).bind(id).execute().await?;
                }
                tx.commit().await?;
                self.signals.to_index.notify_one();
            }
        }
        Ok(count)
    }

    /// Every version whose title or text mentions a person, at whatever level.
    pub async fn documents_with(&self, db: &TenantDb, mentions: &Arc<Mentions>) -> Result<Vec<Id>, KnowledgeError> {
        let (mut pages, mut found) =
            (db.pages(format!("SELECT id, sealed_title FROM {STORED}"), Vec::new()), Vec::new());
        while let Some(rows) = pages.next().await? {
            for row in rows {
                let (id, mentions) = (row.get("id")?, Arc::clone(mentions));
                let (title, text) =
                    (db.open(&row, "sealed_title", id)?, self.blobs.find(db, &blob_name(id, TEXT)).await?);
                let scan = move || {
                    mentions.are_in(&title) || mentions.are_in(&String::from_utf8_lossy(&text.unwrap_or_default()))
                };
                found.extend(tokio::task::spawn_blocking(scan).await?.then_some(id));
            }
        }
        Ok(found)
    }

    /// For an export, which audits what it takes. `None` if it has just been deleted.
    pub async fn original_for_export(
        &self,
        permit: &Permit<can::ReadDocuments>,
        id: Id,
    ) -> Result<Option<Vec<u8>>, KnowledgeError> {
        match self.document(permit, id).await {
            Err(KnowledgeError::NoSuchDocument) => Ok(None),
            Err(other) => Err(other),
            Ok(_) => Ok(self.blobs.find(permit.db(), &blob_name(id, ORIGINAL)).await?),
        }
    }

    /// Deletes all of a tenant's documents, with their vectors and files. False while the indexer has not finished.
    pub async fn purge_tenant(&self, db: &TenantDb, patience: Duration) -> Result<bool, StoreError> {
        let mut tx = db.begin().await?;
        let all = "UPDATE documents SET state = 'deleted', revision = revision + 1, retry_at = 0 WHERE tenant_id = $1 AND state <> 'deleted'";
        tx.query(all).execute().await?;
        tx.commit().await?;
        let mut steps = self.signals.stalled.subscribe();
        self.signals.to_index.notify_one();
        let purged = async {
            while db.count("documents WHERE tenant_id = $1", &[]).await? > 0 {
                self.next_step(&mut steps).await;
            }
            Ok(true)
        };
        tokio::time::timeout(patience, purged).await.unwrap_or(Ok(false))
    }
}
