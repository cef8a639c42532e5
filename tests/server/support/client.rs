//! The API as its users see it.

use std::ops::Deref;
use std::sync::LazyLock;

use reqwest::header::HeaderMap;
use reqwest::multipart::{Form, Part};
use reqwest::{Client, Method, RequestBuilder};

use super::{Value, chat, eventually, json};

/// Keeps no idle connection, which would belong to one test's runtime.
static CLIENT: LazyLock<Client> =
    LazyLock::new(|| Client::builder().no_proxy().pool_max_idle_per_host(0).build().unwrap());

#[derive(Clone)]
pub struct User {
    pub id: Value,
    pub key: String,
    url: String,
}

/// Acts as its owner.
pub struct Tenant {
    pub id: String,
    pub(super) owner: User,
    pub(super) root: User,
}

pub struct Reply {
    pub status: u16,
    pub headers: HeaderMap,
    pub body: String,
}

impl User {
    pub fn new(url: &str, key: &str) -> Self {
        Self { id: Value::Null, key: key.into(), url: url.into() }
    }

    pub fn request(&self, method: Method, path: &str) -> RequestBuilder {
        let request = CLIENT.request(method, format!("{}{path}", self.url));
        if self.key.is_empty() { request } else { request.bearer_auth(&self.key) }
    }

    pub async fn get(&self, path: &str) -> Reply {
        Reply::of(self.request(Method::GET, path)).await
    }

    pub async fn delete(&self, path: &str) -> Reply {
        Reply::of(self.request(Method::DELETE, path)).await
    }

    pub async fn post(&self, path: &str, body: Value) -> Reply {
        Reply::of(self.request(Method::POST, path).json(&body)).await
    }

    pub async fn patch(&self, path: &str, body: Value) -> Reply {
        Reply::of(self.request(Method::PATCH, path).json(&body)).await
    }

    pub async fn put(&self, path: &str, body: Value) -> Reply {
        Reply::of(self.request(Method::PUT, path).json(&body)).await
    }

    pub async fn list(&self, path: &str) -> Vec<Value> {
        self.get(path).await.data()
    }

    /// For checks that something is absent, which an error would pass too.
    pub async fn body_of(&self, path: &str) -> String {
        let reply = self.get(path).await;
        assert_eq!(reply.status, 200, "{path}: {}", reply.body);
        reply.body
    }

    pub fn start_chat(&self, body: &Value) -> RequestBuilder {
        self.request(Method::POST, "/v1/chat/completions").json(body)
    }

    pub async fn chat(&self, body: Value) -> Reply {
        Reply::of(self.start_chat(&body)).await
    }

    pub async fn ask(&self, model: &str, question: &str) -> Reply {
        self.chat(chat(model, question)).await
    }

    pub async fn search(&self, query: &str) -> Vec<Value> {
        self.post("/v1/search", json!({"query": query})).await.data()
    }

    /// The page and heading of the best hit.
    pub async fn place_of(&self, query: &str) -> Value {
        let hit = self.search(query).await.remove(0);
        json!([hit["page"], hit["heading"]])
    }

    pub async fn send_file(&self, path: &str, name: &str, content: impl AsRef<[u8]>, fields: &[(&str, &str)]) -> Reply {
        let form = Form::new()
            .percent_encode_noop()
            .part("file", Part::bytes(content.as_ref().to_vec()).file_name(name.to_owned()));
        let form = fields.iter().fold(form, |form, (name, value)| form.text(name.to_string(), value.to_string()));
        Reply::of(self.request(Method::POST, path).multipart(form)).await
    }

    pub async fn upload(&self, name: &str, content: impl AsRef<[u8]>, fields: &[(&str, &str)]) -> Reply {
        self.send_file("/v1/documents?wait=true", name, content, fields).await
    }

    /// Uploads a note and returns its id.
    pub async fn note(&self, level: &str, text: &str) -> String {
        self.upload("note.txt", text, &[("access_level", level)]).await.id()
    }

    pub async fn usage_events(&self) -> Vec<Value> {
        self.list("/v1/usage/events?limit=1000").await
    }

    pub async fn only_usage_event(&self) -> Value {
        let events =
            eventually("a usage row", async || Some(self.usage_events().await).filter(|events| !events.is_empty()))
                .await;
        assert_eq!(events.len(), 1, "{events:?}");
        events[0].clone()
    }

    pub async fn add_user(&self, role: &str, level: &str) -> User {
        let email = format!("{}@farol.example", uuid::Uuid::new_v4().simple());
        let id = self
            .post("/v1/users", json!({"email": email, "name": "Test", "role": role, "access_level": level}))
            .await
            .ok()["id"]
            .clone();
        let key = self.post("/v1/keys", json!({"user_id": id})).await.ok()["key"].as_str().unwrap().to_owned();
        User { id, key, url: self.url.clone() }
    }

