//! The result of authentication, as routes receive it.

use std::collections::BTreeSet;
use std::sync::Arc;

use axum::Json;
use axum::extract::FromRequestParts;
use axum::http::request::Parts;
use axum::http::{HeaderMap, HeaderName, HeaderValue};
use parking_lot::Mutex;
use schemars::JsonSchema;
use secrecy::SecretString;
use serde::Serialize;

use super::rights::{Reach, Rights};
use super::{AccessError, AccessLevel, Authenticator, BuiltInRoles, Clearance, Permission, sessions, users};
use crate::audit::{Actor, ActorType};
use crate::error::ApiError;
use crate::routing::{Described, Routes};
use crate::store::{Id, TenantDb, Timestamp};
use crate::telemetry::SpanLink;
use crate::tenants::TenantType;
use crate::wire::{ModelList, Origin};

/// What a caller presented, by its hash.
#[derive(Clone)]
pub(super) enum Credential {
    Key([u8; 32]),
    Session([u8; 32]),
    Outside([u8; 32], SecretString),
}

impl Credential {
    pub fn of(token: &[u8], hash: [u8; 32]) -> Self {
        match token {
            _ if token.starts_with(sessions::ACCESS_PREFIX.as_bytes()) => Self::Session(hash),
            _ if token.starts_with(b"ey") && token.contains(&b'.') => {
                Self::Outside(hash, String::from_utf8_lossy(token).as_ref().into())
            }
            _ => Self::Key(hash),
        }
    }

    pub fn hash(&self) -> &[u8; 32] {
        let (Self::Key(hash) | Self::Session(hash) | Self::Outside(hash, _)) = self;
        hash
    }
}

/// What a credential stands for. Cached, and shared by all its requests.
#[derive(Clone, Serialize, JsonSchema)]
pub(super) struct Identity {
    #[serde(skip)]
    pub db: TenantDb,
    #[serde(skip)]
    pub roles: Arc<BuiltInRoles>,
    #[serde(skip)]
    pub credential: Option<Credential>,
    #[serde(skip)]
    pub reach: Reach,
    /// For a front end's key: all that its own user holds.
    #[serde(skip)]
    pub grantor: Option<Rights>,
    pub tenant_id: Id,
    pub tenant_type: TenantType,
    #[serde(skip)]
    pub privacy_revision: i64,
    pub user_id: Id,
    pub key_id: Option<Id>,
    pub session_id: Option<Id>,
    pub expires_at: Option<Timestamp>,
    pub models: Option<ModelList>,
    pub region: Option<String>,
    #[serde(flatten)]
    pub rights: Rights,
}

impl Identity {
    pub fn check_expiry(&self) -> Result<(), AccessError> {
        match self.expires_at.filter(|&expiry| expiry <= Timestamp::now()) {
            Some(_) if self.key_id.is_some() => Err(AccessError::ExpiredKey),
            Some(_) => Err(AccessError::ExpiredToken),
            None => Ok(()),
        }
    }
}

/// An active user of an active tenant, making one request.
#[derive(Clone)]
pub struct Caller {
    pub(super) identity: Arc<Identity>,
    pub(super) origin: Origin,
    pub(super) reply_headers: Arc<Mutex<Vec<(&'static str, HeaderValue)>>>,
}

impl Caller {
    pub fn db(&self) -> &TenantDb {
        &self.identity.db
    }

    pub fn tenant_type(&self) -> TenantType {
        self.identity.tenant_type
    }

    pub fn privacy_revision(&self) -> i64 {
        self.identity.privacy_revision
    }

    pub fn user_id(&self) -> Id {
        self.identity.user_id
    }

    pub fn session_id(&self) -> Option<Id> {
        self.identity.session_id
    }

    /// For what only the person themself may do. A key that is cut down, or a front end's, is less than its user.
    pub fn check_is_whole(&self) -> Result<(), AccessError> {
        let is_whole =
            self.identity.reach.is_whole() && self.models().is_none() && self.actor().kind == ActorType::User;
        if is_whole { Ok(()) } else { Err(AccessError::PartialKey) }
    }

    /// The highest level of documents that the key itself lets be quoted, whatever its user may read.
    pub fn level_cap(&self) -> AccessLevel {
        match &self.identity.reach {
            Reach { permissions: Some(kept), .. } if !kept.contains(&Permission::Query) => AccessLevel::Public,
            reach => reach.access_level.unwrap_or(AccessLevel::Confidential),
        }
    }

    /// The highest level of documents that an answer to this caller can quote.
    pub fn quotable_level(&self) -> AccessLevel {
        self.clearance().level.min(self.level_cap())
    }

