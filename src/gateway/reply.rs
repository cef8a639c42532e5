//! A reply in OpenAI's chat format, and the restore step for a plain one.

use std::borrow::Cow;
use std::convert::Infallible;

use axum::body::Body;
use axum::http::header;
use axum::response::{IntoResponse, Response};
use bytes::Bytes;
use futures_util::StreamExt;
use futures_util::stream::BoxStream;
use serde_json::Value;

use super::call::Call;
use super::progress::Progress;
use super::request::ChatRequest;
use crate::error::ApiError;
use crate::pii::{Placeholders, Restorer, Syntax};
use crate::providers::{ProviderError, Route, Translator, Upstream};
use crate::routing::Described;

/// The fields of a message that the model wrote, as opposed to ids and types.
const GENERATED: [&str; 7] = ["content", "text", "refusal", "reasoning", "reasoning_content", "arguments", "input"];

pub enum Reply {
    Json(Bytes),
    /// Server-sent events.
    Events(BoxStream<'static, Bytes>),
}

impl IntoResponse for Reply {
    fn into_response(self) -> Response {
        match self {
            Self::Json(body) => ([(header::CONTENT_TYPE, "application/json")], body).into_response(),
            Self::Events(events) => {
                // The last one tells nginx not to hold the stream back.
                let headers = [
                    (header::CONTENT_TYPE, "text/event-stream"),
                    (header::CACHE_CONTROL, "no-cache"),
                    (header::HeaderName::from_static("x-accel-buffering"), "no"),
                ];
                (headers, Body::from_stream(events.map(Ok::<_, Infallible>))).into_response()
            }
        }
    }
}

pub async fn restore(
    answer: reqwest::Response,
    mut call: Call,
    placeholders: &Placeholders,
    request: &ChatRequest,
    route: &Route,
) -> Result<Reply, ApiError> {
    let (extension, mut translator) = (call.extension(), Translator::for_route(route, request.one_call_at_a_time));
    let mut restoration = Restoration {
        placeholders,
        content_syntax: request.content_syntax,
        progress: &mut call.progress,
        changed: translator.is_some(),
    };
    let restored = Upstream::read_whole(answer).await.and_then(|body| {
        let mut completion = match &mut translator {
            Some(translator) => {
                translator.whole(&body).inspect_err(|_| restoration.progress.note_usage(translator.usage()))?
            }
            None => serde_json::from_slice(&body).map_err(|_| ProviderError::Garbled("it is not JSON".into()))?,
        };
        restoration.apply(&mut completion, extension, &route.upstream)?;
        Ok(if restoration.changed { completion.to_string().into() } else { body })
    });
    match restored {
        Ok(body) => {
            call.succeed_carrying(translator.map(|mut translator| translator.take_material()).unwrap_or_default())
                .await;
            Ok(Reply::Json(body))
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
    fn apply(
        &mut self,
        completion: &mut Value,
        extension: Option<Value>,
        upstream: &Upstream,
    ) -> Result<(), ProviderError> {
        // Noted now in case the answer is refused, and again once its output is counted.
        self.progress.note_usage(&completion["usage"]);
        if !completion["error"].is_null() {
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
        self.progress.check_bounds(0)
    }

    fn visit(&mut self, name: &str, value: &mut Value) {
        match value {
            // Clients parse a call's arguments, also those of a tool that has no parameters.
            Value::String(text) if name == "arguments" && text.trim().is_empty() => {
                (*text, self.changed) = ("{}".into(), true)
            }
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

impl Described for Reply {}
