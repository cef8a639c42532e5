//! `MODEL+agent`: the model is called, its tools are run, and it is called again, until it answers. Each round goes
//! down the pipeline as a call of its own, so it is masked, reserved and settled like any other.

mod answer;
mod turn;

use std::num::NonZeroU32;
use std::sync::Arc;
use std::time::Duration;

use axum::http::StatusCode;
use serde::Deserialize;
use serde_json::{Map, Value, json};
use tokio::time::{Instant, timeout_at};

use super::grounding::{self, Citation};
use super::reply::Reply;
use super::request::ChatRequest;
use super::tools::{self, Definition, Output, ToolCall, shortlist};
use super::{Gateway, extractive};
use crate::access::Caller;
use crate::error::ApiError;
use crate::prompts;
use crate::records::{PersonalValues, Tool};
use crate::store::Id;
pub(super) use turn::Turn;

const FIND_TOOLS: &str = "find_tools";
const FOUND_AT_ONCE: usize = 8;
const MOST_CALLS_IN_A_ROUND: usize = 16;
const LONGEST_RESULT: usize = 100_000;

/// The body's `portaria` object. It can lower the operator's limits, and not raise them.
#[derive(Default, Deserialize)]
#[serde(deny_unknown_fields)]
pub struct Limits {
    max_rounds: Option<NonZeroU32>,
    max_seconds: Option<NonZeroU32>,
    max_total_tokens: Option<NonZeroU32>,
}

struct Run {
    gateway: Arc<Gateway>,
    caller: Caller,
    /// The client's request, with the history so far.
    request: ChatRequest,
    topic: String,
    /// Those that `find_tools` gave, latest first.
    found: Vec<Tool>,
    round: Id,
    rounds: u32,
    max_rounds: u32,
    max_tokens: u64,
    deadline: Instant,
    usage: Value,
    personal: PersonalValues,
    citations: Vec<Citation>,
    tools_run: Vec<Value>,
    /// The limit that cut it short.
    stopped: Option<&'static str>,
}

impl Gateway {
    pub(super) async fn act(
        self: &Arc<Self>,
        caller: &Caller,
        mut request: ChatRequest,
        limits: Limits,
    ) -> Result<Reply, ApiError> {
        if request.model == extractive::MODEL
            || request.choices > 1
            || request.retrieval.is_some()
            || request.field("functions").is_array()
        {
            return Err(ApiError::unsupported(
                "+agent needs a model that calls tools, and takes no `n`, `functions` or file_search",
            ));
        }
        let lowest = |own: Option<NonZeroU32>, most: u64| own.map_or(most, |own| most.min(own.get().into()));
        let topic = [request.last_message_text(), request.question().unwrap_or_default()]
            .into_iter()
            .chain(request.earlier_questions());
        let topic = Vec::from_iter(topic).join(" ");
        request.messages_mut().into_iter().for_each(|messages| grounding::instruct(messages, &prompts::agent_system()));
        let mut run = Box::new(Run {
            gateway: Arc::clone(self),
            caller: caller.clone(),
            request,
            topic,
            found: Vec::new(),
            round: caller.request_id(),
            rounds: 0,
            max_rounds: limits.max_rounds.map_or(self.agent.max_rounds, |own| own.min(self.agent.max_rounds)).get(),
            max_tokens: lowest(limits.max_total_tokens, self.agent.max_total_tokens.into()),
            deadline: Instant::now()
                + Duration::from_secs(lowest(limits.max_seconds, self.agent.max_seconds.get().as_secs())),
            usage: json!({"prompt_tokens": 0, "completion_tokens": 0, "total_tokens": 0}),
            personal: Vec::new(),
            citations: Vec::new(),
            tools_run: Vec::new(),
            stopped: None,
        });
        // Before the reply starts, so that a refusal has its own status.
        let first = run.ask().await?;
        if run.request.stream { Ok(answer::streamed(run, first)) } else { answer::whole(run, first).await }
    }
}

impl Run {
    fn is_the_clients(&self, name: &str) -> bool {
        let mut own = self.request.field("tools").as_array().into_iter().flatten();
        own.any(|tool| tool["function"]["name"] == name || tool["custom"]["name"] == name)
    }

