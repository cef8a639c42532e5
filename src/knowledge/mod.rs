//! Documents: reading, splitting, indexing and searching them. SQL is the truth; the vector index follows it.

mod chunking;
mod documents;
mod embedding;
pub mod extract;
mod folder;
mod indexing;
mod lexical;
mod search;
mod vector_index;

use std::path::PathBuf;
use std::sync::Arc;

use axum::Router;
use axum::http::StatusCode;

pub use folder::{File, files_in};
pub use lexical::{Language, QueryWords};
pub use search::{Found, MAX_TOP_K, Passage, Search};

use crate::config::Config;
use crate::error::ApiError;
use crate::store::{Blobs, Store, StoreError};
use crate::tasks::Tasks;
use embedding::Embedder;
use extract::{ExtractError, Extractor};
use indexing::Signals;
use vector_index::VectorIndex;

pub struct Knowledge {
    store: Store,
    blobs: Blobs,
    extractor: Extractor,
    embedder: Arc<Embedder>,
    index: Arc<VectorIndex>,
    signals: Signals,
}

impl Knowledge {
    /// Neither the index nor the model is opened before a document or a search needs it.
    pub async fn start(
        store: Store,
        blobs: Blobs,
        index_folder: PathBuf,
        config: &Config,
        tasks: &Tasks,
    ) -> Result<Arc<Self>, KnowledgeError> {
        let knowledge = Arc::new(Self {
            extractor: Extractor::new(config.documents.clone()),
            embedder: Embedder::start(config.embeddings.enabled, &config.upstream, tasks),
            index: Arc::new(VectorIndex::new(index_folder)),
            signals: Signals::default(),
            store,
            blobs,
        });
        knowledge.resume_indexing(tasks).await?;
        Ok(knowledge)
    }

    pub fn routes(self: &Arc<Self>) -> Router {
        documents::routes().with_state(Arc::clone(self))
    }

    /// Why search is by BM25 alone although embeddings are on, if it is.
    pub fn warning(&self) -> Option<String> {
        self.embedder.warning()
    }
}

#[derive(Debug, thiserror::Error)]
pub enum KnowledgeError {
    #[error("no such document")]
    NoSuchDocument,
    #[error("that version has been replaced; use the latest one")]
    NotLatestVersion,
    #[error("you cannot give a document a level or category that you could not read")]
    BeyondClearance,
    #[error(transparent)]
    Extract(#[from] ExtractError),
    #[error("vector index: {0}")]
    Index(#[from] qdrant_edge::OperationError),
    #[error("embedding: {0:#}")]
    Embedding(anyhow::Error),
    #[error("a worker thread failed: {0}")]
    Worker(#[from] tokio::task::JoinError),
    #[error(transparent)]
    Store(#[from] StoreError),
}

impl From<KnowledgeError> for ApiError {
    fn from(error: KnowledgeError) -> Self {
        use KnowledgeError::*;
        match error {
            NoSuchDocument => Self::not_found("document"),
            NotLatestVersion => Self::new(StatusCode::CONFLICT, "conflict", error),
            BeyondClearance => Self::new(StatusCode::FORBIDDEN, "permission_denied", error),
            Extract(cause) => cause.into(),
            Store(cause) => cause.into(),
            Index(_) | Embedding(_) | Worker(_) => Self::internal(error),
        }
    }
}
