//! Filters, as SQL. Column names come from the declaration, and every value is bound.

use std::sync::LazyLock;

use serde_json::{Value, json};

use super::record::{comparable, custom_token, word_token};
use crate::error::ApiError;
use crate::knowledge::whole_words;
use crate::packs::values::{self, invalid};
use crate::packs::{Column, Entity, Field, Fields, Type};
use crate::store::{Arg, Id, TenantDb, Timestamp};

pub const LONGEST_LIST: usize = 200;
const MOST_SEARCH_WORDS: usize = 12;
const OPERATORS: [&str; 7] = ["ne", "lt", "lte", "gt", "gte", "in", "null"];

static OWN_FILTERS: LazyLock<Vec<Column>> = LazyLock::new(|| {
    let own = [
        ("id", Type::Reference, true),
        ("created_at", Type::Datetime, true),
        ("created_by", Type::Reference, false),
        ("updated_at", Type::Datetime, false),
    ];
    Column::all_of(&own.map(|(name, kind, required)| (name.to_owned(), Field { required, ..Field::of(kind) })).into())
});

pub fn filter_columns(entity: &'static Entity) -> impl Iterator<Item = &'static Column> {
    entity.columns.iter().filter(|column| column.is_filter()).chain(OWN_FILTERS.iter())
}

#[derive(Clone)]
pub struct Selection {
    pub entity: &'static Entity,
    db: TenantDb,
    deleted: &'static str,
    conditions: String,
    pub args: Vec<Arg>,
    pub has_range: bool,
}

impl Selection {
    /// The records that are not deleted.
    pub fn of(db: &TenantDb, entity: &'static Entity) -> Self {
        Self {
            entity,
            db: db.clone(),
            deleted: " AND NOT is_deleted",
            conditions: String::new(),
            args: Vec::new(),
            has_range: false,
        }
    }

    /// `FROM … WHERE …`, for `args`.
    pub fn sql(&self) -> String {
        self.sql_over(&self.entity.table())
    }

    pub fn sql_over(&self, source: &str) -> String {
        format!("FROM {source} WHERE tenant_id = $1{}{}", self.deleted, self.conditions)
    }

    /// The mark that stands for the value.
    pub fn bind(&mut self, value: impl Into<Arg>) -> String {
        self.args.push(value.into());
        format!("${}", self.args.len() + 1)
    }

    pub fn and(&mut self, condition: impl std::fmt::Display) {
        self.conditions += &format!(" AND {condition}");
    }

    /// `filters` is an object.
    pub fn matching(mut self, filters: &Value) -> Result<Self, ApiError> {
        for (key, value) in filters.as_object().into_iter().flatten() {
            self.filter(key, value, &Fields::new())?;
        }
        Ok(self)
    }

    pub fn filter(&mut self, key: &str, value: &Value, custom: &Fields) -> Result<(), ApiError> {
        if key == "deleted" {
            self.deleted = match value.as_str() {
                Some("exclude") => " AND NOT is_deleted",
                Some("include") => "",
                Some("only") => " AND is_deleted",
                _ => return Err(invalid(key, "expected exclude, include or only")),
            };
        } else if key == "q" {
            let text = value.as_str().ok_or_else(|| invalid(key, "expected text"))?;
            for word in whole_words(text).take(MOST_SEARCH_WORDS) {
                self.has_token(&word_token(&self.db, &word));
            }
        } else if let Some((name, field)) = key.strip_prefix("custom__").and_then(|name| custom.get_key_value(name)) {
            self.has_token(&custom_token(&self.db, name, &checked(field, value, key)?));
        } else {
            let is_whole = filter_columns(self.entity).any(|column| column.key == key);
            let split = key.rsplit_once("__").filter(|(_, operator)| !is_whole && OPERATORS.contains(operator));
            let (name, operator) = split.unwrap_or((key, "eq"));
            self.has_range |= matches!(operator, "lt" | "lte" | "gt" | "gte");
            self.compare(self.column(name, key)?, operator, value, key)?;
        }
        Ok(())
    }

    pub fn column(&self, name: &str, path: &str) -> Result<&'static Column, ApiError> {
        filter_columns(self.entity).find(|column| column.key == name).ok_or_else(|| {
            let known = Vec::from_iter(filter_columns(self.entity).map(|column| column.key.as_str())).join(", ");
            invalid(path, format_args!("no such field to filter or sort by; there are [{known}]"))
        })
    }

    fn has_token(&mut self, token: &str) {
        let mark = self.bind(format!("%{token}%"));
        self.and(format_args!("search_words LIKE {mark}"));
    }

    fn compare(&mut self, column: &Column, operator: &str, value: &Value, path: &str) -> Result<(), ApiError> {
        let name = column.quoted();
        let mut mark = |value: &Value| {
            let value = comparable(&self.db, column, &checked(&column.field, value, path)?);
            Ok::<_, ApiError>(self.bind(value))
        };
        // Up to a day is up to its end.
        let day = value.as_str().and_then(values::date).filter(|_| column.field.kind == Type::Datetime);
        let next_day = day.map(|day| json!(Timestamp::start_of(day).next_day_start()));
        let condition = match (operator, next_day) {
            ("null", _) if checked(&Field::of(Type::Boolean), value, path)? == true => format!("{name} IS NULL"),
            ("null", _) => format!("{name} IS NOT NULL"),
            ("in", _) => {
                let items = match value {
                    Value::Array(items) => items.clone(),
                    Value::String(text) => text.split(',').map(Value::from).collect(),
                    other => vec![other.clone()],
                };
                if !(1..=LONGEST_LIST).contains(&items.len()) {
                    return Err(invalid(path, format_args!("expected 1 to {LONGEST_LIST} values")));
                }
                format!("{name} IN ({})", items.iter().map(mark).collect::<Result<Vec<_>, _>>()?.join(", "))
            }
            ("eq", Some(end)) => format!("{name} >= {} AND {name} < {}", mark(value)?, mark(&end)?),
            ("eq", None) => format!("{name} = {}", mark(value)?),
            ("ne", _) => format!("({name} IS NULL OR {name} <> {})", mark(value)?),
            _ if !column.is_comparable() => return Err(invalid(path, "an encrypted field can only be matched whole")),
            ("lte", Some(end)) => format!("{name} < {}", mark(&end)?),
            ("gt", Some(end)) => format!("{name} >= {}", mark(&end)?),
            ("lt", _) => format!("{name} < {}", mark(value)?),
            ("lte", _) => format!("{name} <= {}", mark(value)?),
            ("gt", _) => format!("{name} > {}", mark(value)?),
            _ => format!("{name} >= {}", mark(value)?),
        };
        self.and(condition);
        Ok(())
    }
}

/// In a query string every value is text, and a filter may lie outside a field's bounds.
pub fn checked(field: &Field, value: &Value, path: &str) -> Result<Value, ApiError> {
    let typed = match (field.kind, value) {
        (Type::Integer | Type::Boolean, Value::String(text)) => {
            serde_json::from_str(text).unwrap_or_else(|_| value.clone())
        }
        _ => value.clone(),
    };
    match values::one(&Field { values: field.values.clone(), ..Field::of(field.kind) }, typed, path)? {
        Value::Null => Err(invalid(path, "is empty; to find empty fields, add __null=true to the name")),
        id if field.kind == Type::Reference && id == json!(Id::NONE) => Err(invalid(path, "expected a record's id")),
        value => Ok(value),
    }
}
