//! Files that belong with records: statements, boletos and terms. Each is guarded by its entity's permissions.

use std::sync::Arc;

use axum::Json;
use axum::extract::{Request, State};
use axum::response::Response;
use bytes::Bytes;
use schemars::JsonSchema;
use serde::Serialize;

use super::desk::{Desk, Permitted};
use super::{Records, Service};
use crate::access::Verb;
use crate::audit::Event;
use crate::download;
use crate::error::ApiError;
use crate::knowledge::extract::ExtractError;
use crate::packs::Entity;
use crate::packs::values::invalid;
use crate::routing::Routes;
use crate::store::{Blobs, Database, Id, List, Page, Query, Row, StoreError, TenantDb, TenantTx, Timestamp, sha256};
use crate::wire::{Form, Label, PathId};

const NAME: &str = "sealed_name";

#[derive(Serialize, JsonSchema)]
pub struct Attachment {
    pub id: Id,
    pub entity: String,
    #[serde(rename = "type")]
    folder: String,
    #[serde(skip)]
    pub path: String,
    name: String,
    pub checksum: String,
    size: u64,
    created_by: Option<Id>,
    created_at: Timestamp,
}

impl Attachment {
    pub fn new(id: Id, (entity, folder): (&Entity, &str), name: &str, content: &[u8], created_by: Option<Id>) -> Self {
        Self {
            id,
            entity: entity.name.clone(),
            folder: folder.to_owned(),
            path: format!("files/{folder}/{id}"),
            name: name.chars().take(Label::MAX_CHARS).collect(),
            checksum: hex::encode(sha256(content)),
            size: content.len() as u64,
            created_by,
            created_at: Timestamp::now(),
        }
    }

    pub fn read(db: &TenantDb, row: &Row) -> Result<Self, StoreError> {
        let id = row.get("id")?;
        Ok(Self {
            id,
            entity: row.get("entity")?,
            folder: row.get("type")?,
            path: row.get("path")?,
            name: db.open(row, NAME, id)?,
            checksum: row.get("checksum")?,
            size: row.get("size")?,
            created_by: row.optional("created_by")?,
            created_at: row.get("created_at")?,
        })
    }

    pub async fn insert(&self, tx: &mut TenantTx) -> Result<(), StoreError> {
        let sql =
            "INSERT INTO files (tenant_id, id, entity, type, path, sealed_name, checksum, size, created_by, created_at)
            VALUES ($1, $2, $3, $4, $5, $6, $7, $8, $9, $10)";
        let name = tx.db().seal(NAME, self.id, &self.name)?;
        let query =
            tx.query(sql).bind(self.id).bind(self.entity.as_str()).bind(self.folder.as_str()).bind(self.path.as_str());
        let query = query.bind(name).bind(self.checksum.as_str()).bind(self.size).bind(self.created_by);
        query.bind(self.created_at).execute().await.map(drop)
    }
}

fn visible(desk: &Desk) -> Query<'_> {
    desk.db().query("SELECT * FROM files WHERE tenant_id = $1").and_in("entity", Some(desk.readable_names()))
}

async fn find(desk: &Desk, id: Id) -> Result<Option<Attachment>, StoreError> {
    visible(desk).and("id =", Some(id)).optional().await?.map(|row| Attachment::read(desk.db(), &row)).transpose()
}

impl Records {
    /// The file first, so that a crash leaves a row to find it by.
    pub(super) async fn remove_attachment(&self, db: &TenantDb, row: &Row) -> Result<(), StoreError> {
        self.blobs.delete(db, &row.get::<String>("path")?).await?;
        db.delete_all("files WHERE tenant_id = $1 AND id = $2", "id", &[row.key("id")?]).await.map(drop)
    }

