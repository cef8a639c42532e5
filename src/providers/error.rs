use std::time::Duration;

use axum::http::StatusCode;

use crate::error::{ApiError, Retry};
use crate::ledger::Mode;
use crate::secrets::VaultError;
use crate::store::StoreError;

#[derive(Debug, thiserror::Error)]
pub enum ProviderError {
    #[error(
        "the model `{0}` is not known; GET /v1/models lists the models, and `PROVIDER/MODEL` reaches any model of a provider"
    )]
    UnknownModel(String),
    #[error(
        "the model `{model}` needs a provider key: set {}_API_KEY on the server or POST /v1/provider-keys; `extractive` needs none",
        provider.to_uppercase()
    )]
    NoKey { provider: String, model: String },
    #[error("the model `{0}` is not on the list of this key, user, tenant or plan; GET /v1/models lists what is")]
    NotAllowed(String),
    #[error("this tenant's region is `{region}`, and no provider of `{model}` is declared to be in it")]
    OutsideRegion { model: String, region: String },
    #[error("{provider} cannot take {what}")]
    Unsupported { provider: &'static str, what: String },
    #[error("{0}")]
    Invalid(String),
    #[error("this tenant's provider key cannot be used: {0}")]
    UnusableKey(String),
    #[error("the base URL of this tenant's provider key is refused: {0}")]
    RefusedUrl(String),
    #[error("the provider cannot be reached: {0}")]
    Unreachable(String),
    #[error("the provider has been failing, so it is left alone for a moment")]
    Down(Duration),
    #[error("the provider did not answer in time")]
    TimedOut,
    #[error("the provider's answer broke off: {0}")]
    BrokeOff(String),
    #[error("the provider's answer is not in the format of its API: {0}")]
    Garbled(String),
    // `ApiError::without_quotes` knows this message and that of `Status` by their first words.
    #[error("the provider reported an error: {0}")]
    Reported(String),
    #[error("the provider refused {}; your Portaria key is fine", match .0 { Mode::Byok => "this tenant's provider key", Mode::Managed => "the operator's provider key" })]
    KeyRefused(Mode),
    #[error("the provider answered {}: {message}", status.as_u16())]
    Status { status: StatusCode, message: String, code: Option<&'static str>, retry: Retry },
    #[error(transparent)]
    Vault(VaultError),
    #[error(transparent)]
    Store(#[from] StoreError),
}

impl ProviderError {
    /// Whether the provider may have worked, and so may bill, although it sent no usage.
    pub fn may_have_cost(&self) -> bool {
        matches!(self, Self::TimedOut | Self::BrokeOff(_) | Self::Garbled(_) | Self::Reported(_))
    }

    pub fn suggests_outage(&self) -> bool {
        match self {
            Self::Status { status, .. } => status.is_server_error(),
            other => matches!(other, Self::Unreachable(_) | Self::TimedOut | Self::BrokeOff(_)),
        }
    }

    /// Whether another provider would only refuse it too.
    pub fn is_the_requests_fault(&self) -> bool {
        matches!(self, Self::Status { status, .. } if matches!(status.as_u16(), 400 | 413 | 422))
    }

    /// Whether the same provider may be tried again, and when it asked for that.
    pub fn retry(&self) -> Retry {
        match self {
            Self::Unreachable(_) | Self::BrokeOff(_) => Retry::Unspecified,
            Self::Status { status, retry, .. } if matches!(status.as_u16(), 408 | 429 | 500..) => *retry,
            _ => Retry::Never,
        }
    }
}

impl From<ProviderError> for ApiError {
    fn from(error: ProviderError) -> Self {
        use ProviderError::*;
        let bad_gateway = |code| Self::new(StatusCode::BAD_GATEWAY, code, &error);
        match error {
            UnknownModel(_) | NoKey { .. } => Self::new(StatusCode::NOT_FOUND, "model_not_found", error),
            NotAllowed(_) => Self::new(StatusCode::FORBIDDEN, "model_not_allowed", error),
            OutsideRegion { .. } => Self::new(StatusCode::FORBIDDEN, "outside_region", error),
            Unsupported { .. } => Self::unsupported(error),
            Invalid(_) => Self::invalid(error),
            UnusableKey(_) => bad_gateway("provider_key_unusable").with_retry(Retry::Never),
            RefusedUrl(_) => bad_gateway("provider_url_refused").with_retry(Retry::Never),
            Unreachable(_) => bad_gateway("provider_unreachable"),
            Down(wait) => {
                Self::new(StatusCode::SERVICE_UNAVAILABLE, "provider_down", error).with_retry(Retry::After(wait))
            }
            TimedOut => Self::new(StatusCode::GATEWAY_TIMEOUT, "provider_timeout", error),
            BrokeOff(_) => bad_gateway("provider_interrupted"),
            Garbled(_) => bad_gateway("provider_bad_response"),
            Reported(_) => bad_gateway("provider_error"),
            KeyRefused(_) => bad_gateway("provider_key_refused").with_retry(Retry::Never),
            Status { status: StatusCode::TOO_MANY_REQUESTS, retry, .. } => {
                Self::new(StatusCode::TOO_MANY_REQUESTS, "provider_rate_limited", error).with_retry(retry)
            }
            Status { status, code, .. } if status.is_client_error() => {
                Self::new(status, code.unwrap_or("provider_rejected"), error)
            }
            Status { retry, .. } => bad_gateway("provider_error").with_retry(retry),
            Vault(cause) => cause.into(),
            Store(cause) => cause.into(),
        }
    }
}
