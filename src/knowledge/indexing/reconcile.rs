//! Makes the vector index and the term counts agree with SQL. It is the index's only writer and always
//! writes a document's present state, so late vectors cannot undo a deletion or a change of level.

use std::sync::Arc;

use qdrant_edge::OperationResult;

use super::embeddings;
use crate::access::AccessLevel;
use crate::knowledge::documents::{BLOB_KINDS, State, blob_name};
use crate::knowledge::lexical::TermCounts;
use crate::knowledge::lexical::statistics::Frequencies;
use crate::knowledge::vector_index::{Point, Tags, VectorIndex};
use crate::knowledge::{Knowledge, KnowledgeError};
use crate::store::{Row, StoreError, TenantDb, Timestamp};

/// A document as it stood when this pass read it.
struct Snapshot {
    db: TenantDb,
    tags: Tags,
    state: State,
    revision: i64,
    counted_level: Option<AccessLevel>,
    fully_embedded: bool,
    frequencies: Frequencies,
}

impl Snapshot {
    fn read(db: TenantDb, row: &Row) -> Result<Self, StoreError> {
        let tags = Tags {
            tenant: db.tenant(),
            document: row.get("id")?,
            version: row.get("version")?,
            level: row.get("access_level")?,
            category: row.optional("category")?,
        };
        Ok(Self {
            db,
            tags,
            state: row.get("state")?,
            revision: row.get("revision")?,
            counted_level: row.optional("counted_level")?,
            fully_embedded: row.get::<i64>("embedded_chunks")? == row.get::<i64>("chunks")?,
            frequencies: Frequencies::default(),
        })
    }

    fn belongs_in_index(&self) -> bool {
        matches!(self.state, State::Staged | State::Active)
    }
}

impl Knowledge {
    pub(in crate::knowledge) async fn on_index<T: Send + 'static>(
        &self,
        work: impl FnOnce(&VectorIndex) -> OperationResult<T> + Send + 'static,
    ) -> Result<T, KnowledgeError> {
        let index = Arc::clone(&self.index);
        Ok(tokio::task::spawn_blocking(move || work(&index)).await??)
    }

    /// False if there was nothing to do.
    pub(super) async fn reconcile_some(&self) -> Result<bool, KnowledgeError> {
        let behind =
            "SELECT * FROM documents WHERE indexed_revision < revision AND retry_at <= $1 ORDER BY id LIMIT 64";
        let rows = self.store.across_tenants().query(behind).bind(Timestamp::now()).all().await?;
        let mut written = Vec::new();
        for row in &rows {
            let Some(db) = self.store.tenant(row.get("tenant_id")?).await? else { continue };
            let mut document = Snapshot::read(db, row)?;
            match self.write_points(&mut document).await {
                Ok(()) => written.push(document),
                Err(cause) => self.postpone(&document.db, document.tags.document, cause).await?,
            }
        }
        if !written.is_empty() {
            self.on_index(VectorIndex::flush).await?;
        }
        for document in written {
            if let Err(cause) = self.mark_indexed(&document).await {
                self.postpone(&document.db, document.tags.document, cause).await?;
            }
        }
        Ok(!rows.is_empty())
    }

    async fn write_points(&self, document: &mut Snapshot) -> Result<(), KnowledgeError> {
        let next_chunks = "SELECT id, terms, sealed_embedding FROM document_chunks
            WHERE tenant_id = $1 AND document_id = $2 AND position >= $3 ORDER BY position LIMIT 256";
        let mut position = 0;
        loop {
            let rows = document.db.query(next_chunks).bind(document.tags.document).bind(position).all().await?;
            if rows.is_empty() {
                break;
            }
            position += rows.len();
            let mut points = Vec::with_capacity(rows.len());
            for row in rows {
                let counts = TermCounts::from_bytes(&row.get::<Vec<u8>>("terms")?);
                document.frequencies.add_chunk(&counts);
                points.push(Point {
                    chunk: row.get("id")?,
                    sparse: counts.weights(),
                    dense: embeddings::stored(&document.db, &row)?,
                });
            }
            if document.belongs_in_index() {
                let tags = document.tags.clone();
                self.on_index(move |index| index.upsert(&tags, points)).await?;
                if self.index.wants_compacting(false) {
                    self.on_index(VectorIndex::compact).await?;
                }
            }
        }
        if !document.belongs_in_index() {
            let tags = document.tags.clone();
            self.on_index(move |index| index.remove(&tags)).await?;
        }
        Ok(())
    }

    async fn mark_indexed(&self, document: &Snapshot) -> Result<(), KnowledgeError> {
        let (db, id) = (&document.db, document.tags.document);
        if document.state == State::Deleted {
            for kind in BLOB_KINDS {
                self.blobs.delete(db, &blob_name(id, kind)).await?;
            }
        }
        let counted_level = document.belongs_in_index().then_some(document.tags.level);
        let mut tx = db.begin().await?;
        tx.lock_tenant().await?;
        document.frequencies.recount(&mut tx, document.counted_level, counted_level).await?;
        let mark = "UPDATE documents SET indexed_revision = $3, counted_level = $4, dense_indexed = $5, retry_at = 0
            WHERE tenant_id = $1 AND id = $2 RETURNING state, lineage_id";
        let query = tx.query(mark).bind(id).bind(document.revision).bind(counted_level.map(AccessLevel::rank));
        let now = query.bind(document.fully_embedded).one().await?;

        if document.state == State::Deleted {
            tx.query("DELETE FROM documents WHERE tenant_id = $1 AND id = $2").bind(id).execute().await?;
        } else if now.get::<State>("state")? == State::Staged {
            // One commit switches versions, so a search sees the old one or the new one and never both.
            let retire = "UPDATE documents SET state = 'superseded', revision = revision + 1
                WHERE tenant_id = $1 AND lineage_id = $2 AND version < $3 AND state IN ('staged', 'active')";
            tx.query(retire).bind(now.get::<String>("lineage_id")?).bind(document.tags.version).execute().await?;
            tx.query("UPDATE documents SET state = 'active' WHERE tenant_id = $1 AND id = $2")
                .bind(id)
                .execute()
                .await?;
        }
        Ok(tx.commit().await?)
    }
}
