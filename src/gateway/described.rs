//! The routes whose bodies pass through as they come, so that no type describes them. Only what is read here is listed.

use serde_json::{Value, json};

use super::request::Retrieval;
use crate::knowledge::Passage;
use crate::routing::Description;

fn model_call(about: &mut Description, mut fields: Value, required: &[&str]) {
    fields["model"] = json!({"type": "string", "description": "A name from /v1/models", "examples": ["extractive"]});
    let schema = json!({"type": "object", "properties": fields, "required": ([&["model"], required].concat())});
    about.takes_json(schema, true);
    about.needs(crate::access::Permission::CallModels);
}

fn answer(about: &mut Description, mut fields: Value, required: &[&str], format: &str) {
    fields["stream"] = json!({"type": ["boolean", "null"]});
    fields["conversation"] = json!({"description": "The id of a stored conversation to continue"});
    let of_agent = json!({"type": "object", "description": "With +agent, the limits of the run"});
    fields["portaria"] = json!({"anyOf": [about.request_schema::<Retrieval>(), of_agent, {"type": "null"}]});
    model_call(about, fields, required);
    let key = json!({"type": "string", "minLength": 1, "maxLength": 255});
    about.takes_header("Idempotency-Key", "The same request again gets the same reply, for a day", key);
    about.takes_header(
        "X-Portaria-Keep-Prompt",
        "`true` puts what the provider saw on the receipt",
        json!({"type": "string"}),
    );
    let citations = json!({"type": "array", "items": about.reply_schema::<Passage>()});
    let own = json!({"type": "object", "properties": {"citations": citations}});
    about.gives_json(json!({"type": "object", "description": format, "properties": {"portaria": own}}));
    about.gives_any(&["text/event-stream"]);
}

fn messages(roles: &[&str]) -> Value {
    let content = json!({"type": ["string", "array", "null"]});
    let message = json!({"type": "object", "properties": {"role": {"type": "string", "examples": roles}, "content": content}, "required": ["role"]});
    json!({"type": "array", "items": message, "minItems": 1, "examples": [[{"role": "user", "content": "How many days of holiday do I get?"}]]})
}

pub fn chat(about: &mut Description) {
    let count = json!({"type": ["integer", "null"], "minimum": 1});
    let messages = messages(&["user", "assistant", "system", "tool"]);
    let fields = json!({"messages": messages, "max_tokens": count, "max_completion_tokens": count, "n": count});
    answer(about, fields, &["messages"], "OpenAI's chat completion");
}

pub fn response(about: &mut Description) {
    let text = json!({"type": ["string", "null"]});
    let fields = json!({"input": {"type": ["string", "array", "null"]}, "instructions": text, "previous_response_id": text, "store": {"type": ["boolean", "null"]}});
    answer(about, fields, &[], "OpenAI's response");
}

pub fn message(about: &mut Description) {
    let fields = json!({"messages": messages(&["user", "assistant"]), "max_tokens": {"type": "integer", "minimum": 1}});
    answer(about, fields, &["messages"], "Anthropic's message");
}

pub fn token_count(about: &mut Description) {
    model_call(about, json!({"messages": messages(&["user", "assistant"])}), &["messages"]);
    about.gives_json(json!({"type": "object", "properties": {"input_tokens": {"type": "integer"}}}));
}

pub fn transcription(about: &mut Description) {
    let text = json!({"type": "string"});
    about.takes_file(json!({"model": text, "language": text, "prompt": text, "response_format": text}), &["model"]);
    about.gives_any(&["application/json", "text/plain", "text/event-stream"]);
}

pub fn speech(about: &mut Description) {
    model_call(about, json!({"input": {"type": "string"}, "voice": {"type": ["string", "object"]}}), &["input"]);
    about.gives_any(&["audio/*"]);
}

pub fn mcp(about: &mut Description) {
    let fields = json!({"jsonrpc": {"const": "2.0"}, "id": {"type": ["integer", "string"]}, "method": {"type": "string", "examples": ["tools/list"]}, "params": {"type": "object"}});
    about.takes_json(json!({"type": "object", "properties": fields, "required": ["jsonrpc", "method"]}), true);
    about.gives_any(&["application/json", "text/event-stream"]);
    about.may_answer("202", "A notification was taken");
    about.may_answer("4XX", "Refused, by Portaria or in MCP's own terms");
}
