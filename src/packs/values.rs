//! Checks values against their fields, and writes each in its one form.

use chrono::{Datelike, NaiveDate};
use rust_decimal::Decimal;
use rust_decimal::prelude::ToPrimitive;
use serde_json::{Map, Value, json};
use unicode_normalization::UnicodeNormalization;

use super::{Field, Fields, Type};
use crate::error::ApiError;
use crate::pii::checksum;
use crate::store::{Arg, Id, Timestamp};

pub const LONGEST_STRING: usize = 500;
pub const LONGEST_TEXT: usize = 20_000;
const LONGEST_JSON: usize = 64 * 1024;
const LONGEST_LIST: usize = 500;
/// Of money in cents, and of a number in millionths.
const LARGEST: u64 = 99_999_999_999_999;

pub fn invalid(path: &str, cause: impl std::fmt::Display) -> ApiError {
    ApiError::invalid(format_args!("{path}: {cause}"))
}

/// Every field, with its default or null where none was given. `prefix` ends in a dot unless it is empty.
pub fn whole(fields: &Fields, mut given: Map<String, Value>, prefix: &str) -> Result<Map<String, Value>, ApiError> {
    refuse_unknown(fields, &given, prefix)?;
    let mut checked = Map::with_capacity(fields.len());
    for (name, field) in fields {
        let path = format!("{prefix}{name}");
        let value = match (one(field, given.swap_remove(name).unwrap_or_default(), &path)?, &field.default) {
            (Value::Null, _) if field.defaults_to_now() => json!(Timestamp::now()),
            (Value::Null, Some(default)) => one(field, default.clone(), &path)?,
            (Value::Null, None) if field.required => return Err(invalid(&path, "is required")),
            (value, _) => value,
        };
        checked.insert(name.clone(), value);
    }
    Ok(checked)
}

/// Only the fields that were given.
pub fn some(fields: &Fields, mut given: Map<String, Value>, prefix: &str) -> Result<Map<String, Value>, ApiError> {
    refuse_unknown(fields, &given, prefix)?;
    for (name, value) in &mut given {
        let Some(field) = fields.get(name) else { continue };
        let path = format!("{prefix}{name}");
        *value = one(field, value.take(), &path)?;
        if value.is_null() && field.always_has_value() {
            return Err(invalid(&path, "cannot be empty"));
        }
    }
    Ok(given)
}

fn refuse_unknown(fields: &Fields, given: &Map<String, Value>, prefix: &str) -> Result<(), ApiError> {
    let Some(unknown) = given.keys().find(|name| !fields.contains_key(*name)) else { return Ok(()) };
    let known = fields.keys().map(String::as_str).collect::<Vec<_>>().join(", ");
    Err(invalid(&format!("{prefix}{unknown}"), format_args!("no such field; the fields are [{known}]")))
}

/// Blank text is null.
pub fn one(field: &Field, value: Value, path: &str) -> Result<Value, ApiError> {
    match (field.kind, value) {
        (_, Value::Null) => Ok(Value::Null),
        (_, Value::String(text)) if text.trim().is_empty() => Ok(Value::Null),
        (Type::Object, Value::Object(given)) if !field.fields.is_empty() => {
            let mut object = whole(&field.fields, given, &format!("{path}."))?;
            object.retain(|_, value| !value.is_null());
            // An id is compared as text, so it has one spelling.
            for (name, _) in field.fields.iter().filter(|(_, inner)| !inner.entity_by_type.is_empty()) {
                if let Some(id) = object.get(name).and_then(|text| text.as_str()?.parse::<Id>().ok()) {
                    object.insert(name.clone(), json!(id));
                }
            }
            Ok(object.into())
        }
        (Type::Object, free @ Value::Object(_)) | (Type::Json, free) => match free.to_string().len() {
            ..=LONGEST_JSON => Ok(free),
            _ => Err(invalid(path, format_args!("is longer than {LONGEST_JSON} bytes"))),
        },
        (Type::List, Value::Array(items)) if items.len() <= LONGEST_LIST => {
            let item = |(index, item)| {
                let path = format!("{path}[{index}]");
                let checked = one(field.items.as_deref().unwrap_or(&Field::default()), item, &path)?;
                if checked.is_null() { Err(invalid(&path, "cannot be empty")) } else { Ok(checked) }
            };
            items.into_iter().enumerate().map(item).collect()
        }
        (_, value) => match scalar(field, &value) {
            Some(checked) => check_bounds(field, &checked).map(|()| checked).map_err(|cause| invalid(path, cause)),
            None => Err(invalid(path, format_args!("expected {}", expectation(field)))),
        },
    }
}

