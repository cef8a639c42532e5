use std::sync::Arc;

use axum::extract::State;
use axum::{Json, middleware};
use serde::Serialize;
use serde_json::{Map, Value};

use super::dialects::{messages, responses};
use super::reply::Reply;
use super::request::ChatRequest;
use super::{Gateway, audio, embeddings, idempotency, models, search, tools};
use crate::access::{Caller, Permission};
use crate::audit;
use crate::error::ApiError;
use crate::ledger::{self, UsageEvent};
use crate::routing::Routes;
use crate::wire::{JsonBody, PathId};

pub(super) type Service = State<Arc<Gateway>>;

impl Gateway {
    pub fn routes(self: Arc<Self>) -> Routes {
        let charged = Routes::new()
            .post("/v1/chat/completions", chat, "Answer a chat")
            .post("/v1/responses", responses::create, "Answer in OpenAI's Responses format")
            .post("/v1/messages", messages::create, "Answer in Anthropic's Messages format")
            .post("/v1/embeddings", embeddings::create, "Embed texts")
            .post("/v1/audio/transcriptions", audio::transcribe, "Transcribe a recording")
            .post("/v1/audio/speech", audio::speak, "Speak a text")
            .wrapped(|router| {
                router.route_layer(middleware::from_fn_with_state(self.pipeline.tasks.clone(), idempotency::once))
            });
        charged
            .post("/v1/messages/count_tokens", messages::count_tokens, "Count a prompt's tokens")
            .get("/v1/responses/{id}", responses::read, "Read a stored response")
            .delete("/v1/responses/{id}", responses::delete, "Delete a stored response")
            .get("/v1/responses/{id}/input_items", responses::input_items, "List a response's input")
            .post("/v1/search", search::documents, "Search the documents")
            .post("/v1/vector_stores/{id}/search", search::vector_store, "Search a vector store")
            .get("/v1/tools", tools::routes::list, "List your tools")
            .post("/v1/tools/{name}", tools::routes::run, "Run a tool")
            .post("/mcp", tools::mcp::serve, "Speak MCP")
            .get("/v1/models", models::list, "List your models")
            .get("/v1/models/{*name}", models::read, "Read a model")
            .get("/v1/requests/{id}", receipt, "Read the receipt of a call")
            .with_state(self)
    }
}

async fn chat(
    State(gateway): Service,
    caller: Caller,
    JsonBody(body): JsonBody<Map<String, Value>>,
) -> Result<Reply, ApiError> {
    gateway.complete(&caller, ChatRequest::parse(body)?).await
}

#[derive(Serialize)]
struct Receipt {
    #[serde(flatten)]
    usage: UsageEvent,
    #[serde(flatten)]
    details: Map<String, Value>,
}

/// A caller can read their own receipts, and an auditor everyone's.
async fn receipt(caller: Caller, PathId(id): PathId) -> Result<Json<Receipt>, ApiError> {
    let visible = |usage: &UsageEvent| usage.user_id == caller.user_id() || caller.holds(Permission::ViewAudit);
    let usage =
        ledger::of_request(caller.db(), id).await?.filter(visible).ok_or_else(|| ApiError::not_found("request"))?;
    let mut details = audit::of_request(caller.db(), id).await?.map(|record| record.details).unwrap_or_default();
    details
        .retain(|name, _| ["document_ids", "passages", "masked", "attempts", "step_micros"].contains(&name.as_str()));
    details.insert("tools".into(), audit::tool_calls_of(caller.db(), id).await?.into());
    Ok(Json(Receipt { usage, details }))
}
