//! Creating, changing, deleting and restoring a record, under its declaration and its pack's own rules.

use serde_json::{Map, Value, json};

use super::record::{CUSTOM_FIELDS, Record};
use super::selection::Selection;
use super::work::Work;
use super::{equipment, finance};
use crate::error::ApiError;
use crate::packs::values::{self, invalid};
use crate::packs::{Entity, Fields, OWN_FIELDS, Role};

const SET_BY_ACTIONS: &str = "is set only by actions";

pub async fn create(
    work: &mut Work<'_>,
    entity: &'static Entity,
    custom: &Fields,
    mut given: Map<String, Value>,
) -> Result<Record, ApiError> {
    let given_custom = take_custom(&mut given)?;
    let mut record = work.draft(&entity.name, given.into())?;
    for (name, field) in entity.fields.iter().filter(|(_, field)| field.managed) {
        if record[name] != values::one(field, field.default.clone().unwrap_or_default(), name)? {
            return Err(invalid(name, SET_BY_ACTIONS));
        }
    }
    let mut own = values::whole(custom, given_custom, "custom_fields.")?;
    own.retain(|_, value| !value.is_null());
    record.set(CUSTOM_FIELDS, own);
    check_and_save(work, &mut record, "create").await?;
    Ok(record)
}

/// A record that was read can be sent back whole, with some fields changed.
pub async fn update(
    work: &mut Work<'_>,
    record: &mut Record,
    custom: &Fields,
    mut given: Map<String, Value>,
) -> Result<(), ApiError> {
    let (entity, status) = (record.entity, record.status().to_owned());
    given.retain(|name, _| !OWN_FIELDS.contains(&name.as_str()));
    let (mut own, mut given_custom) =
        (record[CUSTOM_FIELDS].as_object().cloned().unwrap_or_default(), take_custom(&mut given)?);
    // A custom field that has been removed keeps its values, and each can be cleared.
    given_custom.retain(|key, value| own.get(key) != Some(value));
    given_custom.retain(|key, value| {
        let was_cleared = value.is_null() && !custom.contains_key(key) && own.shift_remove(key).is_some();
        !was_cleared
    });
    own.extend(values::some(custom, given_custom, "custom_fields.")?);
    own.retain(|_, value| !value.is_null());

    record.set_all(&values::some(&entity.fields, given, "")?);
    for (name, field) in entity.fields.iter().filter(|(name, _)| record.has_changed(name)) {
        if field.managed || field.fixed {
            return Err(invalid(name, if field.managed { SET_BY_ACTIONS } else { "cannot change" }));
        }
        if entity.frozen_in.contains(&status) {
            return Err(ApiError::conflict(format_args!("{name}: cannot change while the status is {status}")));
        }
    }
    record.set(CUSTOM_FIELDS, own);
    if record.was.is_empty() { Ok(()) } else { check_and_save(work, record, "update").await }
}

fn take_custom(given: &mut Map<String, Value>) -> Result<Map<String, Value>, ApiError> {
    match given.shift_remove(CUSTOM_FIELDS) {
        None | Some(Value::Null) => Ok(Map::new()),
        Some(Value::Object(custom)) => Ok(custom),
        Some(_) => Err(invalid(CUSTOM_FIELDS, "expected an object")),
    }
}

pub async fn delete(
    work: &mut Work<'_>,
    record: &mut Record,
    others: impl Iterator<Item = &'static Entity>,
) -> Result<(), ApiError> {
    // History may go on naming what is gone.
    for other in others.filter(|other| !other.history) {
        let refers = |field: &crate::packs::Field| field.targets().contains(&record.entity.name.as_str());
        for column in other.columns.iter().filter(|column| column.role == Role::Plain && refers(&column.field)) {
            let (mut selection, name) = (Selection::of(work.db(), other), column.quoted());
            let (id, is_nested) = (selection.bind(record.id), column.field.kind.is_nested());
            let refers = if is_nested { format!("{name} LIKE '%' || {id} || '%'") } else { format!("{name} = {id}") };
            selection.and(format_args!("id <> {id} AND {refers}"));
            if let count @ 1.. = work.count(selection).await? {
                return Err(ApiError::conflict(format_args!(
                    "{count} of {} still refer to it in {}",
                    other.name, column.key
                )));
            }
        }
    }
    equipment::check_deletion(work, record).await?;
    record.deleted = Some(work.stamp());
    work.save(record, "delete");
    Ok(())
}

pub async fn restore(work: &mut Work<'_>, record: &mut Record) -> Result<(), ApiError> {
    if record.deleted.take().is_none() {
        return Err(ApiError::conflict("the record is not deleted"));
    }
    if !record.entity.history {
        let checked = check_references(work, &record.entity.fields, &record.fields, |_| true).await;
        checked.map_err(|error| if error.is_the_servers_fault() { error } else { ApiError::conflict(error) })?;
    }
    work.save(record, "restore");
    Ok(())
}

pub async fn check_and_save(work: &mut Work<'_>, record: &mut Record, action: &'static str) -> Result<(), ApiError> {
    let entity = record.entity;
    check_references(work, &entity.fields, &record.fields, |name| record.has_changed(name)).await?;
    match entity.pack.as_str() {
        "equipment" => equipment::apply_rules(work, record, action).await?,
        "finance" => finance::apply_rules(work, record, action).await?,
        _ => {}
    }
    for (name, earlier) in entity.fields.iter().filter_map(|(name, field)| Some((name, field.not_before.as_ref()?))) {
        let moment = |name: &str| record.time(name).or(record.date(name).map(crate::store::Timestamp::start_of));
        if moment(name).zip(moment(earlier)).is_some_and(|(own, earlier)| own < earlier) {
            return Err(invalid(name, format_args!("cannot be before {earlier}")));
        }
    }
    work.save(record, action);
    Ok(())
}

pub async fn check_references(
    work: &mut Work<'_>,
    fields: &Fields,
    given: &Map<String, Value>,
    is_checked: impl Fn(&str) -> bool,
) -> Result<(), ApiError> {
    let mut references = Vec::new();
    for (name, field) in fields.iter().filter(|(name, _)| is_checked(name)) {
        values::references(field, given.get(name).unwrap_or(&json!(null)), name, &mut references);
    }
    for (path, entity, id) in references {
        if work.live(entity, Some(id)).await?.is_none() {
            return Err(invalid(&path, format_args!("no such record in {entity}")));
        }
    }
    Ok(())
}
