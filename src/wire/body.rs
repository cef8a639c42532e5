//! A request's body, as bytes, JSON or a form.

use std::error::Error;

use axum::body::Body;
use axum::extract::{DefaultBodyLimit, FromRequest, Multipart, Request};
use axum::http::StatusCode;
use bytes::Bytes;
use http_body_util::BodyExt;
use serde::de::DeserializeOwned;

use crate::error::ApiError;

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
fn unreadable_body(error: &(dyn Error + 'static)) -> ApiError {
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
