//! Reads a request in OpenAI's chat format for a translator, and refuses by name what it would leave behind.

use serde_json::{Map, Value, json};

use crate::providers::ProviderError;

/// They change no answer, so a provider that has no place for them goes without.
const HINTS: [&str; 8] = [
    "stream_options",
    "user",
    "safety_identifier",
    "metadata",
    "prompt_cache_key",
    "prompt_cache_retention",
    "prompt_cache_options",
    "cache_control",
];
const READ_BY_ALL: [&str; 16] = [
    "model",
    "messages",
    "stream",
    "max_tokens",
    "max_completion_tokens",
    "temperature",
    "top_p",
    "top_k",
    "stop",
    "tools",
    "tool_choice",
    "response_format",
    "reasoning_effort",
    "thinking",
    "effort",
    "parallel_tool_calls",
];

#[derive(Clone, Copy)]
pub struct Source<'a> {
    fields: &'a Map<String, Value>,
    provider: &'static str,
}

pub struct Message<'a> {
    pub role: Role,
    /// Each with its `cache_control`.
    pub parts: Vec<(Part<'a>, &'a Value)>,
    pub calls: Vec<ToolCall<'a>>,
    pub original: &'a Value,
    /// Where it stands, for an error.
    pub place: String,
}

#[derive(Clone, Copy, PartialEq)]
pub enum Role {
    System,
    User,
    Assistant,
    Tool,
}

pub enum Part<'a> {
    Text(std::borrow::Cow<'a, str>),
    Inline { media_type: std::borrow::Cow<'a, str>, base64: &'a str },
    ImageUrl(&'a str),
}

pub struct ToolCall<'a> {
    pub id: &'a str,
    pub name: &'a str,
    pub arguments: Value,
    /// What its provider attached to it.
    pub material: &'a Value,
    pub original: &'a Value,
}

pub enum ToolChoice<'a> {
    Auto,
    None,
    Any,
    Named(&'a str),
}

pub enum Format<'a> {
    Text,
    AnyJson,
    Schema(&'a Value),
}

impl<'a> Source<'a> {
    /// `also_read` are the fields that this translator reads beyond those that all do.
    pub fn new(
        fields: &'a Map<String, Value>,
        provider: &'static str,
        also_read: &[&str],
    ) -> Result<Self, ProviderError> {
        let source = Self { fields, provider };
        let is_read = |name: &str| READ_BY_ALL.contains(&name) || HINTS.contains(&name) || also_read.contains(&name);
        match fields.iter().find(|(name, value)| !is_read(name) && !is_neutral(name, value)) {
            Some((name, _)) => Err(source.refuse(format_args!("`{name}`"))),
            None => Ok(source),
        }
    }

