//! Computes dense vectors a few chunks at a time, tenants taking turns. They are kept in SQL, so neither
//! a crash nor a rebuild of the index computes one twice.

use anyhow::Context;

use crate::knowledge::{Knowledge, KnowledgeError};
use crate::store::{Id, Row, StoreError, TenantDb, Timestamp};

const COLUMN: &str = "sealed_embedding";

impl Knowledge {
    /// False if there was nothing to do.
    pub(super) async fn embed_some(&self, last_tenant: &mut Id) -> Result<bool, KnowledgeError> {
        let Some(next) = self.next_to_embed(*last_tenant).await? else { return Ok(false) };

        *last_tenant = next.get("tenant_id")?;
        let Some(db) = self.store.tenant(*last_tenant).await? else { return Ok(true) };
        let document = next.get("id")?;
        if let Err(cause) = self.embed_chunks(&db, document, next.get("embedded_chunks")?).await {
            self.postpone(&db, document, cause).await?;
        }
        Ok(true)
    }

    async fn embed_chunks(&self, db: &TenantDb, document: Id, done: i64) -> Result<(), KnowledgeError> {
        let sql = "SELECT id, sealed_heading, sealed_text, content_index FROM document_chunks
            WHERE tenant_id = $1 AND document_id = $2 AND position >= $3 ORDER BY position LIMIT 8";
        let mut vectors = Vec::new();
        for row in db.query(sql).bind(document).bind(done).all().await? {
            let (id, vector) = (row.get("id")?, self.vector_for(db, &row).await?);
            vectors
                .push((id, db.seal(COLUMN, id, vector.into_iter().flat_map(f32::to_le_bytes).collect::<Vec<u8>>())?));
        }

        let mut tx = db.begin().await?;
        // The document first, as its deletion locks them.
        let progress =
            "UPDATE documents SET embedded_chunks = $3, revision = revision + CASE WHEN chunks = $3 THEN 1 ELSE 0 END
            WHERE tenant_id = $1 AND id = $2";
        tx.query(progress).bind(document).bind(done + vectors.len() as i64).execute().await?;
        for (id, sealed) in vectors {
            tx.query("UPDATE document_chunks SET sealed_embedding = $3 WHERE tenant_id = $1 AND id = $2")
                .bind(id)
                .bind(sealed)
                .execute()
                .await?;
        }
        tx.commit().await?;
        self.signals.to_index.notify_one();
        Ok(())
    }

    /// The same text is embedded once in a tenant, in whatever document or version it comes.
    async fn vector_for(&self, db: &TenantDb, chunk: &Row) -> Result<Vec<f32>, KnowledgeError> {
        let sql = "SELECT id, sealed_embedding FROM document_chunks
            WHERE tenant_id = $1 AND content_index = $2 AND sealed_embedding IS NOT NULL LIMIT 1";
        let twin = db.query(sql).bind(chunk.get::<Vec<u8>>("content_index")?).optional().await?;
        if let Some(vector) = twin.map(|twin| stored(db, &twin)).transpose()?.flatten() {
            return Ok(vector);
        }
        let id = chunk.get("id")?;
        let parts = [db.open_optional(chunk, "sealed_heading", id)?, Some(db.open(chunk, "sealed_text", id)?)];
        let passage = parts.into_iter().flatten().collect::<Vec<_>>().join("\n");
        let model =
            self.embedder.when_ready().await.context("embeddings are off").map_err(KnowledgeError::Embedding)?;
        tokio::task::spawn_blocking(move || model.embed(&passage)).await?.map_err(KnowledgeError::Embedding)
    }

    async fn next_to_embed(&self, last_tenant: Id) -> Result<Option<Row>, StoreError> {
        let sql = "SELECT tenant_id, id, embedded_chunks FROM documents
            WHERE state = 'active' AND embedded_chunks < chunks AND tenant_id > $1 AND retry_at <= $2 ORDER BY tenant_id, id LIMIT 1";
        let after = |tenant: Id| self.store.across_tenants().query(sql).bind(tenant).bind(Timestamp::now()).optional();
        match after(last_tenant).await? {
            None => after(Id::NONE).await,
            found => Ok(found),
        }
    }
}

pub fn stored(db: &TenantDb, chunk: &Row) -> Result<Option<Vec<f32>>, StoreError> {
    let Some(sealed) = chunk.optional(COLUMN)? else { return Ok(None) };
    let bytes = db.cipher().open(COLUMN, chunk.get("id")?, sealed)?;
    Ok(Some(bytes.as_chunks().0.iter().map(|&bytes| f32::from_le_bytes(bytes)).collect()))
}
