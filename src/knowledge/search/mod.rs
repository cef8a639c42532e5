//! Hybrid search: BM25 with the nearness of words, and dense vectors.

mod fusion;
mod passage;
mod question;
mod rerank;

use std::collections::{BTreeSet, HashMap};

use schemars::JsonSchema;
use serde::Deserialize;

pub use passage::Passage;
pub use question::EARLIER_QUESTIONS;
pub use rerank::Reranker;

use super::embedding::{LOCAL_MODEL, english};
use super::indexing::stored_vector;
use super::lexical::statistics::Weights;
use super::lexical::{Language, QueryWords, Terms};
use super::vector_index::{Scope, Vector};
use super::{Knowledge, KnowledgeError};
use crate::access::{Permit, can};
use crate::inference::{self, Priority};
use crate::store::{Id, Row, StoreError, TenantDb, args};
use fusion::{Candidate, Fusion};
use question::Question;

pub const MAX_TOP_K: u32 = 100;
const FEWEST_CANDIDATES: usize = 100;
/// How many of the best candidates have the nearness of their words weighed, which takes their rows.
const READ_CLOSELY: usize = 32;

#[derive(Default)]
pub struct Search<'a> {
    pub query: &'a str,
    /// The user's earlier messages, oldest first.
    pub history: &'a [String],
    pub top_k: u32,
    pub category: Option<&'a str>,
    pub documents: Option<&'a BTreeSet<Id>>,
    pub mode: Mode,
    /// By default, as the operator has set it.
    pub rerank: Option<bool>,
    pub merge_neighbours: bool,
    pub least_score: f32,
}

#[derive(Default, Clone, Copy, PartialEq, Deserialize, JsonSchema)]
#[serde(rename_all = "lowercase")]
pub enum Mode {
    #[default]
    Hybrid,
    Keywords,
    Meaning,
}

pub struct Found {
    pub passages: Vec<Passage>,
    pub words: QueryWords,
    /// Whether `similarity` is the local model's, the only one whose scale is known.
    pub is_calibrated: bool,
    pub warning: Option<String>,
}

/// A chunk that SQL has agreed the caller may read.
struct Permitted {
    row: Row,
    terms: Terms,
}

impl Knowledge {
    pub async fn search(&self, permit: &Permit<can::Query>, search: Search<'_>) -> Result<Found, KnowledgeError> {
        if search.rerank == Some(true) && !self.reranker.is_enabled() {
            return Err(KnowledgeError::Invalid("rerank: the operator has not turned on rag.rerank".into()));
        }
        let (db, question) = (permit.db(), Question::new(search.query, search.history));
        let mut found = Found {
            passages: Vec::new(),
            words: QueryWords::for_coverage(&question.own),
            is_calibrated: false,
            warning: None,
        };
        let earlier = question.earlier.as_ref().map(|earlier| (earlier.text.as_str(), earlier.share));
        let weights = Weights::of(db, &question.own, &found.words, earlier, permit.clearance().level).await?;
        let Some(weights) = weights.filter(|_| search.documents.is_none_or(|documents| !documents.is_empty())) else {
            return Ok(found);
        };
        let in_english = async {
            let is_local = search.mode != Mode::Keywords && self.choice_of(db).await?.serving == LOCAL_MODEL;
            if is_local { self.english_question(question.whole()).await } else { Ok(Vec::new()) }
        };
        let (mut fusion, in_english) =
            tokio::try_join!(self.candidates(permit, &search, &question, &weights, &mut found), in_english)?;

        let best = fusion.ranked().into_iter().take(READ_CLOSELY).map(|(id, _)| id);
        let mut chunks = read_permitted(permit, &search, best.collect()).await?;
        fusion.add_to_lexical(|id| chunks.get(&id).map_or(0.0, |chunk| weights.nearness(&chunk.terms)));
        if !in_english.is_empty() {
            fusion.add_opinion(english_similarities(db, &in_english, chunks.keys().copied().collect()).await?);
        }

        // The reranker knows only English.
        let reranks = search.rerank != Some(false)
            && self.reranker.is_enabled()
            && Language::of(&question.whole()) != Some(Language::Portuguese);
        let top_k = search.top_k as usize;
        let wanted = if reranks { top_k.max(rerank::CANDIDATES) } else { top_k };
        let add = |passages: &mut Vec<Passage>, passage: Passage, merges: bool| match merges {
            true => passage.merge_into(passages),
            false => passages.push(passage),
        };
        for candidates in fusion.ranked().chunks(READ_CLOSELY) {
            if found.passages.len() >= wanted {
                break;
            }
            let unread = candidates.iter().map(|&(id, _)| id).filter(|id| !chunks.contains_key(id)).collect();
            chunks.extend(read_permitted(permit, &search, unread).await?);
            for &(id, candidate) in candidates {
                if let Some(chunk) = chunks.remove(&id).filter(|_| found.passages.len() < wanted) {
                    let passage = open(db, id, &chunk, candidate, &weights)?;
                    add(&mut found.passages, passage, search.merge_neighbours && !reranks);
                }
            }
        }
        if reranks {
            let mut ranked = std::mem::take(&mut found.passages);
            match self.reranker.if_at_hand().await {
                Some(model) => {
                    let reranked = inference::run(Priority::Urgent, move || model.rerank(&question.whole(), ranked));
                    ranked = reranked.await.map_err(KnowledgeError::Model)?;
                }
                None => found.warning = found.warning.or(self.reranker.warning()),
            }
            for passage in ranked {
                if found.passages.len() < top_k {
                    add(&mut found.passages, passage, search.merge_neighbours);
                }
            }
        }
        found.passages.retain(|passage| passage.score >= search.least_score);
        Ok(found)
    }

