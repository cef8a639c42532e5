//! What chat has no field for keeps Anthropic's name: `thinking`, `effort`, `thinking_blocks`, `cache_control`, `is_error`, `top_k`.

use serde_json::{Map, Value, json};

use crate::error::ApiError;
use crate::gateway::dialects::{copy_present, list, present, refuse_others, text, unserved};

const SAME_IN_CHAT: [&str; 10] = [
    "model",
    "max_tokens",
    "stream",
    "temperature",
    "top_p",
    "top_k",
    "thinking",
    "cache_control",
    "portaria",
    "conversation",
];
const TRANSLATED: [&str; 8] =
    ["messages", "system", "tools", "tool_choice", "stop_sequences", "metadata", "output_config", "service_tier"];

pub fn to_chat(body: &Value) -> Result<Map<String, Value>, ApiError> {
    refuse_others(body, "", &[&SAME_IN_CHAT[..], &TRANSLATED].concat())?;
    refuse_others(&body["output_config"], "output_config.", &["effort", "format"])?;
    if body["service_tier"].as_str().is_some_and(|tier| tier != "auto") {
        return Err(unserved("a `service_tier` other than auto"));
    }
    let mut messages = Vec::new();
    if !body["system"].is_null() {
        add_turn(&mut messages, "system", &body["system"], "system")?;
    }
    for (index, message) in list(&body["messages"], "messages")?.iter().enumerate() {
        let place = format!("messages[{index}]");
        match text(message, "role", &place)? {
            role @ ("user" | "assistant" | "system") => add_turn(&mut messages, role, &message["content"], &place)?,
            _ => return Err(ApiError::invalid(format_args!("{place}.role must be user or assistant"))),
        }
    }
    let tools = list(&body["tools"], "tools")?
        .iter()
        .enumerate()
        .map(|(index, tool)| function(tool, &format!("tools[{index}]")));
    let (tools, choice) = (tools.collect::<Result<Vec<_>, _>>()?, &body["tool_choice"]);
    let tool_choice = match choice["type"].as_str() {
        _ if choice.is_null() || tools.is_empty() => Value::Null,
        Some(same @ ("auto" | "none")) => same.into(),
        Some("any") => "required".into(),
        Some("tool") => json!({"type": "function", "function": {"name": text(choice, "name", "tool_choice")?}}),
        _ => return Err(ApiError::invalid("tool_choice.type must be auto, any, tool or none")),
    };
    let format = Some(&body["output_config"]["format"]).filter(|format| !format.is_null());
    let mut chat = copy_present(body, &SAME_IN_CHAT);
    chat.extend(present(json!({
        "messages": messages,
        "parallel_tool_calls": (choice["disable_parallel_tool_use"] == true && !tools.is_empty()).then_some(false),
        "tools": (!tools.is_empty()).then_some(tools),
        "tool_choice": tool_choice,
        "stop": body["stop_sequences"],
        "user": body["metadata"]["user_id"],
        "effort": body["output_config"]["effort"],
        "response_format": format.map(|format| json!({"type": "json_schema", "json_schema": {"name": "output", "schema": format["schema"]}})),
    })));
    Ok(chat)
}

fn function(tool: &Value, place: &str) -> Result<Value, ApiError> {
    if let Some(kind) = tool["type"].as_str().filter(|&kind| kind != "custom") {
        return Err(unserved(format_args!("{place}, of the type `{kind}`")));
    }
    refuse_others(
        tool,
        &format!("{place}."),
        &["type", "name", "description", "input_schema", "strict", "cache_control", "eager_input_streaming"],
    )?;
    let function = json!({"name": text(tool, "name", place)?, "description": tool["description"], "parameters": tool["input_schema"], "strict": tool["strict"]});
    Ok(present(json!({"type": "function", "function": present(function), "cache_control": tool["cache_control"]}))
        .into())
}

/// Each tool result becomes a message of its own, ahead of the rest of its turn.
fn add_turn(messages: &mut Vec<Value>, role: &str, content: &Value, place: &str) -> Result<(), ApiError> {
    if content.is_string() {
        messages.push(json!({"role": role, "content": content}));
        return Ok(());
    }
    let (mut parts, mut calls, mut thinking) = (Vec::new(), Vec::new(), Vec::new());
    for block in content
        .as_array()
        .ok_or_else(|| ApiError::invalid(format_args!("the content of {place} must be a string or a list of blocks")))?
    {
        match text(block, "type", place)? {
            "tool_use" => calls.push(present(json!({
                "id": text(block, "id", place)?,
                "type": "function",
                "function": {"name": text(block, "name", place)?, "arguments": block["input"].to_string()},
                "cache_control": block["cache_control"],
            }))),
            "tool_result" => messages.push(tool_message(block, place)?),
            // Another provider's reasoning has no signature, and no provider reads it back.
            "thinking" if block["signature"].as_str().is_none_or(str::is_empty) => {}
            "thinking" | "redacted_thinking" => thinking.push(block),
            _ => parts.push(part(block, place)?),
        }
    }
    if !parts.is_empty() || !calls.is_empty() {
        let [parts, calls, thinking] =
            [json!(parts), json!(calls), json!(thinking)].map(|list| Some(list).filter(|list| *list != json!([])));
        messages.push(
            present(json!({"role": role, "content": parts, "tool_calls": calls, "thinking_blocks": thinking})).into(),
        );
    }
    Ok(())
}

fn tool_message(block: &Value, place: &str) -> Result<Value, ApiError> {
    let content = match &block["content"] {
        Value::Array(blocks) => blocks.iter().map(|inner| part(inner, place)).collect::<Result<_, _>>()?,
        other => Value::from(other.as_str().unwrap_or_default()),
    };
    let id = text(block, "tool_use_id", place)?;
    Ok(present(json!({"role": "tool", "tool_call_id": id, "content": content, "is_error": block["is_error"], "cache_control": block["cache_control"]})).into())
}

fn part(block: &Value, place: &str) -> Result<Value, ApiError> {
    let source = &block["source"];
    let data_url = || {
        Ok::<_, ApiError>(format!(
            "data:{};base64,{}",
            text(source, "media_type", place)?,
            text(source, "data", place)?
        ))
    };
    if block["citations"]["enabled"] == true {
        return Err(unserved(format_args!("`citations` in {place}")));
    }
    let mut part = match (text(block, "type", place)?, source["type"].as_str().unwrap_or_default()) {
        ("text", _) => json!({"type": "text", "text": text(block, "text", place)?}),
        ("image", "base64") => json!({"type": "image_url", "image_url": {"url": data_url()?}}),
        ("image", "url") => json!({"type": "image_url", "image_url": {"url": text(source, "url", place)?}}),
        ("document", "base64") => {
            json!({"type": "file", "file": {"filename": "document.pdf", "file_data": data_url()?}})
        }
        ("document", "text") => {
            let lines = [block["title"].as_str(), block["context"].as_str(), Some(text(source, "data", place)?)];
            json!({"type": "text", "text": lines.into_iter().flatten().collect::<Vec<_>>().join("\n\n")})
        }
        (kind, "") => return Err(unserved(format_args!("the block of the type `{kind}` in {place}"))),
        (kind, source) => {
            return Err(unserved(format_args!("the {kind} with a source of the type `{source}` in {place}")));
        }
    };
    part["cache_control"] = block["cache_control"].clone();
    Ok(present(part).into())
}
