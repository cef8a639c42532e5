//! The parts of a streamed chunk that the relay acts on.

use std::borrow::Cow;

use serde::Deserialize;
use serde_json::value::RawValue;
use serde_json::{Value, json};

/// async-openai's chunk copies every field and refuses values that are newer than it, so this borrows the few that matter.
#[derive(Deserialize)]
pub struct Chunk<'a> {
    #[serde(borrow)]
    pub choices: Option<Vec<Choice<'a>>>,
    pub usage: Option<Value>,
    pub error: Option<Value>,
    pub message: Option<Value>,
    /// OpenAI pads each chunk with random letters.
    pub obfuscation: Option<&'a RawValue>,
}

#[derive(Deserialize)]
pub struct Choice<'a> {
    pub index: Option<u32>,
    #[serde(borrow)]
    pub delta: Option<Delta<'a>>,
    finish_reason: Option<&'a RawValue>,
}

#[derive(Deserialize)]
pub struct Delta<'a> {
    content: Option<&'a RawValue>,
    refusal: Option<&'a RawValue>,
    reasoning: Option<&'a RawValue>,
    reasoning_content: Option<&'a RawValue>,
    #[serde(borrow)]
    function_call: Option<Invocation<'a>>,
    #[serde(borrow)]
    pub tool_calls: Option<Vec<ToolCall<'a>>>,
}

#[derive(Deserialize)]
pub struct ToolCall<'a> {
    pub index: Option<u32>,
    #[serde(borrow)]
    function: Option<Invocation<'a>>,
    #[serde(borrow)]
    pub custom: Option<Invocation<'a>>,
}

#[derive(Deserialize)]
pub struct Invocation<'a> {
    #[serde(borrow, alias = "input")]
    arguments: Option<&'a RawValue>,
}

/// One of the texts that a choice streams side by side.
#[derive(Clone, Copy, PartialEq, Eq, PartialOrd, Ord)]
pub enum Channel {
    Field(&'static str),
    FunctionCall,
    Tool { index: u32, kind: &'static str, field: &'static str },
}

impl<'a> Chunk<'a> {
    /// The choice, channel and text of a chunk that brings one text and nothing else to act on.
    pub fn only_text(&self) -> Option<(u32, Channel, &'a RawValue)> {
        let (Some([choice]), None, None) = (self.choices.as_deref(), &self.usage, &self.error) else { return None };
        let mut texts = choice.delta.as_ref().filter(|delta| delta.tool_calls.is_none())?.texts();
        let (channel, _, text) = texts.next()?;
        (texts.next().is_none() && !choice.finishes()).then_some((choice.index.unwrap_or(0), channel, text))
    }
}

impl Choice<'_> {
    pub fn finishes(&self) -> bool {
        self.finish_reason.is_some_and(|reason| reason.get() != "\"\"")
    }
}

impl Channel {
    /// `position` is the tool call's place in this chunk's list.
    pub fn pointer(self, choice: usize, position: usize) -> String {
        match self {
            Self::Field(name) => format!("/choices/{choice}/delta/{name}"),
            Self::FunctionCall => format!("/choices/{choice}/delta/function_call/arguments"),
            Self::Tool { kind, field, .. } => format!("/choices/{choice}/delta/tool_calls/{position}/{kind}/{field}"),
        }
    }

    pub fn delta(self, text: String) -> Value {
        match self {
            Self::Field(name) => json!({name: text}),
            Self::FunctionCall => json!({"function_call": {"arguments": text}}),
            Self::Tool { index, kind, field } => json!({"tool_calls": [{"index": index, kind: {field: text}}]}),
        }
    }
}

impl<'a> Delta<'a> {
    /// Each as it is written, with its tool call's position.
    pub fn texts(&self) -> impl Iterator<Item = (Channel, usize, &'a RawValue)> {
        let fields = [
            ("content", self.content),
            ("refusal", self.refusal),
            ("reasoning", self.reasoning),
            ("reasoning_content", self.reasoning_content),
        ];
        let function_call = self.function_call.as_ref().map(|call| (Channel::FunctionCall, 0, call.arguments));
        let tools = self.tool_calls.iter().flatten().enumerate().flat_map(|(position, call)| {
            [("function", "arguments", &call.function), ("custom", "input", &call.custom)].map(
                |(kind, field, invocation)| {
                    let channel = Channel::Tool { index: call.index.unwrap_or(position as u32), kind, field };
                    (channel, position, invocation.as_ref().and_then(|invocation| invocation.arguments))
                },
            )
        });
        let all =
            fields.into_iter().map(|(name, raw)| (Channel::Field(name), 0, raw)).chain(function_call).chain(tools);
        all.filter_map(|(channel, position, raw)| Some((channel, position, raw?)))
    }
}

pub fn decode(raw: &RawValue) -> Option<Cow<'_, str>> {
    let quoted = raw.get().strip_prefix('"')?.strip_suffix('"')?;
    if quoted.contains('\\') {
        serde_json::from_str::<String>(raw.get()).ok().map(Cow::from)
    } else {
        Some(quoted.into())
    }
}
