//! Privacy as a tenant sees it: what the detectors find in a text.

use axum::routing::post;
use axum::{Json, Router};
use serde::{Deserialize, Serialize};

use crate::access::Caller;
use crate::error::ApiError;
use crate::pii::{self, Kind};
use crate::store::List;
use crate::wire::JsonBody;

#[derive(Deserialize)]
struct Texts {
    texts: Vec<String>,
}

#[derive(Serialize)]
struct Findings {
    spans: Vec<Finding>,
}

/// Offsets are in code points.
#[derive(Serialize)]
struct Finding {
    start: usize,
    end: usize,
    label: Kind,
}

pub fn routes() -> Router {
    Router::new().route("/v1/pii/detect", post(detect))
}

async fn detect(_: Caller, JsonBody(Texts { texts }): JsonBody<Texts>) -> Result<Json<List<Findings>>, ApiError> {
    let found = tokio::task::spawn_blocking(move || texts.iter().map(|text| findings(text)).collect());
    Ok(Json(List::whole(found.await.map_err(ApiError::internal)?)))
}

fn findings(text: &str) -> Findings {
    let (mut bytes, mut code_points) = (0, 0);
    let mut advance_to = |offset: usize| {
        code_points += text[bytes..offset].chars().count();
        bytes = offset;
        code_points
    };
    let spans = pii::detect(text).into_iter().map(|span| Finding {
        start: advance_to(span.start),
        end: advance_to(span.end),
        label: span.kind,
    });
    Findings { spans: spans.collect() }
}
