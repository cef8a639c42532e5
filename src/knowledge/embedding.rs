//! The embedding model: text in, unit vector out.

use std::path::Path;

use anyhow::{Context, Result, anyhow};
use tokenizers::Tokenizer;

use crate::inference::{Bert, LazyModel, LocalModel, Pinned};

pub type Embedder = LazyModel<Model>;

pub const DIMENSIONS: usize = 384;
/// The model was trained on texts of this length, with its two marks. A longer text is read in even windows.
const WINDOW_TOKENS: usize = 126;

pub struct Model {
    tokenizer: Tokenizer,
    marks: [u32; 2],
    bert: Bert,
}

impl LocalModel for Model {
    const ROLE: &str = "the embedding model";
    const MEANWHILE: &str = "search is by keywords (BM25) alone";
    const SOURCE: Pinned = Pinned {
        repository: "sentence-transformers/paraphrase-multilingual-MiniLM-L12-v2",
        revision: "e8f8c211226b894fcb81acc59f3b34ba3efd5f42",
        files: &[
            ("config.json", "6300193cb75e01cf80c96decef7187dfb33094d97cc1490b7ead6ff134476e4e"),
            ("tokenizer.json", "2c3387be76557bd40970cec13153b3bbf80407865484b209e655e5e4729076b8"),
            ("model.safetensors", "eaa086f0ffee582aeb45b36e34cdd1fe2d6de2bef61f8a559a1bbc9bd955917b"),
        ],
    };

    fn load(folder: &Path) -> Result<Self> {
        let mut tokenizer: Tokenizer = std::fs::read_to_string(folder.join("tokenizer.json"))?
            .parse()
            .map_err(|error| anyhow!("tokenizer.json: {error}"))?;
        tokenizer.with_padding(None).with_truncation(None).map_err(anyhow::Error::from_boxed)?;
        let mark = |token| tokenizer.token_to_id(token).with_context(|| format!("the tokenizer lacks {token}"));
        Ok(Self { marks: [mark("<s>")?, mark("</s>")?], tokenizer, bert: Bert::load(folder, "")? })
    }
}

impl Model {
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
