//! The limits that the operator sets for a tenant. Each change is a new row; the latest holds.

use std::sync::Arc;

use axum::extract::State;
use axum::routing::get;
use axum::{Json, Router};
use serde::{Deserialize, Serialize};

use super::Ledger;
use crate::access::Operator;
use crate::audit::Event;
use crate::error::ApiError;
use crate::store::{self, Id, Query, StoreError, TenantDb, Timestamp};
use crate::tenants;
use crate::wire::{JsonBody, PathId};

const LATEST: &str = "SELECT * FROM entitlements WHERE tenant_id = $1 ORDER BY effective_at DESC, id DESC LIMIT 1";

/// Absent is unlimited; 0 allows nothing. A limit that would not be enforced is refused, not ignored.
#[derive(Debug, Default, Clone, Copy, Serialize, Deserialize)]
#[serde(deny_unknown_fields)]
pub struct Limits {
    pub tokens_per_month: Option<u64>,
    pub requests_per_minute: Option<u64>,
}

#[derive(Default, Serialize)]
struct Entitlement {
    id: Option<Id>,
    limits: Limits,
    effective_at: Option<Timestamp>,
}

#[derive(Deserialize)]
#[serde(deny_unknown_fields)]
struct NewEntitlement {
    limits: Limits,
}

impl Entitlement {
    async fn fetch(query: Query<'_>) -> Result<Self, StoreError> {
        let Some(row) = query.optional().await? else { return Ok(Self::default()) };
        let limits = row.get::<store::Json<_>>("limits")?.0;
        Ok(Self { id: row.optional("id")?, limits, effective_at: row.optional("effective_at")? })
    }
}

impl Ledger {
    pub(super) async fn limits_of(&self, db: &TenantDb) -> Result<Limits, StoreError> {
        self.limits.get_or_load(&db.tenant(), || async { Ok(Entitlement::fetch(db.query(LATEST)).await?.limits) }).await
    }
}

pub fn routes() -> Router<Arc<Ledger>> {
    Router::new().route("/admin/tenants/{id}/entitlement", get(read).put(replace))
}

async fn read(
    State(ledger): State<Arc<Ledger>>,
    operator: Operator,
    PathId(id): PathId,
) -> Result<Json<Entitlement>, ApiError> {
    let db = tenants::administered(&ledger.store, &operator, id).await?;
    Ok(Json(Entitlement::fetch(db.query(LATEST)).await?))
}

async fn replace(
    State(ledger): State<Arc<Ledger>>,
    operator: Operator,
    PathId(tenant): PathId,
    JsonBody(new): JsonBody<NewEntitlement>,
) -> Result<Json<Entitlement>, ApiError> {
    let mut tx = tenants::administered(&ledger.store, &operator, tenant).await?.begin().await?;
    tx.lock_tenant().await?;
    let before = Entitlement::fetch(tx.query(LATEST)).await?;
    let (sql, id) = (
        "INSERT INTO entitlements (tenant_id, id, limits, effective_at) VALUES ($1, $2, $3, $4) RETURNING *",
        Id::new(),
    );
    let after = Entitlement::fetch(tx.query(sql).bind(id).bind(store::Json(new.limits)).bind(Timestamp::now())).await?;
    let event = Event::new(operator.actor(), "entitlement.update", "entitlement", id);
    event.with("before", before.limits).with("after", after.limits).commit_with(tx).await?;
    ledger.limits.invalidate();
    Ok(Json(after))
}
