//! Masks a whole JSON body. Every string is read, whatever its field, so a field that is
//! new to us cannot carry personal data out.

use std::collections::BTreeMap;
use std::mem;

use serde_json::{Map, Value};

use super::placeholders::Namer;
use super::policy::Admission;
use super::{Action, Excerpt, Finding, Known, Placeholders, Screen};

/// Numbered in the order in which a prompt is laid out, so that a longer conversation keeps its prefix.
const PROMPT_ORDER: [&str; 4] = ["tools", "functions", "response_format", "messages"];
/// Fields that hold the protocol's own words, which a tenant's people and patterns must not touch.
const KEYWORD_FIELDS: [&str; 8] = ["model", "role", "type", "required", "detail", "format", "voice", "tool_choice"];
const SHORTEST_BLOB: usize = 256;

/// A body that may leave for a provider. Only a tenant's policy, applied here, makes one.
pub struct Masked(Map<String, Value>);

impl Masked {
    pub fn fields(&self) -> &Map<String, Value> {
        &self.0
    }
}

#[derive(Debug, Clone, thiserror::Error)]
pub enum Refusal {
    #[error("the request holds a value of the kind {0}, which this tenant's privacy policy blocks")]
    Blocked(String),
    #[error("{0} cannot be masked, and this tenant's privacy policy does not allow `{0}` to reach a provider")]
    Unmaskable(&'static str),
}

impl Screen {
    /// Passes the body as it is to a local provider, if the policy exempts those. Otherwise gives it back.
    pub fn exempt(&self, body: Map<String, Value>, is_local: bool) -> Result<Masked, Map<String, Value>> {
        if is_local && self.policy().exempt_local_providers { Ok(Masked(body)) } else { Err(body) }
    }

    pub fn admit_audio(&self, is_local: bool) -> Result<(), Refusal> {
        let is_admitted = self.policy().audio == Admission::Allow || (is_local && self.policy().exempt_local_providers);
        if is_admitted { Ok(()) } else { Err(Refusal::Unmaskable("audio")) }
    }
}

/// Masks the texts of one request, with one numbering.
pub struct Masker<'a> {
    screen: &'a Screen,
    namer: Namer<'a>,
    /// Every value found so far that is not known by its shape alone.
    pub seen: Known,
    /// How many times each label was replaced.
    pub counts: BTreeMap<String, u32>,
    pub excerpt: Excerpt,
    refusal: Option<Refusal>,
    values_are_escaped: bool,
}

/// Where in a body a value stands.
#[derive(Clone, Copy, PartialEq)]
enum Zone {
    /// Numbers are settings such as `seed`, and keys are the protocol's.
    Protocol,
    /// Tool arguments and metadata, where a number can be a CPF and a key says what its value is.
    Data,
}

impl<'a> Masker<'a> {
    pub fn new(screen: &'a Screen, seen: Known) -> Self {
        Self {
            screen,
            namer: Namer::default(),
            seen,
            counts: BTreeMap::new(),
            excerpt: Excerpt::default(),
            refusal: None,
            values_are_escaped: false,
        }
    }

    pub fn mask_body(&mut self, mut body: Map<String, Value>) -> Result<Masked, Refusal> {
        let labels: Vec<&str> = self.screen.labels().collect();
        for_each_text(&body, &mut |text| self.namer.avoid_lookalikes(text, &labels));
        for name in PROMPT_ORDER {
            if let Some(field) = body.get_mut(name) {
                self.mask_value(name, field, Zone::Protocol);
            }
        }
        self.mask_fields("", &mut body, Zone::Protocol, &PROMPT_ORDER);
        self.refusal.take().map_or(Ok(Masked(body)), Err)
    }

    /// Shows what the texts would become, blocked values as their labels.
    pub fn preview(mut self, texts: &[String]) -> Vec<(String, Vec<Finding<'a>>)> {
        let labels: Vec<&str> = self.screen.labels().collect();
        texts.iter().for_each(|text| self.namer.avoid_lookalikes(text, &labels));
        let preview = |text: &String| {
            let found = self.screen.find(text, &mut self.seen);
            (self.replace(text, &found), found)
        };
        texts.iter().map(preview).collect()
    }

