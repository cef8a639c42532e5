//! The organisations that share an installation.

mod holds;
mod onboarding;
mod periods;
mod routes;

use std::sync::Arc;

use schemars::JsonSchema;
use serde::{Deserialize, Serialize};

pub use holds::Holds;
pub use onboarding::found_consumer;
pub use periods::Periods;
pub use routes::routes;

use crate::access::{Authenticator, Operator};
use crate::error::ApiError;
use crate::pii::Kind;
use crate::store::{Id, Row, Store, StoreError, TenantDb, TenantTx, Timestamp, text_column};

const OWN_ROW: &str = "SELECT * FROM tenants WHERE id = $1";

#[derive(
    Debug, Clone, Copy, PartialEq, Eq, Serialize, Deserialize, JsonSchema, strum::IntoStaticStr, strum::EnumString,
)]
#[serde(rename_all = "lowercase")]
#[strum(serialize_all = "lowercase")]
pub enum TenantType {
    Consumer,
    School,
    Business,
}
text_column!(TenantType);

#[derive(
    Debug, Clone, Copy, PartialEq, Eq, Serialize, Deserialize, JsonSchema, strum::IntoStaticStr, strum::EnumString,
)]
#[serde(rename_all = "lowercase")]
#[strum(serialize_all = "lowercase")]
pub enum TenantStatus {
    Active,
    Trial,
    Suspended,
}
text_column!(TenantStatus);

#[derive(Serialize, JsonSchema)]
pub struct Tenant {
    pub id: Id,
    name: String,
    #[serde(rename = "type")]
    kind: TenantType,
    region: Option<String>,
    status: TenantStatus,
    cnpj: Option<String>,
    contact_email: Option<String>,
    contact_phone: Option<String>,
    legal_basis: String,
    legal_basis_at: Timestamp,
    created_at: Timestamp,
}

impl Tenant {
    pub async fn of(db: &TenantDb) -> Result<Self, StoreError> {
        Self::read(db, &db.query(OWN_ROW).one().await?)
    }

    fn read(db: &TenantDb, row: &Row) -> Result<Self, StoreError> {
        Ok(Self {
            id: db.tenant(),
            name: row.get("name")?,
            kind: row.get("type")?,
            region: row.optional("region")?,
            status: row.get("status")?,
            cnpj: row.optional("cnpj")?,
            contact_email: db.open_optional(row, "sealed_contact_email", db.tenant())?,
            contact_phone: db.open_optional(row, "sealed_contact_phone", db.tenant())?,
            legal_basis: row.get("legal_basis")?,
            legal_basis_at: row.get("legal_basis_at")?,
            created_at: row.get("created_at")?,
        })
    }
}

pub struct Tenants {
    store: Store,
    authenticator: Arc<Authenticator>,
}

impl Tenants {
    pub fn new(store: Store, authenticator: Arc<Authenticator>) -> Self {
        Self { store, authenticator }
    }
}

/// The tenant that an operator's request is about.
pub async fn administered(store: &Store, _: &Operator, id: Id) -> Result<TenantDb, ApiError> {
    existing(store, id).await?.ok_or_else(|| ApiError::not_found("tenant"))
}

/// Asks the database, since this node may still remember the key of a tenant that another has deleted.
pub async fn existing(store: &Store, id: Id) -> Result<Option<TenantDb>, StoreError> {
    match store.tenant(id).await? {
        Some(db) if standing(&db).await?.is_some() => Ok(Some(db)),
        _ => {
            store.forget_key_of(id);
            Ok(None)
        }
    }
}

/// What admitting a caller needs to know of their tenant.
pub struct Standing {
    pub kind: TenantType,
    pub status: TenantStatus,
    pub privacy_revision: i64,
    pub region: Option<String>,
}

/// `None` once the tenant is deleted.
pub async fn standing(db: &TenantDb) -> Result<Option<Standing>, StoreError> {
    let query = db.query("SELECT type, status, privacy_revision, region FROM tenants WHERE id = $1");
    let Some(row) = query.optional().await? else { return Ok(None) };
    Ok(Some(Standing {
        kind: row.get("type")?,
        status: row.get("status")?,
        privacy_revision: row.get("privacy_revision")?,
        region: row.optional("region")?,
    }))
}

/// For a transaction that changes what is masked. Callers see it once their identities are forgotten.
pub async fn raise_privacy_revision(tx: &mut TenantTx) -> Result<(), StoreError> {
    tx.query("UPDATE tenants SET privacy_revision = privacy_revision + 1 WHERE id = $1").execute().await.map(drop)
}

pub async fn personal_values(db: &TenantDb) -> Result<Vec<(Kind, String)>, StoreError> {
    let tenant = Tenant::of(db).await?;
    let fields = [(Kind::Email, tenant.contact_email), (Kind::Phone, tenant.contact_phone)];
    Ok(fields.into_iter().filter_map(|(kind, value)| Some((kind, value?))).collect())
}

pub async fn name_of(db: &TenantDb) -> Result<String, StoreError> {
    db.query("SELECT name FROM tenants WHERE id = $1").one().await?.get("name")
}

/// Every tenant, for the operator's commands.
pub async fn all(store: &Store, _: &Operator) -> Result<Vec<TenantDb>, StoreError> {
    let mut tenants = Vec::new();
    for row in store.across_tenants().query("SELECT id FROM tenants ORDER BY id").all().await? {
        tenants.extend(store.tenant(row.get("id")?).await?);
    }
    Ok(tenants)
}

/// The tenant that the first start made.
pub async fn default_id(store: &Store) -> Result<Option<Id>, StoreError> {
    Ok(store.setting(onboarding::DEFAULT_TENANT_SETTING).await?.map(|text| Id::from_client(&text)))
}
