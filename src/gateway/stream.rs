//! The body of a streamed reply. It owns the upstream response and the call, and is read only as fast as
//! the client reads; when the client goes, dropping it ends the one and settles the other.

use std::convert::Infallible;
use std::sync::Arc;
use std::time::Duration;

use axum::body::Body;
use axum::http::header;
use axum::response::{IntoResponse, Response};
use bytes::Bytes;
use tokio::time::timeout;

use super::call::Call;
use super::relay::{DONE, Relay, write_json};
use super::request::ChatRequest;
use crate::error::ApiError;
use crate::pii::Placeholders;
use crate::providers::{EventSplitter, ProviderError, Upstream};

/// A connection can be used again only if its body was read to the end.
const WAIT_FOR_END_OF_BODY: Duration = Duration::from_millis(100);
const WAIT_FOR_USAGE: Duration = Duration::from_secs(1);

pub fn response(body: Body) -> Response {
    // The last one tells nginx not to hold the stream back.
    let headers = [
        (header::CONTENT_TYPE, "text/event-stream"),
        (header::CACHE_CONTROL, "no-cache"),
        (header::HeaderName::from_static("x-accel-buffering"), "no"),
    ];
    (headers, body).into_response()
}

pub async fn relay(
    answer: reqwest::Response,
    call: Call,
    placeholders: Placeholders,
    request: &ChatRequest,
    upstream: Arc<Upstream>,
) -> Result<Response, ApiError> {
    let content_type = answer.headers().get(header::CONTENT_TYPE).map(|value| value.as_bytes()).unwrap_or_default();
    if content_type.starts_with(b"application/json") || content_type.starts_with(b"text/html") {
        return Err(call.fail(ProviderError::Garbled("it is not an event stream".into())).await);
    }
    let relay = Relay::new(placeholders, request, call.extension(), upstream);
    let pump = Box::new(Pump { answer, splitter: EventSplitter::default(), relay, call: Some(call) });
    let events =
        futures_util::stream::unfold(pump, |mut pump| async { Some((Ok::<_, Infallible>(pump.next().await?), pump)) });
    Ok(response(Body::from_stream(events)))
}

struct Pump {
    answer: reqwest::Response,
    splitter: EventSplitter,
    relay: Relay,
    /// `None` once it is settled.
    call: Option<Call>,
}

impl Pump {
    async fn next(&mut self) -> Option<Bytes> {
        let Some(call) = &mut self.call else {
            if self.relay.saw_done() {
                let _ = timeout(WAIT_FOR_END_OF_BODY, Upstream::next_bytes(&mut self.answer)).await;
            }
            return None;
        };
        let mut out = Vec::new();
        let ending = loop {
            let arriving = Upstream::next_bytes(&mut self.answer);
            let arrived = match (out.is_empty(), self.relay.awaits_usage()) {
                (true, _) => arriving.await,
                (false, false) => return Some(out.into()),
                // Many clients hang up on the finish reason, so it waits for the usage that follows it.
                (false, true) => match timeout(WAIT_FOR_USAGE, arriving).await {
                    Ok(arrived) => arrived,
                    Err(_) => return Some(out.into()),
                },
            };
            out.reserve(arrived.iter().flatten().map(Bytes::len).sum());
            let mut on_event = |data: &[u8]| self.relay.on_event(data, &mut call.progress, &mut out);
            match arrived {
                Ok(Some(bytes)) => match self.splitter.push(&bytes, &mut on_event) {
                    Ok(()) if !self.relay.saw_done() => {}
                    ending => break ending,
                },
                Ok(None) => match self.splitter.finish(&mut on_event) {
                    // An event that does not parse here is one that was cut short.
                    Ok(()) | Err(ProviderError::Garbled(_)) => break self.relay.check_finished(),
                    failure => break failure,
                },
                Err(error) => break self.relay.check_finished().or(Err(error)),
            }
        };
        self.relay.release_all(&mut out);
        // Settled before the last events, so a client that has its answer finds it in the ledger.
        match (self.call.take()?, ending) {
            (call, Ok(())) => {
                call.succeed().await;
                out.extend_from_slice(DONE);
            }
            (call, Err(error)) => write_json(&mut out, &call.fail(error).await.body()),
        }
        Some(out.into())
    }
}
