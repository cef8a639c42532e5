//! What the law asks of stored data: retention, legal holds, export, erasure, and the deletion of a tenant.

mod erasure;
mod export;
mod holds;
mod retention;
mod subject;
mod tenant_deletion;

use std::collections::HashSet;
use std::sync::Arc;
use std::time::Duration;

use axum::extract::State;
use parking_lot::Mutex;

use crate::access::Authenticator;
use crate::conversations::Conversations;
use crate::knowledge::Knowledge;
use crate::mail::Mailer;
use crate::providers::Providers;
use crate::records::Records;
use crate::routing::Routes;
use crate::store::{Blobs, Id, Node, Store, StoreError, TenantDb};
use crate::tasks::Tasks;

const BETWEEN_RESUMPTIONS: Duration = Duration::from_secs(5);
/// How long a request waits for calls in flight or for the indexer, before it leaves the rest to the job.
const PATIENCE: Duration = Duration::from_secs(10);

type Service = State<Arc<Compliance>>;

pub struct Compliance {
    store: Store,
    blobs: Blobs,
    authenticator: Arc<Authenticator>,
    knowledge: Arc<Knowledge>,
    records: Arc<Records>,
    conversations: Arc<Conversations>,
    providers: Arc<Providers>,
    mailer: Option<Arc<Mailer>>,
    tasks: Tasks,
    /// The erasures and deletions that this node is working on.
    under_way: Mutex<HashSet<Id>>,
}

/// Held while one of them is worked on. Each step can be repeated, so another node that does the same does no harm.
struct Claim<'a>(&'a Compliance, Id);

impl Drop for Claim<'_> {
    fn drop(&mut self) {
        self.0.under_way.lock().remove(&self.1);
    }
}

impl Compliance {
    pub fn new(
        records: &Arc<Records>,
        conversations: &Arc<Conversations>,
        providers: &Arc<Providers>,
        mailer: Option<Arc<Mailer>>,
        tasks: &Tasks,
    ) -> Arc<Self> {
        Arc::new(Self {
            store: records.store.clone(),
            blobs: records.blobs.clone(),
            authenticator: Arc::clone(&records.authenticator),
            knowledge: Arc::clone(&records.knowledge),
            records: Arc::clone(records),
            conversations: Arc::clone(conversations),
            providers: Arc::clone(providers),
            mailer,
            tasks: tasks.clone(),
            under_way: Mutex::default(),
        })
    }

    pub fn routes(self: &Arc<Self>) -> Routes {
        let routes =
            [retention::routes(), holds::routes(), export::routes(), erasure::routes(), tenant_deletion::routes()];
        routes.into_iter().fold(Routes::new(), Routes::merge).with_state(Arc::clone(self))
    }

    pub fn start_jobs(self: &Arc<Self>, node: &Arc<Node>, between_purges: Duration) {
        let (compliance, node) = (Arc::clone(self), Arc::clone(node));
        self.tasks.spawn_until_stopped(async move {
            node.while_leading(|| async {
                tokio::join!(compliance.keep_purging(between_purges), compliance.keep_resuming()).0
            })
            .await;
        });
    }

    /// Finishes what a crash, an outage or a call in flight left half done.
    async fn keep_resuming(&self) {
        loop {
            for outcome in [self.resume_erasures().await, self.resume_deletions().await] {
                outcome.unwrap_or_else(|error| tracing::error!("cannot look for unfinished erasures: {error}"));
            }
            tokio::time::sleep(BETWEEN_RESUMPTIONS).await;
        }
    }

    fn claim(&self, id: Id) -> Option<Claim<'_>> {
        let is_free = self.under_way.lock().insert(id);
        is_free.then(|| Claim(self, id))
    }

    /// For someone who has just been shut out. False if calls of theirs are still in flight, and so will still be recorded.
    async fn wait_for_calls(&self, db: &TenantDb, user: Option<Id>) -> Result<bool, StoreError> {
        if self.store.across_tenants().is_shared() {
            // Until every other node's cache of callers has expired.
            tokio::time::sleep(Duration::from_secs(1)).await;
        }
        let ended = async {
            while db.count("reservations WHERE tenant_id = $1 AND ($2 IS NULL OR user_id = $2)", &[user.into()]).await?
                > 0
            {
                tokio::time::sleep(Duration::from_millis(100)).await;
            }
            Ok(true)
        };
        tokio::time::timeout(PATIENCE, ended).await.unwrap_or(Ok(false))
    }
}
