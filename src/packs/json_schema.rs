//! Fields as JSON Schema, for tools and OpenAPI.

use serde_json::{Map, Value, json};

use super::{Field, Type};

pub fn object<'a>(fields: impl IntoIterator<Item = (&'a String, &'a Field)>, lists_required: bool) -> Value {
    let (mut properties, mut required) = (Map::new(), Vec::new());
    for (name, field) in fields {
        properties.insert(name.clone(), of(field));
        required.extend((lists_required && field.required && field.default.is_none()).then_some(name));
    }
    json!({"type": "object", "properties": properties, "required": required})
}

pub fn of(field: &Field) -> Value {
    let mut schema = match field.kind {
        Type::String | Type::Text | Type::Email | Type::Cpf | Type::Cnpj | Type::Reference => json!({"type": "string"}),
        Type::Money => json!({"type": "string", "description": "A decimal with a point"}),
        Type::Integer => json!({"type": "integer"}),
        Type::Number => json!({"type": "number"}),
        Type::Boolean => json!({"type": "boolean"}),
        Type::Date => json!({"type": "string", "format": "date"}),
        Type::Datetime => json!({"type": "string", "format": "date-time"}),
        Type::Enum => json!({"type": "string", "enum": field.values}),
        Type::Object if field.fields.is_empty() => json!({"type": "object"}),
        Type::Object => object(&field.fields, true),
        Type::List => json!({"type": "array", "items": field.items.as_deref().map(of)}),
        Type::Json => json!({}),
    };
    let targets: Vec<_> = field.entity.iter().chain(field.entity_by_type.values()).map(String::as_str).collect();
    let refers = (!targets.is_empty()).then(|| format!("An id in {}", targets.join(" or ")));
    if let Some(description) = field.description.clone().or(refers) {
        schema["description"] = description.into();
    }
    for (name, bound) in [("minimum", field.min), ("maximum", field.max)] {
        if let Some(bound) = bound.filter(|_| field.kind != Type::Money) {
            schema[name] = bound.into();
        }
    }
    schema
}
