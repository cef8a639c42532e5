//! Named sets of limits. A change holds at once for every tenant on the plan.

use std::sync::Arc;

use axum::Json;
use axum::extract::State;
use schemars::JsonSchema;
use serde::{Deserialize, Serialize};

use super::Ledger;
use super::limits::Limits;
use crate::access::Operator;
use crate::audit::{self, Event};
use crate::error::ApiError;
use crate::routing::Routes;
use crate::store::{self, Id, List, Page, Row, StoreError, Timestamp};
use crate::wire::{JsonBody, Label, PathId};

const BY_ID: &str = "SELECT * FROM plans WHERE id = $1";

#[derive(Serialize, JsonSchema)]
struct Plan {
    id: Id,
    name: String,
    limits: Limits,
    created_at: Timestamp,
}

impl Plan {
    fn read(row: &Row) -> Result<Self, StoreError> {
        let store::Json(limits) = row.get("limits")?;
        Ok(Self { id: row.get("id")?, name: row.get("name")?, limits, created_at: row.get("created_at")? })
    }

    fn found(row: Option<Row>) -> Result<Self, ApiError> {
        Ok(Self::read(&row.ok_or_else(|| ApiError::not_found("plan"))?)?)
    }
}

impl Ledger {
    pub async fn plan_named(&self, name: &str) -> Result<Id, ApiError> {
        let row =
            self.store.across_tenants().query("SELECT id FROM plans WHERE name = $1").bind(name).optional().await?;
        let missing = || ApiError::invalid(format_args!("no plan is named {name:?}; GET /admin/plans lists them"));
        Ok(row.ok_or_else(missing)?.get("id")?)
    }
}

pub fn routes() -> Routes<Arc<Ledger>> {
    Routes::new()
        .get("/admin/plans", list, "List plans")
        .post("/admin/plans", create, "Add a plan")
        .get("/admin/plans/{id}", read, "Read a plan")
        .patch("/admin/plans/{id}", update, "Change a plan")
}

#[derive(Deserialize, JsonSchema)]
#[serde(deny_unknown_fields)]
struct NewPlan {
    name: Label,
    limits: Limits,
}

async fn create(
    State(ledger): State<Arc<Ledger>>,
    _: Operator,
    JsonBody(new): JsonBody<NewPlan>,
) -> Result<Json<Plan>, ApiError> {
    let mut tx = ledger.store.across_tenants().begin().await?;
    let sql = "INSERT INTO plans (id, name, limits, created_at) VALUES ($1, $2, $3, $4) ON CONFLICT (name) DO NOTHING RETURNING *";
    let query =
        tx.query(sql).bind(Id::new()).bind(new.name.as_str()).bind(store::Json(new.limits)).bind(Timestamp::now());
    let taken = || ApiError::conflict("a plan has that name already");
    let plan = Plan::read(&query.optional().await?.ok_or_else(taken)?)?;
    tx.commit().await?;
    Ok(Json(plan))
}

async fn list(State(ledger): State<Arc<Ledger>>, _: Operator, page: Page) -> Result<Json<List<Plan>>, ApiError> {
    let rows = ledger.store.across_tenants().query("SELECT * FROM plans WHERE TRUE").page("id", page).await?;
    Ok(Json(rows.try_map(Plan::read)?))
}

async fn read(State(ledger): State<Arc<Ledger>>, _: Operator, PathId(id): PathId) -> Result<Json<Plan>, ApiError> {
    Plan::found(ledger.store.across_tenants().query(BY_ID).bind(id).optional().await?).map(Json)
}

#[derive(Deserialize, JsonSchema)]
#[serde(deny_unknown_fields)]
struct PlanChange {
    limits: Limits,
}

/// The change goes into the trail of each tenant that has had the plan.
async fn update(
    State(ledger): State<Arc<Ledger>>,
    operator: Operator,
    PathId(id): PathId,
    JsonBody(change): JsonBody<PlanChange>,
) -> Result<Json<Plan>, ApiError> {
    let (database, mut subscribers) = (ledger.store.across_tenants(), Vec::new());
    for row in database.query("SELECT DISTINCT tenant_id FROM entitlements WHERE plan_id = $1").bind(id).all().await? {
        subscribers.extend(ledger.store.tenant(row.get("tenant_id")?).await?);
    }
    let mut tx = database.begin().await?;
    let before = Plan::found(tx.query(BY_ID).bind(id).optional().await?)?;
    let query =
        tx.query("UPDATE plans SET limits = $2 WHERE id = $1 RETURNING *").bind(id).bind(store::Json(change.limits));
    let after = Plan::found(query.optional().await?)?;
    let record = |db| {
        Event::new(operator.actor(), "plan.update", "plan", id).with("before", &before).with("after", &after).seal(db)
    };
    let records = subscribers.iter().map(record).collect::<Result<Vec<_>, _>>()?;
    audit::append_all(&mut tx, &records.iter().collect::<Vec<_>>()).await?;
    tx.commit().await?;
    ledger.terms.invalidate();
    Ok(Json(after))
}
