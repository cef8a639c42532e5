//! How many tokens a prompt can be, without tokenizing it unless that matters.

use serde_json::{Map, Value};

use crate::pii::Masked;
use crate::providers::Tokenizer;

/// The dearest image there is: gpt-4o-mini charges 2,833 tokens, and 5,667 for each of up to eight tiles.
const IMAGE_TOKENS: u64 = 48_169;
const LOW_DETAIL_IMAGE_TOKENS: u64 = 2_833;
/// For the marks that a chat template puts around each value.
const TOKENS_PER_VALUE: u64 = 2;
/// For the preamble that the templates of open models add, which is longer with tools.
const PREAMBLE_TOKENS: u64 = 32;
const TOOLS_PREAMBLE_TOKENS: u64 = 256;
const BYTES_PER_TOKEN: u64 = 4;
const SAMPLE_BYTES: usize = 8192;

/// The start of a text and its whole length: enough to estimate its tokens, in constant memory.
#[derive(Default)]
pub struct Sample {
    start: String,
    bytes: u64,
}

impl Sample {
    pub fn push(&mut self, text: &str) {
        if self.bytes < SAMPLE_BYTES as u64 {
            self.start.push_str(&text[..text.floor_char_boundary(SAMPLE_BYTES - self.start.len())]);
        }
        self.bytes += text.len() as u64;
    }

    pub fn start(&self) -> &str {
        &self.start
    }

    /// Blocks.
    pub fn tokens(&self, tokenizer: Tokenizer) -> u64 {
        (tokenizer.count(&self.start) * self.bytes).div_ceil(self.start.len().max(1) as u64)
    }
}

#[derive(Default)]
pub struct PromptSize {
    text: Sample,
    /// Tokens that are not in the text: markup and media.
    overhead: u64,
    preamble: u64,
}

impl PromptSize {
    pub fn of(body: &Masked) -> Self {
        let (mut text, fields) = (Sample::default(), body.fields());
        let overhead = walk_prompt(fields, &mut |piece| text.push(piece));
        let has_tools = fields.contains_key("tools") || fields.contains_key("functions");
        Self { text, overhead, preamble: if has_tools { TOOLS_PREAMBLE_TOKENS } else { PREAMBLE_TOKENS } }
    }

    /// Holds for any tokenizer, since a token is at least a byte.
    pub fn byte_bound(&self) -> u64 {
        self.text.bytes + self.overhead + self.preamble
    }

    pub fn rough_estimate(&self) -> u64 {
        self.text.bytes.div_ceil(BYTES_PER_TOKEN)
    }

    /// A tighter bound, for a model whose tokenizer we have.
    pub async fn counted_bound(body: &Masked, tokenizer: Tokenizer) -> Result<u64, tokio::task::JoinError> {
        let mut pieces = Vec::new();
        let overhead = walk_prompt(body.fields(), &mut |piece| pieces.push(piece.to_owned()));
        tokio::task::spawn_blocking(move || overhead + pieces.iter().map(|piece| tokenizer.count(piece)).sum::<u64>())
            .await
    }

    pub fn into_sample(self) -> Sample {
        self.text
    }
}

/// Any field may reach the model, except the plain settings.
fn walk_prompt(fields: &Map<String, Value>, on_text: &mut impl FnMut(&str)) -> u64 {
    let is_setting = |name: &str, value: &Value| {
        value.is_number() || value.is_boolean() || matches!(name, "model" | "stream_options" | "user" | "metadata")
    };
    fields.iter().filter(|(name, value)| !is_setting(name, value)).map(|(_, value)| walk(value, on_text)).sum()
}

/// Passes each text on, and returns the tokens that the value may take beyond its texts.
fn walk(value: &Value, on_text: &mut impl FnMut(&str)) -> u64 {
    let inner = match value {
        Value::String(text) => {
            on_text(text);
            0
        }
        Value::Array(items) => items.iter().map(|item| walk(item, on_text)).sum(),
        Value::Object(fields) => {
            let field =
                |(name, value): (&String, &Value)| match (name.as_str(), fields.get("type").and_then(Value::as_str)) {
                    ("image_url", Some("image_url")) => {
                        if value["detail"] == "low" {
                            LOW_DETAIL_IMAGE_TOKENS
                        } else {
                            IMAGE_TOKENS
                        }
                    }
                    ("role" | "content", _) => walk(value, on_text),
                    _ => {
                        on_text(name);
                        walk(value, on_text)
                    }
                };
            fields.iter().map(field).sum()
        }
        Value::Number(number) => number.to_string().len() as u64,
        Value::Bool(_) | Value::Null => 0,
    };
    TOKENS_PER_VALUE + inner
}
