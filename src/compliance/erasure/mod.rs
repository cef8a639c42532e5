//! Forgetting a person. One commit shuts them out and notes what to look for. Then every store is scanned, swept and
//! scanned again. Each step can be repeated, so after a crash the job simply runs them anew.

mod places;
mod routes;
mod sweep;

use std::sync::Arc;

use schemars::JsonSchema;
use serde::Serialize;

pub use routes::routes;

use super::subject::Subject;
use super::{Compliance, holds};
use crate::access::{Caller, User, users};
use crate::audit::{Actor, Event};
use crate::error::ApiError;
use crate::pii::ERASED;
use crate::records::PersonalValues;
use crate::store::{Id, Json, Row, StoreError, TenantDb, TenantTx, Timestamp, sha256, text_column};
use crate::tenants::{Holds, TenantType};
use sweep::{Findings, Mention, Sweep};

const VALUES: &str = "sealed_values";
const BY_ID: &str = "SELECT * FROM erasures WHERE tenant_id = $1 AND id = $2";
/// People who go on writing the name must not keep an erasure from ending. Its certificate shows what remained.
const MOST_SWEEPS: usize = 3;

#[derive(
    Clone, Copy, PartialEq, Serialize, serde::Deserialize, JsonSchema, strum::IntoStaticStr, strum::EnumString,
)]
#[serde(rename_all = "lowercase")]
#[strum(serialize_all = "lowercase")]
enum Status {
    Pending,
    Running,
    Completed,
    Rejected,
}
text_column!(Status);

/// Once it is completed, this is the certificate.
#[derive(Serialize, JsonSchema)]
struct Erasure {
    id: Id,
    tenant_id: Id,
    subject_type: String,
    /// For a user, also the pseudonym under which their usage and audit rows stay.
    subject_id: Id,
    status: Status,
    requested_by: Id,
    confirmed_by: Option<Id>,
    created_at: Timestamp,
    completed_at: Option<Timestamp>,
    stores: Vec<Outcome>,
    /// What mentions the person and was left for a person to decide on.
    still_mentioned_in: Vec<Mention>,
    /// Of `stores` and `still_mentioned_in`. The audit chain holds it too.
    sha256: Option<String>,
}

#[derive(Serialize, JsonSchema)]
struct Outcome {
    store: String,
    found: u64,
    removed: u64,
    remaining: u64,
}

impl Erasure {
    fn read(row: &Row) -> Result<Self, StoreError> {
        let (found, last) = (row.optional::<Json<Findings>>("found")?, row.optional::<Json<Findings>>("remaining")?);
        let (mut stores, mut still_mentioned_in, mut digest) = (Vec::new(), Vec::new(), None);
        if let Some((Json(first), Json(last))) = found.zip(last) {
            for (store, found) in first.counts {
                let remaining = last.counts.get(&store).copied().unwrap_or(0);
                stores.push(Outcome { store, found, removed: found.saturating_sub(remaining), remaining });
            }
            still_mentioned_in = last.kept;
            digest = Some(hex::encode(sha256(serde_json::json!([stores, still_mentioned_in]).to_string().as_bytes())));
        }
        Ok(Self {
            id: row.get("id")?,
            tenant_id: row.get("tenant_id")?,
            subject_type: row.get("subject_type")?,
            subject_id: row.get("subject_id")?,
            status: row.get("status")?,
            requested_by: row.get("requested_by")?,
            confirmed_by: row.optional("confirmed_by")?,
            created_at: row.get("created_at")?,
            completed_at: row.optional("completed_at")?,
            stores,
            still_mentioned_in,
            sha256: digest,
        })
    }

    fn subject(&self) -> Subject {
        Subject { kind: self.subject_type.clone(), id: self.subject_id }
    }

    fn event(&self, actor: Actor, action: &'static str) -> Event {
        Event::new(actor, action, "erasure", self.id)
            .with("subject_type", &self.subject_type)
            .with("subject_id", self.subject_id)
    }
}

