//! What the audit record, the receipt and the telemetry will say of a request.

use std::collections::BTreeMap;
use std::sync::Arc;
use std::time::Instant;

use indexmap::IndexMap;
use serde_json::json;

use super::grounding::Citation;
use crate::access::{Caller, Clearance};
use crate::audit::{Event, MAX_TEXT_BYTES};
use crate::config::ProviderKind;
use crate::knowledge::Passage;
use crate::ledger::{Mode, Outcome, Reservation, Settling};
use crate::pii::{Excerpt, Known, Screen};
use crate::telemetry::{self, ModelCall, SpanLink};

#[derive(Clone, Copy)]
pub enum Operation {
    Chat,
    CountTokens,
    Embeddings,
    Transcription,
    Speech,
}

impl Operation {
    /// In the audit trail, and in telemetry.
    fn names(self) -> (&'static str, &'static str) {
        match self {
            Self::Chat => ("chat.completion", "chat"),
            Self::CountTokens => ("tokens.count", "count_tokens"),
            Self::Embeddings => ("embedding.create", "embeddings"),
            Self::Transcription => ("audio.transcription", "transcription"),
            Self::Speech => ("audio.speech", "speech"),
        }
    }
}

pub struct Trace {
    operation: Operation,
    clearance: Clearance,
    span: Option<SpanLink>,
    step_started: Instant,
    step_micros: IndexMap<&'static str, u64>,
    /// `None` when no search was asked for.
    pub citations: Option<Vec<Citation>>,
    pub search_warning: Option<String>,
    pub masked: BTreeMap<String, u32>,
    pub seen: Known,
    pub input: Excerpt,
    pub screen: Arc<Screen>,
    pub attempts: u32,
    /// `None` for a model that runs here.
    pub provider_kind: Option<ProviderKind>,
}

impl Trace {
    pub fn start(caller: &Caller, operation: Operation, text: &str, screen: Arc<Screen>) -> Self {
        Self {
            operation,
            clearance: caller.clearance().clone(),
            span: caller.span(),
            input: Excerpt::new(text, MAX_TEXT_BYTES),
            step_started: Instant::now(),
            step_micros: IndexMap::new(),
            citations: None,
            search_warning: None,
            masked: BTreeMap::new(),
            seen: Known::default(),
            screen,
            attempts: 0,
            provider_kind: None,
        }
    }

    /// Marks the end of a step.
    pub fn step(&mut self, name: &'static str) {
        let started = std::mem::replace(&mut self.step_started, Instant::now());
        self.step_micros.insert(name, (self.step_started - started).as_micros().try_into().unwrap_or(u64::MAX));
    }

    pub fn settle(mut self, reservation: Reservation, outcome: Outcome, output: &str) -> Settling {
        let (action, operation) = self.operation.names();
        if let Some((payee, cost)) = reservation.quote(&outcome.charge) {
            telemetry::record_call(&ModelCall {
                operation,
                provider_kind: self.provider_kind,
                provider: payee.provider,
                model: payee.model,
                is_managed: payee.mode == Mode::Managed,
                input_tokens: outcome.charge.input_tokens,
                cached_input_tokens: outcome.charge.cached_input_tokens,
                output_tokens: outcome.charge.output_tokens,
                cost: cost.map(|cost| cost.roughly()),
                error_code: outcome.error_code,
                attempts: self.attempts,
                step_micros: &self.step_micros,
                parent: self.span,
            });
        }
        let action = if self.citations.is_some() { "rag.query" } else { action };
        let input = self.input.redact(&self.screen, &mut self.seen);
        let output = self.screen.redact_excerpt(output, MAX_TEXT_BYTES, &mut self.seen);
        reservation.settle(outcome, action, |event| {
            let event = event
                .quoting_within(&self.clearance)
                .with_text("input", input)
                .with_text("output", output)
                .with_counts("masked", &self.masked)
                .with("attempts", self.attempts)
                .with_counts("step_micros", &self.step_micros);
            match &self.citations {
                Some(citations) => with_passages(event, citations.iter().map(|citation| &citation.passage)),
                None => event,
            }
        })
    }
}

/// Notes which passages a caller was shown, without their text.
pub fn with_passages<'a>(event: Event, passages: impl Iterator<Item = &'a Passage> + Clone) -> Event {
    let documents: indexmap::IndexSet<_> = passages.clone().map(|passage| passage.document_id).collect();
    let places = passages
        .map(|passage| json!({"document_id": passage.document_id, "chunk_id": passage.chunk_id, "page": passage.page}));
    event.with("document_ids", &documents).showing(documents).with("passages", places.collect::<Vec<_>>())
}
