use serde_json::{Value, json};

use super::stored;
use crate::access::Caller;
use crate::error::ApiError;
use crate::gateway::dialects::Dialect;
use crate::gateway::dialects::blocks::{Block, Ending, Kind};
use crate::store::Timestamp;

const ECHOED: [&str; 9] = [
    "model",
    "instructions",
    "previous_response_id",
    "max_output_tokens",
    "temperature",
    "top_p",
    "reasoning",
    "text",
    "user",
];

pub struct Writer {
    caller: Caller,
    response: Value,
    input: Vec<Value>,
    output: Vec<Value>,
    /// What `file_search` looks for.
    query: Option<String>,
    includes_results: bool,
    sequence: u64,
}

impl Writer {
    pub fn new(caller: &Caller, request: &Value, input: Vec<Value>, query: Option<String>) -> Self {
        let mut response = json!({
            "id": stored::response_id(caller.request_id()), "object": "response", "created_at": Timestamp::now().seconds(),
            "status": "in_progress", "output": [], "error": null, "incomplete_details": null, "usage": null,
            "parallel_tool_calls": true, "tool_choice": "auto", "tools": [], "metadata": {}, "store": true,
        });
        for name in ["parallel_tool_calls", "tool_choice", "tools", "metadata", "store"]
            .into_iter()
            .filter(|name| !request[name].is_null())
            .chain(ECHOED)
        {
            response[name] = request[name].clone();
        }
        let includes_results =
            request["include"].as_array().is_some_and(|names| names.contains(&json!("file_search_call.results")));
        Self { caller: caller.clone(), response, input, output: Vec::new(), query, includes_results, sequence: 0 }
    }

    fn emit(&mut self, events: &mut Vec<Value>, kind: &str, mut event: Value) {
        event["type"] = kind.into();
        event["sequence_number"] = self.sequence.into();
        self.sequence += 1;
        events.push(event);
    }

    /// An event about the item that is being written.
    fn emit_of_item(&mut self, events: &mut Vec<Value>, kind: &str, item_id: &str, mut event: Value) {
        event["output_index"] = self.output.len().into();
        if event["item"].is_null() {
            event["item_id"] = item_id.into();
        }
        self.emit(events, &format!("response.{kind}"), event);
    }

    fn item_id(&self, prefix: &str) -> String {
        stored::item_id(prefix, self.caller.request_id(), self.output.len())
    }

    fn id_of(&self, block: &Block) -> String {
        self.item_id(match block.kind {
            Kind::Reasoning => "rs",
            Kind::Text | Kind::Refusal => "msg",
            Kind::Call { .. } => "fc",
        })
    }

    /// `part` is `None` for an item that has only just begun.
    fn item(&self, block: &Block, part: Option<Value>) -> Value {
        let (id, status) = (self.id_of(block), if part.is_some() { "completed" } else { "in_progress" });
        match block.kind {
            Kind::Reasoning => json!({"id": id, "type": "reasoning", "summary": Vec::from_iter(part)}),
            Kind::Text | Kind::Refusal => {
                json!({"id": id, "type": "message", "role": "assistant", "status": status, "content": Vec::from_iter(part)})
            }
            Kind::Call { .. } => {
                let arguments = if part.is_some() { block.text.as_str() } else { "" };
                json!({"id": id, "type": "function_call", "status": status, "call_id": block.id, "name": block.name, "arguments": arguments})
            }
        }
    }

    /// One for each `[n]` in the text that is the number of a passage. Its index counts code points.
    fn annotations(&self, text: &str) -> Vec<Value> {
        let Some(citations) = self.response["portaria"]["citations"].as_array() else { return Vec::new() };
        let marks = text.char_indices().enumerate().filter(|(_, (_, letter))| *letter == '[');
        let annotation = |(index, (at, _)): (usize, (usize, char))| {
            let digits = text[at + 1..].bytes().take_while(u8::is_ascii_digit).count();
            let number: u64 =
                text[at + 1..][..digits].parse().ok().filter(|_| text[at + 1 + digits..].starts_with(']'))?;
            let citation = citations.iter().find(|citation| citation["number"] == number)?;
            Some(
                json!({"type": "file_citation", "file_id": citation["document_id"], "filename": citation["title"], "index": index}),
            )
        };
        marks.filter_map(annotation).collect()
    }

    fn report_search(&mut self, query: &str, events: &mut Vec<Value>) {
        let id = self.item_id("fs");
        let mut item =
            json!({"id": id, "type": "file_search_call", "status": "in_progress", "queries": [query], "results": null});
        self.emit_of_item(events, "output_item.added", &id, json!({"item": item}));
        for stage in ["in_progress", "searching", "completed"] {
            self.emit_of_item(events, &format!("file_search_call.{stage}"), &id, json!({}));
        }
        item["status"] = "completed".into();
        if self.includes_results {
            let result = |cited: &Value| json!({"file_id": cited["document_id"], "filename": cited["title"], "score": cited["score"], "text": cited["text"]});
            item["results"] =
                self.response["portaria"]["citations"].as_array().into_iter().flatten().map(result).collect();
        }
        self.emit_of_item(events, "output_item.done", &id, json!({"item": item}));
        self.output.push(item);
    }
}

/// The names that a kind of block goes by in events.
struct Names {
    /// Of its part's events and of the part's index. A call has no part.
    part: Option<(&'static str, &'static str)>,
    text_events: &'static str,
    text_field: &'static str,
}

