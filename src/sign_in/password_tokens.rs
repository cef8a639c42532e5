//! Choosing a password: by an invitation, by a reset link, or by knowing the old one. None of them passes the second factor.

use std::sync::Arc;
use std::time::Duration;

use axum::Json;
use axum::extract::State;
use schemars::JsonSchema;
use secrecy::{ExposeSecret, SecretString};
use serde::{Deserialize, Serialize};
use serde_json::{Value, json};

use super::password::Password;
use super::throttle::Tries;
use super::{Service, SignIn, SignInError, in_even_time};
use crate::access::sessions::{self, Client};
use crate::access::{self, ApiKey, Caller, Email, Permit, User, can, users};
use crate::audit::{Actor, Event};
use crate::error::ApiError;
use crate::routing::Routes;
use crate::store::{Id, StoreError, TenantTx, Timestamp, days, sha256};
use crate::wire::{JsonBody, PathId};
use crate::{prompts, tenants};

const NEW_ADDRESS: &str = "sealed_email";
const INVITATION_LIFETIME: Duration = days(7);
const RESET_LIFETIME: Duration = Duration::from_secs(3600);

pub fn routes() -> Routes<Arc<SignIn>> {
    Routes::new()
        .post("/v1/users/{id}/invitation", invite, "Invite a user to choose a password")
        .post("/auth/password/forgot", forgot, "Ask for a reset link")
        .post("/auth/password", choose, "Choose a password, with an invitation or a reset link")
        .put("/v1/me/password", change, "Change your password")
        .put("/v1/me/email", change_address, "Get a link that moves your account to a new address")
}

async fn issue(
    tx: &mut TenantTx,
    user: Id,
    new_address: Option<&str>,
    expires_at: Timestamp,
) -> Result<ApiKey, StoreError> {
    let token = ApiKey::generate("ptr_pw_")?;
    let sealed = new_address.map(|address| tx.db().seal(NEW_ADDRESS, user, address)).transpose()?;
    let query = tx.query(
        "INSERT INTO password_tokens (tenant_id, hash, user_id, sealed_email, expires_at) VALUES ($1, $2, $3, $4, $5)",
    );
    query.bind(token.hash()).bind(user).bind(sealed).bind(expires_at).execute().await?;
    Ok(token)
}

#[derive(Serialize, JsonSchema)]
struct Invitation {
    user_id: Id,
    token: ApiKey,
    expires_at: Timestamp,
    is_mailed: bool,
}

/// The inviter sees the token, since they could make a key for this user anyway.
async fn invite(
    State(sign_in): Service,
    permit: Permit<can::ManageUsers>,
    PathId(id): PathId,
) -> Result<Json<Invitation>, ApiError> {
    access::check_may_give_password(&permit)?;
    let (db, expires_at) = (permit.db(), Timestamp::now().after(INVITATION_LIFETIME));
    let (tenant, mut tx) = (tenants::name_of(db).await?, db.begin().await?);
    tx.lock_tenant().await?;
    let user = users::changeable(&permit, &mut tx, id).await?;
    if id == permit.user_id() && user.has_password && permit.actor().key_id.is_none() {
        return Err(ApiError::forbidden("your own password is changed with the old one"));
    }
    sessions::void_links(&mut tx, id).await?;
    let token = issue(&mut tx, id, None, expires_at).await?;
    Event::new(permit.actor(), "user.invite", "user", id).commit_with(tx).await?;
    let is_mailed = match &sign_in.mailer {
        Some(mailer) if Tries::at_inviting(db.tenant(), &user.email).take(&sign_in.store).await.is_ok() => {
            mailer.send(user.email, prompts::MAIL_INVITATION, &[("tenant", &tenant), ("token", token.expose())]);
            true
        }
        _ => false,
    };
    Ok(Json(Invitation { user_id: id, token, expires_at, is_mailed }))
}

#[derive(Deserialize, JsonSchema)]
#[serde(deny_unknown_fields)]
struct Forgotten {
    email: Email,
    tenant_id: Option<Id>,
}

async fn forgot(
    State(sign_in): Service,
    client: Client,
    JsonBody(body): JsonBody<Forgotten>,
) -> Result<Json<Value>, ApiError> {
    let mailer = sign_in.mailer.as_ref().ok_or(SignInError::NoMail)?;
    Tries::at_mailing(body.email.as_str(), client.ip).take(&sign_in.store).await?;
    in_even_time(async {
        for (db, row) in sign_in.accounts_of(&body.email, body.tenant_id).await? {
            let user = User::read(&db, &row)?;
            if sign_in.authenticator.check_standing(&db, &user).await.is_ok() {
                let (tenant, mut tx) = (tenants::name_of(&db).await?, db.begin().await?);
                let token = issue(&mut tx, user.id, None, Timestamp::now().after(RESET_LIFETIME)).await?;
                Event::new(Actor::user(user.id, client.ip), "auth.reset_requested", "user", user.id)
                    .commit_with(tx)
                    .await?;
                mailer.send(user.email, prompts::MAIL_RESET, &[("tenant", &tenant), ("token", token.expose())]);
            }
        }
        Ok(Json(json!({"message": "if that address has an account, a link is on its way"})))
    })
    .await
}

