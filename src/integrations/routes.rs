use std::sync::Arc;

use axum::Json;
use axum::extract::State;
use schemars::JsonSchema;
use secrecy::{ExposeSecret, SecretString};
use serde::{Deserialize, Serialize};

use super::deliveries::{self, Delivery};
use super::{Channel, Integration, Integrations, SETTINGS, Settings, signed_http};
use crate::access::{Permit, can};
use crate::audit::Event;
use crate::config::MailServer;
use crate::error::ApiError;
use crate::routing::Routes;
use crate::store::{Id, List, Page, StoreError, TenantTx, Timestamp};
use crate::wire::{JsonBody, Label, Params, PathId};

const MOST_INTEGRATIONS: u64 = 50;
const BY_ID: &str = "SELECT * FROM integrations WHERE tenant_id = $1 AND id = $2";

type Service = State<Arc<Integrations>>;
type Manager = Permit<can::ManageIntegrations>;

impl Integrations {
    pub fn routes(self: &Arc<Self>) -> Routes {
        Routes::new()
            .get("/v1/integrations", list, "List integrations")
            .post("/v1/integrations", create, "Add an integration")
            .get("/v1/integrations/{id}", read, "Read an integration")
            .patch("/v1/integrations/{id}", update, "Change an integration")
            .delete("/v1/integrations/{id}", delete, "Delete an integration")
            .get("/v1/deliveries", list_deliveries, "List deliveries")
            .get("/v1/deliveries/{id}", read_delivery, "Read a delivery")
            .with_state(Arc::clone(self))
    }
}

#[derive(Deserialize, JsonSchema)]
#[serde(deny_unknown_fields)]
struct NewIntegration {
    #[serde(rename = "type")]
    channel: Channel,
    provider: Option<Label>,
    url: Option<String>,
    events: Option<Vec<String>>,
    smtp: Option<MailServer>,
    #[schemars(with = "Option<String>")]
    secret: Option<SecretString>,
    credentials_ref: Option<String>,
}

#[derive(Serialize, JsonSchema)]
struct Created {
    #[serde(flatten)]
    integration: Integration,
    /// Only one that was made here, and only this once.
    #[serde(skip_serializing_if = "Option::is_none")]
    secret: Option<String>,
}

impl NewIntegration {
    fn check(&self, service: &Integrations) -> Result<(), String> {
        let network = &service.providers.config;
        match (self.channel, &self.url, &self.smtp) {
            _ if self.secret.is_some() && self.credentials_ref.is_some() => {
                Err("give secret or credentials_ref, not both".into())
            }
            (Channel::Email, None, Some(server)) => Ok(server.check(network.allow_private_tenant_urls)?),
            (Channel::Email, ..) => Err("an email integration has smtp, and no url".into()),
            (_, Some(url), None) => {
                signed_http::checked_url(url, None, network).map(drop).map_err(|cause| format!("url: {cause}"))
            }
            _ => Err("this type of integration has a url, and no smtp".into()),
        }
    }
}

impl Settings {
    /// The rules that a change can break too.
    fn check(&self, channel: Channel, has_secret: bool) -> Result<(), ApiError> {
        if self.events.is_some() && channel != Channel::Webhook {
            return Err(ApiError::invalid("events: only a webhook has them"));
        }
        if self.smtp.as_ref().is_some_and(|server| server.username.is_some() != has_secret) {
            return Err(ApiError::invalid("smtp.username and secret, which is its password, go together"));
        }
        Ok(())
    }
}

async fn create(
    State(service): Service,
    permit: Manager,
    JsonBody(new): JsonBody<NewIntegration>,
) -> Result<Json<Created>, ApiError> {
    new.check(&service).map_err(ApiError::invalid)?;
    let settings = Settings { url: new.url, events: new.events, smtp: new.smtp };
    let has_secret = new.secret.is_some() || new.credentials_ref.is_some();
    settings.check(new.channel, has_secret)?;
    // A secret that is named could be a provider's key, and an integration sends its secret out.
    new.credentials_ref.as_ref().map(|_| permit.permit::<can::ManageProviderKeys>()).transpose()?;
    let (db, vault) = (permit.db(), &service.providers.vault);
    let needs_secret = settings.url.is_some() && !has_secret;
    let made = needs_secret.then(signed_http::new_secret).transpose()?;
    let credentials_ref = match (new.credentials_ref, new.secret.as_ref().or(made.as_ref())) {
        (Some(reference), _) => vault.get_named(db, &reference).await.map(|_| Some(reference))?,
        (None, Some(secret)) => Some(vault.put(db, secret).await?),
        (None, None) => None,
    };
    let integration = Integration {
        id: Id::new(),
        channel: new.channel,
        provider: new
            .provider
            .map_or_else(|| if settings.smtp.is_some() { "smtp" } else { "http" }.into(), String::from),
        status: "active".into(),
        settings,
        credentials_ref,
        created_at: Timestamp::now(),
    };
    let saved = async { save(&service, &permit, db.begin().await?, &integration, "integration.create").await }.await;
    if let (Err(_), Some(reference)) = (&saved, &integration.credentials_ref) {
        vault.destroy(db, reference).await;
    }
    saved.map(|()| Json(Created { integration, secret: made.map(|secret| secret.expose_secret().to_owned()) }))
}

