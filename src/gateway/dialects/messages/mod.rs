//! Anthropic's `/v1/messages`, to any provider.

mod reply;
mod request;

use axum::Json;
use axum::extract::State;
use serde_json::{Value, json};

use crate::access::Caller;
use crate::config::ProviderKind;
use crate::error::ApiError;
use crate::gateway::attempts::Errand;
use crate::gateway::extractive;
use crate::gateway::prompt_size::PromptSize;
use crate::gateway::reply::Reply;
use crate::gateway::request::ChatRequest;
use crate::gateway::routes::Service;
use crate::gateway::trace::Operation;
use crate::ledger::Demand;
use crate::providers::{Chat, ProviderError, Task, Tokenizer, Upstream};
use crate::wire::JsonBody;

pub async fn create(
    State(gateway): Service,
    caller: Caller,
    JsonBody(body): JsonBody<Value>,
) -> Result<Reply, ApiError> {
    let request = ChatRequest::parse_translated(request::to_chat(&body)?)?;
    if request.max_output.is_none() {
        return Err(ApiError::invalid("max_tokens is required"));
    }
    let writer = reply::Writer::new(caller.request_id(), &body);
    drop(body);
    super::translate(gateway.complete(&caller, request).await?, writer).await
}

/// Anthropic is asked for the count of its own models. Any other is counted here, with tiktoken.
pub async fn count_tokens(
    State(gateway): Service,
    caller: Caller,
    JsonBody(body): JsonBody<Value>,
) -> Result<Json<Value>, ApiError> {
    let (pipeline, mut request) = (&gateway.pipeline, ChatRequest::parse_translated(request::to_chat(&body)?)?);
    if request.conversation.is_some() {
        return Err(super::unserved("`conversation` when counting tokens"));
    }
    if request.model == extractive::MODEL {
        return Ok(Json(json!({"input_tokens": 0})));
    }
    let (mut routed, carried) = gateway.prepare(&caller, Operation::CountTokens, &mut request).await?;
    let (body, _) = pipeline.mask(&mut routed, request.take_body()).await?;
    if let Some(route) = routed.routes.first().filter(|route| route.upstream.kind() != ProviderKind::Anthropic) {
        let tokens = PromptSize::counted_estimate(&body, Tokenizer::nearest_to(&route.model))
            .await
            .map_err(ApiError::internal)?;
        return Ok(Json(json!({"input_tokens": tokens})));
    }
    let task = Task::CountTokens(Chat { stream: false, is_verbatim: false, max_output: None, carried: &carried });
    let (mut call, _, answer) = pipeline.call(routed, Errand { task, body: &body, demand: Demand::NOTHING }).await?;
    call.progress.note_usage(&json!({"prompt_tokens": 0, "completion_tokens": 0}));
    let counted = Upstream::read_whole(answer).await.and_then(|reply| {
        let reply: Value = serde_json::from_slice(&reply).unwrap_or_default();
        reply["input_tokens"].as_u64().ok_or_else(|| ProviderError::Garbled("it has no count".into()))
    });
    match counted {
        Ok(tokens) => {
            call.succeed().await;
            Ok(Json(json!({"input_tokens": tokens})))
        }
        Err(error) => Err(call.fail(error).await),
    }
}
