//! Metrics and traces. They hold routes, models and figures: never a prompt, a tenant or a person.

mod metrics;
mod traces;

use indexmap::IndexMap;

pub use metrics::{count_request, render};
pub use traces::{RequestSpan, SpanLink, Traces};

use crate::config::ProviderKind;

pub struct ModelCall<'a> {
    pub operation: &'static str,
    pub provider_kind: Option<ProviderKind>,
    pub provider: &'a str,
    pub model: &'a str,
    pub is_managed: bool,
    pub input_tokens: u64,
    pub cached_input_tokens: u64,
    pub output_tokens: u64,
    pub cost: Option<f64>,
    pub error_code: Option<&'static str>,
    pub attempts: u32,
    /// In order. The last has just ended.
    pub step_micros: &'a IndexMap<&'static str, u64>,
    pub parent: Option<SpanLink>,
}

pub fn record_call(call: &ModelCall<'_>) {
    metrics::count_call(call);
    traces::trace_call(call);
}
