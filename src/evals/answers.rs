//! Whether an answer cites a passage that holds the fact, and cites nothing when there is none.

use std::path::PathBuf;

use anyhow::Result;
use clap::Args;
use serde::Deserialize;
use serde_json::{Value, json};
use unicode_normalization::UnicodeNormalization;

use super::bench::{self, Target};
use super::data::{Entry, Folder};
use super::misses::Misses;
use super::{Scores, shares_right};
use crate::access::AccessLevel;
use crate::remote::Remote;

#[derive(Args)]
pub struct Options {
    /// Holds corpus.jsonl and answers.jsonl [default: the built-in suite]
    folder: Option<PathBuf>,
    /// `extractive`, or a provider's model with `+rag`
    #[arg(long, default_value = "extractive")]
    model: String,
    #[command(flatten)]
    target: Target,
}

#[derive(Deserialize)]
#[serde(deny_unknown_fields)]
struct Case {
    question: String,
    #[serde(default)]
    history: Vec<String>,
    /// `null` when the corpus has no answer.
    #[serde(deserialize_with = "Option::deserialize")]
    fact: Option<String>,
}

pub async fn score(options: &Options, misses: &mut Misses) -> Result<Scores> {
    let folder = Folder(options.folder.clone());
    let (corpus, cases) = (folder.lines::<Entry>("corpus.jsonl")?, folder.lines::<Case>("answers.jsonl")?);
    let outcomes = options.target.run(async |bench| {
        let owner = bench.tenant().await?;
        bench::load(&owner, &corpus, |_| AccessLevel::Internal).await?;
        let mut outcomes = Vec::new();
        for case in &cases {
            let cited = cited_passages(&owner, &options.model, case).await?;
            let holds_fact = |passage: &String| case.fact.as_ref().is_some_and(|fact| passage.contains(&plain(fact)));
            let (measure, is_right) = match (&case.fact, case.history.is_empty()) {
                (None, _) => ("abstains", cited.is_empty()),
                (Some(_), true) => ("cites_the_fact", cited.iter().any(holds_fact)),
                (Some(_), false) => ("cites_the_fact_in_a_conversation", cited.iter().any(holds_fact)),
            };
            if !is_right {
                misses.wrong(measure, case.question.clone());
            }
            outcomes.push((measure, is_right));
            outcomes.extend(cited.iter().map(|passage| ("citation_precision", holds_fact(passage))));
        }
        Ok(outcomes)
    });
    let measures = ["cites_the_fact", "cites_the_fact_in_a_conversation", "citation_precision", "abstains"];
    Ok(shares_right(&measures, &outcomes.await?))
}

/// The texts of the passages whose `[n]` is in the answer.
async fn cited_passages(caller: &Remote, model: &str, case: &Case) -> Result<Vec<String>> {
    let (mut messages, mut reply) = (Vec::new(), Value::Null);
    for question in case.history.iter().chain([&case.question]) {
        messages.push(json!({"role": "user", "content": question}));
        reply = caller.post("/v1/chat/completions", json!({"model": model, "messages": messages})).await?;
        messages.push(json!({"role": "assistant", "content": reply["choices"][0]["message"]["content"]}));
    }
    let answer = reply["choices"][0]["message"]["content"].as_str().unwrap_or_default();
    let marks = answer.split('[').skip(1).filter_map(|rest| Some(rest.split_once(']')?.0));
    let numbers: Vec<u64> =
        marks.flat_map(|mark| mark.split(',')).filter_map(|number| number.trim().parse().ok()).collect();
    let citations = reply["portaria"]["citations"].as_array().into_iter().flatten();
    let cited = citations.filter(|citation| numbers.iter().any(|&number| citation["number"] == number));
    Ok(cited.filter_map(|citation| citation["text"].as_str()).map(plain).collect())
}

fn plain(text: &str) -> String {
    text.nfkc().collect::<String>().to_lowercase().split_whitespace().collect::<Vec<_>>().join(" ")
}