    pub fn take_placeholders(&mut self) -> Placeholders {
        mem::take(&mut self.namer.placeholders)
    }

    /// `None` when the text holds nothing to mask.
    fn mask_text(&mut self, text: &str) -> Option<String> {
        let scan = self.screen.scan(text, &mut self.seen);
        self.excerpt.note(text, &scan, &self.seen);
        let found = scan.acted_on();
        (!found.is_empty()).then(|| self.replace(text, &found))
    }

    /// Reads the value after its key, as `rg: "123456789"`, so that the key can say what it is.
    fn mask_under_key(&mut self, key: &str, text: &str) -> Option<String> {
        let lead = format!("{}: \"", &key[key.ceil_char_boundary(key.len().saturating_sub(64))..]);
        let mut found = self.screen.find(&format!("{lead}{text}\""), &mut self.seen);
        found.retain_mut(|Finding { range, .. }| {
            *range = range.start.saturating_sub(lead.len())..range.end.saturating_sub(lead.len()).min(text.len());
            range.start < range.end
        });
        (!found.is_empty()).then(|| self.replace(text, &found))
    }

    fn replace(&mut self, text: &str, found: &[Finding<'a>]) -> String {
        let (mut masked, mut copied) = (String::with_capacity(text.len()), 0);
        for &Finding { ref range, label, action } in found {
            if action == Action::Block {
                self.refusal.get_or_insert_with(|| Refusal::Blocked(label.to_owned()));
            }
            *self.counts.entry(label.to_owned()).or_default() += 1;
            let value = &text[range.clone()];
            let decoded =
                self.values_are_escaped.then(|| serde_json::from_str::<String>(&format!("\"{value}\"")).ok()).flatten();
            let name = if action == Action::Mask {
                self.namer.name_of(label, decoded.as_deref().unwrap_or(value))
            } else {
                label
            };
            masked.extend([&text[copied..range.start], "[", name, "]"]);
            copied = range.end;
        }
        masked + &text[copied..]
    }

    /// True if anything changed.
    fn mask_value(&mut self, key: &str, value: &mut Value, zone: Zone) -> bool {
        let masked = match (&mut *value, zone) {
            (Value::String(text), _) if is_base64_blob(text) => None,
            (Value::String(text), Zone::Protocol) if KEYWORD_FIELDS.contains(&key) && is_keyword(text) => None,
            (Value::String(text), Zone::Protocol) => self.mask_text(text),
            (Value::String(text), Zone::Data) => self.mask_under_key(key, text),
            (Value::Number(number), Zone::Data) => self.mask_under_key(key, &number.to_string()),
            (Value::Array(items), _) => {
                return items.iter_mut().fold(false, |changed, item| self.mask_value(key, item, zone) | changed);
            }
            (Value::Object(fields), _) => return self.mask_fields(key, fields, zone, &[]),
            (Value::Null | Value::Bool(_) | Value::Number(_), _) => None,
        };
        masked.map(|text| *value = text.into()).is_some()
    }

    fn mask_fields(&mut self, parent: &str, fields: &mut Map<String, Value>, zone: Zone, done: &[&str]) -> bool {
        if zone == Zone::Protocol {
            self.check_attachment(fields);
        }
        let (is_message, is_tool_result) =
            (fields.contains_key("role"), fields.get("role").is_some_and(|role| role == "tool"));
        let (mut changed, mut renamed) = (false, BTreeMap::new());
        for (key, value) in fields.iter_mut().filter(|(key, _)| !done.contains(&key.as_str())) {
            if (zone == Zone::Data || !is_keyword(key))
                && let Some(masked) = self.mask_text(key)
            {
                renamed.insert(key.clone(), masked);
            }
            changed |= match key.as_str() {
                // Only once: each parse starts the parser's limit on depth afresh.
                "arguments" if zone == Zone::Protocol => self.mask_embedded_json(value),
                "content"
                    if is_tool_result
                        && value.as_str().is_some_and(|text| text.trim_start().starts_with(['{', '['])) =>
                {
                    self.mask_json_text(value)
                }
                "metadata" | "user" | "safety_identifier" => self.mask_value(key, value, Zone::Data),
                "name" if is_message && zone == Zone::Protocol => self.mask_speaker(value),
                // `"rg": {"numero": …}`
                "numero" | "number" | "value" | "valor" if zone == Zone::Data => {
                    self.mask_value(&format!("{parent} {key}"), value, zone)
                }
                _ => self.mask_value(key, value, zone),
            };
        }
        if renamed.is_empty() {
            return changed;
        }
        *fields =
            mem::take(fields).into_iter().map(|(key, value)| (renamed.remove(&key).unwrap_or(key), value)).collect();
        true
    }

    /// The text keeps its layout, and a value in it is restored without its escapes.
    fn mask_json_text(&mut self, value: &mut Value) -> bool {
        self.values_are_escaped = true;
        let changed = self.mask_value("content", value, Zone::Protocol);
        self.values_are_escaped = false;
        changed
    }

    /// A message's `name` cannot hold brackets.
    fn mask_speaker(&mut self, name: &mut Value) -> bool {
        let changed = self.mask_value("name", name, Zone::Data);
        if let (true, Value::String(masked)) = (changed, name) {
            masked.retain(|letter| !matches!(letter, '[' | ']'));
        }
        changed
    }

    /// A tool call's arguments are JSON inside a string, and must still be JSON afterwards.
    fn mask_embedded_json(&mut self, value: &mut Value) -> bool {
        let Some(Ok(mut inner)) = value.as_str().map(serde_json::from_str::<Value>) else {
            return self.mask_value("", value, Zone::Data);
        };
        // Parsing drops a repeated key and its value, so the text as it came is read too.
        let changed = self.mask_value("", &mut inner, Zone::Data)
            || !self.screen.find(value.as_str().unwrap_or_default(), &mut self.seen).is_empty();
        if changed {
            *value = inner.to_string().into();
        }
        changed
    }

    fn check_attachment(&mut self, part: &Map<String, Value>) {
        let policy = self.screen.policy();
        let (setting, admission) = match part.get("type").and_then(Value::as_str) {
            Some("image_url" | "image" | "input_image" | "video_url") => ("images", policy.images),
            Some("input_audio" | "audio" | "audio_url") => ("audio", policy.audio),
            Some("file" | "input_file" | "document") => ("files", policy.files),
            _ => return,
        };
        if admission == Admission::Refuse {
            self.refusal.get_or_insert(Refusal::Unmaskable(setting));
        }
    }
}

/// Keys too. Base64 media is left out.
pub fn for_each_text<'a>(fields: &'a Map<String, Value>, visit: &mut impl FnMut(&'a str)) {
    fn walk<'a>(value: &'a Value, visit: &mut impl FnMut(&'a str)) {
        match value {
            Value::String(text) if !is_base64_blob(text) => visit(text),
            Value::Array(items) => items.iter().for_each(|item| walk(item, visit)),
            Value::Object(fields) => for_each_text(fields, visit),
            _ => {}
        }
    }
    for (key, value) in fields {
        visit(key);
        walk(value, visit);
    }
}

/// Such as `max_tokens` or `gpt-4o-2024-08-06`. Too few digits to be an identifier.
pub fn is_keyword(text: &str) -> bool {
    text.bytes().all(|byte| matches!(byte, b'a'..=b'z' | b'0'..=b'9' | b'_' | b'-' | b'.' | b'/' | b':'))
        && (text.starts_with(|first: char| first.is_ascii_lowercase()))
        && text.bytes().filter(u8::is_ascii_digit).count() <= 10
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
