use std::collections::HashMap;

use serde_json::{Map, Value, json};

use super::{CALL_ID, NAME, SIGNATURE};
use crate::providers::protocol::source::{
    Format, Message, Part, Role, Source, ToolCall, ToolChoice, add_turn, budget_for, effort_for,
};
use crate::providers::protocol::{Chat, without_nulls};
use crate::providers::{ModelFacts, ProviderError};

/// Google's stand-in signature for a call that another model made: `skip_thought_signature_validator`, in base64.
const NO_SIGNATURE: &str = "c2tpcF90aG91Z2h0X3NpZ25hdHVyZV92YWxpZGF0b3I=";
const SETTINGS: [(&str, &str); 7] = [
    ("temperature", "temperature"),
    ("top_p", "topP"),
    ("top_k", "topK"),
    ("n", "candidateCount"),
    ("seed", "seed"),
    ("presence_penalty", "presencePenalty"),
    ("frequency_penalty", "frequencyPenalty"),
];

pub fn request(
    fields: &Map<String, Value>,
    chat: Chat<'_>,
    model: &str,
    cap: Option<u64>,
) -> Result<Value, ProviderError> {
    let source = Source::new(fields, NAME, &SETTINGS.map(|(name, _)| name))?;
    let by_budget = ModelFacts::of(model).is_some_and(|facts| facts.thinks_by_budget);
    let (system, contents) = conversation(source, chat, !model.starts_with("gemini-2"))?;
    let (media_type, schema) = match source.format()? {
        Format::Text => (None, None),
        Format::AnyJson => (Some("application/json"), None),
        Format::Schema(schema) => (Some("application/json"), Some(schema)),
    };
    let mut config = json!({
        "maxOutputTokens": cap.or(chat.max_output),
        "stopSequences": source.stop_sequences(),
        "responseMimeType": media_type,
        "responseJsonSchema": schema,
        "thinkingConfig": thinking(source, by_budget)?,
    });
    for (name, own_name) in SETTINGS {
        // Most models refuse a penalty, even one of zero.
        if !(name.ends_with("_penalty") && source.get(name).as_f64() == Some(0.0)) {
            config[own_name] = source.get(name).clone();
        }
    }

    let functions = source.functions()?;
    let declare = |(_, function): &(&Value, &Value)| {
        without_nulls(
            json!({"name": function["name"], "description": function["description"], "parametersJsonSchema": function["parameters"]}),
        )
    };
    let calling = match source.tool_choice()? {
        None | Some(ToolChoice::Auto) if functions.iter().any(|(_, function)| function["strict"] == true) => {
            Some(json!({"mode": "VALIDATED"}))
        }
        None => None,
        Some(ToolChoice::Auto) => Some(json!({"mode": "AUTO"})),
        Some(ToolChoice::None) => Some(json!({"mode": "NONE"})),
        Some(ToolChoice::Any) => Some(json!({"mode": "ANY"})),
        Some(ToolChoice::Named(name)) => Some(json!({"mode": "ANY", "allowedFunctionNames": [name]})),
    };
    let has_tools = !functions.is_empty();
    Ok(without_nulls(json!({
        "contents": contents,
        "systemInstruction": (!system.is_empty()).then(|| json!({"role": "user", "parts": system})),
        "tools": has_tools.then(|| json!([{"functionDeclarations": functions.iter().map(declare).collect::<Vec<_>>()}])),
        "toolConfig": calling.filter(|_| has_tools).map(|calling| json!({"functionCallingConfig": calling})),
        "generationConfig": Some(without_nulls(config)).filter(|config| *config != json!({})),
    })))
}

