use std::path::Path;

use anyhow::{Context, Result, anyhow};
use tokenizers::Tokenizer;

/// A model's tokenizer, and the two marks that go around each text.
pub struct Vocabulary {
    pub tokenizer: Tokenizer,
    marks: [u32; 2],
}

impl Vocabulary {
    pub fn load(folder: &Path, marks: [&str; 2]) -> Result<Self> {
        let json = std::fs::read_to_string(folder.join("tokenizer.json"))?;
        let mut tokenizer: Tokenizer = json.parse().map_err(|error| anyhow!("tokenizer.json: {error}"))?;
        tokenizer.with_padding(None).with_truncation(None).map_err(anyhow::Error::from_boxed)?;
        Self::new(tokenizer, marks)
    }

    pub fn new(tokenizer: Tokenizer, [open, close]: [&str; 2]) -> Result<Self> {
        let mark = |token| tokenizer.token_to_id(token).with_context(|| format!("the tokenizer lacks {token}"));
        Ok(Self { marks: [mark(open)?, mark(close)?], tokenizer })
    }

    pub fn tokens(&self, text: &str) -> Result<Vec<u32>> {
        Ok(self.tokenizer.encode_fast(text, false).map_err(anyhow::Error::from_boxed)?.get_ids().to_vec())
    }

    pub fn enclose(&self, tokens: &[u32]) -> Vec<u32> {
        [&self.marks[..1], tokens, &self.marks[1..]].concat()
    }
}
