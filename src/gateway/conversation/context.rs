//! Which of a conversation's history goes with a call: the newest turns, and by its strategy something of the older ones.

use std::cmp::Reverse;

use serde_json::{Value, json};

use crate::access::Caller;
use crate::conversations::{Conversation, Message, Strategy, Turn, newest_that_fit, text_of};
use crate::error::ApiError;
use crate::gateway::{Gateway, extractive, grounding};
use crate::inference::Priority;
use crate::knowledge::QueryWords;
use crate::pii::Screen;
use crate::prompts;

const MOST_BYTES: usize = 32 * 1024 * 1024;
const LONGEST_SUMMARY: u64 = 1024;
/// With less room than this for a summary, only the window is sent.
const SHORTEST_SUMMARY: u64 = 20;
/// For one request. What is older still goes unsummarised.
const MOST_SUMMARY_CALLS: usize = 4;
/// For one request. The rest are ranked by their words until a later one.
const MOST_NEW_VECTORS: usize = 16;
const EMBEDDED_BYTES: usize = 1000;
/// Below this cosine, a turn that shares no word with the question is only the least distant one.
const FAINT_SIMILARITY: f32 = 0.3;

pub struct Context<'a> {
    pub gateway: &'a Gateway,
    pub caller: &'a Caller,
    pub conversation: &'a Conversation,
    pub screen: &'a Screen,
    pub model: &'a str,
    pub budget: u64,
    /// The request brings a tool's result, so the last turn must go with it, whatever its size.
    pub answers_a_call: bool,
}

