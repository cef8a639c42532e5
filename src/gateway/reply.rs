//! The restore step for a plain call.

use std::borrow::Cow;

use axum::http::header;
use axum::response::{IntoResponse, Response};
use bytes::Bytes;
use serde_json::Value;

use super::call::{Call, Progress};
use super::request::ChatRequest;
use crate::error::ApiError;
use crate::pii::{Placeholders, Restorer, Syntax};
use crate::providers::{ProviderError, Upstream};

/// The fields of a message that the model wrote, as opposed to ids and types.
const GENERATED: [&str; 7] = ["content", "text", "refusal", "reasoning", "reasoning_content", "arguments", "input"];

pub async fn restore(
    answer: reqwest::Response,
    mut call: Call,
    placeholders: &Placeholders,
    request: &ChatRequest,
    upstream: &Upstream,
) -> Result<Response, ApiError> {
    let extension = call.extension();
    let mut restoration = Restoration {
        placeholders,
        content_syntax: request.content_syntax,
        progress: &mut call.progress,
        changed: false,
    };
    match Upstream::read_whole(answer).await.and_then(|body| restoration.apply(body, extension, upstream)) {
        Ok(body) => {
            call.succeed().await;
            Ok(([(header::CONTENT_TYPE, "application/json")], body).into_response())
        }
        Err(error) => Err(call.fail(error).await),
    }
}

struct Restoration<'a> {
    placeholders: &'a Placeholders,
    content_syntax: Syntax,
    progress: &'a mut Progress,
    changed: bool,
}

impl Restoration<'_> {
    fn apply(&mut self, body: Bytes, extension: Option<Value>, upstream: &Upstream) -> Result<Bytes, ProviderError> {
        let mut completion: Value =
            serde_json::from_slice(&body).map_err(|_| ProviderError::Garbled("it is not JSON".into()))?;
        if !completion["error"].is_null() {
            self.progress.note_usage(&completion["usage"]);
            return Err(ProviderError::Reported(upstream.describe(&completion["error"])));
        }
        let choices = completion.get_mut("choices").and_then(Value::as_array_mut);
        for choice in choices.ok_or_else(|| ProviderError::Garbled("it has no choices".into()))? {
            let Some(message) = choice.get_mut("message") else { continue };
            self.progress.tool_calls += message["tool_calls"].as_array().map_or(0, Vec::len) as u64;
            self.visit("message", message);
        }
        self.progress.note_usage(&completion["usage"]);
        if let Some(extension) = extension {
            completion["portaria"] = extension;
            self.changed = true;
        }
        Ok(if self.changed { completion.to_string().into() } else { body })
    }

    fn visit(&mut self, name: &str, value: &mut Value) {
        match value {
            Value::String(text) => {
                if GENERATED.contains(&name) {
                    self.progress.output.push(text);
                }
                let syntax = match name {
                    "arguments" => Syntax::Json,
                    "content" => self.content_syntax,
                    _ => Syntax::Text,
                };
                if let Cow::Owned(restored) = Restorer::whole(syntax, self.placeholders, text) {
                    (*text, self.changed) = (restored, true);
                }
            }
            Value::Array(items) => items.iter_mut().for_each(|item| self.visit(name, item)),
            Value::Object(fields) => fields.iter_mut().for_each(|(name, field)| self.visit(name, field)),
            Value::Null | Value::Bool(_) | Value::Number(_) => {}
        }
    }
}
