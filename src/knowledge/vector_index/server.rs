//! The index on a Qdrant server: a collection for each shard name, shared by all tenants and keyed by tenant.

use std::collections::HashSet;
use std::time::Duration;

use parking_lot::Mutex;
use qdrant_client::qdrant::point_id::PointIdOptions;
use qdrant_client::qdrant::{
    Condition, CreateCollectionBuilder, CreateFieldIndexCollectionBuilder, DeletePointsBuilder, Distance, FieldType,
    Filter, HnswConfigDiffBuilder, KeywordIndexParamsBuilder, NamedVectors, PointStruct,
    QuantizationSearchParamsBuilder, Query, QueryPointsBuilder, ScalarQuantizationBuilder, SearchParamsBuilder,
    SparseVectorParamsBuilder, SparseVectorsConfigBuilder, UpsertPointsBuilder, VectorInput, VectorParamsBuilder,
    VectorsConfigBuilder,
};
use qdrant_client::{Payload, Qdrant};

use super::{IndexError, KEYWORDS, OVERSAMPLING, Points, Scope, TERMS, VECTOR, Vector, dimensions_of};
use crate::config::{ClusterConfig, variable};
use crate::store::Id;

const PATIENCE: Duration = Duration::from_secs(60);
const WAIT_FOR_CONNECTION: Duration = Duration::from_secs(3);

pub struct Server {
    client: Qdrant,
    /// Starts the name of each of this installation's collections.
    prefix: String,
    config: ClusterConfig,
    /// The shards that this process has seen to their collection and its payload indexes.
    prepared: Mutex<HashSet<String>>,
}

impl Server {
    /// Connects on first use.
    pub fn new(url: &str, installation: &str, config: &ClusterConfig) -> Result<Self, IndexError> {
        let client = Qdrant::from_url(url)
            .api_key(variable("QDRANT_API_KEY"))
            .timeout(PATIENCE)
            .connect_timeout(WAIT_FOR_CONNECTION);
        Ok(Self {
            client: client.skip_compatibility_check().build()?,
            prefix: format!("portaria-{installation}-"),
            config: config.clone(),
            prepared: Mutex::default(),
        })
    }

    /// Only starting afresh makes the collection for terms, so its absence shows that the index was lost.
    pub(super) async fn identity(&self) -> Result<Option<String>, IndexError> {
        Ok(self.client.collection_exists(self.collection(TERMS)).await?.then(|| self.prefix.clone()))
    }

    pub(super) async fn start_afresh(&self) -> Result<String, IndexError> {
        self.prepared.lock().clear();
        for shard in self.shards().await? {
            self.client.delete_collection(self.collection(&shard)).await?;
        }
        self.prepare(TERMS).await?;
        Ok(self.prefix.clone())
    }

    pub(super) async fn upsert(&self, points: Points) -> Result<(), IndexError> {
        let payload = Payload::try_from(points.payload)?;
        let point = |(chunk, vector): (Id, Vector)| {
            let vector = match vector {
                Vector::Terms(weights) => {
                    let (indices, values): (Vec<_>, Vec<_>) = weights.into_iter().unzip();
                    qdrant_client::qdrant::Vector::new_sparse(indices, values)
                }
                Vector::Meaning { values, .. } => qdrant_client::qdrant::Vector::new_dense(values),
            };
            PointStruct::new(chunk.to_string(), NamedVectors::default().add_vector(VECTOR, vector), payload.clone())
        };
        for (shard, points) in points.by_shard {
            if shard != TERMS && !self.prepared.lock().contains(&shard) {
                self.prepare(&shard).await?;
            }
            let points: Vec<_> = points.into_iter().map(point).collect();
            self.client.upsert_points(UpsertPointsBuilder::new(self.collection(&shard), points).wait(true)).await?;
        }
        Ok(())
    }

