//! Responses as they are kept: encrypted, for the user who asked, until a month after their last use.

use std::collections::HashMap;
use std::collections::hash_map::Entry;
use std::time::Duration;

use axum::Json;
use axum::extract::Path;
use axum::extract::rejection::PathRejection;
use axum::http::StatusCode;
use schemars::JsonSchema;
use serde::Deserialize;
use serde_json::{Value, json};

use crate::access::Caller;
use crate::audit::Event;
use crate::error::ApiError;
use crate::store::{Id, Order, Page, StoreError, Timestamp, args, days};
use crate::tenants::Holds;
use crate::wire::Params;

const LIFETIME: Duration = days(30);
/// A history's life is renewed at most this often.
const RENEWAL: Duration = days(1);
const MOST_TURNS: usize = 1000;
const MOST_HISTORY_BYTES: usize = 32 * 1024 * 1024;

type Name = Result<Path<String>, PathRejection>;

struct Stored {
    id: Id,
    input: Vec<Value>,
    response: Value,
    bytes: usize,
    expires_at: Timestamp,
}

impl Stored {
    fn items(&self) -> impl DoubleEndedIterator<Item = &Value> {
        self.input.iter().chain(self.response["output"].as_array().into_iter().flatten())
    }
}

pub fn response_id(request: Id) -> String {
    format!("resp_{}", request.uuid().simple())
}

/// It holds the id of its response, so that a reference to it can be followed.
pub fn item_id(prefix: &str, request: Id, place: usize) -> String {
    format!("{prefix}_{}_{place}", request.uuid().simple())
}

fn request_in(name: &str) -> Id {
    Id::from_client(name.split('_').nth(1).unwrap_or_default())
}

pub async fn save(caller: &Caller, mut input: Vec<Value>, response: &Value) -> Result<(), StoreError> {
    let (db, id) = (caller.db(), caller.request_id());
    for (place, item) in input.iter_mut().enumerate().filter(|(_, item)| item["id"].is_null()) {
        item["id"] = item_id("in", id, place).into();
    }
    let (input, response) = (
        db.seal("sealed_input", id, Value::from(input).to_string())?,
        db.seal("sealed_response", id, response.to_string())?,
    );
    // A call can end after its user has been erased.
    let sql = "INSERT INTO responses (tenant_id, id, user_id, sealed_input, sealed_response, access_level, created_at, expires_at)
        SELECT $1, $2, $3, $4, $5, $6, $7, $8 FROM users WHERE tenant_id = $1 AND id = $3 AND erased_at IS NULL";
    let (level, now, mut tx) = (caller.quotable_level(), Timestamp::now(), db.begin().await?);
    tx.query(sql)
        .bind_all(args![id, caller.user_id(), input, response, level, now, now.after(LIFETIME)])
        .execute()
        .await?;
    tx.commit().await
}

async fn find(caller: &Caller, id: Id) -> Result<Option<Stored>, StoreError> {
    let (db, sql) = (
        caller.db(),
        "SELECT * FROM responses WHERE tenant_id = $1 AND id = $2 AND user_id = $3 AND expires_at > $4 AND access_level <= $5",
    );
    let Some(row) = db
        .query(sql)
        .bind(id)
        .bind(caller.user_id())
        .bind(Timestamp::now())
        .bind(caller.level_cap())
        .optional()
        .await?
    else {
        return Ok(None);
    };
    let (input, response) = (db.open(&row, "sealed_input", id)?, db.open(&row, "sealed_response", id)?);
    let damaged = |_| StoreError::Damaged(format!("response {id}"));
    Ok(Some(Stored {
        id,
        bytes: input.len() + response.len(),
        input: serde_json::from_str(&input).map_err(damaged)?,
        response: serde_json::from_str(&response).map_err(damaged)?,
        expires_at: row.get("expires_at")?,
    }))
}

