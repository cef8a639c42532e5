//! The outbox. A delivery is queued with its cause, and marked as being sent before it is. So one whose end is
//! not known is never sent again unasked, unless it is a webhook, which promises at least once.

use std::time::Duration;

use schemars::JsonSchema;
use serde::{Deserialize, Serialize};

use super::{Attempt, Channel, Parcel};
use crate::config::DeliveriesConfig;
use crate::pii;
use crate::store::{Id, Row, StoreError, TenantDb, TenantTx, Timestamp, text_column};

const PARCEL: &str = "sealed_parcel";
const LONGEST_WAIT: Duration = Duration::from_secs(6 * 3600);
const LONGEST_ERROR: usize = 300;

#[derive(Clone, Copy, PartialEq, Serialize, Deserialize, JsonSchema, strum::IntoStaticStr, strum::EnumString)]
#[serde(rename_all = "snake_case")]
#[strum(serialize_all = "snake_case")]
pub enum Status {
    Pending,
    Sending,
    Sent,
    Failed,
    InDoubt,
    Cancelled,
}
text_column!(Status);

#[derive(Serialize, JsonSchema)]
pub struct Delivery {
    pub id: Id,
    #[serde(rename = "type")]
    pub channel: Channel,
    pub integration_id: Option<Id>,
    pub entity_type: String,
    pub entity_id: Id,
    pub action: String,
    #[serde(skip)]
    pub parcel: Parcel,
    pub status: Status,
    pub attempts: u32,
    pub error: Option<String>,
    pub due_at: Option<Timestamp>,
    created_at: Timestamp,
}

impl Delivery {
    pub fn new(channel: Channel, (entity_type, entity_id): (&str, Id), action: &str, parcel: Parcel) -> Self {
        Self {
            id: Id::new(),
            channel,
            integration_id: None,
            entity_type: entity_type.to_owned(),
            entity_id,
            action: action.to_owned(),
            parcel,
            status: Status::Pending,
            attempts: 0,
            error: None,
            due_at: Some(Timestamp::now()),
            created_at: Timestamp::now(),
        }
    }

    pub fn read(db: &TenantDb, row: &Row) -> Result<Self, StoreError> {
        let id = row.get("id")?;
        Ok(Self {
            id,
            channel: row.get("type")?,
            integration_id: row.optional("integration_id")?,
            entity_type: row.get("entity_type")?,
            entity_id: row.get("entity_id")?,
            action: row.get("action")?,
            parcel: db.open_json(row, PARCEL, id)?,
            status: row.get("status")?,
            attempts: row.get("attempts")?,
            error: row.optional("error")?,
            due_at: row.optional("due_at")?,
            created_at: row.get("created_at")?,
        })
    }

    pub async fn find(tx: &mut TenantTx, id: Id) -> Result<Option<Self>, StoreError> {
        let row = tx.query("SELECT * FROM deliveries WHERE tenant_id = $1 AND id = $2").bind(id).optional().await?;
        row.map(|row| Self::read(tx.db(), &row)).transpose()
    }

    pub async fn save(&self, tx: &mut TenantTx) -> Result<(), StoreError> {
        let sql = "INSERT INTO deliveries (tenant_id, id, type, integration_id, entity_type, entity_id, action, sealed_parcel,
                status, attempts, error, due_at, created_at)
            VALUES ($1, $2, $3, $4, $5, $6, $7, $8, $9, $10, $11, $12, $13)
            ON CONFLICT (tenant_id, id) DO UPDATE SET status = $9, attempts = $10, error = $11, due_at = $12";
        let parcel = tx.db().seal_json(PARCEL, self.id, &self.parcel)?;
        let query = tx.query(sql).bind(self.id).bind(self.channel).bind(self.integration_id);
        let query = query.bind(self.entity_type.as_str()).bind(self.entity_id).bind(self.action.as_str()).bind(parcel);
        let query = query.bind(self.status).bind(self.attempts).bind(self.error.as_deref()).bind(self.due_at);
        query.bind(self.created_at).execute().await.map(drop)
    }

    pub fn begin_attempt(&mut self, config: &DeliveriesConfig) {
        // Connecting and sending each have the whole time-out, and the vault is asked first.
        let given_up_at = Timestamp::now().after(config.timeout_seconds.get() * 4);
        (self.status, self.attempts, self.due_at) = (Status::Sending, self.attempts + 1, Some(given_up_at));
    }

    pub fn end_attempt(&mut self, attempt: Attempt, config: &DeliveriesConfig) {
        let (is_webhook, has_tries_left) = (self.channel == Channel::Webhook, self.attempts < config.attempts.get());
        let wait = config.first_retry_seconds.get() * 3_u32.pow(self.attempts.saturating_sub(1).min(12));
        let (status, error, wait) = match attempt {
            Attempt::Sent => (Status::Sent, None, wait),
            Attempt::NoIntegration if is_webhook => (Status::Cancelled, None, wait),
            Attempt::NoIntegration => {
                self.attempts = self.attempts.saturating_sub(1);
                (Status::Pending, Some("there is no active integration of this type".into()), LONGEST_WAIT)
            }
            Attempt::InDoubt(cause) if !is_webhook => (Status::InDoubt, Some(cause), wait),
            Attempt::Refused(cause) if !is_webhook => (Status::Failed, Some(cause), wait),
            Attempt::NotYet(cause) | Attempt::InDoubt(cause) | Attempt::Refused(cause) => {
                (if has_tries_left { Status::Pending } else { Status::Failed }, Some(cause), wait)
            }
        };
        (self.status, self.error) = (status, error.map(|cause| pii::redact_excerpt(&cause, LONGEST_ERROR)));
        self.due_at = (status == Status::Pending).then(|| Timestamp::now().after(wait.min(LONGEST_WAIT)));
    }
}

pub async fn is_on_its_way(tx: &mut TenantTx, record: Id) -> Result<bool, StoreError> {
    let query = tx.query("SELECT id FROM deliveries WHERE tenant_id = $1 AND entity_id = $2 AND status = 'sending'");
    Ok(query.bind(record).optional().await?.is_some())
}
