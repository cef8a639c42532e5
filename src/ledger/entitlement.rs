//! What the operator grants a tenant: a plan, and limits laid over it. Each change is a new row, which holds
//! from its `effective_at` until the next one's.

use std::sync::Arc;

use axum::Json;
use axum::extract::State;
use schemars::JsonSchema;
use serde::{Deserialize, Serialize};

use super::Ledger;
use super::limits::Limits;
use crate::access::Operator;
use crate::audit::Event;
use crate::error::ApiError;
use crate::routing::Routes;
use crate::store::{self, Id, List, Page, Query, Row, StoreError, Timestamp};
use crate::tenants;
use crate::wire::{JsonBody, Label, PathId};

const INSERT: &str =
    "INSERT INTO entitlements (tenant_id, id, plan_id, limits, effective_at) VALUES ($1, $2, $3, $4, $5)";
const ALL: &str =
    "SELECT e.*, p.name AS plan FROM entitlements e LEFT JOIN plans p ON p.id = e.plan_id WHERE e.tenant_id = $1";

#[derive(Default, Serialize, JsonSchema)]
struct Entitlement {
    id: Option<Id>,
    plan: Option<String>,
    limits: Limits,
    effective_at: Option<Timestamp>,
}

impl Entitlement {
    fn read(row: &Row) -> Result<Self, StoreError> {
        let store::Json(limits) = row.get("limits")?;
        Ok(Self {
            id: row.optional("id")?,
            plan: row.optional("plan")?,
            limits,
            effective_at: row.optional("effective_at")?,
        })
    }

    async fn in_force<'a>(query: impl FnOnce(String) -> Query<'a>) -> Result<Self, StoreError> {
        let sql = format!("{ALL} AND e.effective_at <= $2 ORDER BY e.effective_at DESC, e.id DESC LIMIT 1");
        query(sql).bind(Timestamp::now()).optional().await?.as_ref().map_or_else(|| Ok(Self::default()), Self::read)
    }
}

#[derive(Deserialize, JsonSchema)]
#[serde(deny_unknown_fields)]
struct NewEntitlement {
    plan: Option<Label>,
    limits: Option<Limits>,
    effective_at: Option<Timestamp>,
}

pub fn routes() -> Routes<Arc<Ledger>> {
    Routes::new()
        .get("/admin/tenants/{id}/entitlement", read, "Read a tenant's entitlement")
        .put("/admin/tenants/{id}/entitlement", add, "Set a tenant's entitlement")
        .get("/admin/tenants/{id}/entitlements", list, "List a tenant's entitlements")
}

async fn read(
    State(ledger): State<Arc<Ledger>>,
    operator: Operator,
    PathId(id): PathId,
) -> Result<Json<Entitlement>, ApiError> {
    let db = tenants::administered(&ledger.store, &operator, id).await?;
    Ok(Json(Entitlement::in_force(|sql| db.query(sql)).await?))
}

async fn list(
    State(ledger): State<Arc<Ledger>>,
    operator: Operator,
    PathId(id): PathId,
    page: Page,
) -> Result<Json<List<Entitlement>>, ApiError> {
    let db = tenants::administered(&ledger.store, &operator, id).await?;
    Ok(Json(db.query(ALL).page("e.id", page).await?.try_map(Entitlement::read)?))
}

async fn add(
    State(ledger): State<Arc<Ledger>>,
    operator: Operator,
    PathId(tenant): PathId,
    JsonBody(new): JsonBody<NewEntitlement>,
) -> Result<Json<Entitlement>, ApiError> {
    let db = tenants::administered(&ledger.store, &operator, tenant).await?;
    if new.plan.is_none() && new.limits.is_none() {
        return Err(ApiError::invalid("send limits, a plan, or both; `\"limits\": {}` lifts every limit"));
    }
    let plan_id = match &new.plan {
        Some(name) => Some(ledger.plan_named(name.as_str()).await?),
        None => None,
    };
    let mut tx = db.begin().await?;
    tx.lock_tenant().await?;
    let before = Entitlement::in_force(|sql| tx.query(sql)).await?;
    // The past cannot be changed, and an earlier time would hide this row behind the one in force.
    let (id, effective_at) = (Id::new(), new.effective_at.max(Some(Timestamp::now())));
    let after = Entitlement {
        id: Some(id),
        plan: new.plan.map(String::from),
        limits: new.limits.unwrap_or_default(),
        effective_at,
    };
    tx.query(INSERT).bind(id).bind(plan_id).bind(store::Json(&after.limits)).bind(effective_at).execute().await?;
    let event = Event::new(operator.actor(), "entitlement.update", "entitlement", id);
    event.with("before", before).with("after", &after).commit_with(tx).await?;
    ledger.terms.invalidate();
    Ok(Json(after))
}

/// For a tenant that this transaction makes.
pub async fn start_on_plan(tx: &mut store::TenantTx, plan: Id) -> Result<(), StoreError> {
    let query = tx.query(INSERT).bind(Id::new()).bind(plan).bind(store::Json(Limits::default()));
    query.bind(Timestamp::now()).execute().await.map(drop)
}
