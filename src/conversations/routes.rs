//! `/v1/conversations`

use std::collections::BTreeMap;
use std::sync::Arc;

use axum::Json;
use axum::extract::State;
use schemars::JsonSchema;
use serde::Deserialize;
use serde_json::{Value, json};

use super::{Conversation, Conversations, DETAILS, Details, Message, Strategy, own, removal};
use crate::access::{AccessLevel, Caller};
use crate::audit::Event;
use crate::error::ApiError;
use crate::routing::Routes;
use crate::store::{Id, List, Order, Page, Timestamp};
use crate::tenants::Holds;
use crate::wire::{self, JsonBody, Label, OptionalJson, PathId};

const CONTEXT_TOKENS: std::ops::RangeInclusive<u32> = 100..=1_000_000;
const MOST_METADATA: usize = 16;
const LONGEST_METADATA: usize = 512;
/// A page of messages ends early once it is this large.
const PAGE_BYTES: usize = 16 * 1024 * 1024;

type Service = State<Arc<Conversations>>;

impl Conversations {
    pub fn routes(self: &Arc<Self>) -> Routes {
        Routes::new()
            .get("/v1/conversations", list, "List your conversations")
            .post("/v1/conversations", create, "Start a conversation")
            .get("/v1/conversations/{id}", read, "Read a conversation")
            .patch("/v1/conversations/{id}", update, "Rename or change a conversation")
            .post("/v1/conversations/{id}", update, "Change a conversation, as OpenAI's SDKs do")
            .delete("/v1/conversations/{id}", delete, "Delete a conversation")
            .get("/v1/conversations/{id}/messages", messages, "List a conversation's messages")
            .with_state(Arc::clone(self))
    }
}

#[derive(Default, Deserialize, JsonSchema)]
#[serde(deny_unknown_fields)]
struct Change {
    #[serde(default, deserialize_with = "wire::present")]
    title: Option<Option<Label>>,
    metadata: Option<BTreeMap<Label, String>>,
    context_strategy: Option<Strategy>,
    #[serde(default, deserialize_with = "wire::present")]
    context_tokens: Option<Option<u32>>,
}

impl Change {
    fn applied_to(&mut self, details: Details) -> Result<Details, ApiError> {
        if self.context_tokens.flatten().is_some_and(|tokens| !CONTEXT_TOKENS.contains(&tokens)) {
            return Err(ApiError::invalid(format_args!(
                "context_tokens must be between {} and {}",
                CONTEXT_TOKENS.start(),
                CONTEXT_TOKENS.end()
            )));
        }
        let metadata = self.metadata.take().unwrap_or(details.metadata);
        if metadata.len() > MOST_METADATA || metadata.values().any(|value| value.chars().count() > LONGEST_METADATA) {
            return Err(ApiError::invalid(format_args!(
                "metadata can have {MOST_METADATA} values of {LONGEST_METADATA} characters"
            )));
        }
        Ok(Details { title: self.title.take().map_or(details.title, |title| title.map(String::from)), metadata })
    }
}

async fn create(caller: Caller, OptionalJson(mut new): OptionalJson<Change>) -> Result<Json<Conversation>, ApiError> {
    drop(own(&caller)?);
    let (db, id) = (caller.db(), Id::new());
    let details = db.seal_json(DETAILS, id, &new.applied_to(Details::default())?)?;
    let sql = "INSERT INTO conversations (tenant_id, id, user_id, sealed_details, context_strategy, context_tokens, access_level,
        created_at, updated_at, summarised_before, next_position, is_deleted) VALUES ($1, $2, $3, $4, $5, $6, $7, $8, $8, 0, 0, FALSE)";
    let mut tx = db.begin().await?;
    let query =
        tx.query(sql).bind(id).bind(caller.user_id()).bind(details).bind(new.context_strategy.unwrap_or_default());
    query.bind(new.context_tokens.flatten()).bind(AccessLevel::Public).bind(Timestamp::now()).execute().await?;
    Event::new(caller.actor(), "conversation.create", "conversation", id).commit_with(tx).await?;
    read(caller, PathId(id)).await
}

async fn list(caller: Caller, page: Page) -> Result<Json<List<Conversation>>, ApiError> {
    Ok(Json(own(&caller)?.page("id", page).await?.try_map(|row| Conversation::read(caller.db(), row))?))
}

async fn read(caller: Caller, PathId(id): PathId) -> Result<Json<Conversation>, ApiError> {
    Conversation::find(&caller, id).await.map(Json)
}

async fn update(
    caller: Caller,
    PathId(id): PathId,
    JsonBody(mut change): JsonBody<Change>,
) -> Result<Json<Conversation>, ApiError> {
    Conversation::find(&caller, id).await?;
    let (db, mut tx) = (caller.db(), caller.db().begin().await?);
    let lock = tx.query("UPDATE conversations SET id = id WHERE tenant_id = $1 AND id = $2 RETURNING *");
    let old = lock.bind(id).optional().await?.ok_or_else(|| ApiError::not_found("conversation"))?;
    let details = db.seal_json(DETAILS, id, &change.applied_to(db.open_json(&old, DETAILS, id)?)?)?;
    let sql = "UPDATE conversations SET sealed_details = $3, context_strategy = $4, context_tokens = $5 WHERE tenant_id = $1 AND id = $2";
    let query =
        tx.query(sql).bind(id).bind(details).bind(change.context_strategy.unwrap_or(old.get("context_strategy")?));
    query.bind(change.context_tokens.unwrap_or(old.optional("context_tokens")?)).execute().await?;
    tx.commit().await?;
    read(caller, PathId(id)).await
}

/// Under a legal hold it is only hidden, and the reply does not tell.
async fn delete(State(conversations): Service, caller: Caller, PathId(id): PathId) -> Result<Json<Value>, ApiError> {
    let (db, user) = (caller.db(), Conversation::find(&caller, id).await?.user_id);
    let mut tx = db.begin().await?;
    removal::hide(&mut tx, id).await?;
    Event::new(caller.actor(), "conversation.delete", "conversation", id).commit_with(tx).await?;
    if !Holds::of(db).await?.cover(user) {
        conversations.purge(db, user, id).await?;
    }
    Ok(Json(json!({"id": id, "object": "conversation.deleted", "deleted": true})))
}

async fn messages(
    State(conversations): Service,
    caller: Caller,
    PathId(id): PathId,
    page: Page,
) -> Result<Json<List<Message>>, ApiError> {
    let (db, user) = (caller.db(), Conversation::find(&caller, id).await?.user_id);
    let all = || db.query("SELECT * FROM messages WHERE tenant_id = $1 AND conversation_id = $2").bind(id);
    let mut query = all();
    // By position: the ids of turns that ended at the same time can interleave.
    if let Some(after) = page.after {
        let last = all()
            .and("id =", Some(Id::from(after)))
            .optional()
            .await?
            .ok_or_else(|| ApiError::invalid("after: no such message"))?;
        query = query.and(
            if matches!(page.order, Order::Asc) { "position >" } else { "position <" },
            Some(last.get::<u32>("position")?),
        );
    }
    let (rows, mut data, mut bytes) = (query.page("position", Page { after: None, ..page }).await?, Vec::new(), 0);
    for row in &rows.data {
        if bytes > PAGE_BYTES {
            break;
        }
        let message = conversations.whole(db, user, Message::read(db, row)?).await?;
        bytes += message.body.to_string().len();
        data.push(message);
    }
    Ok(Json(List { has_more: rows.has_more || data.len() < rows.data.len(), data }))
}