    /// The same bytes again are the same attachment.
    pub(super) async fn attach(
        &self,
        desk: &Desk,
        entity: Permitted,
        folder: &str,
        name: &str,
        content: &[u8],
    ) -> Result<Attachment, ApiError> {
        self.knowledge.extractor().check_size(content.len() as u64)?;
        if content.is_empty() {
            return Err(ExtractError::Empty.into());
        }
        let (db, new) =
            (desk.db(), Attachment::new(Id::new(), (&entity, folder), name, content, Some(desk.caller.user_id())));
        if let Some(row) =
            visible(desk).and("checksum =", Some(new.checksum.as_str())).and("type =", Some(folder)).optional().await?
        {
            return Ok(Attachment::read(db, &row)?);
        }
        self.blobs.put(db, &new.path, content).await?;
        let mut tx = db.begin().await?;
        new.insert(&mut tx).await?;
        Event::new(desk.actor(), "attachment.upload", "attachment", new.id)
            .with("type", folder)
            .commit_with(tx)
            .await?;
        Ok(new)
    }

    /// The name and bytes of an attachment, or of a document that the caller may read.
    pub(super) async fn file(&self, desk: &Desk, id: Id) -> Result<(String, Bytes), ApiError> {
        if let Some(attachment) = find(desk, id).await? {
            return Ok((attachment.name, self.blobs.get(desk.db(), &attachment.path).await?.into()));
        }
        let document = async { Ok::<_, ApiError>(self.knowledge.original(&desk.caller.permit()?, id).await?) };
        match document.await {
            Ok(content) => Ok((String::new(), content.into())),
            Err(error) if error.is_the_servers_fault() => Err(error),
            Err(_) => Err(invalid("file_id", "no such attachment or document")),
        }
    }
}

pub fn routes() -> Routes<Arc<Records>> {
    Routes::new()
        .get("/v1/attachments", list, "List attachments")
        .post("/v1/attachments", upload, "Upload a statement or a boleto")
        .also(|about| {
            about.takes_file(
                serde_json::json!({"type": {"type": "string", "examples": ["extratos", "boletos"]}}),
                &["type"],
            )
        })
        .get("/v1/attachments/{id}", read, "Read an attachment")
        .get("/v1/attachments/{id}/content", content, "Download an attachment")
        .also(|about| about.gives_any(&["application/octet-stream"]))
}

async fn upload(State(records): Service, desk: Desk, request: Request) -> Result<Json<Attachment>, ApiError> {
    let mut form = Form::read(request).await?;
    let folder = form.take("type").unwrap_or_default();
    let takes_it = |entity: &&Entity| entity.actions.values().any(|action| action.file.as_ref() == Some(&folder));
    let entity =
        records.catalog.entities().find(takes_it).ok_or_else(|| invalid("type", "expected extratos or boletos"))?;
    Ok(Json(
        records.attach(&desk, desk.entity(&entity.name, Verb::Write)?, &folder, &form.file_name, &form.file).await?,
    ))
}

async fn list(desk: Desk, page: Page) -> Result<Json<List<Attachment>>, ApiError> {
    Ok(Json(visible(&desk).page("id", page).await?.try_map(|row| Attachment::read(desk.db(), row))?))
}

async fn read(desk: Desk, PathId(id): PathId) -> Result<Json<Attachment>, ApiError> {
    Ok(Json(find(&desk, id).await?.ok_or_else(|| ApiError::not_found("attachment"))?))
}

async fn content(State(records): Service, desk: Desk, PathId(id): PathId) -> Result<Response, ApiError> {
    let attachment = find(&desk, id).await?.ok_or_else(|| ApiError::not_found("attachment"))?;
    let content = records.blobs.get(desk.db(), &attachment.path).await?;
    Event::new(desk.actor(), "attachment.read", "attachment", id).commit(desk.db()).await?;
    Ok(download::opaque(content))
}

/// Where each one is, from the root of the file store.
pub async fn stored_files(database: &Database) -> Result<Vec<String>, StoreError> {
    let rows = database.query("SELECT tenant_id, path FROM files").all().await?;
    rows.iter().map(|row| Ok(Blobs::place(row.get("tenant_id")?, &row.get::<String>("path")?))).collect()
}
