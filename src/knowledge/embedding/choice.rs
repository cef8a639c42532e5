//! Which model a tenant's documents are embedded by. After a change, searches use the old model's vectors
//! until every document has the new one's.

use std::sync::Arc;

use axum::Json;
use axum::extract::State;
use schemars::JsonSchema;
use serde::{Deserialize, Serialize};

use crate::access::{Permit, can};
use crate::audit::Event;
use crate::error::ApiError;
use crate::inference::Priority;
use crate::knowledge::{Knowledge, KnowledgeError};
use crate::routing::Routes;
use crate::store::{Query, StoreError, TenantDb, TenantTx, Timestamp};
use crate::wire::{JsonBody, ModelName};

const OWN_ROW: &str = "SELECT * FROM embedding_models WHERE tenant_id = $1";
const UNFINISHED: &str = "documents WHERE tenant_id = $1 AND state = 'active' AND NOT dense_indexed";

#[derive(Serialize, JsonSchema)]
pub struct Choice {
    /// What new vectors are made by.
    #[serde(rename = "model")]
    pub target: String,
    #[serde(rename = "searching_with")]
    pub serving: String,
    /// Why the latest attempt to embed failed, if it did.
    pub error: Option<String>,
    #[serde(skip)]
    pub failures: u32,
    #[serde(skip)]
    pub retry_at: Option<Timestamp>,
}

impl Knowledge {
    pub(in crate::knowledge) async fn choice_of(&self, db: &TenantDb) -> Result<Choice, StoreError> {
        self.read_choice(db.query(OWN_ROW)).await
    }

    /// Holds off any change of model until `tx` ends, and records that vectors of this one may now exist.
    pub(in crate::knowledge) async fn lock_choice(&self, tx: &mut TenantTx) -> Result<Choice, StoreError> {
        tx.lock_tenant().await?;
        let sql = "INSERT INTO embedding_models (tenant_id, target, serving, is_own_choice, has_leftovers, failures)
            VALUES ($1, $2, $2, FALSE, FALSE, 0) ON CONFLICT (tenant_id) DO UPDATE SET target = embedding_models.target RETURNING *";
        self.read_choice(tx.query(sql).bind(self.default_model.as_str())).await
    }

    async fn read_choice(&self, query: Query<'_>) -> Result<Choice, StoreError> {
        let Some(row) = query.optional().await? else {
            let model = &self.default_model;
            return Ok(Choice {
                target: model.clone(),
                serving: model.clone(),
                error: None,
                failures: 0,
                retry_at: None,
            });
        };
        Ok(Choice {
            target: row.get("target")?,
            serving: row.get("serving")?,
            error: row.optional("error")?,
            failures: row.get("failures")?,
            retry_at: row.optional("retry_at")?,
        })
    }

    /// `None` follows the server's setting. Returns the model that was the target before.
    async fn retarget(&self, tx: &mut TenantTx, model: Option<&str>) -> Result<String, StoreError> {
        let (before, target) = (self.lock_choice(tx).await?.target, model.unwrap_or(&self.default_model));
        let sql = "UPDATE embedding_models SET target = $2, is_own_choice = $3, has_leftovers = TRUE, error = NULL,
            failures = 0, retry_at = NULL WHERE tenant_id = $1";
        tx.query(sql).bind(target).bind(model.is_some()).execute().await?;
        if before != target {
            let sql = "UPDATE documents SET embedded_chunks = 0, embedding_failures = 0, dense_indexed = FALSE
                WHERE tenant_id = $1 AND NOT embeddings_expired";
            tx.query(sql).execute().await?;
        }
        Ok(before)
    }

    /// For the tenants that chose no model, when the server's setting has changed.
    pub(in crate::knowledge) async fn follow_default_model(&self) -> Result<(), StoreError> {
        let sql = "SELECT tenant_id FROM embedding_models WHERE NOT is_own_choice AND target <> $1";
        for row in self.store.across_tenants().query(sql).bind(self.default_model.as_str()).all().await? {
            let Some(db) = self.store.tenant(row.get("tenant_id")?).await? else { continue };
            let mut tx = db.begin().await?;
            self.retarget(&mut tx, None).await?;
            tx.commit().await?;
        }
        Ok(())
    }

