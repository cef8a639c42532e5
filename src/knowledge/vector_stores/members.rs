//! The files of a vector store, added one by one or in batches.

use std::collections::BTreeMap;
use std::sync::Arc;

use axum::Json;
use axum::extract::State;
use schemars::JsonSchema;
use serde::Deserialize;
use serde_json::{Value, json};

use super::filter::{Attributes, Filter};
use super::{BY_ID, Service, audited, find};
use crate::access::{Caller, Permit, can};
use crate::error::ApiError;
use crate::knowledge::Knowledge;
use crate::routing::Routes;
use crate::store::{Id, List, Query, Row, TenantDb, TenantTx, Timestamp, args};
use crate::wire::{JsonBody, NewestFirst, Params, PathId, PathIds};

/// A search names each of them in its filter.
const MOST_FILES: u64 = 10_000;
const ATTRIBUTES: &str = "sealed_attributes";
/// The current version of each member.
const MEMBERS: &str =
    "SELECT d.id, d.state, d.dense_indexed, d.size_bytes, f.store_id, f.lineage_id, f.sealed_attributes, f.created_at
    FROM vector_store_files f JOIN documents d ON d.tenant_id = f.tenant_id AND d.lineage_id = f.lineage_id
    WHERE f.tenant_id = $1 AND f.store_id = $2 AND (d.state = 'active' OR (d.state = 'staged' AND d.version = 1))";

pub fn routes() -> Routes<Arc<Knowledge>> {
    Routes::new()
        .get("/v1/vector_stores/{id}/files", list, "List a vector store's files")
        .post("/v1/vector_stores/{id}/files", add, "Add a file to a vector store")
        .get("/v1/vector_stores/{id}/files/{file_id}", read, "Read a vector store's file")
        .post("/v1/vector_stores/{id}/files/{file_id}", update, "Change a file's attributes")
        .delete("/v1/vector_stores/{id}/files/{file_id}", remove, "Take a file out of a vector store")
        .get("/v1/vector_stores/{id}/files/{file_id}/content", content, "Read a file's text")
        .post("/v1/vector_stores/{id}/file_batches", add_batch, "Add several files")
        .get("/v1/vector_stores/{id}/file_batches/{batch_id}", read_batch, "Read a batch")
        .get("/v1/vector_stores/{id}/file_batches/{batch_id}/files", list_batch, "List a batch's files")
}

/// Documents, each with its attributes.
pub type Members = BTreeMap<Id, Value>;

#[derive(Deserialize, JsonSchema)]
#[serde(deny_unknown_fields)]
pub(super) struct NewMember {
    file_id: Id,
    #[serde(default)]
    attributes: Attributes,
    chunking_strategy: Option<Value>,
}

impl NewMember {
    pub fn plain(&file_id: &Id) -> Self {
        Self { file_id, attributes: Attributes::default(), chunking_strategy: None }
    }
}

pub(super) struct Summary {
    pub status: &'static str,
    pub bytes: u64,
    pub counts: Value,
}

pub(super) fn check_chunking(strategy: Option<&Value>) -> Result<(), ApiError> {
    match strategy {
        Some(strategy) if strategy["type"] != "auto" => {
            Err(ApiError::invalid("chunking_strategy must be auto: a file is split once, when it is uploaded"))
        }
        _ => Ok(()),
    }
}

/// A store that does not exist is a 404, not an empty one.
async fn readable(caller: &Caller, store: Id) -> Result<Query<'_>, ApiError> {
    find(caller.db().query(BY_ID), store).await?;
    let (query, clearance) = (caller.db().query(MEMBERS).bind(store), caller.clearance());
    Ok(query.and("d.access_level <=", Some(clearance.level)).and_in("d.category", clearance.category_names()))
}

async fn one_member(caller: &Caller, store: Id, file: Id) -> Result<Row, ApiError> {
    let query = readable(caller, store).await?.and("d.id =", Some(file));
    query.optional().await?.ok_or_else(|| ApiError::not_found("file in this vector store"))
}

