//! The local embedding model. It is fetched and loaded when first needed, and search goes on without it meanwhile.

mod bert;
mod hub;
mod model;

use std::sync::Arc;
use std::time::Duration;

use anyhow::Context;
use tokio::sync::{Notify, watch};

pub use model::{DIMENSIONS, Model};

use crate::config::{Config, UpstreamConfig};
use crate::tasks::Tasks;

const FIRST_RETRY: Duration = Duration::from_secs(2);
const SLOWEST_RETRY: Duration = Duration::from_secs(300);

#[derive(Clone)]
enum State {
    Off,
    /// Not asked for yet, or being read from disk, which is worth waiting for.
    Loading,
    Downloading,
    Unavailable(String),
    Ready(Arc<Model>),
}

pub struct Embedder {
    state: watch::Sender<State>,
    wanted: Notify,
}

impl Embedder {
    pub fn start(config: &Config, tasks: &Tasks) -> Arc<Self> {
        let state = watch::Sender::new(if config.embeddings.enabled { State::Loading } else { State::Off });
        let embedder = Arc::new(Self { state, wanted: Notify::new() });
        if config.embeddings.enabled {
            tasks.spawn_until_stopped(Arc::clone(&embedder).load_when_wanted(config.upstream.clone()));
        }
        embedder
    }

    pub fn is_enabled(&self) -> bool {
        !matches!(*self.state.borrow(), State::Off)
    }

    pub fn warning(&self) -> Option<String> {
        match &*self.state.borrow() {
            State::Downloading => {
                Some("the embedding model is still downloading, so search is by keywords (BM25) alone".into())
            }
            State::Unavailable(cause) => Some(format!(
                "the embedding model is unavailable, so search is by keywords (BM25) alone until it is: {cause}"
            )),
            State::Off | State::Loading | State::Ready(_) => None,
        }
    }

    /// For a search, which does not wait for a download.
    pub async fn if_at_hand(&self) -> Option<Arc<Model>> {
        self.wanted.notify_one();
        self.wait_for(|state| !matches!(state, State::Loading)).await
    }

    pub async fn when_ready(&self) -> Option<Arc<Model>> {
        self.wanted.notify_one();
        self.wait_for(|state| matches!(state, State::Ready(_) | State::Off)).await
    }

    pub async fn when_unavailable(&self) {
        self.wait_for(|state| matches!(state, State::Unavailable(_))).await;
    }

    async fn wait_for(&self, reached: impl Fn(&State) -> bool) -> Option<Arc<Model>> {
        match &*self.state.subscribe().wait_for(reached).await.ok()? {
            State::Ready(model) => Some(Arc::clone(model)),
            _ => None,
        }
    }

    async fn load_when_wanted(self: Arc<Self>, network: UpstreamConfig) {
        self.wanted.notified().await;
        let mut pause = FIRST_RETRY;
        loop {
            match self.load(&network).await {
                Ok(model) => {
                    tracing::info!("the embedding model is ready; search is hybrid");
                    self.state.send_replace(State::Ready(Arc::new(model)));
                    return;
                }
                Err(error) => {
                    tracing::warn!(
                        "cannot get the embedding model {}: {error:#}; serving BM25 alone, and trying again in {} s",
                        hub::REPOSITORY,
                        pause.as_secs()
                    );
                    // The full chain can name the operator's paths and hosts.
                    self.state.send_replace(State::Unavailable(error.to_string()));
                }
            }
            tokio::time::sleep(pause).await;
            pause = (pause * 2).min(SLOWEST_RETRY);
        }
    }

    async fn load(&self, network: &UpstreamConfig) -> anyhow::Result<Model> {
        let folder = hub::snapshot_folder()?;
        if !hub::is_complete(&folder) {
            if matches!(*self.state.borrow(), State::Loading) {
                self.state.send_replace(State::Downloading);
            }
            hub::download(&folder, network).await.context("it could not be downloaded")?;
        }
        let loaded = tokio::task::spawn_blocking(move || {
            Model::load(&folder).with_context(|| format!("delete {} to fetch it again", folder.display()))
        });
        loaded.await?.context("its files could not be loaded")
    }
}
