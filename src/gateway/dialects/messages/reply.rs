use serde_json::{Value, json};

use crate::error::ApiError;
use crate::gateway::dialects::Dialect;
use crate::gateway::dialects::blocks::{Block, Ending, Kind};
use crate::providers::ProviderError;
use crate::store::Id;

pub struct Writer {
    message: Value,
    content: Vec<Value>,
    /// A client that did not ask for thinking takes the first block to be the answer.
    shows_thinking: bool,
    has_broken_call: bool,
}

impl Writer {
    pub fn new(request_id: Id, request: &Value) -> Self {
        let message = json!({
            "id": format!("msg_{}", request_id.uuid().simple()), "type": "message", "role": "assistant", "model": request["model"],
            "content": [], "stop_reason": null, "stop_sequence": null, "usage": {"input_tokens": 0, "output_tokens": 0},
        });
        Self {
            message,
            content: Vec::new(),
            has_broken_call: false,
            shows_thinking: request["thinking"]["type"].as_str().is_some_and(|kind| kind != "disabled"),
        }
    }

    fn event(&self, block: &Block, kind: &str, field: &str, value: Value) -> Option<Value> {
        let mut event = json!({"type": kind, "index": self.content.len()});
        if !value.is_null() {
            event[field] = value;
        }
        (self.shows_thinking || block.kind != Kind::Reasoning).then_some(event)
    }
}

fn content_block(block: &Block, text: &str, signature: &str) -> Value {
    match block.kind {
        Kind::Reasoning => json!({"type": "thinking", "thinking": text, "signature": signature}),
        Kind::Text | Kind::Refusal => json!({"type": "text", "text": text}),
        Kind::Call { .. } => {
            let input = serde_json::from_str::<Value>(text).ok().filter(Value::is_object);
            json!({"type": "tool_use", "id": block.id, "name": block.name, "input": input.unwrap_or_else(|| json!({}))})
        }
    }
}

impl Dialect for Writer {
    fn start(&mut self, extension: &Value, events: &mut Vec<Value>) {
        if !extension.is_null() {
            self.message["portaria"] = extension.clone();
        }
        events.push(json!({"type": "message_start", "message": self.message}));
    }

    fn open(&mut self, block: &Block, events: &mut Vec<Value>) {
        events.extend(self.event(block, "content_block_start", "content_block", content_block(block, "", "")));
    }

    fn extend(&mut self, block: &Block, text: &str, events: &mut Vec<Value>) {
        let delta = match block.kind {
            Kind::Reasoning => json!({"type": "thinking_delta", "thinking": text}),
            Kind::Text | Kind::Refusal => json!({"type": "text_delta", "text": text}),
            Kind::Call { .. } => json!({"type": "input_json_delta", "partial_json": text}),
        };
        events.extend(self.event(block, "content_block_delta", "delta", delta));
    }

    fn close(&mut self, block: &Block, events: &mut Vec<Value>) {
        if block.kind == Kind::Reasoning && !block.id.is_empty() {
            events.extend(self.event(
                block,
                "content_block_delta",
                "delta",
                json!({"type": "signature_delta", "signature": block.id}),
            ));
        }
        if let Some(event) = self.event(block, "content_block_stop", "", Value::Null) {
            events.push(event);
            self.content.push(content_block(block, &block.text, &block.id));
        }
        if matches!(block.kind, Kind::Call { .. })
            && !serde_json::from_str::<Value>(&block.text).is_ok_and(|input| input.is_object())
        {
            self.has_broken_call = true;
        }
    }

    async fn finish(&mut self, ending: &Ending, events: &mut Vec<Value>) -> Result<Value, ApiError> {
        let stop_reason = match ending.finish_reason.as_str() {
            "length" => "max_tokens",
            // A block has no way to hold them, and an empty input would be a call that the model did not make.
            _ if self.has_broken_call => {
                return Err(ProviderError::Garbled("a tool call's arguments are not a JSON object".into()).into());
            }
            "tool_calls" => "tool_use",
            "content_filter" => "refusal",
            _ if ending.stop_sequence.is_string() => "stop_sequence",
            _ => "end_turn",
        };
        let (read, written) = (
            ending.tokens("/prompt_tokens_details/cached_tokens"),
            ending.tokens("/prompt_tokens_details/cache_write_tokens"),
        );
        let usage = json!({
            "input_tokens": ending.tokens("/prompt_tokens").saturating_sub(read).saturating_sub(written),
            "cache_read_input_tokens": read,
            "cache_creation_input_tokens": written,
            "output_tokens": ending.tokens("/completion_tokens"),
            "output_tokens_details": {"thinking_tokens": ending.tokens("/completion_tokens_details/reasoning_tokens")},
        });
        let mut last = json!({"type": "message_delta", "delta": {"stop_reason": stop_reason, "stop_sequence": ending.stop_sequence}, "usage": usage});
        ending.extension.iter().for_each(|extension| last["portaria"] = extension.clone());
        events.push(last);
        events.push(json!({"type": "message_stop"}));
        let mut message = self.message.take();
        message["content"] = std::mem::take(&mut self.content).into();
        (message["stop_reason"], message["stop_sequence"]) = (stop_reason.into(), ending.stop_sequence.clone());
        message["usage"] = usage;
        Ok(message)
    }

    fn fail(&mut self, error: &Value, events: &mut Vec<Value>) {
        let kind = if error["code"] == "provider_timeout" { "timeout_error" } else { "api_error" };
        events.push(
            json!({"type": "error", "error": {"type": kind, "message": error["message"], "code": error["code"]}}),
        );
    }
}
