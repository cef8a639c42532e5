//! The tools that each entity's declaration gives a model.

use serde_json::{Map, Value, json};

use super::Records;
use super::desk::Desk;
use super::listing::{self, Listing};
use super::order::{Done, Order, Outcome};
use super::personal::{self, PersonalValues};
use super::record::{CUSTOM_FIELDS, Record};
use super::selection::filter_columns;
use crate::access::Verb;
use crate::error::ApiError;
use crate::packs::values::invalid;
use crate::packs::{Catalog, Entity, Fields, Subject, Type, json_schema};
use crate::store::{Id, List};

const DEFAULT_LIMIT: u32 = 20;
const MOST_LIMIT: u32 = 100;
/// What a model has no use for.
const LEFT_OUT: [&str; 6] = ["tenant_id", "created_by", "updated_at", "updated_by", "deleted_by", "is_deleted"];

#[derive(Clone, Copy)]
pub struct Tool {
    pub entity: &'static Entity,
    pub operation: &'static str,
}

impl PartialEq for Tool {
    fn eq(&self, other: &Self) -> bool {
        (&self.entity.name, self.operation) == (&other.entity.name, other.operation)
    }
}

impl Tool {
    pub fn all(catalog: &'static Catalog) -> impl Iterator<Item = Self> {
        catalog.entities().flat_map(|entity| entity.tool_operations().map(move |operation| Self { entity, operation }))
    }

    pub fn name(&self) -> String {
        format!("{}_{}", self.entity.name, self.operation)
    }

    pub fn only_reads(&self) -> bool {
        matches!(self.operation, "list" | "get")
    }

    pub(super) fn takes_id(&self) -> bool {
        let action = self.entity.actions.get(self.operation);
        action.map_or(!matches!(self.operation, "list" | "create"), |action| action.on == Subject::Record)
    }

    pub fn description(&self) -> String {
        let Entity { name, description, actions, .. } = self.entity;
        match self.operation {
            "list" => format!("Find, count or sum {name}. {description}."),
            "get" => format!("Read one of {name}."),
            "create" => format!("Add to {name}. {description}."),
            "update" => format!("Change fields of one of {name}."),
            "delete" => format!("Delete one of {name}."),
            action => format!("{}.", actions.get(action).map_or("", |action| &action.description)),
        }
    }

    /// What its arguments are declared by.
    pub(super) fn fields(&self) -> &'static Fields {
        let entity = self.entity;
        entity.actions.get(self.operation).map_or(&entity.fields, |action| &action.arguments)
    }

    /// Without the id. REST takes the same.
    pub(super) fn input_schema(&self, custom: &Fields) -> Value {
        let is_new = self.operation == "create";
        let mut schema = match (self.operation, self.entity.actions.get(self.operation)) {
            (_, Some(action)) => return json_schema::object(&action.arguments, true),
            ("list", _) => return list_schema(self.entity, custom),
            ("get" | "delete", _) => return json_schema::object([], true),
            _ => json_schema::object(
                self.entity.fields.iter().filter(|(_, field)| !field.managed && (is_new || !field.fixed)),
                is_new,
            ),
        };
        if !custom.is_empty() {
            schema["properties"][CUSTOM_FIELDS] = json_schema::object(custom, is_new);
        }
        if let Some(required) =
            schema["required"].as_array_mut().filter(|_| is_new && custom.values().any(|field| field.required))
        {
            required.push(CUSTOM_FIELDS.into());
        }
        schema
    }

    /// Without amounts, what is encrypted, or what is not declared.
    pub fn for_audit(&self, arguments: &Map<String, Value>) -> Map<String, Value> {
        personal::for_audit(self.fields(), arguments.clone())
    }

    pub fn parameters(&self, desk: &Desk) -> Value {
        let mut schema = self.input_schema(desk.custom_fields(self.entity));
        if let Some(required) = schema["required"].as_array_mut().filter(|_| self.takes_id()) {
            required.push("id".into());
            schema["properties"]["id"] = json!({"type": "string"});
        }
        schema
    }
}

