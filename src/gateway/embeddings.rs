//! Vectors, masked and metered: for `/v1/embeddings`, and for the documents of a tenant that chose a provider's model.

use axum::Json;
use axum::extract::State;
use base64::Engine;
use base64::prelude::BASE64_STANDARD;
use futures_util::future::BoxFuture;
use schemars::JsonSchema;
use serde::{Deserialize, Serialize};
use serde_json::{Map, Value, json};

use super::attempts::Errand;
use super::routes::Service;
use super::trace::{Operation, Trace};
use super::{Gateway, Pipeline, Routed, models};
use crate::access::{Caller, can};
use crate::error::ApiError;
use crate::inference::Priority;
use crate::knowledge::{LOCAL_MODEL, ProviderEmbeddings};
use crate::ledger::{Charge, Demand, Outcome};
use crate::providers::{ProviderError, Task, Tokenizer, Upstream};
use crate::wire::{JsonBody, ModelName};

const MOST_INPUTS: usize = 2048;
const LONGEST_LOCAL_TEXT_BYTES: usize = 32 * 1024;
const MOST_LOCAL_BYTES: usize = 1024 * 1024;
/// So that one request does not hold the model for long.
const LOCAL_BATCH: usize = 16;

#[derive(Deserialize, JsonSchema)]
pub struct Request {
    model: ModelName,
    input: Input,
    encoding_format: Option<Encoding>,
    #[serde(flatten)]
    others: Map<String, Value>,
}

#[derive(Deserialize, JsonSchema)]
#[serde(untagged, expecting = "expected a text, a list of texts, or token ids")]
enum Input {
    Text(String),
    Texts(Vec<String>),
    Tokens(Vec<u32>),
    TokenLists(Vec<Vec<u32>>),
}

#[derive(Clone, Copy, Deserialize, JsonSchema)]
#[serde(rename_all = "lowercase")]
enum Encoding {
    Float,
    Base64,
}

#[derive(Serialize, JsonSchema)]
#[serde(untagged)]
enum Encoded {
    Floats(Vec<f32>),
    Base64(String),
}

#[derive(Serialize, JsonSchema)]
#[serde(tag = "object", rename = "embedding")]
struct Embedding {
    index: usize,
    embedding: Encoded,
}

#[derive(Serialize, JsonSchema)]
#[serde(tag = "object", rename = "list")]
pub struct Embeddings {
    data: Vec<Embedding>,
    model: String,
    usage: Value,
}

struct Vectors {
    model: String,
    vectors: Vec<Vec<f32>>,
    tokens: u64,
}

pub async fn create(
    State(gateway): Service,
    caller: Caller,
    JsonBody(request): JsonBody<Request>,
) -> Result<Json<Embeddings>, ApiError> {
    let (model, texts) = (request.model.as_str(), request.input.into_texts().await?);
    let Some(first) = texts.first().filter(|_| texts.len() <= MOST_INPUTS && texts.iter().all(|text| !text.is_empty()))
    else {
        return Err(ApiError::invalid(format_args!("input must be 1 to {MOST_INPUTS} texts, none of them empty")));
    };
    let Vectors { model, vectors, tokens } = if model == LOCAL_MODEL {
        gateway.embed_here(&caller, texts, &request.others).await?
    } else {
        let routed = gateway.pipeline.admit(&caller, Operation::Embeddings, model, first).await?;
        gateway.pipeline.embed_at_provider(routed, texts, request.others).await?
    };
    let encode = |vector: Vec<f32>| match request.encoding_format {
        Some(Encoding::Base64) => Encoded::Base64(
            BASE64_STANDARD.encode(vector.iter().flat_map(|value| value.to_le_bytes()).collect::<Vec<_>>()),
        ),
        Some(Encoding::Float) | None => Encoded::Floats(vector),
    };
    let data =
        vectors.into_iter().enumerate().map(|(index, vector)| Embedding { index, embedding: encode(vector) }).collect();
    Ok(Json(Embeddings { data, model, usage: json!({"prompt_tokens": tokens, "total_tokens": tokens}) }))
}

impl Input {
    /// Token ids become text again, or they would carry personal data past the masking.
    async fn into_texts(self) -> Result<Vec<String>, ApiError> {
        let lists = match self {
            Self::Text(text) => return Ok(vec![text]),
            Self::Texts(texts) => return Ok(texts),
            Self::Tokens(tokens) => vec![tokens],
            Self::TokenLists(lists) => lists,
        };
        let decoded = tokio::task::spawn_blocking(move || {
            lists.iter().map(|tokens| Tokenizer::decode_embedding_input(tokens)).collect::<Option<_>>()
        });
        decoded
            .await
            .map_err(ApiError::internal)?
            .ok_or_else(|| ApiError::invalid("input has a token id that cl100k_base does not; send text"))
    }
}

