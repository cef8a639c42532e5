use std::sync::Arc;

use axum::body::Body;
use axum::extract::{FromRequest, Multipart, Request, State};
use axum::routing::{get, post};
use axum::{Json, Router};
use serde::Deserialize;
use serde_json::{Value, json};

use super::change::Reclassification;
use super::{Document, Status, Upload, audited};
use crate::access::{Permit, can};

use crate::error::ApiError;
use crate::knowledge::Knowledge;
use crate::store::{Id, List, Page};
use crate::wire::{self, JsonBody, Label, Params, PathId};

type Service = State<Arc<Knowledge>>;

pub fn routes() -> Router<Arc<Knowledge>> {
    Router::new()
        .route("/v1/documents", get(list).post(upload))
        .route("/v1/documents/{id}", get(read).patch(reclassify).delete(delete))
        .route("/v1/documents/{id}/restore", post(restore))
        .route("/v1/documents/{id}/text", get(text))
        .route("/v1/documents/{id}/versions", get(versions))
}

#[derive(Deserialize)]
struct UploadOptions {
    /// Text, because Python's clients send `True`.
    wait: Option<String>,
}

async fn upload(
    State(knowledge): Service,
    permit: Permit<can::WriteDocuments>,
    ingest: Permit<can::Ingest>,
    Params(options): Params<UploadOptions>,
    request: Request,
) -> Result<Json<Document>, ApiError> {
    let wait = match options.wait.map(|wait| wait.to_lowercase()).as_deref() {
        Some("true" | "1" | "") => true,
        Some("false" | "0") | None => false,
        Some(_) => return Err(ApiError::invalid("wait must be true or false")),
    };
    let mut document = knowledge.upload(&permit, &ingest, read_form(request).await?).await?;
    if wait {
        document = knowledge.settled(&permit, document.id, Status::Ready).await?;
    }
    let stalled = || {
        (wait && document.status < Status::Ready)
            .then(|| "indexing failed and will be tried again; the server's log has the cause".to_owned())
    };
    let warnings: Vec<_> =
        [document.warning.clone(), knowledge.warning().or_else(stalled)].into_iter().flatten().collect();
    document.warning = (!warnings.is_empty()).then(|| warnings.join("; "));
    Ok(Json(document))
}

async fn read_form(request: Request) -> Result<Upload, ApiError> {
    // Whole, because the parser calls a body incomplete if it arrives between two of its reads.
    let (head, body) = request.into_parts();
    let whole = Request::from_parts(head, Body::from(wire::read_body(body).await?));
    let not_a_form =
        |_| ApiError::invalid("the body must be multipart/form-data, with the document in a field named `file`");
    let mut form = Multipart::from_request(whole, &()).await.map_err(not_a_form)?;
    let (mut upload, mut has_file) = (Upload::default(), false);
    while let Some(field) = form.next_field().await.map_err(|error| wire::unreadable_body(&error))? {
        let (name, file_name) =
            (field.name().unwrap_or_default().to_owned(), field.file_name().unwrap_or_default().to_owned());
        let content = field.bytes().await.map_err(|error| wire::unreadable_body(&error))?;
        let invalid = |cause: &str| ApiError::invalid(format_args!("{name}: {cause}"));
        let label = || {
            Label::try_from(std::str::from_utf8(&content).map_err(|_| invalid("expected UTF-8"))?.to_owned())
                .map_err(|cause| invalid(&cause))
        };
        match name.as_str() {
            "file" if has_file => return Err(invalid("send one file in each request")),
            "file" => (upload.file_name, upload.content, has_file) = (file_name, content, true),
            // A browser sends the fields that were left blank.
            "title" | "category" | "previous_version_id" if content.trim_ascii().is_empty() => {}
            "title" => upload.title = Some(label()?),
            "category" => upload.category = Some(label()?),
            "previous_version_id" => upload.previous_version_id = Some(Id::from_client(label()?.as_str())),
            "access_level" => {
                let level = label().ok().and_then(|level| level.as_str().parse().ok());
                upload.access_level =
                    Some(level.ok_or_else(|| invalid("expected public, internal, restricted or confidential"))?);
            }
            // Ignoring a misspelt `access_level` would store the document at the wrong one.
            _ => {
                return Err(invalid(
                    "unknown field; expected file, title, access_level, category or previous_version_id",
                ));
            }
        }
    }
    if has_file { Ok(upload) } else { Err(ApiError::invalid("the form has no field named `file`")) }
}

#[derive(Deserialize)]
struct Filter {
    category: Option<Label>,
}

async fn list(
    State(knowledge): Service,
    permit: Permit<can::ReadDocuments>,
    Params(filter): Params<Filter>,
    page: Page,
) -> Result<Json<List<Document>>, ApiError> {
    Ok(Json(knowledge.list(&permit, filter.category.map(String::from), page).await?))
}

async fn read(
    State(knowledge): Service,
    permit: Permit<can::ReadDocuments>,
    PathId(id): PathId,
) -> Result<Json<Document>, ApiError> {
    Ok(Json(knowledge.document(&permit, id).await?))
}

async fn versions(
    State(knowledge): Service,
    permit: Permit<can::ReadDocuments>,
    PathId(id): PathId,
    page: Page,
) -> Result<Json<List<Document>>, ApiError> {
    Ok(Json(knowledge.versions(&permit, id, page).await?))
}

async fn text(
    State(knowledge): Service,
    permit: Permit<can::ReadDocuments>,
    PathId(id): PathId,
) -> Result<Json<Value>, ApiError> {
    let text = knowledge.text(&permit, id).await?;
    audited(&permit, "document.read", id).commit_with(permit.db().begin().await?).await?;
    Ok(Json(json!({"id": id, "text": text})))
}

async fn reclassify(
    State(knowledge): Service,
    permit: Permit<can::WriteDocuments>,
    PathId(id): PathId,
    JsonBody(change): JsonBody<Reclassification>,
) -> Result<Json<Document>, ApiError> {
    Ok(Json(knowledge.reclassify(&permit, id, change).await?))
}

async fn restore(
    State(knowledge): Service,
    permit: Permit<can::WriteDocuments>,
    ingest: Permit<can::Ingest>,
    PathId(id): PathId,
) -> Result<Json<Document>, ApiError> {
    Ok(Json(knowledge.restore(&permit, &ingest, id).await?))
}

async fn delete(
    State(knowledge): Service,
    permit: Permit<can::DeleteDocuments>,
    PathId(id): PathId,
) -> Result<Json<Value>, ApiError> {
    knowledge.delete(&permit, id).await?;
    Ok(Json(json!({"id": id, "deleted": true})))
}
