//! What comes in over HTTP: extractors that refuse bad input in the API's error shape, and the values that they check.

mod body;
mod uri;
mod values;

use std::net::IpAddr;

pub use body::{BodyError, Form, JsonBody, OptionalJson, read_body};
pub use uri::{NewestFirst, Params, PathId, PathIds, PathParts};
pub use values::{Label, ModelList, ModelName, OneOrMany, matches_pattern, present};

use crate::store::Id;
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
