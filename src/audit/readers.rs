//! Who has seen a document: in a search, in an answer, as a download or in an export.

use axum::Json;
use schemars::JsonSchema;
use serde::Serialize;

use crate::access::{self, Permit, can};
use crate::error::ApiError;
use crate::store::{Id, List, Page, Timestamp};
use crate::wire::PathId;

/// `$2` and its other versions. It still finds a document that has been deleted, by its own id.
const SHOWN: &str = "SELECT DISTINCT seq FROM audit_documents WHERE tenant_id = $1
    AND seq + 0 > COALESCE((SELECT seq FROM audit_floors WHERE tenant_id = $1), 0) AND document_id IN (
    SELECT CAST($2 AS TEXT) UNION SELECT id FROM documents WHERE tenant_id = $1
        AND lineage_id = (SELECT lineage_id FROM documents WHERE tenant_id = $1 AND id = $2))";

#[derive(Serialize, JsonSchema)]
pub struct Reader {
    /// The user's.
    id: Id,
    email: String,
    name: String,
    times: u64,
    first_at: Timestamp,
    last_at: Timestamp,
}

pub async fn list(
    permit: Permit<can::ViewAudit>,
    PathId(id): PathId,
    page: Page,
) -> Result<Json<List<Reader>>, ApiError> {
    let db = permit.db();
    let known = "SELECT 1 AS found FROM documents WHERE tenant_id = $1 AND id = $2
        UNION ALL SELECT 1 FROM audit_logs WHERE tenant_id = $1 AND entity_type = 'document' AND entity_id = $2 LIMIT 1";
    db.query(known).bind(id).optional().await?.ok_or_else(|| ApiError::not_found("document"))?;
    let sql = format!(
        "SELECT * FROM (
            SELECT user_id, COUNT(*) AS times, MIN(created_at) AS first_at, MAX(created_at) AS last_at
            FROM ({SHOWN}) AS shown CROSS JOIN audit_logs a WHERE a.tenant_id = $1 AND a.seq = shown.seq GROUP BY user_id
        ) AS seen CROSS JOIN users WHERE tenant_id = $1 AND id = seen.user_id"
    );
    let rows = db.query(sql).bind(id).page("id", page).await?;
    Ok(Json(rows.try_map(|row| {
        let access::User { id, email, name, .. } = access::User::read(db, row)?;
        Ok::<_, ApiError>(Reader {
            id,
            email,
            name,
            times: row.get("times")?,
            first_at: row.get("first_at")?,
            last_at: row.get("last_at")?,
        })
    })?))
}
