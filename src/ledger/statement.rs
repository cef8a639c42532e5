//! A month's managed usage, final and fully priced, for an invoice.

use super::totals::{DayKey, SUMS, Tally, Totals};
use super::{Charge, Ledger, LedgerError};
use crate::store::{Row, StoreError, TenantDb, Timestamp};

/// A call of the month's last instant may still be queued, or on a node whose clock is behind.
const GRACE: std::time::Duration = std::time::Duration::from_secs(600);

pub struct StatementLine {
    pub provider: String,
    pub model: String,
    pub totals: Totals,
}

impl Ledger {
    pub async fn statement(&self, db: &TenantDb, month: Timestamp) -> Result<Vec<StatementLine>, LedgerError> {
        let end = month.next_month_start();
        let in_flight =
            db.query("SELECT request_id FROM reservations WHERE tenant_id = $1 AND created_at < $2 LIMIT 1").bind(end);
        if end.after(GRACE) > Timestamp::now() || in_flight.optional().await?.is_some() {
            return Err(LedgerError::PeriodOpen);
        }
        while self.price_some(db, month, end).await? {}
        let sql = format!(
            "SELECT provider, model, {} FROM usage_days WHERE tenant_id = $1 AND day >= $2 AND day < $3 AND mode = 'managed'
            GROUP BY provider, model ORDER BY provider, model",
            *SUMS
        );
        let rows = db.query(sql).bind(month).bind(end).all().await?;
        let line = |row: &Row| {
            Ok::<_, StoreError>(StatementLine {
                provider: row.get("provider")?,
                model: row.get("model")?,
                totals: Totals::read(row)?,
            })
        };
        Ok(rows.iter().map(line).collect::<Result<_, _>>()?)
    }

    /// Gives calls that had no price the one that the table now has for their day. False when none is left.
    async fn price_some(&self, db: &TenantDb, start: Timestamp, end: Timestamp) -> Result<bool, LedgerError> {
        let unpriced = "SELECT * FROM usage_events
            WHERE tenant_id = $1 AND mode = 'managed' AND created_at >= $2 AND created_at < $3 AND cost_picos IS NULL LIMIT 500";
        let (mut tx, mut tally) = (db.begin().await?, Tally::default());
        tx.across_tenants().lock_ids([db.tenant()]).await?;
        let rows = tx.query(unpriced).bind(start).bind(end).all().await?;
        for row in &rows {
            let key = DayKey::read(row, "created_at")?;
            let price = self.prices.of(&key.provider, &key.model, key.day);
            let (charge, unpriced) =
                (Charge::read(row)?, || LedgerError::PeriodUnpriced(format!("{}/{}", key.provider, key.model)));
            let cost = price.and_then(|price| price.cost(&charge)).ok_or_else(unpriced)?;
            let query = tx.query("UPDATE usage_events SET cost_picos = $3 WHERE tenant_id = $1 AND request_id = $2");
            query.bind(row.get::<String>("request_id")?).bind(cost.picos()).execute().await?;
            tally.add(key, &Totals { unpriced_requests: -1, cost, ..Totals::default() });
        }
        tally.add_to_tables(tx.across_tenants()).await?;
        tx.commit().await?;
        Ok(!rows.is_empty())
    }
}
