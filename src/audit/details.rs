//! A record's details: a JSON object that is written as its fields come, since every call has one.

use serde::Serialize;
use serde_json::Value;

const USUAL_BYTES: usize = 2048;

pub struct Details(Vec<u8>);

impl Details {
    pub fn new() -> Self {
        Self(Vec::with_capacity(USUAL_BYTES))
    }

    /// A value that has no JSON form becomes null.
    pub fn push(&mut self, name: &'static str, value: &impl Serialize) {
        self.0.push(if self.0.is_empty() { b'{' } else { b',' });
        self.write(&name);
        self.0.push(b':');
        self.write(value);
    }

    pub fn to_value(&self) -> Value {
        serde_json::from_slice(&Self(self.0.clone()).into_json()).unwrap_or_default()
    }

    pub fn into_json(mut self) -> Vec<u8> {
        self.0.extend_from_slice(if self.0.is_empty() { b"{}" } else { b"}" });
        self.0
    }

    fn write(&mut self, value: &impl Serialize) {
        let start = self.0.len();
        if serde_json::to_writer(&mut self.0, value).is_err() {
            self.0.truncate(start);
            self.0.extend_from_slice(b"null");
        }
    }
}
