//! `/openapi.json`, made from the router and the packs.

use axum::Json;
use serde_json::{Value, json};

use crate::packs::Catalog;
use crate::records;
use crate::routing::{Operation, Routes};

const OWN: Operation = Operation { method: "get", path: "/openapi.json", summary: "This description of the API" };

pub fn described(routes: Routes, catalog: &'static Catalog) -> Routes {
    let operations = [routes.operations(), &[OWN]].concat();
    routes.get(OWN.path, move || std::future::ready(Json(document(&operations, catalog))), OWN.summary)
}

fn document(operations: &[Operation], catalog: &'static Catalog) -> Value {
    let (mut paths, schemas) = records::paths_and_schemas(catalog);
    for Operation { method, path, summary } in operations {
        let path = path.replace("{*", "{");
        let names = path.split('/').filter_map(|part| part.strip_prefix('{')?.strip_suffix('}'));
        let parameters = Vec::from_iter(
            names.map(|name| json!({"name": name, "in": "path", "required": true, "schema": {"type": "string"}})),
        );
        let responses =
            json!({"200": {"description": "Done"}, "default": {"description": "An error, in OpenAI's shape"}});
        paths[&path][*method] = json!({"summary": summary, "parameters": parameters, "responses": responses});
    }
    json!({
        "openapi": "3.1.0",
        "info": {"title": "Portaria", "version": env!("CARGO_PKG_VERSION")},
        "security": [{"key": []}],
        "paths": paths,
        "components": {"schemas": schemas, "securitySchemes": {"key": {"type": "http", "scheme": "bearer"}}},
    })
}