async fn save(
    service: &Integrations,
    permit: &Manager,
    mut tx: TenantTx,
    integration: &Integration,
    action: &'static str,
) -> Result<(), ApiError> {
    let Integration { id, channel, provider, status, settings, credentials_ref, created_at } = integration;
    tx.lock_tenant().await?;
    let sql =
        "INSERT INTO integrations (tenant_id, id, type, provider, status, sealed_settings, credentials_ref, created_at)
        VALUES ($1, $2, $3, $4, $5, $6, $7, $8)
        ON CONFLICT (tenant_id, id) DO UPDATE SET status = $5, sealed_settings = $6, credentials_ref = $7";
    let query = tx.query(sql).bind(*id).bind(*channel).bind(provider.as_str()).bind(status.as_str());
    let query = query.bind(permit.db().seal_json(SETTINGS, *id, settings)?).bind(credentials_ref.as_deref());
    query.bind(*created_at).execute().await.map_err(|error: StoreError| match error.is_duplicate() {
        true => ApiError::conflict("another integration of this type is active; make it inactive or delete it first"),
        false => error.into(),
    })?;
    let count = tx.query("SELECT COUNT(*) AS count FROM integrations WHERE tenant_id = $1").one().await?;
    if count.get::<u64>("count")? > MOST_INTEGRATIONS {
        return Err(ApiError::invalid(format_args!("a tenant can have at most {MOST_INTEGRATIONS} integrations")));
    }
    let waiting = "UPDATE deliveries SET due_at = $3 WHERE tenant_id = $1 AND type = $2 AND status = 'pending'";
    tx.query(waiting).bind(*channel).bind(Timestamp::now()).execute().await?;
    let event = Event::new(permit.actor(), action, "integration", *id).with("type", channel).with("status", status);
    event.commit_with(tx).await?;
    service.queued.notify_one();
    Ok(())
}

async fn list(permit: Manager, page: Page) -> Result<Json<List<Integration>>, ApiError> {
    let rows = permit.db().query("SELECT * FROM integrations WHERE tenant_id = $1").page("id", page).await?;
    Ok(Json(rows.try_map(|row| Integration::read(permit.db(), row))?))
}

async fn read(permit: Manager, PathId(id): PathId) -> Result<Json<Integration>, ApiError> {
    let row = permit.db().query(BY_ID).bind(id).optional().await?;
    Ok(Json(Integration::read(permit.db(), &row.ok_or_else(|| ApiError::not_found("integration"))?)?))
}

#[derive(Deserialize, JsonSchema, strum::IntoStaticStr)]
#[serde(rename_all = "lowercase")]
#[strum(serialize_all = "lowercase")]
enum Status {
    Active,
    Inactive,
}

/// Its address cannot change, or a stored password could be sent to another server.
#[derive(Deserialize, JsonSchema)]
#[serde(deny_unknown_fields)]
struct Change {
    status: Option<Status>,
    events: Option<Vec<String>>,
    #[schemars(with = "Option<String>")]
    secret: Option<SecretString>,
}

async fn update(
    State(service): Service,
    permit: Manager,
    PathId(id): PathId,
    JsonBody(change): JsonBody<Change>,
) -> Result<Json<Integration>, ApiError> {
    let (db, vault) = (permit.db(), &service.providers.vault);
    let new_ref = match &change.secret {
        Some(secret) => Some(vault.put(db, secret).await?),
        None => None,
    };
    let saved = async {
        let mut tx = db.begin().await?;
        tx.lock_tenant().await?;
        let row = tx.query(BY_ID).bind(id).optional().await?.ok_or_else(|| ApiError::not_found("integration"))?;
        let mut integration = Integration::read(db, &row)?;
        integration.status = change.status.map_or(integration.status, |status| <&str>::from(status).into());
        integration.settings.events = change.events.or(integration.settings.events);
        let old_ref = new_ref.clone().and_then(|new_ref| integration.credentials_ref.replace(new_ref));
        integration.settings.check(integration.channel, integration.credentials_ref.is_some())?;
        save(&service, &permit, tx, &integration, "integration.update").await.map(|()| (integration, old_ref))
    };
    let saved = saved.await;
    if let Some(unused) = saved.as_ref().map_or(&new_ref, |(_, old_ref)| old_ref) {
        vault.destroy(db, unused).await;
    }
    Ok(Json(saved?.0))
}

async fn delete(State(service): Service, permit: Manager, PathId(id): PathId) -> Result<Json<Integration>, ApiError> {
    let mut tx = permit.db().begin().await?;
    tx.lock_tenant().await?;
    let row =
        tx.query("DELETE FROM integrations WHERE tenant_id = $1 AND id = $2 RETURNING *").bind(id).optional().await?;
    let integration = Integration::read(permit.db(), &row.ok_or_else(|| ApiError::not_found("integration"))?)?;
    Event::new(permit.actor(), "integration.delete", "integration", id)
        .with("type", integration.channel)
        .commit_with(tx)
        .await?;
    if let Some(reference) = &integration.credentials_ref {
        service.providers.vault.destroy(permit.db(), reference).await;
    }
    Ok(Json(integration))
}

#[derive(Deserialize, JsonSchema)]
struct Filter {
    status: Option<deliveries::Status>,
    entity_id: Option<Id>,
}

async fn list_deliveries(
    permit: Manager,
    Params(filter): Params<Filter>,
    page: Page,
) -> Result<Json<List<Delivery>>, ApiError> {
    let query = permit.db().query("SELECT * FROM deliveries WHERE tenant_id = $1");
    let rows = query.and("status =", filter.status).and("entity_id =", filter.entity_id).page("id", page).await?;
    Ok(Json(rows.try_map(|row| Delivery::read(permit.db(), row))?))
}

async fn read_delivery(permit: Manager, PathId(id): PathId) -> Result<Json<Delivery>, ApiError> {
    let row =
        permit.db().query("SELECT * FROM deliveries WHERE tenant_id = $1 AND id = $2").bind(id).optional().await?;
    Ok(Json(Delivery::read(permit.db(), &row.ok_or_else(|| ApiError::not_found("delivery"))?)?))
}
