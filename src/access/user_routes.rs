//! `/v1/users`

use std::collections::BTreeSet;
use std::sync::Arc;

use axum::Json;
use axum::extract::State;
use schemars::JsonSchema;
use serde::Deserialize;

use super::users::{Email, Grant, User, UserStatus, changeable, find, has_an_owner, move_to_address};
use super::{AccessError, AccessLevel, Authenticator, Permission, Permit, can, sessions};
use crate::audit::Event;
use crate::error::ApiError;
use crate::routing::Routes;
use crate::store::{List, Page};
use crate::tenants::TenantType;
use crate::wire::{JsonBody, Label, PathId};

pub fn routes() -> Routes<Arc<Authenticator>> {
    Routes::new()
        .get("/v1/users", list, "List users")
        .post("/v1/users", create, "Add a user")
        .get("/v1/users/{id}", read, "Read a user")
        .patch("/v1/users/{id}", update, "Change a user")
}

#[derive(Deserialize, JsonSchema)]
#[serde(deny_unknown_fields)]
struct NewUser {
    email: Email,
    name: Option<Label>,
    role: Label,
    access_level: Option<AccessLevel>,
    #[serde(default)]
    permissions: BTreeSet<Permission>,
}

async fn create(
    State(authenticator): State<Arc<Authenticator>>,
    permit: Permit<can::ManageUsers>,
    JsonBody(new): JsonBody<NewUser>,
) -> Result<Json<User>, ApiError> {
    if permit.tenant_type() == TenantType::Consumer {
        return Err(AccessError::Conflict("a consumer tenant has exactly one user").into());
    }
    let access_level = new.access_level.unwrap_or(permit.clearance().default_level());
    let grant = Grant { role: new.role.into(), permissions: new.permissions, access_level, status: UserStatus::Active };
    let user = User::new(new.email, new.name, grant);

    let mut tx = permit.db().begin().await?;
    tx.lock_tenant().await?;
    user.grant.check_within(&permit, &mut tx).await?;
    user.save(&mut tx).await?;
    Event::new(permit.actor(), "user.create", "user", user.id).with("after", &user.grant).commit_with(tx).await?;
    authenticator.forget_identities();
    Ok(Json(user))
}

async fn list(permit: Permit<can::ManageUsers>, page: Page) -> Result<Json<List<User>>, ApiError> {
    let rows = permit.db().query("SELECT * FROM users WHERE tenant_id = $1").page("id", page).await?;
    Ok(Json(rows.try_map(|row| User::read(permit.db(), row))?))
}

async fn read(permit: Permit<can::ManageUsers>, PathId(id): PathId) -> Result<Json<User>, ApiError> {
    Ok(Json(find(permit.db(), id).await?))
}

#[derive(Deserialize, JsonSchema)]
#[serde(deny_unknown_fields)]
struct UserChange {
    email: Option<Email>,
    name: Option<Label>,
    role: Option<Label>,
    access_level: Option<AccessLevel>,
    permissions: Option<BTreeSet<Permission>>,
    status: Option<UserStatus>,
}

async fn update(
    State(authenticator): State<Arc<Authenticator>>,
    permit: Permit<can::ManageUsers>,
    PathId(id): PathId,
    JsonBody(change): JsonBody<UserChange>,
) -> Result<Json<User>, ApiError> {
    let mut tx = permit.db().begin().await?;
    tx.lock_tenant().await?;
    let old = changeable(&permit, &mut tx, id).await?;
    let before = old.grant.clone();
    let personal_fields: Vec<_> = [change.email.is_some().then_some("email"), change.name.is_some().then_some("name")]
        .into_iter()
        .flatten()
        .collect();
    let grant = Grant {
        role: change.role.map_or(old.grant.role, String::from),
        permissions: change.permissions.unwrap_or(old.grant.permissions),
        access_level: change.access_level.unwrap_or(old.grant.access_level),
        status: change.status.unwrap_or(old.grant.status),
    };
    let has_new_address =
        change.email.as_ref().is_some_and(|new| new.as_str().to_lowercase() != old.email.to_lowercase());
    let (email, name) = (change.email.map_or(old.email, String::from), change.name.map_or(old.name, String::from));
    let user = User { email, name, grant, has_password: old.has_password && !has_new_address, ..old };
    user.grant.check_within(&permit, &mut tx).await?;
    user.save(&mut tx).await?;
    if has_new_address {
        // Whoever changed their own would be locked out, and nobody vouches for a consumer's.
        if id == permit.user_id() && (old.has_password || permit.tenant_type() == TenantType::Consumer) {
            return Err(ApiError::conflict("your own address is changed with PUT /v1/me/email"));
        }
        move_to_address(&mut tx, id, user.email.clone()).await?;
    }
    if user.grant.status == UserStatus::Inactive {
        sessions::end_all(&mut tx, id, None).await?;
    } else if user.grant != before {
        // Whoever invited them saw the token, and may hold less than they now do.
        sessions::void_links(&mut tx, id).await?;
    }
    if !has_an_owner(&mut tx).await? {
        return Err(AccessError::Conflict("a tenant must keep one active owner at the confidential level").into());
    }
    let event = Event::new(permit.actor(), "user.update", "user", id).with("before", before).with("after", &user.grant);
    event.with("personal_fields_changed", personal_fields).commit_with(tx).await?;
    authenticator.forget_identities();
    Ok(Json(user))
}
