//! A request with an `Idempotency-Key` is made once. It runs to its end even if its client goes, and the same
//! request again gets the same reply.

use std::time::Duration;

use axum::body::Body;
use axum::extract::{Request, State};
use axum::http::request::Parts;
use axum::http::{HeaderValue, StatusCode, header};
use axum::middleware::Next;
use axum::response::{IntoResponse, Response};
use futures_util::StreamExt;
use serde::{Deserialize, Serialize};
use tokio::sync::{mpsc, oneshot};

use crate::access::{AccessError, Caller};
use crate::error::{ApiError, Retry};
use crate::ledger;
use crate::store::{Id, Row, StoreError, Timestamp, days};
use crate::tasks::Tasks;
use crate::wire::read_body;

const LIFETIME: Duration = days(1);
const PIECES_AHEAD: usize = 16;
const LONGEST_KEY: usize = 255;
const LONGEST_KEPT_REPLY: usize = 32 * 1024 * 1024;
/// A repeat waits for the first for about a minute, and looks this often.
const LOOKS: u32 = 300;
const BETWEEN_LOOKS: Duration = Duration::from_millis(200);
/// A first request that has reached neither the ledger nor an end in this time has died.
const LONGEST_ADMISSION: Duration = Duration::from_secs(300);

#[derive(Serialize, Deserialize)]
struct Head {
    status: u16,
    content_type: String,
    is_whole: bool,
}

struct Claim {
    caller: Caller,
    key_index: [u8; 32],
}

pub async fn once(State(tasks): State<Tasks>, request: Request, next: Next) -> Response {
    match request.headers().get("idempotency-key").cloned() {
        None => next.run(request).await,
        Some(key) => Box::pin(make_or_repeat(key, request, next, tasks)).await.into_response(),
    }
}

async fn make_or_repeat(key: HeaderValue, request: Request, next: Next, tasks: Tasks) -> Result<Response, ApiError> {
    if !(1..=LONGEST_KEY).contains(&key.len()) {
        return Err(ApiError::invalid(format_args!("Idempotency-Key must have 1 to {LONGEST_KEY} characters")));
    }
    let (head, body) = request.into_parts();
    let (caller, body) =
        (head.extensions.get::<Caller>().cloned().ok_or(AccessError::MissingKey)?, read_body(body).await?);
    let key_index =
        caller.db().cipher().digest_parts("idempotency key", &[caller.user_id().uuid().as_bytes(), key.as_bytes()]);
    let (request_index, claim) = (fingerprint(&caller, &head, &body), Claim { caller, key_index });
    let (answer, answered) = oneshot::channel();
    // A task of its own, so that a client that goes cannot leave the key claimed by nobody.
    tasks.spawn_until_stopped(async move {
        match claim.take_or_repeat(request_index).await.transpose() {
            Some(repeated) => drop(answer.send(repeated.into_response())),
            None => claim.record(next.run(Request::from_parts(head, body.into())).await, answer).await,
        }
    });
    answered
        .await
        .map_err(|_| ApiError::new(StatusCode::SERVICE_UNAVAILABLE, "shutting_down", "the server is shutting down"))
}

/// With the rights, so that a narrower key of the same user is not shown a wider one's reply. A form gets a new
/// boundary each time that it is sent.
fn fingerprint(caller: &Caller, head: &Parts, body: &[u8]) -> [u8; 32] {
    let content_type = head.headers.get(header::CONTENT_TYPE).and_then(|value| value.to_str().ok());
    let boundary = content_type
        .and_then(|value| Some(value.split_once("boundary=")?.1.trim_matches('"')))
        .filter(|boundary| !boundary.is_empty());
    let rights = caller.rights_digest();
    let (mut parts, mut from) = (vec![rights.as_slice(), head.uri.path().as_bytes()], 0);
    if let Some(boundary) = boundary {
        for at in memchr::memmem::find_iter(body, boundary).take(1000) {
            parts.push(&body[from..at]);
            from = at + boundary.len();
        }
    }
    parts.push(&body[from..]);
    caller.db().cipher().digest_parts("idempotent request", &parts)
}

impl Claim {
    /// `None` when this request is the one to be made.
    async fn take_or_repeat(&self, request_index: [u8; 32]) -> Result<Option<Response>, ApiError> {
        let (db, conflict) = (self.caller.db(), |code, message| ApiError::new(StatusCode::CONFLICT, code, message));
        let mut was_settled = false;
        for look in 0..LOOKS {
            let query = db.query("SELECT * FROM idempotent_requests WHERE tenant_id = $1 AND key_index = $2");
            let Some(first) = query.bind(self.key_index).optional().await? else {
                if self.take(request_index).await? {
                    return Ok(None);
                }
                continue;
            };
            let (first_id, age) = (first.get("request_id")?, |span| Timestamp::now().before(span));
            if first.get::<Timestamp>("created_at")? < age(LIFETIME) {
                self.release(first_id).await?;
                continue;
            }
            if first.get::<Vec<u8>>("request_index")? != request_index {
                return Err(ApiError::new(
                    StatusCode::UNPROCESSABLE_ENTITY,
                    "idempotency_key_reused",
                    "this Idempotency-Key was used for another request",
                ));
            }
            let lost = || {
                conflict(
                    "idempotent_reply_lost",
                    "the first request with this Idempotency-Key was charged, but its reply is not kept; use a new key",
                )
            };
            if first.optional::<Vec<u8>>("sealed_head")?.is_some() {
                return self.repeat(&first)?.ok_or_else(|| lost().with_retry(Retry::Never)).map(Some);
            }
            let (is_old, in_flight) = (
                first.get::<Timestamp>("created_at")? < age(LONGEST_ADMISSION),
                ledger::is_in_flight(db, first_id).await?,
            );
            match ledger::of_request(db, first_id).await? {
                Some(usage)
                    if matches!(usage.error_code.as_deref(), Some(ledger::INTERRUPTED | "client_disconnected")) =>
                {
                    return Err(lost().with_retry(Retry::Never));
                }
                // Its reply is kept straight after it is settled, unless its server died in between.
                Some(_) if look == LOOKS - 1 && was_settled => return Err(lost().with_retry(Retry::Never)),
                Some(_) if look == 0 => was_settled = true,
                None if is_old && !in_flight => self.release(first_id).await?,
                _ => tokio::time::sleep(BETWEEN_LOOKS).await,
            }
        }
        Err(conflict("idempotent_request_in_flight", "the first request with this Idempotency-Key has not ended")
            .with_retry(Retry::After(Duration::from_secs(1))))
    }

