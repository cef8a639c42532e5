//! Taking a file in. It is read before anything is stored, and becomes visible in one commit.

use bytes::Bytes;

use super::{BLOB_KINDS, BY_ID, Document, ORIGINAL, Status, TEXT, blob_name, source_index};
use crate::access::{AccessLevel, Permit, can};
use crate::audit::Event;
use crate::knowledge::extract::Extracted;
use crate::knowledge::lexical::{Language, TermCounts};
use crate::knowledge::{Knowledge, KnowledgeError, chunking};
use crate::store::{Arg, Id, StoreError, TenantDb, Timestamp, args, sha256};
use crate::wire::Label;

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
}

impl Knowledge {
    pub async fn upload(
        &self,
        permit: &Permit<can::WriteDocuments>,
        _: &Permit<can::Ingest>,
        upload: Upload,
    ) -> Result<Document, KnowledgeError> {
        let (db, id) = (permit.db(), Id::new());
        let previous = match upload.previous_version_id {
            Some(previous) => Some(self.find(permit, db.query(BY_ID).bind(previous)).await?),
            None => None,
        };
        let previous = previous.as_ref();
        if previous.is_some_and(|previous| previous.status == Status::Superseded) {
            return Err(KnowledgeError::NotLatestVersion);
        }
        let level = upload
            .access_level
            .or(previous.map(|previous| previous.access_level))
            .unwrap_or(permit.clearance().default_level());
        let category = upload.category.map(String::from).or_else(|| previous?.category.clone());
        if !permit.clearance().allows(level, category.as_deref()) {
            return Err(KnowledgeError::BeyondClearance);
        }
        let title = upload
            .title
            .map(String::from)
            .or_else(|| Some(previous?.title.clone()))
            .unwrap_or_else(|| title_from(&upload.file_name));

        let extracted = self.extractor.extract(&upload.file_name, upload.content.clone()).await?;
        let prepare = {
            let (db, title, content) = (db.clone(), title.clone(), upload.content.clone());
            move || Ok::<_, StoreError>((chunk_rows(&db, id, &title, &extracted)?, extracted, sha256(&content)))
        };
        let (chunks, extracted, checksum) = tokio::task::spawn_blocking(prepare).await??;

        // The row comes first, so that files left by a crash are found and purged.
        let sql = "INSERT INTO documents (tenant_id, id, lineage_id, previous_version_id, version, sealed_title, source_index, category,
                access_level, format, checksum, size_bytes, pages, chunks, created_by, created_at,
                state, embedded_chunks, revision, indexed_revision, dense_indexed)
            VALUES ($1, $2, $3, $4, $5, $6, $7, $8, $9, $10, $11, $12, $13, $14, $15, $16, 'receiving', 0, 0, 0, FALSE)";
        let mut tx = db.begin().await?;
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
            .bind(Timestamp::now());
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

        let mut tx = db.begin().await?;
        // Finds nothing if the document that this is a version of was deleted meanwhile.
        let stage = "UPDATE documents SET state = 'staged', revision = revision + 1 WHERE tenant_id = $1 AND id = $2 AND state = 'receiving' RETURNING *";
        let document = self.find(permit, tx.query(stage).bind(id)).await?;
        let insert = "INSERT INTO document_chunks (tenant_id, id, document_id, position, page, sealed_heading, sealed_text, terms) VALUES {rows}";
        tx.query(insert).bulk(chunks).await?;
        Event::new(permit.actor(), "document.upload", "document", id).with("after", &document).commit_with(tx).await?;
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

fn chunk_rows(db: &TenantDb, document: Id, title: &str, extracted: &Extracted) -> Result<Vec<Vec<Arg>>, StoreError> {
    let main_language = Language::of(&extracted.text).unwrap_or(Language::Portuguese);
    let title = [".pdf", ".txt", ".md"].iter().find_map(|extension| title.strip_suffix(extension)).unwrap_or(title);
    let row = |(position, chunk): (usize, chunking::Chunk<'_>)| {
        let id = Id::new();
        let language = Language::of(chunk.text).unwrap_or(main_language);
        let terms = TermCounts::of(db.cipher(), language, [title, chunk.heading.unwrap_or_default(), chunk.text]);
        let heading = chunk.heading.map(|heading| db.seal("sealed_heading", id, heading)).transpose()?;
        Ok(args![
            id,
            document,
            position,
            chunk.page,
            heading,
            db.seal("sealed_text", id, chunk.text)?,
            terms.to_bytes()
        ])
    };
    chunking::split(extracted).into_iter().enumerate().map(row).collect()
}