    pub fn path(&self) -> String {
        format!("/v1/users/{}", self.id.as_str().unwrap())
    }
}

impl Tenant {
    pub fn id_of_owner(&self) -> Value {
        self.owner.id.clone()
    }

    pub async fn set_limits(&self, limits: Value) -> Reply {
        self.root.put(&format!("/admin/tenants/{}/entitlement", self.id), json!({"limits": limits})).await
    }
}

impl Deref for Tenant {
    type Target = User;

    fn deref(&self) -> &User {
        &self.owner
    }
}

impl Reply {
    pub async fn of(request: RequestBuilder) -> Self {
        let response = request.send().await.unwrap();
        assert!(response.headers().contains_key("x-request-id"));
        Self {
            status: response.status().as_u16(),
            headers: response.headers().clone(),
            body: response.text().await.unwrap(),
        }
    }

    pub fn header(&self, name: &str) -> Option<&str> {
        self.headers.get(name).map(|value| value.to_str().unwrap())
    }

    pub fn request_id(&self) -> &str {
        self.header("x-request-id").unwrap()
    }

    #[track_caller]
    pub fn ok(&self) -> Value {
        assert_eq!(self.status, 200, "{}", self.body);
        serde_json::from_str(&self.body).unwrap()
    }

    #[track_caller]
    pub fn id(&self) -> String {
        self.ok()["id"].as_str().unwrap().to_owned()
    }

    #[track_caller]
    pub fn data(&self) -> Vec<Value> {
        self.ok()["data"].as_array().unwrap().clone()
    }

    /// Checks OpenAI's error shape, and that the message names the cause.
    #[track_caller]
    pub fn refused(&self, status: u16, code: &str, cause: &str) {
        let error = &serde_json::from_str::<Value>(&self.body).unwrap_or_default()["error"];
        assert_eq!((self.status, error["code"].as_str()), (status, Some(code)), "{}", self.body);
        assert!(error["type"].is_string() && error["message"].as_str().unwrap().contains(cause), "{}", self.body);
    }

    pub fn is_done(&self) -> bool {
        self.body.ends_with("data: [DONE]\n\n")
    }

    #[track_caller]
    pub fn chunks(&self) -> Vec<Value> {
        assert_eq!((self.status, self.header("content-type")), (200, Some("text/event-stream")), "{}", self.body);
        let events = self.body.split_terminator("\n\n").map(|event| event.strip_prefix("data: ").unwrap());
        events.filter(|&data| data != "[DONE]").map(|data| serde_json::from_str(data).unwrap()).collect()
    }

    /// The events of `/v1/messages` or `/v1/responses`.
    #[track_caller]
    pub fn events(&self) -> Vec<Value> {
        assert_eq!((self.status, self.header("content-type")), (200, Some("text/event-stream")), "{}", self.body);
        let event = |text: &str| {
            let (name, data) = text.strip_prefix("event: ").unwrap().split_once("\ndata: ").unwrap();
            Some(serde_json::from_str::<Value>(data).unwrap()).filter(|data| data["type"] == name).unwrap()
        };
        self.body.split_terminator("\n\n").map(event).collect()
    }

    /// Gathered by their index, if it was streamed.
    #[track_caller]
    pub fn tool_calls(&self) -> Vec<Value> {
        if !self.body.starts_with("data: ") {
            return self.ok()["choices"][0]["message"]["tool_calls"].as_array().unwrap().clone();
        }
        let mut calls = Vec::<Value>::new();
        for piece in self.chunks().iter().filter_map(|chunk| chunk["choices"][0]["delta"]["tool_calls"].get(0)) {
            match calls
                .get_mut(piece["index"].as_u64().unwrap() as usize)
                .map(|call| &mut call["function"]["arguments"])
            {
                Some(Value::String(arguments)) => arguments.push_str(piece["function"]["arguments"].as_str().unwrap()),
                _ => calls.push(json!({"id": piece["id"], "type": piece["type"], "function": piece["function"]})),
            }
        }
        calls
    }

    /// The text at `pointer` in the first choice's message, joined from its deltas if it was streamed.
    #[track_caller]
    pub fn message_part(&self, pointer: &str) -> String {
        if !self.body.starts_with("data: ") {
            return self.ok()["choices"][0]["message"].pointer(pointer).unwrap().as_str().unwrap().to_owned();
        }
        self.chunks().iter().filter_map(|chunk| chunk["choices"][0]["delta"].pointer(pointer)?.as_str()).collect()
    }

    #[track_caller]
    pub fn text(&self) -> String {
        self.message_part("/content")
    }

    #[track_caller]
    pub fn citations(&self) -> Vec<Value> {
        let first = if self.body.starts_with("data: ") { self.chunks().remove(0) } else { self.ok() };
        first["portaria"]["citations"].as_array().unwrap().clone()
    }
}
