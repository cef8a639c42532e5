//! Permissions, as values for roles and as types for function signatures.

use std::fmt;
use std::marker::PhantomData;
use std::ops::Deref;
use std::sync::Arc;

use axum::extract::FromRequestParts;
use axum::http::request::Parts;
use serde::{Deserialize, Serialize};

use super::{AccessError, Caller};
use crate::error::ApiError;
use crate::routing::{Described, Description, schema_as};

macro_rules! permissions {
    ($($variant:ident = $name:literal,)+) => {
        #[derive(Debug, Clone, PartialEq, Eq, PartialOrd, Ord, Serialize, Deserialize)]
        #[serde(try_from = "String", into = "String")]
        pub enum Permission {
            $($variant,)+
            /// On the records of one entity of a pack.
            Records(Arc<str>, Verb),
        }

        impl fmt::Display for Permission {
            fn fmt(&self, formatter: &mut fmt::Formatter<'_>) -> fmt::Result {
                match self {
                    $(Self::$variant => formatter.write_str($name),)+
                    Self::Records(entity, verb) => write!(formatter, "{entity}.{verb}"),
                }
            }
        }

        impl TryFrom<String> for Permission {
            type Error = String;

            fn try_from(name: String) -> Result<Self, String> {
                match name.as_str() {
                    $($name => Ok(Self::$variant),)+
                    other => Self::on_records(other).ok_or_else(|| {
                        format!("unknown permission `{other}`; expected {} or ENTITY.read, .write or .delete", [$($name),+].join(", "))
                    }),
                }
            }
        }

        pub mod can {
            $(
                pub enum $variant {}
                impl super::Capability for $variant {
                    const PERMISSION: super::Permission = super::Permission::$variant;
                }
            )+
        }
    };
}

permissions! {
    ReadDocuments = "document.read",
    WriteDocuments = "document.write",
    DeleteDocuments = "document.delete",
    Query = "rag.query",
    Ingest = "rag.ingest",
    CallModels = "model.call",
    ManageUsers = "user.manage",
    ViewUsage = "usage.view",
    ViewBilling = "billing.view",
    ViewAudit = "audit.view",
    ManageSettings = "settings.manage",
    ManageProviderKeys = "provider_key.manage",
    ManagePlugins = "plugin.manage",
    ManageIntegrations = "integration.manage",
    DecideApprovals = "approval.decide",
    ManagePrivacy = "privacy.manage",
    DeleteTenant = "tenant.delete",
}

#[derive(Debug, Clone, Copy, PartialEq, Eq, PartialOrd, Ord, strum::Display, strum::EnumString)]
#[strum(serialize_all = "lowercase")]
pub enum Verb {
    Read,
    Write,
    Delete,
}

impl Verb {
    pub const ALL: [Self; 3] = [Self::Read, Self::Write, Self::Delete];
}

impl Permission {
    fn on_records(name: &str) -> Option<Self> {
        let (entity, verb) = name.split_once('.').filter(|(entity, _)| is_plain_name(entity))?;
        Some(Self::Records(entity.into(), verb.parse().ok()?))
    }
}

impl From<Permission> for String {
    fn from(permission: Permission) -> Self {
        permission.to_string()
    }
}

/// Fit to name an entity or an action. Two of them, joined, still fit the name of a tool.
pub fn is_plain_name(name: &str) -> bool {
    name.len() <= 30 && is_snake_case(name)
}

pub fn is_snake_case(name: &str) -> bool {
    let is_word = |word: &str| !word.is_empty() && word.bytes().all(|byte| matches!(byte, b'a'..=b'z' | b'0'..=b'9'));
    name.starts_with(|first: char| first.is_ascii_lowercase()) && name.split('_').all(is_word)
}

pub trait Capability: Send + Sync + 'static {
    const PERMISSION: Permission;
}

/// A caller, with proof that they hold `C`. Only `Caller::permit` makes one.
pub struct Permit<C: Capability> {
    caller: Caller,
    capability: PhantomData<C>,
}

impl Caller {
    pub fn permit<C: Capability>(&self) -> Result<Permit<C>, AccessError> {
        if !self.holds(C::PERMISSION) {
            return Err(AccessError::Lacks(C::PERMISSION));
        }
        Ok(Permit { caller: self.clone(), capability: PhantomData })
    }
}

impl<C: Capability> Deref for Permit<C> {
    type Target = Caller;

    fn deref(&self) -> &Caller {
        &self.caller
    }
}

impl<C: Capability, S: Send + Sync> FromRequestParts<S> for Permit<C> {
    type Rejection = ApiError;

    async fn from_request_parts(parts: &mut Parts, state: &S) -> Result<Self, ApiError> {
        Ok(Caller::from_request_parts(parts, state).await?.permit()?)
    }
}

schema_as!(Permission, {"type": "string", "examples": ["rag.query"]});

impl<C: Capability> Described for Permit<C> {
    fn describe(about: &mut Description) {
        about.needs(C::PERMISSION);
    }
}
