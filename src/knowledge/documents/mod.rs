//! A tenant's documents, as far as the caller is cleared to know of them. One above their level does not exist.

mod change;
mod files;
mod lifetime;
mod routes;
mod upload;

use std::sync::Arc;

use schemars::JsonSchema;
use serde::Serialize;

pub use upload::Upload;

use super::embedding::LOCAL_MODEL;
use super::extract::Format;
use super::{Knowledge, KnowledgeError};
use crate::access::{AccessLevel, Caller, Permit, can};
use crate::audit::Event;
use crate::routing::Routes;
use crate::store::{
    Blobs, Database, Id, List, Page, Query, Row, StoreError, TenantDb, TenantTx, Timestamp, text_column,
};

const BY_ID: &str =
    "SELECT * FROM documents WHERE tenant_id = $1 AND id = $2 AND state IN ('staged', 'active', 'superseded')";
const CURRENT: &str = "SELECT * FROM documents WHERE tenant_id = $1 AND state IN ('staged', 'active')";
const ORIGINAL: &str = "original";
const TEXT: &str = "text";
pub const BLOB_KINDS: [&str; 2] = [ORIGINAL, TEXT];

pub fn routes() -> Routes<Arc<Knowledge>> {
    routes::routes().merge(files::routes()).merge(lifetime::routes())
}

pub fn blob_name(document: Id, kind: &str) -> String {
    format!("documents/{document}.{kind}")
}

#[derive(Debug, Clone, Copy, PartialEq, Eq, strum::IntoStaticStr, strum::EnumString)]
#[strum(serialize_all = "lowercase")]
pub enum State {
    /// Its files are being written. Invisible; purged if the upload does not finish.
    Receiving,
    /// Stored whole, and waiting for the indexer.
    Staged,
    Active,
    Superseded,
    /// Invisible, and waiting for the indexer to purge it.
    Deleted,
}
text_column!(State);

#[derive(Debug, Clone, Copy, PartialEq, Eq, PartialOrd, Ord, Serialize, JsonSchema)]
#[serde(rename_all = "lowercase")]
pub enum Status {
    Pending,
    /// By keywords; its vectors are still to come.
    Searchable,
    Ready,
    Superseded,
}

#[derive(Serialize, JsonSchema)]
pub struct Document {
    pub id: Id,
    title: String,
    category: Option<String>,
    access_level: AccessLevel,
    version: u32,
    previous_version_id: Option<Id>,
    status: Status,
    format: Format,
    #[serde(skip_serializing_if = "Option::is_none")]
    pub warning: Option<String>,
    checksum: String,
    size_bytes: u64,
    pages: Option<u32>,
    chunks: u64,
    embedded_chunks: u64,
    created_by: Id,
    created_at: Timestamp,
    renewed_at: Option<Timestamp>,
    /// Set once the owner has been warned.
    embeddings_expire_at: Option<Timestamp>,
    embeddings_expired: bool,
    #[serde(skip)]
    lineage_id: Id,
    #[serde(skip)]
    purpose: Option<String>,
    #[serde(skip)]
    in_step_with_index: bool,
    #[serde(skip)]
    postponed: bool,
}

impl Knowledge {
    pub async fn list(
        &self,
        permit: &Permit<can::ReadDocuments>,
        category: Option<String>,
        page: Page,
    ) -> Result<List<Document>, KnowledgeError> {
        self.page_of(permit, permit.db().query(CURRENT).and("category =", category), page).await
    }

    pub async fn versions(
        &self,
        permit: &Permit<can::ReadDocuments>,
        id: Id,
        page: Page,
    ) -> Result<List<Document>, KnowledgeError> {
        let sql = "SELECT * FROM documents WHERE tenant_id = $1 AND lineage_id = $2 AND state IN ('staged', 'active', 'superseded')";
        self.page_of(permit, permit.db().query(sql).bind(self.document(permit, id).await?.lineage_id), page).await
    }

    pub async fn document(&self, permit: &Permit<can::ReadDocuments>, id: Id) -> Result<Document, KnowledgeError> {
        self.find(permit, permit.db().query(BY_ID).bind(id)).await
    }

    pub async fn text(&self, permit: &Permit<can::ReadDocuments>, id: Id) -> Result<String, KnowledgeError> {
        self.document(permit, id).await?;
        let text = self.blobs.get(permit.db(), &blob_name(id, TEXT)).await?;
        Ok(String::from_utf8(text).map_err(|_| StoreError::Damaged(format!("the text of {id}")))?)
    }

    /// The file as it was uploaded.
    pub async fn original(&self, permit: &Permit<can::ReadDocuments>, id: Id) -> Result<Vec<u8>, KnowledgeError> {
        self.document(permit, id).await?;
        let bytes = self.blobs.get(permit.db(), &blob_name(id, ORIGINAL)).await?;
        audited(permit, "document.read", id).showing([id]).commit(permit.db()).await?;
        Ok(bytes)
    }

    pub(super) async fn audited_text(
        &self,
        permit: &Permit<can::ReadDocuments>,
        id: Id,
    ) -> Result<String, KnowledgeError> {
        let text = self.text(permit, id).await?;
        audited(permit, "document.read", id).showing([id]).commit(permit.db()).await?;
        Ok(text)
    }

    /// What all the versions of a document share.
    pub(super) async fn current_lineage(
        &self,
        caller: &Caller,
        tx: &mut TenantTx,
        id: Id,
    ) -> Result<Id, KnowledgeError> {
        Ok(self.find_current(caller, tx.query(BY_ID).bind(id)).await?.lineage_id)
    }

