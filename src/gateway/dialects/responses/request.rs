use serde_json::{Map, Value, json};

use crate::error::ApiError;
use crate::gateway::dialects::{copy_present, list, present, refuse_others, text, unserved};

const SAME_IN_CHAT: [&str; 12] = [
    "model",
    "stream",
    "temperature",
    "top_p",
    "user",
    "safety_identifier",
    "prompt_cache_key",
    "prompt_cache_retention",
    "prompt_cache_options",
    "service_tier",
    "portaria",
    "conversation",
];
const READ_HERE: [&str; 16] = [
    "input",
    "instructions",
    "previous_response_id",
    "max_output_tokens",
    "tools",
    "tool_choice",
    "parallel_tool_calls",
    "text",
    "reasoning",
    "store",
    "metadata",
    "include",
    "stream_options",
    "truncation",
    "background",
    "top_logprobs",
];
const MOST_ITEMS: usize = 5000;
/// Reasoning stays on the server, so asking for it encrypted changes nothing.
const INCLUDABLE: [&str; 3] =
    ["file_search_call.results", "reasoning.encrypted_content", "message.input_image.image_url"];

/// Each with its `type`, and a message with a list of parts.
pub fn input_items(input: Value) -> Result<Vec<Value>, ApiError> {
    let mut items = match input {
        Value::Null => Vec::new(),
        Value::String(text) => vec![json!({"role": "user", "content": text})],
        Value::Array(items) if items.len() <= MOST_ITEMS && items.iter().all(Value::is_object) => items,
        _ => {
            return Err(ApiError::invalid(format_args!(
                "input must be a string or a list of up to {MOST_ITEMS} items"
            )));
        }
    };
    for item in &mut items {
        if item["type"].is_null() {
            item["type"] = if item["role"].is_null() { "item_reference" } else { "message" }.into();
        }
        if item["type"] == "message" && item["content"].is_string() {
            item["content"] = match item["role"] == "assistant" {
                true => json!([{"type": "output_text", "text": item["content"].take(), "annotations": []}]),
                false => json!([{"type": "input_text", "text": item["content"].take()}]),
            };
        }
    }
    Ok(items)
}

pub fn to_chat(body: &Value, history: &[Value], input: &[Value]) -> Result<Map<String, Value>, ApiError> {
    refuse_others(body, "", &[&SAME_IN_CHAT[..], &READ_HERE].concat())?;
    refuse_others(&body["reasoning"], "reasoning.", &["effort", "summary", "generate_summary"])?;
    if !body["conversation"].is_null() && !body["previous_response_id"].is_null() {
        return Err(ApiError::invalid("send conversation or previous_response_id, not both"));
    }
    for (name, only) in [("truncation", json!("disabled")), ("background", json!(false)), ("top_logprobs", json!(0))] {
        if !body[name].is_null() && body[name] != only {
            return Err(unserved(format_args!("`{name}` other than {only}")));
        }
    }
    if let Some(other) =
        list(&body["include"], "include")?.iter().find(|name| !INCLUDABLE.iter().any(|known| name == known))
    {
        return Err(unserved(format_args!("{other} in `include`")));
    }
    let mut messages = Vec::new();
    if !body["instructions"].is_null() {
        messages.push(json!({"role": "system", "content": text(body, "instructions", "the request")?}));
    }
    let earlier = history.iter().map(|item| ("an earlier response".to_owned(), item));
    for (place, item) in earlier.chain(input.iter().enumerate().map(|(index, item)| (format!("input[{index}]"), item)))
    {
        add_item(&mut messages, item, &place)?;
    }
    if messages.is_empty() {
        return Err(ApiError::invalid("input is required"));
    }
    let mut tools = Vec::new();
    for (index, tool) in list(&body["tools"], "tools")?.iter().enumerate() {
        let place = format!("tools[{index}]");
        match text(tool, "type", &place)? {
            "file_search" => {}
            "function" => {
                refuse_others(tool, &format!("{place}."), &["type", "name", "description", "parameters", "strict"])?;
                tools.push(json!({"type": "function", "function": without_type(tool)}));
            }
            other => return Err(unserved(format_args!("{place}, of the type `{other}`"))),
        }
    }
    let choice = &body["tool_choice"];
    let tool_choice = match choice["type"].as_str() {
        None => choice.clone(),
        Some("file_search") => Value::Null,
        Some("function") => json!({"type": "function", "function": {"name": text(choice, "name", "tool_choice")?}}),
        Some(other) => return Err(unserved(format_args!("a `tool_choice` of the type `{other}`"))),
    };
    let format = &body["text"]["format"];
    let mut chat = copy_present(body, &SAME_IN_CHAT);
    chat.extend(present(json!({
        "messages": messages,
        "max_tokens": body["max_output_tokens"],
        "reasoning_effort": body["reasoning"]["effort"],
        "verbosity": body["text"]["verbosity"],
        "response_format": if format["type"] == "json_schema" { json!({"type": "json_schema", "json_schema": without_type(format)}) } else { format.clone() },
    })));
    if !tools.is_empty() {
        chat.extend(present(
            json!({"tools": tools, "tool_choice": tool_choice, "parallel_tool_calls": body["parallel_tool_calls"]}),
        ));
    }
    Ok(chat)
}

