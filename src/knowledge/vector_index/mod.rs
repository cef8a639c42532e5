//! Ids, vectors and filter fields, which can be rebuilt from SQL at any time. BM25 has a shard, and so has each
//! embedding model, so vectors of two models cannot meet. Qdrant holds them, in this process or as a server.

mod embedded;
mod server;
mod shard;

use std::collections::{BTreeMap, BTreeSet};
use std::path::PathBuf;
use std::sync::Arc;

use futures_util::future::try_join_all;
use qdrant_edge::OperationResult;
use serde_json::{Value, json};
use tokio_util::sync::CancellationToken;

pub use server::Server;

use super::lexical::Term;
use crate::access::{AccessLevel, Clearance};
use crate::store::{Id, sha256};
use embedded::Embedded;

/// Raise it when what a shard or a collection holds changes, and every index is rebuilt at the next start.
const FORMAT: u32 = 1;
const TERMS: &str = "terms";
/// The name of the one vector that each point has.
const VECTOR: &str = "vector";
/// The payload fields that scopes match, besides `tenant`.
const KEYWORDS: [&str; 3] = ["audience", "document", "category"];
/// A scan reads 8-bit copies of the vectors. It takes this many times the points wanted, and scores those again exactly.
const OVERSAMPLING: f64 = 2.0;
/// Each document is in one. The embedded engine scans on one thread, so the lanes are scanned side by side.
const LANES: [char; 2] = ['a', 'b'];

pub enum VectorIndex {
    Embedded(Arc<Embedded>),
    Server(Box<Server>),
}

