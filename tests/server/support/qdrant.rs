//! The part of Qdrant's gRPC API that Portaria uses, served by the embedded engine.

use std::collections::HashMap;
use std::sync::Arc;

use axum::Router;
use axum::body::Body;
use axum::http::{HeaderMap, Uri};
use axum::response::{IntoResponse, Response};
use bytes::Bytes;
use http_body_util::{BodyExt, Full};
use parking_lot::Mutex;
use prost::Message;
use qdrant_client::qdrant as grpc;
use qdrant_edge as edge;
use serde::de::DeserializeOwned;
use tempfile::TempDir;

use super::{Value, json};

pub struct Collection {
    pub created: grpc::CreateCollection,
    pub indexes: Vec<grpc::CreateFieldIndexCollection>,
    engine: edge::EdgeShard,
    _folder: TempDir,
}

pub type Collections = Arc<Mutex<HashMap<String, Collection>>>;

pub fn start() -> (String, Collections) {
    let collections = Collections::default();
    let state = Arc::clone(&collections);
    let handler = move |uri: Uri, frame: Bytes| async move {
        let Some(message) = answer(uri.path(), &frame[5..], &mut state.lock()) else {
            return [("content-type", "application/grpc"), ("grpc-status", "5")].into_response();
        };
        let frame = [&[0][..], &(message.len() as u32).to_be_bytes(), &message].concat();
        let trailers = HeaderMap::from_iter([("grpc-status".parse().unwrap(), 0.into())]);
        let body = Full::new(Bytes::from(frame)).with_trailers(std::future::ready(Some(Ok(trailers))));
        Response::builder().header("content-type", "application/grpc").body(Body::new(body)).unwrap()
    };
    let listener =
        tonic::transport::server::TcpIncoming::bind(([127, 0, 0, 1], 0).into()).unwrap().with_nodelay(Some(true));
    let url = format!("http://{}", listener.local_addr().unwrap());
    tokio::spawn(
        tonic::transport::Server::builder()
            .add_routes(Router::new().fallback(handler).into())
            .serve_with_incoming(listener),
    );
    (url, collections)
}

/// `None` is "not found".
fn answer(method: &str, request: &[u8], all: &mut HashMap<String, Collection>) -> Option<Vec<u8>> {
    let done = grpc::CollectionOperationResponse { result: true, ..Default::default() }.encode_to_vec();
    let change = |collection: &Collection, operation| {
        collection.engine.update(edge::UpdateOperation::PointOperation(operation)).unwrap();
        Vec::new()
    };
    Some(match method.strip_prefix("/qdrant.").unwrap() {
        "Collections/CollectionExists" => {
            let exists = all.contains_key(&grpc::CollectionExistsRequest::decode(request).unwrap().collection_name);
            grpc::CollectionExistsResponse { result: Some(grpc::CollectionExists { exists }), ..Default::default() }
                .encode_to_vec()
        }
        "Collections/List" => {
            let collections = all.keys().map(|name| grpc::CollectionDescription { name: name.clone() }).collect();
            grpc::ListCollectionsResponse { collections, ..Default::default() }.encode_to_vec()
        }
        "Collections/Create" => {
            let created = grpc::CreateCollection::decode(request).unwrap();
            assert!(all.insert(created.collection_name.clone(), create(created)).is_none());
            done
        }
        "Collections/Delete" => {
            all.remove(&grpc::DeleteCollection::decode(request).unwrap().collection_name).map(|_| done)?
        }
        "Points/CreateFieldIndex" => {
            let index = grpc::CreateFieldIndexCollection::decode(request).unwrap();
            all.get_mut(&index.collection_name)?.indexes.push(index);
            Vec::new()
        }
        "Points/Upsert" => {
            let upsert = grpc::UpsertPoints::decode(request).unwrap();
            let points = edge::PointInsertOperations::PointsList(upsert.points.into_iter().map(point).collect());
            change(all.get(&upsert.collection_name)?, edge::PointOperations::UpsertPoints(points))
        }
        "Points/Delete" => {
            let delete = grpc::DeletePoints::decode(request).unwrap();
            let Some(grpc::points_selector::PointsSelectorOneOf::Filter(chosen)) =
                delete.points.unwrap().points_selector_one_of
            else {
                panic!("no filter")
            };
            change(all.get(&delete.collection_name)?, edge::PointOperations::DeletePointsByFilter(filter(chosen)))
        }
        "Points/Query" => {
            let query = grpc::QueryPoints::decode(request).unwrap();
            grpc::QueryResponse {
                result: nearest(&all.get(&query.collection_name)?.engine, query),
                ..Default::default()
            }
            .encode_to_vec()
        }
        other => panic!("{other} is not served here"),
    })
}

