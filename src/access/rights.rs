//! What a user holds, and the two rules about it: what they may read, and what they may grant.

use std::collections::BTreeSet;

use schemars::JsonSchema;
use serde::{Deserialize, Serialize};

use super::{AccessError, Permission};
use crate::store::{Arg, Column, Row, StoreError};
use crate::wire::Label;

#[derive(
    Debug,
    Clone,
    Copy,
    PartialEq,
    Eq,
    PartialOrd,
    Ord,
    Hash,
    Serialize,
    Deserialize,
    JsonSchema,
    strum::Display,
    strum::EnumString,
    strum::FromRepr,
)]
#[serde(rename_all = "lowercase")]
#[strum(serialize_all = "lowercase")]
pub enum AccessLevel {
    Public,
    Internal,
    Restricted,
    Confidential,
}

impl AccessLevel {
    /// The number that SQL and the vector index compare.
    pub fn rank(self) -> i64 {
        self as i64
    }
}

impl From<AccessLevel> for Arg {
    fn from(level: AccessLevel) -> Self {
        level.rank().into()
    }
}

impl Column for AccessLevel {
    fn read(row: &Row, name: &str) -> Result<Option<Self>, StoreError> {
        row.convert(name, |rank: u32| Self::from_repr(rank as usize))
    }
}

/// Which documents a user may read.
#[derive(Debug, Clone, Serialize, Deserialize, JsonSchema)]
pub struct Clearance {
    #[serde(rename = "access_level")]
    pub level: AccessLevel,
    /// `None` is every category. With a list, a document without a category is out of reach too.
    pub categories: Option<BTreeSet<Label>>,
}

impl Clearance {
    pub fn allows(&self, level: AccessLevel, category: Option<&str>) -> bool {
        level <= self.level && self.category_names().is_none_or(|mut names| names.any(|name| Some(name) == category))
    }

    /// Whether this reaches every document that `other` does.
    pub fn includes(&self, other: &Self) -> bool {
        other.level <= self.level && self.includes_categories_of(other)
    }

    fn includes_categories_of(&self, other: &Self) -> bool {
        self.categories
            .as_ref()
            .is_none_or(|ours| other.categories.as_ref().is_some_and(|theirs| theirs.is_subset(ours)))
    }

    pub fn category_names(&self) -> Option<impl Iterator<Item = &str>> {
        Some(self.categories.as_ref()?.iter().map(Label::as_str))
    }

    /// For a new user or document whose level was not given.
    pub fn default_level(&self) -> AccessLevel {
        self.level.min(AccessLevel::Internal)
    }
}

#[derive(Debug, Clone, Serialize, JsonSchema)]
pub struct Rights {
    pub role: String,
    pub permissions: BTreeSet<Permission>,
    #[serde(flatten)]
    pub clearance: Clearance,
}

impl Rights {
    pub const OWNER: &str = "owner";

    /// Nobody can grant, or take over, what they do not hold.
    pub fn cover(&self, other: &Self) -> Result<(), AccessError> {
        let lacking = |what: String| Err(AccessError::Exceeds(what));
        if other.role == Self::OWNER && self.role != Self::OWNER {
            return lacking("the owner role".into());
        }
        if let Some(permission) = other.permissions.difference(&self.permissions).next() {
            return lacking(format!("the permission {permission}"));
        }
        if other.clearance.level > self.clearance.level {
            return lacking(format!("the access level {}", other.clearance.level));
        }
        if !self.clearance.includes_categories_of(&other.clearance) {
            return lacking("every category that it reaches".into());
        }
        Ok(())
    }
}

/// What a key is cut down to. It follows its user down, and never up.
#[derive(Default, Clone, Serialize, Deserialize, JsonSchema)]
pub struct Reach {
    pub permissions: Option<BTreeSet<Permission>>,
    pub access_level: Option<AccessLevel>,
    /// A front end's key, which names a user in each request.
    pub acts_for_users: bool,
}

impl Reach {
    pub fn narrow(&self, mut rights: Rights) -> Rights {
        rights.permissions.retain(|held| self.permissions.as_ref().is_none_or(|kept| kept.contains(held)));
        rights.clearance.level = rights.clearance.level.min(self.access_level.unwrap_or(AccessLevel::Confidential));
        rights
    }

    pub fn is_whole(&self) -> bool {
        self.permissions.is_none() && self.access_level.is_none() && !self.acts_for_users
    }
}
