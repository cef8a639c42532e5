//! `portaria serve`

use std::path::PathBuf;
use std::sync::Arc;
use std::sync::atomic::Ordering;

use anyhow::{Context, Result};
use clap::Args;
use secrecy::ExposeSecret;

use tokio::signal::unix::{SignalKind, signal};

use super::installation::{Installation, open_store};
use super::{banner, settings};
use crate::access::{Authenticator, Operator};
use crate::http::{App, listen};
use crate::packs::Catalog;
use crate::providers::Providers;
use crate::store::{DataDir, Store};
use crate::{knowledge, tenants};

const SHORTEST_SOUND_KEY: usize = 24;

#[derive(Args)]
pub struct Options {
    /// The address and port to listen on [default: 127.0.0.1:8080]
    #[arg(long, value_name = "ADDR")]
    listen: Option<String>,
    #[command(flatten)]
    installation: Installation,
    /// Load this folder's documents into the default tenant
    #[arg(long, value_name = "DIR")]
    docs: Option<PathBuf>,
}

pub async fn run(options: Options) -> Result<()> {
    // Whatever can be wrong with the command comes first, since the keys are printed only once.
    let config = options.installation.config()?;
    let blame = |error| options.installation.blame_settings(error);
    settings::check(&config).map_err(blame)?;
    let files = options.docs.as_deref().map(knowledge::files_in).transpose()?;
    let data = DataDir::create(&config.server.data_dir)?;
    let _lock = data.lock()?;
    let store = open_store(&config, &data).await?;
    let catalog = Catalog::open(store.across_tenants(), &config.packs).await.map_err(blame)?;
    let providers = Providers::new(&store, &config).map_err(blame)?;
    let wanted = options.listen.unwrap_or_else(|| config.server.listen.to_string());
    let listener = listen(&wanted)
        .await
        .with_context(|| format!("cannot listen on {wanted}; choose another address with --listen"))?;
    let url = banner::url_of(listener.local_addr()?, config.server.tls.is_some());
    let (mut terminate, mut interrupt) = (signal(SignalKind::terminate())?, signal(SignalKind::interrupt())?);

    // A file that reaches the size limit must fail its write, as on a full disk, and not end the process.
    let _size_limit = signal(SignalKind::from_raw(rustix::process::Signal::XFSZ.as_raw()))?;

    if config.secrets.root_key.as_ref().is_some_and(|key| key.expose_secret().len() < SHORTEST_SOUND_KEY) {
        tracing::warn!(
            "PORTARIA_ROOT_KEY is short enough to guess; use {SHORTEST_SOUND_KEY} random characters or more"
        );
    }
    let (authenticator, root_key) =
        Authenticator::open(store.clone(), catalog.roles()?, &config).await.map_err(blame)?;
    let authenticator = Arc::new(authenticator);
    let app = App::start(&config, &data, store.clone(), providers, Arc::clone(&authenticator), catalog).await?;
    let owner_key = app.tenants.onboard_default(&Operator::at_the_console()).await?.map(|default| default.owner_key);
    banner::print_keys(&url, owner_key.as_ref(), root_key.as_ref());

    let finish_starting = async {
        let opening = match files {
            Some(files) => load(&app, &store, &authenticator, &files)
                .await
                .inspect_err(|error| tracing::error!("cannot load --docs: {error:#}"))
                .ok()
                .flatten(),
            None => None,
        };
        app.ready.store(true, Ordering::Release);
        banner::print_example(&url, owner_key.as_ref(), opening.as_deref());
        std::future::pending().await
    };
    let stop = async {
        tokio::select! {
            _ = terminate.recv() => {}
            _ = interrupt.recv() => {}
            () = finish_starting => {}
        }
    };
    app.serve(listener, stop, config.server.shutdown_seconds.get()).await;
    Ok(())
}

/// Returns the text of the first document, once all of them can be searched.
async fn load(
    app: &App,
    store: &Store,
    authenticator: &Authenticator,
    files: &[knowledge::File],
) -> Result<Option<String>> {
    let tenant = tenants::default_id(store).await?.context("there is no default tenant")?;
    let caller = authenticator.on_behalf_of(&Operator::at_the_console(), tenant, None).await?;
    let loaded = app.knowledge.load_files(&caller, files).await;
    anyhow::ensure!(app.knowledge.wait_for_index().await?, "the documents are stored, but indexing them failed");
    tracing::info!(
        added = loaded.added,
        unchanged = loaded.unchanged,
        refused = loaded.refused,
        "loaded the documents"
    );
    let Some(first) = loaded.first_document else { return Ok(None) };
    Ok(Some(app.knowledge.text(&caller.permit()?, first).await?))
}
