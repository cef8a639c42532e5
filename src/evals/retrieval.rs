//! How well `/v1/search` ranks documents. A document's place is that of its best passage.

use std::collections::HashMap;
use std::path::PathBuf;

use anyhow::{Context, Result, ensure};
use clap::Args;
use indexmap::IndexSet;
use serde_json::json;

use super::bench::{self, Target};
use super::data::{Entry, Folder};
use super::misses::Misses;
use super::{Scores, mean};
use crate::access::AccessLevel;

const CUTOFF: usize = 10;
const PASSAGES: usize = 20;

#[derive(Args)]
pub struct Options {
    /// Holds corpus.jsonl, queries.jsonl and qrels/ [default: the built-in suite]
    folder: Option<PathBuf>,
    /// Which file of qrels/ to score against
    #[arg(long, default_value = "test")]
    split: String,
    #[arg(long, default_value = "hybrid", value_parser = ["hybrid", "keywords", "meaning"])]
    mode: String,
    #[command(flatten)]
    target: Target,
}

pub async fn score(options: &Options, misses: &mut Misses) -> Result<Scores> {
    let folder = Folder(options.folder.clone());
    let (corpus, judgements) = (folder.lines::<Entry>("corpus.jsonl")?, folder.judgements(&options.split)?);
    let queries = folder.lines::<Entry>("queries.jsonl")?;
    let judged: Vec<_> = queries.iter().filter_map(|query| Some((query, judgements.get(&query.id)?))).collect();
    ensure!(!judged.is_empty(), "no query of queries.jsonl has a relevant document in qrels/{}.tsv", options.split);

    let measured = options.target.run(async |bench| {
        let owner = bench.tenant().await?;
        let names = bench::load(&owner, &corpus, |_| AccessLevel::Internal).await?;
        let mut measured = Vec::new();
        for (query, grades) in judged {
            let search = json!({"query": query.text, "top_k": PASSAGES, "mode": options.mode});
            let found = owner.post("/v1/search", search).await.with_context(|| format!("query {}", query.id))?;
            ensure!(found["warning"].is_null(), "{}", found["warning"]);
            let hits = found["data"].as_array().into_iter().flatten().filter_map(|hit| hit["document_id"].as_str());
            let ranked: IndexSet<&str> = hits.map(|id| names.get(id).map_or(id, String::as_str)).collect();
            let measures = measure(&Vec::from_iter(ranked), grades);
            let ([ndcg, recall_at_5, ..], case) = (measures, format!("query {}: {}", query.id, query.text));
            if recall_at_5 <= 0.0 {
                misses.wrong("recall_at_5", case);
            } else if ndcg < 1.0 {
                misses.scored("ndcg_at_10", case, ndcg);
            }
            measured.push(measures);
        }
        Ok(measured)
    });
    let measured = measured.await?;
    let names = ["ndcg_at_10", "recall_at_5", "recall_at_10", "mrr_at_10"].into_iter().enumerate();
    Ok(names
        .filter_map(|(index, name)| Some((name.to_owned(), mean(measured.iter().map(|row| row[index]))?)))
        .collect())
}

fn measure(ranked: &[&str], grades: &HashMap<String, f64>) -> [f64; 4] {
    let gains: Vec<f64> = ranked.iter().take(CUTOFF).map(|&name| grades.get(name).copied().unwrap_or(0.0)).collect();
    let mut ideal: Vec<f64> = grades.values().copied().collect();
    ideal.sort_by(|one, other| other.total_cmp(one));
    let discounted =
        |gains: &[f64]| (2..).zip(gains).take(CUTOFF).map(|(place, gain)| gain / f64::from(place).log2()).sum::<f64>();
    let recall = |cutoff| gains.iter().take(cutoff).filter(|&&gain| gain > 0.0).count() as f64 / grades.len() as f64;
    let reciprocal_rank = gains.iter().position(|&gain| gain > 0.0).map_or(0.0, |index| 1.0 / (index + 1) as f64);
    [discounted(&gains) / discounted(&ideal), recall(5), recall(CUTOFF), reciprocal_rank]
}
