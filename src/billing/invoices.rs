//! Closing a month. There is one invoice for each tenant and month, and its figures never change.

use std::sync::Arc;

use axum::Json;
use axum::extract::State;
use schemars::JsonSchema;
use serde::{Deserialize, Serialize};

use super::Billing;
use super::accounts::Account;
use super::stripe::Stripe;
use crate::access::{Operator, Permit, can};
use crate::audit::{Actor, Event};
use crate::error::ApiError;
use crate::ledger::Money;
use crate::routing::Routes;
use crate::store::{self, Id, List, Page, Row, StoreError, TenantDb, Timestamp, text_column};
use crate::tenants;
use crate::wire::{JsonBody, PathId, PathIds};

type Service = State<Arc<Billing>>;

#[derive(Clone, Copy, PartialEq, Serialize, Deserialize, JsonSchema, strum::IntoStaticStr, strum::EnumString)]
#[serde(rename_all = "snake_case")]
#[strum(serialize_all = "snake_case")]
pub enum Status {
    /// On its way to Stripe.
    Sending,
    Open,
    Paid,
    PastDue,
    Void,
    Uncollectible,
}
text_column!(Status);

#[derive(Serialize, Deserialize, JsonSchema)]
struct Line {
    provider: String,
    model: String,
    requests: u64,
    input_tokens: u64,
    cached_input_tokens: u64,
    output_tokens: u64,
    audio_seconds: u64,
    /// Exact, as the ledger has it.
    cost: Money,
    amount_cents: u64,
}

#[derive(Serialize, JsonSchema)]
pub struct Invoice {
    id: Id,
    period_start: Timestamp,
    period_end: Timestamp,
    currency: String,
    amount_cents: u64,
    lines: Vec<Line>,
    status: Status,
    provider_ref: Option<String>,
    #[serde(skip)]
    lines_sent: u32,
    created_at: Timestamp,
}

impl Invoice {
    pub fn read(row: &Row) -> Result<Self, StoreError> {
        let period_start: Timestamp = row.get("period_start")?;
        Ok(Self {
            id: row.get("id")?,
            period_start,
            period_end: period_start.next_month_start(),
            currency: row.get("currency")?,
            amount_cents: row.get("amount_cents")?,
            lines: row.get::<store::Json<_>>("lines")?.0,
            status: row.get("status")?,
            provider_ref: row.optional("provider_ref")?,
            lines_sent: row.get("lines_sent")?,
            created_at: row.get("created_at")?,
        })
    }
}

pub fn routes() -> Routes<Arc<Billing>> {
    let of_tenant = async |State(billing): Service, operator: Operator, PathId(tenant): PathId, page: Page| {
        list(&tenants::administered(&billing.store, &operator, tenant).await?, page).await
    };
    let one_of_tenant = async |State(billing): Service, operator: Operator, PathIds(tenant, id): PathIds| {
        find(&tenants::administered(&billing.store, &operator, tenant).await?, id).await
    };
    Routes::new()
        .get(
            "/v1/invoices",
            async |permit: Permit<can::ViewBilling>, page: Page| list(permit.db(), page).await,
            "List invoices",
        )
        .get(
            "/v1/invoices/{id}",
            async |permit: Permit<can::ViewBilling>, PathId(id): PathId| find(permit.db(), id).await,
            "Read an invoice",
        )
        .get("/admin/tenants/{id}/invoices", of_tenant, "List a tenant's invoices")
        .post("/admin/tenants/{id}/invoices", close, "Close a month into an invoice")
        .get("/admin/tenants/{id}/invoices/{invoice}", one_of_tenant, "Read a tenant's invoice")
        .patch("/admin/tenants/{id}/invoices/{invoice}", update, "Change an invoice's status")
}

async fn list(db: &TenantDb, page: Page) -> Result<Json<List<Invoice>>, ApiError> {
    Ok(Json(db.query("SELECT * FROM invoices WHERE tenant_id = $1").page("id", page).await?.try_map(Invoice::read)?))
}

async fn find(db: &TenantDb, id: Id) -> Result<Json<Invoice>, ApiError> {
    let row = db.query("SELECT * FROM invoices WHERE tenant_id = $1 AND id = $2").bind(id).optional().await?;
    Ok(Json(Invoice::read(&row.ok_or_else(|| ApiError::not_found("invoice"))?)?))
}

#[derive(Deserialize, JsonSchema)]
#[serde(deny_unknown_fields)]
struct Closing {
    month: String,
}

async fn close(
    State(billing): Service,
    operator: Operator,
    PathId(tenant): PathId,
    JsonBody(closing): JsonBody<Closing>,
) -> Result<Json<Invoice>, ApiError> {
    let db = tenants::administered(&billing.store, &operator, tenant).await?;
    let month =
        Timestamp::parse_month(&closing.month).ok_or_else(|| ApiError::invalid("month must be written as YYYY-MM"))?;
    let customer = Account::of(&db).await?.and_then(|account| account.stripe_customer_id);
    let of_month = || db.query("SELECT * FROM invoices WHERE tenant_id = $1 AND period_start = $2").bind(month);
    if of_month().optional().await?.is_none() {
        billing.draw_up(&operator, &db, month, customer.is_some()).await?;
    }
    let invoice = Invoice::read(&of_month().one().await?)?;
    if invoice.status == Status::Sending {
        let unsendable =
            || ApiError::invalid("the invoice is for Stripe, which needs STRIPE_API_KEY and the account's customer");
        let (stripe, customer) = billing.stripe.as_ref().zip(customer).ok_or_else(unsendable)?;
        billing.send(stripe, &db, &customer, &invoice).await?;
    }
    find(&db, invoice.id).await
}

