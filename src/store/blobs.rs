//! A tenant's files, encrypted, under `tenants/{id}/`.

use std::sync::Arc;

use object_store::local::LocalFileSystem;
use object_store::path::Path;
use object_store::{ObjectStore, ObjectStoreExt};

use super::{StoreError, TenantDb};

#[derive(Clone)]
pub struct Blobs(Arc<dyn ObjectStore>);

impl Blobs {
    pub fn in_folder(folder: &std::path::Path) -> Result<Self, StoreError> {
        Ok(Self(Arc::new(LocalFileSystem::new_with_prefix(folder)?.with_fsync(true))))
    }

    pub async fn put(&self, db: &TenantDb, name: &str, content: &[u8]) -> Result<(), StoreError> {
        self.0.put(&path(db, name), db.seal(name, db.tenant(), content)?.into()).await?;
        Ok(())
    }

    pub async fn get(&self, db: &TenantDb, name: &str) -> Result<Vec<u8>, StoreError> {
        let sealed = self.0.get(&path(db, name)).await?.bytes().await?;
        db.cipher().open(name, db.tenant(), sealed.into())
    }

    /// A file that is already gone is no error.
    pub async fn delete(&self, db: &TenantDb, name: &str) -> Result<(), StoreError> {
        match self.0.delete(&path(db, name)).await {
            Ok(()) | Err(object_store::Error::NotFound { .. }) => Ok(()),
            Err(error) => Err(error.into()),
        }
    }
}

fn path(db: &TenantDb, name: &str) -> Path {
    Path::from(format!("tenants/{}/{name}", db.tenant()))
}
