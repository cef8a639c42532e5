//! Sessions: a short access token, and a refresh token that works once. One that comes back was copied, so it ends
//! its session for thief and owner alike.

use std::net::IpAddr;
use std::sync::Arc;
use std::time::Duration;

use axum::Json;
use axum::extract::State;
use schemars::JsonSchema;
use serde::{Deserialize, Serialize};

use super::{AccessError, ApiKey, Authenticator, Caller, users};
use crate::audit::{Actor, Event};
use crate::error::ApiError;
use crate::routing::Routes;
use crate::store::{Database, Id, List, Page, Row, Store, StoreError, TenantDb, TenantTx, Timestamp, days, sha256};
use crate::tenants::Periods;
use crate::wire::{Params, PathId};

pub(super) const ACCESS_PREFIX: &str = "ptr_at_";
const REFRESH_PREFIX: &str = "ptr_rt_";
const CLIENT: &str = "sealed_client";
/// However often it is refreshed.
const LONGEST_SESSION: Duration = days(90);
const WITH_TOKENS: &str = "SELECT s.*, t.issued_at FROM session_tokens t JOIN sessions s ON s.tenant_id = t.tenant_id AND s.id = t.session_id";
const BY_ID: &str = "SELECT * FROM sessions WHERE tenant_id = $1 AND id = $2";

#[derive(Serialize, Deserialize, JsonSchema)]
pub struct Client {
    pub ip: Option<IpAddr>,
    pub user_agent: Option<String>,
}

#[derive(Serialize, JsonSchema)]
pub struct Session {
    id: Id,
    user_id: Id,
    #[serde(flatten)]
    client: Client,
    is_current: bool,
    created_at: Timestamp,
    refreshed_at: Timestamp,
    expires_at: Timestamp,
    revoked_at: Option<Timestamp>,
}

impl Session {
    pub fn read(db: &TenantDb, current: Option<Id>, row: &Row) -> Result<Self, StoreError> {
        let id = row.get("id")?;
        Ok(Self {
            id,
            user_id: row.get("user_id")?,
            client: db.open_json(row, CLIENT, id)?,
            is_current: current == Some(id),
            created_at: row.get("created_at")?,
            refreshed_at: row.get("refreshed_at")?,
            expires_at: row.get("expires_at")?,
            revoked_at: row.optional("revoked_at")?,
        })
    }
}

#[derive(Serialize, JsonSchema)]
pub struct Tokens {
    access_token: ApiKey,
    token_type: &'static str,
    expires_in: u64,
    refresh_token: ApiKey,
    refresh_expires_at: Timestamp,
    pub session_id: Id,
    tenant_id: Id,
    user_id: Id,
}

fn is_live(session: &Row) -> Result<bool, StoreError> {
    Ok(session.optional::<Timestamp>("revoked_at")?.is_none()
        && session.get::<Timestamp>("expires_at")? > Timestamp::now())
}

pub(super) async fn by_access_token(database: &Database, hash: [u8; 32]) -> Result<Row, AccessError> {
    match database.query(format!("{WITH_TOKENS} WHERE t.access_hash = $1")).bind(hash).optional().await? {
        Some(session) if is_live(&session)? => Ok(session),
        _ => Err(AccessError::EndedSession),
    }
}

/// The session that a refresh token belongs to, used or not.
async fn by_refresh_token(store: &Store, hash: [u8; 32]) -> Result<Option<(TenantDb, Id, Id)>, StoreError> {
    let query = store.across_tenants().query(format!("{WITH_TOKENS} WHERE t.refresh_hash = $1")).bind(hash);
    let Some(session) = query.optional().await? else { return Ok(None) };
    let (id, user) = (session.get("id")?, session.get("user_id")?);
    Ok(store.tenant(session.get("tenant_id")?).await?.map(|db| (db, id, user)))
}

impl Authenticator {
    pub async fn open_session(&self, tx: &mut TenantTx, user: Id, client: &Client) -> Result<Tokens, StoreError> {
        let sql = "INSERT INTO sessions (tenant_id, id, user_id, sealed_client, created_at, refreshed_at, expires_at)
            VALUES ($1, $2, $3, $4, $5, $5, $5) RETURNING *";
        let id = Id::new();
        let client = tx.db().seal_json(CLIENT, id, client)?;
        let session = tx.query(sql).bind(id).bind(user).bind(client).bind(Timestamp::now()).one().await?;
        self.issue(tx, &session).await
    }

    pub async fn rotate(&self, store: &Store, refresh_token: &str, ip: Option<IpAddr>) -> Result<Tokens, AccessError> {
        let hash = sha256(refresh_token.as_bytes());
        let (db, id, user) = by_refresh_token(store, hash).await?.ok_or(AccessError::EndedSession)?;
        self.check_standing(&db, &users::find(&db, user).await?).await?;
        let mut tx = db.begin().await?;
        tx.lock_tenant().await?;
        let session = match tx.query(BY_ID).bind(id).optional().await? {
            Some(session) if is_live(&session)? => session,
            _ => return Err(AccessError::EndedSession),
        };
        let spend =
            "UPDATE session_tokens SET is_used = TRUE WHERE tenant_id = $1 AND refresh_hash = $2 AND NOT is_used";
        if tx.query(spend).bind(hash).execute().await? == 0 {
            self.end(tx, id, Event::new(Actor::user(user, ip), "auth.refresh_reused", "session", id)).await?;
            return Err(AccessError::EndedSession);
        }
        let tokens = self.issue(&mut tx, &session).await?;
        tx.commit().await?;
        Ok(tokens)
    }

