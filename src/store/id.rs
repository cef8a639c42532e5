use std::fmt;
use std::str::FromStr;

use serde::{Deserialize, Deserializer, Serialize};
use uuid::Uuid;

use crate::routing::schema_as;

/// A UUIDv7: unique without coordination, and sorted by age.
#[derive(Debug, Clone, Copy, PartialEq, Eq, PartialOrd, Ord, Hash, Serialize)]
pub struct Id(Uuid);

impl Id {
    /// Belongs to no row.
    pub const NONE: Self = Self(Uuid::nil());

    pub fn new() -> Self {
        Self(Uuid::now_v7())
    }

    /// Ids are opaque to clients, so a malformed one is only one that does not exist.
    pub fn from_client(text: &str) -> Self {
        text.parse().unwrap_or(Self::NONE)
    }

    /// Sorts before every id that was made at or after this time.
    pub fn first_at(time: super::Timestamp) -> Self {
        let milliseconds = (time.micros() / 1000).clamp(0, (1 << 48) - 1).cast_unsigned();
        Self(Uuid::from_u128(u128::from(milliseconds) << 80))
    }

    pub fn uuid(self) -> Uuid {
        self.0
    }
}

impl From<Uuid> for Id {
    fn from(uuid: Uuid) -> Self {
        Self(uuid)
    }
}

impl FromStr for Id {
    type Err = uuid::Error;

    fn from_str(text: &str) -> Result<Self, uuid::Error> {
        text.parse().map(Self)
    }
}

impl fmt::Display for Id {
    fn fmt(&self, formatter: &mut fmt::Formatter<'_>) -> fmt::Result {
        self.0.fmt(formatter)
    }
}

impl<'de> Deserialize<'de> for Id {
    fn deserialize<D: Deserializer<'de>>(deserializer: D) -> Result<Self, D::Error> {
        Ok(Self::from_client(&String::deserialize(deserializer)?))
    }
}

schema_as!(Id, {"type": "string"});
