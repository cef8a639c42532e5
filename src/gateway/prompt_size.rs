//! How many tokens a prompt can be, without tokenizing it unless that matters.

use serde_json::{Map, Value};
use tokio::task::JoinError;

use crate::pii::Masked;
use crate::providers::Tokenizer;

/// The dearest image there is: gpt-4o-mini charges 2,833 tokens, and 5,667 for each of up to eight tiles.
const IMAGE_TOKENS: u64 = 48_169;
/// A PDF is charged by its pages, however small it is. This covers a hundred.
const FILE_TOKENS: u64 = 400_000;
const LOW_DETAIL_IMAGE_TOKENS: u64 = 2_833;
/// For estimates: a photograph on gpt-4o.
const TYPICAL_ATTACHMENT_TOKENS: u64 = 1_105;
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

    pub fn bytes(&self) -> u64 {
        self.bytes
    }

    /// Blocks. Counts the start, and reckons the rest by its length.
    pub fn tokens(&self, tokenizer: Tokenizer) -> u64 {
        tokenizer.count(&self.start) + (self.bytes - self.start.len() as u64).div_ceil(BYTES_PER_TOKEN)
    }
}

pub struct PromptSize {
    text: Sample,
    extras: Extras,
    preamble: u64,
}

/// What a prompt holds besides text.
#[derive(Default)]
struct Extras {
    most_tokens: u64,
    attachments: u64,
    /// A file or recording that is kept at the provider, so its size cannot be known.
    has_reference: bool,
}

impl PromptSize {
    pub fn of(body: &Masked) -> Self {
        let (mut text, fields) = (Sample::default(), body.fields());
        let extras = Extras::of(fields, &mut |piece| text.push(piece));
        let has_tools = fields.contains_key("tools") || fields.contains_key("functions");
        Self { text, extras, preamble: if has_tools { TOOLS_PREAMBLE_TOKENS } else { PREAMBLE_TOKENS } }
    }

    pub fn has_reference(&self) -> bool {
        self.extras.has_reference
    }

    /// Holds for any tokenizer, since a token is at least a byte.
    pub fn byte_bound(&self) -> u64 {
        self.text.bytes + self.extras.most_tokens + self.preamble
    }

    /// A tighter bound, for a model whose tokenizer we have.
    pub async fn counted_bound(body: &Masked, tokenizer: Tokenizer) -> Result<u64, JoinError> {
        let (tokens, extras) = Self::count(body, tokenizer).await?;
        Ok(tokens + extras.most_tokens)
    }

    pub async fn counted_estimate(body: &Masked, tokenizer: Tokenizer) -> Result<u64, JoinError> {
        let (tokens, extras) = Self::count(body, tokenizer).await?;
        Ok(tokens + extras.attachments * TYPICAL_ATTACHMENT_TOKENS)
    }

    async fn count(body: &Masked, tokenizer: Tokenizer) -> Result<(u64, Extras), JoinError> {
        let mut pieces = Vec::new();
        let extras = Extras::of(body.fields(), &mut |piece| pieces.push(piece.to_owned()));
        tokio::task::spawn_blocking(move || (pieces.iter().map(|piece| tokenizer.count(piece)).sum(), extras)).await
    }

    /// Blocks. For fields that are not masked yet.
    pub fn estimate_of(fields: &Map<String, Value>, tokenizer: Tokenizer) -> u64 {
        let mut tokens = 0;
        let extras = Extras::of(fields, &mut |piece| tokens += tokenizer.count(piece) + TOKENS_PER_VALUE);
        tokens + extras.attachments * TYPICAL_ATTACHMENT_TOKENS
    }

    pub fn rough_estimate(&self) -> u64 {
        self.text.bytes.div_ceil(BYTES_PER_TOKEN) + self.extras.attachments * TYPICAL_ATTACHMENT_TOKENS
    }

    /// Blocks.
    pub fn estimate(&self, tokenizer: Tokenizer) -> u64 {
        self.text.tokens(tokenizer) + self.extras.attachments * TYPICAL_ATTACHMENT_TOKENS
    }
}

impl Extras {
    /// Any field may reach the model, except the plain settings.
    fn of(fields: &Map<String, Value>, on_text: &mut impl FnMut(&str)) -> Self {
        let mut extras = Self::default();
        for (name, value) in fields {
            if !(value.is_number()
                || value.is_boolean()
                || matches!(name.as_str(), "model" | "stream_options" | "user" | "metadata"))
            {
                extras.walk(value, name == "messages", on_text);
            }
        }
        extras
    }

    /// Only in a message can something be an attachment. Elsewhere it is text that looks like one.
    fn walk(&mut self, value: &Value, in_message: bool, on_text: &mut impl FnMut(&str)) {
        self.most_tokens += TOKENS_PER_VALUE;
        match value {
            Value::String(text) => on_text(text),
            Value::Array(items) => items.iter().for_each(|item| self.walk(item, in_message, on_text)),
            Value::Object(fields) => {
                let kind = fields.get("type").and_then(Value::as_str);
                for (name, value) in fields {
                    match name.as_str() {
                        "image_url" | "input_audio" | "file" | "video_url" | "audio_url"
                            if in_message && kind == Some(name) =>
                        {
                            self.attach(name, value)
                        }
                        "audio" if in_message && value["id"].is_string() => self.attach(name, value),
                        "role" | "content" => self.walk(value, in_message, on_text),
                        _ => {
                            on_text(name);
                            self.walk(value, false, on_text);
                        }
                    }
                }
            }
            Value::Number(number) => self.most_tokens += number.to_string().len() as u64,
            Value::Bool(_) | Value::Null => {}
        }
    }

    fn attach(&mut self, kind: &str, attachment: &Value) {
        let inline = attachment["data"].as_str().or(attachment["file_data"].as_str());
        self.attachments += 1;
        self.has_reference |= match kind {
            "image_url" => !attachment["url"].as_str().or(attachment.as_str()).is_some_and(is_inline_or_public),
            _ => inline.is_none() || !attachment["file_id"].is_null(),
        };
        self.most_tokens += match kind {
            "image_url" if attachment["detail"] == "low" => LOW_DETAIL_IMAGE_TOKENS,
            "file" => FILE_TOKENS.max(inline.map_or(0, str::len) as u64),
            _ => IMAGE_TOKENS.max(inline.map_or(0, str::len) as u64),
        };
    }
}

/// Google reads its own storage with the rights of the key that asks.
fn is_inline_or_public(url: &str) -> bool {
    let is_googles = |host: &str| {
        [".googleapis.com", ".cloud.google.com"].iter().any(|own| host.trim_end_matches('.').ends_with(own))
    };
    url.starts_with("data:")
        || url::Url::parse(url)
            .is_ok_and(|url| matches!(url.scheme(), "http" | "https") && !url.host_str().is_some_and(is_googles))
}
