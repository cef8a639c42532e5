//! One embedded Qdrant shard, with one kind of vector. Every method blocks.

use std::collections::HashMap;
use std::fs;
use std::path::{Path, PathBuf};
use std::sync::atomic::{AtomicBool, AtomicUsize, Ordering};

use parking_lot::{MappedRwLockReadGuard, Mutex, RwLock, RwLockReadGuard, RwLockWriteGuard};
use qdrant_edge::{
    CreateIndex, Distance, EdgeConfig, EdgeShard, EdgeSparseVectorParams, EdgeVectorParams, FieldIndexOperations,
    Filter, NamedQuery, OperationError, OperationResult, PointId, PointInsertOperations, PointOperations,
    PointStructPersisted, QueryEnum, QueryRequest, ScoringQuery, ScrollRequest, SearchParams, UpdateOperation,
    VectorInternal, WithPayloadInterface, WithVector,
};
use serde_json::json;

use super::embedded::from_json;
use super::{KEYWORDS, OVERSAMPLING, VECTOR};
use crate::store::Id;

/// A write to the open segment takes time in proportion to that segment's size.
const MOST_UNCOMPACTED_POINTS: usize = 20_000;
/// A write locks searches out of the open segment until it ends.
const POINTS_PER_WRITE: usize = 4;
const POINTS_PER_COPY: usize = 512;
const HOLDS_DELETED: &str = "holds-deleted-points";

pub struct Shard {
    folder: PathBuf,
    /// `None` for sparse vectors.
    dimensions: Option<usize>,
    engine: RwLock<Option<EdgeShard>>,
    /// The engine's `flush` panics if it meets a write.
    writing: Mutex<()>,
    unflushed: AtomicBool,
    uncompacted: AtomicUsize,
}

impl Shard {
    pub fn new(folder: PathBuf, dimensions: Option<usize>) -> Self {
        Self {
            folder,
            dimensions,
            engine: RwLock::new(None),
            writing: Mutex::new(()),
            unflushed: AtomicBool::new(false),
            uncompacted: AtomicUsize::new(0),
        }
    }

    pub fn upsert(&self, points: Vec<PointStructPersisted>) -> OperationResult<()> {
        let _writing = self.writing.lock();
        self.unflushed.store(true, Ordering::Relaxed);
        insert(&*self.engine()?, points, &self.uncompacted)
    }

    pub fn remove(&self, filter: Filter) -> OperationResult<()> {
        let _writing = self.writing.lock();
        let engine = self.engine()?;
        let any = ScrollRequest { filter: Some(filter.clone()), limit: Some(1), ..ScrollRequest::default() };
        if engine.scroll(any)?.0.is_empty() {
            return Ok(());
        }
        fs::write(self.folder.join(HOLDS_DELETED), "")?;
        self.unflushed.store(true, Ordering::Relaxed);
        engine.update(UpdateOperation::PointOperation(PointOperations::DeletePointsByFilter(filter)))
    }

    /// The engine does not replay its log after a crash: a write counts only once this returns.
    pub fn flush(&self) -> OperationResult<()> {
        let _writing = self.writing.lock();
        if self.unflushed.load(Ordering::Relaxed) {
            self.engine()?.flush();
            self.unflushed.store(false, Ordering::Relaxed);
        }
        Ok(())
    }

    /// Merges segments and rids the files of deleted points. Searches go on meanwhile.
    pub fn tidy(&self, is_interrupted: &dyn Fn() -> bool) -> OperationResult<()> {
        let _writing = self.writing.lock();
        if self.folder.join(HOLDS_DELETED).exists() {
            self.rewrite(is_interrupted)
        } else if self.uncompacted.load(Ordering::Relaxed) > 0 {
            compact(&*self.engine()?, &self.uncompacted)
        } else {
            Ok(())
        }
    }

    /// A scan of every point that passes, so that no filter can cost recall.
    pub fn nearest(&self, filter: Filter, query: VectorInternal, limit: usize) -> OperationResult<Vec<(Id, f32)>> {
        let rescoring = json!({"quantization": {"rescore": true, "oversampling": OVERSAMPLING}});
        let found = self.engine()?.query(QueryRequest {
            prefetches: Vec::new(),
            query: Some(ScoringQuery::Vector(QueryEnum::Nearest(NamedQuery { query, using: Some(VECTOR.into()) }))),
            filter: Some(filter),
            score_threshold: None,
            limit,
            offset: 0,
            params: self.dimensions.map(|_| from_json::<SearchParams>(rescoring)).transpose()?,
            with_vector: WithVector::Bool(false),
            with_payload: WithPayloadInterface::Bool(false),
        })?;
        let chunks = found.into_iter().filter_map(|point| match point.id {
            PointId::Uuid(uuid) => Some((uuid.into(), point.score)),
            PointId::NumId(_) => None,
        });
        Ok(chunks.collect())
    }

