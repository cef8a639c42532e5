//! Token counts, with tiktoken.

use serde::Deserialize;

use super::ModelFacts;

/// The tokenizer's time is quadratic in an unbroken word, so it is given slices.
const SLICE_BYTES: usize = 1024;

#[derive(Debug, Default, Clone, Copy, Deserialize)]
#[serde(rename_all = "lowercase")]
pub enum Tokenizer {
    Cl100k,
    #[default]
    O200k,
}

impl Tokenizer {
    /// Good for an estimate, whatever the model.
    pub fn nearest_to(model: &str) -> Self {
        ModelFacts::of(model).and_then(|facts| facts.tokenizer).unwrap_or_default()
    }

    /// The text behind token ids, which clients send for OpenAI's embedding models. Blocks.
    pub fn decode_embedding_input(tokens: &[u32]) -> Option<String> {
        Some(String::from_utf8_lossy(&tiktoken_rs::cl100k_base_singleton().decode_bytes(tokens).ok()?).into_owned())
    }

    /// Slow, and slower still the first time: call it on a blocking thread. Special tokens count as plain text.
    pub fn count(self, mut text: &str) -> u64 {
        let encoder = match self {
            Self::Cl100k => tiktoken_rs::cl100k_base_singleton(),
            Self::O200k => tiktoken_rs::o200k_base_singleton(),
        };
        let mut tokens = 0;
        while !text.is_empty() {
            let limit = text.floor_char_boundary(SLICE_BYTES);
            let before_a_word = text[..limit].rfind(' ').filter(|&space| space > 0 && limit < text.len());
            let (slice, rest) = text.split_at(before_a_word.unwrap_or(limit));
            tokens += encoder.count_ordinary(slice) as u64;
            text = rest;
        }
        tokens
    }
}
