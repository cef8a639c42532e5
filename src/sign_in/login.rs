//! Opening, refreshing and ending a session.

use std::sync::Arc;

use axum::Json;
use axum::extract::State;
use schemars::JsonSchema;
use secrecy::{ExposeSecret, SecretString};
use serde::Deserialize;
use serde_json::{Value, json};

use super::password::{Hashed, Password};
use super::throttle::Tries;
use super::{Service, SignIn, SignInError, in_even_time, mfa};
use crate::access::sessions::{Client, Tokens};
use crate::access::{AccessError, Email, User, users};
use crate::audit::{Actor, Event};
use crate::error::ApiError;
use crate::routing::Routes;
use crate::store::{Id, Row, StoreError, TenantDb};
use crate::wire::JsonBody;

/// With more, tenant_id is needed to reach the ones that were used least lately.
const MOST_ACCOUNTS: u32 = 10;

pub fn routes() -> Routes<Arc<SignIn>> {
    Routes::new()
        .get("/auth/options", options, "Which ways in this server has")
        .post("/auth/login", login, "Sign in")
        .post("/auth/refresh", refresh, "Exchange a refresh token for new tokens")
        .post("/auth/logout", logout, "End the session of a refresh token")
}

async fn options(State(sign_in): Service) -> Json<Value> {
    Json(json!({"password_reset": sign_in.mailer.is_some(), "sign_up": sign_in.sign_up_plan.is_some()}))
}

#[derive(Deserialize, JsonSchema)]
#[serde(deny_unknown_fields)]
struct Login {
    email: Email,
    password: Password,
    tenant_id: Option<Id>,
    #[schemars(with = "Option<String>")]
    code: Option<SecretString>,
}

async fn login(
    State(sign_in): Service,
    client: Client,
    JsonBody(login): JsonBody<Login>,
) -> Result<Json<Tokens>, ApiError> {
    let from_network = Tries::from_network(client.ip);
    let tries = from_network.and(&Tries::at_address(login.email.as_str(), client.ip));
    tries.take(&sign_in.store).await?;
    let hashed = sign_in.hash(login.email.as_str(), &login.password).await?;
    let opened = in_even_time(sign_in.opened_by(&login, &hashed, &client)).await?;
    // With no tenant named it was also a guess at the address's other accounts, whichever one it opened.
    if login.tenant_id.is_some() { tries } else { from_network }.give_back(&sign_in.store).await?;

    let (mut admitted, mut refusal) = (Vec::new(), None);
    for (db, user) in opened {
        match sign_in.authenticator.check_standing(&db, &user).await {
            Ok(()) => admitted.push((db, user)),
            Err(AccessError::Store(cause)) => return Err(cause.into()),
            Err(cause) => refusal = Some(cause),
        }
    }
    match &admitted[..] {
        [] => Err(refusal.map_or(SignInError::WrongCredentials, SignInError::Access).into()),
        [(db, user)] => Ok(Json(sign_in.admit(db, user, &hashed, login.code, &client).await?)),
        several => Err(SignInError::NeedsTenant(
            Vec::from_iter(several.iter().map(|(db, _)| db.tenant().to_string())).join(", "),
        )
        .into()),
    }
}

impl SignIn {
    /// The rows of the users who have this address and a password.
    pub(super) async fn accounts_of(
        &self,
        email: &Email,
        tenant: Option<Id>,
    ) -> Result<Vec<(TenantDb, Row)>, StoreError> {
        let sql = "SELECT * FROM users WHERE directory_index = $1 AND ($2 IS NULL OR tenant_id = $2) ORDER BY last_login_at DESC NULLS LAST LIMIT $3";
        let query = self.store.across_tenants().query(sql).bind(self.directory_index(email.as_str()));
        let mut accounts = Vec::new();
        for row in query.bind(tenant).bind(MOST_ACCOUNTS).all().await? {
            accounts.extend(self.store.tenant(row.get("tenant_id")?).await?.map(|db| (db, row)));
        }
        Ok(accounts)
    }

    async fn opened_by(
        &self,
        login: &Login,
        hashed: &Hashed,
        client: &Client,
    ) -> Result<Vec<(TenantDb, User)>, SignInError> {
        let (accounts, mut opened) = (self.accounts_of(&login.email, login.tenant_id).await?, Vec::new());
        for (db, row) in &accounts {
            if hashed.opens(db, row)? {
                opened.push((db.clone(), User::read(db, row)?));
            }
        }
        if !opened.is_empty() {
            return Ok(opened);
        }
        for (db, row) in &accounts {
            failure(row.get("id")?, client, "password").commit(db).await?;
        }
        Err(SignInError::WrongCredentials)
    }

    async fn admit(
        &self,
        db: &TenantDb,
        user: &User,
        hashed: &Hashed,
        code: Option<SecretString>,
        client: &Client,
    ) -> Result<Tokens, SignInError> {
        let tries = (user.mfa_enabled && code.is_some()).then(|| Tries::at_code(user.id));
        if let Some(tries) = &tries {
            tries.take(&self.store).await?;
        }
        let mut tx = db.begin().await?;
        tx.lock_tenant().await?;
        // Again, because the password may have been replaced while it was being checked.
        let row = tx.query(users::BY_ID).bind(user.id).one().await?;
        if !hashed.opens(db, &row)? {
            return Err(SignInError::WrongCredentials);
        }
        let mut method = "password";
        if row.get("mfa_enabled")? {
            let code = code.filter(|_| tries.is_some()).ok_or(SignInError::NeedsCode)?;
            let Some(factor) = mfa::spend_code(&mut tx, &row, code.expose_secret()).await? else {
                failure(user.id, client, "code").commit_with(tx).await?;
                return Err(SignInError::WrongCode);
            };
            method = factor;
        }
        users::note_login(&mut tx, user.id).await?;
        let tokens = self.authenticator.open_session(&mut tx, user.id, client).await?;
        let actor = Actor { session_id: Some(tokens.session_id), ..Actor::user(user.id, client.ip) };
        Event::new(actor, "auth.login", "user", user.id).with("method", method).commit_with(tx).await?;
        if let Some(tries) = tries {
            tries.give_back(&self.store).await?;
        }
        Ok(tokens)
    }
}

fn failure(user: Id, client: &Client, wrong: &str) -> Event {
    Event::new(Actor::user(user, client.ip), "auth.login_failed", "user", user).with("wrong", wrong)
}

#[derive(Deserialize, JsonSchema)]
#[serde(deny_unknown_fields)]
struct Refresh {
    #[schemars(with = "String")]
    refresh_token: SecretString,
}

async fn refresh(
    State(sign_in): Service,
    client: Client,
    JsonBody(body): JsonBody<Refresh>,
) -> Result<Json<Tokens>, ApiError> {
    Ok(Json(sign_in.authenticator.rotate(&sign_in.store, body.refresh_token.expose_secret(), client.ip).await?))
}

async fn logout(
    State(sign_in): Service,
    client: Client,
    JsonBody(body): JsonBody<Refresh>,
) -> Result<Json<Value>, ApiError> {
    sign_in.authenticator.sign_out(&sign_in.store, body.refresh_token.expose_secret(), client.ip).await?;
    Ok(Json(json!({"signed_out": true})))
}
