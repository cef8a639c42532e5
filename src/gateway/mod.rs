//! The one pipeline that every model call takes: admit, retrieve, mask, reserve, call, restore, settle, audit.

mod agent;
mod attempts;
mod audio;
mod call;
mod carried;
mod conversation;
mod described;
mod dialects;
mod embeddings;
mod extractive;
mod grounding;
mod idempotency;
mod models;
mod progress;
mod prompt_size;
mod receipt;
mod relay;
mod reply;
mod request;
mod routes;
mod search;
mod stream;
mod tools;
mod trace;

use std::sync::Arc;

use futures_util::future::BoxFuture;
use serde_json::{Map, Value, json};

use crate::access::{Caller, can};
use crate::config::{AgentConfig, ConversationsConfig, RagConfig};
use crate::conversations::Conversations;
use crate::error::ApiError;
use crate::knowledge::Knowledge;
use crate::ledger::{Admitted, Demand, Ledger, OutputDemand};
use crate::pii::{Masked, Placeholders};
use crate::privacy::{Masking, Privacy};
use crate::providers::{Chat, Providers, Route, Task};
use crate::records::{Assistant, PersonalValues, Records};
use crate::tasks::Tasks;
use attempts::Errand;
use reply::Reply;
use request::ChatRequest;
use trace::{Operation, Trace};

/// The tables whose rows are removed once they expire.
pub const EXPIRING_TABLES: [&str; 4] =
    ["carried_reasoning", "idempotent_requests", "lasting_placeholders", "sent_prompts"];

pub struct Gateway {
    pub pipeline: Arc<Pipeline>,
    pub knowledge: Arc<Knowledge>,
    pub records: Arc<Records>,
    pub rag: RagConfig,
    pub agent: AgentConfig,
    pub conversations: Arc<Conversations>,
    pub history: ConversationsConfig,
}

/// The steps that need no documents, so that embedding the documents can take them too.
pub struct Pipeline {
    pub ledger: Arc<Ledger>,
    pub privacy: Arc<Privacy>,
    pub providers: Arc<Providers>,
    pub tasks: Tasks,
}

/// A request that has been admitted, with where it may go.
struct Routed {
    admitted: Admitted,
    routes: Vec<Route>,
    trace: Trace,
    /// Values that are known to be in the body.
    personal: PersonalValues,
}

impl Routed {
    /// Whether every provider that it may reach is on the operator's premises.
    fn stays_here(&self) -> bool {
        self.routes.iter().all(|route| route.upstream.is_local)
    }
}

impl Pipeline {
    async fn admit(&self, caller: &Caller, operation: Operation, model: &str, input: &str) -> Result<Routed, ApiError> {
        let trace = Trace::start(caller, operation, input, self.privacy.screen(caller).await?);
        let admitted = self.ledger.admit(&*caller.permit::<can::CallModels>()?).await?;
        self.route(admitted, trace, model).await
    }

    async fn route(&self, admitted: Admitted, mut trace: Trace, model: &str) -> Result<Routed, ApiError> {
        let routes = self.providers.route(admitted.caller(), &admitted, model).await?;
        trace.step("admit");
        Ok(Routed { admitted, routes, trace, personal: Vec::new() })
    }

    async fn mask(&self, routed: &mut Routed, body: Map<String, Value>) -> Result<(Masked, Placeholders), ApiError> {
        let stays_here = routed.stays_here();
        let Routed { admitted, trace, personal, .. } = routed;
        let input = std::mem::take(&mut trace.input);
        let Masking { body, placeholders, counts, seen, excerpt } =
            self.privacy.mask(admitted.caller(), &trace.screen, body, input, personal, stays_here).await?;
        (trace.masked, trace.seen, trace.input) = (counts, seen, excerpt);
        trace.step("mask");
        Ok((body, placeholders))
    }