    pub(super) async fn remove(&self, scope: &Scope, shards: impl Fn(&str) -> bool) -> Result<(), IndexError> {
        let chosen: Vec<_> = self.shards().await?.into_iter().filter(|shard| shards(shard)).collect();
        for shard in chosen {
            self.client
                .delete_points(DeletePointsBuilder::new(self.collection(&shard)).points(filter(scope)).wait(true))
                .await?;
        }
        Ok(())
    }

    /// A scan of every point that passes, so that no filter can cost recall.
    pub(super) async fn nearest(
        &self,
        scope: &Scope,
        query: Vector,
        limit: usize,
    ) -> Result<Vec<(Id, f32)>, IndexError> {
        let (shard, collection) = (query.shard_name(), self.collection(&query.shard_name()));
        let request = QueryPointsBuilder::new(&collection).using(VECTOR).filter(filter(scope)).limit(limit as u64);
        let request = match query {
            Vector::Terms(weights) => {
                let (indices, values): (Vec<_>, Vec<_>) = weights.into_iter().unzip();
                request.query(Query::new_nearest(VectorInput::new_sparse(indices, values)))
            }
            Vector::Meaning { values, .. } => {
                let rescoring = QuantizationSearchParamsBuilder::default().rescore(true).oversampling(OVERSAMPLING);
                request.query(Query::new_nearest(values)).params(SearchParamsBuilder::default().quantization(rescoring))
            }
        };
        let found = match self.client.query(request).await {
            Ok(found) => found.result,
            // No document has a vector of this model yet.
            Err(_) if shard != TERMS && !self.client.collection_exists(&collection).await? => Vec::new(),
            Err(error) => return Err(error.into()),
        };
        let chunks = found.into_iter().filter_map(|point| match point.id?.point_id_options? {
            PointIdOptions::Uuid(id) => Some((id.parse().ok()?, point.score)),
            PointIdOptions::Num(_) => None,
        });
        Ok(chunks.collect())
    }

    async fn prepare(&self, shard: &str) -> Result<(), IndexError> {
        let name = self.collection(shard);
        if !self.client.collection_exists(&name).await? {
            let replicas = self.config.qdrant_replicas.get();
            let collection = CreateCollectionBuilder::new(&name)
                .shard_number(self.config.qdrant_shards.get())
                .replication_factor(replicas)
                .write_consistency_factor(replicas / 2 + 1)
                // Searches are scans, so a graph would only cost time to build.
                .hnsw_config(HnswConfigDiffBuilder::default().m(0).payload_m(0));
            let (mut dense, mut sparse) = (VectorsConfigBuilder::default(), SparseVectorsConfigBuilder::default());
            let collection = match dimensions_of(shard) {
                Some(size) => {
                    dense.add_named_vector_params(VECTOR, VectorParamsBuilder::new(size as u64, Distance::Dot));
                    collection
                        .vectors_config(dense)
                        .quantization_config(ScalarQuantizationBuilder::default().always_ram(true))
                }
                None => {
                    sparse.add_named_vector_params(VECTOR, SparseVectorParamsBuilder::default());
                    collection.sparse_vectors_config(sparse)
                }
            };
            self.client.create_collection(collection).await?;
        }
        let keyword = |field| CreateFieldIndexCollectionBuilder::new(&name, field, FieldType::Keyword).wait(true);
        let by_tenant = keyword("tenant").field_index_params(KeywordIndexParamsBuilder::default().is_tenant(true));
        for index in [by_tenant].into_iter().chain(KEYWORDS.map(keyword)) {
            self.client.create_field_index(index).await?;
        }
        self.prepared.lock().insert(shard.to_owned());
        Ok(())
    }

    pub async fn shards(&self) -> Result<Vec<String>, IndexError> {
        let collections = self.client.list_collections().await?.collections;
        Ok(collections
            .iter()
            .filter_map(|collection| collection.name.strip_prefix(&self.prefix))
            .map(str::to_owned)
            .collect())
    }

    fn collection(&self, shard: &str) -> String {
        format!("{}{shard}", self.prefix)
    }
}

fn filter(scope: &Scope) -> Filter {
    Filter::must(scope.keywords.iter().map(|(field, values)| Condition::matches(*field, values.clone())))
}