impl Billing {
    async fn draw_up(
        &self,
        operator: &Operator,
        db: &TenantDb,
        month: Timestamp,
        is_for_stripe: bool,
    ) -> Result<(), ApiError> {
        let statement = self.ledger.statement(db, month).await?;
        let cents = Money::share_cents(&statement.iter().map(|line| line.totals.cost).collect::<Vec<_>>());
        let total: u64 = cents.iter().sum();
        let lines = statement.into_iter().zip(cents).map(|(line, amount_cents)| Line {
            provider: line.provider,
            model: line.model,
            requests: line.totals.requests,
            input_tokens: line.totals.input_tokens,
            cached_input_tokens: line.totals.cached_input_tokens,
            output_tokens: line.totals.output_tokens,
            audio_seconds: line.totals.audio_in_s + line.totals.audio_out_s,
            cost: line.totals.cost,
            amount_cents,
        });
        let status = match (total, is_for_stripe) {
            (0, _) => Status::Paid,
            (_, true) => Status::Sending,
            (_, false) => Status::Open,
        };
        let sql = "INSERT INTO invoices (tenant_id, id, period_start, currency, amount_cents, lines, status, lines_sent, created_at)
            VALUES ($1, $2, $3, $4, $5, $6, $7, 0, $8) ON CONFLICT (tenant_id, period_start) DO NOTHING";
        let (mut tx, id) = (db.begin().await?, Id::new());
        let query = tx.query(sql).bind(id).bind(month).bind(self.config.currency.as_str()).bind(total);
        if query.bind(store::Json(lines.collect::<Vec<_>>())).bind(status).bind(Timestamp::now()).execute().await? == 1
        {
            Event::new(operator.actor(), "invoice.create", "invoice", id)
                .with("period_start", month)
                .commit_with(tx)
                .await?;
        }
        Ok(())
    }

    /// Stripe forgets an idempotency key after a day, so each step is also noted here.
    async fn send(&self, stripe: &Stripe, db: &TenantDb, customer: &str, invoice: &Invoice) -> Result<(), ApiError> {
        let (id, currency) = (invoice.id, invoice.currency.to_lowercase());
        let note = async |reference: &str, lines_sent: u32| {
            let mut tx = db.begin().await?;
            let sql = "UPDATE invoices SET provider_ref = $3, lines_sent = $4 WHERE tenant_id = $1 AND id = $2 AND lines_sent <= $4";
            tx.query(sql).bind(id).bind(reference).bind(lines_sent).execute().await?;
            tx.commit().await
        };
        let reference = match invoice.provider_ref.clone() {
            Some(reference) => reference,
            None => {
                let form = [
                    ("customer", customer),
                    ("currency", &currency),
                    ("collection_method", "send_invoice"),
                    ("days_until_due", &self.config.days_until_due.to_string()),
                    ("auto_advance", "false"),
                    ("pending_invoice_items_behavior", "exclude"),
                    ("description", &format!("Portaria, {}", invoice.period_start.date().format("%Y-%m"))),
                    ("metadata[portaria_invoice]", &id.to_string()),
                ];
                let reference = stripe.post(&["invoices"], &format!("{id}-draft"), &form).await?;
                note(&reference, 0).await?;
                reference
            }
        };
        for (number, line) in
            (1..).zip(&invoice.lines).filter(|(number, line)| *number > invoice.lines_sent && line.amount_cents > 0)
        {
            let form = [
                ("customer", customer),
                ("invoice", &reference),
                ("currency", &currency),
                ("amount", &line.amount_cents.to_string()),
                ("description", &format!("{}/{}", line.provider, line.model)),
            ];
            stripe.post(&["invoiceitems"], &format!("{id}-line-{number}"), &form).await?;
            note(&reference, number).await?;
        }
        stripe
            .post(&["invoices", &reference, "finalize"], &format!("{id}-finalize"), &[("auto_advance", "true")])
            .await?;
        Ok(advance(Actor::SYSTEM, db, id, Status::Open).await.map(drop)?)
    }
}

/// Events come late and twice, so a status only moves forward. False if this one would not.
pub async fn advance(actor: Actor, db: &TenantDb, id: Id, status: Status) -> Result<bool, StoreError> {
    let earlier = [Status::Sending, Status::Open, Status::PastDue, Status::Uncollectible]
        .into_iter()
        .take_while(|&earlier| earlier != status);
    let mut tx = db.begin().await?;
    let query = tx.query("UPDATE invoices SET status = $3 WHERE tenant_id = $1 AND id = $2").bind(id).bind(status);
    let moved = query.and_in("status", Some(earlier)).execute().await? == 1;
    if moved {
        Event::new(actor, "invoice.update", "invoice", id).with("status", status).commit_with(tx).await?;
    }
    Ok(moved)
}

#[derive(Deserialize, JsonSchema)]
#[serde(deny_unknown_fields)]
struct InvoiceChange {
    status: Status,
}

async fn update(
    State(billing): Service,
    operator: Operator,
    PathIds(tenant, id): PathIds,
    JsonBody(change): JsonBody<InvoiceChange>,
) -> Result<Json<Invoice>, ApiError> {
    let db = tenants::administered(&billing.store, &operator, tenant).await?;
    if find(&db, id).await?.status != change.status && !advance(operator.actor(), &db, id, change.status).await? {
        return Err(ApiError::conflict("an invoice's status only moves forward, and paid and void are final"));
    }
    find(&db, id).await
}
