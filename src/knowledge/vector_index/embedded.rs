//! The index as a folder of shards. Every method blocks.

use std::collections::{BTreeSet, HashMap};
use std::fs;
use std::path::PathBuf;
use std::sync::Arc;

use parking_lot::Mutex;
use qdrant_edge::{
    Filter, OperationError, OperationResult, PointId, PointStructPersisted, SparseVector, VectorInternal,
    VectorPersisted, VectorStructPersisted,
};
use serde::de::DeserializeOwned;
use serde_json::{Value, json};

use super::shard::{self, Shard};
use super::{Points, Scope, VECTOR, Vector, dimensions_of};
use crate::store::Id;

const IDENTITY_FILE: &str = "index.id";

pub struct Embedded {
    folder: PathBuf,
    shards: Mutex<HashMap<String, Arc<Shard>>>,
}

impl Embedded {
    pub(super) fn new(folder: PathBuf) -> Self {
        Self { folder, shards: Mutex::default() }
    }

    pub(super) fn identity(&self) -> Option<String> {
        fs::read_to_string(self.folder.join(IDENTITY_FILE)).ok()
    }

    pub(super) fn start_afresh(&self) -> OperationResult<String> {
        let (mut open, identity) = (self.shards.lock(), Id::new().to_string());
        open.clear();
        shard::remove_folder(&self.folder)?;
        fs::create_dir_all(&self.folder)?;
        fs::write(self.folder.join(IDENTITY_FILE), &identity)?;
        Ok(identity)
    }

    pub(super) fn upsert(&self, points: Points) -> OperationResult<()> {
        let payload = from_json::<qdrant_edge::Payload>(points.payload)?;
        let point = |(chunk, vector): (Id, Vector)| PointStructPersisted {
            id: PointId::Uuid(chunk.uuid()),
            vector: VectorStructPersisted::Named([(VECTOR.into(), VectorPersisted::from(for_engine(vector)))].into()),
            payload: Some(payload.clone()),
        };
        points
            .by_shard
            .into_iter()
            .try_for_each(|(name, points)| self.shard(&name).upsert(points.into_iter().map(point).collect()))
    }

    pub(super) fn remove(&self, scope: &Scope, shards: impl Fn(&str) -> bool) -> OperationResult<()> {
        self.names()?.iter().filter(|name| shards(name)).try_for_each(|name| self.shard(name).remove(filter(scope)?))
    }

    pub(super) fn flush(&self) -> OperationResult<()> {
        self.names()?.iter().try_for_each(|name| self.shard(name).flush())
    }

    pub(super) fn tidy(&self, is_interrupted: &dyn Fn() -> bool) -> OperationResult<()> {
        self.names()?.iter().try_for_each(|name| self.shard(name).tidy(is_interrupted))
    }

    pub(super) fn nearest(&self, scope: &Scope, query: Vector, limit: usize) -> OperationResult<Vec<(Id, f32)>> {
        let name = query.shard_name();
        if !self.names()?.contains(&name) {
            return Ok(Vec::new());
        }
        self.shard(&name).nearest(filter(scope)?, for_engine(query), limit)
    }

    fn shard(&self, name: &str) -> Arc<Shard> {
        let new = || Arc::new(Shard::new(self.folder.join(name), dimensions_of(name)));
        Arc::clone(self.shards.lock().entry(name.to_owned()).or_insert_with(new))
    }

    fn names(&self) -> OperationResult<BTreeSet<String>> {
        let mut names = BTreeSet::new();
        for entry in fs::read_dir(&self.folder)? {
            let path = entry?.path();
            names.extend(
                path.file_stem()
                    .filter(|_| !path.ends_with(IDENTITY_FILE))
                    .map(|stem| stem.to_string_lossy().into_owned()),
            );
        }
        Ok(names)
    }
}

fn for_engine(vector: Vector) -> VectorInternal {
    match vector {
        Vector::Terms(weights) => {
            let (indices, values) = weights.into_iter().unzip();
            VectorInternal::Sparse(SparseVector { indices, values })
        }
        Vector::Meaning { values, .. } => VectorInternal::Dense(values),
    }
}

fn filter(scope: &Scope) -> OperationResult<Filter> {
    let is = |field, value| json!({"key": field, "match": {"value": value}});
    // The engine hashes every point that an `any` matches. It does not for a `should`, but a filter has only one of those.
    let (should, others) = match &scope.keywords[..] {
        [(field, values), others @ ..] if values.len() > 1 => {
            (Some(Vec::from_iter(values.iter().map(|value| is(field, value)))), others)
        }
        all => (None, all),
    };
    let must = others.iter().map(|(field, values)| match &values[..] {
        [one] => is(field, one),
        any => json!({"key": field, "match": {"any": any}}),
    });
    from_json(json!({"should": should, "must": Vec::from_iter(must)}))
}

/// Qdrant's JSON forms are its documented interface, and shorter than its structs.
pub fn from_json<T: DeserializeOwned>(value: Value) -> OperationResult<T> {
    serde_json::from_value(value).map_err(|error| OperationError::service_error(error.to_string()))
}
