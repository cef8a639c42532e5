//! Roles are data: the built-in ones in config/roles.toml, a tenant's own in SQL.

use std::collections::BTreeSet;
use std::sync::Arc;

use axum::Json;
use axum::extract::rejection::PathRejection;
use axum::extract::{Path, State};
use indexmap::IndexMap;
use schemars::JsonSchema;
use serde::{Deserialize, Serialize};

use super::rights::Rights;
use super::{AccessError, AccessLevel, Authenticator, Clearance, Permission, Permit, can};
use crate::audit::Event;
use crate::error::ApiError;
use crate::routing::Routes;
use crate::store::{self, Id, List, Row, StoreError, Timestamp};
use crate::wire::{JsonBody, Label, PathId};

const BY_ID: &str = "SELECT * FROM roles WHERE tenant_id = $1 AND id = $2";
/// Keeps the whole list small enough to need no paging.
const MAX_CUSTOM_ROLES: u64 = 500;

pub struct BuiltInRoles(IndexMap<String, BTreeSet<Permission>>);

impl Default for BuiltInRoles {
    fn default() -> Self {
        Self(toml::from_str(include_str!("../../config/roles.toml")).unwrap_or_default())
    }
}

impl BuiltInRoles {
    /// False if there is no such role.
    pub fn grant(&mut self, role: &str, permission: Permission) -> bool {
        self.0.get_mut(role).map(|permissions| permissions.insert(permission)).is_some()
    }

    pub(super) fn get(&self, name: &str) -> Option<Role> {
        let permissions = self.0.get(name)?.clone();
        Some(Role { id: name.to_owned(), name: name.to_owned(), built_in: true, permissions, categories: None })
    }
}

#[derive(Clone, Serialize, JsonSchema)]
pub struct Role {
    /// A built-in role's id is its name.
    id: String,
    name: String,
    built_in: bool,
    permissions: BTreeSet<Permission>,
    categories: Option<BTreeSet<Label>>,
}

impl Role {
    pub const BY_NAME: &str = "SELECT * FROM roles WHERE tenant_id = $1 AND name = $2";

    pub fn read(row: &Row) -> Result<Self, StoreError> {
        Ok(Self {
            id: row.get("id")?,
            name: row.get("name")?,
            built_in: false,
            permissions: row.get::<store::Json<_>>("permissions")?.0,
            categories: row.optional::<store::Json<_>>("categories")?.and_then(|json| json.0),
        })
    }

    pub fn rights(&self, level: AccessLevel, extra: &BTreeSet<Permission>) -> Rights {
        let clearance = Clearance { level, categories: self.categories.clone() };
        Rights { role: self.name.clone(), permissions: &self.permissions | extra, clearance }
    }

    fn check_within(&self, permit: &Permit<can::ManageUsers>) -> Result<(), AccessError> {
        permit.rights().cover(&self.rights(AccessLevel::Public, &BTreeSet::new()))
    }
}

#[derive(Deserialize, JsonSchema)]
#[serde(deny_unknown_fields)]
struct NewRole {
    name: Label,
    permissions: BTreeSet<Permission>,
    categories: Option<BTreeSet<Label>>,
}

pub fn routes() -> Routes<Arc<Authenticator>> {
    Routes::new()
        .get("/v1/roles", list, "List roles")
        .post("/v1/roles", create, "Add a role")
        .get("/v1/roles/{id}", read, "Read a role")
        .patch("/v1/roles/{id}", update, "Change a role")
        .delete("/v1/roles/{id}", delete, "Delete a role")
}

async fn create(permit: Permit<can::ManageUsers>, JsonBody(new): JsonBody<NewRole>) -> Result<Json<Role>, ApiError> {
    const TAKEN: AccessError = AccessError::Conflict("a role with this name exists");
    if permit.identity.roles.0.contains_key(&new.name.as_str().to_lowercase()) {
        return Err(TAKEN.into());
    }
    let id = Id::new();
    let role = Role {
        id: id.to_string(),
        name: new.name.into(),
        built_in: false,
        permissions: new.permissions,
        categories: new.categories,
    };
    role.check_within(&permit)?;

    let mut tx = permit.db().begin().await?;
    tx.lock_tenant().await?;
    if tx.query("SELECT COUNT(*) AS roles FROM roles WHERE tenant_id = $1").one().await?.get::<u64>("roles")?
        >= MAX_CUSTOM_ROLES
    {
        return Err(ApiError::invalid(format_args!("a tenant can have at most {MAX_CUSTOM_ROLES} roles of its own")));
    }
    let sql =
        "INSERT INTO roles (tenant_id, id, name, permissions, categories, created_at) VALUES ($1, $2, $3, $4, $5, $6)";
    let query = tx.query(sql).bind(id).bind(role.name.as_str()).bind(store::Json(&role.permissions));
    let inserted = query.bind(store::Json(&role.categories)).bind(Timestamp::now()).execute().await;
    inserted.map_err(|error| if error.is_duplicate() { TAKEN } else { error.into() })?;
    Event::new(permit.actor(), "role.create", "role", id).with("after", &role).commit_with(tx).await?;
    Ok(Json(role))
}

