//! A router that knows its own routes, so that the OpenAPI document and the access tests can miss none.

mod description;
mod signature;

use axum::Router;
use axum::handler::Handler;
use axum::routing::{MethodFilter, on};

pub(crate) use description::schema_as;
pub use description::{Description, Schemas};
pub use signature::Described;
use signature::Signature;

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
    signature: fn(&mut Description),
    addition: fn(&mut Description),
}

impl Operation {
    /// As an OpenAPI operation.
    pub fn describe(&self, schemas: &mut Schemas) -> serde_json::Value {
        let mut description = Description::new(self, schemas);
        (self.signature)(&mut description);
        (self.addition)(&mut description);
        description.finish()
    }
}

macro_rules! methods {
    ($($name:ident $filter:ident)+) => {$(
        #[expect(clippy::disallowed_methods, reason = "every route is added here")]
        pub fn $name<T: 'static, H>(mut self, path: &'static str, handler: H, summary: &'static str) -> Self
        where
            H: Handler<T, S> + Signature<T>,
        {
            self.operations.push(Operation { method: stringify!($name), path, summary, signature: H::describe, addition: |_| {} });
            self.wrapped(|router| router.route(path, on(MethodFilter::$filter, handler)))
        }
    )+};
}

impl<S: Clone + Send + Sync + 'static> Routes<S> {
    pub fn new() -> Self {
        Self { router: Router::new(), operations: Vec::new() }
    }

    methods!(get GET post POST put PUT patch PATCH delete DELETE);

    /// Says what the types of the last route's handler cannot.
    pub fn also(mut self, addition: fn(&mut Description)) -> Self {
        self.operations.last_mut().into_iter().for_each(|operation| operation.addition = addition);
        self
    }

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