    /// This caller, less whatever a user of that role and level would lack.
    pub async fn seen_as(&self, role: Option<String>, level: Option<AccessLevel>) -> Result<Self, AccessError> {
        let mut identity = Identity::clone(&self.identity);
        let Rights { permissions, clearance, .. } = &mut identity.rights;
        clearance.level = level.map_or(clearance.level, |level| level.min(clearance.level));
        if let Some(role) = role {
            let grant = users::Grant {
                role,
                access_level: clearance.level,
                permissions: BTreeSet::new(),
                status: users::UserStatus::Active,
            };
            let theirs = grant.rights(self.db(), &self.identity.roles).await?;
            permissions.retain(|held| theirs.permissions.contains(held));
            clearance.categories = match (clearance.categories.take(), theirs.clearance.categories) {
                (Some(ours), Some(theirs)) => Some(&ours & &theirs),
                (ours, theirs) => ours.or(theirs),
            };
        }
        Ok(Self { identity: Arc::new(identity), ..self.clone() })
    }

    pub fn keeps_prompt_as(&self) -> Option<Id> {
        self.origin.keeps_prompt_as
    }

    pub(super) fn key_expiry(&self) -> Option<Timestamp> {
        self.identity.key_id.and(self.identity.expires_at)
    }

    pub fn request_id(&self) -> Id {
        self.origin.request_id
    }

    /// For a model call that serving this request takes, and that has a usage row of its own.
    pub fn for_further_call(&self) -> Self {
        Self { origin: Origin { request_id: Id::new(), ..self.origin }, reply_headers: Arc::default(), ..self.clone() }
    }

    pub fn span(&self) -> Option<SpanLink> {
        self.origin.span
    }

    /// The models that the key is limited to.
    pub fn models(&self) -> Option<&ModelList> {
        self.identity.models.as_ref()
    }

    /// Where the tenant's data must be processed.
    pub fn region(&self) -> Option<&str> {
        self.identity.region.as_deref()
    }

    /// It goes on this request's reply, whether that is an answer or an error.
    pub fn set_reply_header(&self, name: &'static str, value: impl std::fmt::Display) {
        if let Ok(value) = HeaderValue::try_from(value.to_string()) {
            self.reply_headers.lock().push((name, value));
        }
    }

    /// Of two with one name, the later stands.
    pub fn move_reply_headers(&self, reply: &mut HeaderMap) {
        let headers = std::mem::take(&mut *self.reply_headers.lock());
        reply.reserve(headers.len());
        for (name, value) in headers {
            reply.insert(HeaderName::from_static(name), value);
        }
    }

    pub fn clearance(&self) -> &Clearance {
        &self.identity.rights.clearance
    }

    pub fn holds(&self, permission: Permission) -> bool {
        self.identity.rights.permissions.contains(&permission)
    }

    pub fn permissions(&self) -> impl Iterator<Item = &Permission> {
        self.identity.rights.permissions.iter()
    }

    /// What was kept for a caller shows what they could see then, so it opens only for the same rights.
    pub fn rights_digest(&self) -> [u8; 32] {
        let rights = (Vec::from_iter(self.permissions()), self.clearance(), self.check_is_whole().is_ok());
        self.db().cipher().digest("rights", serde_json::json!(rights).to_string().as_bytes())
    }

    pub fn actor(&self) -> Actor {
        let kind = match (&self.identity.credential, self.identity.rights.role.as_str()) {
            (None, _) => ActorType::System,
            (_, "ai_agent") => ActorType::Agent,
            _ => ActorType::User,
        };
        Actor {
            kind,
            user_id: Some(self.user_id()),
            key_id: self.identity.key_id,
            session_id: self.session_id(),
            ip: self.origin.ip,
        }
    }

    pub(super) fn rights(&self) -> &Rights {
        &self.identity.rights
    }
}

impl<S: Sync> FromRequestParts<S> for Caller {
    type Rejection = ApiError;

    async fn from_request_parts(parts: &mut Parts, _: &S) -> Result<Self, ApiError> {
        Ok(parts.extensions.get::<Self>().cloned().ok_or(AccessError::MissingKey)?)
    }
}

/// Whoever holds the root key, or the data folder. Has no tenant, so can read no content.
#[derive(Clone)]
pub struct Operator(pub(super) Actor);

impl Operator {
    pub fn at_the_console() -> Self {
        Self(Actor::SYSTEM)
    }

    pub fn actor(&self) -> Actor {
        self.0
    }
}

impl<S: Sync> FromRequestParts<S> for Operator {
    type Rejection = ApiError;

    async fn from_request_parts(parts: &mut Parts, _: &S) -> Result<Self, ApiError> {
        Ok(parts.extensions.get::<Self>().cloned().ok_or(AccessError::NotRootKey)?)
    }
}

#[derive(Serialize, JsonSchema)]
struct Me {
    #[serde(flatten)]
    identity: Arc<Identity>,
    email: String,
    name: String,
    mfa_enabled: bool,
}

async fn me(caller: Caller) -> Result<Json<Me>, ApiError> {
    let users::User { email, name, mfa_enabled, .. } = users::find(caller.db(), caller.user_id()).await?;
    Ok(Json(Me { identity: caller.identity, email, name, mfa_enabled }))
}

pub fn routes() -> Routes<Arc<Authenticator>> {
    Routes::new().get("/v1/me", me, "Who you are and what you may do")
}

impl Described for Caller {}
impl Described for Operator {}
