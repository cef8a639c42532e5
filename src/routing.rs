//! A router that knows its own routes, so that the OpenAPI document and the access tests can miss none.

use axum::Router;
use axum::handler::Handler;
use axum::routing::{MethodFilter, on};

pub struct Routes<S = ()> {
    router: Router<S>,
    operations: Vec<Operation>,
}

#[derive(Clone, Copy)]
pub struct Operation {
    /// In lower case.
    pub method: &'static str,
    pub path: &'static str,
    pub summary: &'static str,
}

macro_rules! methods {
    ($($name:ident $filter:ident)+) => {$(
        #[expect(clippy::disallowed_methods, reason = "every route is added here")]
        pub fn $name<T: 'static>(mut self, path: &'static str, handler: impl Handler<T, S>, summary: &'static str) -> Self {
            self.operations.push(Operation { method: stringify!($name), path, summary });
            self.wrapped(|router| router.route(path, on(MethodFilter::$filter, handler)))
        }
    )+};
}

impl<S: Clone + Send + Sync + 'static> Routes<S> {
    pub fn new() -> Self {
        Self { router: Router::new(), operations: Vec::new() }
    }

    methods!(get GET post POST put PUT patch PATCH delete DELETE);

    pub fn merge(mut self, other: Self) -> Self {
        self.operations.extend(other.operations);
        Self { router: self.router.merge(other.router), ..self }
    }

    /// For putting layers around the routes so far.
    pub fn wrapped(self, wrap: impl FnOnce(Router<S>) -> Router<S>) -> Self {
        Self { router: wrap(self.router), ..self }
    }

    pub fn with_state<Outer>(self, state: S) -> Routes<Outer> {
        Routes { router: self.router.with_state(state), operations: self.operations }
    }

    pub fn operations(&self) -> &[Operation] {
        &self.operations
    }

    pub fn into_router(self) -> Router<S> {
        self.router
    }
}
