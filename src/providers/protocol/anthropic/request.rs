use serde_json::{Map, Value, json};

use super::{CURRENT_VERSION, MATERIAL, NAME, SAMPLING_VERSION};
use crate::providers::protocol::source::{Format, Message, Part, Role, Source, ToolChoice, add_turn, budget_for};
use crate::providers::protocol::{Chat, without_nulls};
use crate::providers::{ModelFacts, ProviderError};

const SMALLEST_BUDGET: u64 = 1024;

/// Also returns the version of the API that the request is written in.
pub fn request<'v>(
    fields: &Map<String, Value>,
    chat: Chat<'_>,
    model: &str,
    cap: Option<u64>,
    pinned_version: Option<&'v str>,
) -> Result<(Map<String, Value>, &'v str), ProviderError> {
    let (source, facts) = (Source::new(fields, NAME, &[])?, ModelFacts::of(model));
    let max_tokens =
        cap.or(chat.max_output).unwrap_or(facts.map_or(ModelFacts::UNKNOWN_OUTPUT, |facts| facts.max_output));
    let (system, messages) = conversation(source, chat)?;
    let (thinking, effort) = thinking(source, facts.is_some_and(|facts| facts.thinks_by_budget), max_tokens)?;
    let format = match source.format()? {
        Format::Text => None,
        Format::AnyJson => return Err(source.refuse("the `response_format` json_object; give it a json_schema")),
        Format::Schema(schema) => Some(json!({"type": "json_schema", "schema": schema})),
    };
    let tool = |(tool, function): (&Value, &Value)| {
        let schema =
            Some(&function["parameters"]).filter(|schema| schema.as_object().is_some_and(|schema| !schema.is_empty()));
        without_nulls(json!({
            "name": function["name"],
            "description": function["description"],
            "input_schema": schema.cloned().unwrap_or_else(|| json!({"type": "object", "properties": {}})),
            "strict": function["strict"].as_bool().filter(|&strict| strict),
            "cache_control": tool["cache_control"],
        }))
    };
    let tools: Vec<_> = source.functions()?.into_iter().map(tool).collect();
    let user = source.get("safety_identifier").as_str().or(source.get("user").as_str());
    let Value::Object(mut body) = without_nulls(json!({
        "model": model,
        "max_tokens": max_tokens,
        "system": (!system.is_empty()).then_some(system),
        "messages": messages,
        "tool_choice": tool_choice(source)?.filter(|_| !tools.is_empty()),
        "tools": (!tools.is_empty()).then_some(tools),
        "thinking": thinking,
        "output_config": (effort.is_some() || format.is_some()).then(|| without_nulls(json!({"effort": effort, "format": format}))),
        "stop_sequences": source.stop_sequences(),
        "metadata": user.map(|user| json!({"user_id": user})),
        "cache_control": source.get("cache_control"),
        "stream": chat.stream.then_some(true),
    })) else {
        return Err(ProviderError::Invalid("the request is not an object".into()));
    };

    let mut version = pinned_version.unwrap_or(CURRENT_VERSION);
    for name in ["temperature", "top_p", "top_k"] {
        let value = source.get(name);
        if value.is_null() || (name != "top_k" && value.as_f64() == Some(1.0)) {
            continue;
        }
        version = pinned_version.unwrap_or(SAMPLING_VERSION);
        if version >= CURRENT_VERSION {
            return Err(source.refuse(format_args!("`{name}` in version {version} of its API")));
        }
        body.insert(name.into(), value.clone());
    }
    Ok((body, version))
}

/// Turns of one side in a row become one, in which tool results come first.
fn conversation(source: Source<'_>, chat: Chat<'_>) -> Result<(Vec<Value>, Vec<Value>), ProviderError> {
    let (mut system, mut turns) = (Vec::new(), Vec::<(&str, Vec<Value>)>::new());
    for message in source.messages(chat.carried)? {
        let content = message
            .parts
            .iter()
            .map(|(part, cache)| block(source, part, cache, &message))
            .collect::<Result<Vec<_>, _>>()?;
        let (role, blocks) = match message.role {
            Role::System => {
                system.extend(content);
                continue;
            }
            Role::User => ("user", content),
            Role::Tool => ("user", vec![tool_result(&message, content)]),
            Role::Assistant => ("assistant", assistant_blocks(&message, content)),
        };
        add_turn(&mut turns, role, blocks);
    }
    let turn = |(role, mut blocks): (&str, Vec<Value>)| {
        blocks.sort_by_key(|block| block["type"] != "tool_result");
        json!({"role": role, "content": blocks})
    };
    Ok((system, turns.into_iter().map(turn).collect()))
}