    /// Switches each tenant whose new vectors are all in the index, and removes the old ones. False if none was.
    pub(in crate::knowledge) async fn finish_changes_of_model(&self) -> Result<bool, KnowledgeError> {
        let mut switched = false;
        let changing = "SELECT tenant_id FROM embedding_models WHERE has_leftovers";
        for row in self.store.across_tenants().query(changing).all().await? {
            let Some(db) = self.store.tenant(row.get("tenant_id")?).await? else { continue };
            let unfinished = format!("SELECT id FROM {UNFINISHED} LIMIT 1");
            if db.query(unfinished.clone()).optional().await?.is_some() {
                continue;
            }
            let mut tx = db.begin().await?;
            let model = self.lock_choice(&mut tx).await?.target;
            if tx.query(unfinished).optional().await?.is_none() {
                tx.query("UPDATE embedding_models SET serving = target WHERE tenant_id = $1").execute().await?;
                tx.commit().await?;
                self.remove_other_models(&db, model).await?;
                switched = true;
            }
        }
        Ok(switched)
    }

    async fn remove_other_models(&self, db: &TenantDb, model: String) -> Result<(), KnowledgeError> {
        self.index.remove_other_models(db.tenant(), &model).await?;
        self.index.flush().await?;
        let some = "DELETE FROM chunk_embeddings WHERE tenant_id = $1 AND (chunk_id, model) IN
            (SELECT chunk_id, model FROM chunk_embeddings WHERE tenant_id = $1 AND model <> $2 LIMIT 1000)";
        loop {
            let mut tx = db.begin().await?;
            if self.lock_choice(&mut tx).await?.target != model {
                return Ok(());
            }
            if tx.query(some).bind(model.as_str()).execute().await? == 0 {
                tx.query("UPDATE embedding_models SET has_leftovers = FALSE WHERE tenant_id = $1").execute().await?;
                return Ok(tx.commit().await?);
            }
            tx.commit().await?;
        }
    }
}

pub fn routes() -> Routes<Arc<Knowledge>> {
    Routes::new().get("/v1/settings/embeddings", read, "Read the embedding model").put(
        "/v1/settings/embeddings",
        replace,
        "Choose the embedding model",
    )
}

#[derive(Serialize, JsonSchema)]
struct Progress {
    #[serde(flatten)]
    choice: Choice,
    documents_left: u64,
}

async fn read(
    State(knowledge): State<Arc<Knowledge>>,
    permit: Permit<can::ManageSettings>,
) -> Result<Json<Progress>, ApiError> {
    let left = permit.db().query(format!("SELECT COUNT(*) AS documents FROM {UNFINISHED}")).one().await?;
    Ok(Json(Progress { choice: knowledge.choice_of(permit.db()).await?, documents_left: left.get("documents")? }))
}

#[derive(Deserialize, JsonSchema)]
#[serde(deny_unknown_fields)]
struct NewChoice {
    #[serde(deserialize_with = "Option::deserialize")]
    model: Option<ModelName>,
}

async fn replace(
    State(knowledge): State<Arc<Knowledge>>,
    permit: Permit<can::ManageSettings>,
    JsonBody(NewChoice { model }): JsonBody<NewChoice>,
) -> Result<Json<Progress>, ApiError> {
    if !knowledge.embedder.is_enabled() {
        return Err(ApiError::invalid("the operator has turned embeddings off"));
    }
    let model = model.as_ref().map(ModelName::as_str);
    let target = model.unwrap_or(&knowledge.default_model);
    if target != super::LOCAL_MODEL {
        // A model that does not work is refused now, not found out document by document.
        knowledge.embed(&permit, target, vec!["test".into()], Priority::Urgent).await?;
    }
    let mut tx = permit.db().begin().await?;
    let before = knowledge.retarget(&mut tx, model).await?;
    let event = Event::new(permit.actor(), "config.changed", "embedding_model", permit.db().tenant());
    event.with("before", before).with("after", target).commit_with(tx).await?;
    knowledge.signals.to_index.notify_one();
    knowledge.signals.to_embed.notify_one();
    read(State(knowledge), permit).await
}
