//! Purges what is past its period. A dry run takes the same steps, and only counts.

use std::sync::Arc;
use std::time::Duration;

use axum::Json;
use axum::extract::State;
use indexmap::IndexMap;
use schemars::JsonSchema;
use serde::{Deserialize, Serialize};
use serde_json::{Map, Value, json};

use super::{Compliance, Service};
use crate::access::{Operator, Permit, User, can};
use crate::audit::{self, Actor, Event};
use crate::error::ApiError;
use crate::routing::Routes;
use crate::store::{self, StoreError, TenantDb, Timestamp, args, days};
use crate::tenants::{self, Holds, Periods};
use crate::wire::{JsonBody, OptionalJson};
use crate::{ledger, prompts};

/// So that start-up has the machine to itself.
const FIRST_RUN_AFTER: Duration = Duration::from_secs(60);

pub fn routes() -> Routes<Arc<Compliance>> {
    Routes::new()
        .get("/v1/retention", read, "Read the retention periods and their bounds")
        .put("/v1/retention", replace, "Set the retention periods")
        .post("/v1/retention/run", run, "Purge what is past its period, or count it")
}

#[derive(Serialize, JsonSchema)]
struct Report {
    dry_run: bool,
    as_of: Timestamp,
    is_on_hold: bool,
    purged: IndexMap<&'static str, u64>,
    /// Documents whose embeddings will go after their notice.
    warned: u64,
    #[serde(skip)]
    actor: Actor,
}

