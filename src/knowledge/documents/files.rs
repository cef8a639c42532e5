//! OpenAI's Files API. A file is a document, under the same id and the same rules.

use std::sync::Arc;

use axum::Json;
use axum::extract::{Request, State};
use axum::response::Response;
use schemars::JsonSchema;
use serde::Deserialize;
use serde_json::{Value, json};

use super::{CURRENT, Document, Status};
use crate::access::{Permit, can};
use crate::download;
use crate::error::ApiError;
use crate::knowledge::Knowledge;
use crate::routing::Routes;
use crate::store::List;
use crate::wire::{Form, NewestFirst, Params, PathId};

type Service = State<Arc<Knowledge>>;

/// The first is also that of a document that came another way.
const PURPOSES: [&str; 2] = ["assistants", "user_data"];

pub fn routes() -> Routes<Arc<Knowledge>> {
    Routes::new()
        .get("/v1/files", list, "List files")
        .post("/v1/files", upload, "Upload a file")
        .also(|about| {
            about.takes_file(json!({"purpose": {"type": "string", "examples": ["assistants"]}}), &["purpose"])
        })
        .get("/v1/files/{id}", read, "Read a file")
        .delete("/v1/files/{id}", delete, "Delete a file")
        .get("/v1/files/{id}/content", content, "Download a file")
        .also(|about| about.gives_any(&["application/octet-stream"]))
}

fn as_file(document: &Document) -> Value {
    json!({
        "id": document.id,
        "object": "file",
        "bytes": document.size_bytes,
        "created_at": document.created_at.seconds(),
        "filename": document.title,
        "purpose": document.purpose.as_deref().unwrap_or(PURPOSES[0]),
        "status": if document.status == Status::Pending { "uploaded" } else { "processed" },
        "status_details": document.warning,
        "access_level": document.access_level,
        "category": document.category,
    })
}

async fn upload(
    State(knowledge): Service,
    permit: Permit<can::WriteDocuments>,
    ingest: Permit<can::Ingest>,
    request: Request,
) -> Result<Json<Value>, ApiError> {
    let mut form = Form::read(request).await?;
    let asked = form.take("purpose");
    let purpose = PURPOSES.into_iter().find(|purpose| asked.as_deref().is_none_or(|asked| asked == *purpose));
    let purpose = purpose.ok_or_else(|| {
        ApiError::invalid("purpose must be assistants or user_data: files here are documents to search")
    })?;
    if form.fields.iter().any(|(name, _)| name.starts_with("expires_after")) {
        return Err(ApiError::invalid("expires_after is not supported; delete the file when it is no longer needed"));
    }
    let upload = super::Upload { purpose: Some(purpose), ..super::routes::read_upload(form)? };
    let id = knowledge.upload(&permit, &ingest, upload).await?.id;
    Ok(Json(as_file(&knowledge.settled(&permit, id, Status::Searchable).await?)))
}

#[derive(Deserialize, JsonSchema)]
struct Filter {
    purpose: Option<String>,
}

async fn list(
    State(knowledge): Service,
    permit: Permit<can::ReadDocuments>,
    Params(filter): Params<Filter>,
    NewestFirst(page): NewestFirst,
) -> Result<Json<List<Value>>, ApiError> {
    let query = permit.db().query(CURRENT).and("COALESCE(purpose, 'assistants') =", filter.purpose);
    let documents = knowledge.page_of(&permit, query, page).await?;
    Ok(Json(List { data: documents.data.iter().map(as_file).collect(), has_more: documents.has_more }))
}

async fn read(
    State(knowledge): Service,
    permit: Permit<can::ReadDocuments>,
    PathId(id): PathId,
) -> Result<Json<Value>, ApiError> {
    Ok(Json(as_file(&knowledge.document(&permit, id).await?)))
}

async fn content(
    State(knowledge): Service,
    permit: Permit<can::ReadDocuments>,
    PathId(id): PathId,
) -> Result<Response, ApiError> {
    Ok(download::opaque(knowledge.original(&permit, id).await?))
}

async fn delete(
    State(knowledge): Service,
    permit: Permit<can::DeleteDocuments>,
    PathId(id): PathId,
) -> Result<Json<Value>, ApiError> {
    knowledge.delete(&permit, id).await?;
    Ok(Json(json!({"id": id, "object": "file", "deleted": true})))
}
