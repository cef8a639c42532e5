//! One caller's tools: search, and those on records. The agent, `/v1/tools` and MCP all run them here.

mod lasting;
pub mod mcp;
pub mod routes;
mod shortlist;

use std::sync::Arc;

use serde::Deserialize;
use serde_json::{Map, Value, json};

pub use shortlist::shortlist;

use super::Gateway;
use super::grounding::Citation;
use crate::access::{Caller, Permission};
use crate::audit::{self, Actor, ActorType, Event};
use crate::error::ApiError;
use crate::knowledge::Search;
use crate::pii::Known;
use crate::records::{Desk, PersonalValues, Tool};
use crate::store::Id;
use crate::wire::Label;

const SEARCH: &str = "search";
const MOST_PASSAGES: u32 = 20;

pub struct Definition {
    pub name: String,
    pub description: String,
    pub parameters: Value,
    pub only_reads: bool,
}

impl Definition {
    fn of(tool: &Tool, desk: &Desk) -> Self {
        Self {
            name: tool.name(),
            description: tool.description(),
            parameters: tool.parameters(desk),
            only_reads: tool.only_reads(),
        }
    }

    /// The search, if the caller may use it, and then these.
    pub fn all(desk: &Desk, tools: &[Tool]) -> Vec<Self> {
        let search = desk.caller.holds(Permission::Query).then(|| Self {
            name: SEARCH.to_owned(),
            description: "Search the organisation's documents, such as policies, contracts and manuals.".to_owned(),
            parameters: json!({"type": "object", "required": ["query"], "properties": {
                "query": {"type": "string"},
                "top_k": {"type": "integer", "minimum": 1, "maximum": MOST_PASSAGES},
                "category": {"type": "string"},
            }}),
            only_reads: true,
        });
        search.into_iter().chain(tools.iter().map(|tool| Self::of(tool, desk))).collect()
    }

    pub fn in_chat_format(&self) -> Value {
        json!({"type": "function", "function": {"name": self.name, "description": self.description, "parameters": self.parameters}})
    }
}

pub struct ToolCall {
    pub name: String,
    /// An error if they were not JSON, so that this call is audited too.
    pub arguments: Result<Map<String, Value>, ApiError>,
    /// The model call that asked for it.
    pub round: Option<Id>,
    /// How many passages the model has already been shown.
    pub cited: usize,
}

impl ToolCall {
    pub fn new(name: String, arguments: Result<Map<String, Value>, ApiError>) -> Self {
        Self { name, arguments, round: None, cited: 0 }
    }
}

#[derive(Default)]
pub struct Output {
    pub value: Value,
    /// The personal values in it.
    pub personal: PersonalValues,
    pub citations: Vec<Citation>,
}

/// What the audit trail and the client are told of a call.
pub fn summary(name: &str, result: &Result<Output, ApiError>) -> Map<String, Value> {
    let approval = result.as_ref().ok().and_then(|output| output.value.get("approval_id"));
    let outcome = match (result, approval) {
        (Err(error), _) => error.code(),
        (Ok(_), Some(_)) => "pending_approval",
        (Ok(_), None) => "ok",
    };
    let own = [("tool", name.into()), ("outcome", outcome.into())]
        .into_iter()
        .chain(approval.map(|id| ("approval_id", id.clone())));
    own.map(|(name, value)| (name.to_owned(), value)).collect()
}

#[derive(Deserialize)]
#[serde(deny_unknown_fields)]
struct SearchArguments {
    query: String,
    top_k: Option<u32>,
    category: Option<String>,
}

impl Gateway {
    /// It runs to its end and is audited, even if the client hangs up.
    pub(super) async fn run_tool(self: &Arc<Self>, caller: &Caller, call: ToolCall) -> Result<Output, ApiError> {
        let (gateway, caller) = (Arc::clone(self), caller.clone());
        self.pipeline
            .tasks
            .spawn(async move { gateway.run_and_audit(&caller, call).await })
            .await
            .map_err(ApiError::internal)?
    }

    async fn run_and_audit(&self, caller: &Caller, call: ToolCall) -> Result<Output, ApiError> {
        let tool = Tool::all(self.records.catalog).find(|tool| tool.name() == call.name);
        let input = call
            .arguments
            .as_ref()
            .ok()
            .map(|arguments| json!(tool.map_or_else(|| arguments.clone(), |tool| tool.for_audit(arguments))));
        // With the caller's rights as they are now, not as they were when the tool was offered.
        let result = async {
            let (caller, mut output) = (self.records.authenticator.refresh(caller).await?, Output::default());
            match tool {
                Some(tool) => {
                    let desk = self.records.desk(caller, true).await?;
                    output.value = self.records.run_tool(&desk, tool, call.arguments?, &mut output.personal).await?;
                    Ok(output)
                }
                None if call.name == SEARCH => self.search_tool(&caller, call.arguments?, call.cited).await,
                None => Err(ApiError::not_found("tool")),
            }
        };
        let result = Box::pin(result).await;

        let screen = self.pipeline.privacy.screen(caller).await?;
        let input =
            screen.redact_excerpt(&input.unwrap_or_default().to_string(), audit::MAX_TEXT_BYTES, &mut Known::default());
        let (actor, summary) = (Actor { kind: ActorType::Agent, ..caller.actor() }, summary(&call.name, &result));
        let shown = result.iter().flat_map(|output| {
            output.value["data"].as_array().map_or(std::slice::from_ref(&output.value), Vec::as_slice)
        });
        let event = Event::new(actor, "tool.call", "tool_call", caller.request_id()).quoting_within(caller.clearance());
        let event = event
            .with_text("input", input)
            .with("round_id", call.round)
            .with("record_ids", Vec::from_iter(shown.filter_map(|row| row.get("id"))));
        let event = ["tool", "outcome", "approval_id"]
            .into_iter()
            .fold(event, |event, name| event.with(name, summary.get(name)));
        event.commit(caller.db()).await?;
        result
    }

    async fn search_tool(
        &self,
        caller: &Caller,
        arguments: Map<String, Value>,
        cited: usize,
    ) -> Result<Output, ApiError> {
        let permit = caller.permit()?;
        let SearchArguments { query, top_k, category } =
            serde_path_to_error::deserialize(Value::from(arguments)).map_err(ApiError::invalid)?;
        let category = category.and_then(|category| Label::try_from(category).ok());
        let top_k = top_k.unwrap_or(self.rag.top_k).min(MOST_PASSAGES);
        let search =
            Search { query: &query, top_k, category: category.as_ref().map(Label::as_str), ..Search::default() };
        let passages = self.audited_search(&permit, search, "top_k").await?.passages;
        let citations: Vec<_> =
            (cited + 1..).zip(passages).map(|(number, passage)| Citation { number, passage }).collect();
        let shown = citations.iter().map(|Citation { number, passage }| {
            json!({"number": number, "document_id": passage.document_id, "title": passage.title, "page": passage.page, "text": passage.text})
        });
        Ok(Output { value: json!({"data": Vec::from_iter(shown)}), personal: Vec::new(), citations })
    }
}
