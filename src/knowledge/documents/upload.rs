//! Taking a file in. It is read before anything is stored, and becomes visible in one commit.

use bytes::Bytes;

use super::change::classify_lineage;
use super::{BLOB_KINDS, BY_ID, Document, ORIGINAL, Status, TEXT, audited, blob_name, source_index};
use crate::access::{AccessLevel, Caller, Permit, can};
use crate::knowledge::extract::{EXTENSIONS, ExtractError, Extracted};
use crate::knowledge::lexical::{Language, Terms};
use crate::knowledge::{Knowledge, KnowledgeError, chunking};
use crate::pii;
use crate::store::{Arg, Id, Query, StoreError, TenantDb, Timestamp, args, sha256};
use crate::wire::Label;

const LONGEST_WARNING: usize = 1000;
const MOST_CHUNKS: usize = 100_000;
/// All the versions of a document count as one.
const STORED: &str =
    "SELECT COUNT(DISTINCT lineage_id) AS documents FROM documents WHERE tenant_id = $1 AND state <> 'deleted'";
/// The ledger waits for the same SQLite connection, so no transaction may be long.
const CHUNKS_PER_TRANSACTION: usize = 1000;

/// What is left out is taken from the previous version, if there is one.
#[derive(Default)]
pub struct Upload {
    pub file_name: String,
    pub content: Bytes,
    pub title: Option<Label>,
    pub access_level: Option<AccessLevel>,
    pub category: Option<Label>,
    pub previous_version_id: Option<Id>,
    /// The path that it was loaded from, by which a later load finds it.
    pub source: Option<String>,
    /// What an OpenAI client said that it is for.
    pub purpose: Option<&'static str>,
}

struct Classified {
    previous: Option<Document>,
    level: AccessLevel,
    category: Option<String>,
}

impl Knowledge {
    pub async fn upload(
        &self,
        permit: &Permit<can::WriteDocuments>,
        _: &Permit<can::Ingest>,
        upload: Upload,
    ) -> Result<Document, KnowledgeError> {
        let (db, id) = (permit.db(), Id::new());
        let title = match (&upload.title, self.classify(permit, &upload, db.query(BY_ID)).await?.previous) {
            (Some(title), _) => title.as_str().to_owned(),
            (None, Some(previous)) => previous.title,
            (None, None) => title_from(&upload.file_name),
        };

        let limits = match (&self.outside, upload.previous_version_id) {
            (Some(outside), None) => outside.ledger.allowance(permit).await?.document_limits().collect(),
            _ => Vec::new(),
        };
        for &limit in &limits {
            check_room(db.query(STORED), limit).await?;
        }
        let extracted = self.extractor.extract(&upload.file_name, upload.content.clone()).await?;
        let prepare = {
            let (db, title, content) = (db.clone(), title.clone(), upload.content.clone());
            move || Ok::<_, KnowledgeError>((chunk_rows(&db, id, &title, &extracted)?, extracted, sha256(&content)))
        };
        let (chunks, extracted, checksum) = crate::tasks::giving_way(prepare).await??;

        // The row comes first, so that files left by a crash are found and purged.
        let sql = "INSERT INTO documents (tenant_id, id, lineage_id, previous_version_id, version, sealed_title, source_index, category,
                access_level, format, checksum, size_bytes, pages, chunks, created_by, created_at, warning, purpose, received_by,
                state, embedded_chunks, embedding_failures, vectors_revision, revision, indexed_revision, retry_at, dense_indexed)
            VALUES ($1, $2, $3, $4, $5, $6, $7, $8, $9, $10, $11, $12, $13, $14, $15, $16, $17, $18, $19, 'receiving', 0, 0, 0, 0, 0, 0, FALSE)";
        let mut tx = db.begin().await?;
        tx.lock_tenant().await?;
        // Again, because the previous version may have been raised or deleted while the file was read.
        let Classified { previous, level, category } = self.classify(permit, &upload, tx.query(BY_ID)).await?;
        for limit in limits {
            check_room(tx.query(STORED), limit).await?;
        }
        let previous = previous.as_ref();
        let insert = tx
            .query(sql)
            .bind(id)
            .bind(previous.map_or(id, |previous| previous.lineage_id))
            .bind(upload.previous_version_id)
            .bind(previous.map_or(1, |previous| previous.version + 1))
            .bind(db.seal("sealed_title", id, title)?)
            .bind(upload.source.map(|source| source_index(db, &source)))
            .bind(category)
            .bind(level)
            .bind(extracted.format)
            .bind(hex::encode(checksum))
            .bind(upload.content.len())
            .bind(extracted.pages)
            .bind(chunks.len())
            .bind(permit.user_id())
            .bind(Timestamp::now())
            .bind(
                (!extracted.warnings.is_empty())
                    .then(|| pii::redact_excerpt(&extracted.warnings.join("; "), LONGEST_WARNING)),
            )
            .bind(upload.purpose)
            .bind(self.node.id());
        insert
            .execute()
            .await
            .map_err(|error| if error.is_duplicate() { KnowledgeError::NotLatestVersion } else { error.into() })?;
        tx.commit().await?;