    /// One question of the server's own, and its answer.
    async fn prompt(
        &self,
        caller: &Caller,
        model: &str,
        prompt: String,
        max_output: Option<u64>,
    ) -> Result<String, ApiError> {
        let routed = self.admit(caller, Operation::Chat, model, &prompt).await?;
        let body = [("model", model.into()), ("messages", json!([{"role": "user", "content": prompt}]))];
        let body = body.into_iter().chain(max_output.map(|most| ("max_tokens", most.into())));
        let request = ChatRequest::parse_translated(body.map(|(name, value)| (name.to_owned(), value)).collect())?;
        let Reply::Json(reply) = self.chat(routed, request, &[]).await? else { return Ok(String::new()) };
        let completion: Value = serde_json::from_slice(&reply).unwrap_or_default();
        Ok(completion["choices"][0]["message"]["content"].as_str().unwrap_or_default().to_owned())
    }

    /// From masking on.
    async fn chat(&self, mut routed: Routed, mut request: ChatRequest, carried: &[Value]) -> Result<Reply, ApiError> {
        let offers_tools = request.offers_tools();
        routed.personal = std::mem::take(&mut request.personal);
        let (body, placeholders) = self.mask(&mut routed, request.take_body()).await?;

        let chat =
            Chat { stream: request.stream, is_verbatim: request.is_verbatim, max_output: request.max_output, carried };
        let output = request.max_output.map_or(OutputDemand::UpTo(u64::MAX), OutputDemand::Exactly);
        let demand = Demand { output, choices: request.choices, offers_tools, ..Demand::NOTHING };
        let keeper = routed.admitted.caller().keeps_prompt_as().map(|id| (routed.admitted.caller().clone(), id));
        // From here on, dropping `call` settles it: a client that hangs up is still charged.
        let (call, route, answer) = self.call(routed, Errand { task: Task::Chat(chat), body: &body, demand }).await?;
        if let Some((caller, id)) = keeper
            && let Err(error) = Box::pin(receipt::keep_prompt(&caller, id, &body)).await
        {
            tracing::error!("cannot keep a prompt for its receipt: {error}");
        }
        match request.stream {
            true => stream::relay(answer, call, placeholders, &request, &route).await,
            false => reply::restore(answer, call, &placeholders, &request, &route).await,
        }
    }
}

impl Assistant for Pipeline {
    fn ask<'a>(
        &'a self,
        caller: &'a Caller,
        model: &'a str,
        prompt: String,
    ) -> BoxFuture<'a, Result<String, ApiError>> {
        Box::pin(self.prompt(caller, model, prompt, None))
    }
}

impl Gateway {
    async fn complete(self: &Arc<Self>, caller: &Caller, mut request: ChatRequest) -> Result<Reply, ApiError> {
        match request.conversation.take() {
            Some(id) => Box::pin(self.converse(caller, id, request)).await,
            None => self.answer(caller, request).await,
        }
    }

    async fn answer(self: &Arc<Self>, caller: &Caller, mut request: ChatRequest) -> Result<Reply, ApiError> {
        match request.agent.take() {
            Some(limits) => Box::pin(self.act(caller, request, limits)).await,
            None => self.complete_once(caller, request).await,
        }
    }

    async fn complete_once(&self, caller: &Caller, mut request: ChatRequest) -> Result<Reply, ApiError> {
        if request.model == extractive::MODEL {
            return Box::pin(self.quote(caller, request)).await;
        }
        let (routed, carried) = self.prepare(caller, Operation::Chat, &mut request).await?;
        self.pipeline.chat(routed, request, &carried).await
    }

    /// Admits and retrieves. Also returns what providers attached to the tool calls in the history.
    async fn prepare(
        &self,
        caller: &Caller,
        operation: Operation,
        request: &mut ChatRequest,
    ) -> Result<(Routed, Vec<Value>), ApiError> {
        let searcher = request.retrieval.is_some().then(|| caller.permit::<can::Query>()).transpose()?;
        let mut routed = self.pipeline.admit(caller, operation, &request.model, &request.last_message_text()).await?;
        let carried = match routed.routes.iter().all(|route| route.upstream.speaks_openai()) {
            true => Vec::new(),
            false => Box::pin(carried::recall(caller, &request.checked_call_ids()?)).await?,
        };
        if let Some(permit) = searcher {
            let (citations, warning) = Box::pin(self.ground(&permit, &routed.trace.screen, request)).await?;
            (routed.trace.citations, routed.trace.search_warning) = (Some(citations), warning);
            routed.trace.step("retrieve");
        }
        Ok((routed, carried))
    }
}