impl Names {
    fn of(block: &Block) -> Self {
        let in_content = Some(("content_part", "content_index"));
        let (part, text_events, text_field) = match block.kind {
            Kind::Reasoning => (Some(("reasoning_summary_part", "summary_index")), "reasoning_summary_text", "text"),
            Kind::Text => (in_content, "output_text", "text"),
            Kind::Refusal => (in_content, "refusal", "refusal"),
            Kind::Call { .. } => (None, "function_call_arguments", "arguments"),
        };
        Self { part, text_events, text_field }
    }

    fn event(&self, field: &str, value: impl Into<Value>) -> Value {
        let mut event = json!({field: value.into()});
        if let Some((_, index)) = self.part {
            event[index] = 0.into();
        }
        if self.text_events == "output_text" && matches!(field, "delta" | "text") {
            event["logprobs"] = json!([]);
        }
        event
    }
}

fn part(block: &Block, text: &str, annotations: &[Value]) -> Value {
    match block.kind {
        Kind::Reasoning => json!({"type": "summary_text", "text": text}),
        Kind::Refusal => json!({"type": "refusal", "refusal": text}),
        Kind::Text | Kind::Call { .. } => json!({"type": "output_text", "text": text, "annotations": annotations}),
    }
}

impl Dialect for Writer {
    fn start(&mut self, extension: &Value, events: &mut Vec<Value>) {
        if !extension.is_null() {
            self.response["portaria"] = extension.clone();
        }
        for kind in ["response.created", "response.in_progress"] {
            self.emit(events, kind, json!({"response": self.response}));
        }
        if let Some(query) = self.query.take() {
            self.report_search(&query, events);
        }
    }

    fn open(&mut self, block: &Block, events: &mut Vec<Value>) {
        let (id, names) = (self.id_of(block), Names::of(block));
        self.emit_of_item(events, "output_item.added", &id, json!({"item": self.item(block, None)}));
        if let Some((name, _)) = names.part {
            self.emit_of_item(events, &format!("{name}.added"), &id, names.event("part", part(block, "", &[])));
        }
    }

    fn extend(&mut self, block: &Block, text: &str, events: &mut Vec<Value>) {
        let names = Names::of(block);
        self.emit_of_item(
            events,
            &format!("{}.delta", names.text_events),
            &self.id_of(block),
            names.event("delta", text),
        );
    }

    fn close(&mut self, block: &Block, events: &mut Vec<Value>) {
        let (id, names) = (self.id_of(block), Names::of(block));
        let annotations = if block.kind == Kind::Text { self.annotations(&block.text) } else { Vec::new() };
        for (index, annotation) in annotations.iter().enumerate() {
            let event = json!({"content_index": 0, "annotation_index": index, "annotation": annotation});
            self.emit_of_item(events, "output_text.annotation.added", &id, event);
        }
        let whole = part(block, &block.text, &annotations);
        self.emit_of_item(
            events,
            &format!("{}.done", names.text_events),
            &id,
            names.event(names.text_field, block.text.as_str()),
        );
        if let Some((name, _)) = names.part {
            self.emit_of_item(events, &format!("{name}.done"), &id, names.event("part", whole.clone()));
        }
        let item = self.item(block, Some(whole));
        self.emit_of_item(events, "output_item.done", &id, json!({"item": item}));
        self.output.push(item);
    }

    async fn finish(&mut self, ending: &Ending, events: &mut Vec<Value>) -> Result<Value, ApiError> {
        let cut_by = match ending.finish_reason.as_str() {
            "length" => Some("max_output_tokens"),
            "content_filter" => Some("content_filter"),
            _ => None,
        };
        let status = if cut_by.is_some() { "incomplete" } else { "completed" };
        let (input, output) = (ending.tokens("/prompt_tokens"), ending.tokens("/completion_tokens"));
        self.response["usage"] = json!({
            "input_tokens": input,
            "input_tokens_details": {
                "cached_tokens": ending.tokens("/prompt_tokens_details/cached_tokens"),
                "cache_write_tokens": ending.tokens("/prompt_tokens_details/cache_write_tokens"),
            },
            "output_tokens": output,
            "output_tokens_details": {"reasoning_tokens": ending.tokens("/completion_tokens_details/reasoning_tokens")},
            "total_tokens": input.saturating_add(output),
        });
        ending.extension.iter().for_each(|extension| self.response["portaria"] = extension.clone());
        self.response["status"] = status.into();
        self.response["incomplete_details"] = json!(cut_by.map(|reason| json!({"reason": reason})));
        self.response["output"] = self.output.clone().into();
        if self.response["store"] != false {
            stored::save(&self.caller, std::mem::take(&mut self.input), &self.response).await?;
        }
        self.emit(events, &format!("response.{status}"), json!({"response": self.response}));
        Ok(self.response.take())
    }

    /// The SDKs raise on an event that has an `error` of its own.
    fn fail(&mut self, error: &Value, events: &mut Vec<Value>) {
        self.emit(
            events,
            "error",
            json!({"code": error["code"], "message": error["message"], "param": null, "error": error}),
        );
        self.response["status"] = "failed".into();
        self.response["error"] = json!({"code": "server_error", "message": error["message"]});
        self.response["output"] = self.output.clone().into();
        self.emit(events, "response.failed", json!({"response": self.response}));
    }
}
