//! A tenant's files, encrypted, under `tenants/{id}/`.

use std::sync::Arc;
use std::time::Duration;

use anyhow::{Context, ensure};
use futures_util::TryStreamExt;
use object_store::aws::AmazonS3Builder;
use object_store::local::LocalFileSystem;
use object_store::path::Path;
use object_store::prefix::PrefixStore;
use object_store::{ObjectStore, ObjectStoreExt, RetryConfig};
use secrecy::ExposeSecret;

use super::{DataDir, Id, StoreError, TenantDb};
use crate::config::{Config, variable};

const COPIES_AT_ONCE: usize = 8;

#[derive(Clone)]
pub struct Blobs(Arc<dyn ObjectStore>);

impl Blobs {
    pub fn open(config: &Config, data: &DataDir) -> anyhow::Result<Self> {
        match &config.secrets.blob_url {
            Some(url) => Self::at_url(url.expose_secret(), config).context("cannot use PORTARIA_BLOB_URL"),
            None => Ok(Self::in_folder(&data.blobs())?),
        }
    }

    /// S3's credentials, region and endpoint come from the usual `AWS_*` variables.
    fn at_url(url: &str, config: &Config) -> anyhow::Result<Self> {
        let url = url::Url::parse(url)?;
        if let ("file", Ok(folder)) = (url.scheme(), url.to_file_path()) {
            return Ok(Self::in_folder(&folder)?);
        }
        ensure!(url.scheme() == "s3", "it must be s3://BUCKET/PREFIX or file:///FOLDER");
        let retry = RetryConfig { max_retries: 3, retry_timeout: Duration::from_secs(30), ..RetryConfig::default() };
        let mut s3 = AmazonS3Builder::from_env()
            .with_bucket_name(url.host_str().context("it names no bucket")?)
            .with_retry(retry);
        if let Some(endpoint) = variable("AWS_ENDPOINT_URL").or_else(|| variable("AWS_ENDPOINT")) {
            s3 = s3.with_allow_http(endpoint.starts_with("http://"));
        }
        s3 = match &config.cluster.s3_kms_key {
            Some(key) => s3.with_sse_kms_encryption(key),
            None => s3.with_config("aws_server_side_encryption".parse()?, "AES256"),
        };
        Ok(Self(Arc::new(PrefixStore::new(s3.build()?, Path::from_url_path(url.path())?))))
    }

    pub async fn check(&self) -> Result<(), StoreError> {
        self.0.list(Some(&Path::from("readiness"))).try_next().await?;
        Ok(())
    }

    /// As they are, still encrypted. Returns how many there were.
    pub async fn copy_to(&self, other: &Self) -> Result<usize, StoreError> {
        let copies = self.0.list(None).map_ok(|file| async move {
            other.0.put(&file.location, self.0.get(&file.location).await?.bytes().await?.into()).await
        });
        Ok(copies.try_buffer_unordered(COPIES_AT_ONCE).try_fold(0, async |count, _| Ok(count + 1)).await?)
    }

    /// Where a file is, from the root of the store.
    pub fn place(tenant: Id, name: &str) -> String {
        format!("tenants/{tenant}/{name}")
    }

    pub fn in_folder(folder: &std::path::Path) -> Result<Self, StoreError> {
        Ok(Self(Arc::new(LocalFileSystem::new_with_prefix(folder)?.with_fsync(true))))
    }

    pub async fn put(&self, db: &TenantDb, name: &str, content: &[u8]) -> Result<(), StoreError> {
        self.0.put(&path(db, name), db.seal(name, db.tenant(), content)?.into()).await?;
        Ok(())
    }

    /// `None` if it is not there.
    pub async fn find(&self, db: &TenantDb, name: &str) -> Result<Option<Vec<u8>>, StoreError> {
        match self.get(db, name).await {
            Err(StoreError::Blob(object_store::Error::NotFound { .. })) => Ok(None),
            other => other.map(Some),
        }
    }

    pub async fn get(&self, db: &TenantDb, name: &str) -> Result<Vec<u8>, StoreError> {
        let sealed = self.0.get(&path(db, name)).await?.bytes().await?;
        db.cipher().open(name, db.tenant(), sealed.into())
    }

    /// How many files there are in a folder, at any depth. An empty name is the tenant's own.
    pub async fn count_in(&self, db: &TenantDb, folder: &str) -> Result<u64, StoreError> {
        Ok(self.0.list(Some(&path(db, folder))).try_fold(0, async |count, _| Ok(count + 1)).await?)
    }

    pub async fn delete_folder(&self, tenant: Id, folder: &str) -> Result<(), StoreError> {
        let mut files = self.0.list(Some(&Path::from(Self::place(tenant, folder))));
        while let Some(file) = files.try_next().await? {
            self.remove(&file.location).await?;
        }
        Ok(())
    }

    /// A file that is already gone is no error.
    pub async fn delete(&self, db: &TenantDb, name: &str) -> Result<(), StoreError> {
        self.remove(&path(db, name)).await
    }

    async fn remove(&self, path: &Path) -> Result<(), StoreError> {
        match self.0.delete(path).await {
            Ok(()) | Err(object_store::Error::NotFound { .. }) => Ok(()),
            Err(error) => Err(error.into()),
        }
    }
}

fn path(db: &TenantDb, name: &str) -> Path {
    Path::from(Blobs::place(db.tenant(), name))
}
