//! The size limit on request bodies, and a second look at whoever took long to send one.

use std::pin::Pin;
use std::sync::Arc;
use std::task::{Context, Poll, ready};
use std::time::{Duration, Instant};

use axum::BoxError;
use axum::body::Body;
use bytes::Bytes;
use futures_util::future::BoxFuture;
use http_body::{Body as HttpBody, Frame, SizeHint};
use http_body_util::BodyExt;

use crate::access::{Authenticator, Caller};
use crate::error::ApiError;
use crate::tasks::Tasks;
use crate::wire::BodyError;

const LINGER: Duration = Duration::from_secs(10);
/// A caller who holds a body back for longer could outwait their own dismissal.
const STILL_FRESH: Duration = Duration::from_millis(200);

#[derive(Clone, Copy)]
pub struct Limit {
    pub stated: u64,
    pub slack: u64,
}

/// Refuses a declared length at once, and an undeclared one as it passes the limit.
pub struct LimitedBody {
    body: Body,
    limit: Limit,
    read: u64,
    tasks: Tasks,
    sender: Option<(Arc<Authenticator>, Caller, Instant)>,
    second_look: Option<BoxFuture<'static, Result<(), ApiError>>>,
}

impl LimitedBody {
    pub fn new(body: Body, limit: Limit, tasks: &Tasks) -> Self {
        Self { body, limit, read: 0, tasks: tasks.clone(), sender: None, second_look: None }
    }

    pub fn sent_by(mut self, authenticator: &Arc<Authenticator>, caller: Option<&Caller>) -> Self {
        self.sender = caller.map(|caller| (Arc::clone(authenticator), caller.clone(), Instant::now()));
        self
    }

    fn poll_sender(&mut self, context: &mut Context<'_>) -> Poll<Result<(), BodyError>> {
        if let Some((authenticator, caller, _)) = self.sender.take().filter(|(.., since)| since.elapsed() > STILL_FRESH)
        {
            self.second_look = Some(Box::pin(async move { Ok(authenticator.check_unchanged(&caller).await?) }));
        }
        let Some(look) = &mut self.second_look else { return Poll::Ready(Ok(())) };
        let outcome = ready!(look.as_mut().poll(context));
        self.second_look = None;
        Poll::Ready(outcome.map_err(BodyError::SenderRefused))
    }

    fn check(&self) -> Result<(), BodyError> {
        let within = self.read.saturating_add(self.body.size_hint().lower())
            <= self.limit.stated.saturating_add(self.limit.slack);
        if within { Ok(()) } else { Err(BodyError::TooLarge(self.limit.stated)) }
    }
}

impl HttpBody for LimitedBody {
    type Data = Bytes;
    type Error = BoxError;

    fn poll_frame(mut self: Pin<&mut Self>, context: &mut Context<'_>) -> Poll<Option<Result<Frame<Bytes>, BoxError>>> {
        self.check()?;
        let Some(frame) = ready!(Pin::new(&mut self.body).poll_frame(context)?) else {
            self.body = Body::empty();
            ready!(self.poll_sender(context))?;
            return Poll::Ready(None);
        };
        self.read += frame.data_ref().map_or(0, |data| data.len() as u64);
        Poll::Ready(Some(Ok(frame)))
    }

    fn size_hint(&self) -> SizeHint {
        self.body.size_hint()
    }
}

/// Most clients finish sending before they read. Closing on them would turn our error into a reset
/// connection, so the rest of a refused body is read and thrown away for a while.
impl Drop for LimitedBody {
    fn drop(&mut self) {
        if !self.body.is_end_stream() {
            let mut body = std::mem::take(&mut self.body);
            self.tasks.spawn_until_stopped(async move {
                let _ = tokio::time::timeout(LINGER, async { while let Some(Ok(_)) = body.frame().await {} }).await;
            });
        }
    }
}
