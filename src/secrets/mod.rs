//! The built-in vault. Other tables hold a reference to a secret, never its value.

use secrecy::{ExposeSecret, SecretString};

use crate::store::{Id, StoreError, TenantDb, TenantTx};

/// Returns the reference under which the secret can be read back.
pub async fn put(tx: &mut TenantTx, value: &SecretString) -> Result<String, StoreError> {
    let key_ref = format!("builtin:{}", Id::new());
    let sealed = tx.db().seal(&key_ref, tx.db().tenant(), value.expose_secret())?;
    let sql = "INSERT INTO secrets (tenant_id, key_ref, sealed_value) VALUES ($1, $2, $3)";
    tx.query(sql).bind(key_ref.as_str()).bind(sealed).execute().await?;
    Ok(key_ref)
}

pub async fn get(db: &TenantDb, key_ref: &str) -> Result<Option<SecretString>, StoreError> {
    let row = db
        .query("SELECT sealed_value FROM secrets WHERE tenant_id = $1 AND key_ref = $2")
        .bind(key_ref)
        .optional()
        .await?;
    let Some(row) = row else { return Ok(None) };
    let value = db.cipher().open(key_ref, db.tenant(), row.get("sealed_value")?)?;
    Ok(Some(String::from_utf8_lossy(&value).into_owned().into()))
}

pub async fn destroy(tx: &mut TenantTx, key_ref: &str) -> Result<(), StoreError> {
    tx.query("DELETE FROM secrets WHERE tenant_id = $1 AND key_ref = $2").bind(key_ref).execute().await.map(drop)
}
