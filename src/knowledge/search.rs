//! Hybrid search: BM25 and dense scores, each scaled to 0..1, in a weighted sum.

use std::collections::HashMap;

use serde::Serialize;

use super::lexical::statistics::Weights;
use super::lexical::{QueryWords, TermCounts};
use super::vector_index::Scope;
use super::{Knowledge, KnowledgeError};
use crate::access::{Permit, can};
use crate::store::{Id, args};

pub const MAX_TOP_K: u32 = 100;
/// Rank fusion gives the dense side an equal say, and with a small model that is worse than BM25 alone in Portuguese.
const DENSE_WEIGHT: f32 = 0.3;
/// The share of the question that the best keyword match must have for BM25 to keep its full weight.
const CONVINCING_MATCH: f32 = 0.75;
const FEWEST_CANDIDATES: usize = 100;
/// Of a long prompt, the start and the end hold the question.
const QUERY_END_BYTES: usize = 1000;

pub struct Search<'a> {
    pub query: &'a str,
    pub top_k: u32,
    pub category: Option<&'a str>,
}

#[derive(Serialize)]
pub struct Passage {
    pub document_id: Id,
    pub chunk_id: Id,
    pub title: String,
    pub version: u32,
    pub category: Option<String>,
    pub page: Option<u32>,
    pub heading: Option<String>,
    pub text: String,
    pub score: f32,
    /// The cosine, which unlike `score` means the same from one search to the next.
    #[serde(skip)]
    pub similarity: Option<f32>,
    #[serde(skip)]
    pub shares_terms: bool,
    /// The share of the question's words that it has, each by its IDF.
    #[serde(skip)]
    pub coverage: f32,
}

pub struct Found {
    pub passages: Vec<Passage>,
    pub words: QueryWords,
}

#[derive(Default, Clone, Copy)]
struct Candidate {
    score: f32,
    similarity: Option<f32>,
    shares_terms: bool,
}

impl Knowledge {
    pub async fn search(&self, permit: &Permit<can::Query>, search: Search<'_>) -> Result<Found, KnowledgeError> {
        let query = both_ends(search.query);
        let words = QueryWords::for_coverage(&query);
        let Some(weights) = Weights::of(permit.db(), &query, &words, permit.clearance().level).await? else {
            return Ok(Found { passages: Vec::new(), words });
        };
        let vector = match self.embedder.if_at_hand().await {
            Some(model) => Some(
                tokio::task::spawn_blocking(move || model.embed(&query)).await?.map_err(KnowledgeError::Embedding)?,
            ),
            None => None,
        };
        let scope = Scope::new(permit.db().tenant(), permit.clearance(), search.category);
        let (top_k, limit) = (search.top_k as usize, FEWEST_CANDIDATES.max(2 * search.top_k as usize));
        let (terms, full_score) = (weights.vector(), weights.total());
        let ranked = self.on_index(move |index| {
            let dense = vector.map(|vector| index.by_meaning(&scope, vector, limit)).transpose()?;
            Ok(fuse(&index.by_terms(&scope, terms, limit)?, full_score, &dense.unwrap_or_default(), limit))
        });

        let mut passages = Vec::with_capacity(top_k);
        for candidates in ranked.await?.chunks(top_k.max(1)) {
            passages.extend(self.read_permitted(permit, search.category, &weights, candidates).await?);
            if passages.len() >= top_k {
                break;
            }
        }
        passages.truncate(top_k);
        Ok(Found { passages, words })
    }

