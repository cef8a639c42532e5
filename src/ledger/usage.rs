//! Reading the ledger.

use std::sync::Arc;

use axum::Json;
use axum::extract::State;
use schemars::JsonSchema;
use serde::{Deserialize, Serialize};

use super::limits::Limits;
use super::totals::Totals;
use super::{Charge, Ledger, Mode, Money};
use crate::access::{Permit, can};
use crate::error::ApiError;
use crate::routing::Routes;
use crate::store::{Id, List, Page, Row, StoreError, TenantDb, Timestamp};
use crate::wire::{Params, PathId};

#[derive(Serialize, JsonSchema)]
pub struct UsageEvent {
    id: Id,
    request_id: Id,
    tenant_id: Id,
    pub user_id: Id,
    key_id: Option<Id>,
    provider: String,
    model: String,
    mode: Mode,
    #[serde(flatten)]
    pub charge: Charge,
    /// `None` while the model has no price.
    cost: Option<Money>,
    success: bool,
    pub error_code: Option<String>,
    created_at: Timestamp,
}

impl UsageEvent {
    pub fn read(row: &Row) -> Result<Self, StoreError> {
        let error_code = row.optional::<String>("error_code")?;
        Ok(Self {
            id: row.get("id")?,
            request_id: row.get("request_id")?,
            tenant_id: row.get("tenant_id")?,
            user_id: row.get("user_id")?,
            key_id: row.optional("key_id")?,
            provider: row.get("provider")?,
            model: row.get("model")?,
            mode: row.get("mode")?,
            charge: Charge::read(row)?,
            cost: row.optional("cost_picos")?.map(|picos| Money::from_parts(0, picos)),
            success: error_code.is_none(),
            error_code,
            created_at: row.get("created_at")?,
        })
    }
}

pub async fn is_in_flight(db: &TenantDb, request_id: Id) -> Result<bool, StoreError> {
    let query = db.query("SELECT request_id FROM reservations WHERE tenant_id = $1 AND request_id = $2");
    Ok(query.bind(request_id).optional().await?.is_some())
}

/// The current month when none is named.
pub fn month_of(written: Option<&str>) -> Result<Timestamp, ApiError> {
    let month = written.map_or_else(|| Some(Timestamp::now().month_start()), Timestamp::parse_month);
    month.ok_or_else(|| ApiError::invalid("month must be written as YYYY-MM"))
}

pub async fn of_request(db: &TenantDb, request_id: Id) -> Result<Option<UsageEvent>, StoreError> {
    let query = db.query("SELECT * FROM usage_events WHERE tenant_id = $1 AND request_id = $2");
    query.bind(request_id).optional().await?.as_ref().map(UsageEvent::read).transpose()
}

pub fn routes() -> Routes<Arc<Ledger>> {
    Routes::new()
        .get("/v1/usage", month, "Read a month's usage")
        .get("/v1/usage/events", list, "List usage events")
        .get("/v1/usage/events/{id}", read, "Read a usage event")
}

#[derive(Deserialize, JsonSchema)]
struct WhichMonth {
    month: Option<String>,
}

#[derive(Serialize, JsonSchema)]
struct MonthlyUsage {
    period_start: Timestamp,
    period_end: Timestamp,
    #[serde(flatten)]
    totals: Totals,
    currency: String,
    total_tokens: u64,
    reserved_tokens: u64,
    byok: Totals,
    managed: Totals,
    limits: Limits,
}

async fn month(
    State(ledger): State<Arc<Ledger>>,
    permit: Permit<can::ViewUsage>,
    Params(which): Params<WhichMonth>,
) -> Result<Json<MonthlyUsage>, ApiError> {
    let (db, period_start) = (permit.db(), month_of(which.month.as_deref())?);
    let [mut totals, mut byok, mut managed] = [Totals::default(); 3];
    let query = db.query("SELECT * FROM quota_state WHERE tenant_id = $1 AND span = 'month' AND period_start = $2");
    for row in query.bind(period_start).all().await? {
        let of_mode = if row.get::<Mode>("mode")? == Mode::Byok { &mut byok } else { &mut managed };
        *of_mode = Totals::read(&row)?;
        totals.add(of_mode);
    }
    let period_end = period_start.next_month_start();
    let reserved = "SELECT CAST(COALESCE(SUM(held_tokens), 0) AS BIGINT) AS tokens FROM reservations
        WHERE tenant_id = $1 AND created_at >= $2 AND created_at < $3";
    Ok(Json(MonthlyUsage {
        period_start,
        period_end,
        totals,
        currency: ledger.currency.clone(),
        total_tokens: totals.amounts().tokens,
        reserved_tokens: db.query(reserved).bind(period_start).bind(period_end).one().await?.get("tokens")?,
        byok,
        managed,
        limits: ledger.terms_of(db).await?.entitled().cloned().unwrap_or_default(),
    }))
}

#[derive(Deserialize, JsonSchema)]
struct Filter {
    user_id: Option<Id>,
    model: Option<String>,
}

async fn list(
    permit: Permit<can::ViewUsage>,
    Params(filter): Params<Filter>,
    page: Page,
) -> Result<Json<List<UsageEvent>>, ApiError> {
    let query = permit.db().query("SELECT * FROM usage_events WHERE tenant_id = $1");
    let rows = query.and("user_id =", filter.user_id).and("model =", filter.model).page("id", page).await?;
    Ok(Json(rows.try_map(UsageEvent::read)?))
}

async fn read(permit: Permit<can::ViewUsage>, PathId(id): PathId) -> Result<Json<UsageEvent>, ApiError> {
    let row =
        permit.db().query("SELECT * FROM usage_events WHERE tenant_id = $1 AND id = $2").bind(id).optional().await?;
    Ok(Json(UsageEvent::read(&row.ok_or_else(|| ApiError::not_found("usage event"))?)?))
}
