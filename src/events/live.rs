//! Events as they happen. They are read from the database by their place in the stream, so any node can serve them
//! and a client that comes back misses none.

use std::convert::Infallible;
use std::sync::Arc;
use std::time::Duration;

use axum::extract::State;
use axum::http::HeaderMap;
use axum::response::sse::{Event, KeepAlive, Sse};
use axum::response::{IntoResponse, Response};
use futures_util::{StreamExt, stream};
use tokio_util::sync::CancellationToken;

use super::{Published, seen_by};
use crate::access::{Authenticator, Caller};
use crate::error::ApiError;
use crate::routing::Routes;
use crate::store::{Id, Page};

const BETWEEN_LOOKS: Duration = Duration::from_millis(500);

/// Streams end when `closing` is cancelled, since they never would by themselves.
pub fn live_routes(authenticator: Arc<Authenticator>, closing: CancellationToken) -> Routes {
    Routes::new()
        .get("/v1/events/stream", open, "Follow events live")
        .also(|about| about.gives_any(&["text/event-stream"]))
        .with_state((authenticator, closing))
}

async fn open(
    State((authenticator, closing)): State<(Arc<Authenticator>, CancellationToken)>,
    caller: Caller,
    headers: HeaderMap,
) -> Result<Response, ApiError> {
    let last: i64 = match headers.get("last-event-id") {
        Some(id) => {
            let id = id.to_str().unwrap_or_default();
            // Its place in the stream, or its id in the list.
            let listed = seen_by(&caller).and("id =", Some(Id::from_client(id))).optional().await?;
            let place = id.parse().ok().or(listed.map(|row| row.optional("seq")).transpose()?.flatten());
            place.ok_or_else(|| ApiError::invalid("Last-Event-ID must be the id of an event that has been streamed"))?
        }
        None => {
            let latest = caller.db().query("SELECT MAX(seq) AS seq FROM events WHERE tenant_id = $1");
            latest.one().await?.optional("seq")?.unwrap_or(0)
        }
    };
    let batches = stream::unfold(last, move |mut last| {
        let (authenticator, caller) = (Arc::clone(&authenticator), caller.clone());
        async move { Some((stream::iter(next(&authenticator, &caller, &mut last).await.ok()?), last)) }
    });
    let events = stream::iter([Event::default().id(last.to_string()).comment("open")]).chain(batches.flatten());
    let events = events.map(Ok::<_, Infallible>).take_until(closing.cancelled_owned());
    Ok(([("x-accel-buffering", "no")], Sse::new(events).keep_alive(KeepAlive::new())).into_response())
}

async fn next(authenticator: &Authenticator, caller: &Caller, last: &mut i64) -> Result<Vec<Event>, ApiError> {
    let caller = authenticator.refresh(caller).await?;
    let rows = seen_by(&caller).and("seq >", Some(*last)).page("seq", Page::default()).await?;
    let mut events = Vec::new();
    for row in &rows.data {
        let event = Published::read(row)?;
        *last = row.get("seq")?;
        events
            .push(Event::default().id(last.to_string()).event(&event.kind).data(serde_json::json!(event).to_string()));
    }
    if events.is_empty() {
        tokio::time::sleep(BETWEEN_LOOKS).await;
    }
    Ok(events)
}
