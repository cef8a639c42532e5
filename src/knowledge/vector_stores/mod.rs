//! OpenAI's vector stores: named sets of documents. A caller sees only the members that they could read anyway.

mod filter;
mod members;

use std::collections::BTreeMap;
use std::sync::Arc;

use axum::Json;
use axum::extract::State;
use schemars::JsonSchema;
use serde::{Deserialize, Serialize};
use serde_json::{Value, json};

pub use filter::Filter;

use super::Knowledge;
use crate::access::{Caller, Permit, can};
use crate::audit::Event;
use crate::error::ApiError;
use crate::routing::Routes;
use crate::store::{Id, List, Query, Row, TenantDb, Timestamp};
use crate::wire::{self, JsonBody, NewestFirst, PathId};
use members::NewMember;

type Service = State<Arc<Knowledge>>;

const BY_ID: &str = "SELECT * FROM vector_stores WHERE tenant_id = $1 AND id = $2";
const DETAILS: &str = "sealed_details";
const LONGEST_DETAILS: usize = 16 * 1024;

pub fn routes() -> Routes<Arc<Knowledge>> {
    Routes::new()
        .get("/v1/vector_stores", list, "List vector stores")
        .post("/v1/vector_stores", create, "Add a vector store")
        .get("/v1/vector_stores/{id}", read, "Read a vector store")
        .post("/v1/vector_stores/{id}", update, "Change a vector store")
        .delete("/v1/vector_stores/{id}", delete, "Delete a vector store")
        .merge(members::routes())
}

#[derive(Default, Serialize, Deserialize)]
struct Details {
    name: String,
    description: String,
    metadata: BTreeMap<String, String>,
}

#[derive(Deserialize, JsonSchema)]
#[serde(deny_unknown_fields)]
struct Change {
    #[serde(default, deserialize_with = "wire::present")]
    name: Option<Option<String>>,
    description: Option<String>,
    #[serde(default, deserialize_with = "wire::present")]
    metadata: Option<Option<BTreeMap<String, String>>>,
    #[serde(default)]
    file_ids: Vec<Id>,
    expires_after: Option<Value>,
    chunking_strategy: Option<Value>,
}

impl Details {
    fn open(db: &TenantDb, row: &Row) -> Result<Self, ApiError> {
        serde_json::from_str(&db.open(row, DETAILS, row.get("id")?)?).map_err(ApiError::internal)
    }

    fn sealed_with(mut self, change: &mut Change, db: &TenantDb, id: Id) -> Result<Vec<u8>, ApiError> {
        if change.expires_after.is_some() {
            return Err(ApiError::invalid(
                "expires_after is not supported; delete the store when it is no longer needed",
            ));
        }
        members::check_chunking(change.chunking_strategy.as_ref())?;
        self.name = change.name.take().map_or(self.name, Option::unwrap_or_default);
        self.description = change.description.take().unwrap_or(self.description);
        self.metadata = change.metadata.take().map_or(self.metadata, Option::unwrap_or_default);
        let json = json!(self).to_string();
        if json.len() > LONGEST_DETAILS {
            return Err(ApiError::invalid(format_args!(
                "name, description and metadata can take {LONGEST_DETAILS} bytes together"
            )));
        }
        Ok(db.seal(DETAILS, id, json)?)
    }
}

async fn find(query: Query<'_>, id: Id) -> Result<Row, ApiError> {
    query.bind(id).optional().await?.ok_or_else(|| ApiError::not_found("vector store"))
}

async fn describe(knowledge: &Knowledge, caller: &Caller, row: &Row) -> Result<Value, ApiError> {
    let (id, details) = (row.get::<Id>("id")?, Details::open(caller.db(), row)?);
    let summary = knowledge.summarise(caller, id, None).await?;
    Ok(json!({
        "id": id,
        "object": "vector_store",
        "created_at": row.get::<Timestamp>("created_at")?.seconds(),
        "name": details.name,
        "description": details.description,
        "metadata": details.metadata,
        "status": summary.status,
        "usage_bytes": summary.bytes,
        "file_counts": summary.counts,
        "last_active_at": null,
    }))
}

async fn create(
    State(knowledge): Service,
    permit: Permit<can::WriteDocuments>,
    JsonBody(mut new): JsonBody<Change>,
) -> Result<Json<Value>, ApiError> {
    let (db, id) = (permit.db(), Id::new());
    let details = Details::default().sealed_with(&mut new, db, id)?;
    let mut tx = db.begin().await?;
    let sql =
        "INSERT INTO vector_stores (tenant_id, id, sealed_details, created_at) VALUES ($1, $2, $3, $4) RETURNING *";
    let row = tx.query(sql).bind(id).bind(details).bind(Timestamp::now()).one().await?;
    knowledge.add_members(&permit, &mut tx, id, None, new.file_ids.iter().map(NewMember::plain).collect()).await?;
    audited(&permit, "vector_store.create", id).with("document_ids", new.file_ids).commit_with(tx).await?;
    Ok(Json(describe(&knowledge, &permit, &row).await?))
}

async fn list(
    State(knowledge): Service,
    permit: Permit<can::ReadDocuments>,
    NewestFirst(page): NewestFirst,
) -> Result<Json<List<Value>>, ApiError> {
    let rows = permit.db().query("SELECT * FROM vector_stores WHERE tenant_id = $1").page("id", page).await?;
    let mut data = Vec::new();
    for row in &rows.data {
        data.push(describe(&knowledge, &permit, row).await?);
    }
    Ok(Json(List { data, has_more: rows.has_more }))
}

async fn read(
    State(knowledge): Service,
    permit: Permit<can::ReadDocuments>,
    PathId(id): PathId,
) -> Result<Json<Value>, ApiError> {
    Ok(Json(describe(&knowledge, &permit, &find(permit.db().query(BY_ID), id).await?).await?))
}

async fn update(
    State(knowledge): Service,
    permit: Permit<can::WriteDocuments>,
    PathId(id): PathId,
    JsonBody(mut change): JsonBody<Change>,
) -> Result<Json<Value>, ApiError> {
    if !change.file_ids.is_empty() {
        return Err(ApiError::invalid("file_ids: add files with POST /v1/vector_stores/{id}/file_batches"));
    }
    let db = permit.db();
    let mut tx = db.begin().await?;
    tx.lock_tenant().await?;
    let details = Details::open(db, &find(tx.query(BY_ID), id).await?)?.sealed_with(&mut change, db, id)?;
    let sql = "UPDATE vector_stores SET sealed_details = $3 WHERE tenant_id = $1 AND id = $2 RETURNING *";
    let row = tx.query(sql).bind(id).bind(details).one().await?;
    audited(&permit, "vector_store.update", id).commit_with(tx).await?;
    Ok(Json(describe(&knowledge, &permit, &row).await?))
}

/// Its documents stay.
async fn delete(permit: Permit<can::WriteDocuments>, PathId(id): PathId) -> Result<Json<Value>, ApiError> {
    let mut tx = permit.db().begin().await?;
    find(tx.query("DELETE FROM vector_stores WHERE tenant_id = $1 AND id = $2 RETURNING id"), id).await?;
    audited(&permit, "vector_store.delete", id).commit_with(tx).await?;
    Ok(Json(json!({"id": id, "object": "vector_store.deleted", "deleted": true})))
}

fn audited(caller: &Caller, action: &'static str, store: Id) -> Event {
    Event::new(caller.actor(), action, "vector_store", store)
}