fn attributes_of(db: &TenantDb, member: &Row) -> Result<Attributes, ApiError> {
    serde_json::from_str(&db.open(member, ATTRIBUTES, member.get("lineage_id")?)?).map_err(ApiError::internal)
}

fn status_of(member: &Row, expects_vectors: bool) -> Result<&'static str, ApiError> {
    let is_done = member.get::<String>("state")? == "active" && (member.get("dense_indexed")? || !expects_vectors);
    Ok(if is_done { "completed" } else { "in_progress" })
}

fn as_member(db: &TenantDb, row: &Row, expects_vectors: bool) -> Result<Value, ApiError> {
    Ok(json!({
        "id": row.get::<Id>("id")?,
        "object": "vector_store.file",
        "vector_store_id": row.get::<Id>("store_id")?,
        "created_at": row.get::<Timestamp>("created_at")?.seconds(),
        "status": status_of(row, expects_vectors)?,
        "usage_bytes": row.get::<u64>("size_bytes")?,
        "last_error": null,
        "attributes": attributes_of(db, row)?,
        "chunking_strategy": {"type": "other"},
    }))
}

impl Knowledge {
    /// What a search of these stores may look in.
    pub async fn members(
        &self,
        permit: &Permit<can::Query>,
        stores: &[Id],
        filter: Option<&Filter>,
    ) -> Result<Members, ApiError> {
        let mut members = Members::new();
        for &store in stores {
            for row in readable(permit, store).await?.all().await? {
                let attributes = attributes_of(permit.db(), &row)?;
                if filter.is_none_or(|filter| filter.admits(&attributes)) {
                    members.insert(row.get("id")?, json!(attributes));
                }
            }
        }
        Ok(members)
    }

    /// Clients poll until a file is completed, so it does not wait for vectors that are not coming.
    async fn expects_vectors(&self, db: &TenantDb) -> Result<bool, ApiError> {
        Ok(self.embedder.is_enabled() && self.embedding_trouble(db).await?.is_none())
    }

    pub(super) async fn summarise(&self, caller: &Caller, store: Id, batch: Option<Id>) -> Result<Summary, ApiError> {
        let rows = readable(caller, store).await?.and("f.batch_id =", batch).all().await?;
        let (expects_vectors, mut bytes, mut completed) = (self.expects_vectors(caller.db()).await?, 0, 0);
        for row in &rows {
            bytes += row.get::<u64>("size_bytes")?;
            completed += usize::from(status_of(row, expects_vectors)? == "completed");
        }
        let in_progress = rows.len() - completed;
        Ok(Summary {
            status: if in_progress > 0 { "in_progress" } else { "completed" },
            counts: json!({"in_progress": in_progress, "completed": completed, "failed": 0, "cancelled": 0, "total": rows.len()}),
            bytes,
        })
    }

    pub(super) async fn add_members(
        &self,
        permit: &Permit<can::WriteDocuments>,
        tx: &mut TenantTx,
        store: Id,
        batch: Option<Id>,
        files: Vec<NewMember>,
    ) -> Result<(), ApiError> {
        let too_many = || ApiError::invalid(format_args!("a vector store holds {MOST_FILES} files at most"));
        if files.len() as u64 > MOST_FILES {
            return Err(too_many());
        }
        let mut rows = BTreeMap::new();
        for file in files {
            check_chunking(file.chunking_strategy.as_ref())?;
            let lineage = self.current_lineage(permit, tx, file.file_id).await?;
            let attributes = permit.db().seal(ATTRIBUTES, lineage, json!(file.attributes).to_string())?;
            rows.insert(lineage, args![store, lineage, batch, attributes, Timestamp::now()]);
        }
        let sql = "INSERT INTO vector_store_files (tenant_id, store_id, lineage_id, batch_id, sealed_attributes, created_at)
            VALUES {rows} ON CONFLICT (tenant_id, store_id, lineage_id) DO UPDATE
            SET batch_id = COALESCE(excluded.batch_id, vector_store_files.batch_id), sealed_attributes = excluded.sealed_attributes";
        tx.query(sql).bulk(rows.into_values().collect()).await?;
        let count = tx.query("SELECT COUNT(*) AS files FROM vector_store_files WHERE tenant_id = $1 AND store_id = $2");
        if count.bind(store).one().await?.get::<u64>("files")? > MOST_FILES { Err(too_many()) } else { Ok(()) }
    }

