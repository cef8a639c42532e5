//! Masks a whole JSON body. Every string is read, whatever its field, so a field that is
//! new to us cannot carry personal data out.

use std::mem;

use bytes::Bytes;
use serde_json::{Map, Value};

use super::Placeholders;

/// Numbered in the order in which a prompt is laid out, so that a longer conversation keeps its prefix.
const PROMPT_ORDER: [&str; 4] = ["tools", "functions", "response_format", "messages"];
const SHORTEST_BLOB: usize = 256;

/// A body that may leave for a provider. Only `mask` makes one.
pub struct Masked(Map<String, Value>);

impl Masked {
    pub fn fields(&self) -> &Map<String, Value> {
        &self.0
    }

    /// Text cannot be added after masking; a number can.
    pub fn set_number(&mut self, field: &'static str, number: u64) {
        self.0.insert(field.to_owned(), number.into());
    }

    pub fn remove(&mut self, field: &str) {
        self.0.shift_remove(field);
    }

    pub fn to_bytes(&self) -> Bytes {
        let mut json = Vec::with_capacity(2048);
        // Writing a `Value` to memory cannot fail.
        let _ = serde_json::to_writer(&mut json, &self.0);
        json.into()
    }
}

pub fn mask(mut body: Map<String, Value>) -> (Masked, Placeholders) {
    let mut placeholders = Placeholders::default();
    placeholders.avoid_lookalikes_in(&body);
    for name in PROMPT_ORDER {
        if let Some(field) = body.get_mut(name) {
            placeholders.mask_value(field, Numbers::Keep);
        }
    }
    placeholders.mask_fields(&mut body, Numbers::Keep, &PROMPT_ORDER);
    (Masked(body), placeholders)
}

/// A CPF can be written as a JSON number where the user's data goes. Elsewhere numbers are settings, such as `seed`.
#[derive(Clone, Copy, PartialEq)]
enum Numbers {
    Keep,
    Mask,
}

impl Placeholders {
    fn avoid_lookalikes_in(&mut self, fields: &Map<String, Value>) {
        fn visit(placeholders: &mut Placeholders, value: &Value) {
            match value {
                Value::String(text) => placeholders.avoid_lookalikes(text),
                Value::Array(items) => items.iter().for_each(|item| visit(placeholders, item)),
                Value::Object(fields) => placeholders.avoid_lookalikes_in(fields),
                Value::Null | Value::Bool(_) | Value::Number(_) => {}
            }
        }
        for (name, value) in fields {
            self.avoid_lookalikes(name);
            visit(self, value);
        }
    }

    /// True if anything changed.
    fn mask_value(&mut self, value: &mut Value, numbers: Numbers) -> bool {
        let masked = match value {
            Value::String(text) if !is_base64_blob(text) => self.mask(text),
            Value::Number(number) if numbers == Numbers::Mask => self.mask(&number.to_string()),
            Value::Array(items) => {
                return items.iter_mut().fold(false, |changed, item| self.mask_value(item, numbers) | changed);
            }
            Value::Object(fields) => return self.mask_fields(fields, numbers, &[]),
            _ => None,
        };
        masked.map(|text| *value = text.into()).is_some()
    }

    fn mask_fields(&mut self, fields: &mut Map<String, Value>, numbers: Numbers, done: &[&str]) -> bool {
        let (mut changed, mut personal_names) = (false, false);
        for (name, value) in fields.iter_mut().filter(|(name, _)| !done.contains(&name.as_str())) {
            personal_names |= self.mask(name).is_some();
            changed |= match name.as_str() {
                "arguments" => self.mask_embedded_json(value),
                "metadata" => self.mask_value(value, Numbers::Mask),
                _ => self.mask_value(value, numbers),
            };
        }
        if personal_names {
            *fields =
                mem::take(fields).into_iter().map(|(name, value)| (self.mask(&name).unwrap_or(name), value)).collect();
        }
        changed | personal_names
    }

    /// A tool call's arguments are JSON inside a string, and must still be JSON afterwards.
    fn mask_embedded_json(&mut self, value: &mut Value) -> bool {
        let Some(Ok(mut inner)) = value.as_str().map(serde_json::from_str::<Value>) else {
            return self.mask_value(value, Numbers::Mask);
        };
        if self.mask_value(&mut inner, Numbers::Mask) {
            *value = inner.to_string().into();
            return true;
        }
        // Parsing drops a repeated key, and its value with it.
        self.mask_value(value, Numbers::Mask)
    }
}

/// Images and audio. They hold no text, and a chance match would corrupt them.
fn is_base64_blob(text: &str) -> bool {
    let payload = match text.strip_prefix("data:").and_then(|rest| rest.split_once(";base64,")) {
        Some((media_type, payload))
            if media_type.bytes().all(|byte| byte.is_ascii_alphanumeric() || b"/+-".contains(&byte)) =>
        {
            payload
        }
        _ => text,
    };
    payload.len() >= SHORTEST_BLOB
        && payload.bytes().all(|byte| byte.is_ascii_alphanumeric() || b"+/=".contains(&byte))
        && payload.bytes().filter(u8::is_ascii_digit).count() < payload.len() / 3
}
