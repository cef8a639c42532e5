use std::sync::Arc;

use axum::Json;
use axum::extract::State;
use schemars::JsonSchema;
use serde::Deserialize;

use super::onboarding::{NewTenant, Onboarded};
use super::{OWN_ROW, Tenant, TenantStatus, Tenants, administered};
use crate::access::{Caller, Operator};
use crate::audit::Event;
use crate::error::ApiError;
use crate::routing::Routes;
use crate::store::{List, Page, Timestamp};
use crate::wire::{JsonBody, Label, PathId};

pub fn routes(tenants: Arc<Tenants>) -> Routes {
    Routes::new()
        .get("/admin/tenants", list, "List tenants")
        .post("/admin/tenants", create, "Add a tenant")
        .get("/admin/tenants/{id}", read, "Read a tenant")
        .patch("/admin/tenants/{id}", update, "Change a tenant")
        .get("/v1/tenant", own, "Read your tenant")
        .with_state(tenants)
}

async fn create(
    State(tenants): State<Arc<Tenants>>,
    operator: Operator,
    JsonBody(new): JsonBody<NewTenant>,
) -> Result<Json<Onboarded>, ApiError> {
    Ok(Json(tenants.onboard(&operator, new).await?))
}

async fn list(
    State(tenants): State<Arc<Tenants>>,
    operator: Operator,
    page: Page,
) -> Result<Json<List<Tenant>>, ApiError> {
    let rows = tenants.store.across_tenants().query("SELECT * FROM tenants WHERE TRUE").page("id", page).await?;
    let mut data = Vec::with_capacity(rows.data.len());
    for row in rows.data {
        let db = administered(&tenants.store, &operator, row.get("id")?).await?;
        data.push(Tenant::read(&db, &row)?);
    }
    Ok(Json(List { data, has_more: rows.has_more }))
}

async fn read(
    State(tenants): State<Arc<Tenants>>,
    operator: Operator,
    PathId(id): PathId,
) -> Result<Json<Tenant>, ApiError> {
    Ok(Json(Tenant::of(&administered(&tenants.store, &operator, id).await?).await?))
}

async fn own(caller: Caller) -> Result<Json<Tenant>, ApiError> {
    Ok(Json(Tenant::of(caller.db()).await?))
}

#[derive(Deserialize, JsonSchema)]
#[serde(deny_unknown_fields)]
struct TenantChange {
    name: Option<Label>,
    status: Option<TenantStatus>,
    legal_basis: Option<Label>,
    #[serde(default, deserialize_with = "crate::wire::present")]
    region: Option<Option<Label>>,
}

async fn update(
    State(tenants): State<Arc<Tenants>>,
    operator: Operator,
    PathId(id): PathId,
    JsonBody(change): JsonBody<TenantChange>,
) -> Result<Json<Tenant>, ApiError> {
    let db = administered(&tenants.store, &operator, id).await?;
    let mut tx = db.begin().await?;
    tx.lock_tenant().await?;
    let before = Tenant::read(&db, &tx.query(OWN_ROW).one().await?)?;
    if tx.query("SELECT id FROM deleted_tenants WHERE id = $1").optional().await?.is_some() {
        return Err(ApiError::conflict("the tenant is being deleted"));
    }
    if let Some(basis) = change.legal_basis {
        let query = tx.query("UPDATE tenants SET legal_basis = $2, legal_basis_at = $3 WHERE id = $1");
        query.bind(basis.as_str()).bind(Timestamp::now()).execute().await?;
    }
    let name = change.name.as_ref().map_or(before.name.as_str(), Label::as_str);
    let region = change.region.map_or(before.region.clone(), |region| region.map(String::from));
    let query = tx.query("UPDATE tenants SET name = $2, status = $3, region = $4 WHERE id = $1 RETURNING *");
    let after =
        Tenant::read(&db, &query.bind(name).bind(change.status.unwrap_or(before.status)).bind(region).one().await?)?;
    Event::new(operator.actor(), "tenant.update", "tenant", id)
        .with("before", &before)
        .with("after", &after)
        .commit_with(tx)
        .await?;
    tenants.authenticator.forget_identities();
    Ok(Json(after))
}