/// Every item of a response and of those before it, oldest first.
pub async fn history(caller: &Caller, last: &str) -> Result<Vec<Value>, ApiError> {
    let (mut next, mut items, mut ageing) = (Some(request_in(last)), Vec::new(), Vec::new());
    let (mut turns, mut bytes, expires_at) = (0, 0, Timestamp::now().after(LIFETIME));
    while let Some(id) = next {
        let missing =
            if turns == 0 { "no such previous response" } else { "an earlier response of this conversation is gone" };
        let stored = find(caller, id)
            .await?
            .ok_or_else(|| ApiError::new(StatusCode::NOT_FOUND, "previous_response_not_found", missing))?;
        (turns, bytes) = (turns + 1, bytes + stored.bytes);
        check_size(turns, bytes)?;
        items.extend(stored.items().rev().cloned());
        ageing.extend(Some(stored.id).filter(|_| stored.expires_at < expires_at.before(RENEWAL)));
        next = stored.response["previous_response_id"].as_str().map(request_in);
    }
    if !ageing.is_empty() {
        let mut tx = caller.db().begin().await?;
        tx.query("UPDATE responses SET expires_at = $2 WHERE tenant_id = $1")
            .bind(expires_at)
            .and_in("id", Some(ageing))
            .execute()
            .await?;
        tx.commit().await?;
    }
    items.reverse();
    Ok(items)
}

pub async fn resolve_references(caller: &Caller, mut items: Vec<Value>) -> Result<Vec<Value>, ApiError> {
    let (mut responses, mut bytes) = (HashMap::new(), 0);
    for item in items.iter_mut().filter(|item| item["type"] == "item_reference") {
        let id = request_in(item["id"].as_str().unwrap_or_default());
        let stored = match responses.entry(id) {
            Entry::Occupied(known) => known.into_mut(),
            Entry::Vacant(slot) => {
                let stored = find(caller, id).await?.ok_or_else(|| ApiError::not_found("item"))?;
                bytes += stored.bytes;
                slot.insert(stored)
            }
        };
        *item = stored.items().find(|own| own["id"] == item["id"]).ok_or_else(|| ApiError::not_found("item"))?.clone();
        bytes += item.to_string().len();
        check_size(responses.len(), bytes)?;
    }
    Ok(items)
}

fn check_size(turns: usize, bytes: usize) -> Result<(), ApiError> {
    if turns > MOST_TURNS || bytes > MOST_HISTORY_BYTES {
        let message =
            format_args!("a conversation can have up to {MOST_TURNS} responses and {MOST_HISTORY_BYTES} bytes");
        return Err(ApiError::new(StatusCode::BAD_REQUEST, "context_length_exceeded", message));
    }
    Ok(())
}

async fn named(caller: &Caller, name: Name) -> Result<Stored, ApiError> {
    find(caller, name.map_or(Id::NONE, |Path(name)| request_in(&name)))
        .await?
        .ok_or_else(|| ApiError::not_found("response"))
}

pub async fn read(caller: Caller, name: Name) -> Result<Json<Value>, ApiError> {
    Ok(Json(named(&caller, name).await?.response))
}

pub async fn delete(caller: Caller, name: Name) -> Result<Json<Value>, ApiError> {
    let (id, mut tx) = (named(&caller, name).await?.id, caller.db().begin().await?);
    let remove = match Holds::read(tx.query(Holds::IN_FORCE)).await?.cover(caller.user_id()) {
        true => "UPDATE responses SET expires_at = 0 WHERE tenant_id = $1 AND id = $2",
        false => "DELETE FROM responses WHERE tenant_id = $1 AND id = $2",
    };
    tx.query(remove).bind(id).execute().await?;
    Event::new(caller.actor(), "response.delete", "response", id).commit_with(tx).await?;
    Ok(Json(json!({"id": response_id(id), "object": "response", "deleted": true})))
}

#[derive(Deserialize, JsonSchema)]
pub struct ItemPage {
    after: Option<String>,
    limit: Option<u32>,
    order: Option<Order>,
}

pub async fn input_items(caller: Caller, name: Name, Params(page): Params<ItemPage>) -> Result<Json<Value>, ApiError> {
    let mut items = named(&caller, name).await?.input;
    if !matches!(page.order, Some(Order::Asc)) {
        items.reverse();
    }
    let start = page
        .after
        .map_or(0, |after| items.iter().position(|item| item["id"] == after).map_or(items.len(), |place| place + 1));
    let data: Vec<_> =
        items.iter().skip(start).take(page.limit.unwrap_or(20).clamp(1, Page::MAX_LIMIT) as usize).collect();
    let [first_id, last_id] = [data.first(), data.last()].map(|item| item.map(|item| &item["id"]));
    Ok(Json(
        json!({"object": "list", "data": data, "first_id": first_id, "last_id": last_id, "has_more": start + data.len() < items.len()}),
    ))
}
