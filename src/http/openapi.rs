//! `/openapi.json`, made from the router and the packs.

use std::sync::{Arc, OnceLock};

use axum::http::header;
use axum::response::IntoResponse;
use bytes::Bytes;
use serde_json::{Value, json};

use super::front_door::Gate;
use crate::packs::Catalog;
use crate::records;
use crate::routing::{Operation, Routes, Schemas};

pub fn described(routes: Routes, catalog: &'static Catalog) -> Routes {
    let (operations, text) = (Arc::<OnceLock<Vec<Operation>>>::default(), Arc::<OnceLock<Bytes>>::default());
    let listed = Arc::clone(&operations);
    let serve = move || {
        let text = text.get_or_init(|| document(listed.get().map_or(&[], Vec::as_slice), catalog).to_string().into());
        std::future::ready(([(header::CONTENT_TYPE, "application/json")], text.clone()).into_response())
    };
    let routes = routes.get("/openapi.json", serve, "This description of the API").also(|about| about.gives::<Value>());
    operations.get_or_init(|| routes.operations().to_vec());
    routes
}

fn document(operations: &[Operation], catalog: &'static Catalog) -> Value {
    let (mut paths, mut schemas) = (json!({}), Schemas::default());
    for operation in operations {
        let path = operation.path.replace("{*", "{");
        let mut described = operation.describe(&mut schemas);
        let words =
            path.split(|letter: char| !letter.is_ascii_alphanumeric()).filter(|word| !["", "v1"].contains(word));
        described["operationId"] = Vec::from_iter([operation.method].into_iter().chain(words)).join("_").into();
        described["tags"] = json!([tag(&path)]);
        paths[path][operation.method] = described;
    }
    let (of_packs, mut named) = records::paths_and_schemas(catalog);
    named.extend(schemas.into_named());
    named.insert("Error".into(), error_schema());
    if let (Value::Object(paths), Value::Object(of_packs)) = (&mut paths, of_packs) {
        paths.extend(of_packs);
        for (path, methods) in paths {
            for operation in methods.as_object_mut().into_iter().flat_map(|methods| methods.values_mut()) {
                operation["security"] = security(path);
                operation["responses"]["default"] = json!({"$ref": "#/components/responses/Error"});
            }
        }
    }
    let bearer = |description| json!({"type": "http", "scheme": "bearer", "description": description});
    let error = json!({"application/json": {"schema": {"$ref": "#/components/schemas/Error"}}});
    json!({
        "openapi": "3.1.0",
        "info": {"title": "Portaria", "version": env!("CARGO_PKG_VERSION"), "description": env!("CARGO_PKG_DESCRIPTION")},
        "paths": paths,
        "components": {
            "schemas": named,
            "responses": {"Error": {"description": "Refused or failed", "content": error}},
            "securitySchemes": {
                "key": bearer("An API key, a session's access token, or a token of a trusted issuer"),
                "root_key": bearer("The operator's root key"),
            },
        },
    })
}

fn tag(path: &str) -> &str {
    match path.split('/').collect::<Vec<_>>()[..] {
        [_, "v1", subject, ..] | [_, subject @ ("admin" | "auth" | "mcp" | "webhooks"), ..] => subject,
        _ => "server",
    }
}

fn security(path: &str) -> Value {
    match Gate::of(path) {
        Gate::Tenant => json!([{"key": []}]),
        Gate::Operator => json!([{"root_key": []}]),
        Gate::Open => json!([]),
    }
}

fn error_schema() -> Value {
    let text = json!({"type": "string"});
    let error = json!({
        "type": "object",
        "properties": {"message": text, "type": text, "code": text, "param": {"type": "null"}},
        "required": ["message", "type", "code"],
    });
    json!({"type": "object", "properties": {"error": error}, "required": ["error"]})
}
