//! Where a suite runs: throwaway tenants on a server, which is this process unless a URL is given.

use std::collections::HashMap;
use std::path::PathBuf;
use std::sync::Arc;
use std::sync::atomic::Ordering;
use std::time::Duration;

use anyhow::{Context, Result, bail, ensure};
use clap::Args;
use futures_util::{StreamExt, TryStreamExt, stream};
use indicatif::{ProgressBar, ProgressStyle};
use parking_lot::Mutex;
use reqwest::Method;
use reqwest::multipart::{Form, Part};
use serde_json::{Value, json};

use super::data::Entry;
use crate::access::{AccessLevel, Authenticator};
use crate::config::{Config, Mistake, variable};
use crate::http::{App, listen};
use crate::packs::Catalog;
use crate::providers::Providers;
use crate::remote::Remote;
use crate::store::{DataDir, Database, Id, Store, sha256};

const UPLOADS_AT_ONCE: usize = 4;

#[derive(Args)]
pub struct Target {
    /// Use this server, with its root key in PORTARIA_ROOT_KEY [default: a temporary one in this process]
    #[arg(long)]
    url: Option<String>,
    /// Use the tenant of PORTARIA_KEY and leave the documents there, so that the next run need not embed them
    #[arg(long, requires = "url")]
    keep: bool,
    /// Settings for the temporary server
    #[arg(long, value_name = "FILE", conflicts_with = "url")]
    config: Option<PathBuf>,
}

pub struct Bench {
    server: Remote,
    is_kept: bool,
    made: Mutex<Vec<(String, Remote)>>,
}

impl Target {
    pub async fn run<T>(&self, suite: impl AsyncFnOnce(&Bench) -> Result<T>) -> Result<T> {
        let bench = |url: &str, key| {
            Ok::<_, anyhow::Error>(Bench { server: Remote::new(url, key)?, is_kept: self.keep, made: Mutex::default() })
        };
        let until_interrupted = async |bench: &Bench| {
            tokio::select! {
                outcome = suite(bench) => outcome,
                _ = tokio::signal::ctrl_c() => bail!("interrupted"),
            }
        };
        if let Some(url) = &self.url {
            let name = if self.keep { "PORTARIA_KEY" } else { "PORTARIA_ROOT_KEY" };
            let bench = bench(url, variable(name).with_context(|| Mistake::new(format!("put the key in {name}")))?)?;
            let outcome = until_interrupted(&bench).await;
            let cleaned = bench.clean_up().await.context("cannot remove the suite's documents");
            return outcome.and_then(|outcome| cleaned.map(|()| outcome));
        }

        let (folder, mut config) = (tempfile::tempdir()?, Config::load(self.config.as_deref())?);
        // Nothing of a suite may land in the servers of a real installation.
        (config.secrets, config.server.tls) = Default::default();
        let data = DataDir::create(folder.path())?;
        let store =
            Store::open(Database::sqlite_file(&data.database(), &config.database).await?, &data.master_key()?).await?;
        let catalog = Catalog::open(store.across_tenants(), &config.packs).await?;
        let (authenticator, root_key) = Authenticator::open(store.clone(), catalog.roles()?, &config).await?;
        let providers = Providers::new(&store, &config)?;
        let app = App::start(&config, &data, store, providers, Arc::new(authenticator), catalog).await?;
        app.ready.store(true, Ordering::Release);
        let listener = listen("127.0.0.1:0").await?;
        let bench =
            bench(&format!("http://{}", listener.local_addr()?), root_key.context("no root key")?.expose().to_owned())?;
        let mut outcome = None;
        app.serve(listener, async { outcome = Some(until_interrupted(&bench).await) }, Duration::from_secs(1)).await;
        outcome.context("the server stopped")?
    }
}

impl Bench {
    /// Acts as the owner.
    pub async fn tenant(&self) -> Result<Remote> {
        if self.is_kept {
            return Ok(self.server.clone());
        }
        self.new_tenant().await
    }

