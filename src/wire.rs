//! Extractors that refuse bad input in the API's error shape.

use std::error::Error;
use std::net::IpAddr;

use axum::body::Body;
use axum::extract::{FromRequest, FromRequestParts, Path, Query, Request};
use axum::http::StatusCode;
use axum::http::request::Parts;
use bytes::Bytes;
use http_body_util::BodyExt;
use serde::de::DeserializeOwned;
use serde::{Deserialize, Deserializer, Serialize};

use crate::error::ApiError;
use crate::store::{Id, Page};

/// What the outermost layer knows of a request.
#[derive(Debug, Clone, Copy)]
pub struct Origin {
    pub request_id: Id,
    pub ip: Option<IpAddr>,
}

#[derive(Debug, Clone, Copy, thiserror::Error)]
pub enum BodyError {
    #[error("the request body is larger than the limit of {0} bytes")]
    TooLarge(u64),
}

impl From<BodyError> for ApiError {
    fn from(error: BodyError) -> Self {
        Self::new(StatusCode::PAYLOAD_TOO_LARGE, "request_too_large", error)
    }
}

pub async fn read_body(body: Body) -> Result<Bytes, ApiError> {
    Ok(body.collect().await.map_err(|error| unreadable_body(&error))?.to_bytes())
}

/// Names the limit if that is why reading a body failed.
pub fn unreadable_body(error: &(dyn Error + 'static)) -> ApiError {
    let causes = || std::iter::successors(Some(error), |&cause| cause.source());
    match causes().find_map(|cause| cause.downcast_ref::<BodyError>()) {
        Some(&limit) => limit.into(),
        None => {
            ApiError::invalid(format_args!("the request body could not be read: {}", causes().last().unwrap_or(error)))
        }
    }
}

/// A JSON body, whatever its content type says: `curl -d` sends the wrong one.
pub struct JsonBody<T>(pub T);

impl<S: Sync, T: DeserializeOwned> FromRequest<S> for JsonBody<T> {
    type Rejection = ApiError;

    async fn from_request(request: Request, _: &S) -> Result<Self, ApiError> {
        let body = read_body(request.into_body()).await?;
        let json = body.strip_prefix(b"\xEF\xBB\xBF").unwrap_or(&body);
        serde_json::from_slice(json).map(Self).map_err(|error| {
            if !error.is_data() {
                let message = format_args!("the request body is not valid JSON: {error}");
                return ApiError::new(StatusCode::BAD_REQUEST, "invalid_json", message);
            }
            // Tracking the path is slow, so only a body that has already failed pays for it.
            match serde_path_to_error::deserialize::<_, T>(&mut serde_json::Deserializer::from_slice(json)) {
                Err(located) => ApiError::invalid(located),
                Ok(_) => ApiError::invalid(error),
            }
        })
    }
}

pub struct Params<T>(pub T);

impl<S: Sync, T: DeserializeOwned> FromRequestParts<S> for Params<T> {
    type Rejection = ApiError;

    async fn from_request_parts(parts: &mut Parts, _: &S) -> Result<Self, ApiError> {
        let Query(params) =
            Query::try_from_uri(&parts.uri).map_err(|rejection| ApiError::invalid(rejection.body_text()))?;
        Ok(Self(params))
    }
}

impl<S: Sync> FromRequestParts<S> for Page {
    type Rejection = ApiError;

    async fn from_request_parts(parts: &mut Parts, state: &S) -> Result<Self, ApiError> {
        let Params(page) = Params::<Self>::from_request_parts(parts, state).await?;
        if !(1..=Self::MAX_LIMIT).contains(&page.limit) {
            return Err(ApiError::invalid(format_args!("limit must be between 1 and {}", Self::MAX_LIMIT)));
        }
        Ok(page)
    }
}

/// The `{id}` of a route. Text that is no id finds nothing, like an id that is not in use.
pub struct PathId(pub Id);

impl<S: Send + Sync> FromRequestParts<S> for PathId {
    type Rejection = ApiError;

    async fn from_request_parts(parts: &mut Parts, state: &S) -> Result<Self, ApiError> {
        let text = Path::<String>::from_request_parts(parts, state).await;
        Ok(Self(text.map_or(Id::NONE, |text| Id::from_client(&text))))
    }
}

/// A short name on one line, trimmed and with composed accents.
#[derive(Debug, Clone, PartialEq, Eq, PartialOrd, Ord, Serialize, Deserialize)]
#[serde(try_from = "String")]
pub struct Label(String);

impl Label {
    pub const MAX_CHARS: usize = 300;

    pub fn as_str(&self) -> &str {
        &self.0
    }
}

impl TryFrom<String> for Label {
    type Error = String;

    fn try_from(text: String) -> Result<Self, String> {
        let text: String =
            unicode_normalization::UnicodeNormalization::nfc(text.trim()).take(Self::MAX_CHARS + 1).collect();
        if text.is_empty() || text.chars().count() > Self::MAX_CHARS || text.contains(char::is_control) {
            return Err(format!("expected one line of 1 to {} characters", Self::MAX_CHARS));
        }
        Ok(Self(text))
    }
}

impl From<Label> for String {
    fn from(label: Label) -> Self {
        label.0
    }
}

/// For a PATCH field where `null` clears and absence keeps.
pub fn present<'de, T: Deserialize<'de>, D: Deserializer<'de>>(deserializer: D) -> Result<Option<T>, D::Error> {
    T::deserialize(deserializer).map(Some)
}
