//! A chat that names a conversation: its history goes in before the pipeline, and the new turn is stored after it.
//! So the history is masked and charged like anything that the client sends.

mod context;
mod recorder;

use std::sync::Arc;

use serde_json::{Map, Value};

use super::prompt_size::PromptSize;
use super::reply::Reply;
use super::request::ChatRequest;
use super::{Gateway, extractive};
use crate::access::{Caller, can};
use crate::conversations::Conversation;
use crate::error::ApiError;
use crate::providers::{ModelFacts, Tokenizer};
use crate::store::Id;
use context::Context;
use recorder::Recorder;

/// Tokens are counted with tiktoken and before masking, so only this share of a model's window is planned for.
const PLANNED_PERCENT: u64 = 80;

impl Gateway {
    pub(super) async fn converse(
        self: &Arc<Self>,
        caller: &Caller,
        id: Id,
        mut request: ChatRequest,
    ) -> Result<Reply, ApiError> {
        if request.choices > 1 {
            return Err(ApiError::unsupported("a conversation keeps one answer, so it takes no `n`"));
        }
        let conversation = Conversation::find(caller, id).await?;
        let budget = self.room_for_history(caller, &conversation, &request).await?;
        let topic = request.question().unwrap_or_default();
        // Instructions belong to one call, as in OpenAI's API, and are not stored.
        let sent = request.messages_mut().map(std::mem::take).unwrap_or_default();
        let (mut messages, new): (Vec<_>, Vec<_>) =
            sent.into_iter().partition(|message| message["role"] == "system" || message["role"] == "developer");
        let answers_a_call =
            new.first().ok_or_else(|| ApiError::invalid("messages needs the conversation's next message"))?["role"]
                == "tool";

        let screen = self.pipeline.privacy.screen(caller).await?;
        let context = Context {
            screen: &screen,
            gateway: self,
            caller,
            conversation: &conversation,
            model: &request.model,
            budget,
            answers_a_call,
        };
        messages.extend(context.history(&topic).await?);
        messages.extend(new.iter().cloned());
        drop_unanswered_calls(&mut messages);
        request.set_field("messages", messages.into());

        let reply = self.answer(caller, request).await?;
        Recorder::new(self, caller, id, new).record(reply).await
    }

    /// What is left of the smallest window among the models that may answer.
    async fn room_for_history(
        &self,
        caller: &Caller,
        conversation: &Conversation,
        request: &ChatRequest,
    ) -> Result<u64, ApiError> {
        let wanted = conversation.context_tokens.unwrap_or(self.history.context_tokens.get()).into();
        if request.model == extractive::MODEL {
            return Ok(wanted);
        }
        let allowance = self.pipeline.ledger.allowance(&*caller.permit::<can::CallModels>()?).await?;
        let routes = self.pipeline.providers.route(caller, &allowance, &request.model).await?;
        let window_of = |model: &str| {
            ModelFacts::of(model).map_or(self.history.unknown_model_tokens.get().into(), |facts| facts.context)
        };
        let window = routes.iter().map(|route| window_of(&route.model)).min().unwrap_or(0);
        let (fields, tokenizer) = (request.fields().clone(), Tokenizer::nearest_to(&request.model));
        let own = tokio::task::spawn_blocking(move || PromptSize::estimate_of(&fields, tokenizer))
            .await
            .map_err(ApiError::internal)?;
        let passages =
            request.retrieval.as_ref().map_or(0, |options| options.context_tokens.unwrap_or(self.rag.context_tokens));
        // An agent adds its tools and their results.
        let tools = if request.agent.is_some() { window / 4 } else { 0 };
        let output = request.max_output.unwrap_or((window / 4).min(ModelFacts::UNKNOWN_OUTPUT));
        Ok((window * PLANNED_PERCENT / 100).saturating_sub(own + u64::from(passages) + tools + output).min(wanted))
    }
}

/// Blocks.
fn tokens_of(message: &Value) -> u64 {
    PromptSize::estimate_of(&Map::from_iter([("messages".to_owned(), message.clone())]), Tokenizer::default())
}

/// Providers refuse a history with a call that has no result, which would end the conversation for good.
fn drop_unanswered_calls(messages: &mut Vec<Value>) {
    let answered: std::collections::HashSet<_> =
        messages.iter().filter_map(|message| Some(message["tool_call_id"].as_str()?.to_owned())).collect();
    messages.retain_mut(|message| {
        let Some(calls) = message.get_mut("tool_calls").and_then(Value::as_array_mut) else { return true };
        calls.retain(|call| call["id"].as_str().is_some_and(|id| answered.contains(id)));
        if !calls.is_empty() {
            return true;
        }
        message.as_object_mut().map(|fields| fields.shift_remove("tool_calls"));
        !message["content"].is_null()
    });
}
