//! A tenant's own provider keys. The row holds a reference; the value is in the vault and is never shown.

use std::sync::Arc;

use axum::extract::State;
use axum::routing::get;
use axum::{Json, Router};
use secrecy::{ExposeSecret, SecretString};
use serde::{Deserialize, Serialize};
use url::Url;

use super::{OPENAI, Providers, Upstream, egress, is_provider_name, upstream};
use crate::access::{Permit, can};
use crate::audit::Event;
use crate::config::OPENAI_BASE_URL;
use crate::error::ApiError;
use crate::ledger::Mode;
use crate::secrets;
use crate::store::{Id, List, Page, Row, StoreError, TenantDb, Timestamp};
use crate::wire::{JsonBody, PathId};

const LONGEST_KEY: usize = 4096;

#[derive(Serialize)]
struct ProviderKey {
    id: Id,
    provider: String,
    key_ref: String,
    base_url: Option<String>,
    status: String,
    created_at: Timestamp,
}

impl ProviderKey {
    fn read(row: &Row) -> Result<Self, StoreError> {
        Ok(Self {
            id: row.get("id")?,
            provider: row.get("provider")?,
            key_ref: row.get("key_ref")?,
            base_url: row.optional("base_url")?,
            status: row.get("status")?,
            created_at: row.get("created_at")?,
        })
    }
}

impl Providers {
    pub fn routes(self: &Arc<Self>) -> Router {
        Router::new()
            .route("/v1/provider-keys", get(list).post(create))
            .route("/v1/provider-keys/{id}", get(read).delete(revoke))
            .with_state(Arc::clone(self))
    }

    pub(super) async fn own_upstreams(&self, db: &TenantDb) -> Result<Arc<[Arc<Upstream>]>, StoreError> {
        let sql = "SELECT * FROM provider_keys WHERE tenant_id = $1 AND status = 'active' ORDER BY id";
        let read_all = || async {
            let mut upstreams = Vec::new();
            for row in db.query(sql).all().await? {
                let key = ProviderKey::read(&row)?;
                let upstream = secrets::get(db, &key.key_ref).await?.and_then(|secret| self.own_upstream(&key, secret));
                upstreams
                    .push(Arc::new(upstream.ok_or_else(|| StoreError::Damaged(format!("provider key {}", key.id)))?));
            }
            Ok(upstreams.into())
        };
        // A key that is replaced between its row and its secret is found whole the second time.
        let load = || async {
            match read_all().await {
                Err(StoreError::Damaged(_)) => read_all().await,
                read => read,
            }
        };
        self.own_upstreams.get_or_load(&db.tenant(), load).await
    }

    fn own_upstream(&self, key: &ProviderKey, secret: SecretString) -> Option<Upstream> {
        let (url, client, refusal) = match (&key.base_url, self.default_base_url(&key.provider)) {
            (Some(text), _) => {
                let url = egress::parse_base_url(text).ok()?;
                let refusal = egress::check_tenant_url(&url, &self.config).err();
                (url, &self.guarded_client, refusal)
            }
            (None, Some(url)) => (url, &self.operator_client, None),
            (None, None) => {
                let refusal = "it has none, and the operator no longer configures this provider".to_owned();
                (Url::parse("https://unconfigured.invalid").ok()?, &self.guarded_client, Some(refusal))
            }
        };
        let mut upstream = Upstream::new(&key.provider, Mode::Byok, url, Some(secret), client.clone(), &self.config)?;
        upstream.refusal = refusal;
        Some(upstream)
    }

    fn default_base_url(&self, provider: &str) -> Option<Url> {
        match self.managed.iter().find(|managed| managed.provider == provider) {
            // On a server that checks no key, any text would pass the operator's work off as the tenant's.
            Some(managed) => Some(managed.base_url.clone()).filter(|_| managed.has_key() || provider == OPENAI),
            None => Url::parse(OPENAI_BASE_URL).ok().filter(|_| provider == OPENAI),
        }
    }

    fn forget_keys(&self) {
        self.own_upstreams.invalidate();
        self.listings.invalidate();
    }
}

#[derive(Deserialize)]
#[serde(deny_unknown_fields)]
struct NewProviderKey {
    provider: String,
    api_key: Option<SecretString>,
    key_ref: Option<String>,
    base_url: Option<String>,
}