fn without_type(object: &Value) -> Map<String, Value> {
    let mut fields = present(object.clone());
    fields.shift_remove("type");
    fields
}

/// The text and the calls of one answer are items of their own here, and one message in chat.
fn add_item(messages: &mut Vec<Value>, item: &Value, place: &str) -> Result<(), ApiError> {
    let answer = messages.last_mut().filter(|last| last["role"] == "assistant");
    match (text(item, "type", place)?, answer) {
        ("message", Some(answer)) if item["role"] == "assistant" && answer["tool_calls"].is_array() => {
            let parts_of = |content: Value| match content {
                Value::Array(parts) => parts,
                Value::Null => Vec::new(),
                text => vec![json!({"type": "text", "text": text})],
            };
            let mut parts = parts_of(answer["content"].take());
            parts.extend(parts_of(content(&item["content"], place)?));
            answer["content"] = parts.into();
        }
        ("message", _) => {
            let role = Some(text(item, "role", place)?).filter(|&role| role != "developer").unwrap_or("system");
            messages.push(json!({"role": role, "content": content(&item["content"], place)?}));
        }
        ("function_call", answer) => {
            let function = json!({"name": text(item, "name", place)?, "arguments": text(item, "arguments", place)?});
            let call = json!({"id": text(item, "call_id", place)?, "type": "function", "function": function});
            match answer.map(|answer| &mut answer["tool_calls"]) {
                Some(Value::Array(calls)) => calls.push(call),
                Some(none) => *none = json!([call]),
                None => messages.push(json!({"role": "assistant", "content": null, "tool_calls": [call]})),
            }
        }
        ("function_call_output", _) => {
            messages.push(json!({"role": "tool", "tool_call_id": text(item, "call_id", place)?, "content": content(&item["output"], place)?}));
        }
        // Reasoning that a provider needs comes back by the id of its call, and a search is made anew.
        ("reasoning" | "file_search_call", _) => {}
        (other, _) => return Err(unserved(format_args!("{place}, of the type `{other}`"))),
    }
    Ok(())
}

fn content(content: &Value, place: &str) -> Result<Value, ApiError> {
    let Value::Array(parts) = content else {
        return content.as_str().map(Value::from).ok_or_else(|| {
            ApiError::invalid(format_args!("the content of {place} must be a string or a list of parts"))
        });
    };
    let part = |part: &Value| match text(part, "type", place)? {
        "input_text" | "output_text" => Ok(json!({"type": "text", "text": text(part, "text", place)?})),
        "refusal" => Ok(json!({"type": "text", "text": text(part, "refusal", place)?})),
        "input_image" if part["image_url"].is_string() => Ok(
            json!({"type": "image_url", "image_url": present(json!({"url": part["image_url"], "detail": part["detail"]}))}),
        ),
        "input_file" if part["file_data"].is_string() => Ok(
            json!({"type": "file", "file": present(json!({"filename": part["filename"], "file_data": part["file_data"]}))}),
        ),
        kind @ ("input_image" | "input_file") => Err(unserved(format_args!(
            "the {kind} in {place} by a file's id or URL; send its content, or use file_search"
        ))),
        other => Err(unserved(format_args!("the part of the type `{other}` in {place}"))),
    };
    let parts = parts.iter().map(part).collect::<Result<Vec<_>, _>>()?;
    Ok(match &parts[..] {
        [only] if only["type"] == "text" => only["text"].clone(),
        _ => parts.into(),
    })
}
