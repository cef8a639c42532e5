//! What the model said in one call, put together from a completion or from its chunks. No I/O.
//! The agent reads each round with it, and a conversation each answer.

use serde_json::{Value, json};

use crate::store::Id;

#[derive(Default)]
pub struct Turn {
    pub text: String,
    pub finish_reason: String,
    pub usage: Value,
    /// Each with the index that the provider gave it.
    calls: Vec<(u64, Value)>,
}

impl Turn {
    /// Returns the rest of the delta or message, which is for the client.
    pub fn read(&mut self, chunk: &Value) -> Value {
        if chunk["usage"].is_object() {
            self.usage = chunk["usage"].clone();
        }
        let choice = &chunk["choices"][0];
        if let Some(reason) = choice["finish_reason"].as_str() {
            self.finish_reason = reason.to_owned();
        }
        let mut delta = choice.get("delta").unwrap_or(&choice["message"]).as_object().cloned().unwrap_or_default();
        self.text.push_str(delta.get("content").and_then(Value::as_str).unwrap_or_default());
        for (place, piece) in (0..).zip(delta.shift_remove("tool_calls").iter().filter_map(Value::as_array).flatten()) {
            self.add_piece(piece["index"].as_u64().unwrap_or(place), piece);
        }
        delta.retain(|name, value| name != "role" && !value.is_null() && *value != "");
        delta.into()
    }

    /// Some servers give every call the same index, so a new id is a new call.
    fn add_piece(&mut self, index: u64, piece: &Value) {
        let id = piece["id"].as_str().unwrap_or_default();
        let is_same = |(own, call): &&mut (u64, Value)| *own == index && (id.is_empty() || call["id"] == id);
        let Some((_, call)) = self.calls.iter_mut().rev().find(is_same) else {
            let mut call = piece.as_object().cloned().unwrap_or_default();
            call.retain(|name, value| name != "index" && !value.is_null() && (name != "function" || value.is_object()));
            call.insert(
                "id".into(),
                if id.is_empty() { format!("call_{}", Id::new().uuid().simple()) } else { id.into() }.into(),
            );
            call.entry("type").or_insert("function".into());
            return self.calls.push((index, call.into()));
        };
        for (kind, field) in [("function", "name"), ("function", "arguments"), ("custom", "input")] {
            let known = call[kind][field].as_str().unwrap_or_default();
            if let Some(more) = piece[kind][field].as_str().filter(|_| field != "name" || known.is_empty()) {
                let joined = format!("{known}{more}");
                if !call[kind].is_object() {
                    call[kind] = json!({});
                }
                call[kind][field] = joined.into();
            }
        }
    }

    pub fn calls(&self) -> Vec<Value> {
        self.calls.iter().map(|(_, call)| call.clone()).collect()
    }
}
