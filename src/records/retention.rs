//! What retention does to the finance pack's records and files.

use std::time::Duration;

use super::Records;
use crate::audit::Actor;
use crate::error::ApiError;
use crate::store::{Arg, Id, Row, StoreError, TenantDb, Timestamp, args, days};

/// A record that was deleted just before a quarter's end can still be restored for this long.
const GRACE: Duration = days(30);
/// Those that refer to others first. Each with when it is closed: what is still owed is kept, however old.
const FINANCE: [(&str, &str, Option<&str>); 4] = [
    ("conciliacao_divergencias", "TRUE", None),
    ("conciliacoes", "TRUE", Some("conciliacao_id")),
    ("cobrancas", "status IN ('paid', 'cancelled')", Some("cobranca_id")),
    ("pagamentos", "status IN ('sent', 'paid', 'cancelled')", Some("pagamento_id")),
];

impl Records {
    /// Counts the closed records that have not changed since `cutoff`, and with `removes` deletes them softly.
    pub async fn retire_finance(&self, db: &TenantDb, cutoff: Timestamp, removes: bool) -> Result<u64, ApiError> {
        let mut count = 0;
        for (entity, is_closed, _) in FINANCE {
            let due = format!(
                "SELECT id, version FROM records_{entity} WHERE tenant_id = $1 AND NOT is_deleted AND {is_closed}
                    AND id < $3 AND COALESCE(updated_at, created_at) < $2"
            );
            let mut pages = db.pages(due, args![cutoff, Id::first_at(cutoff.after(days(1)))]);
            while let Some(rows) = pages.next().await? {
                count += rows.len() as u64;
                if !removes {
                    continue;
                }
                let mut work = self.begin(db, Actor::SYSTEM).await?;
                for row in rows {
                    let version: u32 = row.get("version")?;
                    if let Some(mut record) =
                        work.live(entity, Some(row.get("id")?)).await?.filter(|record| record.version == version)
                    {
                        record.deleted = Some(work.stamp());
                        work.save(&mut record, "delete");
                    }
                }
                work.commit().await?;
            }
        }
        Ok(count)
    }

    /// Counts the records from before `cutoff` that were deleted in an earlier quarter, and with `removes` purges them.
    pub async fn purge_finance(
        &self,
        db: &TenantDb,
        cutoff: Timestamp,
        now: Timestamp,
        removes: bool,
    ) -> Result<u64, StoreError> {
        let is_due = "is_deleted AND created_at < $2 AND deleted_at < $3";
        let (bounds, mut count) = (args![cutoff, now.quarter_start().before(GRACE)], 0);
        for (entity, _, referred_by) in FINANCE {
            let is_free = referred_by.map_or("TRUE".into(), |column| {
                format!("id NOT IN (SELECT {column} FROM records_conciliacao_divergencias WHERE tenant_id = $1 AND {column} IS NOT NULL AND NOT ({is_due}))")
            });
            let due = format!("records_{entity} WHERE tenant_id = $1 AND {is_due} AND {is_free}");
            let mut pages = db.pages(format!("SELECT id FROM {due}"), bounds.clone());
            while let Some(rows) = pages.next().await? {
                count += rows.len() as u64;
                if !removes {
                    continue;
                }
                let mut tx = db.begin().await?;
                tx.lock_tenant().await?;
                // Again, because one may have been restored.
                let still_due = tx.query(format!("SELECT id FROM {due}")).bind_all(bounds.clone());
                let still_due = still_due.and_in("id", Some(ids_of(&rows)?)).all().await?;
                let ids = ids_of(&still_due)?;
                let own = format!("records_{entity}");
                for (table, column) in [
                    ("approvals", "entity_id"),
                    ("deliveries", "entity_id"),
                    ("statement_lines", "conciliacao_id"),
                    (&own, "id"),
                ] {
                    tx.query(format!("DELETE FROM {table} WHERE tenant_id = $1"))
                        .and_in(column, Some(ids.clone()))
                        .execute()
                        .await?;
                }
                tx.commit().await?;
            }
        }
        Ok(count)
    }

    /// Counts the boletos and statements from before `cutoff`, and with `removes` deletes them and the references to them.
    pub async fn drop_files(&self, db: &TenantDb, cutoff: Timestamp, removes: bool) -> Result<u64, StoreError> {
        let due =
            "SELECT id, path FROM files WHERE tenant_id = $1 AND type IN ('boletos', 'extratos') AND created_at < $2";
        let (mut pages, mut count) = (db.pages(due, args![cutoff]), 0);
        while let Some(rows) = pages.next().await? {
            count += rows.len() as u64;
            if !removes {
                continue;
            }
            let (ids, mut tx) = (ids_of(&rows)?, db.begin().await?);
            tx.lock_tenant().await?;
            for entity in ["conciliacoes", "pagamentos"] {
                let query = tx.query(format!(
                    "UPDATE records_{entity} SET file_id = NULL, version = version + 1 WHERE tenant_id = $1"
                ));
                query.and_in("file_id", Some(ids.clone())).execute().await?;
            }
            tx.commit().await?;
            for row in rows {
                self.remove_attachment(db, &row).await?;
            }
        }
        Ok(count)
    }
}

fn ids_of(rows: &[Row]) -> Result<Vec<Arg>, StoreError> {
    rows.iter().map(|row| row.key("id")).collect()
}
