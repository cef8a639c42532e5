//! A chat request. Only the fields that the pipeline acts on are read; the rest pass through as they came.

use std::collections::BTreeSet;

use async_openai::types::chat::Role;
use axum::http::StatusCode;
use schemars::JsonSchema;
use serde::Deserialize;
use serde_json::{Map, Value, json};

use super::agent;
use crate::conversations::text_of;
use crate::error::ApiError;
use crate::knowledge::{EARLIER_QUESTIONS, MAX_TOP_K};
use crate::pii::Syntax;
use crate::providers::arguments_of;
use crate::records::PersonalValues;
use crate::store::Id;
use crate::wire::{Label, ModelName};

pub const RAG_SUFFIX: &str = "+rag";
pub const AGENT_SUFFIX: &str = "+agent";
const MAX_OUTPUT_TOKENS: u64 = 10_000_000;
const MAX_CHOICES: u64 = 128;
const MAX_CONTEXT_TOKENS: u32 = 200_000;

pub struct ChatRequest {
    body: Map<String, Value>,
    /// Without its suffix.
    pub model: String,
    pub retrieval: Option<Retrieval>,
    pub agent: Option<agent::Limits>,
    pub conversation: Option<Id>,
    /// Values that tools have put in the history.
    pub personal: PersonalValues,
    /// The client itself spoke OpenAI's chat format.
    pub is_verbatim: bool,
    pub stream: bool,
    pub wants_usage_chunk: bool,
    pub one_call_at_a_time: bool,
    pub choices: u64,
    pub max_output: Option<u64>,
    pub content_syntax: Syntax,
}

/// The body's `portaria` object.
#[derive(Default, Deserialize, JsonSchema)]
#[serde(deny_unknown_fields)]
pub struct Retrieval {
    rag: Option<bool>,
    pub top_k: Option<u32>,
    pub category: Option<Label>,
    pub context_tokens: Option<u32>,
    pub rerank: Option<bool>,
    /// These two come from a `file_search` tool.
    #[serde(skip)]
    pub documents: Option<BTreeSet<Id>>,
    #[serde(skip)]
    pub least_score: f32,
}

impl ChatRequest {
    pub fn parse(mut body: Map<String, Value>) -> Result<Self, ApiError> {
        let options = body.shift_remove("portaria").filter(|options| !options.is_null());
        let conversation = match body.shift_remove("conversation").unwrap_or_default() {
            Value::Null => None,
            named => {
                let id = named.as_str().or(named["id"].as_str());
                Some(Id::from_client(id.ok_or_else(|| ApiError::invalid("conversation must be a conversation's id"))?))
            }
        };
        let name = body
            .get("model")
            .and_then(Value::as_str)
            .ok_or_else(|| ApiError::invalid("model is required, as a string"))?;
        ModelName::try_from(name.to_owned()).map_err(ApiError::invalid)?;
        let (model, retrieval, agent) = match (name.strip_suffix(RAG_SUFFIX), name.strip_suffix(AGENT_SUFFIX)) {
            (Some(model), _) => (model, Some(options.map(Retrieval::parse).transpose()?.unwrap_or_default()), None),
            (_, Some(model)) => (model, None, Some(options.map(parse_options).transpose()?.unwrap_or_default())),
            (None, None) => {
                let is_wanted = |options: &Retrieval| options.rag != Some(false) || name == super::extractive::MODEL;
                (name, options.map(Retrieval::parse).transpose()?.filter(is_wanted), None)
            }
        };
        if model.contains('+') {
            let message =
                format_args!("the model `{name}` is not known: a name can have one suffix, `+rag` or `+agent`");
            return Err(ApiError::new(StatusCode::NOT_FOUND, "model_not_found", message));
        }
        check_messages(body.get("messages"))?;
        let format = body.get("response_format").and_then(|format| format["type"].as_str());
        Ok(Self {
            model: model.to_owned(),
            retrieval,
            agent,
            conversation,
            personal: Vec::new(),
            is_verbatim: true,
            one_call_at_a_time: body.get("parallel_tool_calls").is_some_and(|flag| flag == false),
            stream: flag("stream", body.get("stream"))?,
            wants_usage_chunk: match body.get("stream_options") {
                None | Some(Value::Null) => false,
                Some(Value::Object(options)) => flag("stream_options.include_usage", options.get("include_usage"))?,
                Some(_) => return Err(ApiError::invalid("stream_options must be an object")),
            },
            // Servers differ in which of each pair they obey, so the worst case is the larger.
            choices: count(&body, "n", MAX_CHOICES)?.max(count(&body, "best_of", MAX_CHOICES)?).unwrap_or(1),
            max_output: count(&body, "max_tokens", MAX_OUTPUT_TOKENS)?.max(count(
                &body,
                "max_completion_tokens",
                MAX_OUTPUT_TOKENS,
            )?),
            content_syntax: if format.is_some_and(|format| format.starts_with("json")) {
                Syntax::Json
            } else {
                Syntax::Text
            },
            body,
        })
    }

    /// For a body that was put in this format here. Its reply is translated too, and that needs the usage.
    pub fn parse_translated(body: Map<String, Value>) -> Result<Self, ApiError> {
        Ok(Self { is_verbatim: false, wants_usage_chunk: true, ..Self::parse(body)? })
    }

