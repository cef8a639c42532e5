//! Deleting a tenant. It is shut out at once. Its vectors, files and rows follow, and with its row goes the only
//! copy of its key. Each step can be repeated.

use std::sync::Arc;

use axum::Json;
use axum::extract::State;
use axum::http::StatusCode;
use schemars::JsonSchema;
use serde::{Deserialize, Serialize};
use serde_json::{Value, json};

use super::{Compliance, PATIENCE, Service, holds};
use crate::access::{Operator, Permit, can};
use crate::audit::{Actor, Event};
use crate::billing::Invoice;
use crate::error::ApiError;
use crate::ledger;
use crate::routing::Routes;
use crate::store::{self, Id, List, Page, Row, StoreError, TenantDb, Timestamp};
use crate::tenants::{self, Holds};
use crate::wire::{JsonBody, PathId};

const ALL: &str = "SELECT * FROM deleted_tenants WHERE TRUE";
/// Emptied in batches, since one cascade over them would keep every other tenant waiting.
const LARGE_TABLES: [(&str, &str); 6] = [
    ("messages", "id"),
    ("events", "id"),
    ("deliveries", "id"),
    ("statement_lines", "line_index"),
    ("term_stats", "term, access_level"),
    ("usage_events", "request_id"),
];

type Reply = Result<(StatusCode, Json<Deletion>), ApiError>;

pub fn routes() -> Routes<Arc<Compliance>> {
    Routes::new()
        .delete("/v1/tenant", by_owner, "Delete your tenant")
        .delete("/admin/tenants/{id}", by_operator, "Delete a tenant")
        .get("/admin/deleted-tenants", list, "List deleted tenants")
        .get("/admin/deleted-tenants/{id}", read, "Read what is left of a tenant")
}

#[derive(Serialize, JsonSchema)]
struct Deletion {
    /// The tenant's.
    id: Id,
    status: &'static str,
    requested_by: Option<Id>,
    /// The managed usage of each month and the invoices, so that the last bill can still be made.
    accounts: Option<Value>,
    created_at: Timestamp,
    completed_at: Option<Timestamp>,
}

impl Deletion {
    fn read(row: &Row) -> Result<Self, StoreError> {
        let completed_at = row.optional("completed_at")?;
        Ok(Self {
            id: row.get("id")?,
            status: if completed_at.is_some() { "completed" } else { "running" },
            requested_by: row.optional("requested_by")?,
            accounts: row.optional("accounts")?.map(|store::Json(accounts)| accounts),
            created_at: row.get("created_at")?,
            completed_at,
        })
    }
}

#[derive(Deserialize, JsonSchema)]
#[serde(deny_unknown_fields)]
struct Confirmation {
    /// The tenant's id, typed again.
    confirm: String,
}

async fn by_owner(
    State(compliance): Service,
    permit: Permit<can::DeleteTenant>,
    JsonBody(body): JsonBody<Confirmation>,
) -> Reply {
    compliance.delete_tenant(permit.db(), permit.actor(), body).await
}

async fn by_operator(
    State(compliance): Service,
    operator: Operator,
    PathId(id): PathId,
    JsonBody(body): JsonBody<Confirmation>,
) -> Reply {
    compliance
        .delete_tenant(&tenants::administered(&compliance.store, &operator, id).await?, operator.actor(), body)
        .await
}

async fn list(State(compliance): Service, _: Operator, page: Page) -> Result<Json<List<Deletion>>, ApiError> {
    Ok(Json(compliance.store.across_tenants().query(ALL).page("id", page).await?.try_map(Deletion::read)?))
}

async fn read(State(compliance): Service, _: Operator, PathId(id): PathId) -> Result<Json<Deletion>, ApiError> {
    compliance.deletion(id).await.map(Json)
}

impl Compliance {
    async fn deletion(&self, tenant: Id) -> Result<Deletion, ApiError> {
        let row = self.store.across_tenants().query(ALL).and("id =", Some(tenant)).optional().await?;
        Ok(Deletion::read(&row.ok_or_else(|| ApiError::not_found("deleted tenant"))?)?)
    }

