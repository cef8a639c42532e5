use std::sync::Arc;

use axum::Json;
use axum::extract::{Request, State};
use schemars::JsonSchema;
use serde::Deserialize;
use serde_json::{Value, json};

use super::change::Reclassification;
use super::{Document, Status, Upload};
use crate::access::{AccessLevel, Permit, can};
use crate::error::ApiError;
use crate::knowledge::Knowledge;
use crate::routing::Routes;
use crate::store::{Id, List, Page};
use crate::wire::{Form, JsonBody, Label, Params, PathId};

type Service = State<Arc<Knowledge>>;

pub fn routes() -> Routes<Arc<Knowledge>> {
    Routes::new()
        .get("/v1/documents", list, "List documents")
        .post("/v1/documents", upload, "Upload a document")
        .also(|about| {
            let (text, level) = (about.request_schema::<Label>(), about.request_schema::<AccessLevel>());
            about.takes_file(
                json!({"title": text, "category": text, "access_level": level, "previous_version_id": text}),
                &[],
            );
        })
        .get("/v1/documents/{id}", read, "Read a document")
        .patch("/v1/documents/{id}", reclassify, "Change a document's level or category")
        .delete("/v1/documents/{id}", delete, "Delete a document")
        .post("/v1/documents/{id}/restore", restore, "Make an older version current")
        .get("/v1/documents/{id}/text", text, "Read a document's text")
        .get("/v1/documents/{id}/versions", versions, "List a document's versions")
}

#[derive(Deserialize, JsonSchema)]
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
    let mut document = knowledge.upload(&permit, &ingest, read_upload(Form::read(request).await?)?).await?;
    if wait {
        document = knowledge.settled(&permit, document.id, Status::Ready).await?;
    }
    let stalled = || {
        (wait && document.status < Status::Ready)
            .then(|| "indexing failed and will be tried again; the server's log has the cause".to_owned())
    };
    let warnings: Vec<_> = [document.warning.clone(), knowledge.embedding_trouble(permit.db()).await?.or_else(stalled)]
        .into_iter()
        .flatten()
        .collect();
    document.warning = (!warnings.is_empty()).then(|| warnings.join("; "));
    Ok(Json(document))
}

pub fn read_upload(form: Form) -> Result<Upload, ApiError> {
    let mut upload = Upload { file_name: form.file_name, content: form.file, ..Upload::default() };
    for (name, content) in form.fields {
        let invalid = |cause: &str| ApiError::invalid(format_args!("{name}: {cause}"));
        let label = || Label::try_from(content.clone()).map_err(|cause| invalid(&cause));
        match name.as_str() {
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
    Ok(upload)
}

#[derive(Deserialize, JsonSchema)]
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
    let text = knowledge.audited_text(&permit, id).await?;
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