#[derive(Debug, thiserror::Error)]
pub enum IndexError {
    #[error(transparent)]
    Embedded(#[from] qdrant_edge::OperationError),
    #[error(transparent)]
    Server(Box<qdrant_client::QdrantError>),
    #[error(transparent)]
    Worker(#[from] tokio::task::JoinError),
}

impl From<qdrant_client::QdrantError> for IndexError {
    fn from(error: qdrant_client::QdrantError) -> Self {
        Self::Server(Box::new(error))
    }
}

/// What every point of one document is filtered by.
#[derive(Clone)]
pub struct Tags {
    pub tenant: Id,
    pub document: Id,
    pub level: AccessLevel,
    pub category: Option<String>,
}

/// A chunk's place in one shard.
#[derive(Clone)]
pub enum Vector {
    Terms(BTreeMap<Term, f32>),
    Meaning { model: String, values: Vec<f32> },
}

impl Vector {
    fn shard_name(&self) -> String {
        match self {
            Self::Terms(_) => TERMS.into(),
            Self::Meaning { model, values } => format!("{}-{}", model_prefix(model), values.len()),
        }
    }
}

/// Applied inside the search, so that what a caller may not read takes no place in the results.
#[derive(Clone)]
pub struct Scope {
    /// Each field must have one of its values.
    keywords: Vec<(&'static str, Vec<String>)>,
}

impl Scope {
    pub fn new(tenant: Id, clearance: &Clearance, category: Option<&str>, documents: Option<&BTreeSet<Id>>) -> Self {
        let audiences = (0..=clearance.level.rank()).flat_map(|rank| LANES.map(|lane| audience(tenant, rank, lane)));
        let mut scope = Self::within(("audience", audiences.collect()), documents);
        scope.keywords.extend(clearance.category_names().map(|names| ("category", names.map(str::to_owned).collect())));
        scope.keywords.extend(category.map(|category| ("category", vec![category.to_owned()])));
        scope
    }

    fn in_lane(&self, lane: char) -> Self {
        let mut scope = self.clone();
        for (_, audiences) in scope.keywords.iter_mut().filter(|(field, _)| *field == "audience") {
            audiences.retain(|audience| audience.ends_with(lane));
        }
        scope
    }

    fn whole(tenant: Id, documents: Option<&BTreeSet<Id>>) -> Self {
        Self::within(("tenant", vec![tenant.to_string()]), documents)
    }

    fn within(owner: (&'static str, Vec<String>), documents: Option<&BTreeSet<Id>>) -> Self {
        let documents = documents.map(|documents| ("document", documents.iter().map(Id::to_string).collect()));
        Self { keywords: [owner].into_iter().chain(documents).collect() }
    }
}

/// All in one keyword: Qdrant reads one condition off its index, but checks a second point by point.
fn audience(tenant: Id, level_rank: i64, lane: char) -> String {
    format!("{tenant}/{level_rank}/{lane}")
}

/// Points that share their payload, by shard.
struct Points {
    payload: Value,
    by_shard: BTreeMap<String, Vec<(Id, Vector)>>,
}

impl VectorIndex {
    pub fn embedded(folder: PathBuf) -> Self {
        Self::Embedded(Arc::new(Embedded::new(folder)))
    }

    /// Whether every node sees the same index.
    pub fn is_shared(&self) -> bool {
        matches!(self, Self::Server(_))
    }

    /// Tells this index from one that was lost, belongs to another database, or was written in another format.
    pub async fn identity(&self) -> Result<Option<String>, IndexError> {
        let identity = match self {
            Self::Embedded(index) => index.identity(),
            Self::Server(server) => server.identity().await?,
        };
        Ok(identity.map(with_format))
    }

    /// Empties it, and returns its new identity.
    pub async fn start_afresh(&self) -> Result<String, IndexError> {
        match self {
            Self::Embedded(index) => blocking(index, Embedded::start_afresh).await.map(with_format),
            Self::Server(server) => server.start_afresh().await.map(with_format),
        }
    }

    pub async fn upsert(&self, tags: &Tags, vectors: Vec<(Id, Vector)>) -> Result<(), IndexError> {
        let lane = LANES[usize::from(sha256(tags.document.uuid().as_bytes())[0]) % LANES.len()];
        let payload = json!({
            "tenant": tags.tenant, "document": tags.document,
            "audience": audience(tags.tenant, tags.level.rank(), lane), "category": tags.category,
        });
        let mut points = Points { payload, by_shard: BTreeMap::new() };
        for (chunk, vector) in vectors {
            points.by_shard.entry(vector.shard_name()).or_default().push((chunk, vector));
        }
        match self {
            Self::Embedded(index) => blocking(index, |index| index.upsert(points)).await,
            Self::Server(server) => server.upsert(points).await,
        }
    }

    pub async fn remove(&self, tenant: Id, document: Id) -> Result<(), IndexError> {
        self.remove_from(Scope::whole(tenant, Some(&[document].into())), |_| true).await
    }

    /// Its keywords stay.
    pub async fn remove_embeddings(&self, tenant: Id, document: Id) -> Result<(), IndexError> {
        self.remove_from(Scope::whole(tenant, Some(&[document].into())), |shard| shard != TERMS).await
    }

    /// Removes a tenant's dense vectors, except those of one model.
    pub async fn remove_other_models(&self, tenant: Id, keep: &str) -> Result<(), IndexError> {
        let kept = model_prefix(keep);
        self.remove_from(Scope::whole(tenant, None), move |shard| shard != TERMS && !shard.starts_with(&kept)).await
    }

    /// A write counts only once this returns. A server has made each one durable already.
    pub async fn flush(&self) -> Result<(), IndexError> {
        match self {
            Self::Embedded(index) => blocking(index, Embedded::flush).await,
            Self::Server(_) => Ok(()),
        }
    }

    /// A server does this by itself.
    pub async fn tidy(&self, interruption: CancellationToken) -> Result<(), IndexError> {
        match self {
            Self::Embedded(index) => blocking(index, move |index| index.tidy(&|| interruption.is_cancelled())).await,
            Self::Server(_) => Ok(()),
        }
    }

    /// Best first.
    pub async fn nearest(&self, scope: Scope, query: Vector, limit: usize) -> Result<Vec<(Id, f32)>, IndexError> {
        match self {
            _ if matches!(&query, Vector::Terms(weights) if weights.is_empty()) => Ok(Vec::new()),
            Self::Embedded(index) => {
                let is_scan = matches!(query, Vector::Meaning { .. });
                let parts = if is_scan { LANES.map(|lane| scope.in_lane(lane)).into() } else { vec![scope] };
                let search = |(part, query)| blocking(index, move |index| index.nearest(&part, query, limit));
                let mut found =
                    try_join_all(parts.into_iter().zip(std::iter::repeat(query)).map(search)).await?.concat();
                found.sort_by(|one, other| other.1.total_cmp(&one.1));
                found.truncate(limit);
                Ok(found)
            }
            Self::Server(server) => server.nearest(&scope, query, limit).await,
        }
    }

    async fn remove_from(
        &self,
        scope: Scope,
        shards: impl Fn(&str) -> bool + Send + 'static,
    ) -> Result<(), IndexError> {
        match self {
            Self::Embedded(index) => blocking(index, move |index| index.remove(&scope, shards)).await,
            Self::Server(server) => server.remove(&scope, shards).await,
        }
    }
}

async fn blocking<T: Send + 'static>(
    index: &Arc<Embedded>,
    work: impl FnOnce(&Embedded) -> OperationResult<T> + Send + 'static,
) -> Result<T, IndexError> {
    let index = Arc::clone(index);
    Ok(tokio::task::spawn_blocking(move || work(&index)).await??)
}

/// The database keeps the identity that an index was started with, and so the format that it was written in.
fn with_format(identity: String) -> String {
    format!("{identity} format {FORMAT}")
}

/// A model's name is a tenant's text, so it does not go into a path.
fn model_prefix(model: &str) -> String {
    hex::encode(&sha256(model.as_bytes())[..12])
}

/// `None` for sparse vectors.
fn dimensions_of(shard: &str) -> Option<usize> {
    shard.rsplit_once('-').and_then(|(_, size)| size.parse().ok())
}
