//! Extractors that refuse bad input in the API's error shape.

use std::error::Error;
use std::net::IpAddr;
use std::sync::Arc;

use axum::body::Body;
use axum::extract::{DefaultBodyLimit, FromRequest, FromRequestParts, Multipart, Path, Query, Request};
use axum::http::StatusCode;
use axum::http::request::Parts;
use bytes::Bytes;
use http_body_util::BodyExt;
use schemars::JsonSchema;
use serde::de::DeserializeOwned;
use serde::{Deserialize, Deserializer, Serialize};

use crate::error::ApiError;
use crate::routing::schema_as;
use crate::store::{Id, Order, Page};
use crate::telemetry::SpanLink;

/// What the outermost layer knows of a request.
#[derive(Debug, Clone, Copy)]
pub struct Origin {
    pub request_id: Id,
    pub ip: Option<IpAddr>,
    pub span: Option<SpanLink>,
    /// The request whose receipt is to show what the provider saw.
    pub keeps_prompt_as: Option<Id>,
}

#[derive(Debug, Clone, thiserror::Error)]
pub enum BodyError {
    #[error("the request body is larger than the limit of {0} bytes")]
    TooLarge(u64),
    #[error("{0}")]
    SenderRefused(ApiError),
}

impl From<BodyError> for ApiError {
    fn from(error: BodyError) -> Self {
        match error {
            BodyError::TooLarge(_) => Self::new(StatusCode::PAYLOAD_TOO_LARGE, "request_too_large", error),
            BodyError::SenderRefused(refusal) => refusal,
        }
    }
}

pub async fn read_body(body: Body) -> Result<Bytes, ApiError> {
    Ok(body.collect().await.map_err(|error| unreadable_body(&error))?.to_bytes())
}

