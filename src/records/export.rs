//! Records as CSV, a page at a time. What comes out can be imported again.

use axum::body::Body;
use axum::response::Response;
use futures_util::{StreamExt, stream};
use serde_json::Value;

use super::desk::Desk;
use super::record::CUSTOM_FIELDS;
use super::routes::{self, Pairs, Place};
use crate::access::Verb;
use crate::audit::Event;
use crate::download;
use crate::error::ApiError;
use crate::packs::Type;
use crate::store::Page;
use crate::wire::PathParts;

#[derive(Clone)]
struct Column {
    pointer: String,
    kind: Type,
}

pub async fn csv(desk: Desk, PathParts(place): PathParts<Place>, pairs: Pairs) -> Result<Response, ApiError> {
    let (entity, mut listing) = (desk.entity(&place.entity, Verb::Read)?, routes::listing(&desk, &place, pairs)?);
    let own = |name: &str| (name.to_owned(), Column { pointer: format!("/{name}"), kind: Type::String });
    let declared = entity.fields.iter().map(|(name, field)| (name.clone(), Column { kind: field.kind, ..own(name).1 }));
    let custom = desk.custom_fields(&entity).iter();
    let custom = custom
        .map(|(key, field)| (key.clone(), Column { pointer: format!("/{CUSTOM_FIELDS}/{key}"), kind: field.kind }));
    let stamps = ["created_at", "updated_at", "deleted_at"].map(own);
    let (names, columns): (Vec<_>, Vec<_>) =
        [own("id")].into_iter().chain(declared).chain(custom).chain(stamps).unzip();
    let event = Event::new(desk.actor(), format!("{}.export", entity.name), "request", desk.caller.request_id());
    event.commit(desk.db()).await?;

    listing.limit = Page::MAX_LIMIT;
    let pages = stream::try_unfold(Some(listing), move |listing| {
        let (db, columns) = (desk.db().clone(), columns.clone());
        async move {
            let Some(mut listing) = listing else { return Ok(None) };
            let page = listing.page(&db).await?;
            listing.after = page.data.last().map(|record| record.id);
            let rows = page
                .data
                .iter()
                .map(|record| record.to_json())
                .map(|json| columns.iter().map(|column| column.text(&json)).collect());
            Ok::<_, ApiError>(Some((download::csv_lines(rows)?, page.has_more.then_some(listing))))
        }
    });
    let body = Body::from_stream(stream::iter([Ok(download::csv_head(names)?)]).chain(pages));
    Ok(download::named(&format!("{}.csv", entity.name), download::CSV, body))
}

impl Column {
    fn text(&self, record: &Value) -> String {
        match record.pointer(&self.pointer).unwrap_or(&Value::Null) {
            Value::String(amount) if self.kind == Type::Money => amount.clone(),
            other => download::cell(other),
        }
    }
}
