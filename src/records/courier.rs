//! The worker that empties the outbox, and moves each record on when its delivery ends.

use std::collections::HashMap;
use std::sync::Arc;
use std::time::Duration;

use axum::Json;
use axum::extract::State;
use serde_json::json;
use tokio::sync::Semaphore;

use super::record::Record;
use super::work::Work;
use super::{Records, Service};
use crate::access::{Permission, Permit, can};
use crate::audit::{Actor, Event};
use crate::error::ApiError;
use crate::integrations::deliveries::{Delivery, Status};
use crate::integrations::{self, Attempt, Channel};
use crate::packs::{Action, values};
use crate::routing::Routes;
use crate::store::{Id, TenantDb, Timestamp};
use crate::tasks::Tasks;
use crate::wire::PathId;

const BETWEEN_LOOKS: Duration = Duration::from_secs(1);
const AFTER_FAILURE: Duration = Duration::from_secs(5);
/// For one tenant and type, so that a receiver that hangs holds up no other.
const AT_ONCE: usize = 4;

type Lanes = HashMap<(Id, String), Arc<Semaphore>>;

impl Records {
    pub(super) async fn keep_delivering(self: &Arc<Self>, tasks: &Tasks) {
        let mut lanes = Lanes::new();
        loop {
            match self.start_due(&mut lanes, tasks).await {
                Ok(true) => {}
                Ok(false) => drop(tokio::time::timeout(BETWEEN_LOOKS, self.integrations.queued.notified()).await),
                Err(error) => {
                    tracing::warn!("cannot work on the outbox: {error}");
                    tokio::time::sleep(AFTER_FAILURE).await;
                }
            }
        }
    }

    /// True if more events may be waiting.
    async fn start_due(self: &Arc<Self>, lanes: &mut Lanes, tasks: &Tasks) -> Result<bool, ApiError> {
        let had_events = integrations::dispatch_events(&self.store).await?;
        lanes.retain(|_, lane| lane.available_permits() < AT_ONCE);
        let due = "SELECT tenant_id, id, type FROM (
                SELECT tenant_id, id, type, ROW_NUMBER() OVER (PARTITION BY tenant_id, type ORDER BY due_at) AS place
                FROM deliveries WHERE due_at <= $1
            ) AS due WHERE place <= $2";
        for row in self.store.across_tenants().query(due).bind(Timestamp::now()).bind(AT_ONCE).all().await? {
            let lane = lanes
                .entry((row.get("tenant_id")?, row.get("type")?))
                .or_insert_with(|| Arc::new(Semaphore::new(AT_ONCE)));
            let Ok(slot) = Arc::clone(lane).try_acquire_owned() else { continue };
            let Some(db) = self.store.tenant(row.get("tenant_id")?).await? else { continue };
            let (records, id) = (Arc::clone(self), row.get("id")?);
            // Shutdown waits for it, so that an orderly stop leaves nothing in doubt.
            tasks.spawn(async move {
                if let Err(error) = records.deliver(&db, id).await {
                    tracing::warn!("cannot record a delivery: {error}");
                    tokio::time::sleep(AFTER_FAILURE).await;
                }
                drop(slot);
                records.integrations.queued.notify_one();
            });
        }
        Ok(had_events)
    }

    async fn deliver(&self, db: &TenantDb, id: Id) -> Result<(), ApiError> {
        let (config, mut work) = (&self.integrations.config, self.begin(db, Actor::SYSTEM).await?);
        let found = Delivery::find(&mut work.tx, id).await?;
        let Some(mut delivery) = found.filter(|found| found.due_at.is_some_and(|due| due <= Timestamp::now())) else {
            return Ok(());
        };
        if delivery.status == Status::Sending {
            delivery.end_attempt(Attempt::InDoubt("the server stopped while it was sending".into()), config);
        } else if delivery.channel != Channel::Webhook
            && awaiting(&mut work, &delivery).await?.is_none_or(|(record, _)| record.deleted.is_some())
        {
            (delivery.status, delivery.due_at) = (Status::Cancelled, None);
        } else {
            delivery.begin_attempt(config);
            delivery.save(&mut work.tx).await?;
            work.commit().await?;
            let attempt = self.integrations.send(db, &delivery).await;
            delivery.end_attempt(attempt, config);
            work = self.begin(db, Actor::SYSTEM).await?;
        }
        conclude(work, &delivery).await
    }
}

