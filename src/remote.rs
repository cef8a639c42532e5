//! A running server, as the commands that use only its public API see it.

use std::time::Duration;

use anyhow::{Context, Result, bail};
use reqwest::{Client, Method, RequestBuilder, Response, StatusCode};
use serde::de::DeserializeOwned;
use serde_json::Value;

use crate::config::{Mistake, UpstreamConfig};
use crate::egress;

/// A long scan is answered only when its last page has been read.
const LONGEST_CALL: Duration = Duration::from_secs(2 * 3600);

#[derive(Clone)]
pub struct Remote {
    client: Client,
    url: String,
    key: String,
}

#[derive(Debug, thiserror::Error)]
pub enum RemoteError {
    #[error("cannot reach {url} ({cause}); is `portaria serve` running?")]
    Unreachable { url: String, cause: String },
    #[error("{message}")]
    Answered { status: StatusCode, message: String },
}

impl Remote {
    pub fn new(url: &str, key: String) -> Result<Self> {
        egress::parse_base_url(url).map_err(|cause| Mistake::new(format!("the server's URL is refused: {cause}")))?;
        if key.contains(char::is_control) {
            bail!(Mistake::new("the key must be one line of text"));
        }
        let mut client = egress::builder(&UpstreamConfig::default()).read_timeout(LONGEST_CALL);
        if url.starts_with("http://127.0.0.1:") {
            client = client.no_proxy();
        }
        Ok(Self { client: client.build()?, url: url.trim_end_matches('/').trim_end_matches("/v1").to_owned(), key })
    }

    pub fn url(&self) -> &str {
        &self.url
    }

    pub fn with_key(&self, key: String) -> Self {
        Self { key, ..self.clone() }
    }

    pub fn request(&self, method: Method, path: &str) -> RequestBuilder {
        self.client.request(method, format!("{}{path}", self.url)).bearer_auth(&self.key)
    }

    pub async fn get(&self, path: &str) -> Result<Value> {
        self.send(self.request(Method::GET, path)).await
    }

    pub async fn post(&self, path: &str, body: Value) -> Result<Value> {
        self.send(self.request(Method::POST, path).json(&body)).await
    }

    pub async fn patch(&self, path: &str, body: Value) -> Result<Value> {
        self.send(self.request(Method::PATCH, path).json(&body)).await
    }

    pub async fn delete(&self, path: &str) -> Result<Value> {
        self.send(self.request(Method::DELETE, path)).await
    }

    /// Every page of a list.
    pub async fn list<T: DeserializeOwned>(&self, path: &str) -> Result<Vec<T>> {
        let (mut rows, mut after) = (Vec::new(), String::new());
        let separator = if path.contains('?') { '&' } else { '?' };
        loop {
            let mut page = self.get(&format!("{path}{separator}limit=1000{after}")).await?;
            for row in page["data"].as_array_mut().context("the reply is not a list")?.drain(..) {
                after = format!("&after={}", row["id"].as_str().unwrap_or_default());
                rows.push(serde_json::from_value(row)?);
            }
            if page["has_more"] != true {
                return Ok(rows);
            }
        }
    }

    pub async fn send<T: DeserializeOwned>(&self, request: RequestBuilder) -> Result<T> {
        self.open(request).await?.json().await.context("the reply is not what Portaria sends")
    }

    /// A successful reply, with its body still to be read.
    pub async fn open(&self, request: RequestBuilder) -> Result<Response, RemoteError> {
        let unreachable = |error| RemoteError::Unreachable { url: self.url.clone(), cause: egress::root_cause(&error) };
        let response = request.send().await.map_err(unreachable)?;
        let status = response.status();
        if status.is_success() {
            return Ok(response);
        }
        let body: Value = response.json().await.unwrap_or_default();
        let message =
            body["error"]["message"].as_str().map_or_else(|| format!("the server answered {status}"), Into::into);
        Err(RemoteError::Answered { status, message })
    }
}