    /// The engine never truncates its log, so only a copy of the live points is free of the deleted ones.
    fn rewrite(&self, is_interrupted: &dyn Fn() -> bool) -> OperationResult<()> {
        let (unfinished, finished) = (self.folder.with_extension("copying"), self.folder.with_extension("copied"));
        remove_folder(&unfinished)?;
        let (copy, uncompacted) = (load(&unfinished, self.dimensions)?, AtomicUsize::new(0));
        let mut offset = None;
        loop {
            if is_interrupted() {
                drop(copy);
                return remove_folder(&unfinished);
            }
            let (records, next) = self.engine()?.scroll(ScrollRequest {
                offset,
                limit: Some(POINTS_PER_COPY),
                with_payload: Some(WithPayloadInterface::Bool(true)),
                with_vector: WithVector::Bool(true),
                ..ScrollRequest::default()
            })?;
            let points = records.into_iter().filter_map(|record| {
                Some(PointStructPersisted { id: record.id, vector: record.vector?.into(), payload: record.payload })
            });
            insert(&copy, points.collect(), &uncompacted)?;
            offset = next;
            if offset.is_none() {
                break;
            }
        }
        compact(&copy, &uncompacted)?;
        drop(copy);
        let mut engine = self.engine.write();
        *engine = None;
        fs::rename(unfinished, finished)?;
        self.uncompacted.store(0, Ordering::Relaxed);
        *engine = Some(self.open()?);
        Ok(())
    }

    fn engine(&self) -> OperationResult<MappedRwLockReadGuard<'_, EdgeShard>> {
        if let Ok(engine) = RwLockReadGuard::try_map(self.engine.read(), Option::as_ref) {
            return Ok(engine);
        }
        let mut engine = self.engine.write();
        if engine.is_none() {
            let advice = "to rebuild it, stop the server and run `portaria reindex`";
            *engine = Some(self.open().map_err(|error| OperationError::service_error(format!("{error}; {advice}")))?);
        }
        RwLockReadGuard::try_map(RwLockWriteGuard::downgrade(engine), Option::as_ref)
            .map_err(|_| OperationError::service_error("the shard is closed"))
    }

    /// A finished copy takes the shard's place here, so a crash during the swap loses nothing.
    fn open(&self) -> OperationResult<EdgeShard> {
        let copy = self.folder.with_extension("copied");
        if copy.exists() {
            remove_folder(&self.folder)?;
            fs::rename(copy, &self.folder)?;
        }
        load(&self.folder, self.dimensions)
    }
}

fn insert(engine: &EdgeShard, points: Vec<PointStructPersisted>, uncompacted: &AtomicUsize) -> OperationResult<()> {
    let waiting = uncompacted.fetch_add(points.len(), Ordering::Relaxed);
    let mut points = points.into_iter();
    while points.len() > 0 {
        let some = PointInsertOperations::PointsList(points.by_ref().take(POINTS_PER_WRITE).collect());
        engine.update(UpdateOperation::PointOperation(PointOperations::UpsertPoints(some)))?;
    }
    if waiting > MOST_UNCOMPACTED_POINTS { compact(engine, uncompacted) } else { Ok(()) }
}

fn compact(engine: &EdgeShard, uncompacted: &AtomicUsize) -> OperationResult<()> {
    uncompacted.store(0, Ordering::Relaxed);
    if engine.optimize()? {
        engine.flush();
    }
    Ok(())
}

fn load(folder: &Path, dimensions: Option<usize>) -> OperationResult<EdgeShard> {
    let mut config = EdgeConfig { on_disk_payload: false, ..EdgeConfig::default() };
    match dimensions {
        Some(size) => {
            config.vectors = HashMap::from([(VECTOR.into(), EdgeVectorParams::builder(size, Distance::Dot).build())]);
            config.quantization_config = Some(from_json(json!({"scalar": {"type": "int8", "always_ram": true}}))?);
        }
        None => config.sparse_vectors = HashMap::from([(VECTOR.into(), EdgeSparseVectorParams::builder().build())]),
    }
    // Searches are scans, so a graph would only cost time to build.
    (config.hnsw_config.m, config.hnsw_config.payload_m) = (0, Some(0));
    fs::create_dir_all(folder)?;
    let engine = EdgeShard::load(folder, Some(config))?;
    let by_tenant = ("tenant", json!({"type": "keyword", "is_tenant": true}));
    for (name, schema) in [by_tenant].into_iter().chain(KEYWORDS.map(|name| (name, json!("keyword")))) {
        let index = CreateIndex { field_name: from_json(name.into())?, field_schema: Some(from_json(schema)?) };
        engine.update(UpdateOperation::FieldIndexOperation(FieldIndexOperations::CreateIndex(index)))?;
    }
    Ok(engine)
}

pub fn remove_folder(folder: &Path) -> OperationResult<()> {
    Ok(if folder.exists() { fs::remove_dir_all(folder) } else { Ok(()) }?)
}
