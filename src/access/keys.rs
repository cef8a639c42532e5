//! API keys: shown once, stored as a hash, revocable.

use std::collections::BTreeSet;
use std::sync::Arc;

use axum::Json;
use axum::extract::State;
use schemars::JsonSchema;
use secrecy::{ExposeSecret, SecretString};
use serde::{Deserialize, Serialize, Serializer};

use super::rights::Reach;
use super::{AccessError, AccessLevel, Authenticator, Operator, Permission, Permit, can, users};
use crate::audit::Event;
use crate::error::ApiError;
use crate::routing::{Routes, schema_as};
use crate::store::{self, Id, List, Page, Row, StoreError, TenantDb, TenantTx, Timestamp, random_bytes, sha256};
use crate::wire::{JsonBody, Label, ModelList, Params, PathId};

/// A key or a token in clear. It serializes, for the one reply that shows it, but cannot be printed or logged.
pub struct ApiKey(SecretString);

impl ApiKey {
    const PREFIX: &str = "ptr_";
    pub(super) const ROOT_PREFIX: &str = "ptr_root_";

    pub fn generate(prefix: &str) -> Result<Self, StoreError> {
        Ok(Self(format!("{prefix}{}", hex::encode(random_bytes::<24>()?)).into()))
    }

    /// 192 random bits need no salt and no slow hash.
    pub fn hash(&self) -> [u8; 32] {
        sha256(self.expose().as_bytes())
    }

    pub fn expose(&self) -> &str {
        self.0.expose_secret()
    }

    /// Stores a new key for a user.
    pub async fn issue(tx: &mut TenantTx, user_id: Id) -> Result<Self, StoreError> {
        Ok(insert(tx, NewKey::plain(user_id)).await?.key)
    }
}

impl Serialize for ApiKey {
    fn serialize<S: Serializer>(&self, serializer: S) -> Result<S::Ok, S::Error> {
        serializer.serialize_str(self.expose())
    }
}

#[derive(Serialize, JsonSchema)]
pub struct KeyInfo {
    id: Id,
    user_id: Id,
    name: Option<String>,
    models: Option<ModelList>,
    #[serde(flatten)]
    reach: Reach,
    created_at: Timestamp,
    expires_at: Option<Timestamp>,
    revoked_at: Option<Timestamp>,
}

impl KeyInfo {
    pub fn read(row: &Row) -> Result<Self, StoreError> {
        Ok(Self {
            id: row.get("id")?,
            user_id: row.get("user_id")?,
            name: row.optional("name")?,
            models: row.optional("models")?.map(|store::Json(models)| models),
            reach: row.get::<store::Json<_>>("reach")?.0,
            created_at: row.get("created_at")?,
            expires_at: row.optional("expires_at")?,
            revoked_at: row.optional("revoked_at")?,
        })
    }
}

#[derive(Deserialize, JsonSchema)]
#[serde(deny_unknown_fields)]
struct NewKey {
    user_id: Id,
    name: Option<Label>,
    models: Option<ModelList>,
    expires_at: Option<Timestamp>,
    permissions: Option<BTreeSet<Permission>>,
    access_level: Option<AccessLevel>,
    #[serde(default)]
    acts_for_users: bool,
}

impl NewKey {
    fn plain(user_id: Id) -> Self {
        Self {
            user_id,
            name: None,
            models: None,
            expires_at: None,
            permissions: None,
            access_level: None,
            acts_for_users: false,
        }
    }
}

#[derive(Serialize, JsonSchema)]
struct IssuedKey {
    #[serde(flatten)]
    info: KeyInfo,
    key: ApiKey,
}

pub fn routes() -> Routes<Arc<Authenticator>> {
    Routes::new()
        .get("/v1/keys", list, "List API keys")
        .post("/v1/keys", create, "Make an API key")
        .get("/v1/keys/{id}", read, "Read an API key")
        .delete("/v1/keys/{id}", revoke, "Revoke an API key")
}

/// The way back in when every owner's key is lost.
pub async fn issue_first_owner_key(operator: &Operator, db: &TenantDb) -> Result<ApiKey, AccessError> {
    let owner = users::first_owner(db).await?;
    let mut tx = db.begin().await?;
    let issued = insert(&mut tx, NewKey::plain(owner.id)).await?;
    Event::new(operator.actor(), "key.create", "api_key", issued.info.id)
        .with("after", &issued.info)
        .commit_with(tx)
        .await?;
    Ok(issued.key)
}

/// Whoever can give a user a password can sign in as them, with no limit on models or time.
pub fn check_may_give_password(permit: &Permit<can::ManageUsers>) -> Result<(), AccessError> {
    match (permit.models(), permit.key_expiry()) {
        (None, None) => Ok(()),
        _ => Err(AccessError::Exceeds("a key for every model that never expires, which a password amounts to".into())),
    }
}

