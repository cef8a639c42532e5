//! `portaria search`

use anyhow::Result;
use clap::Args;
use serde::Serialize;
use serde_json::Value;

use super::{KEY_HELP, Output, Server, given, items, passages};
use crate::cli::table;

const EXCERPT_LETTERS: usize = 200;

#[derive(Args)]
#[command(after_help = KEY_HELP)]
pub struct Options {
    #[command(flatten)]
    search: Search,
    #[command(flatten)]
    server: Server,
    #[command(flatten)]
    output: Output,
}

#[derive(Args, Serialize)]
struct Search {
    /// What to look for
    query: String,
    /// How many passages at most [default: the server's rag.top_k]
    #[arg(long, value_name = "N")]
    top_k: Option<u32>,
    /// Only in documents of this category
    #[arg(long)]
    category: Option<String>,
    /// How passages are matched [default: hybrid]
    #[arg(long, value_parser = ["hybrid", "keywords", "meaning"])]
    mode: Option<String>,
}

pub async fn run(Options { search, server, output }: Options) -> Result<()> {
    let found = server.as_user()?.post("/v1/search", given(&search)).await?;
    passages::pass_on_warning(&found);
    output.show(&found["data"], || match items(&found["data"]) {
        [] => "nothing was found\n".into(),
        hits => table::align(&Vec::from_iter(hits.iter().flat_map(rows_of)), |_| false),
    })
}

fn rows_of(hit: &Value) -> [Vec<String>; 2] {
    let mut excerpt = table::cell(&hit["text"]);
    if let Some((end, _)) = excerpt.char_indices().nth(EXCERPT_LETTERS) {
        excerpt.replace_range(end.., "…");
    }
    let score = format!("{:.3}", hit["score"].as_f64().unwrap_or_default());
    [vec![score, passages::place(hit)], vec![String::new(), excerpt]]
}
