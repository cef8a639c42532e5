//! Probes. They take no key.

use std::sync::Arc;
use std::sync::atomic::{AtomicBool, Ordering};

use axum::http::StatusCode;
use axum::routing::get;
use axum::{Json, Router};
use serde_json::json;

use crate::error::ApiError;
use crate::knowledge::Knowledge;
use crate::store::Store;

pub fn routes(store: Store, knowledge: Arc<Knowledge>, ready: Arc<AtomicBool>) -> Router {
    let readiness = async move || {
        store.across_tenants().query("SELECT 1").one().await?;
        if !ready.load(Ordering::Acquire) {
            return Err(ApiError::new(
                StatusCode::SERVICE_UNAVAILABLE,
                "starting",
                "the server is still loading its documents",
            ));
        }
        Ok(Json(json!({"status": "ready", "warnings": Vec::from_iter(knowledge.warning())})))
    };
    Router::new().route("/healthz", get(async || Json(json!({"status": "ok"})))).route("/readyz", get(readiness))
}
