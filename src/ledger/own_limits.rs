//! Limits that a tenant sets for itself, a user or a key. They hold beside the entitlement, so they can only tighten it.

use std::sync::Arc;

use axum::Json;
use axum::extract::State;
use schemars::JsonSchema;
use serde::{Deserialize, Serialize};

use super::Ledger;
use super::limits::{Holder, Limits};
use crate::access::{self, Caller, can};
use crate::audit::Event;
use crate::error::ApiError;
use crate::routing::Routes;
use crate::store::{self, Id, Query, StoreError, TenantTx};
use crate::wire::{JsonBody, PathId};

const STORED: &str = "SELECT limits FROM own_limits WHERE tenant_id = $1 AND holder_id = $2";

#[derive(Serialize, Deserialize, JsonSchema)]
#[serde(deny_unknown_fields)]
struct OwnLimits {
    limits: Limits,
}

pub fn routes() -> Routes<Arc<Ledger>> {
    let holders = [
        ("/v1/settings/limits", Holder::Tenant),
        ("/v1/users/{id}/limits", Holder::User),
        ("/v1/keys/{id}/limits", Holder::Key),
    ];
    holders.into_iter().fold(Routes::new(), |routes, (path, holder)| {
        let read = move |caller: Caller, PathId(id): PathId| async move {
            let mut tx = caller.db().begin().await?;
            let id = managed_holder(&caller, &mut tx, holder, id).await?;
            Ok::<_, ApiError>(Json(OwnLimits { limits: stored(tx.query(STORED).bind(id)).await? }))
        };
        let write = move |State(ledger): State<Arc<Ledger>>,
                          caller: Caller,
                          PathId(id): PathId,
                          JsonBody(new): JsonBody<OwnLimits>| async move {
            replace(&ledger, &caller, holder, id, &new.limits).await.map(|()| Json(new))
        };
        routes.get(path, read, "Read its own limits").put(path, write, "Set its own limits")
    })
}

async fn replace(ledger: &Ledger, caller: &Caller, holder: Holder, id: Id, limits: &Limits) -> Result<(), ApiError> {
    limits.clone().held_by(holder).map_err(ApiError::invalid)?;
    let mut tx = caller.db().begin().await?;
    tx.lock_tenant().await?;
    let id = managed_holder(caller, &mut tx, holder, id).await?;
    let before = stored(tx.query(STORED).bind(id)).await?;
    let sql = "INSERT INTO own_limits (tenant_id, holder_id, holder, limits) VALUES ($1, $2, $3, $4)
        ON CONFLICT (tenant_id, holder_id) DO UPDATE SET limits = excluded.limits";
    tx.query(sql).bind(id).bind(holder).bind(store::Json(limits)).execute().await?;
    let event = Event::new(caller.actor(), "config.changed", "limits", id);
    event.with("before", before).with("after", limits).commit_with(tx).await?;
    ledger.terms.invalidate();
    Ok(())
}

async fn managed_holder(caller: &Caller, tx: &mut TenantTx, holder: Holder, id: Id) -> Result<Id, ApiError> {
    match holder {
        Holder::Tenant => return Ok(caller.permit::<can::ManageSettings>()?.db().tenant()),
        Holder::User => access::check_manages_user(&caller.permit()?, tx, id).await?,
        Holder::Key => access::check_manages_key(&caller.permit()?, tx, id).await?,
    }
    Ok(id)
}

async fn stored(query: Query<'_>) -> Result<Limits, StoreError> {
    query.optional().await?.map_or_else(|| Ok(Limits::default()), |row| Ok(row.get::<store::Json<_>>("limits")?.0))
}
