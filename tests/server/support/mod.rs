mod app;
mod client;
pub mod command;
mod database;
pub mod day;
pub mod native;
pub mod pdf;
pub mod people;
pub mod provider;
pub mod qdrant;
mod recorder;
pub mod records;
pub mod sdk;
pub mod services;
pub mod smtp;

use std::path::PathBuf;
use std::time::Duration;

use tokio::net::TcpSocket;

pub use app::{Builder, ROOT_KEY, TestApp};
pub use client::{Reply, Tenant, User};
pub use database::TestDatabase;
pub use provider::Provider;
pub use recorder::{Recorded, Recorder};
pub use serde_json::{Value, json};

/// Invented, with valid check digits.
pub const CPF: &str = "529.982.247-25";

pub fn repository_file(path: &str) -> PathBuf {
    PathBuf::from(env!("CARGO_MANIFEST_DIR")).join(path)
}

pub fn fixture(name: &str) -> Vec<u8> {
    std::fs::read(repository_file("tests/fixtures").join(name)).unwrap()
}

/// The limit only ends a test that would otherwise hang.
pub async fn eventually<T>(what: &str, mut probe: impl AsyncFnMut() -> Option<T>) -> T {
    for _ in 0..2400 {
        if let Some(found) = probe().await {
            return found;
        }
        tokio::time::sleep(Duration::from_millis(25)).await;
    }
    panic!("never happened: {what}");
}

/// Its address refuses connections, and no other test can take it, for as long as the socket is held.
pub fn closed_port() -> (TcpSocket, String) {
    let socket = TcpSocket::new_v4().unwrap();
    socket.bind(([127, 0, 0, 1], 0).into()).unwrap();
    let address = socket.local_addr().unwrap().to_string();
    (socket, address)
}

/// What a stream gives, up to the piece that completes `text`.
pub async fn read_until(stream: &mut reqwest::Response, text: &str) -> String {
    let mut received = Vec::new();
    while memchr::memmem::find(&received, text.as_bytes()).is_none() {
        received.extend_from_slice(&stream.chunk().await.unwrap().unwrap());
    }
    String::from_utf8(received).unwrap()
}

pub fn chat(model: &str, question: &str) -> Value {
    json!({"model": model, "messages": [{"role": "user", "content": question}]})
}

/// `body` with these fields set.
pub fn with(mut body: Value, fields: Value) -> Value {
    body.as_object_mut().unwrap().extend(fields.as_object().unwrap().clone());
    body
}

/// Checks that `value` has these fields, whatever else it has.
#[track_caller]
pub fn assert_has(value: &Value, fields: Value) {
    assert_eq!(*value, with(value.clone(), fields));
}

/// For a test that this machine cannot run, which CI does not allow.
pub fn skip<T>(lacking: &str) -> Option<T> {
    assert!(std::env::var_os("CI").is_none(), "CI must have {lacking}");
    println!("skipped: this machine lacks {lacking}");
    None
}

pub fn column(rows: &[Value], name: &str) -> Value {
    rows.iter().map(|row| row[name].clone()).collect()
}
