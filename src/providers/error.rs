use std::time::Duration;

use axum::http::StatusCode;

use crate::error::{ApiError, Retry};
use crate::ledger::Mode;
use crate::store::StoreError;

#[derive(Debug, thiserror::Error)]
pub enum ProviderError {
    #[error(
        "the model `{0}` is not known; GET /v1/models lists the models, and `PROVIDER/MODEL` reaches any model of a provider"
    )]
    UnknownModel(String),
    #[error(
        "the model `{0}` needs a provider key: set OPENAI_API_KEY on the server or POST /v1/provider-keys; `extractive` needs none"
    )]
    NoKey(String),
    #[error("the base URL of this tenant's provider key is refused: {0}")]
    RefusedUrl(String),
    #[error("the provider cannot be reached: {0}")]
    Unreachable(String),
    #[error("the provider did not answer in time")]
    TimedOut,
    #[error("the provider's answer broke off: {0}")]
    BrokeOff(String),
    #[error("the provider's answer is not in OpenAI's format: {0}")]
    Garbled(String),
    #[error("the provider reported an error: {0}")]
    Reported(String),
    #[error("the provider refused {}; your Portaria key is fine", match .0 { Mode::Byok => "this tenant's provider key", Mode::Managed => "the operator's provider key" })]
    KeyRefused(Mode),
    #[error("the provider answered {status}: {message}")]
    Status { status: StatusCode, message: String, code: Option<&'static str>, retry_after: Option<Duration> },
    #[error(transparent)]
    Store(#[from] StoreError),
}

impl ProviderError {
    /// Whether the provider may have worked, and so may bill, although it sent no usage.
    pub fn may_have_cost(&self) -> bool {
        matches!(self, Self::TimedOut | Self::BrokeOff(_) | Self::Garbled(_) | Self::Reported(_))
    }
}

impl From<ProviderError> for ApiError {
    fn from(error: ProviderError) -> Self {
        use ProviderError::*;
        let bad_gateway = |code| Self::new(StatusCode::BAD_GATEWAY, code, &error);
        match error {
            UnknownModel(_) | NoKey(_) => Self::new(StatusCode::NOT_FOUND, "model_not_found", error),
            RefusedUrl(_) => bad_gateway("provider_url_refused").with_retry(Retry::Never),
            Unreachable(_) => bad_gateway("provider_unreachable"),
            TimedOut => Self::new(StatusCode::GATEWAY_TIMEOUT, "provider_timeout", error),
            BrokeOff(_) => bad_gateway("provider_interrupted"),
            Garbled(_) => bad_gateway("provider_bad_response"),
            Reported(_) => bad_gateway("provider_error"),
            KeyRefused(_) => bad_gateway("provider_key_refused").with_retry(Retry::Never),
            Status { status: StatusCode::TOO_MANY_REQUESTS, retry_after, .. } => {
                Self::new(StatusCode::TOO_MANY_REQUESTS, "provider_rate_limited", error)
                    .with_retry(retry_after.map_or(Retry::Unspecified, Retry::After))
            }
            Status { status, code, .. } if status.is_client_error() => {
                Self::new(status, code.unwrap_or("provider_rejected"), error)
            }
            Status { .. } => bad_gateway("provider_error"),
            Store(cause) => cause.into(),
        }
    }
}
