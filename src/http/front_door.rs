//! What happens to every request before its route: an id, a size limit and authentication.

use std::net::{IpAddr, SocketAddr};
use std::sync::Arc;
use std::time::Instant;

use axum::body::Body;
use axum::extract::{MatchedPath, Request, State};
use axum::http::{HeaderValue, Method, header};
use axum::middleware::Next;
use axum::response::{IntoResponse, Response};
use ipnet::IpNet;

use super::body::{Limit, LimitedBody};
use crate::access::{AccessError, Authenticator, Caller};
use crate::config::Config;
use crate::error::ApiError;
use crate::store::Id;
use crate::tasks::Tasks;
use crate::telemetry::{self, RequestSpan};
use crate::wire::Origin;

/// For a form's other fields and its boundaries.
const FORM_OVERHEAD_BYTES: u64 = 64 * 1024;
/// Anyone may send these.
const SIGN_IN_LIMIT: Limit = Limit { stated: 16 * 1024, slack: 0 };

pub struct FrontDoor {
    authenticator: Arc<Authenticator>,
    json: Limit,
    upload: Limit,
    audio: Limit,
    proxies: Vec<IpNet>,
    tasks: Tasks,
}

impl FrontDoor {
    pub fn new(authenticator: Arc<Authenticator>, config: &Config, tasks: Tasks) -> Self {
        let json = Limit { stated: config.server.max_body_bytes, slack: 0 };
        Self {
            proxies: config.server.proxy_networks().flatten().collect(),
            authenticator,
            json,
            upload: Limit { stated: config.documents.max_file_bytes, slack: FORM_OVERHEAD_BYTES },
            audio: Limit { stated: config.server.max_audio_bytes, slack: FORM_OVERHEAD_BYTES },
            tasks,
        }
    }

    /// The nearest address that is no trusted proxy's. Those further off are the client's own word.
    fn client_address(&self, request: &Request) -> Option<IpAddr> {
        let mut address = request.extensions().get::<IpAddr>()?.to_canonical();
        let lines = request.headers().get_all("x-forwarded-for").into_iter().rev();
        let mut hops = lines.flat_map(|line| line.as_bytes().rsplit(|&byte| byte == b','));
        let parse = |hop: &[u8]| {
            let hop = str::from_utf8(hop).ok()?.trim();
            hop.parse::<IpAddr>().ok().or(hop.parse::<SocketAddr>().ok().map(|address| address.ip()))
        };
        while self.proxies.iter().any(|proxy| proxy.contains(&address))
            && let Some(hop) = hops.next().and_then(parse)
        {
            address = hop.to_canonical();
        }
        Some(address)
    }

    async fn authenticate(&self, request: &mut Request, origin: Origin) -> Result<(), AccessError> {
        match Gate::of(request.uri().path()) {
            Gate::Tenant => {
                let headers = std::mem::take(request.headers_mut());
                let needs_user = request.uri().path() != "/v1/models";
                let caller = self.authenticator.caller(&headers, needs_user, origin).await?;
                *request.headers_mut() = headers;
                request.extensions_mut().insert(caller);
            }
            Gate::Operator => {
                let operator = self.authenticator.operator(request.headers(), origin)?;
                request.extensions_mut().insert(operator);
            }
            Gate::Open => origin.ip.into_iter().for_each(|address| _ = request.extensions_mut().insert(address)),
        }
        Ok(())
    }
}

/// Whose key a path takes.
pub enum Gate {
    Tenant,
    Operator,
    /// Such a route has no caller, so an extractor that wants one refuses everyone.
    Open,
}

impl Gate {
    pub fn of(path: &str) -> Self {
        match path {
            _ if path.starts_with("/v1/") || path == "/mcp" => Self::Tenant,
            _ if path.starts_with("/admin/") || path == "/metrics" => Self::Operator,
            _ => Self::Open,
        }
    }
}

pub async fn admit(State(door): State<Arc<FrontDoor>>, request: Request, next: Next) -> Response {
    let (request_id, started) = (Id::new(), Instant::now());
    // The pattern and not the path, which is the client's text.
    let (method, matched) = (request.method().clone(), request.extensions().get::<MatchedPath>().cloned());
    let route = matched.as_ref().map_or("unmatched", MatchedPath::as_str);
    let span = RequestSpan::start(&method, route, request.headers(), request_id);
    let keeps_prompt = request.headers().get("x-portaria-keep-prompt").is_some_and(|flag| flag == "true");
    let origin = Origin {
        request_id,
        ip: door.client_address(&request),
        span: span.as_ref().and_then(RequestSpan::link),
        keeps_prompt_as: keeps_prompt.then_some(request_id),
    };
    let limit = match route {
        "/v1/documents" | "/v1/files" | "/v1/attachments" | "/v1/entities/{entity}/import" => door.upload,
        // An action on a collection, which may take a file.
        "/v1/entities/{entity}/{id}" if method == Method::POST => door.upload,
        "/v1/audio/transcriptions" => door.audio,
        _ if route.starts_with("/auth/") => SIGN_IN_LIMIT,
        _ => door.json,
    };
    let (head, body) = request.into_parts();
    let (mut request, body) = (Request::from_parts(head, Body::empty()), LimitedBody::new(body, limit, &door.tasks));

    let mut response = match door.authenticate(&mut request, origin).await {
        Ok(()) => {
            let caller = request.extensions().get::<Caller>().cloned();
            *request.body_mut() = Body::new(body.sent_by(&door.authenticator, caller.as_ref()));
            let mut response = next.run(request).await;
            caller.iter().for_each(|caller| caller.move_reply_headers(response.headers_mut()));
            response
        }
        Err(error) => ApiError::from(error).into_response(),
    };
    if let Ok(id) = HeaderValue::try_from(request_id.to_string()) {
        if route.starts_with("/v1/messages") {
            answer_as_anthropic(&mut response, id.clone());
        }
        response.headers_mut().insert("x-request-id", id);
    }
    let (status, elapsed) = (response.status().as_u16(), started.elapsed());
    telemetry::count_request(route, status, elapsed);
    span.into_iter().for_each(|span| span.end(status));
    tracing::debug!(%request_id, %method, route, status, ?elapsed, "answered");
    response
}

fn answer_as_anthropic(response: &mut Response, request_id: HeaderValue) {
    response.headers_mut().insert("request-id", request_id);
    if let Some(error) = response.extensions_mut().remove::<ApiError>() {
        response.headers_mut().remove(header::CONTENT_LENGTH);
        *response.body_mut() = error.anthropic_body().to_string().into();
    }
}

/// A client that hangs up must not stop a change between its commit and the clearing of a cache.
pub async fn run_to_the_end(State(tasks): State<Tasks>, request: Request, next: Next) -> Response {
    tasks.spawn(next.run(request)).await.unwrap_or_else(|failure| ApiError::internal(failure).into_response())
}
