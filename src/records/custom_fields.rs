//! Fields that a tenant adds to an entity.

use std::collections::HashMap;
use std::sync::Arc;

use axum::Json;
use schemars::JsonSchema;
use serde::{Deserialize, Serialize};

use super::Records;
use super::desk::Desk;
use crate::access::{Permit, can, is_plain_name};
use crate::audit::Event;
use crate::error::ApiError;
use crate::packs::values::invalid;
use crate::packs::{Field, Fields, Type};
use crate::routing::Routes;
use crate::store::{Id, List, Page, Row, StoreError, TenantDb, Timestamp, text_column};
use crate::wire::{JsonBody, Label, Params, PathId};

const ALL: &str = "SELECT * FROM custom_fields WHERE tenant_id = $1";
const MOST_IN_AN_ENTITY: u64 = 50;

#[derive(Clone, Copy, Serialize, Deserialize, JsonSchema, strum::IntoStaticStr, strum::EnumString)]
#[serde(rename_all = "lowercase")]
#[strum(serialize_all = "lowercase")]
enum Kind {
    String,
    Number,
    Boolean,
    Date,
}
text_column!(Kind);

#[derive(Serialize, Deserialize, JsonSchema)]
#[serde(deny_unknown_fields)]
struct CustomField {
    #[serde(skip_deserializing, default = "Id::new")]
    id: Id,
    entity: String,
    field_key: String,
    label: Label,
    #[serde(rename = "type")]
    kind: Kind,
    #[serde(default)]
    required: bool,
}

impl CustomField {
    fn read(row: &Row) -> Result<Self, StoreError> {
        Ok(Self {
            id: row.get("id")?,
            entity: row.get("entity")?,
            field_key: row.get("field_key")?,
            label: row.get::<String>("label")?.try_into().map_err(StoreError::Damaged)?,
            kind: row.get("type")?,
            required: row.get("required")?,
        })
    }
}

pub async fn by_entity(db: &TenantDb) -> Result<HashMap<String, Fields>, StoreError> {
    let mut all = HashMap::<_, Fields>::new();
    for row in db.query(format!("{ALL} ORDER BY id")).all().await? {
        let CustomField { entity, field_key, label, kind, required, .. } = CustomField::read(&row)?;
        let kind = match kind {
            Kind::String => Type::String,
            Kind::Number => Type::Number,
            Kind::Boolean => Type::Boolean,
            Kind::Date => Type::Date,
        };
        let field = Field {
            required,
            headers: vec![label.as_str().into()],
            description: Some(label.into()),
            ..Field::of(kind)
        };
        all.entry(entity).or_default().insert(field_key, field);
    }
    Ok(all)
}

pub fn routes() -> Routes<Arc<Records>> {
    Routes::new()
        .get("/v1/custom-fields", list, "List custom fields")
        .post("/v1/custom-fields", create, "Add a custom field")
        .get("/v1/custom-fields/{id}", read, "Read a custom field")
        .delete("/v1/custom-fields/{id}", delete, "Remove a custom field")
}

async fn create(
    desk: Desk,
    permit: Permit<can::ManageSettings>,
    JsonBody(new): JsonBody<CustomField>,
) -> Result<Json<CustomField>, ApiError> {
    let entity = desk.installed(&new.entity).map_err(|error| invalid("entity", error))?;
    if !is_plain_name(&new.field_key) || entity.fields.contains_key(&new.field_key) {
        return Err(invalid(
            "field_key",
            "expected up to 30 lower-case letters, digits or `_`, and not the name of a field",
        ));
    }
    let mut tx = permit.db().begin().await?;
    tx.lock_tenant().await?;
    let count = tx.query("SELECT COUNT(*) AS count FROM custom_fields WHERE tenant_id = $1 AND entity = $2");
    if count.bind(new.entity.as_str()).one().await?.get::<u64>("count")? >= MOST_IN_AN_ENTITY {
        return Err(invalid("entity", format_args!("it can have at most {MOST_IN_AN_ENTITY} custom fields")));
    }
    let sql = "INSERT INTO custom_fields (tenant_id, id, entity, field_key, label, type, required, created_at)
        VALUES ($1, $2, $3, $4, $5, $6, $7, $8) ON CONFLICT DO NOTHING";
    let query =
        tx.query(sql).bind(new.id).bind(new.entity.as_str()).bind(new.field_key.as_str()).bind(new.label.as_str());
    if query.bind(new.kind).bind(new.required).bind(Timestamp::now()).execute().await? == 0 {
        return Err(ApiError::conflict("field_key: the entity already has this custom field"));
    }
    Event::new(permit.actor(), "config.changed", "custom_field", new.id).with("after", &new).commit_with(tx).await?;
    Ok(Json(new))
}

#[derive(Deserialize, JsonSchema)]
struct Filter {
    entity: Option<String>,
}

async fn list(
    permit: Permit<can::ManageSettings>,
    Params(filter): Params<Filter>,
    page: Page,
) -> Result<Json<List<CustomField>>, ApiError> {
    Ok(Json(permit.db().query(ALL).and("entity =", filter.entity).page("id", page).await?.try_map(CustomField::read)?))
}

async fn read(permit: Permit<can::ManageSettings>, PathId(id): PathId) -> Result<Json<CustomField>, ApiError> {
    let row = permit.db().query(ALL).and("id =", Some(id)).optional().await?;
    Ok(Json(CustomField::read(&row.ok_or_else(|| ApiError::not_found("custom field"))?)?))
}

async fn delete(permit: Permit<can::ManageSettings>, PathId(id): PathId) -> Result<Json<CustomField>, ApiError> {
    let mut tx = permit.db().begin().await?;
    let row =
        tx.query("DELETE FROM custom_fields WHERE tenant_id = $1 AND id = $2 RETURNING *").bind(id).optional().await?;
    let field = CustomField::read(&row.ok_or_else(|| ApiError::not_found("custom field"))?)?;
    Event::new(permit.actor(), "config.changed", "custom_field", id).with("before", &field).commit_with(tx).await?;
    Ok(Json(field))
}