fn scalar(field: &Field, value: &Value) -> Option<Value> {
    let text = || value.as_str().map(str::trim);
    let prose = |longest: usize| {
        let text: String = text()?.nfc().take(longest + 1).collect();
        let is_plain = !text.contains(|letter: char| letter.is_control() && !letter.is_whitespace());
        (is_plain && text.chars().count() <= longest).then_some(text)
    };
    let document = |holds: fn(&[u8]) -> bool| {
        let text = prose(LONGEST_STRING)?;
        let marks = text.bytes().filter(|byte| !b"./- ".contains(byte)).map(|byte| byte.to_ascii_uppercase());
        let values: Option<Vec<u8>> = marks.map(|byte| byte.is_ascii_alphanumeric().then(|| byte - b'0')).collect();
        holds(&values?).then_some(text)
    };
    Some(match field.kind {
        Type::String => prose(LONGEST_STRING)?.into(),
        Type::Text => prose(LONGEST_TEXT)?.into(),
        Type::Email => prose(LONGEST_STRING).filter(|text| text.parse::<lettre::Address>().is_ok())?.into(),
        Type::Cpf => document(|digits| digits.iter().all(|&digit| digit < 10) && checksum::cpf(digits))?.into(),
        Type::Cnpj => document(checksum::cnpj)?.into(),
        Type::Integer => value.as_i64().filter(|number| number.unsigned_abs() <= LARGEST)?.into(),
        Type::Number => from_units(field.kind, units(field.kind, value)?.into()),
        Type::Money => money(units(field.kind, value)?.into()).into(),
        Type::Boolean => value.as_bool()?.into(),
        Type::Date => date(text()?).or_else(|| Some(time(text()?)?.date()))?.to_string().into(),
        Type::Datetime => json!(time(text()?).or_else(|| date(text()?).map(Timestamp::start_of))?),
        Type::Enum => field.values.iter().find(|own| Some(own.as_str()) == text())?.as_str().into(),
        // An id that is malformed is refused later, just as one that is not in use.
        Type::Reference => json!(Id::from_client(text()?)),
        Type::Object | Type::List | Type::Json => return None,
    })
}

fn expectation(field: &Field) -> String {
    match field.kind {
        Type::String => return format!("text of up to {LONGEST_STRING} characters, with no control characters"),
        Type::Text => return format!("text of up to {LONGEST_TEXT} characters, with no control characters"),
        Type::Enum => return format!("one of {}", field.values.join(", ")),
        Type::List => return format!("a list of up to {LONGEST_LIST} items"),
        Type::Email => "an e-mail address",
        Type::Cpf => "a CPF with the right check digits",
        Type::Cnpj => "a CNPJ with the right check digits",
        Type::Integer => "a whole number of up to fourteen digits",
        Type::Number => "a number of up to eight whole digits",
        Type::Money => "a sum with up to twelve whole digits and two decimals after a point",
        Type::Boolean => "true or false",
        Type::Date => "a date as YYYY-MM-DD",
        Type::Datetime => "a time such as 2027-06-01T08:00:00Z",
        Type::Reference => "a record's id",
        Type::Object | Type::Json => "an object",
    }
    .to_owned()
}

