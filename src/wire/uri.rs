//! A request's query and the parts of its path.

use axum::extract::{FromRequestParts, Path, Query};
use axum::http::request::Parts;
use serde::Deserialize;
use serde::de::DeserializeOwned;

use crate::error::ApiError;
use crate::store::{Id, Order, Page};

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
