//! Text in, unit vector out.

use std::path::Path;

use anyhow::{Context, Result, anyhow};
use tokenizers::Tokenizer;

use super::bert::Bert;

pub const DIMENSIONS: usize = 384;
/// The model was trained on texts of this length, with its two marks. A longer text is read in even windows.
const WINDOW_TOKENS: usize = 126;

pub struct Model {
    tokenizer: Tokenizer,
    marks: [u32; 2],
    bert: Bert,
}

impl Model {
    pub fn load(folder: &Path) -> Result<Self> {
        let mut tokenizer: Tokenizer = std::fs::read_to_string(folder.join("tokenizer.json"))?
            .parse()
            .map_err(|error| anyhow!("tokenizer.json: {error}"))?;
        tokenizer.with_padding(None).with_truncation(None).map_err(anyhow::Error::from_boxed)?;
        let mark = |token| tokenizer.token_to_id(token).with_context(|| format!("the tokenizer lacks {token}"));
        Ok(Self { marks: [mark("<s>")?, mark("</s>")?], tokenizer, bert: Bert::load(folder)? })
    }

    /// Blocks. The vector is the mean over every token of the text.
    pub fn embed(&self, text: &str) -> Result<Vec<f32>> {
        let encoding = self.tokenizer.encode_fast(text, false).map_err(anyhow::Error::from_boxed)?;
        let (tokens, [open, close]) = (encoding.get_ids(), self.marks);
        let window = tokens.len().div_ceil(tokens.len().div_ceil(WINDOW_TOKENS).max(1)).max(1);
        let mut windows: Vec<Vec<u32>> =
            tokens.chunks(window).map(|window| [&[open], window, &[close]].concat()).collect();
        if windows.is_empty() {
            windows.push(self.marks.to_vec());
        }
        let mut vector = self.bert.forward(&windows)?.sum(0)?.to_vec1::<f32>()?;
        let length = vector.iter().map(|value| value * value).sum::<f32>().sqrt().max(f32::EPSILON);
        vector.iter_mut().for_each(|value| *value /= length);
        Ok(vector)
    }
}
