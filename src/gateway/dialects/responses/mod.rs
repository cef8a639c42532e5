//! OpenAI's `/v1/responses`, to any provider. History and `file_search` are served here, not by the provider.

mod reply;
mod request;
mod stored;

use axum::extract::State;
use serde::Deserialize;
use serde_json::Value;

pub use stored::{delete, input_items, read};

use crate::access::Caller;
use crate::error::ApiError;
use crate::gateway::reply::Reply;
use crate::gateway::request::ChatRequest;
use crate::gateway::routes::Service;
use crate::gateway::search::Ranking;
use crate::knowledge::{Filter, MAX_TOP_K};
use crate::store::Id;
use crate::wire::JsonBody;

#[derive(Deserialize)]
#[serde(deny_unknown_fields)]
struct FileSearch {
    #[serde(rename = "type")]
    _kind: String,
    vector_store_ids: Vec<Id>,
    filters: Option<Filter>,
    max_num_results: Option<u32>,
    ranking_options: Option<Ranking>,
}

pub async fn create(
    State(gateway): Service,
    caller: Caller,
    JsonBody(mut body): JsonBody<Value>,
) -> Result<Reply, ApiError> {
    let own = request::input_items(body.get_mut("input").map(Value::take).unwrap_or_default())?;
    let input = stored::resolve_references(&caller, own).await?;
    let history = match &body["previous_response_id"] {
        Value::Null => Vec::new(),
        id => stored::history(&caller, id.as_str().unwrap_or_default()).await?,
    };
    let mut request = ChatRequest::parse_translated(request::to_chat(&body, &history, &input)?)?;

    let mut query = None;
    let searches: Vec<_> =
        body["tools"].as_array().into_iter().flatten().filter(|tool| tool["type"] == "file_search").collect();
    if searches.len() > 1 {
        return Err(super::unserved("a second file_search tool; one can name several vector stores"));
    }
    let tool = searches.first().copied();
    if let Some(tool) = tool.filter(|_| body["tool_choice"] != "none") {
        let search: FileSearch = serde_path_to_error::deserialize(tool)
            .map_err(|error| ApiError::invalid(format_args!("file_search: {error}")))?;
        if search.vector_store_ids.is_empty()
            || search.max_num_results.is_some_and(|most| !(1..=MAX_TOP_K).contains(&most))
        {
            return Err(ApiError::invalid(format_args!(
                "file_search needs vector_store_ids, and max_num_results between 1 and {MAX_TOP_K}"
            )));
        }
        let members =
            gateway.knowledge.members(&caller.permit()?, &search.vector_store_ids, search.filters.as_ref()).await?;
        query = Some(request.question()?);
        let retrieval = request.retrieval.get_or_insert_default();
        retrieval.documents = Some(members.into_keys().collect());
        retrieval.top_k = search.max_num_results.or(retrieval.top_k);
        let ranking = search.ranking_options.unwrap_or_default();
        retrieval.rerank = ranking.rerank().or(retrieval.rerank);
        retrieval.least_score = ranking.score_threshold.unwrap_or(0.0);
    }
    let writer = reply::Writer::new(&caller, &body, input, query);
    super::translate(gateway.complete(&caller, request).await?, writer).await
}
