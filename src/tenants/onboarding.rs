//! A new tenant, with its encryption key, its owner and the owner's API key, in one transaction.

use schemars::JsonSchema;
use serde::{Deserialize, Serialize};

use super::{Tenant, TenantStatus, TenantType, Tenants};
use crate::access::{self, ApiKey, Email, Operator};
use crate::audit::{Actor, Event};
use crate::error::ApiError;
use crate::store::{Id, Store, TenantTx, Timestamp};
use crate::wire::Label;

pub const DEFAULT_TENANT_SETTING: &str = "default_tenant";

#[derive(Deserialize, JsonSchema)]
#[serde(deny_unknown_fields)]
pub struct NewTenant {
    name: Label,
    #[serde(rename = "type")]
    kind: TenantType,
    owner_email: Email,
    owner_name: Option<Label>,
    legal_basis: Label,
    region: Option<Label>,
    status: Option<TenantStatus>,
    cnpj: Option<Label>,
    contact_email: Option<Email>,
    contact_phone: Option<Label>,
}

#[derive(Serialize, JsonSchema)]
pub struct Onboarded {
    #[serde(flatten)]
    pub tenant: Tenant,
    owner_id: Id,
    pub owner_key: ApiKey,
}

impl Tenants {
    pub async fn onboard(&self, operator: &Operator, new: NewTenant) -> Result<Onboarded, ApiError> {
        let (tx, wrapped_key) = self.store.new_tenant().await?;
        create(tx, wrapped_key, operator, new).await
    }

    /// Does nothing after the first start.
    pub async fn onboard_default(&self, operator: &Operator) -> Result<Option<Onboarded>, ApiError> {
        let (mut tx, wrapped_key) = self.store.new_tenant().await?;
        let id = tx.db().tenant();
        if !tx.across_tenants().claim_setting(DEFAULT_TENANT_SETTING, &id.to_string()).await? {
            return Ok(None);
        }
        let new = serde_json::json!({
            "name": "default", "type": "business", "owner_email": "owner@localhost", "legal_basis": "unspecified",
        });
        create(tx, wrapped_key, operator, serde_json::from_value(new).map_err(ApiError::internal)?).await.map(Some)
    }
}

/// For someone who signs up: the transaction that holds their tenant, their id, and the record to commit it with.
pub async fn found_consumer(
    store: &Store,
    email: &Email,
    name: Option<&Label>,
) -> Result<(TenantTx, Id, Event), ApiError> {
    let new = serde_json::json!({
        "name": "Portaria", "type": "consumer", "owner_email": email, "owner_name": name, "legal_basis": "consent",
    });
    let (mut tx, wrapped_key) = store.new_tenant().await?;
    let (tenant, owner) =
        insert(&mut tx, wrapped_key, serde_json::from_value(new).map_err(ApiError::internal)?).await?;
    Ok((tx, owner, record(Actor::user(owner, None), &tenant, owner)))
}

async fn create(
    mut tx: TenantTx,
    wrapped_key: Vec<u8>,
    operator: &Operator,
    new: NewTenant,
) -> Result<Onboarded, ApiError> {
    let (tenant, owner_id) = insert(&mut tx, wrapped_key, new).await?;
    let owner_key = ApiKey::issue(&mut tx, owner_id).await?;
    record(operator.actor(), &tenant, owner_id).commit_with(tx).await?;
    Ok(Onboarded { tenant, owner_id, owner_key })
}

fn record(actor: Actor, tenant: &Tenant, owner: Id) -> Event {
    Event::new(actor, "tenant.create", "tenant", tenant.id).with("after", tenant).with("owner_id", owner)
}

async fn insert(tx: &mut TenantTx, wrapped_key: Vec<u8>, new: NewTenant) -> Result<(Tenant, Id), ApiError> {
    let sql = "INSERT INTO tenants (id, name, type, region, status, cnpj, sealed_contact_email, sealed_contact_phone,
            legal_basis, wrapped_key, legal_basis_at, created_at)
        VALUES ($1, $2, $3, $4, $5, $6, $7, $8, $9, $10, $11, $11) RETURNING *";
    let db = tx.db().clone();
    let seal = |column, value: Option<&str>| value.map(|value| db.seal(column, db.tenant(), value)).transpose();
    let query = tx
        .query(sql)
        .bind(new.name.as_str())
        .bind(new.kind)
        .bind(new.region.map(String::from))
        .bind(new.status.unwrap_or(TenantStatus::Active))
        .bind(new.cnpj.map(String::from))
        .bind(seal("sealed_contact_email", new.contact_email.as_ref().map(Email::as_str))?)
        .bind(seal("sealed_contact_phone", new.contact_phone.as_ref().map(Label::as_str))?)
        .bind(new.legal_basis.as_str())
        .bind(wrapped_key)
        .bind(Timestamp::now());
    let tenant = Tenant::read(&db, &query.one().await?)?;
    Ok((tenant, access::insert_owner(tx, new.owner_email, new.owner_name).await?))
}
