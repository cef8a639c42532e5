//! A tenant's own provider keys. The row holds a reference; the value is in the vault and is never shown.

use std::sync::Arc;

use axum::Json;
use axum::extract::State;
use schemars::JsonSchema;
use secrecy::{ExposeSecret, SecretString};
use serde::{Deserialize, Serialize};
use serde_json::{Value, json};

use super::{Providers, is_provider_name, listing};
use crate::access::{Permit, can};
use crate::audit::Event;
use crate::config::Endpoint;
use crate::error::ApiError;
use crate::routing::Routes;
use crate::store::{self, Id, List, Page, Query, Row, StoreError, TenantDb, Timestamp};
use crate::wire::{JsonBody, PathId};

const BY_ID: &str = "SELECT * FROM provider_keys WHERE tenant_id = $1 AND id = $2";
const ACTIVE_BY_ID: &str = "SELECT * FROM provider_keys WHERE tenant_id = $1 AND id = $2 AND status = 'active'";

type Service = State<Arc<Providers>>;
type Manager = Permit<can::ManageProviderKeys>;

#[derive(Serialize, JsonSchema)]
pub struct ProviderKey {
    pub id: Id,
    pub provider: String,
    pub key_ref: String,
    #[serde(flatten)]
    pub endpoint: Endpoint,
    /// Whether a call that fails on it may go on to the operator's key.
    #[serde(rename = "fall_back_to_managed")]
    pub falls_back: bool,
    status: String,
    created_at: Timestamp,
    pub rotated_at: Option<Timestamp>,
}

impl ProviderKey {
    pub fn read(row: &Row) -> Result<Self, StoreError> {
        Ok(Self {
            id: row.get("id")?,
            provider: row.get("provider")?,
            key_ref: row.get("key_ref")?,
            endpoint: row.get::<store::Json<_>>("endpoint")?.0,
            falls_back: row.get("falls_back")?,
            status: row.get("status")?,
            created_at: row.get("created_at")?,
            rotated_at: row.optional("rotated_at")?,
        })
    }

    async fn find(query: Query<'_>) -> Result<Self, ApiError> {
        Ok(Self::read(&query.optional().await?.ok_or_else(|| ApiError::not_found("provider key"))?)?)
    }
}

#[derive(Deserialize, JsonSchema)]
#[serde(deny_unknown_fields)]
struct KeyValue {
    #[schemars(with = "Option<String>")]
    api_key: Option<SecretString>,
    key_ref: Option<String>,
}

#[derive(Deserialize, JsonSchema)]
#[serde(deny_unknown_fields)]
struct NewProviderKey {
    provider: String,
    #[schemars(with = "Option<String>")]
    api_key: Option<SecretString>,
    key_ref: Option<String>,
    #[serde(flatten)]
    endpoint: Endpoint,
    #[serde(default)]
    fall_back_to_managed: bool,
}

#[derive(Deserialize, JsonSchema)]
#[serde(deny_unknown_fields)]
struct KeyChange {
    fall_back_to_managed: Option<bool>,
}

impl Providers {
    pub fn routes(self: &Arc<Self>) -> Routes {
        Routes::new()
            .get("/v1/provider-keys", list, "List provider keys")
            .post("/v1/provider-keys", create, "Add a provider key")
            .get("/v1/provider-keys/{id}", read, "Read a provider key")
            .patch("/v1/provider-keys/{id}", update, "Change a provider key")
            .delete("/v1/provider-keys/{id}", revoke, "Revoke a provider key")
            .post("/v1/provider-keys/{id}/rotate", rotate, "Replace a provider key's secret")
            .post("/v1/provider-keys/{id}/test", test, "Try a provider key")
            .with_state(Arc::clone(self))
    }

    /// Returns the reference of a key that fits its provider.
    async fn keep(
        &self,
        db: &TenantDb,
        provider: &str,
        endpoint: &Endpoint,
        value: KeyValue,
    ) -> Result<String, ApiError> {
        let (secret, key_ref) = match value {
            KeyValue { api_key: Some(key), key_ref: None } => (SecretString::from(key.expose_secret().trim()), None),
            KeyValue { api_key: None, key_ref: Some(key_ref) } => {
                (self.vault.get_named(db, &key_ref).await?, Some(key_ref))
            }
            _ => return Err(ApiError::invalid("send either api_key or key_ref")),
        };
        self.upstream_for(provider, endpoint, secret.clone()).map_err(ApiError::invalid)?;
        match key_ref {
            Some(key_ref) => Ok(key_ref),
            None => Ok(self.vault.put(db, &secret).await?),
        }
    }

    /// After a change to the rows: clears the caches, and destroys the value that has lost its row.
    async fn conclude(
        &self,
        db: &TenantDb,
        kept: Option<&str>,
        change: Result<(Option<ProviderKey>, ProviderKey), ApiError>,
    ) -> Result<Json<ProviderKey>, ApiError> {
        self.own.rows.invalidate();
        let unused = match &change {
            Ok((replaced, _)) => replaced.as_ref().inspect(|key| self.own.forget(key)).map(|key| key.key_ref.as_str()),
            // A commit that failed may have gone through.
            Err(error) => kept.filter(|_| error.code() == "not_found"),
        };
        if let Some(key_ref) = unused {
            self.vault.destroy(db, key_ref).await;
        }
        change.map(|(_, key)| Json(key))
    }
}

fn audited(permit: &Manager, action: &'static str, before: Option<&ProviderKey>, after: &ProviderKey) -> Event {
    Event::new(permit.actor(), action, "provider_key", after.id).with("before", before).with("after", after)
}

