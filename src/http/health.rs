//! Probes, which take no key, and metrics, which take the root key.

use std::convert::Infallible;
use std::sync::Arc;
use std::sync::atomic::{AtomicBool, Ordering};
use std::time::Duration;

use axum::Json;
use axum::extract::State;
use axum::http::{StatusCode, header};
use axum::response::{IntoResponse, Response};
use serde_json::{Map, Value, json};

use crate::access::Operator;
use crate::error::ApiError;
use crate::knowledge::Knowledge;
use crate::providers::Providers;
use crate::routing::Routes;
use crate::store::{Blobs, Cache, Store};
use crate::telemetry;

const PATIENCE: Duration = Duration::from_secs(3);
/// Anyone may probe, so a verdict serves every probe for this long.
const CHECK_LIFETIME: Duration = Duration::from_millis(500);
/// Without the others a node still serves nearly everything.
const NEEDED: [&str; 3] = ["database", "files", "index"];

pub struct Health {
    pub store: Store,
    pub blobs: Blobs,
    pub knowledge: Arc<Knowledge>,
    pub providers: Arc<Providers>,
    pub ready: Arc<AtomicBool>,
}

struct Probe {
    health: Health,
    checks: Cache<(), Map<String, Value>>,
}

impl Health {
    pub fn routes(self) -> Routes {
        let metrics = async |_: Operator| {
            (
                [(header::CONTENT_TYPE, "application/openmetrics-text; version=1.0.0; charset=utf-8")],
                telemetry::render(),
            )
                .into_response()
        };
        Routes::new()
            .get("/healthz", async || Json(json!({"status": "ok"})), "Whether the process is up")
            .get("/readyz", readiness, "Whether it can serve")
            .also(|about| about.gives::<Value>())
            .get("/metrics", metrics, "Metrics for Prometheus")
            .also(|about| about.gives_any(&["application/openmetrics-text"]))
            .with_state(Arc::new(Probe { health: self, checks: Cache::new(CHECK_LIFETIME) }))
    }

    async fn check_all(&self) -> Map<String, Value> {
        let checks = tokio::join!(
            check("database", async { Some(self.store.across_tenants().query("SELECT 1").one().await.map(drop)) }),
            check("files", async { Some(self.blobs.check().await) }),
            check("index", async { Some(self.knowledge.check_index().await) }),
            check("redis", async {
                Some(self.store.redis()?.is_up().await.then_some(()).ok_or("it is not answering"))
            }),
            check("vault", self.providers.vault.check()),
        );
        <[_; 5]>::from(checks).into_iter().flatten().collect()
    }
}

/// `None` for what is not configured. The cause goes only to the log.
async fn check(
    name: &str,
    probe: impl Future<Output = Option<Result<(), impl std::fmt::Display>>>,
) -> Option<(String, Value)> {
    let failure = match tokio::time::timeout(PATIENCE, probe).await {
        Ok(outcome) => outcome?.err().map(|error| error.to_string()),
        Err(elapsed) => Some(elapsed.to_string()),
    };
    failure.iter().for_each(|cause| tracing::warn!("the check of the {name} failed: {cause}"));
    Some((name.to_owned(), if failure.is_some() { "failing" } else { "ok" }.into()))
}

async fn readiness(State(probe): State<Arc<Probe>>) -> Response {
    let health = &probe.health;
    let Ok(checks) = probe.checks.get_or_load(&(), || async { Ok::<_, Infallible>(health.check_all().await) }).await;
    let failing: Vec<_> = checks.iter().filter(|(_, state)| *state != "ok").map(|(name, _)| name.as_str()).collect();
    let refusal = if failing.iter().any(|name| NEEDED.contains(name)) {
        Some(("dependency_unavailable", format!("not answering: {}", failing.join(", "))))
    } else {
        (!health.ready.load(Ordering::Acquire))
            .then(|| ("starting", "the server is still loading its documents".into()))
    };
    let Some((code, message)) = refusal else {
        let status = if failing.is_empty() { "ready" } else { "degraded" };
        return Json(
            json!({"status": status, "checks": checks, "warnings": Vec::from_iter(health.knowledge.warning())}),
        )
        .into_response();
    };
    let mut body = ApiError::new(StatusCode::SERVICE_UNAVAILABLE, code, message).body();
    body["checks"] = checks.into();
    (StatusCode::SERVICE_UNAVAILABLE, Json(body)).into_response()
}