    async fn add_and_audit(
        &self,
        permit: &Permit<can::WriteDocuments>,
        store: Id,
        batch: Option<Id>,
        files: Vec<NewMember>,
    ) -> Result<(), ApiError> {
        let mut tx = permit.db().begin().await?;
        tx.lock_tenant().await?;
        find(tx.query(BY_ID), store).await?;
        if let Some(batch) = batch {
            let sql = "INSERT INTO vector_store_batches (tenant_id, id, store_id, created_at) VALUES ($1, $2, $3, $4)";
            tx.query(sql).bind(batch).bind(store).bind(Timestamp::now()).execute().await?;
        }
        let ids: Vec<Id> = files.iter().map(|file| file.file_id).collect();
        self.add_members(permit, &mut tx, store, batch, files).await?;
        Ok(audited(permit, "vector_store.add", store).with("document_ids", ids).commit_with(tx).await?)
    }

    async fn describe_member(&self, caller: &Caller, store: Id, file: Id) -> Result<Json<Value>, ApiError> {
        let row = one_member(caller, store, file).await?;
        Ok(Json(as_member(caller.db(), &row, self.expects_vectors(caller.db()).await?)?))
    }

    async fn describe_batch(&self, caller: &Caller, store: Id, batch: Id) -> Result<Json<Value>, ApiError> {
        let query =
            caller.db().query("SELECT * FROM vector_store_batches WHERE tenant_id = $1 AND store_id = $2 AND id = $3");
        let row = query.bind(store).bind(batch).optional().await?.ok_or_else(|| ApiError::not_found("file batch"))?;
        let Summary { status, counts, .. } = self.summarise(caller, store, Some(batch)).await?;
        Ok(Json(json!({
            "id": batch,
            "object": "vector_store.files_batch",
            "vector_store_id": store,
            "created_at": row.get::<Timestamp>("created_at")?.seconds(),
            "status": status,
            "file_counts": counts,
        })))
    }

    async fn list_members(
        &self,
        caller: &Caller,
        (store, batch): (Id, Option<Id>),
        wanted: Wanted,
        NewestFirst(page): NewestFirst,
    ) -> Result<Json<List<Value>>, ApiError> {
        let expects_vectors = self.expects_vectors(caller.db()).await?;
        let is_done = match expects_vectors {
            true => "(d.state = 'active' AND d.dense_indexed) =",
            false => "(d.state = 'active') =",
        };
        let done = match wanted.filter.as_deref() {
            None => None,
            Some(status @ ("completed" | "in_progress")) => Some(status == "completed"),
            Some("failed" | "cancelled") => return Ok(Json(List::whole(Vec::new()))),
            Some(_) => return Err(ApiError::invalid("filter must be in_progress, completed, failed or cancelled")),
        };
        let rows =
            readable(caller, store).await?.and("f.batch_id =", batch).and(is_done, done).page("d.id", page).await?;
        Ok(Json(rows.try_map(|row| as_member(caller.db(), row, expects_vectors))?))
    }
}

#[derive(Deserialize, JsonSchema)]
struct Wanted {
    filter: Option<String>,
}

async fn list(
    State(knowledge): Service,
    permit: Permit<can::ReadDocuments>,
    PathId(store): PathId,
    Params(wanted): Params<Wanted>,
    page: NewestFirst,
) -> Result<Json<List<Value>>, ApiError> {
    knowledge.list_members(&permit, (store, None), wanted, page).await
}

