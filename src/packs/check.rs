//! What a declaration must keep to. Its names become SQL, routes and tools, so none but plain ones pass.

use anyhow::{Context, Result, ensure};
use serde_json::{Map, Value};

use super::{Action, Entity, Field, Pack, Subject, Type, values};
use crate::access::{Permission, Verb, is_plain_name, is_snake_case};

/// The changes that every entity has, besides its actions.
pub const WRITES: [&str; 4] = ["create", "update", "delete", "restore"];
const OTHER_OPERATIONS: [&str; 6] = ["list", "get", "import", "export", "erase", "summary"];
/// What a record says of itself.
pub const OWN_FIELDS: [&str; 10] = [
    "id",
    "tenant_id",
    "version",
    "created_at",
    "created_by",
    "updated_at",
    "updated_by",
    "deleted_at",
    "deleted_by",
    "is_deleted",
];
const PARAMETERS: [&str; 12] = [
    "custom_fields",
    "custom",
    "search_words",
    "q",
    "sort",
    "order",
    "limit",
    "after",
    "deleted",
    "sum",
    "group_by",
    "expand",
];
/// The audit trail and permissions already use these.
const TAKEN_ENTITIES: [&str; 14] = [
    "document",
    "user",
    "request",
    "search",
    "tenant",
    "role",
    "approval",
    "tool_call",
    "auth",
    "session",
    "conversation",
    "erasure",
    "export",
    "legal_hold",
];

pub fn pack(pack: &Pack) -> Result<()> {
    name(&pack.name)?;
    ensure!(!pack.entities.is_empty(), "it has no entities");
    for (name, declared) in &pack.entities {
        entity(pack, declared).with_context(|| format!("entities.{name}"))?;
    }
    Ok(())
}

fn name(name: &str) -> Result<()> {
    ensure!(is_plain_name(name), "the name {name:?} must be up to 30 lower-case letters, digits or single `_`");
    Ok(())
}

/// PostgreSQL cuts a longer name short, with what is added to it for a column or a constraint.
fn field_name(name: &str) -> Result<()> {
    ensure!(
        name.len() <= 48 && is_snake_case(name),
        "the name {name:?} must be up to 48 lower-case letters, digits or single `_`"
    );
    Ok(())
}

fn entity(pack: &Pack, entity: &Entity) -> Result<()> {
    name(&entity.name)?;
    ensure!(!TAKEN_ENTITIES.contains(&entity.name.as_str()), "that name is taken");
    for (own, declared) in &entity.fields {
        let is_taken = OWN_FIELDS.iter().chain(&PARAMETERS).any(|taken| taken == own);
        ensure!(!is_taken && !own.starts_with("sealed_") && !own.ends_with("_index"), "the name `{own}` is taken");
        field_name(own).and_then(|()| field(pack, declared, true)).with_context(|| format!("fields.{own}"))?;
        let is_time = |name: &String| entity.fields.get(name).is_some_and(|other| other.kind == declared.kind);
        ensure!(
            declared.not_before.as_ref().is_none_or(|other| declared.kind.is_time() && is_time(other)),
            "fields.{own}: not_before must name another date or datetime"
        );
    }
    entity.columns.iter().try_for_each(|column| field_name(&column.key.replace("__", "_")))?;
    let has_column = |key: &String| entity.columns.iter().any(|column| column.is_filter() && column.key == *key);
    for key in entity.indexes.iter().flatten().chain(&entity.label) {
        ensure!(has_column(key), "`{key}` is not a field that can be a label or be indexed");
    }
    for operation in &entity.approval {
        let exists = WRITES.contains(&operation.as_str()) || entity.actions.contains_key(operation);
        ensure!(exists, "approval: `{operation}` is neither a write nor an action");
    }
    statuses(entity, &entity.frozen_in).context("frozen_in")?;
    for (own, declared) in &entity.actions {
        ensure!(!WRITES.iter().chain(&OTHER_OPERATIONS).any(|taken| taken == own), "the name `{own}` is taken");
        name(own).and_then(|()| action(pack, entity, declared)).with_context(|| format!("actions.{own}"))?;
    }
    Ok(())
}

