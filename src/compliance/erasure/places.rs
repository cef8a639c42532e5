//! The tables in which a person can be mentioned in passing, and what is done about it in each.

use serde_json::Value;

use super::sweep::Sweep;
use crate::pii::Mentions;
use crate::store::{Arg, Id, Row, StoreError, TenantDb, args};
use crate::tenants::Holds;

/// Some rows hold a whole reply.
const ROWS_AT_ONCE: usize = 20;

#[derive(Clone, Copy, PartialEq)]
enum Remedy {
    Rewrite,
    /// A copy that is kept for a while, and that would be wrong if it were changed.
    Delete,
    /// Something works by it, or the law may require it.
    Report,
}

pub struct Place {
    pub table: &'static str,
    /// An expression that tells a tenant's rows apart.
    key: &'static str,
    /// The column with the id that the row's values are sealed for.
    id: &'static str,
    columns: &'static [&'static str],
    remedy: Remedy,
}

const fn by_id(table: &'static str, columns: &'static [&'static str], remedy: Remedy) -> Place {
    Place { table, key: "id", id: "id", columns, remedy }
}

/// Messages, records, documents, files and the audit trail have sweeps of their own.
pub const PLACES: [Place; 21] = {
    use Remedy::*;
    [
        by_id("conversations", &["sealed_details", "sealed_summary"], Rewrite),
        by_id("responses", &["sealed_input", "sealed_response"], Rewrite),
        by_id("sent_prompts", &["sealed_body"], Delete),
        Place { key: "key_index", id: "request_id", ..by_id("idempotent_requests", &["sealed_body"], Delete) },
        Place { key: "call_index", id: "user_id", ..by_id("carried_reasoning", &["sealed_material"], Delete) },
        Place { key: "user_id || name", id: "user_id", ..by_id("lasting_placeholders", &["sealed_value"], Delete) },
        by_id("approvals", &["sealed_order", "sealed_changes", "sealed_comment"], Rewrite),
        by_id("deliveries", &["sealed_parcel"], Rewrite),
        by_id("events", &["data"], Rewrite),
        by_id("files", &["sealed_name"], Rewrite),
        by_id("vector_stores", &["sealed_details"], Rewrite),
        Place {
            key: "store_id || lineage_id",
            id: "lineage_id",
            ..by_id("vector_store_files", &["sealed_attributes"], Rewrite)
        },
        by_id("api_keys", &["name"], Rewrite),
        by_id("legal_holds", &["sealed_reason"], Rewrite),
        by_id("tenants", &["sealed_contact_email", "sealed_contact_phone"], Rewrite),
        by_id("tenants", &["name", "sealed_privacy_policy"], Report),
        by_id("users", &["sealed_email", "sealed_name"], Report),
        by_id("roles", &["name", "categories"], Report),
        by_id("custom_fields", &["label"], Report),
        by_id("integrations", &["sealed_settings"], Report),
        Place { id: "tenant_id", ..by_id("billing_accounts", &["sealed_email"], Report) },
    ]
};

impl Place {
    /// Counts the rows to change, and with `removes` changes them. Also gives those that are only reported.
    /// It passes over the rows that go whole: those of the user, and those about `records`.
    pub async fn sweep(
        &self,
        sweep: &Sweep<'_>,
        records: &[Id],
        holds: &Holds,
        removes: bool,
    ) -> Result<(u64, Vec<Id>), StoreError> {
        let (db, mentions, user) = (sweep.db, &*sweep.mentions, sweep.subject.user());
        let Self { table, key, .. } = self;
        let scope = if *table == "tenants" { "WHERE id = $1" } else { "WHERE tenant_id = $1" };
        let all = format!("SELECT * FROM (SELECT {key} AS row_key, {table}.* FROM {table}) AS own {scope}");
        let (mut pages, mut count, mut kept) =
            (db.pages(all, Vec::new()).by("row_key").of_size(ROWS_AT_ONCE), 0, Vec::new());
        while let Some(rows) = pages.next().await? {
            for row in rows {
                let (id, named) = (row.get(self.id)?, |column| row.optional::<Id>(column).ok().flatten());
                let goes_whole = match *table {
                    "api_keys" | "legal_holds" => false,
                    "approvals" => named("entity_id").is_some_and(|record| records.contains(&record)),
                    _ => user.is_some() && named("user_id") == user,
                };
                let changes = if goes_whole { Vec::new() } else { self.changes(db, mentions, &row, id)? };
                let text = |column| row.get::<String>(column).unwrap_or_default();
                let must_stay = match *table {
                    "conversations" | "responses" => named("user_id").is_some_and(|owner| holds.cover(owner)),
                    // A payment that may still be sent must not go out with another name.
                    "deliveries" => {
                        ["erp", "bank"].contains(&&*text("type")) && !["sent", "cancelled"].contains(&&*text("status"))
                    }
                    _ => false,
                };
                let remedy = if must_stay { Remedy::Report } else { self.remedy };
                match (changes.is_empty(), remedy) {
                    (true, _) => continue,
                    (false, Remedy::Report) => kept.push(id),
                    (false, _) => count += 1,
                }
                if !removes || remedy == Remedy::Report {
                    continue;
                }
                let mut tx = db.begin().await?;
                for (column, values) in changes {
                    // Only if it is as it was read. If not, the next scan finds it again.
                    let query = match self.remedy {
                        Remedy::Delete => {
                            tx.query(format!("DELETE FROM {table} {scope} AND {key} = $2")).bind(row.key("row_key")?)
                        }
                        _ => tx
                            .query(format!("UPDATE {table} SET {column} = $4 {scope} AND {key} = $2 AND {column} = $3"))
                            .bind(row.key("row_key")?)
                            .bind_all(values),
                    };
                    query.execute().await?;
                }
                if *table == "approvals" {
                    let stale =
                        "UPDATE approvals SET status = 'stale' WHERE tenant_id = $1 AND id = $2 AND status = 'pending'";
                    tx.query(stale).bind(id).execute().await?;
                }
                tx.commit().await?;
            }
        }
        Ok((count, kept))
    }

    /// Each column that mentions the person, with its old value and its new one.
    fn changes(
        &self,
        db: &TenantDb,
        mentions: &Mentions,
        row: &Row,
        id: Id,
    ) -> Result<Vec<(&'static str, Vec<Arg>)>, StoreError> {
        let mut changes = Vec::new();
        for &column in self.columns {
            if !column.starts_with("sealed_") {
                let old = row.optional::<String>(column)?.unwrap_or_default();
                changes.extend(mentions.erased_from(&old).map(|new| (column, args![old, new])));
            } else if let Some(old) = row.optional::<Vec<u8>>(column)?
                && let Some(new) = mentions.erased_from(&readable(&db.cipher().open(column, id, old.clone())?))
            {
                changes.push((column, args![old, db.seal(column, id, new)?]));
            }
        }
        Ok(changes)
    }
}

/// A stream that was kept has its text in pieces, which are joined here.
fn readable(content: &[u8]) -> String {
    fn join(value: &Value, joined: &mut String) {
        for (name, inner) in value.as_object().into_iter().flatten() {
            match inner {
                Value::String(piece)
                    if ["content", "text", "delta", "arguments", "partial_json"].contains(&name.as_str()) =>
                {
                    joined.push_str(piece)
                }
                Value::Array(items) => items.iter().for_each(|item| join(item, joined)),
                other => join(other, joined),
            }
        }
    }
    let mut text = String::from_utf8_lossy(content).into_owned();
    if text.ends_with("\n\n") && (text.starts_with("data: ") || text.starts_with("event: ")) {
        let mut joined = String::new();
        text.lines()
            .filter_map(|line| serde_json::from_str(line.strip_prefix("data: ")?).ok())
            .for_each(|event| join(&event, &mut joined));
        text += &joined;
    }
    text
}