    pub async fn new_tenant(&self) -> Result<Remote> {
        ensure!(!self.is_kept, "this suite makes tenants of its own, so it cannot take --keep");
        let new = json!({"name": "evaluation", "type": "business", "owner_email": "evaluation@localhost", "legal_basis": "test data"});
        let tenant = self.server.post("/admin/tenants", new).await?;
        let owner = self.server.with_key(text(&tenant["owner_key"])?);
        self.made.lock().push((text(&tenant["id"])?, owner.clone()));
        Ok(owner)
    }

    async fn clean_up(&self) -> Result<()> {
        let made = std::mem::take(&mut *self.made.lock());
        for (tenant, owner) in made {
            for document in owner.list::<Value>("/v1/documents").await? {
                owner.delete(&format!("/v1/documents/{}", text(&document["id"])?)).await?;
            }
            self.server.patch(&format!("/admin/tenants/{tenant}"), json!({"status": "suspended"})).await?;
        }
        Ok(())
    }
}

pub fn text(value: &Value) -> Result<String> {
    Ok(value.as_str().context("the server's reply lacks a field")?.to_owned())
}

pub async fn add_user(owner: &Remote, role: &str, level: AccessLevel) -> Result<Remote> {
    let new =
        json!({"email": format!("{}@localhost", Id::new()), "name": "Evaluation", "role": role, "access_level": level});
    let user = owner.post("/v1/users", new).await?;
    Ok(owner.with_key(text(&owner.post("/v1/keys", json!({"user_id": user["id"]})).await?["key"])?))
}

/// Returns, once they are all ready, the corpus's id for each document's.
pub async fn load(
    owner: &Remote,
    corpus: &[Entry],
    level_of: impl Fn(usize) -> AccessLevel,
) -> Result<HashMap<String, String>> {
    let stored: Vec<Value> = owner.list("/v1/documents").await?;
    let mut stored = stored
        .iter()
        .map(|document| Ok((text(&document["checksum"])?, text(&document["id"])?)))
        .collect::<Result<HashMap<_, _>>>()?;
    let style = ProgressStyle::with_template("{msg} {bar:30} {pos}/{len} {eta}")?;
    let bar = ProgressBar::new(corpus.len() as u64).with_style(style).with_message("uploading");
    let uploads = corpus.iter().enumerate().filter_map(|(index, entry)| {
        let content = format!("{}\n\n{}", entry.title.as_deref().unwrap_or_default(), entry.text).trim().to_owned();
        let known = stored.remove(&hex::encode(sha256(content.as_bytes())));
        let (is_empty, bar) = (content.is_empty(), &bar);
        let form = Form::new()
            .text("access_level", level_of(index).to_string())
            .part("file", Part::text(content).file_name("document.txt"));
        (!is_empty).then_some(async move {
            let id = match known {
                Some(id) => id,
                None => {
                    let sent = owner.send::<Value>(owner.request(Method::POST, "/v1/documents").multipart(form)).await;
                    text(&sent.with_context(|| format!("document {}", entry.id))?["id"])?
                }
            };
            bar.inc(1);
            Ok::<_, anyhow::Error>((id, entry.id.clone()))
        })
    });
    let names: HashMap<String, String> = stream::iter(uploads).buffered(UPLOADS_AT_ONCE).try_collect().await?;

    bar.reset();
    bar.set_message("embedding");
    for id in bar.wrap_iter(names.keys()) {
        while owner.get(&format!("/v1/documents/{id}")).await?["status"] != "ready" {
            let (settings, health) = (owner.get("/v1/settings/embeddings").await?, owner.get("/readyz").await?);
            let unavailable = health["warnings"][0].as_str().filter(|warning| warning.contains("unavailable"));
            if let Some(cause) = settings["error"].as_str().or(unavailable) {
                bail!("the documents cannot be embedded: {cause}");
            }
            tokio::time::sleep(Duration::from_millis(200)).await;
        }
    }
    bar.finish_and_clear();
    Ok(names)
}