/// The record and its action, unless the record has moved on since, as a charge that was paid.
async fn awaiting(work: &mut Work<'_>, delivery: &Delivery) -> Result<Option<(Record, &'static Action)>, ApiError> {
    let Some(action) = work.action(&delivery.entity_type, &delivery.action) else { return Ok(None) };
    let record = work.find(&delivery.entity_type, delivery.entity_id).await?;
    Ok(record
        .filter(|record| action.set.get("status").is_none_or(|status| record["status"] == *status))
        .map(|record| (record, action)))
}

async fn conclude(mut work: Work<'_>, delivery: &Delivery) -> Result<(), ApiError> {
    delivery.save(&mut work.tx).await?;
    let event = match delivery.status {
        Status::Pending | Status::Sending => return work.commit().await,
        _ if delivery.channel == Channel::Webhook => return work.commit().await,
        Status::Sent => "delivery.sent",
        Status::Failed => "delivery.failed",
        Status::InDoubt => "delivery.in_doubt",
        Status::Cancelled => "delivery.cancelled",
    };
    let data = json!({"channel": delivery.channel, "delivery_id": delivery.id});
    if let Some((mut record, action)) = awaiting(&mut work, delivery).await? {
        let sequel = match delivery.status {
            Status::Sent => action.delivered.as_ref().map(|sequel| (sequel, "delivered")),
            Status::Failed | Status::Cancelled => action.undelivered.as_ref().map(|sequel| (sequel, "undelivered")),
            _ => None,
        };
        if let Some((sequel, verb)) = sequel {
            record.set_all(&values::some(&record.entity.fields, sequel.set.clone(), "")?);
            work.save(&mut record, verb);
            sequel.event.iter().for_each(|event| work.publish(event, &record, data.clone()));
        }
    }
    work.audited.push(Event::new(work.actor, event, "delivery", delivery.id).with("record_id", delivery.entity_id));
    work.publish_for(Permission::ManageIntegrations, event, (&delivery.entity_type, delivery.entity_id), data);
    work.commit().await
}

pub fn routes() -> Routes<Arc<Records>> {
    Routes::new().post("/v1/deliveries/{id}/retry", retry, "Send a delivery again").post(
        "/v1/deliveries/{id}/confirm",
        confirm,
        "Confirm that a delivery arrived",
    )
}

async fn find(work: &mut Work<'_>, id: Id) -> Result<Delivery, ApiError> {
    Delivery::find(&mut work.tx, id).await?.ok_or_else(|| ApiError::not_found("delivery"))
}

async fn retry(
    State(records): Service,
    permit: Permit<can::ManageIntegrations>,
    PathId(id): PathId,
) -> Result<Json<Delivery>, ApiError> {
    let mut work = records.begin(permit.db(), permit.actor()).await?;
    let mut delivery = find(&mut work, id).await?;
    if delivery.status != Status::InDoubt && (delivery.status, delivery.channel) != (Status::Failed, Channel::Webhook) {
        return Err(ApiError::conflict(
            "only one in doubt, or a failed webhook, can be retried; for another, run its action again",
        ));
    }
    (delivery.status, delivery.attempts, delivery.due_at) = (Status::Pending, 0, Some(Timestamp::now()));
    work.audited.push(Event::new(permit.actor(), "delivery.retry", "delivery", id));
    conclude(work, &delivery).await?;
    records.integrations.queued.notify_one();
    Ok(Json(delivery))
}

/// A person has seen that it arrived.
async fn confirm(
    State(records): Service,
    permit: Permit<can::ManageIntegrations>,
    PathId(id): PathId,
) -> Result<Json<Delivery>, ApiError> {
    let mut work = records.begin(permit.db(), permit.actor()).await?;
    let mut delivery = find(&mut work, id).await?;
    if delivery.status != Status::InDoubt {
        return Err(ApiError::conflict("only a delivery that is in doubt can be confirmed"));
    }
    delivery.end_attempt(Attempt::Sent, &records.integrations.config);
    conclude(work, &delivery).await?;
    Ok(Json(delivery))
}