impl Compliance {
    /// From this commit on, the erasure cannot be called off. `tx` holds the tenant's lock.
    async fn begin_erasure(
        &self,
        caller: &Caller,
        mut tx: TenantTx,
        erasure: &Erasure,
        values: &PersonalValues,
    ) -> Result<(), ApiError> {
        let (db, subject) = (caller.db(), erasure.subject());
        if Holds::read(tx.query(Holds::IN_FORCE)).await?.cover(subject.id) {
            return Err(holds::refusal());
        }
        if let Some(user) = subject.user() {
            let user = User::read(db, &tx.query(users::BY_ID).bind(user).one().await?)?;
            users::anonymise(&mut tx, user).await?;
            if caller.tenant_type() == TenantType::Consumer {
                let close = "UPDATE tenants SET name = $2, status = 'suspended', cnpj = NULL, sealed_contact_email = NULL, sealed_contact_phone = NULL WHERE id = $1";
                tx.query(close).bind(ERASED).execute().await?;
            } else if !users::has_an_owner(&mut tx).await? {
                return Err(ApiError::conflict("this is the last owner; make another one first, or delete the tenant"));
            }
        }
        let start = "UPDATE erasures SET status = 'running', sealed_values = $3, confirmed_by = $4 WHERE tenant_id = $1 AND id = $2";
        let query = tx.query(start).bind(erasure.id).bind(db.seal_json(VALUES, erasure.id, values)?);
        query.bind(caller.user_id()).execute().await?;
        erasure.event(caller.actor(), "erasure.start").commit_with(tx).await?;
        self.authenticator.forget_identities();
        Ok(())
    }

    pub(super) async fn resume_erasures(&self) -> Result<(), StoreError> {
        for row in self
            .store
            .across_tenants()
            .query("SELECT tenant_id, id FROM erasures WHERE status = 'running'")
            .all()
            .await?
        {
            let (id, Some(db)) = (row.get("id")?, self.store.tenant(row.get("tenant_id")?).await?) else { continue };
            let Some(_claim) = self.claim(id) else { continue };
            self.try_to_carry_out(&db, id).await;
        }
        Ok(())
    }

    async fn try_to_carry_out(&self, db: &TenantDb, id: Id) {
        if let Err(error) = Box::pin(self.carry_out(db, id)).await {
            tracing::error!(erasure = %id, "cannot finish an erasure, and will try again: {error}");
        }
    }

    /// It may return with the erasure still running, if it has to wait.
    async fn carry_out(&self, db: &TenantDb, id: Id) -> Result<(), ApiError> {
        let row = db.query(BY_ID).bind(id).one().await?;
        let Some(values) = db.open_json::<Option<PersonalValues>>(&row, VALUES, id)? else { return Ok(()) };
        let subject = Erasure::read(&row)?.subject();
        if subject.user().is_some() && !self.wait_for_calls(db, subject.user()).await? {
            return Ok(());
        }
        let is_consumer = crate::tenants::standing(db).await?.is_some_and(|tenant| tenant.kind == TenantType::Consumer);
        let sweep = Sweep {
            compliance: self,
            db,
            takes_everything: is_consumer && subject.user().is_some(),
            subject,
            mentions: Arc::new(self.mentions_of(db, &values).await?),
        };
        if row.optional::<String>("found")?.is_none() {
            let (found, mut tx) = (sweep.run(false).await?, db.begin().await?);
            tx.query("UPDATE erasures SET found = $3 WHERE tenant_id = $1 AND id = $2 AND found IS NULL")
                .bind(id)
                .bind(Json(found))
                .execute()
                .await?;
            tx.commit().await?;
        }
        if sweep.takes_everything && !sweep.empty_tenant().await? {
            return Ok(());
        }
        let mut last = Findings::default();
        for _ in 0..MOST_SWEEPS {
            sweep.run(true).await?;
            last = sweep.run(false).await?;
            if last.counts.values().all(|&count| count == 0) {
                break;
            }
        }
        sweep.add_files_that_mention(&mut last).await?;

        let finish = "UPDATE erasures SET status = 'completed', sealed_values = NULL, remaining = $3, completed_at = $4
            WHERE tenant_id = $1 AND id = $2 AND status = 'running' RETURNING *";
        let mut tx = db.begin().await?;
        let Some(row) = tx.query(finish).bind(id).bind(Json(last)).bind(Timestamp::now()).optional().await? else {
            return Ok(());
        };
        let erasure = Erasure::read(&row)?;
        erasure
            .event(Actor::SYSTEM, "erasure.complete")
            .with_digest("sha256", erasure.sha256.as_deref())
            .commit_with(tx)
            .await?;
        Ok(self.store.across_tenants().empty_log().await?)
    }
}