    /// `None` when time is up.
    async fn ask(&mut self) -> Result<Option<Reply>, ApiError> {
        if self.stopped.is_some() {
            return Ok(None);
        }
        let records = &self.gateway.records;
        let caller = records.authenticator.refresh(&self.caller).await?;
        let caller = if self.rounds == 0 { caller } else { caller.for_further_call() };
        (self.round, self.rounds) = (caller.request_id(), self.rounds + 1);

        let (desk, most) = (records.desk(caller.clone(), true).await?, self.gateway.agent.max_tools);
        let permitted = desk.tools();
        let is_permitted = |tool: &Tool| permitted.contains(tool);
        let mut chosen: Vec<_> = self.found.iter().copied().filter(is_permitted).collect();
        chosen.extend(shortlist(&permitted, &self.topic, most).into_iter().filter(|tool| !self.found.contains(tool)));
        chosen.truncate(most);
        let mut ours = Definition::all(&desk, &chosen);
        ours.extend((permitted.len() > most).then(finder));
        let ours = ours.iter().filter(|tool| !self.is_the_clients(&tool.name)).map(Definition::in_chat_format);
        let tools: Vec<_> = self.request.field("tools").as_array().into_iter().flatten().cloned().chain(ours).collect();

        let mut request = self.request.for_round(self.personal.clone());
        if !tools.is_empty() {
            request.set_field("tools", tools.into());
            // In the last round it must answer. A call that the client demands is demanded once.
            match self.rounds {
                rounds if rounds == self.max_rounds && rounds > 1 => request.set_field("tool_choice", "none".into()),
                2.. if !request.field("tool_choice").is_null() => request.set_field("tool_choice", "auto".into()),
                _ => {}
            }
        }
        let reply = timeout_at(self.deadline, Box::pin(self.gateway.complete_once(&caller, request))).await;
        self.in_time(reply).transpose()
    }

    fn in_time<T, E>(&mut self, result: Result<T, E>) -> Option<T> {
        self.stopped = self.stopped.or(result.is_err().then_some("max_seconds"));
        result.ok()
    }

    /// Counts the turn's usage, and splits its calls into those to run here and those for the client.
    fn sort_calls(&mut self, turn: &Turn) -> (Vec<Value>, Vec<Value>) {
        add_counts(&mut self.usage, &turn.usage);
        // Not every server reports a total.
        let [input, output, total] =
            ["prompt_tokens", "completion_tokens", "total_tokens"].map(|name| self.usage[name].as_u64().unwrap_or(0));
        let total = total.max(input.saturating_add(output));
        self.usage["total_tokens"] = total.into();
        let name = |call: &Value| {
            call["function"]["name"].as_str().or(call["custom"]["name"].as_str()).unwrap_or_default().to_owned()
        };
        let (theirs, mut ours): (Vec<_>, Vec<_>) =
            turn.calls().into_iter().partition(|call| self.is_the_clients(&name(call)));
        if !ours.is_empty() && theirs.is_empty() {
            let is_spent = total >= self.max_tokens;
            self.stopped = self
                .stopped
                .or((self.rounds >= self.max_rounds).then_some("max_rounds"))
                .or(is_spent.then_some("max_total_tokens"));
        }
        ours.truncate(if self.stopped.is_some() { 0 } else { MOST_CALLS_IN_A_ROUND });
        if !ours.is_empty() {
            let content = Some(&turn.text).filter(|text| !text.is_empty());
            self.push(json!({"role": "assistant", "content": content, "tool_calls": ours}));
        }
        (ours, theirs)
    }

    fn push(&mut self, message: Value) {
        self.request.messages_mut().into_iter().for_each(|messages| messages.push(message.clone()));
    }