    /// The keyword search runs while the question is embedded.
    async fn candidates(
        &self,
        permit: &Permit<can::Query>,
        search: &Search<'_>,
        question: &Question,
        weights: &Weights,
        found: &mut Found,
    ) -> Result<Fusion, KnowledgeError> {
        let scope = Scope::new(permit.db().tenant(), permit.clearance(), search.category, search.documents);
        let limit = FEWEST_CANDIDATES.max(3 * search.top_k as usize);
        let index = self.index_for(permit.db()).await?;
        let nearest = async |vector: Option<Vector>| {
            let Some(vector) = vector else { return Ok(Vec::new()) };
            Ok::<_, KnowledgeError>(index.nearest(scope.clone(), vector, limit).await?)
        };
        let by_terms = nearest((search.mode != Mode::Meaning).then(|| Vector::Terms(weights.vector())));
        let by_meaning = async {
            if search.mode == Mode::Keywords {
                return Ok(Vec::new());
            }
            let (vector, warning) = self.embed_question(permit, question.whole()).await?;
            found.is_calibrated = matches!(&vector, Some(Vector::Meaning { model, .. }) if model == LOCAL_MODEL);
            found.warning = warning;
            nearest(vector).await
        };
        let (lexical, dense) = tokio::try_join!(by_terms, by_meaning)?;
        Ok(Fusion::new(lexical, dense, weights.total(), limit))
    }
}

/// The index may be behind, so it is never trusted: nothing is decrypted until SQL has agreed.
async fn read_permitted(
    permit: &Permit<can::Query>,
    search: &Search<'_>,
    chunks: Vec<Id>,
) -> Result<HashMap<Id, Permitted>, StoreError> {
    let sql = "SELECT c.*, d.sealed_title, d.version, d.category, d.access_level
        FROM (VALUES {rows}) AS wanted CROSS JOIN document_chunks c CROSS JOIN documents d
        WHERE c.tenant_id = wanted.column1 AND c.id = wanted.column2
            AND d.tenant_id = c.tenant_id AND d.id = c.document_id AND d.state = 'active'";
    let mut permitted = HashMap::new();
    for row in permit.db().query(sql).bulk(chunks.into_iter().map(|id| args![id]).collect()).await? {
        let (id, category) = (row.get("id")?, row.optional::<String>("category")?);
        let asked_for = search.category.is_none() || search.category == category.as_deref();
        if asked_for && permit.clearance().allows(row.get("access_level")?, category.as_deref()) {
            permitted.insert(id, Permitted { terms: Terms::open(permit.db(), &row)?, row });
        }
    }
    Ok(permitted)
}

/// For those of the chunks that are in English.
async fn english_similarities(db: &TenantDb, question: &[f32], chunks: Vec<Id>) -> Result<Vec<(Id, f32)>, StoreError> {
    let sql = "SELECT e.* FROM (VALUES {rows}) AS wanted CROSS JOIN chunk_embeddings e
        WHERE e.tenant_id = wanted.column1 AND e.chunk_id = wanted.column2 AND e.model = wanted.column3";
    let mut similarities = Vec::new();
    for row in db.query(sql).bulk(chunks.into_iter().map(|id| args![id, LOCAL_MODEL]).collect()).await? {
        if let (_, passage @ [_, ..]) = english::split(&stored_vector(db, &row)?) {
            similarities
                .push((row.get("chunk_id")?, passage.iter().zip(question).map(|(one, other)| one * other).sum()));
        }
    }
    Ok(similarities)
}

fn open(
    db: &TenantDb,
    chunk_id: Id,
    chunk: &Permitted,
    candidate: Candidate,
    weights: &Weights,
) -> Result<Passage, StoreError> {
    let (row, Candidate { score, similarity, shares_terms }) = (&chunk.row, candidate);
    let (document_id, position) = (row.get("document_id")?, row.get::<u32>("position")?);
    Ok(Passage {
        document_id,
        chunk_id,
        title: db.open(row, "sealed_title", document_id)?,
        version: row.get("version")?,
        category: row.optional("category")?,
        page: row.optional("page")?,
        heading: db.open_optional(row, "sealed_heading", chunk_id)?,
        text: db.open(row, "sealed_text", chunk_id)?,
        score,
        similarity,
        shares_terms,
        coverage: weights.coverage(&chunk.terms),
        chunks: position..position + 1,
        repeated: row.get::<u32>("repeated_bytes")? as usize,
    })
}
