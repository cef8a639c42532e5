//! Makes the vector index and the term counts agree with SQL. It is the index's only writer and always
//! writes a document's present state, so late vectors cannot undo a deletion or a change of level.

use super::embeddings;
use crate::access::AccessLevel;
use crate::knowledge::documents::{BLOB_KINDS, State, blob_name};
use crate::knowledge::embedding::{LOCAL_MODEL, english};
use crate::knowledge::lexical::Terms;
use crate::knowledge::lexical::statistics::Frequencies;
use crate::knowledge::vector_index::{Tags, Vector, VectorIndex};
use crate::knowledge::{Knowledge, KnowledgeError};
use crate::store::{Id, Row, StoreError, TenantDb, Timestamp};

const CHUNKS_PER_TURN: u32 = 2000;
const CHUNKS_PER_WRITE: u32 = 256;

/// A document as it stood when this pass read it.
pub(super) struct Snapshot {
    db: TenantDb,
    tags: Tags,
    version: u32,
    state: State,
    revision: i64,
    indexed_revision: i64,
    counted_level: Option<AccessLevel>,
    chunks: u32,
    fully_embedded: bool,
    only_gained_vectors: bool,
    embeddings_expired: bool,
    frequencies: Frequencies,
}

impl Snapshot {
    fn read(db: TenantDb, row: &Row) -> Result<Self, StoreError> {
        let tags = Tags {
            tenant: db.tenant(),
            document: row.get("id")?,
            level: row.get("access_level")?,
            category: row.optional("category")?,
        };
        let revision = row.get("revision")?;
        Ok(Self {
            db,
            tags,
            version: row.get("version")?,
            state: row.get("state")?,
            revision,
            indexed_revision: row.get("indexed_revision")?,
            chunks: row.get("chunks")?,
            only_gained_vectors: row.get::<i64>("vectors_revision")? == revision
                && row.get::<i64>("indexed_revision")? + 1 == revision
                && row.get::<State>("state")? == State::Active,
            embeddings_expired: row.get("embeddings_expired")?,
            counted_level: row.optional("counted_level")?,
            fully_embedded: row.get::<i64>("embedded_chunks")? == row.get::<i64>("chunks")?,
            frequencies: Frequencies::default(),
        })
    }

    /// Writes all of a document's points into an index that is not the indexer's.
    pub(super) async fn copy_into(index: &VectorIndex, db: &TenantDb, row: &Row) -> Result<(), KnowledgeError> {
        Self { only_gained_vectors: false, ..Self::read(db.clone(), row)? }.write_points(index).await
    }

    async fn write_points(&mut self, index: &VectorIndex) -> Result<(), KnowledgeError> {
        let some_chunks =
            "FROM document_chunks c WHERE c.tenant_id = $1 AND c.document_id = $2 AND c.position BETWEEN $3 AND $4";
        let terms = format!("SELECT id, sealed_terms {some_chunks}");
        let vectors =
            format!("SELECT * FROM chunk_embeddings WHERE tenant_id = $1 AND chunk_id IN (SELECT id {some_chunks})");
        let (db, id) = (self.db.clone(), self.tags.document);
        for first in (0..self.chunks).step_by(CHUNKS_PER_WRITE as usize) {
            let read =
                |sql: &String| db.query(sql.clone()).bind(id).bind(first).bind(first + CHUNKS_PER_WRITE - 1).all();
            let mut points = Vec::new();
            if !self.only_gained_vectors {
                for row in read(&terms).await? {
                    let weights = Terms::open(&db, &row)?.weights();
                    self.frequencies.add_chunk(&weights);
                    points.push((row.get("id")?, Vector::Terms(weights)));
                }
            }
            if self.belongs_in_index() {
                for row in read(&vectors).await? {
                    let (model, mut values) = (row.get::<String>("model")?, embeddings::stored(&db, &row)?);
                    if model == LOCAL_MODEL {
                        values.truncate(english::split(&values).0.len());
                    }
                    points.push((row.get("chunk_id")?, Vector::Meaning { model, values }));
                }
                index.upsert(&self.tags, points).await?;
            }
        }
        if !self.belongs_in_index() {
            index.remove(db.tenant(), id).await?;
        } else if self.embeddings_expired {
            index.remove_embeddings(db.tenant(), id).await?;
        }
        Ok(())
    }

