//! Computes dense vectors a few chunks at a time, tenants taking turns. They are kept in SQL, so neither
//! a crash nor a rebuild of the index computes one twice.

use std::sync::Arc;

use crate::knowledge::embedding::Model;
use crate::knowledge::{Knowledge, KnowledgeError};
use crate::store::{Id, Row, StoreError, TenantDb, Timestamp};

const COLUMN: &str = "sealed_embedding";

impl Knowledge {
    /// False if there was nothing to do.
    pub(super) async fn embed_some(&self, last_tenant: &mut Id) -> Result<bool, KnowledgeError> {
        let Some(next) = self.next_to_embed(*last_tenant).await? else { return Ok(false) };
        let Some(model) = self.embedder.when_ready().await else { return Ok(false) };
        *last_tenant = next.get("tenant_id")?;
        let Some(db) = self.store.tenant(*last_tenant).await? else { return Ok(true) };
        let document = next.get("id")?;
        if let Err(cause) = self.embed_chunks(&db, model, document, next.get("embedded_chunks")?).await {
            self.postpone(&db, document, cause).await?;
        }
        Ok(true)
    }

    async fn embed_chunks(
        &self,
        db: &TenantDb,
        model: Arc<Model>,
        document: Id,
        done: i64,
    ) -> Result<(), KnowledgeError> {
        let sql = "SELECT id, sealed_heading, sealed_text FROM document_chunks
            WHERE tenant_id = $1 AND document_id = $2 AND position >= $3 ORDER BY position LIMIT 8";
        let mut vectors = Vec::new();
        for row in db.query(sql).bind(document).bind(done).all().await? {
            let id = row.get("id")?;
            let (heading, text) = (db.open_optional(&row, "sealed_heading", id)?, db.open(&row, "sealed_text", id)?);
            let passage = heading.map_or(text.clone(), |heading| format!("{heading}\n{text}"));
            let model = Arc::clone(&model);
            let vector =
                tokio::task::spawn_blocking(move || model.embed(&passage)).await?.map_err(KnowledgeError::Embedding)?;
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
