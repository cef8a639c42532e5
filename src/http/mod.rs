//! Puts the services together and serves them.

mod body;
mod connections;
mod console;
mod front_door;
mod health;
mod openapi;

use std::sync::Arc;
use std::sync::atomic::AtomicBool;
use std::time::Duration;

use anyhow::Result;
use axum::http::{Method, StatusCode, Uri};

use axum::{Router, middleware};
use tokio::net::TcpListener;
use tokio_rustls::TlsAcceptor;
use tokio_util::sync::CancellationToken;

use crate::access::{self, Authenticator};
use crate::billing::Billing;
use crate::compliance::Compliance;
use crate::config::Config;
use crate::conversations::Conversations;
use crate::error::ApiError;
use crate::gateway::{self, Gateway, Pipeline};
use crate::integrations::Integrations;
use crate::knowledge::{Knowledge, Outside};
use crate::ledger::Ledger;
use crate::mail::Mailer;
use crate::packs::Catalog;
use crate::privacy::Privacy;
use crate::providers::Providers;
use crate::records::Records;
use crate::routing::Routes;
use crate::sign_in::{self, SignIn};
use crate::store::{Blobs, DataDir, Node, Store, keep_house};
use crate::tasks::Tasks;
use crate::tenants::{self, Tenants};
use crate::{audit, events};
pub use connections::{listen, tls_acceptor};
use front_door::FrontDoor;
use health::Health;

const WAIT_FOR_BACKGROUND_WORK: Duration = Duration::from_secs(10);

pub struct App {
    pub tenants: Arc<Tenants>,
    pub knowledge: Arc<Knowledge>,
    /// Whether start-up, with its loading of `--docs`, is over.
    pub ready: Arc<AtomicBool>,
    router: Router,
    closing: CancellationToken,
    tls: Option<TlsAcceptor>,
    store: Store,
    node: Arc<Node>,
    tasks: Tasks,
    /// Stops last, because the other tasks may still settle calls.
    ledger_writer: Tasks,
}