    /// A copy for one round of the agent, which needs its usage.
    pub fn for_round(&self, personal: PersonalValues) -> Self {
        Self {
            body: self.body.clone(),
            model: self.model.clone(),
            retrieval: None,
            agent: None,
            personal,
            wants_usage_chunk: true,
            ..*self
        }
    }

    pub fn field(&self, name: &str) -> &Value {
        self.body.get(name).unwrap_or(&Value::Null)
    }

    pub fn fields(&self) -> &Map<String, Value> {
        &self.body
    }

    pub fn set_field(&mut self, name: &str, value: Value) {
        self.body.insert(name.to_owned(), value);
    }

    pub fn offers_tools(&self) -> bool {
        let offers = |list, choice| {
            self.body.get(list).and_then(Value::as_array).is_some_and(|tools| !tools.is_empty())
                && self.body.get(choice).is_none_or(|choice| choice != "none")
        };
        offers("tools", "tool_choice") || offers("functions", "function_call")
    }

    /// The ids of the tool calls in the history, which must be fit to translate.
    pub fn checked_call_ids(&self) -> Result<Vec<String>, ApiError> {
        let mut ids = Vec::new();
        for (index, message) in self.messages().iter().enumerate() {
            for call in message["tool_calls"].as_array().into_iter().flatten() {
                arguments_of(call, &format!("messages[{index}]"))?;
                ids.push(call["id"].as_str().unwrap_or_default().to_owned());
            }
        }
        Ok(ids)
    }

    pub fn last_message_text(&self) -> String {
        self.messages().last().map(text_of).unwrap_or_default()
    }

    /// The text of the user's last message.
    pub fn question(&self) -> Result<String, ApiError> {
        let question = self.messages().iter().rfind(|message| has_role(message, Role::User)).map(text_of);
        question
            .filter(|text| !text.trim().is_empty())
            .ok_or_else(|| ApiError::invalid("searching the documents needs a user message with text"))
    }

    /// The user's few messages before the last, oldest first.
    pub fn earlier_questions(&self) -> Vec<String> {
        let own = self.messages().iter().rev().filter(|message| has_role(message, Role::User));
        let mut texts: Vec<_> = own.skip(1).take(EARLIER_QUESTIONS).map(text_of).collect();
        texts.reverse();
        texts
    }

    pub fn messages_mut(&mut self) -> Option<&mut Vec<Value>> {
        self.body.get_mut("messages")?.as_array_mut()
    }

    /// The body as a provider should get it, less masking and the model.
    pub fn take_body(&mut self) -> Map<String, Value> {
        let mut body = std::mem::take(&mut self.body);
        body.shift_remove("model");
        if self.stream {
            // The ledger needs the usage whether the client wants it or not.
            body.entry("stream_options").or_insert(json!({}))["include_usage"] = true.into();
        }
        body
    }

    fn messages(&self) -> &[Value] {
        self.body.get("messages").and_then(Value::as_array).map_or(&[], Vec::as_slice)
    }
}

impl Retrieval {
    fn parse(options: Value) -> Result<Self, ApiError> {
        let options: Self = parse_options(options)?;
        for (name, value, most) in
            [("top_k", options.top_k, MAX_TOP_K), ("context_tokens", options.context_tokens, MAX_CONTEXT_TOKENS)]
        {
            if value.is_some_and(|value| !(1..=most).contains(&value)) {
                return Err(ApiError::invalid(format_args!("portaria.{name} must be between 1 and {most}")));
            }
        }
        Ok(options)
    }
}

fn parse_options<T: serde::de::DeserializeOwned>(options: Value) -> Result<T, ApiError> {
    serde_path_to_error::deserialize(options).map_err(|error| ApiError::invalid(format_args!("portaria: {error}")))
}

pub fn has_role(message: &Value, role: Role) -> bool {
    Role::deserialize(&message["role"]).is_ok_and(|own| own == role)
}

fn check_messages(messages: Option<&Value>) -> Result<(), ApiError> {
    let messages = messages.and_then(Value::as_array).filter(|messages| !messages.is_empty());
    for (index, message) in
        messages.ok_or_else(|| ApiError::invalid("messages is required, as a list of one or more"))?.iter().enumerate()
    {
        if !message["role"].is_string() {
            return Err(ApiError::invalid(format_args!("messages[{index}] must be an object with a role")));
        }
        if !matches!(message["content"], Value::String(_) | Value::Array(_) | Value::Null) {
            return Err(ApiError::invalid(format_args!(
                "messages[{index}].content must be a string or a list of parts"
            )));
        }
    }
    Ok(())
}

fn flag(name: &str, value: Option<&Value>) -> Result<bool, ApiError> {
    value
        .filter(|value| !value.is_null())
        .map_or(Some(false), Value::as_bool)
        .ok_or_else(|| ApiError::invalid(format_args!("{name} must be true or false")))
}

fn count(body: &Map<String, Value>, name: &str, most: u64) -> Result<Option<u64>, ApiError> {
    let Some(value) = body.get(name).filter(|value| !value.is_null()) else { return Ok(None) };
    let count = value.as_u64().filter(|count| (1..=most).contains(count));
    count.map(Some).ok_or_else(|| ApiError::invalid(format_args!("{name} must be a whole number between 1 and {most}")))
}
