//! Reading the ledger.

use std::sync::Arc;

use axum::extract::State;
use axum::routing::get;
use axum::{Json, Router};
use chrono::NaiveDate;
use serde::{Deserialize, Serialize};

use super::entitlement::Limits;
use super::{Ledger, Mode, batch};
use crate::access::{Permit, can};
use crate::error::ApiError;
use crate::store::{Id, List, Page, Row, StoreError, TenantDb, Timestamp};
use crate::wire::{Params, PathId};

#[derive(Serialize)]
pub struct UsageEvent {
    id: Id,
    request_id: Id,
    pub user_id: Id,
    key_id: Option<Id>,
    provider: String,
    model: String,
    mode: Mode,
    input_tokens: u64,
    cached_input_tokens: u64,
    output_tokens: u64,
    tool_calls: u64,
    estimated: bool,
    success: bool,
    error_code: Option<String>,
    created_at: Timestamp,
}

impl UsageEvent {
    fn read(row: &Row) -> Result<Self, StoreError> {
        let error_code = row.optional::<String>("error_code")?;
        Ok(Self {
            id: row.get("id")?,
            request_id: row.get("request_id")?,
            user_id: row.get("user_id")?,
            key_id: row.optional("key_id")?,
            provider: row.get("provider")?,
            model: row.get("model")?,
            mode: row.get("mode")?,
            input_tokens: row.get("input_tokens")?,
            cached_input_tokens: row.get("cached_input_tokens")?,
            output_tokens: row.get("output_tokens")?,
            tool_calls: row.get("tool_calls")?,
            estimated: row.get("estimated")?,
            success: error_code.is_none(),
            error_code,
            created_at: row.get("created_at")?,
        })
    }
}

pub async fn of_request(db: &TenantDb, request_id: Id) -> Result<Option<UsageEvent>, StoreError> {
    let query = db.query("SELECT * FROM usage_events WHERE tenant_id = $1 AND request_id = $2");
    query.bind(request_id).optional().await?.as_ref().map(UsageEvent::read).transpose()
}

pub fn routes() -> Router<Arc<Ledger>> {
    Router::new()
        .route("/v1/usage", get(month))
        .route("/v1/usage/events", get(list))
        .route("/v1/usage/events/{id}", get(read))
}

#[derive(Deserialize)]
struct WhichMonth {
    month: Option<String>,
}

#[derive(Serialize)]
struct MonthlyUsage {
    period_start: Timestamp,
    period_end: Timestamp,
    requests: u64,
    input_tokens: u64,
    output_tokens: u64,
    total_tokens: u64,
    reserved_tokens: u64,
    limits: Limits,
}

async fn month(
    State(ledger): State<Arc<Ledger>>,
    permit: Permit<can::ViewUsage>,
    Params(which): Params<WhichMonth>,
) -> Result<Json<MonthlyUsage>, ApiError> {
    let period_start = match which.month.map(|month| format!("{month}-01").parse::<NaiveDate>()) {
        None => Timestamp::now().month_start(),
        Some(Ok(day)) => Timestamp::start_of(day),
        Some(Err(_)) => return Err(ApiError::invalid("month must be written as YYYY-MM")),
    };
    let query = permit.db().query("SELECT * FROM quota_state WHERE tenant_id = $1 AND period_start = $2");
    let counters =
        query.bind(period_start).optional().await?.as_ref().map(batch::read_counters).transpose()?.unwrap_or_default();
    Ok(Json(MonthlyUsage {
        period_start,
        period_end: period_start.next_month_start(),
        requests: counters.requests,
        input_tokens: counters.input_tokens,
        output_tokens: counters.output_tokens,
        total_tokens: counters.used(),
        reserved_tokens: counters.reserved_tokens,
        limits: ledger.limits_of(permit.db()).await?,
    }))
}

#[derive(Deserialize)]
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
