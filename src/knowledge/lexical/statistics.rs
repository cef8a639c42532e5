//! Document frequencies, per tenant and level: a score depends on nothing above the caller's level,
//! and on nothing of another tenant.

use std::collections::{BTreeMap, HashMap};

use super::{QueryWords, Term, TermCounts};
use crate::access::AccessLevel;
use crate::store::{StoreError, TenantDb, TenantTx, args};

/// The row that counts every chunk.
const ALL_CHUNKS: i64 = -1;

/// In how many of one document's chunks each term occurs.
#[derive(Default)]
pub struct Frequencies(BTreeMap<i64, i64>);

impl Frequencies {
    pub fn add_chunk(&mut self, counts: &TermCounts) {
        for term in counts.terms().map(i64::from).chain([ALL_CHUNKS]) {
            *self.0.entry(term).or_default() += 1;
        }
    }

    /// Moves the document's share of the counts. `None` is not counted.
    pub async fn recount(
        &self,
        tx: &mut TenantTx,
        from: Option<AccessLevel>,
        to: Option<AccessLevel>,
    ) -> Result<(), StoreError> {
        let add = "INSERT INTO term_stats (tenant_id, term, access_level, chunks) VALUES {rows}
            ON CONFLICT (tenant_id, term, access_level) DO UPDATE SET chunks = term_stats.chunks + excluded.chunks";
        if from == to {
            return Ok(());
        }
        for (level, sign) in [(from, -1), (to, 1)] {
            let Some(level) = level else { continue };
            tx.query(add)
                .bulk(self.0.iter().map(|(&term, &chunks)| args![term, level, sign * chunks]).collect())
                .await?;
        }
        if from.is_some() {
            let drop_unused = "DELETE FROM term_stats WHERE chunks = 0 AND (tenant_id, term) IN (SELECT * FROM (VALUES {rows}) AS wanted)";
            tx.query(drop_unused).bulk(self.0.keys().map(|&term| args![term]).collect()).await?;
        }
        Ok(())
    }
}

/// The IDF of each term of a question. A word that no chunk has weighs the most.
pub struct Weights {
    idf: BTreeMap<Term, f32>,
    /// The terms of each whole word.
    words: Vec<Vec<Term>>,
}

impl Weights {
    /// `None` if there is no chunk at this level or below.
    pub async fn of(
        db: &TenantDb,
        question: &str,
        whole_words: &QueryWords,
        level: AccessLevel,
    ) -> Result<Option<Self>, StoreError> {
        let sql = "SELECT s.term, s.chunks FROM (VALUES {rows}) AS wanted CROSS JOIN term_stats s
        WHERE s.tenant_id = wanted.column1 AND s.term = wanted.column2 AND s.access_level <= wanted.column3";
        let words = QueryWords::for_ranking(question).terms(db.cipher());
        let wanted =
            words.iter().flatten().copied().map(i64::from).chain([ALL_CHUNKS]).map(|term| args![term, level]).collect();
        let mut counts = HashMap::<i64, f32>::new();
        for row in db.query(sql).bulk(wanted).await? {
            *counts.entry(row.get("term")?).or_default() += row.get::<i64>("chunks")? as f32;
        }
        let Some(&all) = counts.get(&ALL_CHUNKS) else { return Ok(None) };
        let mut idf = BTreeMap::new();
        for terms in words {
            let holding: f32 = terms.iter().filter_map(|&term| counts.get(&term.into())).sum();
            let weight = (1.0 + ((all - holding).max(0.0) + 0.5) / (holding + 0.5)).ln();
            idf.extend(terms.into_iter().map(|term| (term, weight)));
        }
        Ok(Some(Self { idf, words: whole_words.terms(db.cipher()) }))
    }

    pub fn vector(&self) -> BTreeMap<Term, f32> {
        self.idf.clone()
    }

    /// The score of a typical chunk that had each word once.
    pub fn total(&self) -> f32 {
        self.words.iter().map(|terms| self.weight(terms)).sum()
    }

    /// The share of the question's weight that a chunk has, from 0 to 1.
    pub fn coverage(&self, chunk: &TermCounts) -> f32 {
        let present = self.words.iter().filter(|terms| terms.iter().any(|term| chunk.0.contains_key(term)));
        present.map(|terms| self.weight(terms)).sum::<f32>() / self.total().max(f32::EPSILON)
    }

    fn weight(&self, terms: &[Term]) -> f32 {
        terms.iter().find_map(|term| self.idf.get(term)).copied().unwrap_or(0.0)
    }
}
