//! One OpenAPI operation, while it is being put together.

use schemars::generate::SchemaSettings;
use schemars::transform::{RecursiveTransform, Transform};
use schemars::{JsonSchema, Schema, SchemaGenerator};
use serde_json::{Map, Value, json};

use super::Operation;

/// Gives a type with its own way of reading or writing a schema to match.
macro_rules! schema_as {
    ($kind:ty, $schema:tt) => {
        impl schemars::JsonSchema for $kind {
            fn inline_schema() -> bool {
                true
            }

            fn schema_name() -> std::borrow::Cow<'static, str> {
                stringify!($kind).into()
            }

            fn json_schema(_: &mut schemars::SchemaGenerator) -> schemars::Schema {
                schemars::json_schema!($schema)
            }
        }
    };
}
pub(crate) use schema_as;

/// Replies are named and shared. Requests are written out in place, since few have a name that says much.
pub struct Schemas {
    requests: SchemaGenerator,
    replies: SchemaGenerator,
}

impl Default for Schemas {
    fn default() -> Self {
        let settings =
            || SchemaSettings::draft2020_12().with(|own| own.definitions_path = "/components/schemas".into());
        Self {
            requests: settings().for_deserialize().with(|own| own.inline_subschemas = true).into_generator(),
            replies: settings().for_serialize().into_generator(),
        }
    }
}

impl Schemas {
    pub fn into_named(mut self) -> Map<String, Value> {
        let mut named = self.replies.take_definitions(true);
        named.extend(self.requests.take_definitions(true));
        named
    }
}

pub struct Description<'a> {
    operation: Value,
    parameters: Vec<Value>,
    permissions: Vec<String>,
    schemas: &'a mut Schemas,
}

impl<'a> Description<'a> {
    pub(super) fn new(Operation { path, summary, .. }: &Operation, schemas: &'a mut Schemas) -> Self {
        let names = path.split('/').filter_map(|part| part.strip_prefix('{')?.strip_suffix('}'));
        let parameter = |name: &str| json!({"name": name.trim_start_matches('*'), "in": "path", "required": true, "schema": {"type": "string", "minLength": 1}});
        let operation = json!({"summary": summary, "responses": {"200": {"description": "Done"}}});
        Self { operation, parameters: names.map(parameter).collect(), permissions: Vec::new(), schemas }
    }

    pub(super) fn finish(mut self) -> Value {
        self.operation["parameters"] = self.parameters.into();
        self.operation["x-permissions"] = self.permissions.into();
        self.operation
    }

    pub fn needs(&mut self, permission: impl ToString) {
        self.permissions.push(permission.to_string());
    }

    pub fn request_schema<T: JsonSchema>(&mut self) -> Value {
        let mut schema = self.schemas.requests.subschema_for::<T>();
        // A set takes a repeated item without complaint.
        RecursiveTransform(|part: &mut Schema| drop(part.remove("uniqueItems"))).transform(&mut schema);
        schema.into()
    }

    pub fn reply_schema<T: JsonSchema>(&mut self) -> Value {
        self.schemas.replies.subschema_for::<T>().into()
    }

    /// Each field of `T` is a parameter.
    pub fn takes_query<T: JsonSchema>(&mut self) {
        let whole = self.request_schema::<T>();
        for (name, schema) in whole["properties"].as_object().into_iter().flatten() {
            let required = whole["required"].as_array().is_some_and(|names| names.contains(&json!(name)));
            self.parameters.retain(|parameter| parameter["name"] != **name || parameter["in"] != "query");
            self.parameters
                .push(json!({"name": name, "in": "query", "required": required, "schema": never_null(schema)}));
        }
    }

    pub fn takes_header(&mut self, name: &str, description: &str, schema: Value) {
        self.parameters.push(json!({"name": name, "in": "header", "description": description, "schema": schema}));
    }

    pub fn takes_json(&mut self, schema: Value, required: bool) {
        self.operation["requestBody"] =
            json!({"required": required, "content": {"application/json": {"schema": schema}}});
    }

    /// A form with a `file`, and these fields beside it.
    pub fn takes_file(&mut self, mut fields: Value, required: &[&str]) {
        fields["file"] = json!({"type": "string", "format": "binary"});
        let schema = json!({"type": "object", "properties": fields, "required": ([&["file"], required].concat())});
        self.operation["requestBody"]["required"] = true.into();
        self.operation["requestBody"]["content"]["multipart/form-data"] = json!({"schema": schema});
    }

    pub fn gives<T: JsonSchema>(&mut self) {
        let schema = self.reply_schema::<T>();
        self.gives_json(if schema == true { json!({"type": "object"}) } else { schema });
    }

    pub fn gives_json(&mut self, schema: Value) {
        self.operation["responses"]["200"]["content"]["application/json"] = json!({"schema": schema});
    }

    pub fn gives_any(&mut self, media_types: &[&str]) {
        for &media_type in media_types {
            self.operation["responses"]["200"]["content"][media_type] = json!({});
        }
    }

    /// Another way for it to answer, with the content described so far.
    pub fn may_answer(&mut self, status: &str, description: &str) {
        self.operation["responses"][status] = self.operation["responses"]["200"].clone();
        self.operation["responses"][status]["description"] = description.into();
    }
}

/// A query has no way to write null.
fn never_null(schema: &Value) -> Value {
    let mut schema = schema.clone();
    for keyword in ["type", "enum", "anyOf"] {
        if let Some(Value::Array(choices)) = schema.get_mut(keyword) {
            choices.retain(|choice| !choice.is_null() && choice != "null" && choice["type"] != "null");
        }
    }
    schema.as_object_mut().into_iter().for_each(|fields| fields.retain(|_, value| !value.is_null()));
    schema
}
