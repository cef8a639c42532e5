//! `/v1/tools`, for a client that runs its own loop.

use axum::Json;
use axum::extract::State;
use schemars::JsonSchema;
use serde::Deserialize;
use serde_json::{Map, Value};

use super::{Definition, ToolCall, shortlist};
use crate::access::Caller;
use crate::error::ApiError;
use crate::gateway::routes::Service;
use crate::store::List;
use crate::wire::{OptionalJson, Params, PathParts};

#[derive(Deserialize, JsonSchema)]
pub struct Purpose {
    /// A question, to get only the tools that the agent would be offered for it.
    r#for: Option<String>,
}

pub async fn list(
    State(gateway): Service,
    caller: Caller,
    Params(purpose): Params<Purpose>,
) -> Result<Json<List<Value>>, ApiError> {
    let desk = gateway.records.desk(caller, true).await?;
    let tools = purpose
        .r#for
        .map_or_else(|| desk.tools(), |question| shortlist(&desk.tools(), &question, gateway.agent.max_tools));
    Ok(Json(List::whole(Definition::all(&desk, &tools).iter().map(Definition::in_chat_format).collect())))
}

pub async fn run(
    State(gateway): Service,
    caller: Caller,
    PathParts(name): PathParts<String>,
    body: Result<OptionalJson<Map<String, Value>>, ApiError>,
) -> Result<Json<Value>, ApiError> {
    Ok(Json(gateway.run_tool(&caller, ToolCall::new(name, body.map(|body| body.0))).await?.value))
}
