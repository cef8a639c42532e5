//! Who is calling, and what they may do: users, keys, sessions, roles, permissions and access levels.

mod authenticator;
mod caller;
mod issuers;
mod keys;
mod outside_users;
mod permission;
mod rights;
mod roles;
pub mod sessions;
mod user_routes;
pub mod users;

use std::sync::Arc;

use axum::http::StatusCode;

pub use authenticator::Authenticator;
pub use caller::{Caller, Operator};
pub use keys::{
    ApiKey, KeyInfo, check_manages_key, check_manages_user, check_may_give_password, issue_first_owner_key,
};
pub use permission::{Permission, Permit, Verb, can, is_plain_name, is_snake_case};
pub use rights::{AccessLevel, Clearance};
pub use roles::{BuiltInRoles, Role};
pub use users::{Email, User, insert_owner, personal_values};

use crate::error::ApiError;
use crate::routing::Routes;
use crate::store::StoreError;

pub fn routes(authenticator: Arc<Authenticator>) -> Routes {
    let routes = [user_routes::routes(), keys::routes(), roles::routes(), sessions::routes(), caller::routes()];
    routes.into_iter().fold(Routes::new(), Routes::merge).with_state(authenticator)
}

#[derive(Debug, thiserror::Error)]
pub enum AccessError {
    #[error("no API key was sent; put it in the header `Authorization: Bearer KEY`")]
    MissingKey,
    #[error("the API key is not valid")]
    UnknownKey,
    #[error("the API key was revoked")]
    RevokedKey,
    #[error("the API key has expired")]
    ExpiredKey,
    #[error("the token has expired; get a new one")]
    ExpiredToken,
    #[error("the session has ended; sign in again")]
    EndedSession,
    #[error("the token is not valid: {0}")]
    BadToken(String),
    #[error("the keys of the token's issuer cannot be fetched")]
    IssuerUnavailable,
    #[error("this key acts for users, so name one in the header X-Portaria-User")]
    NoUserNamed,
    #[error("the user that the request names is not in this tenant")]
    UnknownNamedUser,
    #[error("X-Portaria-User needs a key that was made with acts_for_users")]
    CannotActForUsers,
    #[error("this needs the user's own session or a key with all their rights")]
    PartialKey,
    #[error("the user is inactive")]
    InactiveUser,
    #[error("the tenant is suspended")]
    SuspendedTenant,
    #[error("the root key is for /admin only; use a tenant's key here")]
    RootKeyOnTenantRoute,
    #[error("this route takes the root key")]
    NotRootKey,
    #[error("this needs the permission {0}")]
    Lacks(Permission),
    #[error("nobody can grant or manage more than they hold, and you do not hold {0}")]
    Exceeds(String),
    #[error("no role is named {0:?}; GET /v1/roles lists them")]
    UnknownRole(String),
    #[error("{0}")]
    NoSuch(&'static str),
    #[error("{0}")]
    Conflict(&'static str),
    #[error(transparent)]
    Store(#[from] StoreError),
}

impl From<AccessError> for ApiError {
    fn from(error: AccessError) -> Self {
        use AccessError::*;
        match error {
            MissingKey | UnknownKey | RevokedKey | ExpiredKey | InactiveUser | RootKeyOnTenantRoute | NotRootKey => {
                Self::new(StatusCode::UNAUTHORIZED, "invalid_api_key", error)
            }
            ExpiredToken => Self::new(StatusCode::UNAUTHORIZED, "token_expired", error),
            EndedSession | BadToken(_) => Self::new(StatusCode::UNAUTHORIZED, "invalid_token", error),
            NoUserNamed | UnknownNamedUser => Self::new(StatusCode::UNAUTHORIZED, "unknown_user", error),
            IssuerUnavailable => Self::new(StatusCode::SERVICE_UNAVAILABLE, "issuer_unavailable", error),
            SuspendedTenant => Self::new(StatusCode::FORBIDDEN, "tenant_suspended", error),
            Lacks(_) | Exceeds(_) | CannotActForUsers | PartialKey => {
                Self::new(StatusCode::FORBIDDEN, "permission_denied", error)
            }
            UnknownRole(_) => Self::invalid(error),
            NoSuch(kind) => Self::not_found(kind),
            Conflict(_) => Self::conflict(error),
            Store(cause) => cause.into(),
        }
    }
}
