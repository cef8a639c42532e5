//! Drops whole months of usage, with their sums. Invoices stay.

use serde_json::{Value, json};

use super::totals::Totals;
use crate::store::{Id, Row, StoreError, TenantDb, Timestamp, args, days};

/// Counts the usage events from before `month`, and with `removes` drops them.
pub async fn drop_before(db: &TenantDb, month: Timestamp, removes: bool) -> Result<u64, StoreError> {
    // An id is made when its call ends, and has an index.
    let (events, bounds) = (
        "usage_events WHERE tenant_id = $1 AND id < $2 AND created_at < $3",
        args![Id::first_at(month.after(days(31))), month],
    );
    let periods = "quota_state WHERE tenant_id = $1 AND period_start < $2";
    let count = db.count(events, &bounds).await?;
    if removes && count + db.count(periods, &[month.into()]).await? > 0 {
        db.delete_all(events, "request_id", &bounds).await?;
        db.delete_all("usage_days WHERE tenant_id = $1 AND day < $2", "day", &[month.into()]).await?;
        db.delete_all(periods, "period_start", &[month.into()]).await?;
    }
    Ok(count)
}

/// Each month's usage on the operator's keys.
pub async fn managed_months(db: &TenantDb) -> Result<Vec<Value>, StoreError> {
    let sql =
        "SELECT * FROM quota_state WHERE tenant_id = $1 AND span = 'month' AND mode = 'managed' ORDER BY period_start";
    let month = |row: &Row| {
        let mut month = json!(Totals::read(row)?);
        month["period_start"] = json!(row.get::<Timestamp>("period_start")?);
        Ok(month)
    };
    db.query(sql).all().await?.iter().map(month).collect()
}