    async fn take(&self, request_index: [u8; 32]) -> Result<bool, StoreError> {
        let sql = "INSERT INTO idempotent_requests (tenant_id, key_index, user_id, request_index, request_id, created_at, expires_at)
            VALUES ($1, $2, $3, $4, $5, $6, $7) ON CONFLICT DO NOTHING";
        let (mut tx, now) = (self.caller.db().begin().await?, Timestamp::now());
        let query = tx
            .query(sql)
            .bind(self.key_index)
            .bind(self.caller.user_id())
            .bind(request_index)
            .bind(self.caller.request_id());
        let taken = query.bind(now).bind(now.after(LIFETIME)).execute().await? == 1;
        tx.commit().await.map(|()| taken)
    }

    async fn release(&self, request: Id) -> Result<(), StoreError> {
        let mut tx = self.caller.db().begin().await?;
        let sql = "DELETE FROM idempotent_requests WHERE tenant_id = $1 AND key_index = $2 AND request_id = $3";
        tx.query(sql).bind(self.key_index).bind(request).execute().await?;
        tx.commit().await
    }

    fn repeat(&self, first: &Row) -> Result<Option<Response>, StoreError> {
        let (db, id): (_, Id) = (self.caller.db(), first.get("request_id")?);
        let head = serde_json::from_str::<Head>(&db.open(first, "sealed_head", id)?).ok().filter(|head| head.is_whole);
        let Some(Head { status, content_type, .. }) = head else { return Ok(None) };
        self.caller.set_reply_header("idempotent-replayed", true);
        self.caller.set_reply_header("x-portaria-first-request-id", id);
        self.caller.set_reply_header("x-should-retry", false);
        let (status, body) = (
            StatusCode::from_u16(status).unwrap_or_default(),
            db.cipher().open("sealed_body", id, first.get("sealed_body")?)?,
        );
        Ok(Some((status, [(header::CONTENT_TYPE, content_type)], body).into_response()))
    }

    /// Passes the reply on as it comes, and keeps it.
    async fn record(&self, response: Response, answer: oneshot::Sender<Response>) {
        let ((parts, body), (pieces, mut to_client)) = (response.into_parts(), mpsc::channel(PIECES_AHEAD));
        let content_type = parts
            .headers
            .get(header::CONTENT_TYPE)
            .and_then(|value| value.to_str().ok())
            .unwrap_or_default()
            .to_owned();
        let (mut head, mut kept) = (Head { status: parts.status.as_u16(), content_type, is_whole: true }, Vec::new());
        let _ = answer.send(Response::from_parts(
            parts,
            Body::from_stream(futures_util::stream::poll_fn(move |context| to_client.poll_recv(context))),
        ));
        let mut body = body.into_data_stream();
        while let Some(piece) = body.next().await {
            match &piece {
                Ok(bytes) if head.is_whole && kept.len() + bytes.len() <= LONGEST_KEPT_REPLY => {
                    kept.extend_from_slice(bytes)
                }
                _ => (head.is_whole, kept) = (false, Vec::new()),
            }
            let _ = pieces.send(piece).await;
        }
        if let Err(error) = self.keep(&head, &kept).await {
            tracing::error!("cannot keep the reply to an idempotent request: {error}");
        }
    }

    /// A failure that cost nothing frees the key, so that trying again can succeed.
    async fn keep(&self, head: &Head, body: &[u8]) -> Result<(), StoreError> {
        let (db, id) = (self.caller.db(), self.caller.request_id());
        if head.status >= 400
            && !ledger::is_in_flight(db, id).await?
            && ledger::of_request(db, id).await?.is_none_or(|usage| usage.charge.is_nothing())
        {
            return self.release(id).await;
        }
        let (head, body) =
            (db.seal("sealed_head", id, serde_json::json!(head).to_string())?, db.seal("sealed_body", id, body)?);
        let sql = "UPDATE idempotent_requests SET sealed_head = $4, sealed_body = $5 WHERE tenant_id = $1 AND key_index = $2 AND request_id = $3";
        let mut tx = db.begin().await?;
        tx.query(sql).bind(self.key_index).bind(id).bind(head).bind(body).execute().await?;
        tx.commit().await
    }
}
