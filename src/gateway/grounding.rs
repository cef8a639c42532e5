//! The retrieve step: finds the passages that this caller may read, and puts them in the prompt.

use async_openai::types::chat::{ChatCompletionRequestMessage, ChatCompletionRequestSystemMessage, Role};
use serde::Serialize;
use serde_json::{Value, json};

use super::Gateway;
use super::request::{ChatRequest, has_role};
use crate::access::{Permit, can};
use crate::error::ApiError;
use crate::knowledge::{Found, Passage, Search};
use crate::pii::Screen;
use crate::prompts;
use crate::providers::Tokenizer;

/// Below this cosine, a passage that shares no word with the question is only the least distant one.
const FAINT_SIMILARITY: f32 = 0.25;

#[derive(Serialize)]
pub struct Citation {
    /// The `[n]` by which the answer refers to it.
    pub number: usize,
    #[serde(flatten)]
    pub passage: Passage,
}

impl Citation {
    pub fn source(&self) -> String {
        let Passage { title, page, heading, .. } = &self.passage;
        [Some(title.clone()), page.map(|page| format!("p. {page}")), heading.clone()]
            .into_iter()
            .flatten()
            .collect::<Vec<_>>()
            .join(", ")
    }

    /// A document cannot close its own element and speak as the user.
    fn in_prompt(&self) -> String {
        let source = self.source().replace('"', "'").replace('<', "‹");
        let mut text = self.passage.text.clone();
        for (at, _) in self.passage.text.rmatch_indices('<') {
            let name = text[at + 1..].trim_start_matches(['/', ' ']);
            if name.get(.."passage".len()).is_some_and(|name| name.eq_ignore_ascii_case("passage")) {
                text.replace_range(at..=at, "‹");
            }
        }
        prompts::fill(
            prompts::RAG_PASSAGE,
            &[("number", &self.number.to_string()), ("source", &source), ("text", &text)],
        )
    }
}

/// The `portaria` object of a reply.
pub fn extension(citations: &[Citation], warning: Option<String>) -> Value {
    match warning {
        Some(warning) => json!({"citations": citations, "warning": warning}),
        None => json!({"citations": citations}),
    }
}

impl Gateway {
    pub(super) async fn retrieve(&self, permit: &Permit<can::Query>, request: &ChatRequest) -> Result<Found, ApiError> {
        let options = request.retrieval.as_ref();
        let search = Search {
            query: &request.question()?,
            history: &request.earlier_questions(),
            rerank: options.and_then(|options| options.rerank),
            top_k: options.and_then(|options| options.top_k).unwrap_or(self.rag.top_k),
            category: options.and_then(|options| Some(options.category.as_ref()?.as_str())),
            documents: options.and_then(|options| options.documents.as_ref()),
            least_score: options.map_or(0.0, |options| options.least_score),
            ..Search::default()
        };
        Ok(self.knowledge.search(permit, search).await?)
    }

    pub(super) async fn ground(
        &self,
        permit: &Permit<can::Query>,
        screen: &Screen,
        request: &mut ChatRequest,
    ) -> Result<(Vec<Citation>, Option<String>), ApiError> {
        let Found { passages, warning, .. } = self.retrieve(permit, request).await?;
        let budget =
            request.retrieval.as_ref().and_then(|options| options.context_tokens).unwrap_or(self.rag.context_tokens);
        let tokenizer = Tokenizer::nearest_to(&request.model);
        let chosen = tokio::task::spawn_blocking(move || within_budget(passages, budget.into(), tokenizer));
        let (citations, context) = chosen.await.map_err(ApiError::internal)??;

        let Some(messages) = request.messages_mut() else { return Ok((citations, warning)) };
        if citations.is_empty() {
            instruct(messages, prompts::RAG_NOTHING_FOUND);
        } else if let Some(question) = messages.iter_mut().rfind(|message| has_role(message, Role::User)) {
            // With the question and not in the system message: documents get no authority, and the
            // conversation's prefix stays the same for the provider's cache.
            prepend(question, screen.redact_blocked(&context).into_owned());
            instruct(messages, prompts::RAG_SYSTEM);
        }
        Ok((citations, warning))
    }
}

/// Best first; a passage that does not fit is passed over, never cut. Neighbours that fit become one.
fn within_budget(
    mut passages: Vec<Passage>,
    budget: u64,
    tokenizer: Tokenizer,
) -> Result<(Vec<Citation>, String), ApiError> {
    passages.retain(|passage| {
        passage.similarity.is_some_and(|similarity| similarity >= FAINT_SIMILARITY) || passage.shares_terms
    });
    let (mut chosen, mut left, any_found) = (Vec::new(), budget, !passages.is_empty());
    for (number, passage) in (1..).zip(passages) {
        let citation = Citation { number, passage };
        if let Some(rest) = left.checked_sub(tokenizer.count(&citation.in_prompt()) + 1) {
            left = rest;
            citation.passage.merge_into(&mut chosen);
        }
    }
    let citations: Vec<_> = (1..).zip(chosen).map(|(number, passage)| Citation { number, passage }).collect();
    let context: Vec<_> = citations.iter().map(Citation::in_prompt).collect();
    if any_found && citations.is_empty() {
        return Err(ApiError::invalid(format_args!(
            "no passage fits in {budget} tokens; raise portaria.context_tokens"
        )));
    }
    Ok((citations, context.join("\n\n")))
}

/// Many chat templates allow only one system message, in first place.
pub fn instruct(messages: &mut Vec<Value>, instructions: &str) {
    let instructions = instructions.trim_end();
    match messages.first_mut().filter(|first| has_role(first, Role::System)) {
        Some(system) => prepend(system, instructions.to_owned()),
        None => messages.insert(
            0,
            json!(ChatCompletionRequestMessage::from(ChatCompletionRequestSystemMessage::from(instructions))),
        ),
    }
}

pub fn prepend(message: &mut Value, text: String) {
    match &mut message["content"] {
        Value::Array(parts) => parts.insert(0, json!({"type": "text", "text": text})),
        Value::String(own) => *own = format!("{text}\n\n{own}"),
        empty => *empty = text.into(),
    }
}
