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
mod vector_stores;

use std::sync::Arc;
use std::time::Duration;

use axum::http::StatusCode;
use secrecy::ExposeSecret;

pub use documents::stored_files;
pub use embedding::english::EnglishModel;
pub use embedding::{LOCAL_MODEL, Model as EmbeddingModel, ProviderEmbeddings};
pub use folder::{File, files_in};
pub use indexing::forget_index;
pub use lexical::{Language, QueryWords, whole_words, words};
pub use search::{EARLIER_QUESTIONS, Found, MAX_TOP_K, Mode, Passage, Reranker, Search};
pub use vector_index::Server as QdrantServer;
pub use vector_stores::Filter;

use crate::access::Authenticator;
use crate::config::Config;
use crate::error::{ApiError, Retry};
use crate::inference::LazyModel;
use crate::ledger::Ledger;
use crate::routing::Routes;
use crate::store::{Blobs, DataDir, Node, Store, StoreError};
use crate::tasks::Tasks;
use extract::{ExtractError, Extractor};
use indexing::{Replica, Signals};
use vector_index::{IndexError, Server, VectorIndex};

pub struct Knowledge {
    store: Store,
    blobs: Blobs,
    extractor: Extractor,
    embedder: Arc<LazyModel<embedding::Model>>,
    english: Arc<LazyModel<embedding::english::EnglishModel>>,
    reranker: Arc<LazyModel<search::Reranker>>,
    default_model: String,
    outside: Option<Outside>,
    node: Arc<Node>,
    index: VectorIndex,
    /// Only where other nodes may write an index that this one cannot see.
    replica: Option<Replica>,
    tidy_after: Duration,
    signals: Signals,
}

/// What taking uploads and making new vectors needs. Rebuilding the index does without.
pub struct Outside {
    pub provider: Arc<dyn ProviderEmbeddings>,
    pub authenticator: Arc<Authenticator>,
    pub ledger: Arc<Ledger>,
}

impl Knowledge {
    /// Neither the index nor a model is opened before a document or a search needs it.
    pub async fn start(
        store: Store,
        node: &Arc<Node>,
        data: &DataDir,
        blobs: Blobs,
        config: &Config,
        outside: Option<Outside>,
        tasks: &Tasks,
    ) -> Result<Arc<Self>, KnowledgeError> {
        let index = match &config.secrets.qdrant_url {
            Some(url) => VectorIndex::Server(Box::new(Server::new(
                url.expose_secret(),
                &store.installation_id().await?,
                &config.cluster,
            )?)),
            None => VectorIndex::embedded(data.index()),
        };
        let needs_replica = store.across_tenants().is_shared() && !index.is_shared();
        let embeds = config.embeddings.enabled && outside.is_some();
        let knowledge = Arc::new(Self {
            node: Arc::clone(node),
            replica: if needs_replica { Some(Replica::start(data.index_replica()).await?) } else { None },
            extractor: Extractor::new(config.documents.clone()),
            embedder: LazyModel::start(embeds, &config.upstream, tasks),
            english: LazyModel::start(embeds && config.embeddings.english_model, &config.upstream, tasks),
            reranker: LazyModel::start(config.rag.rerank, &config.upstream, tasks),
            default_model: config.embeddings.model.as_str().to_owned(),
            index,
            tidy_after: config.documents.compact_after_seconds.get(),
            signals: Signals::default(),
            blobs,
            outside,
            store,
        });
        knowledge.resume_indexing(tasks).await?;
        Ok(knowledge)
    }

    pub fn routes(self: &Arc<Self>) -> Routes {
        documents::routes().merge(embedding::routes()).merge(vector_stores::routes()).with_state(Arc::clone(self))
    }

    pub async fn check_index(&self) -> Result<(), KnowledgeError> {
        Ok(self.index.identity().await.map(drop)?)
    }

    pub fn extractor(&self) -> &Extractor {
        &self.extractor
    }

    pub fn has_local_model(&self) -> bool {
        self.embedder.is_enabled()
    }

    pub fn no_local_model(&self) -> ApiError {
        match self.warning() {
            Some(cause) => ApiError::new(StatusCode::SERVICE_UNAVAILABLE, "model_unavailable", cause),
            None => ApiError::new(
                StatusCode::NOT_FOUND,
                "model_not_found",
                "the operator has turned the local embedding model off",
            ),
        }
    }

    /// Why the local embedding model is not at hand, if it was asked for.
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
    Index(#[from] IndexError),
    #[error("the limit of {0} stored documents is reached; delete one, or ask for a higher limit")]
    TooManyDocuments(u128),
    #[error("local model: {0:#}")]
    Model(anyhow::Error),
    #[error(transparent)]
    Provider(ApiError),
    #[error("{0}")]
    Invalid(String),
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
            Provider(cause) => cause,
            Invalid(_) => Self::invalid(error),
            TooManyDocuments(_) => {
                Self::new(StatusCode::TOO_MANY_REQUESTS, "insufficient_quota", error).with_retry(Retry::Never)
            }
            Index(IndexError::Server(_)) => {
                tracing::error!("{error}");
                Self::new(StatusCode::SERVICE_UNAVAILABLE, "index_unavailable", "the vector index is not answering")
            }
            Index(_) | Model(_) | Worker(_) => Self::internal(error),
        }
    }
}