pub async fn check_manages_key(
    permit: &Permit<can::ManageUsers>,
    tx: &mut TenantTx,
    id: Id,
) -> Result<(), AccessError> {
    let row = tx.query("SELECT user_id FROM api_keys WHERE tenant_id = $1 AND id = $2").bind(id).optional().await?;
    check_manages_user(permit, tx, row.ok_or(AccessError::NoSuch("key"))?.get("user_id")?).await
}

pub async fn check_manages_user(
    permit: &Permit<can::ManageUsers>,
    tx: &mut TenantTx,
    id: Id,
) -> Result<(), AccessError> {
    users::manageable(permit, tx, id).await.map(drop)
}

async fn create(
    permit: Permit<can::ManageUsers>,
    JsonBody(new): JsonBody<NewKey>,
) -> Result<Json<IssuedKey>, ApiError> {
    if new.expires_at.is_some_and(|expiry| expiry <= Timestamp::now()) {
        return Err(ApiError::invalid("expires_at is in the past"));
    }
    if permit.models().is_some_and(|own| !new.models.as_ref().is_some_and(|models| models.is_within(own))) {
        return Err(AccessError::Exceeds("every model that this key would".into()).into());
    }
    if permit.key_expiry().is_some_and(|own| new.expires_at.is_none_or(|expiry| expiry > own)) {
        return Err(AccessError::Exceeds("a key that lasts as long as this one would".into()).into());
    }
    let mut tx = permit.db().begin().await?;
    tx.lock_tenant().await?;
    // Whoever makes a key can use it, so this is a grant of everything its user holds.
    let user = users::changeable(&permit, &mut tx, new.user_id).await?;
    let held = user.grant.rights_in(&mut tx, &permit.identity.roles).await?;
    if let Some(extra) = new.permissions.iter().flatten().find(|wanted| !held.permissions.contains(wanted)) {
        return Err(ApiError::invalid(format_args!("permissions: the key's user does not hold {extra}")));
    }
    if new.access_level > Some(held.clearance.level) {
        return Err(ApiError::invalid("access_level: it is above that of the key's user"));
    }
    let issued = insert(&mut tx, new).await?;
    Event::new(permit.actor(), "key.create", "api_key", issued.info.id)
        .with("after", &issued.info)
        .commit_with(tx)
        .await?;
    Ok(Json(issued))
}

#[derive(Deserialize, JsonSchema)]
struct Filter {
    user_id: Option<Id>,
}

async fn list(
    permit: Permit<can::ManageUsers>,
    Params(filter): Params<Filter>,
    page: Page,
) -> Result<Json<List<KeyInfo>>, ApiError> {
    let query = permit.db().query("SELECT * FROM api_keys WHERE tenant_id = $1").and("user_id =", filter.user_id);
    Ok(Json(query.page("id", page).await?.try_map(KeyInfo::read)?))
}

async fn read(permit: Permit<can::ManageUsers>, PathId(id): PathId) -> Result<Json<KeyInfo>, ApiError> {
    let row = permit.db().query("SELECT * FROM api_keys WHERE tenant_id = $1 AND id = $2").bind(id).optional().await?;
    Ok(Json(KeyInfo::read(&row.ok_or(AccessError::NoSuch("key"))?)?))
}

async fn revoke(
    State(authenticator): State<Arc<Authenticator>>,
    permit: Permit<can::ManageUsers>,
    PathId(id): PathId,
) -> Result<Json<KeyInfo>, ApiError> {
    let mut tx = permit.db().begin().await?;
    let sql = "UPDATE api_keys SET revoked_at = COALESCE(revoked_at, $3) WHERE tenant_id = $1 AND id = $2 RETURNING *";
    let row = tx.query(sql).bind(id).bind(Timestamp::now()).optional().await?;
    let key = KeyInfo::read(&row.ok_or(AccessError::NoSuch("key"))?)?;
    users::manageable(&permit, &mut tx, key.user_id).await?;
    Event::new(permit.actor(), "key.revoke", "api_key", id).with("after", &key).commit_with(tx).await?;
    authenticator.forget_identities();
    Ok(Json(key))
}

async fn insert(tx: &mut TenantTx, new: NewKey) -> Result<IssuedKey, StoreError> {
    let key = ApiKey::generate(ApiKey::PREFIX)?;
    let sql = "INSERT INTO api_keys (tenant_id, id, user_id, name, hash, created_at, expires_at, models, reach)
               VALUES ($1, $2, $3, $4, $5, $6, $7, $8, $9) RETURNING *";
    let query = tx.query(sql).bind(Id::new()).bind(new.user_id).bind(new.name.map(String::from)).bind(key.hash());
    let row = query
        .bind(Timestamp::now())
        .bind(new.expires_at)
        .bind(new.models.map(|models| serde_json::json!(models).to_string()))
        .bind(store::Json(Reach {
            permissions: new.permissions,
            access_level: new.access_level,
            acts_for_users: new.acts_for_users,
        }))
        .one()
        .await?;
    Ok(IssuedKey { info: KeyInfo::read(&row)?, key })
}

schema_as!(ApiKey, {"type": "string", "description": "Shown this once"});
