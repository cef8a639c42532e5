//! `portaria ask`

use anyhow::{Context, Result, bail};
use clap::Args;
use reqwest::Method;
use serde_json::{Value, json};

use super::{KEY_HELP, Output, Server, items, passages};
use crate::cli::terminal;
use crate::config::Mistake;
use crate::providers::EventSplitter;
use crate::remote::Remote;

const CHAT: &str = "/v1/chat/completions";
const WITHOUT_A_MODEL: &str = "extractive";
const CUT_SHORT: &str = "the answer was cut short";

#[derive(Args)]
#[command(after_help = KEY_HELP)]
pub struct Options {
    /// `-` reads it from standard input
    question: String,
    /// `extractive` quotes the documents. Any other gets +rag, unless it has a suffix
    #[arg(long, default_value = WITHOUT_A_MODEL)]
    model: String,
    #[command(flatten)]
    server: Server,
    #[command(flatten)]
    output: Output,
}

pub async fn run(Options { mut question, mut model, server, output }: Options) -> Result<()> {
    let server = server.as_user()?;
    if question == "-" {
        question = std::io::read_to_string(std::io::stdin()).context("cannot read the question")?;
    }
    if question.trim().is_empty() {
        bail!(Mistake::new("the question is empty"));
    }
    if model != WITHOUT_A_MODEL && !model.contains('+') {
        model += "+rag";
    }
    let messages = json!([{"role": "user", "content": question.trim()}]);
    let chat = json!({"model": model, "messages": messages, "stream": !output.json});
    if !output.json {
        return stream(&server, &chat).await;
    }
    let reply = server.post(CHAT, chat).await?;
    Ok(terminal::print_json(&json!({
        "answer": reply["choices"][0]["message"]["content"],
        "citations": items(&reply["portaria"]["citations"]),
        "model": reply["model"],
        "finish_reason": reply["choices"][0]["finish_reason"],
        "usage": reply["usage"],
        "warning": reply["portaria"]["warning"],
    }))?)
}

async fn stream(server: &Remote, chat: &Value) -> Result<()> {
    let mut response = server.open(server.request(Method::POST, CHAT).json(chat)).await?;
    let (mut splitter, mut citations) = (EventSplitter::default(), Vec::new());
    while let Some(bytes) = response.chunk().await.context(CUT_SHORT)? {
        let mut events = Vec::new();
        splitter.push(&bytes, &mut |event| {
            events.push(event.to_vec());
            Ok(())
        })?;
        for event in events {
            if event == b"[DONE]" {
                return Ok(terminal::print(&ending(&citations))?);
            }
            let chunk: Value = serde_json::from_slice(&event).context(CUT_SHORT)?;
            if let Some(cause) = chunk["error"]["message"].as_str() {
                terminal::print("\n")?;
                bail!("{CUT_SHORT}: {cause}");
            }
            passages::pass_on_warning(&chunk["portaria"]);
            citations.extend_from_slice(items(&chunk["portaria"]["citations"]));
            // Hanging up ends the call, so nobody pays for words that are not read.
            if !terminal::print_if_read(chunk["choices"][0]["delta"]["content"].as_str().unwrap_or_default())? {
                return Ok(());
            }
        }
    }
    bail!(CUT_SHORT)
}

fn ending(citations: &[Value]) -> String {
    let line = |citation: &Value| format!("[{}] {}\n", citation["number"], passages::place(citation));
    let lines: String = citations.iter().map(line).collect();
    if lines.is_empty() { "\n".into() } else { format!("\n\nSources:\n{lines}") }
}
