//! Chat chunks stream their texts side by side. The other dialects have blocks, one open at a time. No I/O.

use std::collections::VecDeque;

use serde::de::IgnoredAny;
use serde_json::Value;

use super::Dialect;

#[derive(Clone, Copy, PartialEq)]
pub enum Kind {
    Reasoning,
    Text,
    Refusal,
    Call { index: usize },
}

pub struct Block {
    pub kind: Kind,
    /// For a call, its arguments.
    pub text: String,
    /// A call's id, or the signature of reasoning.
    pub id: String,
    pub name: String,
    /// How much of the text has gone out. `None` until it is open.
    sent: Option<usize>,
}

#[derive(Default)]
pub struct Ending {
    pub finish_reason: String,
    pub stop_sequence: Value,
    pub usage: Value,
    /// The `portaria` object, if it came with the finish reason, as an agent's does.
    pub extension: Option<Value>,
}

impl Ending {
    /// A count in the usage, by its JSON pointer. One that is absent is zero.
    pub fn tokens(&self, pointer: &str) -> u64 {
        self.usage.pointer(pointer).and_then(Value::as_u64).unwrap_or(0)
    }
}

#[derive(Default)]
pub struct Blocks {
    /// The first is open, and the others wait for it.
    pending: VecDeque<Block>,
    /// The index and id that the provider gave each call. A call's place here is its `Kind`'s number.
    calls: Vec<(u64, String)>,
    closed_calls: Vec<usize>,
    has_started: bool,
    ending: Ending,
}

impl Blocks {
    /// Takes a chunk, or a whole completion.
    pub fn read(&mut self, chunk: &Value, dialect: &mut impl Dialect, events: &mut Vec<Value>) {
        if chunk["usage"].is_object() {
            self.ending.usage = chunk["usage"].clone();
        }
        let Some(choice) = chunk["choices"].get(0) else { return };
        if !std::mem::replace(&mut self.has_started, true) {
            dialect.start(&chunk["portaria"], events);
        }
        let delta = choice.get("delta").unwrap_or(&choice["message"]);
        let text = |name: &str| delta[name].as_str().filter(|text| !text.is_empty());
        if let Some(reasoning) = text("reasoning_content").or(text("reasoning")) {
            self.block(Kind::Reasoning).text.push_str(reasoning);
        }
        if let Some(signature) = text("reasoning_signature") {
            self.block(Kind::Reasoning).id = signature.to_owned();
        }
        for (kind, name) in [(Kind::Text, "content"), (Kind::Refusal, "refusal")] {
            text(name).into_iter().for_each(|text| self.block(kind).text.push_str(text));
        }
        for (place, call) in (0..).zip(delta["tool_calls"].as_array().into_iter().flatten()) {
            let index =
                self.number_of(call["index"].as_u64().unwrap_or(place), call["id"].as_str().unwrap_or_default());
            if !self.closed_calls.contains(&index) {
                let block = self.block(Kind::Call { index });
                for (own, given) in [(&mut block.id, &call["id"]), (&mut block.name, &call["function"]["name"])] {
                    if own.is_empty() {
                        own.push_str(given.as_str().unwrap_or_default());
                    }
                }
                block.text.push_str(call["function"]["arguments"].as_str().unwrap_or_default());
            }
        }
        if let Some(reason) = choice["finish_reason"].as_str() {
            self.ending.extension = chunk.get("portaria").cloned();
            (self.ending.finish_reason, self.ending.stop_sequence) =
                (reason.to_owned(), choice["stop_sequence"].clone());
        }
        self.advance(false, dialect, events);
    }

    pub fn end(&mut self, dialect: &mut impl Dialect, events: &mut Vec<Value>) -> Ending {
        if !std::mem::replace(&mut self.has_started, true) {
            dialect.start(&Value::Null, events);
        }
        self.advance(true, dialect, events);
        // Some servers say `stop` after a call.
        if !self.closed_calls.is_empty() && matches!(self.ending.finish_reason.as_str(), "stop" | "") {
            self.ending.finish_reason = "tool_calls".into();
        }
        std::mem::take(&mut self.ending)
    }

    /// Some servers give every call the same index, or none, so a new id is a new call.
    fn number_of(&mut self, index: u64, id: &str) -> usize {
        let known = self
            .calls
            .iter()
            .rposition(|(own, own_id)| *own == index && (id.is_empty() || own_id.is_empty() || own_id == id));
        known.unwrap_or_else(|| {
            self.calls.push((index, id.to_owned()));
            self.calls.len() - 1
        })
    }

    /// Reasoning that has its signature is whole.
    fn block(&mut self, kind: Kind) -> &mut Block {
        let place = self
            .pending
            .iter()
            .rposition(|block| block.kind == kind && (kind != Kind::Reasoning || block.id.is_empty()))
            .unwrap_or_else(|| {
                self.pending.push_back(Block {
                    kind,
                    text: String::new(),
                    id: String::new(),
                    name: String::new(),
                    sent: None,
                });
                self.pending.len() - 1
            });
        &mut self.pending[place]
    }

    /// A call stays open until its arguments are whole, since a provider may interleave two.
    fn advance(&mut self, is_over: bool, dialect: &mut impl Dialect, events: &mut Vec<Value>) {
        loop {
            let has_next = self.pending.len() > 1;
            let Some(block) = self.pending.front_mut() else { return };
            let sent = block.sent.replace(block.text.len());
            if sent.is_none() {
                dialect.open(block, events);
            }
            let unsent = &block.text[sent.unwrap_or(0)..];
            if !unsent.is_empty() {
                dialect.extend(block, unsent, events);
            }
            let is_whole = || match block.kind {
                Kind::Call { .. } => {
                    block.text.trim_end().ends_with('}') && serde_json::from_str::<IgnoredAny>(&block.text).is_ok()
                }
                Kind::Reasoning | Kind::Text | Kind::Refusal => true,
            };
            if !(is_over || (has_next && is_whole())) {
                return;
            }
            dialect.close(block, events);
            if let Some(Block { kind: Kind::Call { index }, .. }) = self.pending.pop_front() {
                self.closed_calls.push(index);
            }
        }
    }
}
