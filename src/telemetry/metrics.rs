//! Prometheus metrics of this process.

use std::collections::HashSet;
use std::sync::LazyLock;
use std::sync::atomic::AtomicU64;
use std::time::Duration;

use parking_lot::Mutex;
use prometheus_client::encoding::EncodeLabelSet;
use prometheus_client::metrics::counter::Counter;
use prometheus_client::metrics::family::Family;
use prometheus_client::metrics::histogram::{Histogram, exponential_buckets};
use prometheus_client::registry::Registry;

use super::ModelCall;

/// A model's name is a client's text. It becomes a label once the operator's provider has served it, up to this many.
const MOST_MODELS: usize = 200;

type Histograms<L> = Family<L, Histogram, fn() -> Histogram>;

#[derive(Debug, Clone, PartialEq, Eq, Hash, EncodeLabelSet)]
struct Request {
    route: String,
    status: u16,
}

#[derive(Debug, Clone, PartialEq, Eq, Hash, EncodeLabelSet)]
struct Call {
    operation: &'static str,
    provider: String,
    model: String,
    outcome: &'static str,
}

struct Metrics {
    registry: Registry,
    requests: Histograms<Request>,
    steps: Histograms<[(&'static str, &'static str); 1]>,
    calls: Family<Call, Counter>,
    retries: Family<Call, Counter>,
    input_tokens: Family<Call, Counter>,
    output_tokens: Family<Call, Counter>,
    cost: Family<Call, Counter<f64, AtomicU64>>,
    named_models: Mutex<HashSet<String>>,
}

static METRICS: LazyLock<Metrics> = LazyLock::new(|| {
    fn register<M: prometheus_client::registry::Metric + Clone>(
        registry: &mut Registry,
        name: &str,
        help: &str,
        metric: M,
    ) -> M {
        registry.register(name, help, metric.clone());
        metric
    }
    let mut registry = Registry::with_prefix("portaria");
    let seconds: fn() -> Histogram = || Histogram::new(exponential_buckets(0.0001, 4.0, 12));
    let own = &mut registry;
    Metrics {
        requests: register(
            own,
            "http_request_seconds",
            "Time until the head of a reply",
            Family::new_with_constructor(seconds),
        ),
        steps: register(
            own,
            "step_seconds",
            "Time in each step of the pipeline",
            Family::new_with_constructor(seconds),
        ),
        calls: register(own, "model_calls", "Calls that reached the ledger", Family::default()),
        retries: register(own, "model_retries", "Tries after a call's first", Family::default()),
        input_tokens: register(own, "input_tokens", "Tokens charged as input", Family::default()),
        output_tokens: register(own, "output_tokens", "Tokens charged as output", Family::default()),
        cost: register(own, "cost", "Cost of priced calls, for graphs; the ledger has it exactly", Family::default()),
        named_models: Mutex::default(),
        registry,
    }
});

/// `route` is a pattern, never a client's path.
pub fn count_request(route: &str, status: u16, until_headers: Duration) {
    METRICS.requests.get_or_create(&Request { route: route.to_owned(), status }).observe(until_headers.as_secs_f64());
}

pub fn count_call(call: &ModelCall<'_>) {
    let is_named = call.is_managed && {
        let mut named = METRICS.named_models.lock();
        let is_plain = || call.model.bytes().all(|byte| !matches!(byte, b'"' | b'\\'));
        named.contains(call.model)
            || (call.error_code.is_none()
                && named.len() < MOST_MODELS
                && is_plain()
                && named.insert(call.model.to_owned()))
    };
    let labels = Call {
        operation: call.operation,
        provider: if call.is_managed { call.provider } else { "tenant_key" }.to_owned(),
        model: if is_named { call.model } else { "other" }.to_owned(),
        outcome: call.error_code.unwrap_or("ok"),
    };
    METRICS.calls.get_or_create(&labels).inc();
    METRICS.input_tokens.get_or_create(&labels).inc_by(call.input_tokens);
    METRICS.output_tokens.get_or_create(&labels).inc_by(call.output_tokens);
    METRICS.cost.get_or_create(&labels).inc_by(call.cost.unwrap_or(0.0));
    if call.attempts > 1 {
        METRICS.retries.get_or_create(&labels).inc_by((call.attempts - 1).into());
    }
    for (&step, &micros) in call.step_micros {
        METRICS.steps.get_or_create(&[("step", step)]).observe(Duration::from_micros(micros).as_secs_f64());
    }
}

/// In the OpenMetrics text format.
pub fn render() -> String {
    let mut text = String::new();
    // Writing to a `String` cannot fail.
    let _ = prometheus_client::encoding::text::encode(&mut text, &METRICS.registry);
    text
}
