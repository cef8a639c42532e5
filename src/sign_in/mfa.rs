//! The second factor: a code from an authenticator (TOTP), or one of ten recovery codes. Each works once.

use std::sync::Arc;

use axum::Json;
use axum::extract::State;
use schemars::JsonSchema;
use secrecy::{ExposeSecret, SecretString};
use serde::{Deserialize, Serialize};
use serde_json::{Value, json};
use totp_rs::{Builder, Secret};

use super::password::Password;
use super::throttle::Tries;
use super::{Service, SignIn, SignInError};
use crate::access::{self, Caller, Permit, can, sessions, users};
use crate::audit::Event;
use crate::error::ApiError;
use crate::routing::Routes;
use crate::store::{Id, Row, StoreError, TenantDb, TenantTx, Timestamp, random_bytes};
use crate::wire::{JsonBody, PathId};

const COLUMN: &str = "sealed_mfa";
const RECOVERY_CODES: usize = 10;

#[derive(Serialize, Deserialize)]
struct Factor {
    secret: [u8; 20],
    last_step: u64,
    /// Keyed hashes.
    recovery_codes: Vec<String>,
}

impl Factor {
    /// Which kind of code it was.
    fn spend(&mut self, db: &TenantDb, code: &str) -> Option<&'static str> {
        let digits: String = code.split_whitespace().collect();
        let totp = Builder::new().with_secret(Secret::new_stack(self.secret)).with_skew(1).build().ok()?;
        if let Some(step) =
            totp.check(&digits, Timestamp::now().seconds().cast_unsigned()).filter(|&step| step > self.last_step)
        {
            self.last_step = step;
            return Some("totp");
        }
        let hash = recovery_hash(db, code);
        self.recovery_codes.swap_remove(self.recovery_codes.iter().position(|own| *own == hash)?);
        Some("recovery_code")
    }
}

fn recovery_hash(db: &TenantDb, code: &str) -> String {
    let plain = code.to_lowercase().replace(['-', ' '], "");
    hex::encode(db.cipher().digest("recovery code", plain.as_bytes()))
}

async fn save(tx: &mut TenantTx, user: Id, factor: Option<&Factor>, is_enabled: bool) -> Result<(), StoreError> {
    let sealed = factor.map(|factor| tx.db().seal_json(COLUMN, user, factor)).transpose()?;
    let query = tx.query("UPDATE users SET sealed_mfa = $3, mfa_enabled = $4 WHERE tenant_id = $1 AND id = $2");
    query.bind(user).bind(sealed).bind(is_enabled).execute().await.map(drop)
}

/// Under the tenant's lock. `None` if the code is wrong.
pub async fn spend_code(tx: &mut TenantTx, user: &Row, code: &str) -> Result<Option<&'static str>, StoreError> {
    let id = user.get("id")?;
    let mut factor: Factor = tx.db().open_json(user, COLUMN, id)?;
    let Some(kind) = factor.spend(tx.db(), code) else { return Ok(None) };
    save(tx, id, Some(&factor), true).await?;
    Ok(Some(kind))
}

pub fn routes() -> Routes<Arc<SignIn>> {
    Routes::new()
        .post("/v1/me/mfa", enrol, "Get a secret for an authenticator")
        .post("/v1/me/mfa/confirm", confirm, "Turn the second factor on, and get recovery codes")
        .post("/v1/me/mfa/disable", disable, "Turn the second factor off")
        .delete("/v1/users/{id}/mfa", reset, "Take away a user's lost second factor")
}

async fn lock_own_row(caller: &Caller) -> Result<(TenantTx, Row), StoreError> {
    let mut tx = caller.db().begin().await?;
    tx.lock_tenant().await?;
    let row = tx.query(users::BY_ID).bind(caller.user_id()).one().await?;
    Ok((tx, row))
}

#[derive(Deserialize, JsonSchema)]
#[serde(deny_unknown_fields)]
struct Enrolment {
    password: Password,
}