fn block(
    source: Source<'_>,
    part: &Part<'_>,
    cache_control: &Value,
    message: &Message<'_>,
) -> Result<Value, ProviderError> {
    let mut block = match part {
        Part::Text(text) => json!({"type": "text", "text": text}),
        Part::ImageUrl(url) => json!({"type": "image", "source": {"type": "url", "url": url}}),
        Part::Inline { media_type, base64 } => {
            let kind = match &**media_type {
                "application/pdf" => "document",
                image if image.starts_with("image/") => "image",
                other => return Err(source.refuse(format_args!("the {other} in {}", message.place))),
            };
            json!({"type": kind, "source": {"type": "base64", "media_type": media_type, "data": base64}})
        }
    };
    block["cache_control"] = cache_control.clone();
    Ok(without_nulls(block))
}

fn assistant_blocks(message: &Message<'_>, content: Vec<Value>) -> Vec<Value> {
    // What is kept here is as the provider signed it. The client's copy has been restored and masked again.
    let kept = message.calls.iter().find_map(|call| call.material[MATERIAL].as_array());
    // So that copy goes only where one is needed, which is before a call.
    let thinking = kept
        .or(message.original["thinking_blocks"].as_array().filter(|_| !message.calls.is_empty()))
        .into_iter()
        .flatten()
        .cloned();
    let calls = message.calls.iter().map(|call| {
        without_nulls(json!({
            "type": "tool_use", "id": tool_id(call.id), "name": call.name, "input": call.arguments, "cache_control": call.original["cache_control"],
        }))
    });
    thinking.chain(content).chain(calls).collect()
}

fn tool_result(message: &Message<'_>, content: Vec<Value>) -> Value {
    let original = message.original;
    without_nulls(json!({
        "type": "tool_result",
        "tool_use_id": tool_id(original["tool_call_id"].as_str().unwrap_or_default()),
        "content": (!content.is_empty()).then_some(content),
        "is_error": original["is_error"],
        "cache_control": original["cache_control"],
    }))
}

/// Other providers' ids may hold characters that this one refuses.
fn tool_id(id: &str) -> String {
    id.replace(|letter: char| !letter.is_ascii_alphanumeric() && letter != '-', "_")
}

fn tool_choice(source: Source<'_>) -> Result<Option<Value>, ProviderError> {
    let one_at_a_time = *source.get("parallel_tool_calls") == false;
    let (kind, name) = match source.tool_choice()? {
        None if !one_at_a_time => return Ok(None),
        Some(ToolChoice::None) => return Ok(Some(json!({"type": "none"}))),
        None | Some(ToolChoice::Auto) => ("auto", None),
        Some(ToolChoice::Any) => ("any", None),
        Some(ToolChoice::Named(name)) => ("tool", Some(name)),
    };
    Ok(Some(without_nulls(
        json!({"type": kind, "name": name, "disable_parallel_tool_use": one_at_a_time.then_some(true)}),
    )))
}

/// `thinking`, and the effort for `output_config`.
fn thinking(source: Source<'_>, by_budget: bool, max_tokens: u64) -> Result<(Value, Option<&str>), ProviderError> {
    let (own, effort) = (source.get("thinking"), source.get("reasoning_effort").as_str());
    let Some(effort) = effort.filter(|_| own.is_null()) else {
        return Ok((own.clone(), effort.or(source.get("effort").as_str())));
    };
    match budget_for(effort).ok_or_else(|| source.refuse(format_args!("the `reasoning_effort` {effort}")))? {
        0 => Ok((json!({"type": "disabled"}), None)),
        _ if !by_budget => Ok((json!({"type": "adaptive"}), Some(if effort == "minimal" { "low" } else { effort }))),
        _ if max_tokens <= SMALLEST_BUDGET => {
            Err(source.refuse(format_args!("`reasoning_effort` with a limit of {SMALLEST_BUDGET} tokens or fewer")))
        }
        budget => {
            Ok((json!({"type": "enabled", "budget_tokens": budget.min(max_tokens / 2).max(SMALLEST_BUDGET)}), None))
        }
    }
}
