//! Embedded Qdrant. It holds ids, vectors and filter fields, and can be rebuilt from SQL at any time.
//! Every method blocks.

use std::collections::{BTreeMap, HashMap};
use std::fs;
use std::path::PathBuf;
use std::sync::OnceLock;
use std::sync::atomic::{AtomicUsize, Ordering};

use parking_lot::Mutex;
use qdrant_edge::{
    CreateIndex, Distance, EdgeConfig, EdgeShard, EdgeSparseVectorParams, EdgeVectorParams, FieldIndexOperations,
    Filter, NamedQuery, OperationError, OperationResult, PointId, PointInsertOperations, PointOperations,
    PointStructPersisted, QueryEnum, QueryRequest, ScoringQuery, SearchParams, SparseVector, UpdateOperation,
    VectorInternal, VectorPersisted, VectorStructPersisted, WithPayloadInterface, WithVector,
};
use serde::de::DeserializeOwned;
use serde_json::{Value, json};

use super::embedding::DIMENSIONS;
use super::lexical::Term;
use crate::access::{AccessLevel, Clearance};
use crate::store::Id;

const DENSE: &str = "dense";
const SPARSE: &str = "bm25";
const IDENTITY_FILE: &str = "index.id";
/// A write to the open segment takes time in proportion to that segment's size.
const MOST_UNCOMPACTED_POINTS: usize = 20_000;

pub struct VectorIndex {
    folder: PathBuf,
    shard: OnceLock<EdgeShard>,
    /// The engine's `flush` panics if it meets a write, and opening must happen once.
    exclusive: Mutex<()>,
    written_since_compacting: AtomicUsize,
}

/// What every point of one document is filtered by.
#[derive(Clone)]
pub struct Tags {
    pub tenant: Id,
    pub document: Id,
    pub version: u32,
    pub level: AccessLevel,
    pub category: Option<String>,
}

pub struct Point {
    pub chunk: Id,
    pub sparse: BTreeMap<Term, f32>,
    pub dense: Option<Vec<f32>>,
}

/// Applied inside the search, so that what a caller may not read takes no place in the results.
pub struct Scope(Value);

impl Scope {
    pub fn new(tenant: Id, clearance: &Clearance, category: Option<&str>) -> Self {
        let mut must = vec![is("tenant", tenant), json!({"key": "level", "range": {"lte": clearance.level.rank()}})];
        must.extend(
            clearance
                .category_names()
                .map(|names| json!({"key": "category", "match": {"any": names.collect::<Vec<_>>()}})),
        );
        must.extend(category.map(|category| is("category", category)));
        Self(json!({"must": must}))
    }
}

impl VectorIndex {
    pub fn new(folder: PathBuf) -> Self {
        Self {
            folder,
            shard: OnceLock::new(),
            exclusive: Mutex::new(()),
            written_since_compacting: AtomicUsize::new(0),
        }
    }

    /// Tells this folder from one that was lost, or that belongs to another database.
    pub fn identity(&self) -> Option<String> {
        fs::read_to_string(self.folder.join(IDENTITY_FILE)).ok()
    }

    /// Only before first use.
    pub fn start_afresh(&self, identity: &str) -> OperationResult<()> {
        if self.folder.exists() {
            fs::remove_dir_all(&self.folder)?;
        }
        fs::create_dir_all(&self.folder)?;
        Ok(fs::write(self.folder.join(IDENTITY_FILE), identity)?)
    }

    pub fn upsert(&self, tags: &Tags, points: Vec<Point>) -> OperationResult<()> {
        self.written_since_compacting.fetch_add(points.len(), Ordering::Relaxed);
        let payload = from_json::<qdrant_edge::Payload>(json!({
            "tenant": tags.tenant, "document": tags.document, "version": tags.version, "level": tags.level.rank(), "category": tags.category,
        }))?;
        let points = points.into_iter().map(|point| {
            let mut vectors = HashMap::from([(SPARSE.into(), VectorPersisted::Sparse(sparse_vector(point.sparse)))]);
            vectors.extend(point.dense.map(|dense| (DENSE.into(), VectorPersisted::Dense(dense))));
            PointStructPersisted {
                id: PointId::Uuid(point.chunk.uuid()),
                vector: VectorStructPersisted::Named(vectors),
                payload: Some(payload.clone()),
            }
        });
        self.write(PointOperations::UpsertPoints(PointInsertOperations::PointsList(points.collect())))
    }

    pub fn remove(&self, tags: &Tags) -> OperationResult<()> {
        self.written_since_compacting.fetch_add(1, Ordering::Relaxed);
        self.write(PointOperations::DeletePointsByFilter(from_json(
            json!({"must": [is("tenant", tags.tenant), is("document", tags.document)]}),
        )?))
    }

    /// The engine does not replay its log after a crash: a write counts only once this returns.
    pub fn flush(&self) -> OperationResult<()> {
        let shard = self.shard()?;
        let _exclusive = self.exclusive.lock();
        shard.flush();
        Ok(())
    }