#[derive(Deserialize, JsonSchema)]
#[serde(deny_unknown_fields)]
struct Choice {
    #[schemars(with = "String")]
    token: SecretString,
    password: Password,
}

async fn choose(
    State(sign_in): Service,
    client: Client,
    JsonBody(choice): JsonBody<Choice>,
) -> Result<Json<Value>, ApiError> {
    let hash = sha256(choice.token.expose_secret().trim().as_bytes());
    let query =
        sign_in.store.across_tenants().query("SELECT * FROM password_tokens WHERE hash = $1 AND expires_at > $2");
    let token = query.bind(hash).bind(Timestamp::now()).optional().await?.ok_or(SignInError::BadLink)?;
    let db = sign_in.store.tenant(token.get("tenant_id")?).await?.ok_or(SignInError::BadLink)?;
    let mut user = users::find(&db, token.get("user_id")?).await?;
    let new_address = db.open_optional(&token, NEW_ADDRESS, user.id)?;
    user.email = new_address.clone().unwrap_or(user.email);
    sign_in.authenticator.check_standing(&db, &user).await?;
    choice.password.check_is_fit(&user.email)?;
    let hashed = sign_in.hash(&user.email, &choice.password).await?;

    let mut tx = db.begin().await?;
    tx.lock_tenant().await?;
    if tx.query("DELETE FROM password_tokens WHERE tenant_id = $1 AND hash = $2").bind(hash).execute().await? == 0 {
        return Err(SignInError::BadLink.into());
    }
    let action = if new_address.is_some() { "auth.email_changed" } else { "auth.password_set" };
    if let Some(email) = new_address {
        users::move_to_address(&mut tx, user.id, email).await?;
    }
    sign_in.store_password(&mut tx, user.id, &user.email, &hashed).await?;
    sessions::end_all(&mut tx, user.id, None).await?;
    Event::new(Actor::user(user.id, client.ip), action, "user", user.id).commit_with(tx).await?;
    sign_in.authenticator.forget_identities();
    Ok(Json(json!({"email": user.email, "tenant_id": db.tenant()})))
}

#[derive(Deserialize, JsonSchema)]
#[serde(deny_unknown_fields)]
struct Change {
    password: Password,
    new_password: Password,
}

async fn change(
    State(sign_in): Service,
    caller: Caller,
    JsonBody(change): JsonBody<Change>,
) -> Result<Json<Value>, ApiError> {
    let (user, old) = sign_in.check_own_password(&caller, &change.password).await?;
    change.new_password.check_is_fit(&user.email)?;
    let hashed = sign_in.hash(&user.email, &change.new_password).await?;
    let mut tx = caller.db().begin().await?;
    tx.lock_tenant().await?;
    // Again, or this could undo a reset that was made meanwhile.
    if !old.opens(caller.db(), &tx.query(users::BY_ID).bind(user.id).one().await?)? {
        return Err(SignInError::WrongPassword.into());
    }
    sign_in.store_password(&mut tx, user.id, &user.email, &hashed).await?;
    sessions::end_all(&mut tx, user.id, caller.session_id()).await?;
    Event::new(caller.actor(), "auth.password_set", "user", user.id).commit_with(tx).await?;
    sign_in.authenticator.forget_identities();
    Ok(Json(json!({"email": user.email, "tenant_id": caller.db().tenant()})))
}

#[derive(Deserialize, JsonSchema)]
#[serde(deny_unknown_fields)]
struct NewAddress {
    email: Email,
    password: Password,
}

/// Where there is mail, only the new address gets the token, and nothing changes until it is used.
async fn change_address(
    State(sign_in): Service,
    permit: Permit<can::ManageUsers>,
    client: Client,
    JsonBody(new): JsonBody<NewAddress>,
) -> Result<Json<Value>, ApiError> {
    let (db, (user, _)) = (permit.db(), sign_in.check_own_password(&permit, &new.password).await?);
    Tries::at_mailing(new.email.as_str(), client.ip).take(&sign_in.store).await?;
    let (tenant, mut tx) = (tenants::name_of(db).await?, db.begin().await?);
    let token = issue(&mut tx, user.id, Some(new.email.as_str()), Timestamp::now().after(RESET_LIFETIME)).await?;
    Event::new(permit.actor(), "auth.email_change_requested", "user", user.id).commit_with(tx).await?;
    let Some(mailer) = &sign_in.mailer else { return Ok(Json(json!({"is_mailed": false, "token": token}))) };
    mailer.send(new.email.into(), prompts::MAIL_RESET, &[("tenant", &tenant), ("token", token.expose())]);
    Ok(Json(json!({"is_mailed": true})))
}
