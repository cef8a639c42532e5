//! Drops the oldest rows. The chain then starts from a signed floor.

use super::chain::Head;
use super::verify;
use crate::error::ApiError;
use crate::store::{Id, TenantDb, Timestamp, args, days};

/// Counts the rows from before `cutoff`, and with `removes` drops them.
pub async fn drop_before(db: &TenantDb, cutoff: Timestamp, removes: bool) -> Result<u64, ApiError> {
    let last = "SELECT seq, hash FROM audit_logs WHERE tenant_id = $1 AND id < $2 AND created_at < $3 ORDER BY id DESC LIMIT 1";
    let Some(row) = db.query(last).bind(Id::first_at(cutoff.after(days(1)))).bind(cutoff).optional().await? else {
        return Ok(0);
    };
    let floor = Head::read(&row)?;
    let (rows, below) = ("audit_logs WHERE tenant_id = $1 AND seq <= $2", args![floor.seq]);
    if !removes {
        return Ok(db.count(rows, &below).await?);
    }
    if let Some(seq) = verify::verify_to(db, None, floor.seq).await?.broken_at_seq {
        return Err(ApiError::conflict(format_args!(
            "the audit chain is broken at row {seq}, so its rows are kept as evidence"
        )));
    }
    let raise = "INSERT INTO audit_floors (tenant_id, seq, hash, signature) VALUES ($1, $2, $3, $4)
        ON CONFLICT (tenant_id) DO UPDATE SET seq = $2, hash = $3, signature = $4 WHERE audit_floors.seq < $2";
    let (signature, mut tx) = (floor.floor_signature(db.cipher()), db.begin().await?);
    tx.query(raise).bind(floor.seq).bind(floor.hash).bind(signature).execute().await?;
    tx.commit().await?;
    db.delete_all("audit_documents WHERE tenant_id = $1 AND seq <= $2", "seq, document_id", &below).await?;
    Ok(db.delete_all(rows, "seq", &below).await?)
}
