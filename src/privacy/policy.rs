//! A tenant's policy is its type's default, with the fields that the tenant has set laid over it.

use std::sync::LazyLock;

use serde_json::{Map, Value, json};
use strum::VariantArray;

use super::PrivacyError;
use crate::access::{Caller, Permit, can};
use crate::audit::Event;
use crate::pii::{Kind, Policy};
use crate::store::{Query, StoreError};
use crate::tenants::{self, TenantType};

pub type Overrides = Map<String, Value>;

const COLUMN: &str = "sealed_privacy_policy";
const STORED: &str = "SELECT sealed_privacy_policy FROM tenants WHERE id = $1";

static DEFAULTS: LazyLock<Value> =
    LazyLock::new(|| toml::from_str(include_str!("../../config/privacy.toml")).unwrap_or_default());

pub fn default_policy(tenant_type: TenantType) -> Policy {
    with_overrides(tenant_type, &Overrides::new()).unwrap_or_default()
}

pub fn with_overrides(tenant_type: TenantType, overrides: &Overrides) -> Result<Policy, PrivacyError> {
    let mut policy = json!(Policy::default());
    for layer in DEFAULTS[<&str>::from(tenant_type)].as_object().into_iter().chain([overrides]) {
        for (name, value) in layer {
            match (&mut policy[name], value) {
                (Value::Object(actions), Value::Object(changed)) => actions.extend(changed.clone()),
                (slot, _) => *slot = value.clone(),
            }
        }
    }
    let mut policy: Policy =
        serde_path_to_error::deserialize(policy).map_err(|error| PrivacyError::InvalidPolicy(error.to_string()))?;
    policy.actions = Kind::VARIANTS.iter().map(|&kind| (kind, policy.action(kind))).collect();
    Ok(policy)
}

pub async fn of_tenant(caller: &Caller) -> Result<Policy, PrivacyError> {
    with_overrides(caller.tenant_type(), &stored(caller, caller.db().query(STORED)).await?)
}

pub async fn replace(permit: &Permit<can::ManageSettings>, overrides: &Overrides) -> Result<(), PrivacyError> {
    let db = permit.db();
    let mut tx = db.begin().await?;
    tenants::raise_privacy_revision(&mut tx).await?;
    let before = stored(permit, tx.query(STORED)).await?;
    let sealed = db.seal(COLUMN, db.tenant(), json!(overrides).to_string())?;
    tx.query("UPDATE tenants SET sealed_privacy_policy = $2 WHERE id = $1").bind(sealed).execute().await?;
    let event = Event::new(permit.actor(), "config.changed", "privacy_policy", db.tenant());
    Ok(event.with("before", before).with("after", overrides).commit_with(tx).await?)
}

async fn stored(caller: &Caller, query: Query<'_>) -> Result<Overrides, StoreError> {
    let json = caller.db().open_optional(&query.one().await?, COLUMN, caller.db().tenant())?;
    serde_json::from_str(json.as_deref().unwrap_or("{}")).map_err(|_| StoreError::Damaged("the privacy policy".into()))
}