async fn list_batch(
    State(knowledge): Service,
    permit: Permit<can::ReadDocuments>,
    PathIds(store, batch): PathIds,
    Params(wanted): Params<Wanted>,
    page: NewestFirst,
) -> Result<Json<List<Value>>, ApiError> {
    knowledge.list_members(&permit, (store, Some(batch)), wanted, page).await
}

async fn add(
    State(knowledge): Service,
    permit: Permit<can::WriteDocuments>,
    PathId(store): PathId,
    JsonBody(new): JsonBody<NewMember>,
) -> Result<Json<Value>, ApiError> {
    let file = new.file_id;
    knowledge.add_and_audit(&permit, store, None, vec![new]).await?;
    knowledge.describe_member(&permit, store, file).await
}

async fn read(
    State(knowledge): Service,
    permit: Permit<can::ReadDocuments>,
    PathIds(store, file): PathIds,
) -> Result<Json<Value>, ApiError> {
    knowledge.describe_member(&permit, store, file).await
}

#[derive(Deserialize, JsonSchema)]
#[serde(deny_unknown_fields)]
struct NewAttributes {
    attributes: Attributes,
}

async fn update(
    State(knowledge): Service,
    permit: Permit<can::WriteDocuments>,
    PathIds(store, file): PathIds,
    JsonBody(NewAttributes { attributes }): JsonBody<NewAttributes>,
) -> Result<Json<Value>, ApiError> {
    one_member(&permit, store, file).await?;
    knowledge.add_and_audit(&permit, store, None, vec![NewMember { attributes, ..NewMember::plain(&file) }]).await?;
    knowledge.describe_member(&permit, store, file).await
}

async fn remove(permit: Permit<can::WriteDocuments>, PathIds(store, file): PathIds) -> Result<Json<Value>, ApiError> {
    let lineage = one_member(&permit, store, file).await?.get::<Id>("lineage_id")?;
    let mut tx = permit.db().begin().await?;
    let sql = "DELETE FROM vector_store_files WHERE tenant_id = $1 AND store_id = $2 AND lineage_id = $3";
    tx.query(sql).bind(store).bind(lineage).execute().await?;
    audited(&permit, "vector_store.remove", store).with("document_ids", [file]).commit_with(tx).await?;
    Ok(Json(json!({"id": file, "object": "vector_store.file.deleted", "deleted": true})))
}

async fn content(
    State(knowledge): Service,
    permit: Permit<can::ReadDocuments>,
    PathIds(store, file): PathIds,
) -> Result<Json<Value>, ApiError> {
    one_member(&permit, store, file).await?;
    let data = [json!({"type": "text", "text": knowledge.audited_text(&permit, file).await?})];
    Ok(Json(json!({"object": "vector_store.file_content.page", "data": data, "has_more": false, "next_page": null})))
}

#[derive(Deserialize, JsonSchema)]
#[serde(deny_unknown_fields)]
struct NewBatch {
    #[serde(default)]
    file_ids: Vec<Id>,
    #[serde(default)]
    files: Vec<NewMember>,
    #[serde(default)]
    attributes: Attributes,
    chunking_strategy: Option<Value>,
}

async fn add_batch(
    State(knowledge): Service,
    permit: Permit<can::WriteDocuments>,
    PathId(store): PathId,
    JsonBody(new): JsonBody<NewBatch>,
) -> Result<Json<Value>, ApiError> {
    check_chunking(new.chunking_strategy.as_ref())?;
    let by_id = new.file_ids.iter().map(|id| NewMember { attributes: new.attributes.clone(), ..NewMember::plain(id) });
    let (files, batch) = (by_id.take(MOST_FILES as usize + 1).chain(new.files).collect(), Id::new());
    knowledge.add_and_audit(&permit, store, Some(batch), files).await?;
    knowledge.describe_batch(&permit, store, batch).await
}

async fn read_batch(
    State(knowledge): Service,
    permit: Permit<can::ReadDocuments>,
    PathIds(store, batch): PathIds,
) -> Result<Json<Value>, ApiError> {
    knowledge.describe_batch(&permit, store, batch).await
}