    fn belongs_in_index(&self) -> bool {
        matches!(self.state, State::Staged | State::Active)
    }
}

impl Knowledge {
    /// False if there was nothing to do.
    pub(super) async fn reconcile_some(&self, last_tenant: &mut Id) -> Result<bool, KnowledgeError> {
        let rows = self.next_to_index(last_tenant).await?;
        let mut written = Vec::new();
        for row in &rows {
            let Some(db) = self.store.tenant(row.get("tenant_id")?).await? else { continue };
            let mut document = Snapshot::read(db, row)?;
            match document.write_points(&self.index).await {
                Ok(()) => written.push(document),
                Err(cause) => self.postpone(&document.db, document.tags.document, cause).await?,
            }
        }
        if !written.is_empty() {
            self.index.flush().await?;
        }
        for document in written {
            if let Err(cause) = self.mark_indexed(&document).await {
                self.postpone(&document.db, document.tags.document, cause).await?;
            }
        }
        Ok(!rows.is_empty())
    }

    /// Tenants take turns, each with a batch of documents.
    async fn next_to_index(&self, last_tenant: &mut Id) -> Result<Vec<Row>, StoreError> {
        let behind = "SELECT * FROM documents WHERE indexed_revision < revision AND retry_at <= $1 AND tenant_id > $2
            ORDER BY tenant_id, id LIMIT 64";
        let after = |tenant: Id| self.store.across_tenants().query(behind).bind(Timestamp::now()).bind(tenant).all();
        let mut rows = after(*last_tenant).await?;
        if rows.is_empty() {
            rows = after(Id::NONE).await?;
        }
        let (mut batch, mut chunks) = (Vec::new(), 0);
        for row in rows {
            if chunks >= CHUNKS_PER_TURN {
                break;
            }
            (*last_tenant, chunks) = (row.get("tenant_id")?, chunks + row.get::<u32>("chunks")?);
            batch.push(row);
        }
        Ok(batch)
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
        // This also locks the tenant.
        tx.query("UPDATE tenants SET index_revision = index_revision + 1 WHERE id = $1").execute().await?;
        document.frequencies.recount(&mut tx, document.counted_level, counted_level).await?;
        let mark = "UPDATE documents SET indexed_revision = $3, counted_level = $4, retry_at = 0,
                dense_indexed = ($5 AND embedded_chunks = chunks AND (dense_indexed OR revision = $3))
            WHERE tenant_id = $1 AND id = $2 AND indexed_revision = $6 RETURNING state, lineage_id";
        let query = tx.query(mark).bind(id).bind(document.revision).bind(counted_level.map(AccessLevel::rank));
        // Finds nothing if another node took over meanwhile, and then the terms must not be counted again.
        let Some(now) = query.bind(document.fully_embedded).bind(document.indexed_revision).optional().await? else {
            return Ok(());
        };

        if document.state == State::Deleted {
            tx.query("DELETE FROM documents WHERE tenant_id = $1 AND id = $2").bind(id).execute().await?;
            let unlist = "DELETE FROM vector_store_files WHERE tenant_id = $1 AND lineage_id = $2
                AND NOT EXISTS (SELECT 1 FROM documents WHERE tenant_id = $1 AND lineage_id = $2)";
            tx.query(unlist).bind(now.get::<String>("lineage_id")?).execute().await?;
        } else if now.get::<State>("state")? == State::Staged {
            // One commit switches versions, so a search sees the old one or the new one and never both.
            let retire = "UPDATE documents SET state = 'superseded', revision = revision + 1
                WHERE tenant_id = $1 AND lineage_id = $2 AND version < $3 AND state IN ('staged', 'active')";
            tx.query(retire).bind(now.get::<String>("lineage_id")?).bind(document.version).execute().await?;
            tx.query("UPDATE documents SET state = 'active' WHERE tenant_id = $1 AND id = $2")
                .bind(id)
                .execute()
                .await?;
        }
        Ok(tx.commit().await?)
    }
}