        let stored = self.store_content(permit, id, &upload.content, &extracted.text, chunks).await;
        if stored.is_err()
            && let Err(error) = self.abandon(db, id).await
        {
            tracing::warn!("a failed upload stays hidden until the next start purges it: {error}");
        }
        self.signals.to_index.notify_one();
        stored
    }

    /// Makes an older version current again, as a new version with its file. It is never less protected than either.
    pub async fn restore(
        &self,
        permit: &Permit<can::WriteDocuments>,
        ingest: &Permit<can::Ingest>,
        id: Id,
    ) -> Result<Document, KnowledgeError> {
        let db = permit.db();
        let old = self.find(permit, db.query(BY_ID).bind(id)).await?;
        let sql = "SELECT * FROM documents WHERE tenant_id = $1 AND lineage_id = $2 AND state IN ('staged', 'active') ORDER BY version DESC";
        let latest = self.find(permit, db.query(sql).bind(old.lineage_id)).await?;
        if latest.id == id {
            return Ok(latest);
        }
        let upload = Upload {
            // The format's name as the extension settles what the first name did.
            file_name: format!("restored.{}", <&str>::from(old.format)),
            content: self.blobs.get(db, &blob_name(id, ORIGINAL)).await?.into(),
            title: Label::try_from(old.title).ok(),
            access_level: (old.access_level > latest.access_level).then_some(old.access_level),
            previous_version_id: Some(latest.id),
            ..Upload::default()
        };
        let restored = self.upload(permit, ingest, upload).await?;
        self.settled(permit, restored.id, Status::Searchable).await
    }

    async fn classify(&self, caller: &Caller, upload: &Upload, by_id: Query<'_>) -> Result<Classified, KnowledgeError> {
        let previous = match upload.previous_version_id {
            Some(previous) => Some(self.find_current(caller, by_id.bind(previous)).await?),
            None => None,
        };
        let inherited_level =
            previous.as_ref().map_or(caller.clearance().default_level(), |previous| previous.access_level);
        let level = upload.access_level.unwrap_or(inherited_level);
        let category = upload.category.clone().map(String::from).or_else(|| previous.as_ref()?.category.clone());
        if !caller.clearance().allows(level, category.as_deref()) {
            return Err(KnowledgeError::BeyondClearance);
        }
        Ok(Classified { previous, level, category })
    }

    async fn store_content(
        &self,
        permit: &Permit<can::WriteDocuments>,
        id: Id,
        original: &[u8],
        text: &str,
        chunks: Vec<Vec<Arg>>,
    ) -> Result<Document, KnowledgeError> {
        let db = permit.db();
        let (original_name, text_name) = (blob_name(id, ORIGINAL), blob_name(id, TEXT));
        let (original, text) =
            tokio::join!(self.blobs.put(db, &original_name, original), self.blobs.put(db, &text_name, text.as_bytes()));
        original.and(text)?;

        let insert = "INSERT INTO document_chunks (tenant_id, id, document_id, position, page, sealed_heading, sealed_text, repeated_bytes, sealed_terms, content_index) VALUES {rows}";
        let mut chunks = chunks.into_iter();
        let mut tx = db.begin().await?;
        while chunks.len() > CHUNKS_PER_TRANSACTION {
            tx.query(insert).bulk(chunks.by_ref().take(CHUNKS_PER_TRANSACTION).collect()).await?;
            tx.commit().await?;
            tx = db.begin().await?;
        }
        tx.lock_tenant().await?;
        // Finds nothing if the document that this is a version of was deleted meanwhile.
        let stage = "UPDATE documents SET state = 'staged' WHERE tenant_id = $1 AND id = $2 AND state = 'receiving' RETURNING *";
        let document = self.find(permit, tx.query(stage).bind(id)).await?;
        tx.query(insert).bulk(chunks.collect()).await?;
        classify_lineage(&mut tx, &document, document.access_level, document.category.clone()).await?;
        audited(permit, "document.upload", id).with("after", &document).commit_with(tx).await?;
        Ok(document)
    }

    async fn abandon(&self, db: &TenantDb, id: Id) -> Result<(), StoreError> {
        let mut tx = db.begin().await?;
        tx.query("UPDATE documents SET state = 'deleted', revision = revision + 1 WHERE tenant_id = $1 AND id = $2")
            .bind(id)
            .execute()
            .await?;
        tx.commit().await?;
        // The row may have been purged before these files were written.
        for kind in BLOB_KINDS {
            self.blobs.delete(db, &blob_name(id, kind)).await?;
        }
        Ok(())
    }
}

