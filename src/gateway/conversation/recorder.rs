//! Stores a turn as its answer passes. A call that fails stores nothing, so that trying again does not say things
//! twice. A client that stops a stream keeps what it got.

use std::sync::Arc;

use bytes::Bytes;
use futures_util::stream::{self, BoxStream, StreamExt};
use serde_json::{Value, json};
use tokio::task::JoinHandle;

use super::tokens_of;
use crate::access::Caller;
use crate::error::ApiError;
use crate::gateway::Gateway;
use crate::gateway::agent::Turn;
use crate::gateway::relay::{DONE, write_json};
use crate::gateway::reply::Reply;
use crate::providers::EventSplitter;
use crate::store::Id;

pub struct Recorder {
    gateway: Arc<Gateway>,
    caller: Caller,
    conversation: Id,
    /// Empty once they are stored, or must not be.
    messages: Vec<Value>,
    answer: Turn,
    splitter: EventSplitter,
}

impl Recorder {
    pub fn new(gateway: &Arc<Gateway>, caller: &Caller, conversation: Id, messages: Vec<Value>) -> Self {
        let (gateway, caller) = (Arc::clone(gateway), caller.clone());
        Self { gateway, caller, conversation, messages, answer: Turn::default(), splitter: EventSplitter::default() }
    }

    pub async fn record(mut self, reply: Reply) -> Result<Reply, ApiError> {
        match reply {
            Reply::Json(body) => {
                self.answer.read(&serde_json::from_slice(&body).unwrap_or_default());
                self.finish().await.map(|()| Reply::Json(body))
            }
            Reply::Events(events) => {
                let pass = async |(mut recorder, mut events): (Self, BoxStream<'static, Bytes>)| {
                    Some((recorder.pass(events.next().await?).await, (recorder, events)))
                };
                Ok(Reply::Events(stream::unfold((self, events), pass).boxed()))
            }
        }
    }

    async fn pass(&mut self, bytes: Bytes) -> Bytes {
        // These events were written here, and are known to split.
        let _ = self.splitter.push(&bytes, &mut |data| {
            let chunk: Value = serde_json::from_slice(data).unwrap_or_default();
            if chunk["error"].is_object() {
                self.messages.clear();
            }
            self.answer.read(&chunk);
            Ok(())
        });
        // Stored before the client hears that it is over, so that its next call finds this turn.
        let Some(before) = bytes.strip_suffix(DONE) else { return bytes };
        let Err(error) = self.finish().await else { return bytes };
        let mut ending = before.to_vec();
        write_json(&mut ending, &error.body());
        ending.into()
    }

    async fn finish(&mut self) -> Result<(), ApiError> {
        match self.store(self.answer.calls()) {
            Some(storing) => storing.await.map_err(ApiError::internal)?,
            None => Ok(()),
        }
    }

    /// It is under way when this returns.
    fn store(&mut self, calls: Vec<Value>) -> Option<JoinHandle<Result<(), ApiError>>> {
        let mut messages = Some(std::mem::take(&mut self.messages)).filter(|messages| !messages.is_empty())?;
        let text = Some(std::mem::take(&mut self.answer.text)).filter(|text| !text.is_empty());
        messages.extend(match calls.is_empty() {
            true => text.map(|text| json!({"role": "assistant", "content": text})),
            false => Some(json!({"role": "assistant", "content": text, "tool_calls": calls})),
        });
        let (conversations, caller, id) =
            (Arc::clone(&self.gateway.conversations), self.caller.clone(), self.conversation);
        Some(self.gateway.pipeline.tasks.spawn(async move {
            let count = move || {
                let tokens = Vec::from_iter(messages.iter().map(tokens_of));
                messages.into_iter().zip(tokens).collect()
            };
            let counted = tokio::task::spawn_blocking(count).await.map_err(ApiError::internal)?;
            Ok(conversations.append(&caller, id, counted).await?)
        }))
    }
}

impl Drop for Recorder {
    fn drop(&mut self) {
        // The arguments of a call that was cut short would not parse.
        let calls = if self.answer.finish_reason.is_empty() { Vec::new() } else { self.answer.calls() };
        drop(self.store(calls));
    }
}
