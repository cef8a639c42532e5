//! Facts about models, from config/models.toml, and token counts.

use std::sync::LazyLock;

use indexmap::IndexMap;
use serde::Deserialize;

static CATALOG: LazyLock<IndexMap<String, ModelFacts>> =
    LazyLock::new(|| toml::from_str(include_str!("../../config/models.toml")).unwrap_or_default());

/// The tokenizer's time is quadratic in an unbroken word, so it is given slices.
const SLICE_BYTES: usize = 1024;

#[derive(Debug, Clone, Copy, Deserialize)]
#[serde(deny_unknown_fields)]
pub struct ModelFacts {
    pub context: u64,
    pub max_output: u64,
    pub tokenizer: Option<Tokenizer>,
    #[serde(default)]
    pub thinks_by_budget: bool,
    #[serde(default)]
    listed: bool,
}

impl ModelFacts {
    /// Where a limit must be given and the model's own is not known. Nearly every model accepts it.
    pub const UNKNOWN_OUTPUT: u64 = 4096;

    pub fn of(model: &str) -> Option<Self> {
        CATALOG
            .iter()
            .filter(|(prefix, _)| model.starts_with(*prefix))
            .max_by_key(|(prefix, _)| prefix.len())
            .map(|(_, facts)| *facts)
    }

    /// OpenAI's models since o1 and GPT-5 refuse `max_tokens`; many other servers know nothing else.
    pub fn output_limit_field(model: &str) -> &'static str {
        match model.as_bytes() {
            [b'o', b'1'..=b'9', ..] | [b'g', b'p', b't', b'-', b'5'..=b'9', ..] => "max_completion_tokens",
            _ => "max_tokens",
        }
    }
}

pub fn listed_models() -> impl Iterator<Item = String> {
    CATALOG.iter().filter(|(_, facts)| facts.listed).map(|(name, _)| name.clone())
}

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