impl App {
    pub async fn start(
        config: &Config,
        data: &DataDir,
        store: Store,
        providers: Providers,
        authenticator: Arc<Authenticator>,
        catalog: &'static Catalog,
    ) -> Result<Self> {
        let (tasks, ledger_writer, ready) = (Tasks::default(), Tasks::default(), Arc::default());
        let providers = Arc::new(providers);
        let (tls, blobs) =
            (config.server.tls.as_ref().map(connections::tls_acceptor).transpose()?, Blobs::open(config, data)?);
        let database = store.across_tenants().clone();
        let node =
            Node::start(database.clone(), data.node_id()?, config.cluster.node_timeout_seconds.get(), &ledger_writer)
                .await?;
        store.redis().iter().for_each(|redis| redis.share_changes(node.id(), &tasks));
        let ledger = Ledger::start(store.clone(), &node, config, &tasks, &ledger_writer).await?;
        let housekeeper = Arc::clone(&node);
        tasks.spawn_until_stopped(async move {
            let tables = [&gateway::EXPIRING_TABLES[..], &sign_in::EXPIRING_TABLES].concat();
            housekeeper.while_leading(|| keep_house(&database, &tables)).await
        });
        let privacy = Privacy::start(Arc::clone(&authenticator), catalog, config, &tasks);
        let pipeline = Arc::new(Pipeline {
            ledger: Arc::clone(&ledger),
            privacy: Arc::clone(&privacy),
            providers: Arc::clone(&providers),
            tasks: tasks.clone(),
        });
        let outside = Outside {
            provider: pipeline.clone(),
            authenticator: Arc::clone(&authenticator),
            ledger: Arc::clone(&ledger),
        };
        let knowledge =
            Knowledge::start(store.clone(), &node, data, blobs.clone(), config, Some(outside), &tasks).await?;
        let tenants = Arc::new(Tenants::new(store.clone(), Arc::clone(&authenticator)));
        let integrations = Integrations::new(Arc::clone(&providers), config)?;
        let records = Arc::new(Records {
            catalog,
            store: store.clone(),
            blobs: blobs.clone(),
            authenticator: Arc::clone(&authenticator),
            knowledge: Arc::clone(&knowledge),
            integrations: Arc::clone(&integrations),
            assistant: pipeline.clone(),
        });
        records.start_jobs(&node, config.packs.alert_seconds.get(), &tasks);
        let (mailer, closing) = (Mailer::new(config, &tasks)?, CancellationToken::new());
        let conversations = Arc::new(Conversations { blobs: blobs.clone() });
        let sign_in = SignIn {
            store: store.clone(),
            authenticator: Arc::clone(&authenticator),
            ledger: Arc::clone(&ledger),
            mailer: mailer.clone(),
            sign_up_plan: config.sign_in.sign_up_plan.clone(),
        };
        let compliance = Compliance::new(&records, &conversations, &providers, mailer, &tasks);
        compliance.start_jobs(&node, config.retention.interval_seconds.get());

        let management = Routes::new()
            .merge(sign_in.routes())
            .merge(conversations.routes())
            .merge(compliance.routes())
            .merge(tenants::routes(Arc::clone(&tenants)))
            .merge(access::routes(Arc::clone(&authenticator)))
            .merge(audit::routes())
            .merge(events::routes())
            .merge(Billing::routes(store.clone(), Arc::clone(&ledger), config)?)
            .merge(ledger.routes())
            .merge(providers.routes())
            .merge(knowledge.routes())
            .merge(privacy.routes())
            .merge(integrations.routes())
            .merge(records.routes())
            .wrapped(|router| router.layer(middleware::from_fn_with_state(tasks.clone(), front_door::run_to_the_end)));
        let gateway = Gateway {
            knowledge: Arc::clone(&knowledge),
            pipeline,
            records,
            rag: config.rag.clone(),
            agent: config.agent.clone(),
            conversations,
            history: config.conversations.clone(),
        };
        let routes = management
            .merge(Arc::new(gateway).routes())
            .merge(console::routes())
            .merge(events::live_routes(Arc::clone(&authenticator), closing.clone()))
            .merge(
                Health {
                    store: store.clone(),
                    blobs,
                    knowledge: Arc::clone(&knowledge),
                    providers,
                    ready: Arc::clone(&ready),
                }
                .routes(),
            );
        let router = openapi::described(routes, catalog)
            .into_router()
            .fallback(no_such_route)
            .method_not_allowed_fallback(wrong_method)
            .layer(middleware::from_fn_with_state(
                Arc::new(FrontDoor::new(authenticator, config, tasks.clone())),
                front_door::admit,
            ));
        Ok(Self { tenants, knowledge, ready, router, closing, tls, store, node, tasks, ledger_writer })
    }

    /// After `stop`, calls in flight get `patience` to end. The rest are cut off, and charged for what they got.
    pub async fn serve(&self, listener: TcpListener, stop: impl Future<Output = ()>, patience: Duration) {
        let (clients, closing) = (Tasks::default(), &self.closing);
        tokio::select! {
            () = connections::accept(listener, self.tls.as_ref(), &self.router, &clients, closing) => {}
            () = stop => tracing::info!("shutting down"),
        }
        closing.cancel();
        if !clients.finish(patience).await {
            tracing::warn!("cutting off the calls that are still in flight");
        }
        for tasks in [&clients, &self.tasks, &self.ledger_writer] {
            tasks.stop();
            if !tasks.finish(WAIT_FOR_BACKGROUND_WORK).await {
                tracing::warn!("leaving background work unfinished; the next start resumes it");
            }
        }
        let _ = tokio::time::timeout(WAIT_FOR_BACKGROUND_WORK, self.node.leave()).await;
        let _ = tokio::time::timeout(WAIT_FOR_BACKGROUND_WORK, self.store.across_tenants().close()).await;
    }
}

async fn no_such_route(method: Method, uri: Uri) -> ApiError {
    let hint = if uri.path().starts_with("/v1/") { "" } else { "; a client's base URL must end in /v1" };
    ApiError::new(
        StatusCode::NOT_FOUND,
        "unknown_route",
        format_args!("there is no route {method} {}{hint}", uri.path()),
    )
}

async fn wrong_method(method: Method, uri: Uri) -> ApiError {
    ApiError::new(
        StatusCode::METHOD_NOT_ALLOWED,
        "method_not_allowed",
        format_args!("{} does not take {method}", uri.path()),
    )
}