impl Report {
    /// Each step is audited as it ends, since the run may be cut short after it.
    async fn note(&mut self, db: &TenantDb, counts: &[(&'static str, u64)]) -> Result<(), StoreError> {
        self.purged.extend(counts.iter().copied());
        if self.dry_run || counts.iter().all(|(_, count)| *count == 0) {
            return Ok(());
        }
        let counts: IndexMap<_, _> = counts.iter().copied().collect();
        Event::new(self.actor, "retention.purge", "tenant", db.tenant()).with("purged", counts).commit(db).await
    }
}

impl Compliance {
    pub(super) async fn keep_purging(&self, interval: Duration) {
        tokio::time::sleep(FIRST_RUN_AFTER.min(interval)).await;
        loop {
            let all = tenants::all(&self.store, &Operator::at_the_console()).await;
            for db in all.inspect_err(|error| tracing::error!("cannot apply retention: {error}")).unwrap_or_default() {
                if let Err(error) = self.apply(&db, Actor::SYSTEM, None).await {
                    tracing::error!(tenant = %db.tenant(), "cannot apply retention: {error}");
                }
            }
            tokio::time::sleep(interval).await;
        }
    }

    /// With `dry_run_at`, it counts what would be due then.
    async fn apply(&self, db: &TenantDb, actor: Actor, dry_run_at: Option<Timestamp>) -> Result<Report, ApiError> {
        let (periods, holds) = (Periods::of(db).await?, Holds::of(db).await?);
        let (now, removes) = (dry_run_at.unwrap_or_else(Timestamp::now), dry_run_at.is_none());
        let mut report = Report {
            dry_run: !removes,
            as_of: now,
            is_on_hold: holds.any(),
            purged: IndexMap::new(),
            warned: 0,
            actor,
        };

        // These two are only copies and credentials, so no hold keeps them.
        let exports = self.drop_exports(db, now.before(days(periods.export_days)), removes).await?;
        report.note(db, &[("exports", exports)]).await?;
        let stale = args![now.before(days(periods.refresh_token_days))];
        let sessions =
            count_or_delete(db, "sessions WHERE tenant_id = $1 AND refreshed_at < $2", "id", &stale, removes).await?;
        count_or_delete(db, "session_tokens WHERE tenant_id = $1 AND issued_at < $2", "refresh_hash", &stale, removes)
            .await?;
        report.note(db, &[("sessions", sessions)]).await?;
        if holds.cover_tenant() {
            return Ok(report);
        }

        let cutoff = now.before(days(periods.conversation_days));
        let [conversations, messages] = self.conversations.drop_before(db, cutoff, &holds, removes).await?;
        report.note(db, &[("conversations", conversations), ("messages", messages)]).await?;
        let responses = "responses WHERE tenant_id = $1 AND (created_at < $2 OR expires_at < $3)
            AND user_id NOT IN (SELECT user_id FROM legal_holds WHERE tenant_id = $1 AND released_at IS NULL AND user_id IS NOT NULL)";
        let bounds = args![cutoff, now];
        report.note(db, &[("responses", count_or_delete(db, responses, "id", &bounds, removes).await?)]).await?;

        let (records, cutoff) = (&self.records, now.months_before(periods.finance_months));
        report.note(db, &[("finance_records_deleted", records.retire_finance(db, cutoff, removes).await?)]).await?;
        report.note(db, &[("finance_records_purged", records.purge_finance(db, cutoff, now, removes).await?)]).await?;
        report
            .note(db, &[("files", records.drop_files(db, now.before(days(periods.file_days)), removes).await?)])
            .await?;

        let cutoff = now.months_before(periods.embedding_months);
        report
            .note(db, &[("embedded_documents", self.knowledge.expire_embeddings(db, cutoff, now, removes).await?)])
            .await?;
        report.warned = self.knowledge.warn_of_expiry(db, cutoff, removes).await?;
        if removes && report.warned > 0 {
            self.mail_owners(db, report.warned).await?;
        }

        // These go by whole months, so a hold on one user keeps them for all.
        if !holds.any() {
            let [usage, trail] =
                [periods.usage_months, periods.audit_months].map(|months| now.months_before(months).month_start());
            report.note(db, &[("usage_events", ledger::drop_before(db, usage, removes).await?)]).await?;
            report.note(db, &[("audit_rows", audit::drop_before(db, trail, removes).await?)]).await?;
        }
        Ok(report)
    }

    async fn mail_owners(&self, db: &TenantDb, documents: u64) -> Result<(), StoreError> {
        let Some(mailer) = &self.mailer else { return Ok(()) };
        let tenant = tenants::name_of(db).await?;
        for owner in
            db.query("SELECT * FROM users WHERE tenant_id = $1 AND role = 'owner' AND status = 'active'").all().await?
        {
            mailer.send(
                User::read(db, &owner)?.email,
                prompts::MAIL_EMBEDDINGS,
                &[("tenant", &tenant), ("count", &documents.to_string())],
            );
        }
        Ok(())
    }
}

/// Counts first, so that a run with nothing to do writes nothing.
pub(super) async fn count_or_delete(
    db: &TenantDb,
    rows: &str,
    key: &str,
    args: &[store::Arg],
    removes: bool,
) -> Result<u64, StoreError> {
    match db.count(rows, args).await? {
        1.. if removes => db.delete_all(rows, key, args).await,
        count => Ok(count),
    }
}

async fn read(permit: Permit<can::ManagePrivacy>) -> Result<Json<Value>, ApiError> {
    let bounds = Periods::table(permit.tenant_type()).map(|(name, default, bounds)| {
        (name.to_owned(), json!({"default": default, "min": bounds.start(), "max": bounds.end()}))
    });
    Ok(Json(json!({"periods": Periods::of(permit.db()).await?, "bounds": Map::from_iter(bounds)})))
}

#[derive(Deserialize, JsonSchema)]
#[serde(deny_unknown_fields)]
struct Change {
    /// Those that are left out stay as they are.
    periods: Map<String, Value>,
}

async fn replace(
    permit: Permit<can::ManagePrivacy>,
    JsonBody(change): JsonBody<Change>,
) -> Result<Json<Value>, ApiError> {
    let mut tx = permit.db().begin().await?;
    tx.lock_tenant().await?;
    let before = json!(Periods::read(tx.query(Periods::STORED)).await?);
    let chosen = before.as_object().cloned().unwrap_or_default().into_iter().chain(change.periods).collect();
    let after = Periods::with(permit.tenant_type(), &chosen).map_err(ApiError::invalid)?;
    tx.query("UPDATE tenants SET retention = $2 WHERE id = $1").bind(store::Json(after)).execute().await?;
    let event = Event::new(permit.actor(), "config.changed", "retention", permit.db().tenant());
    event.with("before", before).with("after", after).commit_with(tx).await?;
    read(permit).await
}

#[derive(Default, Deserialize, JsonSchema)]
#[serde(deny_unknown_fields)]
struct Run {
    #[serde(default)]
    dry_run: bool,
    as_of: Option<Timestamp>,
}

async fn run(
    State(compliance): Service,
    permit: Permit<can::ManagePrivacy>,
    OptionalJson(run): OptionalJson<Run>,
) -> Result<Json<Report>, ApiError> {
    let now = Timestamp::now();
    match run.as_of {
        Some(_) if !run.dry_run => Err(ApiError::invalid("as_of goes only with dry_run")),
        Some(time) if time < now.before(days(1)) || time > now.after(days(36_500)) => {
            Err(ApiError::invalid("as_of must be within the next hundred years"))
        }
        as_of => {
            Ok(Json(compliance.apply(permit.db(), permit.actor(), run.dry_run.then(|| as_of.unwrap_or(now))).await?))
        }
    }
}