    /// The latest version of the document that was loaded from this path, and the checksum that the file had then.
    pub(super) async fn by_source(&self, caller: &Caller, source: &str) -> Result<Option<(Id, String)>, StoreError> {
        let sql = "SELECT latest.id, loaded.checksum FROM documents loaded
            JOIN documents latest ON latest.tenant_id = loaded.tenant_id AND latest.lineage_id = loaded.lineage_id
            WHERE loaded.tenant_id = $1 AND loaded.source_index = $2 AND loaded.state IN ('staged', 'active', 'superseded')
                AND latest.state IN ('staged', 'active')
            ORDER BY loaded.id DESC, latest.version DESC LIMIT 1";
        let row = caller.db().query(sql).bind(source_index(caller.db(), source)).optional().await?;
        row.map(|row| Ok((row.get("id")?, row.get("checksum")?))).transpose()
    }

    /// Why the tenant's documents are not getting their vectors, if they are not.
    pub(super) async fn embedding_trouble(&self, db: &TenantDb) -> Result<Option<String>, StoreError> {
        let choice = self.choice_of(db).await?;
        let failure = choice
            .error
            .map(|cause| format!("embedding with {} failed and will be tried again: {cause}", choice.target));
        Ok(failure.or(self.warning().filter(|_| choice.target == LOCAL_MODEL)))
    }

    /// Returns when the index shows the document at `goal`, or sooner if something stops it getting there.
    async fn settled(&self, caller: &Caller, id: Id, goal: Status) -> Result<Document, KnowledgeError> {
        let (mut steps, mut goal) = (self.signals.stalled.subscribe(), goal);
        loop {
            let document = self.find(caller, caller.db().query(BY_ID).bind(id)).await?;
            if (document.status >= goal && document.in_step_with_index) || document.postponed || *steps.borrow() {
                return Ok(document);
            }
            let choice = self.choice_of(caller.db()).await?;
            if goal == Status::Ready && choice.error.is_some() {
                goal = Status::Searchable;
                continue;
            }
            tokio::select! {
                () = self.next_step(&mut steps) => {}
                () = self.embedder.when_unavailable(), if goal == Status::Ready && choice.target == LOCAL_MODEL => goal = Status::Searchable,
            }
        }
    }

    async fn find(&self, caller: &Caller, query: Query<'_>) -> Result<Document, KnowledgeError> {
        let document = query.optional().await?.map(|row| self.read_document(caller.db(), &row)).transpose()?;
        let readable =
            |document: &Document| caller.clearance().allows(document.access_level, document.category.as_deref());
        document.filter(readable).ok_or(KnowledgeError::NoSuchDocument)
    }

    /// Refuses a version that has been replaced.
    async fn find_current(&self, caller: &Caller, query: Query<'_>) -> Result<Document, KnowledgeError> {
        let document = self.find(caller, query).await?;
        if document.status == Status::Superseded { Err(KnowledgeError::NotLatestVersion) } else { Ok(document) }
    }

    async fn page_of(&self, caller: &Caller, query: Query<'_>, page: Page) -> Result<List<Document>, KnowledgeError> {
        let clearance = caller.clearance();
        let rows = query
            .and("access_level <=", Some(clearance.level))
            .and_in("category", clearance.category_names())
            .page("id", page)
            .await?;
        Ok(rows.try_map(|row| self.read_document(caller.db(), row))?)
    }

    pub fn read_document(&self, db: &TenantDb, row: &Row) -> Result<Document, StoreError> {
        let id = row.get("id")?;
        let status = match row.get("state")? {
            State::Active if row.get("embeddings_expired")? => Status::Searchable,
            State::Active if row.get("dense_indexed")? || !self.embedder.is_enabled() => Status::Ready,
            State::Active => Status::Searchable,
            State::Superseded => Status::Superseded,
            State::Receiving | State::Staged | State::Deleted => Status::Pending,
        };
        Ok(Document {
            id,
            title: db.open(row, "sealed_title", id)?,
            category: row.optional("category")?,
            access_level: row.get("access_level")?,
            version: row.get("version")?,
            previous_version_id: row.optional("previous_version_id")?,
            status,
            format: row.get("format")?,
            warning: row.optional("warning")?,
            checksum: row.get("checksum")?,
            size_bytes: row.get("size_bytes")?,
            pages: row.optional("pages")?,
            chunks: row.get("chunks")?,
            embedded_chunks: row.get("embedded_chunks")?,
            created_by: row.get("created_by")?,
            created_at: row.get("created_at")?,
            renewed_at: row.optional("renewed_at")?,
            embeddings_expire_at: row.optional::<Timestamp>("warned_at")?.map(|at| at.after(lifetime::NOTICE)),
            embeddings_expired: row.get("embeddings_expired")?,
            lineage_id: row.get("lineage_id")?,
            purpose: row.optional("purpose")?,
            postponed: row.get::<Timestamp>("retry_at")? > Timestamp::now(),
            in_step_with_index: row.get::<i64>("indexed_revision")? == row.get::<i64>("revision")?,
        })
    }
}

fn audited(caller: &Caller, action: &'static str, document: Id) -> Event {
    Event::new(caller.actor(), action, "document", document).quoting_within(caller.clearance())
}

fn source_index(db: &TenantDb, source: &str) -> [u8; 32] {
    db.cipher().digest("source", source.as_bytes())
}

/// Every file that the rows of this database refer to, from the root of the file store.
pub async fn stored_files(database: &Database) -> Result<Vec<String>, StoreError> {
    let mut files = Vec::new();
    for row in
        database.query("SELECT tenant_id, id FROM documents WHERE state NOT IN ('receiving', 'deleted')").all().await?
    {
        let (tenant, id) = (row.get("tenant_id")?, row.get("id")?);
        files.extend(BLOB_KINDS.map(|kind| Blobs::place(tenant, &blob_name(id, kind))));
    }
    Ok(files)
}
