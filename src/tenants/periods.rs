//! How long a tenant keeps each kind of data.

use std::ops::RangeInclusive;

use serde::{Deserialize, Serialize};
use serde_json::{Map, Value, json};

use super::TenantType;
use crate::store::{Json, Query, StoreError, TenantDb};

#[derive(Clone, Copy, Serialize, Deserialize)]
#[serde(deny_unknown_fields)]
pub struct Periods {
    pub conversation_days: u32,
    pub usage_months: u32,
    pub audit_months: u32,
    pub finance_months: u32,
    pub file_days: u32,
    pub export_days: u32,
    pub refresh_token_days: u32,
    pub embedding_months: u32,
}

impl Periods {
    pub const STORED: &str = "SELECT type, retention FROM tenants WHERE id = $1";

    /// Each period's name, default and bounds.
    pub fn table(kind: TenantType) -> [(&'static str, u32, RangeInclusive<u32>); 8] {
        let (conversations, bounds, longest_usage) = match kind {
            TenantType::Consumer => (180, 1..=3650, 24),
            TenantType::School => (30, 1..=90, 24),
            TenantType::Business => (365, 365..=3650, 84),
        };
        [
            ("conversation_days", conversations, bounds),
            ("usage_months", 24, 24..=longest_usage),
            ("audit_months", 60, 12..=240),
            ("finance_months", 24, 12..=120),
            ("file_days", 180, 30..=3650),
            ("export_days", 7, 1..=7),
            ("refresh_token_days", 7, 1..=7),
            ("embedding_months", 24, 2..=120),
        ]
    }

    /// The error names the period that is wrong.
    pub fn with(kind: TenantType, chosen: &Map<String, Value>) -> Result<Self, String> {
        let mut all = chosen.clone();
        for (name, default, bounds) in Self::table(kind) {
            let period = all.entry(name).or_insert(json!(default));
            if !period.as_u64().and_then(|period| period.try_into().ok()).is_some_and(|period| bounds.contains(&period))
            {
                let kind = <&str>::from(kind);
                return Err(format!(
                    "{name} must be a whole number from {} to {} for a {kind} tenant",
                    bounds.start(),
                    bounds.end()
                ));
            }
        }
        serde_json::from_value(all.into()).map_err(|error| error.to_string())
    }

    pub async fn of(db: &TenantDb) -> Result<Self, StoreError> {
        Self::read(db.query(Self::STORED)).await
    }

    /// Takes the query `STORED`.
    pub async fn read(stored: Query<'_>) -> Result<Self, StoreError> {
        let row = stored.one().await?;
        let chosen = row.optional("retention")?.map(|Json(chosen)| chosen).unwrap_or_default();
        Self::with(row.get("type")?, &chosen).map_err(StoreError::Damaged)
    }
}