/// Replaces the tenant's key for that provider, if it has one.
async fn create(
    State(providers): Service,
    permit: Manager,
    JsonBody(new): JsonBody<NewProviderKey>,
) -> Result<Json<ProviderKey>, ApiError> {
    if !is_provider_name(&new.provider) {
        return Err(ApiError::invalid(
            "provider must be up to 40 lower-case letters, digits, `-` or `_`, and not `portaria`",
        ));
    }
    let key_ref = providers
        .keep(permit.db(), &new.provider, &new.endpoint, KeyValue { api_key: new.api_key, key_ref: new.key_ref })
        .await?;
    let change = async {
        let mut tx = permit.db().begin().await?;
        tx.lock_tenant().await?;
        let sql = "UPDATE provider_keys SET status = 'revoked' WHERE tenant_id = $1 AND provider = $2 AND status = 'active' RETURNING *";
        let replaced =
            tx.query(sql).bind(new.provider.as_str()).optional().await?.as_ref().map(ProviderKey::read).transpose()?;
        let sql =
            "INSERT INTO provider_keys (tenant_id, id, provider, key_ref, endpoint, falls_back, status, created_at)
                   VALUES ($1, $2, $3, $4, $5, $6, 'active', $7) RETURNING *";
        let query =
            tx.query(sql).bind(Id::new()).bind(new.provider).bind(key_ref.as_str()).bind(store::Json(new.endpoint));
        let key = ProviderKey::find(query.bind(new.fall_back_to_managed).bind(Timestamp::now())).await?;
        audited(&permit, "provider_key.create", replaced.as_ref(), &key).commit_with(tx).await?;
        Ok((replaced, key))
    };
    providers.conclude(permit.db(), Some(&key_ref), change.await).await
}

async fn rotate(
    State(providers): Service,
    permit: Manager,
    PathId(id): PathId,
    JsonBody(value): JsonBody<KeyValue>,
) -> Result<Json<ProviderKey>, ApiError> {
    let key = ProviderKey::find(permit.db().query(ACTIVE_BY_ID).bind(id)).await?;
    let key_ref = providers.keep(permit.db(), &key.provider, &key.endpoint, value).await?;
    let change = async {
        let mut tx = permit.db().begin().await?;
        tx.lock_tenant().await?;
        let before = ProviderKey::find(tx.query(ACTIVE_BY_ID).bind(id)).await?;
        let sql = "UPDATE provider_keys SET key_ref = $3, rotated_at = $4 WHERE tenant_id = $1 AND id = $2 RETURNING *";
        let after = ProviderKey::find(tx.query(sql).bind(id).bind(key_ref.as_str()).bind(Timestamp::now())).await?;
        audited(&permit, "provider_key.rotate", Some(&before), &after).commit_with(tx).await?;
        Ok((Some(before), after))
    };
    providers.conclude(permit.db(), Some(&key_ref), change.await).await
}

async fn update(
    State(providers): Service,
    permit: Manager,
    PathId(id): PathId,
    JsonBody(change): JsonBody<KeyChange>,
) -> Result<Json<ProviderKey>, ApiError> {
    let mut tx = permit.db().begin().await?;
    tx.lock_tenant().await?;
    let before = ProviderKey::find(tx.query(ACTIVE_BY_ID).bind(id)).await?;
    let sql = "UPDATE provider_keys SET falls_back = $3 WHERE tenant_id = $1 AND id = $2 RETURNING *";
    let after =
        ProviderKey::find(tx.query(sql).bind(id).bind(change.fall_back_to_managed.unwrap_or(before.falls_back)))
            .await?;
    audited(&permit, "provider_key.update", Some(&before), &after).commit_with(tx).await?;
    providers.conclude(permit.db(), None, Ok((None, after))).await
}

async fn revoke(State(providers): Service, permit: Manager, PathId(id): PathId) -> Result<Json<ProviderKey>, ApiError> {
    let mut tx = permit.db().begin().await?;
    tx.lock_tenant().await?;
    let before = ProviderKey::find(tx.query(BY_ID).bind(id)).await?;
    let sql = "UPDATE provider_keys SET status = 'revoked' WHERE tenant_id = $1 AND id = $2 RETURNING *";
    let after = ProviderKey::find(tx.query(sql).bind(id)).await?;
    audited(&permit, "provider_key.revoke", Some(&before), &after).commit_with(tx).await?;
    providers.conclude(permit.db(), None, Ok((Some(before), after))).await
}

/// Reads the key from the vault anew and shows it to the provider, in a call that takes no tokens.
async fn test(State(providers): Service, permit: Manager, PathId(id): PathId) -> Result<Json<Value>, ApiError> {
    let key = ProviderKey::find(permit.db().query(ACTIVE_BY_ID).bind(id)).await?;
    providers.own.forget(&key);
    let outcome = async { listing::ask(&*providers.own_upstream(permit.db(), &key).await?).await }.await;
    let error = outcome.err().map(|error| ApiError::from(error).body()["error"].take());
    let event = Event::new(permit.actor(), "provider_key.test", "provider_key", id).with("ok", error.is_none());
    event.commit(permit.db()).await?;
    Ok(Json(json!({"id": id, "ok": error.is_none(), "error": error})))
}

async fn list(permit: Manager, page: Page) -> Result<Json<List<ProviderKey>>, ApiError> {
    let rows = permit.db().query("SELECT * FROM provider_keys WHERE tenant_id = $1").page("id", page).await?;
    Ok(Json(rows.try_map(ProviderKey::read)?))
}

async fn read(permit: Manager, PathId(id): PathId) -> Result<Json<ProviderKey>, ApiError> {
    ProviderKey::find(permit.db().query(BY_ID).bind(id)).await.map(Json)
}
