//! A tenant's outside systems, and getting things to them: e-mail, signed HTTP calls and webhooks.

pub mod deliveries;
mod routes;
mod signed_http;
mod smtp;
mod webhooks;

use std::sync::Arc;

use schemars::JsonSchema;
use secrecy::SecretString;
use serde::{Deserialize, Serialize};
use serde_json::Value;
use tokio::sync::Notify;

pub use smtp::Letter;
pub use webhooks::dispatch_events;

use crate::config::{Config, DeliveriesConfig, MailServer};
use crate::egress;
use crate::providers::Providers;
use crate::store::{Id, Row, StoreError, TenantDb, TenantTx, Timestamp, text_column};
use deliveries::Delivery;

const SETTINGS: &str = "sealed_settings";

#[derive(
    Debug, Clone, Copy, PartialEq, Serialize, Deserialize, JsonSchema, strum::IntoStaticStr, strum::EnumString,
)]
#[serde(rename_all = "lowercase")]
#[strum(serialize_all = "lowercase")]
pub enum Channel {
    Erp,
    Email,
    Bank,
    Chat,
    Webhook,
}
text_column!(Channel);

impl Channel {
    /// What a tenant grants a pack, for it to use this.
    pub fn grant(self) -> String {
        format!("integration.{}", <&str>::from(self))
    }

    /// Whether a declared action can post its record to it.
    pub fn is_callable(self) -> bool {
        matches!(self, Self::Erp | Self::Bank | Self::Chat)
    }
}

#[derive(Serialize, Deserialize)]
#[serde(tag = "kind", rename_all = "lowercase")]
pub enum Parcel {
    Mail { to: String, subject: String, text: String },
    Post { path: Option<String>, body: Value },
}

/// How one try ended.
pub enum Attempt {
    Sent,
    /// It did not arrive, and may next time.
    NotYet(String),
    Refused(String),
    /// It may have arrived.
    InDoubt(String),
    NoIntegration,
}

#[derive(Serialize, Deserialize, JsonSchema)]
struct Settings {
    url: Option<String>,
    events: Option<Vec<String>>,
    smtp: Option<MailServer>,
}

#[derive(Serialize, JsonSchema)]
struct Integration {
    id: Id,
    #[serde(rename = "type")]
    channel: Channel,
    provider: String,
    status: String,
    #[serde(flatten)]
    settings: Settings,
    credentials_ref: Option<String>,
    created_at: Timestamp,
}

impl Integration {
    fn read(db: &TenantDb, row: &Row) -> Result<Self, StoreError> {
        let id = row.get("id")?;
        Ok(Self {
            id,
            channel: row.get("type")?,
            provider: row.get("provider")?,
            status: row.get("status")?,
            settings: db.open_json(row, SETTINGS, id)?,
            credentials_ref: row.optional("credentials_ref")?,
            created_at: row.get("created_at")?,
        })
    }
}

pub struct Integrations {
    /// For its vault, and its rules on tenants' addresses.
    providers: Arc<Providers>,
    client: reqwest::Client,
    pub config: DeliveriesConfig,
    /// Told when this node has queued something.
    pub queued: Notify,
}

impl Integrations {
    pub fn new(providers: Arc<Providers>, config: &Config) -> anyhow::Result<Arc<Self>> {
        let client = egress::guarded(&config.upstream)?;
        Ok(Arc::new(Self { providers, client, config: config.deliveries.clone(), queued: Notify::new() }))
    }

    pub async fn send(&self, db: &TenantDb, delivery: &Delivery) -> Attempt {
        let (settings, secret) = match self.destination(db, delivery).await {
            Ok(Some(found)) => found,
            Ok(None) => return Attempt::NoIntegration,
            Err(error) => return Attempt::NotYet(error.to_string()),
        };
        let (network, patience) = (&self.providers.config, self.config.timeout_seconds.get());
        match (&delivery.parcel, settings, secret) {
            (Parcel::Mail { to, subject, text }, Settings { smtp: Some(server), .. }, password) => {
                let letter = smtp::Letter { id: delivery.id, to, subject, text };
                server.send(letter, password.as_ref(), network.allow_private_tenant_urls, patience).await
            }
            (Parcel::Post { path, body }, Settings { url: Some(url), .. }, Some(secret)) => {
                match signed_http::checked_url(&url, path.as_deref(), network) {
                    Ok(url) => {
                        signed_http::post(self.client.post(url).timeout(patience), delivery.id, body, &secret).await
                    }
                    Err(cause) => Attempt::Refused(cause),
                }
            }
            _ => Attempt::Refused("the integration cannot take this kind of message".into()),
        }
    }

    async fn destination(
        &self,
        db: &TenantDb,
        delivery: &Delivery,
    ) -> Result<Option<(Settings, Option<SecretString>)>, crate::error::ApiError> {
        let query = db.query("SELECT * FROM integrations WHERE tenant_id = $1 AND status = 'active' AND type = $2");
        let Some(row) = query.bind(delivery.channel).and("id =", delivery.integration_id).optional().await? else {
            return Ok(None);
        };
        let Integration { settings, credentials_ref, .. } = Integration::read(db, &row)?;
        let secret = match credentials_ref {
            Some(reference) => Some(self.providers.vault.get(db, &reference).await?),
            None => None,
        };
        Ok(Some((settings, secret)))
    }
}

pub async fn connected(tx: &mut TenantTx) -> Result<Vec<Channel>, StoreError> {
    let rows = tx.query("SELECT type FROM integrations WHERE tenant_id = $1 AND status = 'active'").all().await?;
    rows.iter().map(|row| row.get("type")).collect()
}
