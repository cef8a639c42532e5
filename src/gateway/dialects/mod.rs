//! The other ways to ask for a chat. Each turns its request into OpenAI's chat format, sends that down the
//! pipeline, and turns the reply back, so that none can skip a step.

mod blocks;
pub mod messages;
pub mod responses;

use bytes::Bytes;
use futures_util::stream::BoxStream;
use futures_util::{StreamExt, stream};
use serde_json::{Map, Value};

use super::reply::Reply;
use crate::error::ApiError;
use crate::providers::{EventSplitter, ProviderError};
use blocks::{Block, Blocks, Ending};

/// Writes one reply. The events of a plain one are thrown away.
trait Dialect: Send + Sized + 'static {
    /// `extension` is the `portaria` object, or null.
    fn start(&mut self, extension: &Value, events: &mut Vec<Value>);
    fn open(&mut self, block: &Block, events: &mut Vec<Value>);
    fn extend(&mut self, block: &Block, text: &str, events: &mut Vec<Value>);
    fn close(&mut self, block: &Block, events: &mut Vec<Value>);
    /// Returns the whole reply.
    fn finish(
        &mut self,
        ending: &Ending,
        events: &mut Vec<Value>,
    ) -> impl Future<Output = Result<Value, ApiError>> + Send;
    /// `error` is in OpenAI's shape.
    fn fail(&mut self, error: &Value, events: &mut Vec<Value>);
}

async fn translate(reply: Reply, mut dialect: impl Dialect) -> Result<Reply, ApiError> {
    match reply {
        Reply::Json(completion) => {
            let (mut blocks, mut events) = (Blocks::default(), Vec::new());
            blocks.read(&serde_json::from_slice(&completion).unwrap_or_default(), &mut dialect, &mut events);
            let ending = blocks.end(&mut dialect, &mut events);
            Ok(Reply::Json(dialect.finish(&ending, &mut events).await?.to_string().into()))
        }
        Reply::Events(chunks) => {
            let translation =
                Translation { chunks, splitter: EventSplitter::default(), blocks: Blocks::default(), dialect };
            Ok(Reply::Events(stream::unfold(translation, |mut own| async { Some((own.next().await?, own)) }).boxed()))
        }
    }
}

struct Translation<D> {
    chunks: BoxStream<'static, Bytes>,
    splitter: EventSplitter,
    blocks: Blocks,
    dialect: D,
}

impl<D: Dialect> Translation<D> {
    async fn next(&mut self) -> Option<Bytes> {
        let (bytes, mut chunks, mut events) = (self.chunks.next().await?, Vec::new(), Vec::new());
        // These events were written here, and are known to split.
        let _ = self.splitter.push(&bytes, &mut |data| {
            let garbled = |_| ApiError::from(ProviderError::Garbled("a chunk's text is not Unicode".into())).body();
            chunks.push((data != b"[DONE]").then(|| serde_json::from_slice::<Value>(data).unwrap_or_else(garbled)));
            Ok(())
        });
        for chunk in chunks {
            match chunk {
                Some(chunk) if chunk["error"].is_object() => {
                    self.dialect.fail(&chunk["error"], &mut events);
                    self.chunks = stream::empty().boxed();
                    break;
                }
                Some(chunk) => self.blocks.read(&chunk, &mut self.dialect, &mut events),
                // `[DONE]`
                None => {
                    let ending = self.blocks.end(&mut self.dialect, &mut events);
                    if let Err(error) = self.dialect.finish(&ending, &mut events).await {
                        self.dialect.fail(&error.body()["error"], &mut events);
                    }
                }
            }
        }
        let written = events
            .iter()
            .map(|event| format!("event: {}\ndata: {event}\n\n", event["type"].as_str().unwrap_or_default()));
        Some(written.collect::<String>().into())
    }
}

/// The fields that have a value.
fn present(value: Value) -> Map<String, Value> {
    let Value::Object(mut fields) = value else { return Map::new() };
    fields.retain(|_, field| !field.is_null());
    fields
}

/// Those of the named fields that have a value.
fn copy_present(object: &Value, names: &[&str]) -> Map<String, Value> {
    names.iter().map(|&name| (name.to_owned(), object[name].clone())).filter(|(_, value)| !value.is_null()).collect()
}

/// Refuses the first field that has a value and is not `known`. `place` ends in a dot, unless it is empty.
fn refuse_others(object: &Value, place: &str, known: &[&str]) -> Result<(), ApiError> {
    match object
        .as_object()
        .into_iter()
        .flatten()
        .find(|(name, value)| !value.is_null() && !known.contains(&name.as_str()))
    {
        Some((name, _)) => Err(unserved(format_args!("`{place}{name}`"))),
        None => Ok(()),
    }
}

fn unserved(what: impl std::fmt::Display) -> ApiError {
    ApiError::unsupported(format_args!("this server does not take {what}"))
}

fn list<'a>(value: &'a Value, name: &str) -> Result<&'a [Value], ApiError> {
    match value {
        Value::Null => Ok(&[]),
        Value::Array(items) => Ok(items),
        _ => Err(ApiError::invalid(format_args!("{name} must be a list"))),
    }
}

fn text<'a>(object: &'a Value, name: &str, place: &str) -> Result<&'a str, ApiError> {
    object[name].as_str().ok_or_else(|| ApiError::invalid(format_args!("{place} needs `{name}`, as a string")))
}
