//! Business records: reading and changing the entities that packs declare, with a person approving what matters.

mod actions;
mod approval_settings;
mod approvals;
mod attachments;
mod courier;
mod custom_fields;
mod desk;
mod equipment;
mod erasure;
mod export;
mod finance;
mod import;
mod installs;
mod listing;
mod notation;
mod openapi;
mod order;
mod personal;
mod record;
mod retention;
mod routes;
mod selection;
mod table;
mod tools;
mod work;
mod writes;

use std::sync::Arc;
use std::time::Duration;

use axum::extract::State;
use futures_util::future::BoxFuture;

pub use approvals::Approval;
pub use attachments::{Attachment, stored_files};
pub use desk::Desk;
pub use erasure::Person;
pub use openapi::paths_and_schemas;
pub use personal::{PersonalValues, personal_values};
pub use record::Record;
pub use tools::Tool;

use crate::access::{Authenticator, Caller};
use crate::error::ApiError;
use crate::integrations::Integrations;
use crate::knowledge::Knowledge;
use crate::packs::Catalog;
use crate::routing::Routes;
use crate::store::{Blobs, Node, Store};
use crate::tasks::Tasks;

type Service = State<Arc<Records>>;

/// A model, reached through the pipeline like any other call.
pub trait Assistant: Send + Sync {
    fn ask<'a>(&'a self, caller: &'a Caller, model: &'a str, prompt: String)
    -> BoxFuture<'a, Result<String, ApiError>>;
}

pub struct Records {
    pub catalog: &'static Catalog,
    pub store: Store,
    pub blobs: Blobs,
    pub authenticator: Arc<Authenticator>,
    pub knowledge: Arc<Knowledge>,
    pub integrations: Arc<Integrations>,
    pub assistant: Arc<dyn Assistant>,
}

impl Records {
    /// The jobs that one node runs for all.
    pub fn start_jobs(self: &Arc<Self>, node: &Arc<Node>, between_scans: Duration, tasks: &Tasks) {
        let (records, node, attempts) = (Arc::clone(self), Arc::clone(node), tasks.clone());
        tasks.spawn_until_stopped(async move {
            let jobs = || async {
                tokio::join!(records.keep_delivering(&attempts), records.keep_raising_alerts(between_scans));
            };
            node.while_leading(jobs).await;
        });
    }

    pub fn routes(self: &Arc<Self>) -> Routes {
        routes::routes()
            .merge(approvals::routes())
            .merge(approval_settings::routes())
            .merge(attachments::routes())
            .merge(courier::routes())
            .merge(custom_fields::routes())
            .merge(installs::routes())
            .with_state(Arc::clone(self))
    }
}