    pub fn wants_compacting(&self, is_lull: bool) -> bool {
        self.written_since_compacting.load(Ordering::Relaxed) > if is_lull { 0 } else { MOST_UNCOMPACTED_POINTS }
    }

    /// Merges segments and drops deleted points. Searches go on meanwhile.
    pub fn compact(&self) -> OperationResult<()> {
        self.written_since_compacting.store(0, Ordering::Relaxed);
        let shard = self.shard()?;
        let _exclusive = self.exclusive.lock();
        if shard.optimize()? {
            shard.flush();
        }
        Ok(())
    }

    pub fn by_terms(
        &self,
        scope: &Scope,
        weights: BTreeMap<Term, f32>,
        limit: usize,
    ) -> OperationResult<Vec<(Id, f32)>> {
        if weights.is_empty() {
            return Ok(Vec::new());
        }
        self.nearest(scope, SPARSE, VectorInternal::Sparse(sparse_vector(weights)), None, limit)
    }

    /// An exact scan, so that no filter can cost recall.
    pub fn by_meaning(&self, scope: &Scope, vector: Vec<f32>, limit: usize) -> OperationResult<Vec<(Id, f32)>> {
        self.nearest(
            scope,
            DENSE,
            VectorInternal::Dense(vector),
            Some(SearchParams { exact: true, ..SearchParams::default() }),
            limit,
        )
    }

    fn nearest(
        &self,
        scope: &Scope,
        name: &str,
        query: VectorInternal,
        params: Option<SearchParams>,
        limit: usize,
    ) -> OperationResult<Vec<(Id, f32)>> {
        let found = self.shard()?.query(QueryRequest {
            prefetches: Vec::new(),
            query: Some(ScoringQuery::Vector(QueryEnum::Nearest(NamedQuery { query, using: Some(name.into()) }))),
            filter: Some(from_json::<Filter>(scope.0.clone())?),
            score_threshold: None,
            limit,
            offset: 0,
            params,
            with_vector: WithVector::Bool(false),
            with_payload: WithPayloadInterface::Bool(false),
        })?;
        let chunks = found.into_iter().filter_map(|point| match point.id {
            PointId::Uuid(uuid) => Some((uuid.into(), point.score)),
            PointId::NumId(_) => None,
        });
        Ok(chunks.collect())
    }

    fn write(&self, operation: PointOperations) -> OperationResult<()> {
        let shard = self.shard()?;
        let _exclusive = self.exclusive.lock();
        shard.update(UpdateOperation::PointOperation(operation))
    }

    fn shard(&self) -> OperationResult<&EdgeShard> {
        if let Some(shard) = self.shard.get() {
            return Ok(shard);
        }
        let _exclusive = self.exclusive.lock();
        if let Some(shard) = self.shard.get() {
            return Ok(shard);
        }
        let advice = |error| {
            OperationError::service_error(format!("{error}; to rebuild it, stop the server and run `portaria reindex`"))
        };
        let shard = self.open().map_err(advice)?;
        Ok(self.shard.get_or_init(|| shard))
    }

    fn open(&self) -> OperationResult<EdgeShard> {
        let mut config = EdgeConfig {
            on_disk_payload: false,
            vectors: HashMap::from([(DENSE.into(), EdgeVectorParams::builder(DIMENSIONS, Distance::Dot).build())]),
            sparse_vectors: HashMap::from([(SPARSE.into(), EdgeSparseVectorParams::builder().build())]),
            ..EdgeConfig::default()
        };
        // Searches are exact, so a graph would only cost time to build.
        (config.hnsw_config.m, config.hnsw_config.payload_m) = (0, Some(0));
        let shard = EdgeShard::load(&self.folder, Some(config))?;
        let fields = [
            ("tenant", json!({"type": "keyword", "is_tenant": true})),
            ("document", json!("keyword")),
            ("category", json!("keyword")),
            ("level", json!("integer")),
        ];
        for (name, schema) in fields {
            let index = CreateIndex { field_name: from_json(name.into())?, field_schema: Some(from_json(schema)?) };
            shard.update(UpdateOperation::FieldIndexOperation(FieldIndexOperations::CreateIndex(index)))?;
        }
        Ok(shard)
    }
}

fn is(field: &str, value: impl serde::Serialize) -> Value {
    json!({"key": field, "match": {"value": value}})
}

fn sparse_vector(weights: BTreeMap<Term, f32>) -> SparseVector {
    let (indices, values) = weights.into_iter().unzip();
    SparseVector { indices, values }
}

/// Qdrant's JSON forms are its documented interface, and shorter than its structs.
fn from_json<T: DeserializeOwned>(value: Value) -> OperationResult<T> {
    serde_json::from_value(value).map_err(|error| OperationError::service_error(error.to_string()))
}