async fn check_room(stored: Query<'_>, (uploader, limit): (Option<Id>, u128)) -> Result<(), KnowledgeError> {
    let count: u64 = stored.and("created_by =", uploader).one().await?.get("documents")?;
    if u128::from(count) < limit { Ok(()) } else { Err(KnowledgeError::TooManyDocuments(limit)) }
}

fn title_from(file_name: &str) -> String {
    let name: String = file_name
        .rsplit(['/', '\\'])
        .next()
        .unwrap_or_default()
        .chars()
        .filter(|letter| !letter.is_control())
        .take(Label::MAX_CHARS)
        .collect();
    Label::try_from(name).map_or_else(|_| "untitled".to_owned(), String::from)
}

fn chunk_rows(
    db: &TenantDb,
    document: Id,
    title: &str,
    extracted: &Extracted,
) -> Result<Vec<Vec<Arg>>, KnowledgeError> {
    let chunks = chunking::split(extracted);
    if chunks.len() > MOST_CHUNKS {
        return Err(ExtractError::OverLimit(format!("it splits into more than {MOST_CHUNKS} passages")).into());
    }
    let main_language = Language::of(&extracted.text).unwrap_or(Language::Portuguese);
    let title =
        title.rsplit_once('.').filter(|(_, extension)| EXTENSIONS.contains(extension)).map_or(title, |(name, _)| name);
    let row = |(position, chunk): (usize, chunking::Chunk<'_>)| {
        let id = Id::new();
        let language = Language::of(&chunk.text).unwrap_or(main_language);
        let terms = Terms::of(db.cipher(), language, [title, chunk.heading.unwrap_or_default(), &chunk.text]);
        let content_index =
            db.cipher().digest_parts("chunk", &[chunk.heading.unwrap_or_default().as_bytes(), chunk.text.as_bytes()]);
        let heading = chunk.heading.map(|heading| db.seal("sealed_heading", id, heading)).transpose()?;
        Ok(args![
            id,
            document,
            position,
            chunk.page,
            heading,
            db.seal("sealed_text", id, &*chunk.text)?,
            chunk.repeated,
            terms.seal(db, id)?,
            content_index
        ])
    };
    chunks.into_iter().enumerate().map(row).collect()
}
