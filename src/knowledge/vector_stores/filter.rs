//! A file's attributes, and OpenAI's filters on them.

use std::cmp::Ordering;

use schemars::JsonSchema;
use serde::{Deserialize, Serialize};
use serde_json::{Map, Value};

use crate::routing::schema_as;

const MOST_KEYS: usize = 16;
const LONGEST_KEY: usize = 64;
const LONGEST_VALUE: usize = 512;

#[derive(Default, Clone, Serialize, Deserialize)]
#[serde(try_from = "Option<Map<String, Value>>")]
pub struct Attributes(Map<String, Value>);

impl TryFrom<Option<Map<String, Value>>> for Attributes {
    type Error = String;

    fn try_from(pairs: Option<Map<String, Value>>) -> Result<Self, String> {
        let pairs = pairs.unwrap_or_default();
        let fits = |(key, value): (&String, &Value)| {
            key.chars().count() <= LONGEST_KEY
                && (value.is_number()
                    || value.is_boolean()
                    || value.as_str().is_some_and(|text| text.chars().count() <= LONGEST_VALUE))
        };
        if pairs.len() > MOST_KEYS || !pairs.iter().all(fits) {
            return Err(format!(
                "expected up to {MOST_KEYS} keys of up to {LONGEST_KEY} characters, each with a number, a boolean or a text of up to {LONGEST_VALUE}"
            ));
        }
        Ok(Self(pairs))
    }
}

#[derive(Deserialize, JsonSchema)]
#[schemars(rename = "AttributeFilter")]
#[serde(tag = "type", rename_all = "lowercase")]
pub enum Filter {
    Eq { key: String, value: Value },
    Ne { key: String, value: Value },
    Gt { key: String, value: Value },
    Gte { key: String, value: Value },
    Lt { key: String, value: Value },
    Lte { key: String, value: Value },
    In { key: String, value: Vec<Value> },
    Nin { key: String, value: Vec<Value> },
    And { filters: Vec<Filter> },
    Or { filters: Vec<Filter> },
}

impl Filter {
    pub(super) fn admits(&self, attributes: &Attributes) -> bool {
        let compare = |key: &String, other: &Value| match (attributes.0.get(key)?, other) {
            (Value::Number(own), Value::Number(other)) => own.as_f64()?.partial_cmp(&other.as_f64()?),
            (Value::String(own), Value::String(other)) => Some(own.cmp(other)),
            (Value::Bool(own), Value::Bool(other)) => Some(own.cmp(other)),
            _ => None,
        };
        let equals = |key, value| compare(key, value).is_some_and(Ordering::is_eq);
        match self {
            Self::Eq { key, value } => equals(key, value),
            Self::Ne { key, value } => !equals(key, value),
            Self::Gt { key, value } => compare(key, value).is_some_and(Ordering::is_gt),
            Self::Gte { key, value } => compare(key, value).is_some_and(Ordering::is_ge),
            Self::Lt { key, value } => compare(key, value).is_some_and(Ordering::is_lt),
            Self::Lte { key, value } => compare(key, value).is_some_and(Ordering::is_le),
            Self::In { key, value } => value.iter().any(|value| equals(key, value)),
            Self::Nin { key, value } => !value.iter().any(|value| equals(key, value)),
            Self::And { filters } => filters.iter().all(|filter| filter.admits(attributes)),
            Self::Or { filters } => filters.iter().any(|filter| filter.admits(attributes)),
        }
    }
}

schema_as!(Attributes, {"type": ["object", "null"], "maxProperties": MOST_KEYS, "additionalProperties": {"type": ["string", "number", "boolean"]}});
