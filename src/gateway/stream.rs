//! The body of a streamed reply. It owns the upstream response and the call, and is read only as fast as
//! the client reads; when the client goes, dropping it ends the one and settles the other.

use std::convert::Infallible;
use std::sync::Arc;
use std::time::Duration;

use axum::body::Body;
use axum::http::header;
use axum::response::{IntoResponse, Response};
use bytes::Bytes;

use super::call::Call;
use super::relay::{DONE, Relay, write_json};
use super::request::ChatRequest;
use crate::error::ApiError;
use crate::pii::Placeholders;
use crate::providers::{EventSplitter, ProviderError, Upstream};

/// A connection can be used again only if its body was read to the end.
const WAIT_FOR_END_OF_BODY: Duration = Duration::from_millis(100);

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
    let pump = Box::new(Pump { answer, splitter: EventSplitter::default(), relay, call: Some(call), ending: None });
    let events =
        futures_util::stream::unfold(pump, |mut pump| async { Some((Ok::<_, Infallible>(pump.next().await?), pump)) });
    Ok(response(Body::from_stream(events)))
}

struct Pump {
    answer: reqwest::Response,
    splitter: EventSplitter,
    relay: Relay,
    call: Option<Call>,
    ending: Option<Result<(), ProviderError>>,
}

impl Pump {
    async fn next(&mut self) -> Option<Bytes> {
        while self.ending.is_none()
            && let Some(call) = &mut self.call
        {
            let arrived = Upstream::next_bytes(&mut self.answer).await;
            let mut out = Vec::with_capacity(arrived.as_ref().ok().and_then(Option::as_ref).map_or(0, Bytes::len));
            let mut on_event = |data: &[u8]| self.relay.on_event(data, &mut call.progress, &mut out);
            self.ending = match arrived {
                Ok(Some(bytes)) => {
                    self.splitter.push(&bytes, &mut on_event).err().map(Err).or(self.relay.saw_done().then_some(Ok(())))
                }
                Ok(None) => {
                    let last_event = self.splitter.finish(&mut on_event);
                    // An event that does not parse here is one that was cut short.
                    Some(
                        last_event
                            .or_else(
                                |error| if matches!(error, ProviderError::Garbled(_)) { Ok(()) } else { Err(error) },
                            )
                            .and(self.relay.check_finished()),
                    )
                }
                Err(error) => Some(self.relay.check_finished().or(Err(error))),
            };
            if self.ending.is_some() {
                self.relay.release_all(&mut out);
            }
            if !out.is_empty() {
                return Some(out.into());
            }
        }
        let Some((call, ending)) = self.call.take().zip(self.ending.take()) else {
            if self.relay.saw_done() {
                let _ = tokio::time::timeout(WAIT_FOR_END_OF_BODY, Upstream::next_bytes(&mut self.answer)).await;
            }
            return None;
        };
        // Settled before the last event, so a client that has its answer finds it in the ledger.
        let mut out = Vec::new();
        match ending {
            Ok(()) => {
                call.succeed().await;
                out.extend_from_slice(DONE);
            }
            Err(error) => write_json(&mut out, &call.fail(error).await.body()),
        }
        Some(out.into())
    }
}
