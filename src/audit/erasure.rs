//! Takes a person out of the trail's details. Who did what and when stays, and the chain still verifies.

use serde_json::{Map, Value};

use super::DETAILS;
use crate::pii::Mentions;
use crate::store::{Id, Row, StoreError, TenantDb, args, sha256};

/// What a row can hold of its actor besides their id.
const ACTORS_OWN: [&str; 3] = ["input", "output", "ip"];

pub(super) fn open_details(db: &TenantDb, row: &Row) -> Result<Map<String, Value>, StoreError> {
    let place = match row.optional::<Vec<u8>>("erased_digest")? {
        Some(digest) => place_of(row.get("id")?, &digest),
        None => DETAILS.to_owned(),
    };
    let json = db.cipher().open(&place, row.get("entity_id")?, row.get(DETAILS)?)?;
    serde_json::from_slice(&json).map_err(|_| StoreError::Damaged("audit details are not JSON".into()))
}

fn place_of(row: Id, digest: &[u8]) -> String {
    format!("{DETAILS} of {row} in place of {}", hex::encode(digest))
}

/// Counts the rows that hold something of the person, and with `removes` rewrites them.
pub async fn erase(db: &TenantDb, user: Option<Id>, mentions: &Mentions, removes: bool) -> Result<u64, StoreError> {
    let (mut pages, mut found) = (db.pages("SELECT * FROM audit_logs WHERE tenant_id = $1", Vec::new()).by("seq"), 0);
    while let Some(rows) = pages.next().await? {
        let mut changes = Vec::new();
        for row in rows {
            // A row that was tampered with cannot be read by anyone, and verifying reports it.
            let Ok(mut details) = open_details(db, &row) else { continue };
            let count = details.len();
            if user.is_some() && row.optional("user_id")? == user {
                details.retain(|name, _| !ACTORS_OWN.contains(&name.as_str()));
            }
            let is_shorter = details.len() < count;
            if details.values_mut().fold(is_shorter, |any, detail| mentions.erase_in(detail) | any) {
                details.insert("erased_from".into(), true.into());
                let first = sha256(&row.get::<Vec<u8>>(DETAILS)?).into();
                let digest: Vec<u8> = row.optional("erased_digest")?.unwrap_or(first);
                let sealed = db.seal_json(&place_of(row.get("id")?, &digest), row.get("entity_id")?, &details)?;
                changes.push(args![row.get::<i64>("seq")?, row.get::<i64>("created_at")?, sealed, digest]);
            }
        }
        found += changes.len() as u64;
        if removes && !changes.is_empty() {
            let sql = "UPDATE audit_logs SET sealed_details = $4, erased_digest = $5 WHERE tenant_id = $1 AND seq = $2 AND created_at = $3";
            let mut tx = db.begin().await?;
            for change in changes {
                tx.query(sql).bind_all(change).execute().await?;
            }
            tx.commit().await?;
        }
    }
    Ok(found)
}
