//! The OpenAPI paths and schemas of the entities that packs declare.

use serde_json::{Map, Value, json};

use super::record::CUSTOM_FIELDS;
use super::tools::Tool;
use crate::packs::{Catalog, Entity, Field, Fields, Type, json_schema};
use crate::store::Page;

pub fn paths_and_schemas(catalog: &'static Catalog) -> (Value, Map<String, Value>) {
    let (mut paths, mut schemas) = (json!({}), Map::new());
    for tool in Tool::all(catalog) {
        let (base, id) = (format!("/v1/entities/{}", tool.entity.name), if tool.takes_id() { "/{id}" } else { "" });
        let (method, tail) = match tool.operation {
            "list" | "get" => ("get", String::new()),
            "create" => ("post", String::new()),
            "update" => ("patch", String::new()),
            "delete" => ("delete", String::new()),
            action => ("post", format!("/{action}")),
        };
        paths[format!("{base}{id}{tail}")][method] = operation(tool);
        let like = |name: &str, summary: &str, content: Value| {
            let mut other = operation(tool);
            (other["operationId"], other["summary"]) = (format!("{}_{name}", tool.entity.name).into(), summary.into());
            other["responses"]["200"]["content"] = content;
            other
        };
        let object = || as_json(json!({"type": "object"}));
        match tool.operation {
            "list" => {
                paths[format!("{base}/summary")]["get"] = like("summary", "Count and sum them.", object());
                paths[format!("{base}/export")]["get"] =
                    like("export", "Download them as CSV.", json!({"text/csv": {}}));
                schemas.insert(tool.entity.name.clone(), record_schema(tool.entity));
            }
            "create" => {
                let mut import = like("import", "Add them from CSV or XLSX.", object());
                let form = json!({"file": {"type": "string", "format": "binary"}, "dry_run": {"type": "boolean"}});
                import["requestBody"]["content"] = json!({"multipart/form-data": {"schema": {"type": "object", "properties": form, "required": ["file"]}}});
                paths[format!("{base}/import")]["post"] = import;
            }
            "delete" => {
                paths[format!("{base}/{{id}}/restore")]["post"] =
                    like("restore", "Undo its deletion.", as_json(reference(tool.entity)))
            }
            _ => {}
        }
    }
    (paths, schemas)
}

fn as_json(schema: Value) -> Value {
    json!({"application/json": {"schema": schema}})
}

fn reference(entity: &Entity) -> Value {
    json!({"$ref": format!("#/components/schemas/{}", entity.name)})
}

fn operation(tool: Tool) -> Value {
    let mut input = tool.input_schema(&Fields::new());
    let mut parameters = Vec::from_iter(
        tool.takes_id().then(|| json!({"name": "id", "in": "path", "required": true, "schema": {"type": "string"}})),
    );
    let reply = match tool.operation {
        "list" => {
            for filter in input["properties"].as_object_mut().into_iter().flat_map(Map::values_mut) {
                // A filter may go past what a field can hold, and find nothing.
                filter.as_object_mut().into_iter().for_each(|own| own.retain(|name, _| !name.ends_with("imum")));
            }
            input["properties"]["limit"] = json!({"type": "integer", "minimum": 1, "maximum": Page::MAX_LIMIT});
            let filters = input["properties"].as_object().into_iter().flatten();
            parameters.extend(
                filters.map(|(name, schema)| json!({"name": name, "in": "query", "explode": false, "schema": schema})),
            );
            json!({"type": "object", "properties": {"data": {"type": "array", "items": reference(tool.entity)}, "has_more": {"type": "boolean"}}})
        }
        _ if tool.takes_id() || tool.operation == "create" => reference(tool.entity),
        _ => json!({"type": "object"}),
    };
    let mut operation = json!({
        "operationId": tool.name(), "summary": tool.description(), "tags": [tool.entity.name], "parameters": parameters,
        "responses": {"200": {"description": "Done", "content": as_json(reply)}},
    });
    if !tool.only_reads() {
        operation["responses"]["202"] = json!({"description": "It waits for this approval"});
    }
    if !tool.only_reads() && tool.operation != "delete" {
        allow_other_spellings(&mut input, tool.fields());
        allow_when_optional(&mut input, &[json!({"type": "null"}), json!({"type": "string", "pattern": r"^\s*$"})]);
        operation["requestBody"] = json!({"content": as_json(input)});
    }
    operation
}

/// A tool's schema has one form for each value, to keep it short for a model.
fn allow_other_spellings(object: &mut Value, fields: &Fields) {
    for (name, schema) in object.get_mut("properties").and_then(Value::as_object_mut).into_iter().flatten() {
        if let Some(field) = fields.get(name) {
            allow_other_spelling(schema, field);
        }
    }
}

fn allow_other_spelling(schema: &mut Value, field: &Field) {
    allow_other_spellings(schema, &field.fields);
    if let (Some(items), Some(item)) = (schema.get_mut("items"), &field.items) {
        allow_other_spelling(items, item);
    }
    let other = match field.kind {
        Type::Date => json!({"type": "string", "format": "date-time"}),
        Type::Datetime => json!({"type": "string", "format": "date"}),
        Type::Money => json!({"type": "number"}),
        _ => return,
    };
    *schema = json!({"anyOf": [schema, other]});
}

fn allow_when_optional(schema: &mut Value, blanks: &[Value]) {
    let required = schema["required"].as_array().cloned().unwrap_or_default();
    for (name, field) in schema.get_mut("properties").and_then(Value::as_object_mut).into_iter().flatten() {
        allow_when_optional(field, blanks);
        if !required.contains(&json!(name)) {
            let forms = field["anyOf"].as_array().cloned().unwrap_or_else(|| vec![field.take()]);
            *field = json!({"anyOf": ([&forms, blanks].concat())});
        }
    }
    schema.get_mut("items").into_iter().for_each(|item| allow_when_optional(item, blanks));
}

fn record_schema(entity: &Entity) -> Value {
    let mut properties =
        json!({"id": {"type": "string"}, "version": {"type": "integer"}, "is_deleted": {"type": "boolean"}});
    properties[CUSTOM_FIELDS] = json!({"type": "object"});
    for (name, field) in &entity.fields {
        let mut schema = json_schema::of(field);
        allow_when_optional(&mut schema, &[json!({"type": "null"})]);
        properties[name] = if field.always_has_value() { schema } else { json!({"anyOf": [schema, {"type": "null"}]}) };
    }
    for name in ["created", "updated", "deleted"].iter().flat_map(|what| [format!("{what}_at"), format!("{what}_by")]) {
        properties[name] = json!({"type": ["string", "null"]});
    }
    json!({"type": "object", "description": entity.description, "properties": properties})
}