/// Replaces the tenant's key for that provider, if it has one.
async fn create(
    State(providers): State<Arc<Providers>>,
    permit: Permit<can::ManageProviderKeys>,
    JsonBody(new): JsonBody<NewProviderKey>,
) -> Result<Json<ProviderKey>, ApiError> {
    if !is_provider_name(&new.provider) {
        return Err(ApiError::invalid("provider must be up to 40 lower-case letters, digits, `-` or `_`"));
    }
    if new.key_ref.is_some() {
        return Err(ApiError::invalid("key_ref needs an outside vault, and this server has none; send api_key"));
    }
    let secret = new.api_key.map(|key| SecretString::from(key.expose_secret().trim()));
    let secret = secret.filter(|key| key.expose_secret().len() <= LONGEST_KEY && upstream::bearer(key).is_some());
    let secret = secret.ok_or_else(|| {
        ApiError::invalid(format_args!("api_key must be 1 to {LONGEST_KEY} printable ASCII characters"))
    })?;
    let base_url = match &new.base_url {
        Some(text) => {
            let url = egress::parse_base_url(text)
                .and_then(|url| egress::check_tenant_url(&url, &providers.config).map(|()| url));
            Some(String::from(url.map_err(|cause| ApiError::invalid(format_args!("base_url is refused: {cause}")))?))
        }
        None if providers.default_base_url(&new.provider).is_some() => None,
        None => {
            return Err(ApiError::invalid(format_args!(
                "provider {} needs the base_url of its OpenAI-compatible API",
                new.provider
            )));
        }
    };

    let mut tx = permit.db().begin().await?;
    tx.lock_tenant().await?;
    let sql = "UPDATE provider_keys SET status = 'revoked' WHERE tenant_id = $1 AND provider = $2 AND status = 'active' RETURNING *";
    let replaced =
        tx.query(sql).bind(new.provider.as_str()).optional().await?.as_ref().map(ProviderKey::read).transpose()?;
    if let Some(old) = &replaced {
        secrets::destroy(&mut tx, &old.key_ref).await?;
    }
    let key_ref = secrets::put(&mut tx, &secret).await?;
    let sql = "INSERT INTO provider_keys (tenant_id, id, provider, key_ref, base_url, status, created_at)
               VALUES ($1, $2, $3, $4, $5, 'active', $6) RETURNING *";
    let query = tx.query(sql).bind(Id::new()).bind(new.provider).bind(key_ref).bind(base_url).bind(Timestamp::now());
    let key = ProviderKey::read(&query.one().await?)?;
    Event::new(permit.actor(), "provider_key.create", "provider_key", key.id)
        .with("before", replaced)
        .with("after", &key)
        .commit_with(tx)
        .await?;
    providers.forget_keys();
    Ok(Json(key))
}

async fn list(permit: Permit<can::ManageProviderKeys>, page: Page) -> Result<Json<List<ProviderKey>>, ApiError> {
    let rows = permit.db().query("SELECT * FROM provider_keys WHERE tenant_id = $1").page("id", page).await?;
    Ok(Json(rows.try_map(ProviderKey::read)?))
}

async fn read(permit: Permit<can::ManageProviderKeys>, PathId(id): PathId) -> Result<Json<ProviderKey>, ApiError> {
    let row =
        permit.db().query("SELECT * FROM provider_keys WHERE tenant_id = $1 AND id = $2").bind(id).optional().await?;
    Ok(Json(ProviderKey::read(&row.ok_or_else(|| ApiError::not_found("provider key"))?)?))
}

async fn revoke(
    State(providers): State<Arc<Providers>>,
    permit: Permit<can::ManageProviderKeys>,
    PathId(id): PathId,
) -> Result<Json<ProviderKey>, ApiError> {
    let mut tx = permit.db().begin().await?;
    let sql = "UPDATE provider_keys SET status = 'revoked' WHERE tenant_id = $1 AND id = $2 RETURNING *";
    let key = ProviderKey::read(
        &tx.query(sql).bind(id).optional().await?.ok_or_else(|| ApiError::not_found("provider key"))?,
    )?;
    secrets::destroy(&mut tx, &key.key_ref).await?;
    Event::new(permit.actor(), "provider_key.revoke", "provider_key", id).with("after", &key).commit_with(tx).await?;
    providers.forget_keys();
    Ok(Json(key))
}
