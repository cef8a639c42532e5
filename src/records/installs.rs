//! `/v1/plugins`: which packs a tenant uses, and what it grants them.

use std::collections::BTreeSet;
use std::sync::Arc;

use axum::Json;
use axum::extract::State;
use schemars::JsonSchema;
use serde::{Deserialize, Serialize};
use serde_json::json;

use super::{Records, Service};
use crate::access::{Caller, Permit, can};
use crate::audit::Event;
use crate::error::ApiError;
use crate::packs::Pack;
use crate::packs::values::invalid;
use crate::routing::Routes;
use crate::store::{self, Id, List, Row, StoreError, Timestamp};
use crate::wire::{OptionalJson, PathParts};

const BY_NAME: &str = "SELECT * FROM plugin_installs WHERE tenant_id = $1 AND plugin = $2";

#[derive(Serialize, JsonSchema)]
struct Plugin {
    id: &'static str,
    name: &'static str,
    description: &'static str,
    version: u32,
    hash: &'static str,
    trusted: bool,
    entities: Vec<&'static String>,
    requested_permissions: BTreeSet<String>,
    enabled: bool,
    permissions: BTreeSet<String>,
}

impl Plugin {
    fn of(pack: &'static Pack, install: Option<&Row>) -> Result<Self, StoreError> {
        let permissions = install.map(|row| row.get::<store::Json<_>>("permissions")).transpose()?;
        Ok(Self {
            id: &pack.name,
            name: &pack.name,
            description: &pack.description,
            version: pack.version,
            hash: &pack.hash,
            trusted: pack.trusted,
            entities: pack.entities.keys().collect(),
            requested_permissions: pack.permissions(),
            enabled: install.map(|row| row.get("enabled")).transpose()?.unwrap_or(false),
            permissions: permissions.map(|json| json.0).unwrap_or_default(),
        })
    }

    async fn seen_by(caller: &Caller, pack: &'static Pack) -> Result<Self, StoreError> {
        Self::of(pack, caller.db().query(BY_NAME).bind(pack.name.as_str()).optional().await?.as_ref())
    }
}

pub fn routes() -> Routes<Arc<Records>> {
    Routes::new()
        .get("/v1/plugins", list, "List packs")
        .get("/v1/plugins/{name}", read, "Read a pack")
        .post("/v1/plugins/{name}/install", install, "Install a pack")
        .post("/v1/plugins/{name}/uninstall", uninstall, "Uninstall a pack")
}

fn pack(records: &Records, name: &str) -> Result<&'static Pack, ApiError> {
    records.catalog.pack(name).ok_or_else(|| ApiError::not_found("plugin"))
}

async fn list(State(records): Service, caller: Caller) -> Result<Json<List<Plugin>>, ApiError> {
    let mut plugins = Vec::new();
    for pack in records.catalog.packs() {
        plugins.push(Plugin::seen_by(&caller, pack).await?);
    }
    Ok(Json(List::whole(plugins)))
}

async fn read(
    State(records): Service,
    caller: Caller,
    PathParts(name): PathParts<String>,
) -> Result<Json<Plugin>, ApiError> {
    Ok(Json(Plugin::seen_by(&caller, pack(&records, &name)?).await?))
}

#[derive(Default, Deserialize, JsonSchema)]
#[serde(deny_unknown_fields)]
struct Grant {
    permissions: Option<BTreeSet<String>>,
}

async fn install(
    State(records): Service,
    permit: Permit<can::ManagePlugins>,
    PathParts(name): PathParts<String>,
    OptionalJson(grant): OptionalJson<Grant>,
) -> Result<Json<Plugin>, ApiError> {
    let pack = pack(&records, &name)?;
    let granted = grant.permissions.unwrap_or_else(|| pack.permissions());
    if let Some(unknown) = granted.difference(&pack.permissions()).next() {
        return Err(invalid("permissions", format_args!("the pack does not ask for {unknown}")));
    }
    save(&permit, pack, true, granted).await
}

/// The records stay, and are there again after the next install.
async fn uninstall(
    State(records): Service,
    permit: Permit<can::ManagePlugins>,
    PathParts(name): PathParts<String>,
) -> Result<Json<Plugin>, ApiError> {
    save(&permit, pack(&records, &name)?, false, BTreeSet::new()).await
}

async fn save(
    permit: &Permit<can::ManagePlugins>,
    pack: &'static Pack,
    enabled: bool,
    granted: BTreeSet<String>,
) -> Result<Json<Plugin>, ApiError> {
    let mut tx = permit.db().begin().await?;
    tx.lock_tenant().await?;
    let before = Plugin::of(pack, tx.query(BY_NAME).bind(pack.name.as_str()).optional().await?.as_ref())?;
    let sql = "INSERT INTO plugin_installs (tenant_id, plugin, id, enabled, permissions, created_at) VALUES ($1, $2, $3, $4, $5, $6)
        ON CONFLICT (tenant_id, plugin) DO UPDATE SET enabled = $4, permissions = $5 RETURNING *";
    let query = tx.query(sql).bind(pack.name.as_str()).bind(Id::new()).bind(enabled).bind(store::Json(granted));
    let row = query.bind(Timestamp::now()).one().await?;
    let after = Plugin::of(pack, Some(&row))?;
    let state =
        |plugin: &Plugin| json!({"plugin": plugin.name, "enabled": plugin.enabled, "permissions": plugin.permissions});
    let event = Event::new(permit.actor(), "config.changed", "plugin", row.get("id")?);
    event.with("before", state(&before)).with("after", state(&after)).commit_with(tx).await?;
    Ok(Json(after))
}
