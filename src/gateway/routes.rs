use std::sync::Arc;

use axum::extract::State;
use axum::middleware;
use serde_json::{Map, Value};

use super::dialects::{messages, responses};
use super::reply::Reply;
use super::request::ChatRequest;
use super::{Gateway, audio, described, embeddings, idempotency, models, receipt, search, tools};
use crate::access::Caller;
use crate::error::ApiError;
use crate::routing::Routes;
use crate::wire::JsonBody;

pub(super) type Service = State<Arc<Gateway>>;

impl Gateway {
    pub fn routes(self: Arc<Self>) -> Routes {
        let charged = Routes::new()
            .post("/v1/chat/completions", chat, "Answer a chat")
            .also(described::chat)
            .post("/v1/responses", responses::create, "Answer in OpenAI's Responses format")
            .also(described::response)
            .post("/v1/messages", messages::create, "Answer in Anthropic's Messages format")
            .also(described::message)
            .post("/v1/embeddings", embeddings::create, "Embed texts")
            .post("/v1/audio/transcriptions", audio::transcribe, "Transcribe a recording")
            .also(described::transcription)
            .post("/v1/audio/speech", audio::speak, "Speak a text")
            .also(described::speech)
            .wrapped(|router| {
                router.route_layer(middleware::from_fn_with_state(self.pipeline.tasks.clone(), idempotency::once))
            });
        charged
            .post("/v1/messages/count_tokens", messages::count_tokens, "Count a prompt's tokens")
            .also(described::token_count)
            .get("/v1/responses/{id}", responses::read, "Read a stored response")
            .delete("/v1/responses/{id}", responses::delete, "Delete a stored response")
            .get("/v1/responses/{id}/input_items", responses::input_items, "List a response's input")
            .post("/v1/search", search::documents, "Search the documents")
            .post("/v1/vector_stores/{id}/search", search::vector_store, "Search a vector store")
            .get("/v1/tools", tools::routes::list, "List your tools")
            .post("/v1/tools/{name}", tools::routes::run, "Run a tool")
            .post("/mcp", tools::mcp::serve, "Speak MCP")
            .also(described::mcp)
            .get("/v1/models", models::list, "List your models")
            .get("/v1/models/{*name}", models::read, "Read a model")
            .get("/v1/requests/{id}", receipt::read, "Read the receipt of a call")
            .with_state(self)
    }
}

async fn chat(
    State(gateway): Service,
    caller: Caller,
    JsonBody(body): JsonBody<Map<String, Value>>,
) -> Result<Reply, ApiError> {
    gateway.complete(&caller, ChatRequest::parse(body)?).await
}