    /// The index may be behind, so it is never trusted: no text is decrypted until SQL has agreed.
    async fn read_permitted(
        &self,
        permit: &Permit<can::Query>,
        category: Option<&str>,
        weights: &Weights,
        candidates: &[(Id, Candidate)],
    ) -> Result<Vec<Passage>, KnowledgeError> {
        let sql = "SELECT c.id, c.document_id, c.page, c.sealed_heading, c.sealed_text, c.terms, d.sealed_title, d.version, d.category, d.access_level
            FROM (VALUES {rows}) AS wanted CROSS JOIN document_chunks c CROSS JOIN documents d
            WHERE c.tenant_id = wanted.column1 AND c.id = wanted.column2
                AND d.tenant_id = c.tenant_id AND d.id = c.document_id AND d.state = 'active'";
        let db = permit.db();
        let rows = db.query(sql).bulk(candidates.iter().map(|&(id, _)| args![id]).collect()).await?;
        let rows = rows
            .into_iter()
            .map(|row| Ok((row.get("id")?, row)))
            .collect::<Result<HashMap<Id, _>, KnowledgeError>>()?;
        let mut passages = Vec::new();
        for &(chunk_id, Candidate { score, similarity, shares_terms }) in candidates {
            let Some(row) = rows.get(&chunk_id) else { continue };
            let (document_id, own_category) = (row.get("document_id")?, row.optional::<String>("category")?);
            let asked_for = category.is_none() || category == own_category.as_deref();
            if asked_for && permit.clearance().allows(row.get("access_level")?, own_category.as_deref()) {
                passages.push(Passage {
                    document_id,
                    chunk_id,
                    title: db.open(row, "sealed_title", document_id)?,
                    version: row.get("version")?,
                    category: own_category,
                    page: row.optional("page")?,
                    heading: db.open_optional(row, "sealed_heading", chunk_id)?,
                    text: db.open(row, "sealed_text", chunk_id)?,
                    score,
                    similarity,
                    shares_terms,
                    coverage: weights.coverage(&TermCounts::from_bytes(&row.get::<Vec<u8>>("terms")?)),
                });
            }
        }
        Ok(passages)
    }
}

fn both_ends(text: &str) -> String {
    if text.len() <= 2 * QUERY_END_BYTES {
        return text.to_owned();
    }
    format!(
        "{} {}",
        &text[..text.floor_char_boundary(QUERY_END_BYTES)],
        &text[text.ceil_char_boundary(text.len() - QUERY_END_BYTES)..]
    )
}

/// Both lists come best first.
fn fuse(lexical: &[(Id, f32)], full_score: f32, dense: &[(Id, f32)], limit: usize) -> Vec<(Id, Candidate)> {
    let score_at = |list: &[(Id, f32)], place: usize| list.get(place).map_or(0.0, |(_, score)| *score);
    let scale = |top: f32, floor: f32| {
        let floor = if floor < top { floor } else { 0.0 };
        move |score: f32| ((score - floor) / (top - floor).max(f32::EPSILON)).clamp(0.0, 1.0)
    };
    // A lexical list that did not fill `limit` holds everything that scored, so its floor is zero.
    let scale_lexical = scale(score_at(lexical, 0), score_at(lexical, limit - 1));
    let scale_dense = scale(score_at(dense, 0), score_at(dense, dense.len().saturating_sub(1)));
    // Scaling makes the best match 1 however poor it is, as it is when the question is in another language.
    let confidence = (score_at(lexical, 0) / (CONVINCING_MATCH * full_score).max(f32::EPSILON)).min(1.0);
    let dense_weight = if dense.is_empty() { 0.0 } else { 1.0 - (1.0 - DENSE_WEIGHT) * confidence };
    let mut candidates = HashMap::<Id, Candidate>::new();
    for &(id, score) in lexical {
        candidates.insert(
            id,
            Candidate { score: (1.0 - dense_weight) * scale_lexical(score), similarity: None, shares_terms: true },
        );
    }
    for &(id, similarity) in dense {
        let candidate = candidates.entry(id).or_default();
        candidate.score += dense_weight * scale_dense(similarity);
        candidate.similarity = Some(similarity);
    }
    let mut ranked: Vec<_> = candidates.into_iter().collect();
    ranked.sort_by(|(id, candidate), (other_id, other)| other.score.total_cmp(&candidate.score).then(id.cmp(other_id)));
    ranked
}