impl Gateway {
    /// Nothing leaves the process, so nothing is masked.
    async fn embed_here(
        &self,
        caller: &Caller,
        texts: Vec<String>,
        others: &Map<String, Value>,
    ) -> Result<Vectors, ApiError> {
        if let Some((name, _)) = others.iter().find(|(name, value)| *name != "user" && !value.is_null()) {
            return Err(ApiError::unsupported(format_args!("the model `{LOCAL_MODEL}` cannot take `{name}`")));
        }
        let bytes: usize = texts.iter().map(String::len).sum();
        if bytes > MOST_LOCAL_BYTES || texts.iter().any(|text| text.len() > LONGEST_LOCAL_TEXT_BYTES) {
            return Err(ApiError::invalid(format_args!(
                "the model `{LOCAL_MODEL}` takes up to {LONGEST_LOCAL_TEXT_BYTES} bytes in a text, and {MOST_LOCAL_BYTES} in a request"
            )));
        }
        let (ledger, screen) = (&self.pipeline.ledger, self.pipeline.privacy.screen(caller).await?);
        let mut trace = Trace::start(caller, Operation::Embeddings, texts.first().map_or("", String::as_str), screen);
        let mut admitted = ledger.admit(&*caller.permit::<can::CallModels>()?).await?;
        let payee = models::own_model(&admitted, LOCAL_MODEL)?;
        trace.step("admit");
        // The tokenizer may put a mark before each text.
        let demand = Demand { input: (bytes + texts.len()) as u64, likely_input: bytes as u64 / 4, ..Demand::NOTHING };
        let reservation = ledger.reserve(&mut admitted, payee, demand).await?;
        trace.step("reserve");

        let mut embedded = Vectors { model: LOCAL_MODEL.into(), vectors: Vec::new(), tokens: 0 };
        let priority = if texts.len() == 1 { Priority::Urgent } else { Priority::Bulk };
        let outcome = async {
            for batch in texts.chunks(LOCAL_BATCH) {
                let made = self.knowledge.embed_locally(batch.to_vec(), priority).await?;
                for (vector, tokens) in made.ok_or_else(|| self.knowledge.no_local_model())? {
                    embedded.vectors.push(vector);
                    embedded.tokens += tokens as u64;
                }
            }
            Ok::<_, ApiError>(())
        };
        let outcome = outcome.await;
        trace.step("call");
        let charge = reservation.confine(Charge { input_tokens: embedded.tokens, ..Charge::default() });
        trace
            .settle(reservation, Outcome { charge, error_code: outcome.as_ref().err().map(ApiError::code) }, "")
            .wait()
            .await;
        outcome.map(|()| embedded)
    }
}

impl Pipeline {
    async fn embed_at_provider(
        &self,
        mut routed: Routed,
        texts: Vec<String>,
        mut body: Map<String, Value>,
    ) -> Result<Vectors, ApiError> {
        let count = texts.len();
        body.insert("input".into(), texts.into());
        let (body, _) = self.mask(&mut routed, body).await?;
        let (mut call, route, answer) =
            self.call(routed, Errand { task: Task::Embeddings, body: &body, demand: Demand::NOTHING }).await?;
        let outcome = async {
            let reply = route
                .embeddings_reply(serde_json::from_slice(&Upstream::read_whole(answer).await?).unwrap_or_default());
            let tokens = &reply["usage"]["prompt_tokens"];
            call.progress.note_usage(&json!({"prompt_tokens": tokens, "completion_tokens": 0}));
            let mut data: Vec<_> = reply["data"].as_array().into_iter().flatten().collect();
            data.sort_by_key(|embedding| embedding["index"].as_u64());
            let vectors = data.into_iter().map(|embedding| floats(&embedding["embedding"])).collect::<Option<Vec<_>>>();
            let vectors = vectors.filter(|vectors| {
                vectors.len() == count && vectors.iter().all(|vector| vector.len() == vectors[0].len())
            });
            let vectors = vectors.ok_or_else(|| ProviderError::Garbled("it lacks a vector for each text".into()))?;
            Ok(Vectors { model: route.model.clone(), vectors, tokens: tokens.as_u64().unwrap_or(0) })
        };
        match outcome.await {
            Ok(vectors) => {
                call.succeed().await;
                Ok(vectors)
            }
            Err(error) => Err(call.fail(error).await),
        }
    }
}

/// A list of numbers, or their bytes in base64.
fn floats(embedding: &Value) -> Option<Vec<f32>> {
    let floats: Vec<f32> = match embedding.as_str() {
        Some(text) => {
            BASE64_STANDARD.decode(text).ok()?.as_chunks().0.iter().map(|&bytes| f32::from_le_bytes(bytes)).collect()
        }
        None => Vec::deserialize(embedding).ok()?,
    };
    Some(floats).filter(|floats| !floats.is_empty() && floats.iter().all(|value| value.is_finite()))
}

impl ProviderEmbeddings for Pipeline {
    fn embed<'a>(
        &'a self,
        caller: &'a Caller,
        model: &'a str,
        texts: Vec<String>,
    ) -> BoxFuture<'a, Result<Vec<Vec<f32>>, ApiError>> {
        Box::pin(async move {
            let caller = &caller.for_further_call();
            let screen = self.privacy.screen(caller).await?;
            let texts = texts.iter().map(|text| screen.redact_blocked(text).into_owned()).collect();
            let trace = Trace::start(caller, Operation::Embeddings, "", screen);
            let routed = self.route(self.ledger.admit_further(caller).await?, trace, model).await?;
            // An alias could mix the vectors of two models in one index.
            if routed.routes.windows(2).any(|pair| pair[0].model != pair[1].model) {
                return Err(ApiError::invalid(format_args!(
                    "`{model}` stands for several models, and documents need one"
                )));
            }
            Ok(self.embed_at_provider(routed, texts, Map::new()).await?.vectors)
        })
    }
}
