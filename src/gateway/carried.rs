//! Reasoning and signatures that a provider wants back with a tool call. Most clients drop what they do not know,
//! and restoring would break a signature, so they are kept here for the user who got the call.

use std::collections::HashMap;
use std::time::Duration;

use serde_json::Value;

use crate::access::Caller;
use crate::providers::Material;
use crate::store::{StoreError, Timestamp, args, days};

const LIFETIME: Duration = days(30);
const COLUMN: &str = "sealed_material";

pub async fn keep(caller: &Caller, material: Material) -> Result<(), StoreError> {
    let (db, user) = (caller.db(), caller.user_id());
    let mut rows = HashMap::new();
    for (call, material) in material {
        let index = index_of(caller, &call);
        rows.insert(
            index,
            args![index, user, db.seal(COLUMN, user, material.to_string())?, Timestamp::now().after(LIFETIME)],
        );
    }
    let sql = "INSERT INTO carried_reasoning (tenant_id, call_index, user_id, sealed_material, expires_at) VALUES {rows}
        ON CONFLICT (tenant_id, call_index) DO UPDATE SET sealed_material = excluded.sealed_material, expires_at = excluded.expires_at";
    let mut tx = db.begin().await?;
    tx.query(sql).bulk(rows.into_values().collect()).await?;
    tx.commit().await
}

/// For each call, its material or null.
pub async fn recall(caller: &Caller, calls: &[String]) -> Result<Vec<Value>, StoreError> {
    let sql = "SELECT c.* FROM (VALUES {rows}) AS wanted CROSS JOIN carried_reasoning c
        WHERE c.tenant_id = wanted.column1 AND c.call_index = wanted.column2";
    let indexes: Vec<_> = calls.iter().map(|call| index_of(caller, call)).collect();
    let mut found = HashMap::<Vec<u8>, Value>::new();
    for row in caller.db().query(sql).bulk(indexes.iter().map(|&index| args![index]).collect()).await? {
        let material = caller.db().open(&row, COLUMN, caller.user_id())?;
        found.insert(row.get("call_index")?, serde_json::from_str(&material).unwrap_or_default());
    }
    // Each only once, so that repeating an id cannot multiply the request.
    Ok(indexes.iter().map(|index| found.remove(&index[..]).unwrap_or_default()).collect())
}

fn index_of(caller: &Caller, call: &str) -> [u8; 32] {
    caller.db().cipher().digest_parts("tool call", &[caller.user_id().uuid().as_bytes(), call.as_bytes()])
}
