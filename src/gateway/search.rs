//! Searching without a model: `/v1/search`, and OpenAI's search of a vector store.

use axum::Json;
use axum::extract::State;
use schemars::JsonSchema;
use serde::{Deserialize, Serialize};
use serde_json::{Value, json};

use super::routes::Service;
use super::{Gateway, trace};
use crate::access::{AccessLevel, Permit, can};
use crate::audit::{self, Event};
use crate::error::ApiError;
use crate::knowledge::{Filter, Found, MAX_TOP_K, Mode, Passage, Search};
use crate::pii::Known;
use crate::store::List;
use crate::wire::{JsonBody, Label, OneOrMany, PathId};

impl Gateway {
    pub(super) async fn audited_search(
        &self,
        permit: &Permit<can::Query>,
        search: Search<'_>,
        limit_name: &str,
    ) -> Result<Found, ApiError> {
        if !(1..=MAX_TOP_K).contains(&search.top_k) {
            return Err(ApiError::invalid(format_args!("{limit_name} must be between 1 and {MAX_TOP_K}")));
        }
        if search.query.trim().is_empty() {
            return Err(ApiError::invalid("query is empty"));
        }
        self.pipeline.ledger.admit(permit).await?;
        let screen = self.pipeline.privacy.screen(permit).await?;
        let query = screen.redact_excerpt(search.query, audit::MAX_TEXT_BYTES, &mut Known::default());
        let found = self.knowledge.search(permit, Search { merge_neighbours: true, ..search }).await?;
        let event = Event::new(permit.actor(), "rag.query", "search", permit.request_id());
        let event = event.quoting_within(permit.clearance()).with_text("input", query);
        trace::with_passages(event, found.passages.iter()).commit(permit.db()).await?;
        Ok(found)
    }
}

#[derive(Deserialize, JsonSchema)]
#[serde(deny_unknown_fields)]
pub struct SearchRequest {
    query: String,
    #[serde(default)]
    history: Vec<String>,
    top_k: Option<u32>,
    category: Option<Label>,
    #[serde(default)]
    mode: Mode,
    rerank: Option<bool>,
    #[serde(rename = "as", default)]
    viewpoint: Viewpoint,
}

/// Finds only what someone of this role and level could read too.
#[derive(Default, Deserialize, JsonSchema)]
#[serde(deny_unknown_fields)]
struct Viewpoint {
    role: Option<Label>,
    access_level: Option<AccessLevel>,
}

#[derive(Serialize, JsonSchema)]
pub struct SearchResults {
    #[serde(flatten)]
    passages: List<Passage>,
    #[serde(skip_serializing_if = "Option::is_none")]
    warning: Option<String>,
}

pub async fn documents(
    State(gateway): Service,
    permit: Permit<can::Query>,
    JsonBody(request): JsonBody<SearchRequest>,
) -> Result<Json<SearchResults>, ApiError> {
    let Viewpoint { role, access_level } = request.viewpoint;
    let Ok(permit) = permit.seen_as(role.map(String::from), access_level).await?.permit() else {
        let warning = Some("that role lacks the permission rag.query, so it finds nothing".into());
        return Ok(Json(SearchResults { passages: List::whole(Vec::new()), warning }));
    };
    let search = Search {
        query: &request.query,
        history: &request.history,
        top_k: request.top_k.unwrap_or(gateway.rag.top_k),
        category: request.category.as_ref().map(Label::as_str),
        mode: request.mode,
        rerank: request.rerank,
        ..Search::default()
    };
    let Found { passages, warning, .. } = gateway.audited_search(&permit, search, "top_k").await?;
    Ok(Json(SearchResults { passages: List::whole(passages), warning }))
}

#[derive(Deserialize, JsonSchema)]
#[serde(deny_unknown_fields)]
pub struct StoreSearch {
    query: OneOrMany<String>,
    filters: Option<Filter>,
    max_num_results: Option<u32>,
    ranking_options: Option<Ranking>,
    /// A query is never rewritten, and the reply's `search_query` shows as much.
    #[serde(rename = "rewrite_query")]
    _rewrite_query: Option<bool>,
}

#[derive(Default, Deserialize, JsonSchema)]
#[serde(deny_unknown_fields)]
pub struct Ranking {
    ranker: Option<String>,
    pub score_threshold: Option<f32>,
}

impl Ranking {
    /// It can only be turned off.
    pub fn rerank(&self) -> Option<bool> {
        (self.ranker.as_deref() == Some("none")).then_some(false)
    }
}

pub async fn vector_store(
    State(gateway): Service,
    permit: Permit<can::Query>,
    PathId(store): PathId,
    JsonBody(request): JsonBody<StoreSearch>,
) -> Result<Json<Value>, ApiError> {
    let members = gateway.knowledge.members(&permit, &[store], request.filters.as_ref()).await?;
    let (queries, ranking) = (Vec::from(request.query), request.ranking_options.unwrap_or_default());
    let search = Search {
        query: &queries.join("\n"),
        top_k: request.max_num_results.unwrap_or(10),
        documents: Some(&members.keys().copied().collect()),
        rerank: ranking.rerank(),
        least_score: ranking.score_threshold.unwrap_or(0.0),
        ..Search::default()
    };
    let passages = gateway.audited_search(&permit, search, "max_num_results").await?.passages;
    let results = passages.into_iter().map(|passage| {
        json!({
            "file_id": passage.document_id,
            "filename": passage.title,
            "score": passage.score,
            "attributes": members.get(&passage.document_id),
            "content": [{"type": "text", "text": passage.text}],
            "page": passage.page,
        })
    });
    let data: Vec<Value> = results.collect();
    Ok(Json(json!({
        "object": "vector_store.search_results.page", "search_query": queries, "data": data, "has_more": false, "next_page": null,
    })))
}
