//! Signing in with an e-mail address and a password. No reply here tells whether an address has an account.

mod login;
mod mfa;
mod password;
mod password_tokens;
mod sign_up;
mod throttle;

use std::convert::Infallible;
use std::net::IpAddr;
use std::sync::Arc;
use std::time::Duration;

use axum::extract::{FromRequestParts, State};
use axum::http::request::Parts;
use axum::http::{HeaderValue, StatusCode, header};
use axum::middleware;
use axum::response::Response;

use crate::access::sessions::Client;
use crate::access::{AccessError, Authenticator};
use crate::error::{ApiError, Retry};
use crate::ledger::Ledger;
use crate::mail::Mailer;
use crate::routing::{Described, Routes};
use crate::store::{Store, StoreError};

/// The tables whose rows are removed once they expire.
pub const EXPIRING_TABLES: [&str; 2] = ["password_tokens", "sign_in_tries"];
/// A reply that could differ by whether an account exists takes at least this long.
const EVEN_TIME: Duration = Duration::from_millis(300);
const LONGEST_USER_AGENT: usize = 300;

type Service = State<Arc<SignIn>>;

pub struct SignIn {
    pub store: Store,
    pub authenticator: Arc<Authenticator>,
    pub ledger: Arc<Ledger>,
    pub mailer: Option<Arc<Mailer>>,
    pub sign_up_plan: Option<String>,
}

impl SignIn {
    pub fn routes(self) -> Routes {
        let never_cached = async |mut response: Response| {
            response.headers_mut().insert(header::CACHE_CONTROL, HeaderValue::from_static("no-store"));
            response
        };
        let routes = login::routes().merge(password_tokens::routes()).merge(mfa::routes()).merge(sign_up::routes());
        routes.wrapped(|router| router.route_layer(middleware::map_response(never_cached))).with_state(Arc::new(self))
    }

    fn directory_index(&self, email: &str) -> [u8; 32] {
        self.store.directory().digest("email", email.to_lowercase().as_bytes())
    }
}

impl<S: Sync> FromRequestParts<S> for Client {
    type Rejection = Infallible;

    async fn from_request_parts(parts: &mut Parts, _: &S) -> Result<Self, Infallible> {
        let agent = parts.headers.get(header::USER_AGENT).and_then(|agent| agent.to_str().ok());
        let user_agent = agent.map(|agent| agent.chars().take(LONGEST_USER_AGENT).collect());
        Ok(Self { ip: parts.extensions.get::<IpAddr>().copied(), user_agent })
    }
}

#[derive(Debug, thiserror::Error)]
enum SignInError {
    #[error("the e-mail address or the password is wrong")]
    WrongCredentials,
    #[error("the password is wrong")]
    WrongPassword,
    #[error("this account needs a code from its authenticator, or a recovery code; send it as `code`")]
    NeedsCode,
    #[error("the code is wrong, or has been used")]
    WrongCode,
    #[error("this password opens an account in several tenants; send one of these as tenant_id: {0}")]
    NeedsTenant(String),
    #[error("the link is not valid, has expired or has been used")]
    BadLink,
    #[error("there have been too many tries; wait a few minutes")]
    Throttled(Duration),
    #[error("this server sends no e-mail; ask an admin of your tenant for an invitation")]
    NoMail,
    #[error("this server does not take sign-ups")]
    NoSignUp,
    #[error("hashing a password failed: {0}")]
    Hashing(String),
    #[error(transparent)]
    Access(#[from] AccessError),
    #[error(transparent)]
    Store(#[from] StoreError),
}

impl From<SignInError> for ApiError {
    fn from(error: SignInError) -> Self {
        use SignInError::*;
        match error {
            WrongCredentials => Self::new(StatusCode::UNAUTHORIZED, "invalid_credentials", error),
            WrongPassword => Self::new(StatusCode::FORBIDDEN, "invalid_credentials", error),
            NeedsCode => Self::new(StatusCode::UNAUTHORIZED, "mfa_required", error),
            WrongCode => Self::new(StatusCode::FORBIDDEN, "invalid_code", error),
            NeedsTenant(_) => Self::new(StatusCode::CONFLICT, "tenant_required", error),
            BadLink => Self::new(StatusCode::BAD_REQUEST, "invalid_link", error),
            Throttled(wait) => {
                Self::new(StatusCode::TOO_MANY_REQUESTS, "too_many_tries", error).with_retry(Retry::After(wait))
            }
            NoMail | NoSignUp => Self::new(StatusCode::FORBIDDEN, "not_enabled", error),
            Hashing(_) => Self::internal(error),
            Access(cause) => cause.into(),
            Store(cause) => cause.into(),
        }
    }
}

async fn in_even_time<T>(work: impl Future<Output = T>) -> T {
    tokio::join!(work, tokio::time::sleep(EVEN_TIME)).0
}

impl Described for Client {}
