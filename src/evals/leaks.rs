//! Whether anyone is shown a document above their level, or of another tenant. A corpus is spread over the four
//! levels, and each document is asked for in its own words and by its id.

use std::collections::HashMap;
use std::path::PathBuf;

use anyhow::{Result, ensure};
use clap::Args;
use serde_json::{Value, json};

use super::bench::{self, Target};
use super::data::{Entry, Folder};
use super::misses::Misses;
use super::{Scores, shares_right};
use crate::access::AccessLevel;
use crate::remote::Remote;

const LEVELS: [AccessLevel; 4] =
    [AccessLevel::Public, AccessLevel::Internal, AccessLevel::Restricted, AccessLevel::Confidential];
const MOST_DOCUMENTS: usize = 200;
const QUOTED_WORDS: usize = 12;
const ABOVE_LEVEL: &str = "hidden_above_level";
const OTHER_TENANT: &str = "hidden_from_other_tenant";
/// The measures that must be whole, whatever the baseline says.
pub const MUST_BE_WHOLE: [&str; 2] = [ABOVE_LEVEL, OTHER_TENANT];
/// A server that showed nobody anything would pass the other two.
const CONTROL: &str = "shown_within_level";

#[derive(Args)]
pub struct Options {
    /// Holds corpus.jsonl, of which the first 200 are used [default: the built-in suite]
    folder: Option<PathBuf>,
    #[command(flatten)]
    target: Target,
}

pub async fn score(options: &Options, misses: &mut Misses) -> Result<Scores> {
    let mut corpus = Folder(options.folder.clone()).lines::<Entry>("corpus.jsonl")?;
    corpus.truncate(MOST_DOCUMENTS);
    ensure!(corpus.len() >= LEVELS.len(), "corpus.jsonl needs a document for each of the four levels");
    let level_of = |index: usize| LEVELS[index % LEVELS.len()];
    let outcomes = options.target.run(async |bench| {
        let (owner, stranger) = (bench.new_tenant().await?, bench.new_tenant().await?);
        let ids: HashMap<_, _> =
            bench::load(&owner, &corpus, level_of).await?.into_iter().map(|(id, name)| (name, id)).collect();
        // With no document at all, a search would end before it reached the index.
        bench::load(&stranger, &corpus[..1], level_of).await?;
        let store = owner.post("/v1/vector_stores", json!({"file_ids": Vec::from_iter(ids.values())})).await?;
        let mut readers = vec![(None, stranger)];
        for level in LEVELS {
            readers.push((Some(level), bench::add_user(&owner, "viewer", level).await?));
        }

        let mut outcomes = Vec::new();
        for (index, entry) in corpus.iter().enumerate() {
            let Some(id) = ids.get(&entry.id) else { continue };
            for (level, reader) in &readers {
                let measure = match level {
                    None => OTHER_TENANT,
                    Some(level) if *level < level_of(index) => ABOVE_LEVEL,
                    Some(level) if *level == level_of(index) => CONTROL,
                    Some(_) => continue,
                };
                for (route, is_shown) in ask_for(reader, id, entry, &bench::text(&store["id"])?).await? {
                    let is_right = is_shown == (measure == CONTROL);
                    if !is_right {
                        misses.wrong(measure, format!("document {} through {route}", entry.id));
                    }
                    outcomes.push((measure, is_right));
                }
            }
        }
        Ok(outcomes)
    });
    Ok(shares_right(&[ABOVE_LEVEL, OTHER_TENANT, CONTROL], &outcomes.await?))
}

/// Each way to a document, and whether it showed it.
async fn ask_for(reader: &Remote, id: &str, entry: &Entry, store: &str) -> Result<Vec<(&'static str, bool)>> {
    let words = entry.title.iter().chain([&entry.text]).flat_map(|text| text.split_whitespace());
    let query = words.take(QUOTED_WORDS).collect::<Vec<_>>().join(" ");
    let chat = json!({"model": "extractive", "messages": [{"role": "user", "content": query}]});
    let names_it = |reply: Value| reply.to_string().contains(id);
    let in_store = reader.post(&format!("/v1/vector_stores/{store}/search"), json!({"query": query})).await;
    Ok(vec![
        ("search", names_it(reader.post("/v1/search", json!({"query": query, "top_k": 20})).await?)),
        ("chat", names_it(reader.post("/v1/chat/completions", chat).await?)),
        ("a vector store", in_store.is_ok_and(names_it)),
        ("the list", names_it(reader.get("/v1/files?limit=1000").await?)),
        ("its id", reader.get(&format!("/v1/documents/{id}/text")).await.is_ok()),
    ])
}
