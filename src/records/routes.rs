//! `/v1/entities`

use std::sync::Arc;

use axum::Json;
use axum::extract::{FromRequest, Request, State};
use axum::http::{HeaderMap, StatusCode, header};
use axum::response::{IntoResponse, Response};
use serde::Deserialize;
use serde_json::{Map, Value, json};

use super::desk::Desk;
use super::listing::{self, Listing};
use super::order::{Done, Order, Outcome};
use super::record::Record;
use super::{Records, Service, export, import};
use crate::access::Verb;
use crate::error::ApiError;
use crate::routing::{Description, Routes};
use crate::store::{Id, List};
use crate::wire::{Form, OptionalJson, Params, PathParts};

pub type Pairs = Params<Vec<(String, String)>>;

#[derive(Deserialize)]
pub struct Place {
    pub entity: String,
    /// On a POST with no action after it, this is an action on the collection.
    id: Option<String>,
    action: Option<String>,
}

impl Place {
    fn id(&self) -> Option<Id> {
        self.id.as_deref().map(Id::from_client)
    }
}

pub fn routes() -> Routes<Arc<Records>> {
    Routes::new()
        .get("/v1/entities", entities, "List the entities that you may read")
        .get("/v1/entities/{entity}", list, "List records")
        .post("/v1/entities/{entity}", write, "Create a record")
        .also(describe_write)
        .get("/v1/entities/{entity}/summary", summary, "Count and sum records")
        .get("/v1/entities/{entity}/export", export::csv, "Download records as CSV")
        .also(|about| about.gives_any(&["text/csv"]))
        .post("/v1/entities/{entity}/import", import::upload, "Add records from a file")
        .also(|about| {
            about.takes_file(json!({"dry_run": {"type": "boolean"}}), &[]);
            about.gives::<Value>();
        })
        .get("/v1/entities/{entity}/{id}", read, "Read a record")
        .also(|about| about.gives::<Value>())
        .patch("/v1/entities/{entity}/{id}", write, "Change a record")
        .also(describe_write)
        .delete("/v1/entities/{entity}/{id}", write, "Delete a record")
        .also(describe_write)
        .post("/v1/entities/{entity}/{id}", write, "Run an action on a collection")
        .also(describe_write)
        .post("/v1/entities/{entity}/{id}/{action}", write, "Run an action on a record")
        .also(describe_write)
}

async fn entities(desk: Desk) -> Json<List<Value>> {
    let describe = |entity: &'static crate::packs::Entity| {
        let mut json = json!(entity);
        (json["id"], json["custom_fields"]) = (json!(entity.name), json!(desk.custom_fields(entity)));
        json["may"] =
            Verb::ALL.iter().filter(|&&verb| desk.may(entity, &entity.permission(verb))).map(Verb::to_string).collect();
        json
    };
    Json(List::whole(desk.readable().map(describe).collect()))
}

pub fn listing(desk: &Desk, place: &Place, Params(pairs): Pairs) -> Result<Listing, ApiError> {
    Listing::parse(
        desk,
        desk.entity(&place.entity, Verb::Read)?,
        pairs.into_iter().map(|(key, value)| (key, value.into())),
    )
}

async fn shown(desk: &Desk, listing: &Listing, records: &[Record]) -> Result<Vec<Value>, ApiError> {
    if !listing.expands {
        return Ok(records.iter().map(Record::to_json).collect());
    }
    let referents = listing::referents(desk, records).await?;
    Ok(records.iter().zip(&referents).map(|(record, own)| listing::labelled(record, own)).collect())
}

async fn list(desk: Desk, PathParts(place): PathParts<Place>, pairs: Pairs) -> Result<Json<Value>, ApiError> {
    let listing = listing(&desk, &place, pairs)?;
    let List { data, has_more } = listing.page(desk.db()).await?;
    let mut reply = if listing.asks_for_totals() { listing.totals(desk.db()).await? } else { Map::new() };
    let page = [
        ("object", "list".into()),
        ("data", shown(&desk, &listing, &data).await?.into()),
        ("has_more", has_more.into()),
    ];
    reply.extend(page.map(|(name, value): (&str, Value)| (name.to_owned(), value)));
    Ok(Json(reply.into()))
}

async fn summary(
    desk: Desk,
    PathParts(place): PathParts<Place>,
    pairs: Pairs,
) -> Result<Json<Map<String, Value>>, ApiError> {
    Ok(Json(listing(&desk, &place, pairs)?.totals(desk.db()).await?))
}

async fn read(desk: Desk, PathParts(place): PathParts<Place>, pairs: Pairs) -> Result<Response, ApiError> {
    let listing = listing(&desk, &place, pairs)?;
    let record = listing.one(desk.db(), place.id().unwrap_or(Id::NONE)).await?;
    Ok(tagged(record.version, shown(&desk, &listing, &[record]).await?.pop().into()))
}

/// Each entity's own paths have its fields.
fn describe_write(about: &mut Description) {
    about.takes_json(json!({"type": "object"}), false);
    about.gives::<Value>();
    about.may_answer("202", "It waits for this approval");
}

fn tagged(version: u32, record: Value) -> Response {
    ([(header::ETAG, format!("\"{version}\""))], Json(record)).into_response()
}

async fn write(
    State(records): Service,
    desk: Desk,
    PathParts(place): PathParts<Place>,
    request: Request,
) -> Result<Response, ApiError> {
    let (operation, id) = match (request.method().as_str(), &place.id, &place.action) {
        ("PATCH", ..) => ("update", place.id()),
        ("DELETE", ..) => ("delete", place.id()),
        (_, None, _) => ("create", None),
        (_, Some(action), None) => (action.as_str(), None),
        (_, _, Some(action)) => (action.as_str(), place.id()),
    };
    let (entity, action) = desk.authorise(&place.entity, operation)?;
    let seen = version_in(request.headers())?;
    let is_form =
        request.headers().get(header::CONTENT_TYPE).is_some_and(|kind| kind.as_bytes().starts_with(b"multipart/"));
    let input = match action.and_then(|action| action.file.as_deref()).filter(|_| is_form) {
        Some(folder) => {
            let Form { file_name, file, fields } = Form::read(request).await?;
            let attachment = records.attach(&desk, entity, folder, &file_name, &file).await?;
            fields
                .into_iter()
                .chain([("file_id".into(), attachment.id.to_string())])
                .map(|(name, value)| (name, value.into()))
                .collect()
        }
        None => OptionalJson::from_request(request, &()).await?.0,
    };
    let mut order = Order::new(&place.entity, operation, id, input)?;
    order.version = seen.or(order.version);
    Ok(match records.submit(&desk, order).await? {
        Outcome::Done(Done::Record(record)) => tagged(record.version, record.to_json()),
        Outcome::Done(Done::Report(report)) => Json(report).into_response(),
        Outcome::Waiting(approval) => (StatusCode::ACCEPTED, Json(approval.shown_to(&desk))).into_response(),
    })
}

fn version_in(headers: &HeaderMap) -> Result<Option<u32>, ApiError> {
    let Some(tag) = headers.get(header::IF_MATCH).filter(|tag| *tag != "*") else { return Ok(None) };
    let version = tag.to_str().ok().and_then(|tag| tag.trim_start_matches("W/").trim_matches('"').parse().ok());
    version.map(Some).ok_or_else(|| ApiError::invalid("If-Match must be the record's ETag, which is its version"))
}
