//! Whether a tenant lets people approve their own requests.

use std::sync::Arc;

use axum::Json;
use schemars::JsonSchema;
use serde::{Deserialize, Serialize};

use super::Records;
use crate::access::{Caller, Permit, can};
use crate::audit::Event;
use crate::error::ApiError;
use crate::routing::Routes;
use crate::store::StoreError;
use crate::tenants::TenantType;
use crate::wire::JsonBody;

#[derive(Clone, Copy, Serialize, Deserialize, JsonSchema)]
#[serde(deny_unknown_fields)]
pub struct Settings {
    pub allow_self_approval: bool,
}

impl Settings {
    /// A consumer has nobody else to ask.
    pub async fn of(caller: &Caller) -> Result<Self, StoreError> {
        let row = caller.db().query("SELECT allow_self_approval FROM tenants WHERE id = $1").one().await?;
        let chosen = row.optional("allow_self_approval")?;
        Ok(Self { allow_self_approval: chosen.unwrap_or(caller.tenant_type() == TenantType::Consumer) })
    }
}

pub fn routes() -> Routes<Arc<Records>> {
    Routes::new().get("/v1/settings/approvals", read, "Read the approval settings").put(
        "/v1/settings/approvals",
        change,
        "Change the approval settings",
    )
}

async fn read(caller: Caller) -> Result<Json<Settings>, ApiError> {
    Ok(Json(Settings::of(&caller).await?))
}

async fn change(
    permit: Permit<can::ManageSettings>,
    JsonBody(after): JsonBody<Settings>,
) -> Result<Json<Settings>, ApiError> {
    let (before, mut tx) = (Settings::of(&permit).await?, permit.db().begin().await?);
    tx.query("UPDATE tenants SET allow_self_approval = $2 WHERE id = $1")
        .bind(after.allow_self_approval)
        .execute()
        .await?;
    let event = Event::new(permit.actor(), "config.changed", "approval_settings", permit.db().tenant());
    event.with("before", before).with("after", after).commit_with(tx).await?;
    Ok(Json(after))
}