async fn list(permit: Permit<can::ManageUsers>) -> Result<Json<List<Role>>, ApiError> {
    let rows = permit.db().query("SELECT * FROM roles WHERE tenant_id = $1 ORDER BY id").all().await?;
    let built_in = permit.identity.roles.0.keys().filter_map(|name| permit.identity.roles.get(name)).map(Ok);
    Ok(Json(List::whole(built_in.chain(rows.iter().map(Role::read)).collect::<Result<_, _>>()?)))
}

async fn read(
    permit: Permit<can::ManageUsers>,
    id: Result<Path<String>, PathRejection>,
) -> Result<Json<Role>, ApiError> {
    let Path(id) = id.map_err(|_| AccessError::NoSuch("role"))?;
    if let Some(role) = permit.identity.roles.get(&id) {
        return Ok(Json(role));
    }
    let row = permit.db().query(BY_ID).bind(Id::from_client(&id)).optional().await?;
    Ok(Json(Role::read(&row.ok_or(AccessError::NoSuch("role"))?)?))
}

#[derive(Deserialize, JsonSchema)]
#[serde(deny_unknown_fields)]
struct RoleChange {
    permissions: Option<BTreeSet<Permission>>,
    #[serde(default, deserialize_with = "crate::wire::present")]
    categories: Option<Option<BTreeSet<Label>>>,
}

async fn update(
    State(authenticator): State<Arc<Authenticator>>,
    permit: Permit<can::ManageUsers>,
    PathId(id): PathId,
    JsonBody(change): JsonBody<RoleChange>,
) -> Result<Json<Role>, ApiError> {
    let mut tx = permit.db().begin().await?;
    tx.lock_tenant().await?;
    let row = tx.query(BY_ID).bind(id).optional().await?;
    let before = Role::read(&row.ok_or(AccessError::NoSuch("role of this tenant's own"))?)?;
    let after = Role {
        permissions: change.permissions.unwrap_or_else(|| before.permissions.clone()),
        categories: change.categories.unwrap_or_else(|| before.categories.clone()),
        ..before.clone()
    };
    before.check_within(&permit)?;
    after.check_within(&permit)?;
    // It changes each of its holders.
    let holders = tx.query("SELECT DISTINCT access_level, permissions FROM users WHERE tenant_id = $1 AND role = $2");
    for holder in holders.bind(after.name.as_str()).all().await? {
        permit
            .rights()
            .cover(&after.rights(holder.get("access_level")?, &holder.get::<store::Json<_>>("permissions")?.0))?;
    }
    let query =
        tx.query("UPDATE roles SET permissions = $3, categories = $4 WHERE tenant_id = $1 AND id = $2").bind(id);
    query.bind(store::Json(&after.permissions)).bind(store::Json(&after.categories)).execute().await?;
    Event::new(permit.actor(), "role.update", "role", id)
        .with("before", before)
        .with("after", &after)
        .commit_with(tx)
        .await?;
    authenticator.forget_identities();
    Ok(Json(after))
}

async fn delete(
    State(authenticator): State<Arc<Authenticator>>,
    permit: Permit<can::ManageUsers>,
    PathId(id): PathId,
) -> Result<Json<Role>, ApiError> {
    let mut tx = permit.db().begin().await?;
    tx.lock_tenant().await?;
    let row = tx.query("DELETE FROM roles WHERE tenant_id = $1 AND id = $2 RETURNING *").bind(id).optional().await?;
    let role = Role::read(&row.ok_or(AccessError::NoSuch("role of this tenant's own"))?)?;
    role.check_within(&permit)?;
    let holder = tx.query("SELECT id FROM users WHERE tenant_id = $1 AND role = $2 LIMIT 1").bind(role.name.as_str());
    if holder.optional().await?.is_some() {
        return Err(AccessError::Conflict("users still hold this role").into());
    }
    Event::new(permit.actor(), "role.delete", "role", id).with("before", &role).commit_with(tx).await?;
    authenticator.forget_identities();
    Ok(Json(role))
}
