//! What a pack's TOML file says. docs/packs.md describes each key.

use indexmap::IndexMap;
use serde::{Deserialize, Serialize};
use serde_json::{Map, Value};

use super::columns::Column;
use crate::access::{Permission, Verb};
use crate::integrations::Channel;
use crate::pii::Kind;

pub type Fields = IndexMap<String, Field>;

#[derive(Deserialize)]
#[serde(deny_unknown_fields)]
pub struct Pack {
    pub name: String,
    pub version: u32,
    pub description: String,
    #[serde(default)]
    pub roles: Roles,
    pub entities: IndexMap<String, Entity>,
    #[serde(skip)]
    pub source: String,
    #[serde(skip)]
    pub hash: String,
    #[serde(skip)]
    pub trusted: bool,
}

/// The built-in roles that hold each permission, besides owner and admin.
#[derive(Default, Deserialize)]
#[serde(deny_unknown_fields)]
pub struct Roles {
    read: Option<Vec<String>>,
    write: Option<Vec<String>>,
    delete: Option<Vec<String>>,
}

impl Roles {
    pub fn with(&self, verb: Verb) -> Option<&[String]> {
        match verb {
            Verb::Read => self.read.as_deref(),
            Verb::Write => self.write.as_deref(),
            Verb::Delete => self.delete.as_deref(),
        }
    }
}

#[derive(Deserialize, Serialize)]
#[serde(deny_unknown_fields)]
pub struct Entity {
    #[serde(skip_deserializing)]
    pub name: String,
    #[serde(skip_deserializing)]
    pub pack: String,
    pub description: String,
    #[serde(default, skip_serializing)]
    pub keywords: String,
    pub label: Option<String>,
    pub fields: Fields,
    #[serde(default, skip_serializing)]
    pub indexes: Vec<Vec<String>>,
    #[serde(default, skip_serializing)]
    pub roles: Roles,
    #[serde(default)]
    pub approval: Vec<String>,
    #[serde(default)]
    pub single: bool,
    #[serde(default)]
    pub history: bool,
    #[serde(default)]
    pub settings: bool,
    #[serde(default)]
    pub frozen_in: Vec<String>,
    #[serde(default)]
    pub actions: IndexMap<String, Action>,
    #[serde(skip)]
    pub columns: Vec<Column>,
}

impl Entity {
    pub fn permission(&self, verb: Verb) -> Permission {
        Permission::Records(self.name.as_str().into(), verb)
    }

    pub fn table(&self) -> String {
        format!("records_{}", self.name)
    }

    /// Those that a model has a tool for.
    pub fn tool_operations(&self) -> impl Iterator<Item = &str> {
        let actions = self.actions.keys().map(String::as_str);
        ["list", "get", "create", "update"].into_iter().chain(actions).chain(["delete"])
    }
}

#[derive(Debug, Default, Clone, Copy, PartialEq, Deserialize, Serialize)]
#[serde(rename_all = "lowercase")]
pub enum Type {
    #[default]
    String,
    Text,
    Email,
    Cpf,
    Cnpj,
    Integer,
    Number,
    Money,
    Boolean,
    Date,
    Datetime,
    Enum,
    Reference,
    Object,
    List,
    Json,
}

impl Type {
    pub fn is_nested(self) -> bool {
        matches!(self, Self::Object | Self::List | Self::Json)
    }

    pub fn is_numeric(self) -> bool {
        matches!(self, Self::Integer | Self::Number | Self::Money)
    }

    pub fn is_time(self) -> bool {
        matches!(self, Self::Date | Self::Datetime)
    }
}

#[derive(Clone, Copy, PartialEq, Deserialize, Serialize)]
#[serde(rename_all = "lowercase")]
pub enum Class {
    Personal,
    Sensitive,
}

#[derive(Default, Clone, Deserialize, Serialize)]
#[serde(deny_unknown_fields)]
pub struct Field {
    #[serde(rename = "type")]
    pub kind: Type,
    pub description: Option<String>,
    #[serde(default)]
    pub required: bool,
    pub default: Option<Value>,
    pub class: Option<Class>,
    #[serde(skip_serializing)]
    pub mask_as: Option<Kind>,
    #[serde(default)]
    pub encrypted: bool,
    #[serde(default)]
    pub unique: bool,
    /// Only actions and rules write it.
    #[serde(default)]
    pub managed: bool,
    /// It cannot change once its record exists.
    #[serde(default)]
    pub fixed: bool,
    #[serde(default)]
    pub positive: bool,
    pub min: Option<i64>,
    pub max: Option<i64>,
    pub not_before: Option<String>,
    #[serde(default)]
    pub values: Vec<String>,
    pub entity: Option<String>,
    /// The record is about the person that this refers to, so erasing them erases its personal fields and files.
    #[serde(default, skip_serializing)]
    pub erased_with: bool,
    /// Inside an object: what this refers to, by the value of the object's `type`.
    #[serde(default)]
    pub entity_by_type: IndexMap<String, String>,
    #[serde(default)]
    pub fields: Fields,
    pub items: Option<Box<Field>>,
    /// Other names for its column in an imported file.
    #[serde(default, skip_serializing)]
    pub headers: Vec<String>,
}

impl Field {
    pub fn of(kind: Type) -> Self {
        Self { kind, ..Self::default() }
    }

    pub fn is_sealed(&self) -> bool {
        self.encrypted || self.class.is_some()
    }

    pub fn defaults_to_now(&self) -> bool {
        self.kind == Type::Datetime && self.default.as_ref().is_some_and(|default| default == "now")
    }

    pub fn always_has_value(&self) -> bool {
        self.required || self.default.is_some()
    }

    /// What its value is masked as, if it is personal or an amount.
    pub fn masked_kind(&self) -> Option<Kind> {
        match (self.class, self.kind) {
            (None, Type::Money) => Some(Kind::Amount),
            (None, _) => None,
            (Some(_), Type::Email) => Some(Kind::Email),
            (Some(_), Type::Cpf) => Some(Kind::Cpf),
            (Some(_), _) => self.mask_as.or(Some(Kind::PersonalId)),
        }
    }

    pub fn nested(&self) -> impl Iterator<Item = &Field> {
        self.fields.values().chain(self.items.as_deref())
    }

    /// The entities that it, or anything in it, can refer to.
    pub fn targets(&self) -> Vec<&str> {
        let own = self.entity.iter().chain(self.entity_by_type.values()).map(String::as_str);
        own.chain(self.nested().flat_map(Self::targets)).collect()
    }
}

#[derive(Default, Clone, Copy, PartialEq, Deserialize, Serialize)]
#[serde(rename_all = "lowercase")]
pub enum Subject {
    #[default]
    Record,
    Collection,
}

#[derive(Deserialize, Serialize)]
#[serde(deny_unknown_fields)]
pub struct Action {
    pub description: String,
    #[serde(default)]
    pub on: Subject,
    #[serde(default)]
    pub from: Vec<String>,
    #[serde(default)]
    pub set: Map<String, Value>,
    #[serde(default)]
    pub arguments: Fields,
    #[serde(default)]
    pub needs: Vec<Permission>,
    /// The folder of the file that it takes.
    pub file: Option<String>,
    pub event: Option<String>,
    #[serde(default)]
    pub integrations: Vec<Channel>,
    /// Added to the integration's URL.
    pub path: Option<String>,
    pub delivered: Option<Sequel>,
    pub undelivered: Option<Sequel>,
}

#[derive(Deserialize, Serialize)]
#[serde(deny_unknown_fields)]
pub struct Sequel {
    #[serde(default)]
    pub set: Map<String, Value>,
    pub event: Option<String>,
}
