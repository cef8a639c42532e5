//! Reads a route's description off the types that its handler takes and returns.

use axum::Json;
use axum::extract::{Path, Request, State};
use axum::http::{HeaderMap, StatusCode};
use axum::response::Response;
use schemars::JsonSchema;

use super::Description;
use crate::store::Page;
use crate::wire::{JsonBody, NewestFirst, OptionalJson, Params, PathId, PathIds, PathParts};

/// An extractor or a reply.
pub trait Described {
    fn describe(_: &mut Description) {}
}

/// A handler. `T` is what axum's `Handler` calls its arguments.
pub trait Signature<T> {
    fn describe(about: &mut Description);
}

macro_rules! signatures {
    () => {
        impl<F: FnOnce() -> R, R: Future<Output: Described>> Signature<((),)> for F {
            fn describe(about: &mut Description) {
                R::Output::describe(about);
            }
        }
    };
    ($first:ident $($rest:ident)*) => {
        impl<F, R, Marker, $first: Described, $($rest: Described),*> Signature<(Marker, $first, $($rest),*)> for F
        where
            F: FnOnce($first, $($rest),*) -> R,
            R: Future<Output: Described>,
        {
            fn describe(about: &mut Description) {
                $first::describe(about);
                $($rest::describe(about);)*
                R::Output::describe(about);
            }
        }
        signatures!($($rest)*);
    };
}
signatures!(A1 A2 A3 A4 A5 A6);

impl<T> Described for State<T> {}
impl<T> Described for Path<T> {}
impl<T> Described for PathParts<T> {}
impl Described for PathId {}
impl Described for PathIds {}
impl Described for HeaderMap {}
impl Described for Request {}
impl Described for Response {}

impl<T: Described, E> Described for Result<T, E> {
    fn describe(about: &mut Description) {
        T::describe(about);
    }
}

impl<T: JsonSchema> Described for Json<T> {
    fn describe(about: &mut Description) {
        about.gives::<T>();
    }
}

impl<T: Described> Described for (StatusCode, T) {
    fn describe(about: &mut Description) {
        T::describe(about);
        about.may_answer("202", "Accepted, and not yet done");
    }
}

impl<T: JsonSchema> Described for JsonBody<T> {
    fn describe(about: &mut Description) {
        let schema = about.request_schema::<T>();
        about.takes_json(schema, true);
    }
}

impl<T: JsonSchema> Described for OptionalJson<T> {
    fn describe(about: &mut Description) {
        let schema = about.request_schema::<T>();
        about.takes_json(schema, false);
    }
}

impl<T: JsonSchema> Described for Params<T> {
    fn describe(about: &mut Description) {
        about.takes_query::<T>();
    }
}

impl Described for Page {
    fn describe(about: &mut Description) {
        about.takes_query::<Self>();
    }
}

#[derive(JsonSchema)]
#[expect(dead_code, reason = "only its schema is used")]
struct AnyLimit {
    /// More than a page can hold is cut.
    limit: Option<u32>,
}

impl Described for NewestFirst {
    fn describe(about: &mut Description) {
        about.takes_query::<Page>();
        about.takes_query::<AnyLimit>();
    }
}