/// Results go in one turn, in the order of their calls, since a call with no id is matched by its place.
fn conversation(
    source: Source<'_>,
    chat: Chat<'_>,
    wants_signatures: bool,
) -> Result<(Vec<Value>, Vec<Value>), ProviderError> {
    const AFTER_RESULTS: usize = usize::MAX;
    let messages = source.messages(chat.carried)?;
    let (mut system, mut turns) = (Vec::new(), Vec::<(&str, Vec<(usize, Value)>)>::new());
    let mut calls = HashMap::<&str, (usize, &ToolCall<'_>)>::new();
    for message in &messages {
        let content = message.parts.iter().map(|(part, _)| part_of(part));
        let (role, parts): (_, Vec<_>) = match message.role {
            Role::System => {
                system.extend(content);
                continue;
            }
            Role::User => ("user", content.map(|part| (AFTER_RESULTS, part)).collect()),
            Role::Assistant => {
                calls.extend(message.calls.iter().enumerate().map(|(place, call)| (call.id, (place, call))));
                let own = message
                    .calls
                    .iter()
                    .enumerate()
                    .map(|(place, call)| function_call(call, wants_signatures && place == 0));
                ("model", content.chain(own).map(|part| (AFTER_RESULTS, part)).collect())
            }
            Role::Tool => {
                let unasked = || {
                    ProviderError::Invalid(format!(
                        "{} answers a tool call that no earlier message makes",
                        message.place
                    ))
                };
                let &(place, call) =
                    message.original["tool_call_id"].as_str().and_then(|id| calls.get(id)).ok_or_else(unasked)?;
                let attachments = content.filter(|part| part["text"].is_null()).map(|part| (AFTER_RESULTS, part));
                ("user", [(place, function_response(message, call))].into_iter().chain(attachments).collect())
            }
        };
        add_turn(&mut turns, role, parts);
    }
    let turn = |(role, mut parts): (&str, Vec<(usize, Value)>)| {
        parts.sort_by_key(|(place, _)| *place);
        json!({"role": role, "parts": parts.into_iter().map(|(_, part)| part).collect::<Vec<_>>()})
    };
    Ok((system, turns.into_iter().map(turn).collect()))
}

fn part_of(part: &Part<'_>) -> Value {
    match part {
        Part::Text(text) => json!({"text": text}),
        Part::Inline { media_type, base64 } => json!({"inlineData": {"mimeType": media_type, "data": base64}}),
        Part::ImageUrl(url) => {
            let path = url.split(['?', '#']).next().unwrap_or_default().to_ascii_lowercase();
            let format =
                ["png", "webp", "gif", "heic"].into_iter().find(|format| path.ends_with(format)).unwrap_or("jpeg");
            json!({"fileData": {"fileUri": url, "mimeType": format!("image/{format}")}})
        }
    }
}

fn function_call(call: &ToolCall<'_>, needs_signature: bool) -> Value {
    let from_client = call.original["extra_content"]["google"]["thought_signature"].as_str();
    without_nulls(json!({
        "functionCall": without_nulls(json!({"id": call.material[CALL_ID], "name": call.name, "args": call.arguments})),
        "thoughtSignature": call.material[SIGNATURE].as_str().or(from_client).or(needs_signature.then_some(NO_SIGNATURE)),
    }))
}

fn function_response(message: &Message<'_>, call: &ToolCall<'_>) -> Value {
    let texts =
        message.parts.iter().filter_map(|(part, _)| if let Part::Text(text) = part { Some(&**text) } else { None });
    let field = if message.original["is_error"] == true { "error" } else { "output" };
    let response = json!({field: texts.collect::<Vec<_>>().join("\n")});
    json!({"functionResponse": without_nulls(json!({"id": call.material[CALL_ID], "name": call.name, "response": response}))})
}

fn thinking(source: Source<'_>, by_budget: bool) -> Result<Option<Value>, ProviderError> {
    let thinking = source.get("thinking");
    let effort = source
        .get("reasoning_effort")
        .as_str()
        .or(source.get("effort").as_str())
        .or(effort_for(thinking))
        .or((thinking["type"] == "disabled").then_some("none"));
    let Some(effort) = effort else { return Ok(thinking.is_object().then(|| json!({"includeThoughts": true}))) };
    let budget = budget_for(effort).ok_or_else(|| source.refuse(format_args!("the `reasoning_effort` {effort}")))?;
    Ok(Some(match effort {
        "none" => json!({"thinkingBudget": 0}),
        _ if by_budget => {
            json!({"includeThoughts": true, "thinkingBudget": thinking["budget_tokens"].as_u64().unwrap_or(budget)})
        }
        "max" => json!({"includeThoughts": true, "thinkingLevel": "XHIGH"}),
        _ => json!({"includeThoughts": true, "thinkingLevel": effort.to_uppercase()}),
    }))
}
