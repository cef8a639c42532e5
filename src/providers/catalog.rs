//! Facts about models, from config/models.toml.

use std::sync::LazyLock;

use indexmap::IndexMap;
use serde::Deserialize;

use super::Tokenizer;

static CATALOG: LazyLock<IndexMap<String, ModelFacts>> =
    LazyLock::new(|| toml::from_str(include_str!("../../config/models.toml")).unwrap_or_default());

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