fn field(pack: &Pack, declared: &Field, is_outermost: bool) -> Result<()> {
    let (kind, sealed) = (declared.kind, declared.is_sealed());
    ensure!((kind == Type::Enum) != declared.values.is_empty(), "an enum, and only an enum, has `values`");
    let is_word = |value: &String| value.chars().all(|letter| letter.is_alphanumeric() || "_- ".contains(letter));
    ensure!(declared.values.iter().all(is_word), "values can hold letters, digits, spaces, `_` and `-`");
    ensure!((kind == Type::Reference) == declared.entity.is_some(), "a reference, and only that, has `entity`");
    ensure!((kind == Type::List) == declared.items.is_some(), "a list, and only a list, has `items`");
    ensure!(kind == Type::Object || declared.fields.is_empty(), "only an object has `fields`");
    let has_bounds = declared.positive || declared.min.or(declared.max).is_some();
    ensure!(kind.is_numeric() || !has_bounds, "only a number has `min`, `max` or `positive`");
    ensure!(
        is_outermost || !(sealed || declared.unique),
        "`class`, `encrypted` and `unique` go on an entity's own field"
    );
    ensure!(!declared.unique || !(kind.is_nested() || kind == Type::Text), "this type cannot be unique");
    ensure!(declared.entity_by_type.is_empty() || !is_outermost, "`entity_by_type` goes on a field of an object");
    ensure!(!declared.erased_with || (kind == Type::Reference && is_outermost), "`erased_with` goes on a reference");
    ensure!(!(declared.managed && declared.required), "a managed field needs a default, not `required`");
    for target in declared.targets() {
        ensure!(pack.entities.contains_key(target), "this pack has no entity `{target}`");
        ensure!(!sealed, "a reference cannot be encrypted");
    }
    if let Some(default) = declared.default.clone().filter(|_| !declared.defaults_to_now()) {
        ensure!(!values::one(declared, default, "default")?.is_null(), "default: cannot be empty");
    }
    declared.fields.keys().try_for_each(|inner| name(inner))?;
    declared.nested().try_for_each(|inner| field(pack, inner, false))
}

fn statuses(entity: &Entity, named: &[String]) -> Result<()> {
    let known = entity.fields.get("status").map(|status| status.values.as_slice()).unwrap_or_default();
    let unknown = named.iter().find(|status| !known.contains(status));
    unknown.map_or(Ok(()), |status| anyhow::bail!("`{status}` is not a value of the field `status`"))
}

fn action(pack: &Pack, entity: &Entity, action: &Action) -> Result<()> {
    let needs_rust = action.on == Subject::Collection || action.file.is_some();
    ensure!(pack.is_built_in() || !needs_rust, "only a built-in pack has actions on a collection or a file");
    statuses(entity, &action.from).context("from")?;
    let sequels = || action.delivered.iter().chain(&action.undelivered);
    for set in sequels().map(|sequel| &sequel.set).chain([&action.set]) {
        values::some(&entity.fields, Map::<String, Value>::clone(set), "set.")?;
    }
    for event in sequels().flat_map(|sequel| &sequel.event).chain(&action.event) {
        let is_plain =
            event.split_once('.').is_some_and(|(subject, what)| is_plain_name(subject) && is_plain_name(what));
        ensure!(is_plain, "an event is named like `loan.returned`");
        ensure!(!["hil.", "config.", "quota."].iter().any(|own| event.starts_with(own)), "the event {event} is taken");
    }
    for (own, argument) in &action.arguments {
        ensure!(!OWN_FIELDS.contains(&own.as_str()), "arguments: the name `{own}` is taken");
        name(own).and_then(|()| field(pack, argument, true)).with_context(|| format!("arguments.{own}"))?;
    }
    let is_own = |needed: &Permission| {
        pack.entities.values().any(|entity| Verb::ALL.iter().any(|&verb| entity.permission(verb) == *needed))
    };
    ensure!(action.needs.iter().all(is_own), "needs: only permissions on this pack's entities can be named");
    let calls = !action.integrations.is_empty();
    ensure!(calls || (action.path.is_none() && sequels().next().is_none()), "it names no integration to deliver to");
    ensure!(
        pack.is_built_in() || action.integrations.iter().all(|channel| channel.is_callable()),
        "integrations: erp, bank or chat"
    );
    Ok(())
}
