//! The optional third tier for names: a local token classifier. What it finds joins the request's known values.

use std::path::Path;
use std::sync::Arc;

use anyhow::Result;
use tokenizers::Tokenizer;
use tokenizers::models::wordpiece::WordPiece;
use tokenizers::normalizers::BertNormalizer;
use tokenizers::pre_tokenizers::bert::BertPreTokenizer;
use tokio::sync::Semaphore;

use super::PrivacyError;
use crate::inference::{self, Bert, LazyModel, Linear, LocalModel, Pinned, Priority, Vocabulary};
use crate::pii::{Kind, Known};
use crate::store::TenantDb;

/// About a minute's work for one core.
const MOST_NEW_BYTES: usize = 64 * 1024;
const CACHED_TEXTS: usize = 20_000;
const WINDOW_TOKENS: usize = 254;
/// So that a name cut by one window is whole in the next.
const OVERLAP_TOKENS: usize = 16;
/// `B-PER` and `I-PER` in the pinned config.json.
const BEGINS_NAME: u32 = 3;
const CONTINUES_NAME: u32 = 4;

pub struct Recogniser {
    model: Arc<LazyModel<NameModel>>,
    /// By a keyed hash of the text, since a conversation sends its whole history each turn.
    found: quick_cache::sync::Cache<[u8; 32], Arc<[String]>>,
    /// The model uses every core, and texts take turns on it.
    turn: Semaphore,
}

impl Recogniser {
    pub fn new(model: Arc<LazyModel<NameModel>>) -> Self {
        Self { model, found: quick_cache::sync::Cache::new(CACHED_TEXTS), turn: Semaphore::new(1) }
    }

    /// Starts fetching the model. False if the operator has not turned it on.
    pub fn prepare(&self) -> bool {
        self.model.prepare();
        self.model.is_enabled()
    }

    /// Fails rather than let a call out with less masking than its policy asks for.
    pub async fn names_in(&self, db: &TenantDb, texts: &[&str]) -> Result<Known, PrivacyError> {
        let Some(model) = self.model.if_at_hand().await else {
            return Err(PrivacyError::NoNameModel(
                self.model.warning().unwrap_or_else(|| "the operator has turned it off".into()),
            ));
        };
        // The model knows a name by its capital.
        let texts = texts.iter().filter(|text| text.contains(char::is_uppercase));
        let texts: Vec<_> = texts.map(|&text| (text, db.cipher().digest("name model", text.as_bytes()))).collect();
        if texts.iter().filter(|(_, key)| !self.found.contains_key(key)).map(|(text, _)| text.len()).sum::<usize>()
            > MOST_NEW_BYTES
        {
            return Err(PrivacyError::TooMuchText(MOST_NEW_BYTES));
        }
        let mut known = Known::default();
        for (text, key) in texts {
            let read = async {
                let (_turn, model, text) = (self.turn.acquire().await, Arc::clone(&model), text.to_owned());
                inference::run(Priority::Urgent, move || model.names_in(&text))
                    .await
                    .map(Arc::from)
                    .map_err(PrivacyError::NameModel)
            };
            self.found.get_or_insert_async(&key, read).await?.iter().for_each(|name| known.add(Kind::Name, name));
        }
        Ok(known)
    }
}

pub struct NameModel {
    vocabulary: Vocabulary,
    bert: Bert,
    classifier: Linear,
}

impl LocalModel for NameModel {
    const ROLE: &str = "the name model";
    const MEANWHILE: &str = "calls that need it are refused";
    const SOURCE: Pinned = Pinned {
        repository: "dslim/bert-base-NER",
        revision: "d1a3e8f13f8c3566299d95fcfc9a8d2382a9affc",
        files: &[
            ("config.json", "a5dc77a0d60dadf5645103017f3c7b8ece4ef1b450bc1ea68e17da1d3ae7e515"),
            ("vocab.txt", "eeaa9875b23b04b4c54ef759d03db9d1ba1554838f8fb26c5d96fa551df93d02"),
            ("model.safetensors", "b04492186cfb45a64908487a17a9f8d6ddec3a403ef39db5bca688f0fa702a34"),
        ],
    };

    fn load(folder: &Path) -> Result<Self> {
        let pieces = WordPiece::from_file(&folder.join("vocab.txt").to_string_lossy())
            .build()
            .map_err(anyhow::Error::from_boxed)?;
        let mut tokenizer = Tokenizer::new(pieces);
        tokenizer
            .with_normalizer(Some(BertNormalizer::new(true, true, Some(false), false)))
            .map_err(anyhow::Error::from_boxed)?;
        tokenizer.with_pre_tokenizer(Some(BertPreTokenizer));
        let (vocabulary, bert) = (Vocabulary::new(tokenizer, ["[CLS]", "[SEP]"])?, Bert::load(folder, "bert.")?);
        Ok(Self { vocabulary, classifier: bert.head("classifier")?, bert })
    }
}

impl NameModel {
    /// Blocks. A word takes the label of its first token.
    pub fn names_in(&self, text: &str) -> Result<Vec<String>> {
        let encoding = self.vocabulary.tokenizer.encode(text, false).map_err(anyhow::Error::from_boxed)?;
        let (tokens, words, offsets) = (encoding.get_ids(), encoding.get_word_ids(), encoding.get_offsets());
        let mut names: Vec<(usize, usize)> = Vec::new();
        for first in (0..tokens.len()).step_by(WINDOW_TOKENS - OVERLAP_TOKENS) {
            let window = &tokens[first..tokens.len().min(first + WINDOW_TOKENS)];
            let states = self.bert.forward(&self.vocabulary.enclose(window), &[])?;
            let likeliest = |logits: &[f32]| {
                (0..).zip(logits).max_by(|one, other| one.1.total_cmp(other.1)).map_or(0, |best| best.0)
            };
            let labels: Vec<u32> =
                self.classifier.forward(&states)?.chunks(self.classifier.outputs()).map(likeliest).collect();
            let mut in_name = false;
            for (token, &label) in (first..first + window.len()).zip(&labels[1..]) {
                let starts_word = token == 0 || words[token] != words[token - 1];
                match names.last_mut() {
                    Some(name) if in_name && (!starts_word || label == CONTINUES_NAME) => name.1 = offsets[token].1,
                    _ => {
                        in_name = starts_word && matches!(label, BEGINS_NAME | CONTINUES_NAME);
                        names.extend(in_name.then_some(offsets[token]));
                    }
                }
            }
            if first + window.len() == tokens.len() {
                break;
            }
        }
        // It takes short lower-case Portuguese words for names.
        let names = names
            .into_iter()
            .filter_map(|(start, end)| text.get(start..end))
            .filter(|name| name.starts_with(char::is_uppercase));
        Ok(names.map(str::to_owned).collect())
    }
}
