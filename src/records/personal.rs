//! Keeps the personal fields of records out of the audit trail and away from models.

use serde_json::{Map, Value};

use super::record::{CUSTOM_FIELDS, Record};
use crate::knowledge::words;
use crate::packs::{Catalog, Entity, Field, Fields, Role, Type};
use crate::pii::{ERASED, Kind};
use crate::store::{StoreError, TenantDb};

pub type PersonalValues = Vec<(Kind, String)>;

const HIDDEN: &str = "[HIDDEN]";
/// Outside these, a value cannot be found again in a text, so it cannot be masked.
const MASKABLE_BYTES: std::ops::RangeFrom<usize> = 3..;
const MASKABLE_WORDS: std::ops::RangeInclusive<usize> = 1..=8;

/// The kind of a personal field whose values no detector can be sure of by their shape.
fn known_kind(field: &Field) -> Option<Kind> {
    let is_vague = |kind: &Kind| matches!(kind, Kind::Name | Kind::PersonalId | Kind::Phone | Kind::Address);
    field.masked_kind().filter(|kind| field.kind == Type::String && is_vague(kind))
}

pub(super) fn names_people(entity: &Entity, changed: &Map<String, Value>) -> bool {
    changed.keys().filter_map(|name| entity.fields.get(name)).any(|field| known_kind(field).is_some())
}

/// The tenant's people, to be masked wherever they are named.
pub async fn personal_values(catalog: &Catalog, db: &TenantDb) -> Result<PersonalValues, StoreError> {
    let mut values = Vec::new();
    for install in db.query("SELECT plugin FROM plugin_installs WHERE tenant_id = $1").all().await? {
        for entity in
            catalog.pack(&install.get::<String>("plugin")?).into_iter().flat_map(|pack| pack.entities.values())
        {
            for column in entity.columns.iter().filter(|column| column.role == Role::Sealed) {
                let Some(kind) = known_kind(&column.field) else { continue };
                let (name, table) = (column.quoted(), entity.table());
                for row in db
                    .query(format!("SELECT id, {name} FROM {table} WHERE tenant_id = $1 AND {name} IS NOT NULL"))
                    .all()
                    .await?
                {
                    let value: String = db.open_json(&row, &column.name, row.get("id")?)?;
                    values.extend((!value.starts_with(ERASED)).then_some((kind, value)));
                }
            }
        }
    }
    Ok(values)
}

/// The trail cannot be erased, so it says that such a field changed and not to what.
pub(super) fn for_audit(declared: &Fields, mut given: Map<String, Value>) -> Map<String, Value> {
    const HARMLESS: [&str; 9] = ["id", "version", "is_deleted", "limit", "after", "sort", "sum", "group_by", "deleted"];
    for (name, value) in &mut given {
        match (declared.get(name.split("__").next().unwrap_or_default()), &mut *value) {
            (Some(field), _) => hide(field, value),
            (None, Value::Object(custom)) if name == CUSTOM_FIELDS => {
                custom.values_mut().for_each(|value| *value = HIDDEN.into())
            }
            (None, _) if HARMLESS.contains(&name.as_str()) => {}
            (None, _) => *value = HIDDEN.into(),
        }
    }
    given
}

fn hide(field: &Field, value: &mut Value) {
    match (field.masked_kind(), &mut *value) {
        (_, Value::Null) => {}
        (Some(kind), _) => *value = format!("[{}]", kind.label()).into(),
        _ if field.is_sealed() => *value = HIDDEN.into(),
        (_, Value::Array(items)) => {
            field.items.iter().for_each(|inner| items.iter_mut().for_each(|item| hide(inner, item)))
        }
        (_, Value::Object(object)) => {
            for (name, inner) in &field.fields {
                object.get_mut(name).into_iter().for_each(|value| hide(inner, value));
            }
        }
        _ => {}
    }
}

/// Lists the record's personal values for masking, and withholds those that could not be masked.
pub(super) fn for_model(record: &mut Record, found: &mut PersonalValues) {
    for (name, field) in record.entity.fields.iter().filter(|(_, field)| field.class.is_some()) {
        let (Some(kind), Some(value)) = (field.masked_kind(), record.fields.get_mut(name)) else { continue };
        let text = value.as_str().unwrap_or_default();
        if field.kind != Type::Text
            && MASKABLE_BYTES.contains(&text.len())
            && MASKABLE_WORDS.contains(&words(text).count())
        {
            found.push((kind, text.to_owned()));
        } else if !value.is_null() {
            *value = HIDDEN.into();
        }
    }
}

/// Whether a model has sent back what it was shown in place of a value.
pub(super) fn is_withheld(value: &Value) -> bool {
    value == HIDDEN
}