fn check_bounds(field: &Field, value: &Value) -> Result<(), String> {
    let Some(units) = units(field.kind, value) else { return Ok(()) };
    let scaled = |bound: i64| bound.saturating_mul(scale(field.kind));
    match (field.min, field.max) {
        _ if field.positive && units <= 0 => Err("must be more than zero".into()),
        (Some(min), _) if units < scaled(min) => Err(format!("must be at least {min}")),
        (_, Some(max)) if units > scaled(max) => Err(format!("must be at most {max}")),
        _ => Ok(()),
    }
}

pub fn date(text: &str) -> Option<NaiveDate> {
    text.parse().ok().filter(|date: &NaiveDate| text.len() == 10 && (1000..=9999).contains(&date.year()))
}

pub fn time(text: &str) -> Option<Timestamp> {
    Timestamp::try_from(text.to_owned()).ok().filter(|time| (1000..=9999).contains(&time.date().year()))
}

/// How many of its stored units make one.
pub fn scale(kind: Type) -> i64 {
    match kind {
        Type::Money => 100,
        Type::Number => 1_000_000,
        _ => 1,
    }
}

/// Money is never rounded.
pub fn units(kind: Type, value: &Value) -> Option<i64> {
    let text = match value {
        _ if !kind.is_numeric() => return None,
        Value::String(text) if !text.contains('_') => text.trim().to_owned(),
        // JSON writes a millionth as 1e-6, which `Decimal` does not read.
        Value::Number(number) if kind == Type::Number && number.is_f64() => number.as_f64()?.to_string(),
        Value::Number(number) => number.to_string(),
        _ => return None,
    };
    let scaled = Decimal::from_str_exact(&text).ok()?.checked_mul(scale(kind).into())?;
    let whole = if kind == Type::Number { scaled.round() } else { Some(scaled).filter(Decimal::is_integer)? };
    whole.to_i64().filter(|units| units.unsigned_abs() <= LARGEST)
}

pub fn from_units(kind: Type, units: i128) -> Value {
    match kind {
        Type::Money => money(units).into(),
        Type::Number => (units as f64 / scale(kind) as f64).into(),
        _ => i64::try_from(units).map_or_else(|_| units.to_string().into(), Value::from),
    }
}

pub fn money(cents: i128) -> String {
    format!("{}{}.{:02}", if cents < 0 { "-" } else { "" }, cents.abs() / 100, cents.abs() % 100)
}

/// A checked value as its column holds it.
pub fn to_column(kind: Type, value: &Value) -> Arg {
    match kind {
        Type::Integer | Type::Number | Type::Money => units(kind, value).into(),
        Type::Datetime => value.as_str().and_then(time).into(),
        Type::Boolean => value.as_bool().into(),
        _ if kind.is_nested() => (!value.is_null()).then(|| value.to_string()).into(),
        _ => value.as_str().into(),
    }
}

/// Each record that a checked value refers to: where it does so, the entity, and the id.
pub fn references<'a>(field: &'a Field, value: &Value, path: &str, found: &mut Vec<(String, &'a str, Id)>) {
    let id_of = |value: &Value| Id::from_client(value.as_str().unwrap_or_default());
    match (value, &field.entity, &field.items) {
        (Value::Null, ..) => {}
        (_, Some(entity), _) => found.push((path.to_owned(), entity, id_of(value))),
        (Value::Array(items), _, Some(inner)) => {
            for (index, item) in items.iter().enumerate() {
                references(inner, item, &format!("{path}[{index}]"), found);
            }
        }
        _ => {
            for (name, inner) in &field.fields {
                let path = format!("{path}.{name}");
                match value["type"].as_str().and_then(|kind| inner.entity_by_type.get(kind)) {
                    Some(entity) => found.push((path, entity, id_of(&value[name]))),
                    None => references(inner, &value[name], &path, found),
                }
            }
        }
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn a_stored_number_reads_back_as_the_same_units() {
        for stored in [0, 1, -9, 10, 1_500_000, 99_999_999_999_999_i64] {
            assert_eq!(units(Type::Number, &from_units(Type::Number, stored.into())), Some(stored));
        }
    }
}
