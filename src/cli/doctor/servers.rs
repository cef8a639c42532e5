//! The shared servers, each checked only if its variable is set.

use secrecy::ExposeSecret;

use super::finding::{Finding, cause};
use super::in_time;
use crate::cli::installation::open_redis;
use crate::config::Config;
use crate::knowledge::QdrantServer;
use crate::store::{Blobs, DataDir};

pub async fn file_store(config: &Config, data: &DataDir) -> Option<Finding> {
    config.secrets.blob_url.as_ref()?;
    let listed = in_time(async { anyhow::Ok(Blobs::open(config, data)?.check().await?) }).await;
    let mend = "check that the bucket or folder in PORTARIA_BLOB_URL exists, and that the AWS_* variables may list it";
    Some(Finding::of("file store", listed.map(|()| "reachable"), mend))
}

pub async fn redis(config: &Config) -> Option<Finding> {
    const CHECK: &str = "redis";
    const MEND: &str = "start Redis, and check the host and password in PORTARIA_REDIS_URL";
    Some(match open_redis(config).transpose()? {
        Err(error) => Finding::failed(CHECK, cause(&error), MEND),
        Ok(redis) if redis.is_up().await => Finding::ok(CHECK, "reachable"),
        Ok(_) => Finding::warning(CHECK, "it does not answer, so rates are counted on each node", MEND),
    })
}

pub async fn qdrant(config: &Config) -> Option<Finding> {
    let url = config.secrets.qdrant_url.as_ref()?.expose_secret();
    let listed = in_time(async { QdrantServer::new(url, "", &config.cluster)?.shards().await }).await;
    let mend = "start Qdrant, give its gRPC port (6334) in PORTARIA_QDRANT_URL, and check QDRANT_API_KEY";
    Some(Finding::of("qdrant", listed.map(|_| "reachable"), mend))
}
