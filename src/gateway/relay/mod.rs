//! The restore step for a stream: the provider's chunks in, the client's out. No I/O.
//! A chunk that needs no change, which is nearly every one, is passed on as the bytes it came in.

mod chunk;
mod pattern;

use std::borrow::Cow;
use std::collections::BTreeMap;
use std::sync::Arc;

use serde_json::value::RawValue;
use serde_json::{Value, json};

use super::progress::Progress;
use super::request::ChatRequest;
use crate::pii::{Placeholders, Restorer, Syntax};
use crate::providers::{ProviderError, Upstream};
use chunk::{Channel, Choice, Chunk, Delta};
use pattern::Pattern;

pub const DONE: &[u8] = b"data: [DONE]\n\n";

pub struct Relay {
    placeholders: Placeholders,
    content_syntax: Syntax,
    wants_usage_chunk: bool,
    choices: u64,
    /// Goes on the first chunk that has a choice.
    extension: Option<Value>,
    upstream: Arc<Upstream>,
    restorers: BTreeMap<(u32, Channel), Restorer>,
    /// By choice and index: whether it is a function's and has had no arguments yet.
    tool_calls: BTreeMap<(u32, u32), bool>,
    finished: BTreeMap<u32, bool>,
    /// Lends its id and model to the chunks that release held text.
    first_chunk: Vec<u8>,
    /// Of the last chunk that was only text, with the restorer that it went to.
    pattern: Option<(Pattern, (u32, Channel))>,
    saw_done: bool,
}

impl Relay {
    pub fn new(
        placeholders: Placeholders,
        request: &ChatRequest,
        extension: Option<Value>,
        upstream: Arc<Upstream>,
    ) -> Self {
        Self {
            placeholders,
            content_syntax: request.content_syntax,
            wants_usage_chunk: request.wants_usage_chunk,
            choices: request.choices,
            extension,
            upstream,
            restorers: BTreeMap::new(),
            tool_calls: BTreeMap::new(),
            finished: BTreeMap::new(),
            first_chunk: Vec::new(),
            pattern: None,
            saw_done: false,
        }
    }

    pub fn saw_done(&self) -> bool {
        self.saw_done
    }

    /// Whether all that can still come is the usage.
    pub fn awaits_usage(&self) -> bool {
        self.finished.len() as u64 >= self.choices && self.check_finished().is_ok()
    }

    /// Without `[DONE]`, an answer is whole only if every choice gave a finish reason.
    pub fn check_finished(&self) -> Result<(), ProviderError> {
        let whole = self.saw_done || (!self.finished.is_empty() && self.finished.values().all(|&finished| finished));
        if whole { Ok(()) } else { Err(ProviderError::BrokeOff("the stream ended before the answer did".into())) }
    }