    pub fn get(self, name: &str) -> &'a Value {
        self.fields.get(name).unwrap_or(&Value::Null)
    }

    pub fn refuse(self, what: impl std::fmt::Display) -> ProviderError {
        ProviderError::Unsupported { provider: self.provider, what: what.to_string() }
    }

    pub fn stop_sequences(self) -> Value {
        match self.get("stop") {
            one @ Value::String(_) => json!([one]),
            many => many.clone(),
        }
    }

    /// Each tool, with its `function`.
    pub fn functions(self) -> Result<Vec<(&'a Value, &'a Value)>, ProviderError> {
        let tools = list(self.get("tools"), "tools")?.iter().enumerate();
        let function = |(place, tool): (usize, &'a Value)| match (tool["type"].as_str(), &tool["function"]) {
            (Some("function"), function) if function["name"].is_string() => Ok((tool, function)),
            (Some("function") | None, _) => {
                Err(ProviderError::Invalid(format!("tools[{place}] must have a type, and a function with a name")))
            }
            (Some(kind), _) => Err(self.refuse(format_args!("tools[{place}], of the type `{kind}`"))),
        };
        tools.map(function).collect()
    }

    pub fn tool_choice(self) -> Result<Option<ToolChoice<'a>>, ProviderError> {
        let choice = self.get("tool_choice");
        Ok(Some(match (choice.as_str(), choice["function"]["name"].as_str()) {
            _ if choice.is_null() => return Ok(None),
            (Some("auto"), _) => ToolChoice::Auto,
            (Some("none"), _) => ToolChoice::None,
            (Some("required"), _) => ToolChoice::Any,
            (_, Some(name)) => ToolChoice::Named(name),
            _ => return Err(self.refuse("this `tool_choice`")),
        }))
    }

    pub fn format(self) -> Result<Format<'a>, ProviderError> {
        let format = self.get("response_format");
        match (format["type"].as_str(), &format["json_schema"]["schema"]) {
            _ if format.is_null() => Ok(Format::Text),
            (Some("text"), _) => Ok(Format::Text),
            (Some("json_object"), _) => Ok(Format::AnyJson),
            (Some("json_schema"), schema @ Value::Object(_)) => Ok(Format::Schema(schema)),
            _ => Err(ProviderError::Invalid(
                "response_format must be text, json_object, or json_schema with a schema".into(),
            )),
        }
    }

    pub fn messages(self, carried: &'a [Value]) -> Result<Vec<Message<'a>>, ProviderError> {
        let (mut carried, mut messages) = (carried.iter(), Vec::new());
        for (index, original) in list(self.get("messages"), "messages")?.iter().enumerate() {
            let place = format!("messages[{index}]");
            let role = match original["role"].as_str().unwrap_or_default() {
                "system" | "developer" => Role::System,
                "user" => Role::User,
                "assistant" => Role::Assistant,
                "tool" => Role::Tool,
                other => return Err(self.refuse(format_args!("{place}, with the role `{other}`"))),
            };
            if let Some(name) = ["function_call", "audio"].into_iter().find(|name| !original[name].is_null()) {
                return Err(self.refuse(format_args!("{place}.{name}")));
            }
            let mut parts = match &original["content"] {
                Value::Array(parts) => parts
                    .iter()
                    .map(|part| Ok((self.part(part, &place)?, &part["cache_control"])))
                    .collect::<Result<_, ProviderError>>()?,
                other => Vec::from_iter(
                    other.as_str().or(original["refusal"].as_str()).map(|text| (Part::Text(text.into()), &Value::Null)),
                ),
            };
            parts.retain(|(part, _)| !matches!(part, Part::Text(text) if text.is_empty()));
            // Neither provider has a field for who is speaking.
            if let (Role::User, Some(name), Some((Part::Text(text), _))) =
                (role, original["name"].as_str(), parts.first_mut())
            {
                *text = format!("{name}: {text}").into();
            }
            let call = |call: &'a Value| {
                let (Some(id), Some(name)) = (call["id"].as_str(), call["function"]["name"].as_str()) else {
                    return Err(self.refuse(format_args!(
                        "a tool call in {place} that is not a function's, with an id and a name"
                    )));
                };
                Ok(ToolCall {
                    id,
                    name,
                    arguments: arguments_of(call, &place)?,
                    material: carried.next().unwrap_or(&Value::Null),
                    original: call,
                })
            };
            let calls = list(&original["tool_calls"], "tool_calls")?.iter().map(call).collect::<Result<_, _>>()?;
            messages.push(Message { role, parts, calls, original, place });
        }
        Ok(messages)
    }

    fn part(self, part: &'a Value, place: &str) -> Result<Part<'a>, ProviderError> {
        let inline = |url: &'a str| {
            let (media_type, base64) = url.strip_prefix("data:")?.split_once(";base64,")?;
            Some(Part::Inline { media_type: media_type.into(), base64 })
        };
        let kind = part["type"].as_str().unwrap_or_default();
        let read = match (kind, &part[kind]) {
            ("text" | "refusal", Value::String(text)) => Some(Part::Text(text.into())),
            // Anything else would pass the tenant's policy as an image.
            ("image_url", image) => match image["url"].as_str().or(image.as_str()) {
                Some(url) if url.starts_with("data:") => inline(url).filter(|_| url.starts_with("data:image/")),
                url => url.map(Part::ImageUrl),
            },
            ("file", file) => file["file_data"].as_str().map(|data| {
                inline(data).unwrap_or(Part::Inline { media_type: "application/pdf".into(), base64: data })
            }),
            ("input_audio", audio) => {
                let format = audio["format"].as_str().unwrap_or("wav");
                audio["data"]
                    .as_str()
                    .map(|base64| Part::Inline { media_type: format!("audio/{format}").into(), base64 })
            }
            _ => None,
        };
        read.ok_or_else(|| self.refuse(format_args!("this part of the type `{kind}` in {place}")))
    }
}

/// Turns of one side in a row become one, and an empty one is left out.
pub fn add_turn<T>(turns: &mut Vec<(&'static str, Vec<T>)>, role: &'static str, parts: Vec<T>) {
    match turns.last_mut() {
        Some((last, earlier)) if *last == role => earlier.extend(parts),
        _ if parts.is_empty() => {}
        _ => turns.push((role, parts)),
    }
}

/// An empty text is how some models call a tool that has no parameters.
pub fn arguments_of(call: &Value, place: &str) -> Result<Value, ProviderError> {
    let arguments = match &call["function"]["arguments"] {
        Value::String(text) if !text.trim().is_empty() => serde_json::from_str(text).ok(),
        Value::String(_) | Value::Null => Some(json!({})),
        other => Some(other.clone()),
    };
    arguments
        .filter(Value::is_object)
        .ok_or_else(|| ProviderError::Invalid(format!("{place} has a tool call whose arguments are not a JSON object")))
}

/// The number of thinking tokens that stands for a level of effort, on models that take a number.
pub fn budget_for(effort: &str) -> Option<u64> {
    Some(match effort {
        "none" => 0,
        "minimal" => 1024,
        "low" => 2048,
        "medium" => 8192,
        "high" | "xhigh" | "max" => 24_576,
        _ => return None,
    })
}

/// The level of effort that stands for Anthropic's `thinking`, if that asks for a certain amount.
pub fn effort_for(thinking: &Value) -> Option<&'static str> {
    Some(match thinking["budget_tokens"].as_u64()? {
        ..4096 => "low",
        4096..16_384 => "medium",
        _ => "high",
    })
}

fn list<'a>(value: &'a Value, name: &str) -> Result<&'a [Value], ProviderError> {
    match value {
        Value::Null => Ok(&[]),
        Value::Array(items) => Ok(items),
        _ => Err(ProviderError::Invalid(format!("{name} must be a list"))),
    }
}

/// A value that asks for what happens anyway.
fn is_neutral(name: &str, value: &Value) -> bool {
    value.is_null()
        || match name {
            "n" => *value == 1,
            "frequency_penalty" | "presence_penalty" | "top_logprobs" => value.as_f64() == Some(0.0),
            "logprobs" | "store" => *value == false,
            "logit_bias" => *value == json!({}),
            "modalities" => *value == json!(["text"]),
            "service_tier" => *value == "auto" || *value == "default",
            "verbosity" => *value == "medium",
            _ => false,
        }
}