/// Names the limit if that is why reading a body failed.
pub fn unreadable_body(error: &(dyn Error + 'static)) -> ApiError {
    let causes = || std::iter::successors(Some(error), |&cause| cause.source());
    match causes().find_map(|cause| cause.downcast_ref::<BodyError>()) {
        Some(cause) => cause.clone().into(),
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
        Self::parse(&read_body(request.into_body()).await?)
    }
}

/// A JSON body that may be left out.
pub struct OptionalJson<T>(pub T);

impl<S: Sync, T: DeserializeOwned + Default> FromRequest<S> for OptionalJson<T> {
    type Rejection = ApiError;

    async fn from_request(request: Request, _: &S) -> Result<Self, ApiError> {
        let body = read_body(request.into_body()).await?;
        Ok(Self(if body.trim_ascii().is_empty() { T::default() } else { JsonBody::parse(&body)?.0 }))
    }
}

impl<T: DeserializeOwned> JsonBody<T> {
    fn parse(body: &[u8]) -> Result<Self, ApiError> {
        let json = body.strip_prefix(b"\xEF\xBB\xBF").unwrap_or(body);
        // Serde would fill a struct from a list, by position.
        if json.trim_ascii_start().starts_with(b"[") {
            return Err(ApiError::invalid("the request body must be a JSON object, not a list"));
        }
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

/// A multipart form with one file, in the field `file`.
pub struct Form {
    pub file_name: String,
    pub file: Bytes,
    pub fields: Vec<(String, String)>,
}

impl Form {
    pub async fn read(request: Request) -> Result<Self, ApiError> {
        // Whole, because the parser calls a body incomplete if it arrives between two of its reads.
        let (head, body) = request.into_parts();
        let mut whole = Request::from_parts(head, Body::from(read_body(body).await?));
        // The front door has applied this route's own limit.
        DefaultBodyLimit::disable().apply(&mut whole);
        let not_a_form = |_| ApiError::invalid("the body must be multipart/form-data, with a field named `file`");
        let mut form = Multipart::from_request(whole, &()).await.map_err(not_a_form)?;
        let (mut file, mut fields) = (None, Vec::new());
        while let Some(field) = form.next_field().await.map_err(|error| unreadable_body(&error))? {
            let [name, file_name] = [field.name(), field.file_name()].map(|name| name.unwrap_or_default().to_owned());
            let content = field.bytes().await.map_err(|error| unreadable_body(&error))?;
            if name != "file" {
                let not_text =
                    |_| ApiError::invalid(format_args!("{name}: expected UTF-8; a file goes in the field `file`"));
                let text = String::from_utf8(content.into()).map_err(not_text)?;
                fields.push((name, text));
            } else if file.replace((file_name, content)).is_some() {
                return Err(ApiError::invalid("file: send one file in each request"));
            }
        }
        let (file_name, file) = file.ok_or_else(|| ApiError::invalid("the form has no field named `file`"))?;
        Ok(Self { file_name, file, fields })
    }

    pub fn take(&mut self, name: &str) -> Option<String> {
        Some(self.fields.remove(self.fields.iter().position(|(own, _)| own == name)?).1)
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

/// A page as OpenAI's lists take it: newest first unless told otherwise, and a long one is cut, not refused.
pub struct NewestFirst(pub Page);

impl<S: Sync> FromRequestParts<S> for NewestFirst {
    type Rejection = ApiError;

    async fn from_request_parts(parts: &mut Parts, state: &S) -> Result<Self, ApiError> {
        #[derive(Deserialize)]
        struct Direction {
            order: Option<Order>,
            before: Option<String>,
        }
        let Params(page) = Params::<Page>::from_request_parts(parts, state).await?;
        let Params(Direction { order, before }) = Params::from_request_parts(parts, state).await?;
        if before.is_some() {
            return Err(ApiError::invalid("before is not supported; page with after and order"));
        }
        Ok(Self(Page { limit: page.limit.clamp(1, Page::MAX_LIMIT), order: order.unwrap_or(Order::Desc), ..page }))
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

pub struct PathParts<T>(pub T);

impl<S: Send + Sync, T: DeserializeOwned + Send> FromRequestParts<S> for PathParts<T> {
    type Rejection = ApiError;

    async fn from_request_parts(parts: &mut Parts, state: &S) -> Result<Self, ApiError> {
        Ok(Self(Path::from_request_parts(parts, state).await.map_err(|_| ApiError::not_found("path"))?.0))
    }
}

/// The two ids of a nested route.
pub struct PathIds(pub Id, pub Id);

impl<S: Send + Sync> FromRequestParts<S> for PathIds {
    type Rejection = ApiError;

    async fn from_request_parts(parts: &mut Parts, state: &S) -> Result<Self, ApiError> {
        let ids = Path::<(Id, Id)>::from_request_parts(parts, state).await;
        Ok(ids.map_or(Self(Id::NONE, Id::NONE), |Path((outer, inner))| Self(outer, inner)))
    }
}

#[derive(Deserialize, JsonSchema)]
#[serde(untagged, expecting = "expected one value or a list of them")]
pub enum OneOrMany<T> {
    One(T),
    Many(Vec<T>),
}

impl<T> From<OneOrMany<T>> for Vec<T> {
    fn from(values: OneOrMany<T>) -> Self {
        match values {
            OneOrMany::One(value) => vec![value],
            OneOrMany::Many(values) => values,
        }
    }
}

/// A short name on one line, trimmed and with composed accents.
#[derive(Debug, Clone, PartialEq, Eq, PartialOrd, Ord, Hash, Serialize, Deserialize)]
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

#[derive(Debug, Clone, PartialEq, Eq, Serialize, Deserialize)]
#[serde(try_from = "String")]
pub struct ModelName(String);

impl ModelName {
    const MAX_BYTES: usize = 200;

    pub fn known(name: &'static str) -> Self {
        Self(name.to_owned())
    }

    pub fn as_str(&self) -> &str {
        &self.0
    }
}

impl TryFrom<String> for ModelName {
    type Error = String;

    fn try_from(name: String) -> Result<Self, String> {
        if !(1..=Self::MAX_BYTES).contains(&name.len()) || !name.bytes().all(|byte| byte.is_ascii_graphic()) {
            return Err(format!("model must be up to {} printable ASCII characters, with no spaces", Self::MAX_BYTES));
        }
        Ok(Self(name))
    }
}

/// Names of models, where `*` at the end of one matches any rest.
#[derive(Debug, Clone, Serialize, Deserialize, JsonSchema)]
pub struct ModelList(Arc<[ModelName]>);

impl ModelList {
    pub fn allows(&self, name: &str) -> bool {
        self.0.iter().any(|pattern| matches_pattern(pattern.as_str(), name))
    }

    pub fn is_within(&self, other: &Self) -> bool {
        self.0.iter().all(|pattern| other.allows(pattern.as_str()))
    }
}

pub fn matches_pattern(pattern: &str, name: &str) -> bool {
    pattern.strip_suffix('*').map_or(pattern == name, |prefix| name.starts_with(prefix))
}

/// For a PATCH field where `null` clears and absence keeps.
pub fn present<'de, T: Deserialize<'de>, D: Deserializer<'de>>(deserializer: D) -> Result<Option<T>, D::Error> {
    T::deserialize(deserializer).map(Some)
}

schema_as!(Label, {"type": "string", "minLength": 1});
schema_as!(ModelName, {"type": "string", "pattern": "^[!-~]+$", "maxLength": ModelName::MAX_BYTES});