    /// A mistake goes back to the model, for it to mend. Returns what the client is told of the call.
    async fn run(&mut self, call: &Value) -> Result<Value, ApiError> {
        let name = call["function"]["name"].as_str().unwrap_or_default();
        let arguments =
            serde_json::from_str::<Map<String, Value>>(call["function"]["arguments"].as_str().unwrap_or_default());
        let arguments = arguments.map_err(|_| ApiError::invalid("the arguments are not a JSON object"));
        if arguments.is_err() {
            self.blank_arguments(&call["id"]);
        }
        let result = match (name, arguments) {
            (FIND_TOOLS, Ok(arguments)) => {
                self.find_tools(arguments.get("query").and_then(Value::as_str).unwrap_or_default()).await
            }
            (_, arguments) => {
                let call = ToolCall {
                    round: Some(self.round),
                    cited: self.citations.len(),
                    ..ToolCall::new(name.to_owned(), arguments)
                };
                let result = timeout_at(self.deadline, self.gateway.run_tool(&self.caller, call)).await;
                let out_of_time = || ApiError::new(StatusCode::REQUEST_TIMEOUT, "timeout", "the tool is still running");
                self.in_time(result).unwrap_or_else(|| Err(out_of_time()))
            }
        };
        let (summary, screen) =
            (Value::from(tools::summary(name, &result)), self.gateway.pipeline.privacy.screen(&self.caller).await?);
        let content = match result.map(|output| (output.value.to_string(), output)) {
            Err(error) if error.is_the_servers_fault() => return Err(error),
            Err(error) => json!({"error": error.to_string()}).to_string(),
            Ok((text, _)) if text.len() > LONGEST_RESULT => {
                json!({"error": "the result is too long; ask for fewer"}).to_string()
            }
            Ok((text, Output { personal, citations, .. })) => {
                let content = screen.redact_blocked_in(&text, &personal).into_owned();
                self.personal.extend(personal);
                self.citations.extend(citations);
                content
            }
        };
        self.push(json!({"role": "tool", "tool_call_id": call["id"], "content": content}));
        self.tools_run.push(summary.clone());
        Ok(summary)
    }

    /// Providers refuse a history with arguments that do not parse.
    fn blank_arguments(&mut self, id: &Value) {
        let last = self
            .request
            .messages_mut()
            .into_iter()
            .flatten()
            .rev()
            .find_map(|message| message.get_mut("tool_calls")?.as_array_mut());
        last.into_iter()
            .flatten()
            .filter(|call| call["id"] == *id)
            .for_each(|call| call["function"]["arguments"] = "{}".into());
    }

    async fn find_tools(&mut self, query: &str) -> Result<Output, ApiError> {
        let desk =
            self.gateway.records.desk(self.gateway.records.authenticator.refresh(&self.caller).await?, true).await?;
        let found = shortlist(&desk.tools(), query, FOUND_AT_ONCE);
        let value = json!({"now_available": Vec::from_iter(found.iter().map(Tool::name))});
        self.found.retain(|earlier| !found.contains(earlier));
        self.found.splice(..0, found);
        Ok(Output { value, ..Output::default() })
    }

    /// The reply's `portaria` object.
    fn extension(&self) -> Value {
        json!({"citations": self.citations, "tools": self.tools_run, "rounds": self.rounds, "stopped": self.stopped})
    }

    fn finish_reason<'a>(&self, turn: &'a Turn, calls_for_client: &[Value]) -> &'a str {
        match turn.finish_reason.as_str() {
            _ if self.stopped.is_some() => "length",
            _ if !calls_for_client.is_empty() => "tool_calls",
            "" | "tool_calls" => "stop",
            own => own,
        }
    }
}

fn finder() -> Definition {
    Definition {
        name: FIND_TOOLS.to_owned(),
        description: "Get more tools on business records, when none that you have fits.".to_owned(),
        parameters: json!({"type": "object", "required": ["query"], "properties": {"query": {"type": "string", "description": "What you need to do"}}}),
        only_reads: true,
    }
}

fn add_counts(total: &mut Value, more: &Value) {
    for (name, value) in more.as_object().into_iter().flatten() {
        match (value, &total[name]) {
            (Value::Number(count), Value::Null | Value::Number(_)) if count.is_u64() => {
                total[name] = total[name].as_u64().unwrap_or(0).saturating_add(count.as_u64().unwrap_or(0)).into();
            }
            (Value::Object(_), Value::Null | Value::Object(_)) => add_counts(&mut total[name], value),
            _ => {}
        }
    }
}
