//! The receipt of one call, with the request as the provider saw it if the caller asked for that to be kept.

use axum::Json;
use axum::extract::State;
use schemars::JsonSchema;
use serde::Serialize;
use serde_json::{Map, Value};

use super::routes::Service;
use crate::access::{Caller, Permission};
use crate::audit;
use crate::error::ApiError;
use crate::ledger::{self, UsageEvent};
use crate::pii::Masked;
use crate::store::{Id, StoreError, Timestamp, days};
use crate::wire::PathId;

const COLUMN: &str = "sealed_body";

#[derive(Serialize, JsonSchema)]
pub struct Receipt {
    #[serde(flatten)]
    usage: UsageEvent,
    currency: String,
    #[serde(flatten)]
    details: Map<String, Value>,
    /// The masked request, if the call had `X-Portaria-Keep-Prompt: true`. For a day, and for its caller alone.
    provider_saw: Option<Value>,
}

/// A caller can read their own receipts, and an auditor everyone's.
pub async fn read(State(gateway): Service, caller: Caller, PathId(id): PathId) -> Result<Json<Receipt>, ApiError> {
    let visible = |usage: &UsageEvent| usage.user_id == caller.user_id() || caller.holds(Permission::ViewAudit);
    let usage =
        ledger::of_request(caller.db(), id).await?.filter(visible).ok_or_else(|| ApiError::not_found("request"))?;
    let mut details = audit::of_request(caller.db(), id).await?.map(|record| record.details).unwrap_or_default();
    details
        .retain(|name, _| ["document_ids", "passages", "masked", "attempts", "step_micros"].contains(&name.as_str()));
    details.insert("tools".into(), audit::tool_calls_of(caller.db(), id).await?.into());
    let currency = gateway.pipeline.ledger.currency.clone();
    Ok(Json(Receipt { usage, currency, details, provider_saw: kept_prompt(&caller, id).await? }))
}

/// Each of an agent's rounds takes the place of the one before, which it contains.
pub async fn keep_prompt(caller: &Caller, request: Id, body: &Masked) -> Result<(), StoreError> {
    let sql = "INSERT INTO sent_prompts (tenant_id, id, user_id, sealed_body, access_level, expires_at)
        VALUES ($1, $2, $3, $4, $5, $6) ON CONFLICT (tenant_id, id) DO UPDATE SET sealed_body = excluded.sealed_body";
    let sealed = caller.db().seal(COLUMN, request, Value::from(body.fields().clone()).to_string())?;
    let mut tx = caller.db().begin().await?;
    let query = tx.query(sql).bind(request).bind(caller.user_id()).bind(sealed).bind(caller.quotable_level());
    query.bind(Timestamp::now().after(days(1))).execute().await?;
    tx.commit().await
}

async fn kept_prompt(caller: &Caller, request: Id) -> Result<Option<Value>, StoreError> {
    let sql = "SELECT sealed_body FROM sent_prompts
        WHERE tenant_id = $1 AND id = $2 AND user_id = $3 AND access_level <= $4 AND expires_at > $5";
    let query = caller.db().query(sql).bind(request).bind(caller.user_id()).bind(caller.quotable_level());
    let Some(row) = query.bind(Timestamp::now()).optional().await? else { return Ok(None) };
    Ok(serde_json::from_str(&caller.db().open(&row, COLUMN, request)?).ok())
}