impl Context<'_> {
    pub async fn history(&self, topic: &str) -> Result<Vec<Value>, ApiError> {
        let turns = self.conversation.turns(self.caller.db()).await?;
        let (older, recent) = self.split(&turns, self.budget);
        match self.conversation.context_strategy {
            _ if older.is_empty() || self.model == extractive::MODEL => self.load(recent).await,
            Strategy::Summary if self.budget / 4 >= SHORTEST_SUMMARY => self.with_summary(&turns).await,
            Strategy::Retrieval => {
                let (older, recent) = self.split(&turns, self.budget / 2);
                let room = self.budget.saturating_sub(recent.iter().map(|turn| turn.tokens).sum());
                self.load(&[&self.most_relevant(older, topic, room).await?, recent].concat()).await
            }
            Strategy::Window | Strategy::Summary => self.load(recent).await,
        }
    }

    fn split<'t>(&self, turns: &'t [Turn], budget: u64) -> (&'t [Turn], &'t [Turn]) {
        let least = turns.last().filter(|_| self.answers_a_call).map_or(0, |turn| turn.tokens);
        newest_that_fit(turns, budget.max(least))
    }

    /// An attachment is few tokens and many bytes, so this too leaves the oldest turns out.
    async fn load(&self, turns: &[Turn]) -> Result<Vec<Value>, ApiError> {
        let (db, mut messages, mut bytes, mut whole_turns) = (self.caller.db(), Vec::new(), 0, 0);
        'runs: for run in turns.chunk_by(|one, next| one.positions.end == next.positions.start).rev() {
            for message in self.excerpts(run).await?.into_iter().rev() {
                let mut body = self.gateway.conversations.whole(db, self.conversation.user_id, message).await?.body;
                bytes += body.to_string().len();
                if bytes > MOST_BYTES && whole_turns > 0 {
                    break 'runs;
                }
                self.redact_blocked(&mut body);
                whole_turns = if body["role"] == "user" { messages.len() + 1 } else { whole_turns };
                messages.push(body);
            }
        }
        messages.truncate(whole_turns);
        messages.reverse();
        Ok(messages)
    }

    /// What the policy blocks would otherwise refuse every later call, and the user cannot take it back.
    fn redact_blocked(&self, value: &mut Value) {
        match value {
            Value::String(text) => *text = self.screen.redact_blocked(text).into_owned(),
            Value::Array(items) => items.iter_mut().for_each(|item| self.redact_blocked(item)),
            Value::Object(fields) => {
                let written = ["content", "text", "tool_calls", "function", "arguments"];
                fields
                    .iter_mut()
                    .filter(|(name, _)| written.contains(&name.as_str()))
                    .for_each(|(_, field)| self.redact_blocked(field));
            }
            Value::Null | Value::Bool(_) | Value::Number(_) => {}
        }
    }

    /// Of turns that follow each other.
    async fn excerpts(&self, run: &[Turn]) -> Result<Vec<Message>, ApiError> {
        let Some((first, last)) = run.first().zip(run.last()) else { return Ok(Vec::new()) };
        Ok(self.conversation.excerpts(self.caller.db(), first.positions.start..last.positions.end).await?)
    }

    async fn with_summary(&self, turns: &[Turn]) -> Result<Vec<Value>, ApiError> {
        let (longest, mut summary) = ((self.budget / 4).min(LONGEST_SUMMARY), self.conversation.summary.clone());
        let open = &turns[turns.partition_point(|turn| turn.positions.start < self.conversation.summarised_before)..];
        let (overflow, mut recent) = self.split(open, self.budget - longest);
        if !overflow.is_empty() {
            // More than must go, so that the next few turns need no new summary.
            let older;
            (older, recent) = self.split(open, self.budget / 2);
            let made = self.summarise(older, summary.unwrap_or_default(), longest).await?;
            if let Some((first, last)) = older.first().zip(older.last()).filter(|_| !made.is_empty()) {
                self.conversation
                    .save_summary(self.caller.db(), &made, first.positions.start..last.positions.end)
                    .await?;
            }
            summary = Some(made);
        }
        let mut messages = self.load(recent).await?;
        if let Some(summary) = summary.filter(|summary| !summary.is_empty()) {
            // As the user's words and not the system's: a summary can repeat what a document said.
            let recap =
                prompts::fill(prompts::CONVERSATION_RECAP, &[("summary", &self.screen.redact_blocked(&summary))]);
            match messages.first_mut() {
                Some(first) => grounding::prepend(first, recap),
                None => messages.push(json!({"role": "user", "content": recap})),
            }
        }
        Ok(messages)
    }

    /// By the call's own model, in pieces that fit it. Each piece is a call of its own in the ledger.
    async fn summarise(&self, mut older: &[Turn], mut summary: String, longest: u64) -> Result<String, ApiError> {
        let mut pieces = Vec::new();
        while let Some(newest) = older.last().filter(|_| pieces.len() < MOST_SUMMARY_CALLS) {
            let piece;
            (older, piece) = newest_that_fit(older, self.budget.max(newest.tokens));
            pieces.push(piece);
        }
        for piece in pieces.into_iter().rev() {
            let lines = self.excerpts(piece).await?.into_iter().map(|message| {
                format!("{}: {}", message.body["role"].as_str().unwrap_or_default(), text_of(&message.body))
            });
            let (transcript, words) = (Vec::from_iter(lines).join("\n"), (longest / 2).to_string());
            // One turn can be larger than the budget.
            let transcript = &transcript[..transcript.floor_char_boundary(self.budget as usize * 5)];
            let prompt = prompts::fill(
                prompts::CONVERSATION_SUMMARY,
                &[("words", &words), ("summary", &summary), ("transcript", transcript)],
            );
            let prompt = self.screen.redact_blocked(&prompt).into_owned();
            let made = self
                .gateway
                .pipeline
                .prompt(&self.caller.for_further_call(), self.model, prompt, Some(longest))
                .await?;
            // A model that thinks may spend its whole limit on that.
            if !made.trim().is_empty() {
                summary = made;
            }
        }
        Ok(summary)
    }

    /// By shared words and, with the local model at hand, by meaning. They keep their order.
    async fn most_relevant(&self, older: &[Turn], topic: &str, mut room: u64) -> Result<Vec<Turn>, ApiError> {
        let (mut messages, mut candidates) = (self.excerpts(older).await?.into_iter().peekable(), Vec::new());
        for turn in older {
            let own = Vec::from_iter(std::iter::from_fn(|| {
                messages.next_if(|message| message.position < turn.positions.end)
            }));
            let text = Vec::from_iter(own.iter().map(|message| text_of(&message.body))).join("\n");
            candidates
                .extend(own.into_iter().next().filter(|_| turn.tokens <= room).map(|opening| (turn, opening, text)));
        }
        let start = |text: &str| text[..text.floor_char_boundary(EMBEDDED_BYTES)].to_owned();
        let lacking: Vec<_> =
            candidates.iter_mut().filter(|(_, opening, _)| opening.vector.is_none()).take(MOST_NEW_VECTORS).collect();
        let texts = lacking.iter().map(|(.., text)| start(text)).chain([start(topic)]).collect();
        let mut vectors = self.gateway.knowledge.embed_locally(texts, Priority::Urgent).await?.unwrap_or_default();
        let wanted = vectors.pop().map(|(vector, _)| vector).unwrap_or_default();
        for ((_, opening, _), (vector, _)) in lacking.into_iter().zip(vectors) {
            opening.vector = Some(vector);
            opening.save_vector(self.caller.db()).await?;
        }

        let (words, texts) = (
            QueryWords::for_ranking(topic),
            Vec::from_iter(candidates.iter_mut().map(|(.., text)| std::mem::take(text))),
        );
        let coverage =
            move || Vec::from_iter(texts.iter().map(|text| words.found_in(text) as f32 / words.count().max(1) as f32));
        let coverage = tokio::task::spawn_blocking(coverage).await.map_err(ApiError::internal)?;
        let mut ranked = Vec::new();
        for ((turn, opening, _), coverage) in candidates.into_iter().zip(coverage) {
            let similarity: f32 = opening.vector.iter().flatten().zip(&wanted).map(|(one, other)| one * other).sum();
            if coverage > 0.0 || similarity >= FAINT_SIMILARITY {
                ranked.push((((coverage + similarity) * 1000.0) as i32, turn));
            }
        }
        ranked.sort_by_key(|(score, turn)| Reverse((*score, turn.positions.start)));
        let mut fits = |turn: &Turn| room.checked_sub(turn.tokens).map(|rest| room = rest).is_some();
        let mut chosen = Vec::from_iter(ranked.into_iter().map(|(_, turn)| turn.clone()).filter(|turn| fits(turn)));
        chosen.sort_by_key(|turn| turn.positions.start);
        Ok(chosen)
    }
}
