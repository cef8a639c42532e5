//! `portaria ingest`: makes a running server's documents match a folder.

use std::collections::HashMap;
use std::path::PathBuf;

use anyhow::{Result, ensure};
use clap::Args;
use indicatif::{ProgressBar, ProgressStyle};
use reqwest::Method;
use reqwest::multipart::{Form, Part};
use serde::Deserialize;
use serde_json::json;
use unicode_normalization::UnicodeNormalization;

use super::{KEY_HELP, Output, Server};
use crate::access::AccessLevel;
use crate::cli::terminal::{self, one_line};
use crate::knowledge::{self, File};
use crate::remote::Remote;
use crate::store::sha256;

#[derive(Args)]
#[command(after_help = KEY_HELP)]
pub struct Options {
    /// Each document is titled with this folder's name and its path within it
    folder: PathBuf,
    /// For new documents: public, internal, restricted or confidential
    #[arg(long, value_name = "LEVEL")]
    access_level: Option<AccessLevel>,
    /// For new documents
    #[arg(long)]
    category: Option<String>,
    /// Delete the documents whose files have left the folder
    #[arg(long)]
    delete: bool,
    #[command(flatten)]
    server: Server,
    #[command(flatten)]
    output: Output,
}

#[derive(Deserialize)]
struct Stored {
    id: String,
    title: String,
    checksum: String,
    warning: Option<String>,
}

pub async fn run(options: Options) -> Result<()> {
    let server = options.server.as_user()?;
    let files = knowledge::files_in(&options.folder)?;
    let root = options.folder.canonicalize()?;
    let prefix: String = format!("{}/", root.file_name().unwrap_or_default().to_string_lossy()).nfc().collect();
    let mut stored = server
        .list::<Stored>("/v1/documents")
        .await?
        .into_iter()
        .filter(|document| document.title.starts_with(&prefix))
        .map(|document| (document.title.clone(), document))
        .collect::<HashMap<_, _>>();

    let bar = ProgressBar::new(files.len() as u64)
        .with_style(ProgressStyle::with_template("{bar:30} {pos}/{len} {eta} {wide_msg}")?);
    let (mut sent, mut unchanged, mut refused, mut deleted) = (0, 0, 0, 0);
    let mut remarks = Vec::new();
    for file in bar.wrap_iter(files.iter()) {
        let title: String = format!("{prefix}{}", file.name).nfc().collect();
        bar.set_message(one_line(&title));
        let remark = match sync(&server, file, &title, stored.remove(&title), &options).await {
            Ok(None) => {
                unchanged += 1;
                None
            }
            Ok(Some(document)) => {
                sent += 1;
                document.warning.map(|warning| ("warning", warning))
            }
            Err(error) => {
                refused += 1;
                Some(("refused", format!("{error:#}")))
            }
        };
        match remark {
            Some((kind, message)) if options.output.json => {
                remarks.push(json!({"title": title, "kind": kind, "message": message}));
            }
            Some((_, message)) => {
                bar.suspend(|| terminal::print(&format!("{}: {}\n", one_line(&title), one_line(&message))))?;
            }
            None => {}
        }
    }
    bar.finish_and_clear();

    // An empty folder is more often a disk that is not mounted than a wish to delete everything.
    ensure!(!(options.delete && files.is_empty()), "the folder holds no documents, so nothing was deleted");
    for (title, document) in stored.iter().filter(|_| options.delete) {
        if !root.join(&title[prefix.len()..]).try_exists()? {
            server.delete(&format!("/v1/documents/{}", document.id)).await?;
            deleted += 1;
        }
    }
    options.output.show(
        &json!({"sent": sent, "unchanged": unchanged, "deleted": deleted, "refused": refused, "remarks": remarks}),
        || format!("{sent} sent, {unchanged} unchanged, {deleted} deleted, {refused} refused\n"),
    )?;
    ensure!(refused == 0, "some files were refused");
    Ok(())
}

/// `None` if the server has these bytes already.
async fn sync(
    server: &Remote,
    file: &File,
    title: &str,
    stored: Option<Stored>,
    options: &Options,
) -> Result<Option<Stored>> {
    let content = tokio::fs::read(&file.path).await?;
    let fields = match stored {
        Some(stored) if stored.checksum == hex::encode(sha256(&content)) => return Ok(None),
        // It keeps its level and category, which someone may have changed since.
        Some(stored) => vec![("previous_version_id", Some(stored.id))],
        None => vec![
            ("access_level", options.access_level.map(|level| level.to_string())),
            ("category", options.category.clone()),
        ],
    };
    let form =
        Form::new().text("title", title.to_owned()).part("file", Part::bytes(content).file_name(file.name.clone()));
    let form = fields
        .into_iter()
        .filter_map(|(name, value)| Some((name, value?)))
        .fold(form, |form, (name, value)| form.text(name, value));
    server.send(server.request(Method::POST, "/v1/documents").multipart(form)).await.map(Some)
}