fn list_schema(entity: &'static Entity, custom: &Fields) -> Value {
    let mut properties = Map::new();
    properties.insert("q".into(), json!({"type": "string", "description": "Words that its text fields must hold"}));
    let declared = || filter_columns(entity).filter(|column| entity.fields.contains_key(&column.outer));
    for column in declared() {
        let (key, kind, schema) = (&column.key, column.field.kind, json_schema::of(&column.field));
        if column.is_comparable() && (kind.is_time() || kind.is_numeric()) {
            properties.extend(["gte", "lte"].map(|bound| (format!("{key}__{bound}"), schema.clone())));
            let may_be_empty = kind.is_time() && !column.field.always_has_value();
            properties.extend(may_be_empty.then(|| (format!("{key}__null"), json!({"type": "boolean"}))));
        } else if key == "status" {
            properties.insert(format!("{key}__in"), json!({"type": "array", "items": schema}));
        } else {
            properties.insert(key.clone(), schema);
        }
    }
    properties.extend(custom.iter().map(|(key, field)| (format!("custom__{key}"), json_schema::of(field))));
    for name in ["sum", "group_by"] {
        let fits = |kind: Type| match name {
            "sum" => kind.is_numeric(),
            _ => matches!(kind, Type::Enum | Type::Reference | Type::String | Type::Date),
        };
        let keys = Vec::from_iter(
            declared().filter(|column| column.is_comparable() && fits(column.field.kind)).map(|column| &column.key),
        );
        properties.extend((!keys.is_empty()).then(|| (name.to_owned(), json!({"type": "string", "enum": keys}))));
    }
    properties.insert("sort".into(), json!({"type": "string", "description": "A field, after a minus to descend"}));
    properties.insert("limit".into(), json!({"type": "integer", "minimum": 1, "maximum": MOST_LIMIT}));
    properties.insert("after".into(), json!({"type": "string", "description": "The last id of the page before"}));
    json!({"type": "object", "properties": properties, "required": []})
}

impl Desk {
    pub fn tools(&self) -> Vec<Tool> {
        let readable = self.readable_names();
        let may_write = |tool: &Tool| {
            let verb = if tool.operation == "delete" { Verb::Delete } else { Verb::Write };
            self.may(tool.entity, &tool.entity.permission(verb))
                && self.authorise(&tool.entity.name, tool.operation).is_ok()
        };
        Tool::all(self.catalog)
            .filter(|tool| readable.contains(&tool.entity.name.as_str()) && (tool.only_reads() || may_write(tool)))
            .collect()
    }
}

impl Records {
    /// Adds the personal values in the result to `personal`.
    pub async fn run_tool(
        &self,
        desk: &Desk,
        tool: Tool,
        mut arguments: Map<String, Value>,
        personal: &mut PersonalValues,
    ) -> Result<Value, ApiError> {
        let entity = match tool.only_reads() {
            true => desk.entity(&tool.entity.name, Verb::Read)?,
            false => desk.authorise(&tool.entity.name, tool.operation)?.0,
        };
        let id = tool.takes_id().then(|| arguments.shift_remove("id").and_then(|id| id.as_str().map(Id::from_client)));
        let id = id.map(|id| id.ok_or_else(|| invalid("id", "is required"))).transpose()?;
        if !tool.only_reads() {
            arguments.retain(|_, value| !personal::is_withheld(value));
            return match self.submit(desk, Order::new(&entity.name, tool.operation, id, arguments)?).await? {
                Outcome::Done(Done::Record(record)) => Ok(show(desk, vec![*record], personal).await?.pop().into()),
                Outcome::Done(Done::Report(report)) => Ok(report),
                Outcome::Waiting(approval) => Ok(
                    json!({"status": "pending_approval", "approval_id": approval.id, "entity_id": approval.entity_id}),
                ),
            };
        }
        // Models fill the parameters that they do not need with these.
        arguments.retain(|_, value| !value.is_null() && *value != "" && *value != json!([]));
        arguments.entry("limit").or_insert(DEFAULT_LIMIT.into());
        let mut listing = Listing::parse(desk, entity, arguments)?;
        listing.limit = listing.limit.min(MOST_LIMIT);
        if let Some(id) = id {
            return Ok(show(desk, vec![listing.one(desk.db(), id).await?], personal).await?.pop().into());
        }
        let (mut result, List { data, has_more }) = (listing.totals(desk.db()).await?, listing.page(desk.db()).await?);
        result.extend([
            ("data".to_owned(), show(desk, data, personal).await?.into()),
            ("has_more".to_owned(), has_more.into()),
        ]);
        Ok(result.into())
    }
}

async fn show(desk: &Desk, records: Vec<Record>, personal: &mut PersonalValues) -> Result<Vec<Value>, ApiError> {
    let referents = listing::referents(desk, &records).await?;
    let show = |(mut record, mut referents): (Record, listing::Referents)| {
        for (_, other) in &mut referents {
            other.fields.retain(|name, _| other.entity.label.as_ref() == Some(name));
            personal::for_model(other, personal);
        }
        personal::for_model(&mut record, personal);
        let mut json = listing::labelled(&record, &referents);
        if let Some(fields) = json.as_object_mut() {
            fields.retain(|name, value| !value.is_null() && *value != json!({}) && !LEFT_OUT.contains(&name.as_str()));
        }
        json
    };
    Ok(records.into_iter().zip(referents).map(show).collect())
}
