//! A second model for English, which unlike the multilingual one was trained to match questions to passages.
//! Its vectors are not indexed. Each is stored behind its passage's own, and reorders the best candidates.

use std::path::Path;

use anyhow::Result;
use rayon::prelude::*;

use super::local::Encoder;
use crate::inference::{self, LocalModel, Pinned, Priority};
use crate::knowledge::{Knowledge, KnowledgeError, Language};

/// Of the vectors of both local models.
const WIDTH: usize = 384;
const WINDOW_TOKENS: usize = 510;

pub struct EnglishModel(Encoder);

impl LocalModel for EnglishModel {
    const ROLE: &str = "the English model";
    const MEANWHILE: &str = "English passages are ranked without it";
    const SOURCE: Pinned = Pinned {
        repository: "intfloat/e5-small-v2",
        revision: "ffb93f3bd4047442299a41ebb6fa998a38507c52",
        files: &[
            ("config.json", "5dfb0363cd0243be179c03bcaafd1542d0fbb95e8cbcf575fff3e229342adc2f"),
            ("tokenizer.json", "d241a60d5e8f04cc1b2b3e9ef7a4921b27bf526d9f6050ab90f9267a1f9e5c66"),
            ("model.safetensors", "45bfa60070649aae2244fbc9d508537779b93b6f353c17b0f95ceccb1c5116c1"),
        ],
    };

    fn load(folder: &Path) -> Result<Self> {
        Encoder::load(folder, ["[CLS]", "[SEP]"], WINDOW_TOKENS).map(Self)
    }
}

impl EnglishModel {
    /// Empty for a text in another language. The model was trained with `role` before each text.
    fn embed(&self, role: &str, text: &str) -> Result<Vec<f32>> {
        if Language::of(text) != Some(Language::English) {
            return Ok(Vec::new());
        }
        Ok(self.0.embed(&format!("{role}: {text}"))?.0)
    }
}

/// A stored local vector as its multilingual part, and its English part, which may be empty.
pub fn split(stored: &[f32]) -> (&[f32], &[f32]) {
    stored.split_at(stored.len().min(WIDTH))
}

impl Knowledge {
    /// Waits for a download, but not for a model that cannot be had.
    pub(in crate::knowledge) async fn append_english_vectors(
        &self,
        texts: Vec<String>,
        vectors: &mut [Vec<f32>],
    ) -> Result<(), KnowledgeError> {
        if !texts.iter().any(|text| Language::of(text) == Some(Language::English)) {
            return Ok(());
        }
        let Some(model) = self.english.unless_unavailable().await else { return Ok(()) };
        let embed = move || texts.par_iter().map(|text| model.embed("passage", text)).collect::<Result<Vec<_>>>();
        let made = inference::run(Priority::Bulk, embed).await.map_err(KnowledgeError::Model)?;
        vectors.iter_mut().zip(made).for_each(|(vector, english)| vector.extend(english));
        Ok(())
    }

    /// Empty if the question is not in English, or the model is not at hand.
    pub(in crate::knowledge) async fn english_question(&self, question: String) -> Result<Vec<f32>, KnowledgeError> {
        if Language::of(&question) != Some(Language::English) {
            return Ok(Vec::new());
        }
        let Some(model) = self.english.if_at_hand().await else { return Ok(Vec::new()) };
        inference::run(Priority::Question, move || model.embed("query", &question)).await.map_err(KnowledgeError::Model)
    }
}