    /// An unknown token is no error: there is no session of it either way.
    pub async fn sign_out(&self, store: &Store, refresh_token: &str, ip: Option<IpAddr>) -> Result<(), StoreError> {
        let Some((db, id, user)) = by_refresh_token(store, sha256(refresh_token.as_bytes())).await? else {
            return Ok(());
        };
        self.end(db.begin().await?, id, Event::new(Actor::user(user, ip), "auth.logout", "session", id)).await
    }

    async fn end(&self, mut tx: TenantTx, id: Id, record: Event) -> Result<(), StoreError> {
        let sql = "UPDATE sessions SET revoked_at = $3 WHERE tenant_id = $1 AND id = $2 AND revoked_at IS NULL";
        if tx.query(sql).bind(id).bind(Timestamp::now()).execute().await? == 1 {
            record.commit_with(tx).await?;
            self.forget_identities();
        }
        Ok(())
    }

    async fn issue(&self, tx: &mut TenantTx, session: &Row) -> Result<Tokens, StoreError> {
        let (id, now, lifetime) =
            (session.get("id")?, Timestamp::now(), Periods::read(tx.query(Periods::STORED)).await?.refresh_token_days);
        let expires_at = now.after(days(lifetime)).min(session.get::<Timestamp>("created_at")?.after(LONGEST_SESSION));
        let (access_token, refresh_token) = (ApiKey::generate(ACCESS_PREFIX)?, ApiKey::generate(REFRESH_PREFIX)?);
        let sql = "INSERT INTO session_tokens (tenant_id, session_id, access_hash, refresh_hash, issued_at, is_used)
            VALUES ($1, $2, $3, $4, $5, FALSE)";
        tx.query(sql).bind(id).bind(access_token.hash()).bind(refresh_token.hash()).bind(now).execute().await?;
        let sql = "UPDATE sessions SET refreshed_at = $3, expires_at = $4 WHERE tenant_id = $1 AND id = $2";
        tx.query(sql).bind(id).bind(now).bind(expires_at).execute().await?;
        Ok(Tokens {
            access_token,
            token_type: "Bearer",
            expires_in: self.access_lifetime.as_secs(),
            refresh_token,
            refresh_expires_at: expires_at,
            session_id: id,
            tenant_id: tx.db().tenant(),
            user_id: session.get("user_id")?,
        })
    }
}

/// Also voids the user's invitations and reset links. Forget the identities after the commit.
pub async fn end_all(tx: &mut TenantTx, user: Id, except: Option<Id>) -> Result<(), StoreError> {
    let sql = "UPDATE sessions SET revoked_at = $3 WHERE tenant_id = $1 AND user_id = $2 AND revoked_at IS NULL";
    tx.query(sql).bind(user).bind(Timestamp::now()).and("id <>", except).execute().await?;
    void_links(tx, user).await
}

/// The user's invitations and reset links.
pub async fn void_links(tx: &mut TenantTx, user: Id) -> Result<(), StoreError> {
    tx.query("DELETE FROM password_tokens WHERE tenant_id = $1 AND user_id = $2").bind(user).execute().await.map(drop)
}

pub(super) fn routes() -> Routes<Arc<Authenticator>> {
    Routes::new()
        .get("/v1/sessions", list, "List open sessions")
        .get("/v1/sessions/{id}", read, "Read a session")
        .delete("/v1/sessions/{id}", revoke, "End a session")
}

/// One's own, and those of the users that one manages.
async fn check_reaches(caller: &Caller, user: Id) -> Result<(), AccessError> {
    match user == caller.user_id() {
        true => caller.check_is_whole(),
        false => users::manageable(&caller.permit()?, &mut caller.db().begin().await?, user).await.map(drop),
    }
}

#[derive(Deserialize, JsonSchema)]
struct Filter {
    user_id: Option<Id>,
}

async fn list(caller: Caller, Params(filter): Params<Filter>, page: Page) -> Result<Json<List<Session>>, ApiError> {
    let (db, user) = (caller.db(), filter.user_id.unwrap_or(caller.user_id()));
    check_reaches(&caller, user).await?;
    let query = db.query(
        "SELECT * FROM sessions WHERE tenant_id = $1 AND user_id = $2 AND revoked_at IS NULL AND expires_at > $3",
    );
    let rows = query.bind(user).bind(Timestamp::now()).page("id", page).await?;
    Ok(Json(rows.try_map(|row| Session::read(db, caller.session_id(), row))?))
}

async fn read(caller: Caller, PathId(id): PathId) -> Result<Json<Session>, ApiError> {
    let row = caller.db().query(BY_ID).bind(id).optional().await?.ok_or(AccessError::NoSuch("session"))?;
    match check_reaches(&caller, row.get("user_id")?).await {
        Err(AccessError::Lacks(_)) => Err(ApiError::not_found("session")),
        Err(other) => Err(other.into()),
        Ok(()) => Ok(Json(Session::read(caller.db(), caller.session_id(), &row)?)),
    }
}

async fn revoke(
    State(authenticator): State<Arc<Authenticator>>,
    caller: Caller,
    PathId(id): PathId,
) -> Result<Json<Session>, ApiError> {
    let Json(session) = read(caller.clone(), PathId(id)).await?;
    let action = if session.is_current { "auth.logout" } else { "session.revoke" };
    authenticator.end(caller.db().begin().await?, id, Event::new(caller.actor(), action, "session", id)).await?;
    read(caller, PathId(id)).await
}
