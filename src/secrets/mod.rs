//! Tenants' secrets. Other tables hold a reference to one, never its value.

mod builtin;
mod outside;
mod token;

use axum::http::StatusCode;
use secrecy::SecretString;

pub use token::{AccessToken, TokenError};

use crate::config::Config;
use crate::error::ApiError;
use crate::store::{Id, StoreError, TenantDb};
use outside::OutsideVault;

const BUILT_IN: &str = "builtin:";
/// Starts the name of each secret that was put in an outside vault from here, and so may be destroyed from here.
const OURS: &str = "auto-";
const LONGEST_NAME: usize = 60;

pub struct Vault {
    outside: Option<OutsideVault>,
}

#[derive(Debug, thiserror::Error)]
pub enum VaultError {
    #[error("key_ref needs an outside vault, and this server has none; send api_key")]
    NoOutsideVault,
    #[error(
        "key_ref must be `{0}NAME`, where NAME is up to {LONGEST_NAME} lower-case letters, digits or `-` and does not start with `{OURS}`"
    )]
    OutsideNamespace(String),
    #[error("the vault holds no secret at that key_ref")]
    Missing,
    #[error("the vault is not answering: {0}")]
    Unavailable(String),
    #[error(transparent)]
    Store(#[from] StoreError),
}

impl From<VaultError> for ApiError {
    fn from(error: VaultError) -> Self {
        match error {
            VaultError::NoOutsideVault | VaultError::OutsideNamespace(_) | VaultError::Missing => Self::invalid(error),
            VaultError::Unavailable(_) => Self::new(StatusCode::SERVICE_UNAVAILABLE, "vault_unavailable", error),
            VaultError::Store(cause) => cause.into(),
        }
    }
}

impl Vault {
    pub fn new(config: &Config, client: reqwest::Client) -> anyhow::Result<Self> {
        Ok(Self { outside: config.vault.as_ref().map(|vault| OutsideVault::new(vault, client)).transpose()? })
    }

    /// Returns the reference under which the secret can be read back.
    pub async fn put(&self, db: &TenantDb, value: &SecretString) -> Result<String, VaultError> {
        let Some(outside) = &self.outside else {
            let key_ref = format!("{BUILT_IN}{}", Id::new());
            builtin::put(db, &key_ref, value).await?;
            return Ok(key_ref);
        };
        let name = format!("{OURS}{}", Id::new());
        outside.put(db.tenant(), &name, value).await?;
        Ok(outside.namespace(db.tenant()) + &name)
    }

    pub async fn get(&self, db: &TenantDb, key_ref: &str) -> Result<SecretString, VaultError> {
        if key_ref.starts_with(BUILT_IN) {
            return builtin::get(db, key_ref).await?.ok_or(VaultError::Missing);
        }
        let (outside, name) = self.locate(db, key_ref)?;
        outside.get(db.tenant(), name).await
    }

    /// For a reference that a tenant gives.
    pub async fn get_named(&self, db: &TenantDb, key_ref: &str) -> Result<SecretString, VaultError> {
        match self.locate(db, key_ref)? {
            (outside, name) if name.starts_with(OURS) => {
                Err(VaultError::OutsideNamespace(outside.namespace(db.tenant())))
            }
            (outside, name) => outside.get(db.tenant(), name).await,
        }
    }

    /// The reference is out of use, so a failure is only logged.
    pub async fn destroy(&self, db: &TenantDb, key_ref: &str) {
        if let Err(error) = self.try_to_destroy(db, key_ref).await {
            tracing::error!(key_ref, "a secret that is no longer used is still in the vault: {error}");
        }
    }

    /// A secret that the tenant named is theirs, and stays.
    pub async fn try_to_destroy(&self, db: &TenantDb, key_ref: &str) -> Result<(), VaultError> {
        match self.locate(db, key_ref) {
            _ if key_ref.starts_with(BUILT_IN) => builtin::destroy(db, key_ref).await.map_err(VaultError::from),
            Ok((outside, name)) if name.starts_with(OURS) => outside.destroy(db.tenant(), name).await,
            other => other.map(drop),
        }
    }

    /// `None` when there is no outside vault.
    pub async fn check(&self) -> Option<Result<(), VaultError>> {
        Some(match self.outside.as_ref()?.get(Id::NONE, "readiness").await {
            Ok(_) | Err(VaultError::Missing) => Ok(()),
            Err(error) => Err(error),
        })
    }

    fn locate<'a>(&self, db: &TenantDb, key_ref: &'a str) -> Result<(&OutsideVault, &'a str), VaultError> {
        let outside = self.outside.as_ref().ok_or(VaultError::NoOutsideVault)?;
        let namespace = outside.namespace(db.tenant());
        let is_name = |name: &&str| {
            (1..=LONGEST_NAME).contains(&name.len())
                && name.bytes().all(|byte| matches!(byte, b'a'..=b'z' | b'0'..=b'9' | b'-'))
        };
        let name = key_ref.strip_prefix(&namespace).filter(is_name);
        Ok((outside, name.ok_or(VaultError::OutsideNamespace(namespace))?))
    }
}