fn create(created: grpc::CreateCollection) -> Collection {
    let (mut config, folder) = (edge::EdgeConfig::default(), tempfile::tempdir().unwrap());
    if let Some(grpc::vectors_config::Config::ParamsMap(dense)) =
        created.vectors_config.clone().and_then(|vectors| vectors.config)
    {
        let params = |size| edge::EdgeVectorParams::builder(size as usize, edge::Distance::Dot).build();
        config.vectors = dense.map.into_iter().map(|(name, vector)| (name, params(vector.size))).collect();
    }
    let sparse = created.sparse_vectors_config.iter().flat_map(|sparse| sparse.map.keys());
    config.sparse_vectors =
        sparse.map(|name| (name.clone(), edge::EdgeSparseVectorParams::builder().build())).collect();
    Collection {
        engine: edge::EdgeShard::load(folder.path(), Some(config)).unwrap(),
        created,
        indexes: Vec::new(),
        _folder: folder,
    }
}

fn point(point: grpc::PointStruct) -> edge::PointStructPersisted {
    let Some(grpc::point_id::PointIdOptions::Uuid(id)) = point.id.unwrap().point_id_options else { panic!("no UUID") };
    let Some(grpc::vectors::VectorsOptions::Vectors(named)) = point.vectors.unwrap().vectors_options else {
        panic!("no named vector")
    };
    let vectors = named.vectors.into_iter().map(|(name, vector)| match vector.vector.unwrap() {
        grpc::vector::Vector::Dense(dense) => (name, edge::VectorInternal::Dense(dense.data).into()),
        grpc::vector::Vector::Sparse(own) => (name, sparse(own).into()),
        other => panic!("{other:?}"),
    });
    edge::PointStructPersisted {
        id: edge::PointId::Uuid(id.parse().unwrap()),
        vector: edge::VectorStructPersisted::Named(vectors.collect()),
        payload: Some(from_json(qdrant_client::Payload::from(point.payload).into())),
    }
}

fn nearest(engine: &edge::EdgeShard, request: grpc::QueryPoints) -> Vec<grpc::ScoredPoint> {
    let Some(grpc::query::Variant::Nearest(input)) = request.query.unwrap().variant else { panic!("not nearest") };
    let query = match input.variant.unwrap() {
        grpc::vector_input::Variant::Dense(dense) => edge::VectorInternal::Dense(dense.data),
        grpc::vector_input::Variant::Sparse(own) => sparse(own),
        other => panic!("{other:?}"),
    };
    let found = engine.query(edge::QueryRequest {
        prefetches: Vec::new(),
        query: Some(edge::ScoringQuery::Vector(edge::QueryEnum::Nearest(edge::NamedQuery {
            query,
            using: request.using,
        }))),
        filter: request.filter.map(filter),
        score_threshold: None,
        limit: request.limit.unwrap() as usize,
        offset: 0,
        params: None,
        with_vector: edge::WithVector::Bool(false),
        with_payload: edge::WithPayloadInterface::Bool(false),
    });
    found
        .unwrap()
        .into_iter()
        .map(|point| grpc::ScoredPoint {
            id: Some(point.id.to_string().into()),
            score: point.score,
            ..Default::default()
        })
        .collect()
}

fn sparse(vector: grpc::SparseVector) -> edge::VectorInternal {
    edge::VectorInternal::Sparse(edge::SparseVector { indices: vector.indices, values: vector.values })
}

fn filter(filter: grpc::Filter) -> edge::Filter {
    let condition = |condition: grpc::Condition| {
        let Some(grpc::condition::ConditionOneOf::Field(field)) = condition.condition_one_of else {
            panic!("no field")
        };
        match field.r#match.and_then(|wanted| wanted.match_value) {
            Some(grpc::r#match::MatchValue::Keywords(any)) => json!({"key": field.key, "match": {"any": any.strings}}),
            other => panic!("{other:?}"),
        }
    };
    from_json(json!({"must": filter.must.into_iter().map(condition).collect::<Vec<_>>()}))
}

fn from_json<T: DeserializeOwned>(value: Value) -> T {
    serde_json::from_value(value).unwrap()
}