async fn enrol(
    State(sign_in): Service,
    caller: Caller,
    JsonBody(body): JsonBody<Enrolment>,
) -> Result<Json<Value>, ApiError> {
    let (user, _) = sign_in.check_own_password(&caller, &body.password).await?;
    let (mut tx, row) = lock_own_row(&caller).await?;
    if row.get("mfa_enabled")? {
        return Err(ApiError::conflict("the second factor is on; turn it off first"));
    }
    let factor = Factor { secret: random_bytes()?, last_step: 0, recovery_codes: Vec::new() };
    save(&mut tx, user.id, Some(&factor), false).await?;
    tx.commit().await?;
    let account: String = url::form_urlencoded::byte_serialize(user.email.as_bytes()).collect();
    let secret = Secret::new_stack(factor.secret).to_base32();
    Ok(Json(
        json!({"otpauth_url": format!("otpauth://totp/Portaria:{account}?secret={secret}&issuer=Portaria"), "secret": secret}),
    ))
}

#[derive(Deserialize, JsonSchema)]
#[serde(deny_unknown_fields)]
struct Confirmation {
    #[schemars(with = "String")]
    code: SecretString,
}

async fn confirm(
    State(sign_in): Service,
    caller: Caller,
    JsonBody(body): JsonBody<Confirmation>,
) -> Result<Json<Value>, ApiError> {
    caller.check_is_whole()?;
    let (db, user, tries) = (caller.db(), caller.user_id(), Tries::at_code(caller.user_id()));
    tries.take(&sign_in.store).await?;
    let (mut tx, row) = lock_own_row(&caller).await?;
    let (factor, is_enabled): (Option<Factor>, bool) = (db.open_json(&row, COLUMN, user)?, row.get("mfa_enabled")?);
    let mut factor =
        factor.filter(|_| !is_enabled).ok_or_else(|| ApiError::conflict("there is no new secret to confirm"))?;
    factor.spend(db, body.code.expose_secret()).ok_or(SignInError::WrongCode)?;
    let code = |_| random_bytes::<8>().map(|bytes| Vec::from_iter(bytes.chunks(2).map(hex::encode)).join("-"));
    let codes: Vec<_> = (0..RECOVERY_CODES).map(code).collect::<Result<_, _>>()?;
    factor.recovery_codes = codes.iter().map(|code| recovery_hash(db, code)).collect();
    save(&mut tx, user, Some(&factor), true).await?;
    sessions::end_all(&mut tx, user, caller.session_id()).await?;
    Event::new(caller.actor(), "auth.mfa_enabled", "user", user).commit_with(tx).await?;
    sign_in.authenticator.forget_identities();
    tries.give_back(&sign_in.store).await?;
    Ok(Json(json!({"mfa_enabled": true, "recovery_codes": codes})))
}

#[derive(Deserialize, JsonSchema)]
#[serde(deny_unknown_fields)]
struct Disabling {
    password: Password,
    #[schemars(with = "String")]
    code: SecretString,
}

async fn disable(
    State(sign_in): Service,
    caller: Caller,
    JsonBody(body): JsonBody<Disabling>,
) -> Result<Json<Value>, ApiError> {
    let user = sign_in.check_own_password(&caller, &body.password).await?.0.id;
    Tries::at_code(user).take(&sign_in.store).await?;
    let (mut tx, row) = lock_own_row(&caller).await?;
    if !row.get::<bool>("mfa_enabled")? {
        return Err(ApiError::conflict("the second factor is not on"));
    }
    spend_code(&mut tx, &row, body.code.expose_secret()).await?.ok_or(SignInError::WrongCode)?;
    save(&mut tx, user, None, false).await?;
    Event::new(caller.actor(), "auth.mfa_disabled", "user", user).commit_with(tx).await?;
    Tries::at_code(user).give_back(&sign_in.store).await?;
    Ok(Json(json!({"mfa_enabled": false})))
}

async fn reset(
    State(sign_in): Service,
    permit: Permit<can::ManageUsers>,
    PathId(id): PathId,
) -> Result<Json<Value>, ApiError> {
    access::check_may_give_password(&permit)?;
    if id == permit.user_id() && permit.actor().key_id.is_none() {
        return Err(ApiError::forbidden("your own second factor is turned off with your password and a code"));
    }
    let mut tx = permit.db().begin().await?;
    tx.lock_tenant().await?;
    users::changeable(&permit, &mut tx, id).await?;
    save(&mut tx, id, None, false).await?;
    sessions::end_all(&mut tx, id, None).await?;
    Event::new(permit.actor(), "auth.mfa_disabled", "user", id).commit_with(tx).await?;
    sign_in.authenticator.forget_identities();
    Ok(Json(json!({"mfa_enabled": false})))
}