    async fn delete_tenant(&self, db: &TenantDb, actor: Actor, confirmation: Confirmation) -> Reply {
        let tenant = db.tenant();
        if Id::from_client(&confirmation.confirm) != tenant {
            return Err(ApiError::invalid("confirm must be the id of the tenant that is to be deleted for good"));
        }
        let (claim, mut tx) = (self.claim(tenant), db.begin().await?);
        tx.lock_tenant().await?;
        if Holds::read(tx.query(Holds::IN_FORCE)).await?.any() {
            return Err(holds::refusal());
        }
        tx.query("UPDATE tenants SET status = 'suspended' WHERE id = $1").execute().await?;
        let note =
            "INSERT INTO deleted_tenants (id, requested_by, created_at) VALUES ($1, $2, $3) ON CONFLICT DO NOTHING";
        tx.across_tenants().query(note).bind(tenant).bind(actor.user_id).bind(Timestamp::now()).execute().await?;
        Event::new(actor, "tenant.delete", "tenant", tenant).commit_with(tx).await?;
        self.authenticator.forget_identities();
        if claim.is_some() {
            self.try_to_destroy(tenant).await;
        }
        let deletion = self.deletion(tenant).await?;
        Ok((if deletion.completed_at.is_some() { StatusCode::OK } else { StatusCode::ACCEPTED }, Json(deletion)))
    }

    pub(super) async fn resume_deletions(&self) -> Result<(), StoreError> {
        for row in
            self.store.across_tenants().query("SELECT id FROM deleted_tenants WHERE completed_at IS NULL").all().await?
        {
            if let Some(claim) = self.claim(row.get("id")?) {
                self.try_to_destroy(claim.1).await;
            }
        }
        Ok(())
    }

    async fn try_to_destroy(&self, tenant: Id) {
        if let Err(error) = self.destroy(tenant).await {
            tracing::error!(%tenant, "cannot finish deleting a tenant, and will try again: {error}");
        }
    }

    /// It may return with the deletion unfinished, if it has to wait.
    async fn destroy(&self, tenant: Id) -> Result<(), ApiError> {
        if let Some(db) = tenants::existing(&self.store, tenant).await?
            && !self.destroy_with_key(&db).await?
        {
            return Ok(());
        }
        self.store.forget_key_of(tenant);
        self.authenticator.forget_identities();
        self.blobs.delete_folder(tenant, "").await?;
        // The database lets go of a trail only once its tenant is gone.
        let database = self.store.across_tenants();
        for table in ["audit_documents", "audit_logs", "audit_floors", "audit_heads"] {
            let some = format!(
                "DELETE FROM {table} WHERE tenant_id = $1 AND seq IN (SELECT seq FROM {table} WHERE tenant_id = $1 LIMIT 1000)"
            );
            loop {
                let mut tx = database.begin().await?;
                let deleted = tx.query(some.clone()).bind(tenant).execute().await?;
                tx.commit().await?;
                if deleted == 0 {
                    break;
                }
            }
        }
        let mut tx = database.begin().await?;
        tx.query("UPDATE deleted_tenants SET completed_at = $2 WHERE id = $1")
            .bind(tenant)
            .bind(Timestamp::now())
            .execute()
            .await?;
        tx.commit().await?;
        Ok(database.empty_log().await?)
    }

    pub(super) async fn destroy_secrets(&self, db: &TenantDb) -> Result<(), ApiError> {
        let secrets = "SELECT key_ref FROM provider_keys WHERE tenant_id = $1 AND status = 'active'
            UNION SELECT credentials_ref FROM integrations WHERE tenant_id = $1 AND credentials_ref IS NOT NULL";
        for secret in db.query(secrets).all().await? {
            self.providers.vault.try_to_destroy(db, &secret.get::<String>("key_ref")?).await?;
        }
        Ok(())
    }

    async fn destroy_with_key(&self, db: &TenantDb) -> Result<bool, ApiError> {
        if !self.wait_for_calls(db, None).await? || !self.knowledge.purge_tenant(db, PATIENCE).await? {
            return Ok(false);
        }
        self.destroy_secrets(db).await?;
        let invoices = db.query("SELECT * FROM invoices WHERE tenant_id = $1 ORDER BY period_start").all().await?;
        let invoices = invoices.iter().map(Invoice::read).collect::<Result<Vec<_>, _>>()?;
        let accounts = json!({"managed_usage": ledger::managed_months(db).await?, "invoices": invoices});
        for (table, key) in LARGE_TABLES {
            db.delete_all(&format!("{table} WHERE tenant_id = $1"), key, &[]).await?;
        }
        let mut tx = db.begin().await?;
        tx.across_tenants().lock_ids([db.tenant()]).await?;
        tx.query("UPDATE deleted_tenants SET accounts = $2 WHERE id = $1 AND accounts IS NULL")
            .bind(store::Json(accounts))
            .execute()
            .await?;
        tx.query("DELETE FROM tenants WHERE id = $1").execute().await?;
        tx.commit().await?;
        Ok(true)
    }
}
