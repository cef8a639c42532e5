//! Who gets a tenant's invoices, and whether Stripe collects them.

use std::sync::Arc;

use axum::Json;
use axum::extract::State;
use schemars::JsonSchema;
use serde::{Deserialize, Serialize};

use super::Billing;
use crate::access::{Email, Operator, Permit, can};
use crate::audit::Event;
use crate::error::ApiError;
use crate::routing::Routes;
use crate::store::{Id, StoreError, TenantDb, Timestamp, sha256};
use crate::tenants;
use crate::wire::{JsonBody, Label, PathId};

#[derive(Serialize, JsonSchema)]
pub struct Account {
    id: Id,
    /// `past_due` while any invoice is.
    status: &'static str,
    email: Option<String>,
    pub stripe_customer_id: Option<String>,
    created_at: Timestamp,
}

impl Account {
    pub async fn of(db: &TenantDb) -> Result<Option<Self>, StoreError> {
        let Some(row) = db.query("SELECT * FROM billing_accounts WHERE tenant_id = $1").optional().await? else {
            return Ok(None);
        };
        let overdue = db
            .query("SELECT id FROM invoices WHERE tenant_id = $1 AND status IN ('past_due', 'uncollectible') LIMIT 1");
        Ok(Some(Self {
            id: row.get("id")?,
            status: if overdue.optional().await?.is_some() { "past_due" } else { "active" },
            email: db.open_optional(&row, "sealed_email", db.tenant())?,
            stripe_customer_id: row.optional("stripe_customer_id")?,
            created_at: row.get("created_at")?,
        }))
    }
}

pub fn routes() -> Routes<Arc<Billing>> {
    Routes::new()
        .get(
            "/v1/billing-account",
            async |permit: Permit<can::ViewBilling>| show(permit.db()).await,
            "Read the billing account",
        )
        .get("/admin/tenants/{id}/billing-account", read, "Read a tenant's billing account")
        .put("/admin/tenants/{id}/billing-account", replace, "Set a tenant's billing account")
}

async fn show(db: &TenantDb) -> Result<Json<Account>, ApiError> {
    Ok(Json(Account::of(db).await?.ok_or_else(|| ApiError::not_found("billing account"))?))
}

async fn read(
    State(billing): State<Arc<Billing>>,
    operator: Operator,
    PathId(id): PathId,
) -> Result<Json<Account>, ApiError> {
    show(&tenants::administered(&billing.store, &operator, id).await?).await
}

#[derive(Deserialize, JsonSchema)]
#[serde(deny_unknown_fields)]
struct NewAccount {
    email: Email,
    /// Makes a customer at Stripe, unless the account has one or `stripe_customer_id` names one.
    #[serde(default)]
    stripe: bool,
    stripe_customer_id: Option<Label>,
}

async fn replace(
    State(billing): State<Arc<Billing>>,
    operator: Operator,
    PathId(id): PathId,
    JsonBody(new): JsonBody<NewAccount>,
) -> Result<Json<Account>, ApiError> {
    let db = tenants::administered(&billing.store, &operator, id).await?;
    let (before, email) = (Account::of(&db).await?, new.email.as_str());
    let mut customer = new.stripe_customer_id.map(String::from);
    if new.stripe || customer.is_some() {
        let stripe =
            billing.stripe.as_ref().ok_or_else(|| ApiError::invalid("Stripe needs STRIPE_API_KEY on the server"))?;
        customer = Some(match (customer, before.as_ref().and_then(|account| account.stripe_customer_id.as_deref())) {
            (Some(named), _) => named,
            (None, Some(known)) => {
                stripe.post(&["customers", known], &Id::new().to_string(), &[("email", email)]).await?
            }
            (None, None) => {
                let name = tenants::name_of(&db).await?;
                let key = hex::encode(sha256(format!("customer {id} {email} {name}").as_bytes()));
                stripe
                    .post(
                        &["customers"],
                        &key,
                        &[("name", &name), ("email", email), ("metadata[portaria_tenant]", &id.to_string())],
                    )
                    .await?
            }
        });
    }
    let sql = "INSERT INTO billing_accounts (tenant_id, id, sealed_email, stripe_customer_id, created_at) VALUES ($1, $2, $3, $4, $5)
        ON CONFLICT (tenant_id) DO UPDATE SET sealed_email = $3, stripe_customer_id = $4 RETURNING id";
    let mut tx = db.begin().await?;
    let query = tx
        .query(sql)
        .bind(Id::new())
        .bind(db.seal("sealed_email", id, email)?)
        .bind(customer.clone())
        .bind(Timestamp::now());
    let event =
        Event::new(operator.actor(), "billing_account.update", "billing_account", query.one().await?.get("id")?);
    event
        .with("before", before)
        .with("after", serde_json::json!({"email": email, "stripe_customer_id": customer}))
        .commit_with(tx)
        .await?;
    show(&db).await
}