    pub fn on_event(&mut self, data: &[u8], progress: &mut Progress, out: &mut Vec<u8>) -> Result<(), ProviderError> {
        self.saw_done |= data == b"[DONE]";
        if self.saw_done || self.relay_by_pattern(data, progress, out) {
            return progress.check_bounds(0);
        }
        let garbled = || ProviderError::Garbled("an event is not a chunk".into());
        let text = std::str::from_utf8(data).map_err(|_| garbled())?;
        let chunk: Chunk<'_> = serde_json::from_str(text).ok().filter(|_| text.starts_with('{')).ok_or_else(garbled)?;
        let (mut edits, mut released) = (Vec::new(), Vec::new());
        for (place, choice) in chunk.choices.iter().flatten().enumerate() {
            self.restore_choice(place, choice, progress, &mut edits, &mut released);
            progress.check_bounds(self.finished.len())?;
        }
        if let Some(usage) = &chunk.usage {
            progress.note_usage(usage);
        }
        // Some servers send the error object bare.
        if let Some(error) = chunk.error.as_ref().or(chunk.message.as_ref().filter(|_| chunk.choices.is_none())) {
            return Err(ProviderError::Reported(self.upstream.describe(error)));
        }
        if let Some((choice, channel, raw)) = chunk.only_text() {
            let padding = chunk.obfuscation.map(RawValue::get);
            self.pattern = Pattern::of(text, raw.get(), padding).map(|pattern| (pattern, (choice, channel)));
        }
        let (choices, hide_usage) =
            (chunk.choices.unwrap_or_default(), chunk.usage.is_some() && !self.wants_usage_chunk);
        if choices.is_empty() {
            if !hide_usage {
                write_raw(out, data);
            }
            return Ok(());
        }
        if self.first_chunk.is_empty() {
            self.first_chunk = data.to_vec();
        }

        if edits.is_empty() && released.is_empty() && !hide_usage && self.extension.is_none() {
            write_raw(out, data);
            return Ok(());
        }

        let mut chunk: Value = serde_json::from_str(text).map_err(|_| garbled())?;
        for (pointer, restored) in edits {
            if let Some(slot) = chunk.pointer_mut(&pointer) {
                *slot = restored.into();
            }
        }
        if let Some(fields) = chunk.as_object_mut() {
            fields.extend(self.extension.take().map(|extension| ("portaria".to_owned(), extension)));
            fields.retain(|name, _| !(hide_usage && name == "usage"));
        }
        if !released.is_empty() {
            // The chunk's own text, then what was held back, and only then its finish reason.
            let with_choices = chunk.get_mut("choices").and_then(Value::as_array_mut).into_iter().flatten();
            let own = with_choices.filter_map(|choice| {
                Some((
                    choice["index"].as_u64().unwrap_or(0) as u32,
                    std::mem::replace(choice.get_mut("delta")?, json!({})),
                ))
            });
            self.write_deltas(out, own.filter(|(_, delta)| *delta != json!({})).chain(released).collect());
        }
        write_json(out, &chunk);
        Ok(())
    }

    /// For the end of the stream, however it ends.
    pub fn release_all(&mut self, out: &mut Vec<u8>) {
        let released = self.release(|_| true);
        self.write_deltas(out, released);
    }

    /// False if the chunk has to be parsed.
    fn relay_by_pattern(&mut self, data: &[u8], progress: &mut Progress, out: &mut Vec<u8>) -> bool {
        let Some((pattern, key)) = &self.pattern else { return false };
        let (Some((before, text, after)), Some(restorer)) = (pattern.split(data), self.restorers.get_mut(key)) else {
            return false;
        };
        progress.output.push(text);
        match restorer.push(&self.placeholders, text) {
            Cow::Borrowed(_) => write_raw(out, data),
            Cow::Owned(restored) => {
                write_raw(out, &[before, Value::from(restored).to_string().as_bytes(), after].concat())
            }
        }
        true
    }

    fn restore_choice(
        &mut self,
        place: usize,
        choice: &Choice<'_>,
        progress: &mut Progress,
        edits: &mut Vec<(String, String)>,
        released: &mut Vec<(u32, Value)>,
    ) {
        let index = choice.index.unwrap_or(0);
        for (position, call) in (0..).zip(choice.delta.iter().flat_map(|delta| delta.tool_calls.iter().flatten())) {
            self.tool_calls.entry((index, call.index.unwrap_or(position))).or_insert(call.custom.is_none());
            progress.tool_calls = self.tool_calls.len() as u64;
        }
        for (channel, position, raw) in choice.delta.iter().flat_map(Delta::texts) {
            let Some(text) = chunk::decode(raw) else { continue };
            progress.output.push(&text);
            if let Channel::Tool { index: tool, .. } = channel
                && !text.trim().is_empty()
            {
                self.tool_calls.insert((index, tool), false);
            }
            let syntax = match channel {
                Channel::Field("content") => self.content_syntax,
                Channel::FunctionCall | Channel::Tool { kind: "function", .. } => Syntax::Json,
                Channel::Field(_) | Channel::Tool { .. } => Syntax::Text,
            };
            let restorer = self.restorers.entry((index, channel)).or_insert_with(|| Restorer::new(syntax));
            if let Cow::Owned(restored) = restorer.push(&self.placeholders, &text) {
                edits.push((channel.pointer(place, position), restored));
            }
        }
        let finishes = choice.finishes();
        *self.finished.entry(index).or_default() |= finishes;
        if finishes {
            released.extend(self.release(|choice| choice == index));
            // Clients parse a call's arguments, also those of a tool that has no parameters.
            for (&(_, tool), lacks_arguments) in self.tool_calls.range_mut((index, 0)..=(index, u32::MAX)) {
                if std::mem::take(lacks_arguments) {
                    released.push((
                        index,
                        Channel::Tool { index: tool, kind: "function", field: "arguments" }.delta("{}".into()),
                    ));
                }
            }
        }
    }

    fn release(&mut self, of_choice: impl Fn(u32) -> bool) -> Vec<(u32, Value)> {
        let restorers = self.restorers.iter_mut().filter(|((choice, _), _)| of_choice(*choice));
        let held =
            restorers.map(|(&(choice, channel), restorer)| (choice, channel, restorer.finish(&self.placeholders)));
        held.filter(|(_, _, text)| !text.is_empty())
            .map(|(choice, channel, text)| (choice, channel.delta(text)))
            .collect()
    }

    fn write_deltas(&self, out: &mut Vec<u8>, deltas: Vec<(u32, Value)>) {
        let first = std::cell::LazyCell::new(|| serde_json::from_slice::<Value>(&self.first_chunk).unwrap_or_default());
        for (index, delta) in deltas {
            let choices = [json!({"index": index, "delta": delta, "finish_reason": null})];
            write_json(
                out,
                &json!({"id": first["id"], "object": first["object"], "created": first["created"], "model": first["model"], "choices": choices}),
            );
        }
    }
}

fn write_raw(out: &mut Vec<u8>, data: &[u8]) {
    [b"data: ", data, b"\n\n"].into_iter().for_each(|part| out.extend_from_slice(part));
}

pub fn write_json(out: &mut Vec<u8>, event: &Value) {
    write_raw(out, event.to_string().as_bytes());
}
