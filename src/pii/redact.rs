//! Masking that cannot be undone, for logs, audit rows and error messages. It takes every kind,
//! amounts too, whatever a policy lets through to a provider.

use std::borrow::Cow;
use std::ops::Range;
use std::sync::LazyLock;

use serde::Serialize;
use serde_json::Value;

use super::screen::Scan;
use super::{Action, Finding, Kind, Known, Screen};

/// A value that a cut would split is still recognised whole.
const LOOKAHEAD_BYTES: usize = 320;

static FOR_ANYONE: LazyLock<Screen> = LazyLock::new(Screen::default);

/// Text that a tenant's own screen has redacted.
#[derive(Serialize)]
pub struct Redacted(String);

/// The start of a text that the audit trail will quote. Masking reads the same text, so its scan can serve for both.
#[derive(Default)]
pub struct Excerpt {
    text: String,
    max_bytes: usize,
    /// With the revision of `seen` that it was made at: a value that turned up later may be in the text too.
    redacted: Option<(Redacted, u64)>,
}

impl Excerpt {
    pub fn new(text: &str, max_bytes: usize) -> Self {
        Self { text: text[..text.floor_char_boundary(max_bytes + LOOKAHEAD_BYTES)].into(), max_bytes, redacted: None }
    }

    pub(super) fn note(&mut self, text: &str, scan: &Scan<'_, '_>, seen: &Known) {
        if text == self.text {
            self.redacted = Some((cut(text, scan.findings(|_| true), self.max_bytes), seen.revision()));
        }
    }

    /// `seen` is what masking left, if it ran.
    pub fn redact(self, screen: &Screen, seen: &mut Known) -> Redacted {
        match self.redacted {
            Some((redacted, revision)) if revision == seen.revision() => redacted,
            _ => screen.redact_excerpt(&self.text, self.max_bytes, seen),
        }
    }
}

pub fn redact(text: &str) -> Cow<'_, str> {
    replace(text, FOR_ANYONE.find(text, &mut Known::default()), text.len())
}

pub fn redact_excerpt(text: &str, max_bytes: usize) -> String {
    FOR_ANYONE.redact_excerpt(text, max_bytes, &mut Known::default()).0
}

pub fn redact_json(value: &mut Value, max_bytes: usize) {
    match value {
        Value::String(text) => *text = redact_excerpt(text, max_bytes),
        Value::Array(items) => items.iter_mut().for_each(|item| redact_json(item, max_bytes)),
        Value::Object(fields) => fields.values_mut().for_each(|field| redact_json(field, max_bytes)),
        Value::Null | Value::Bool(_) | Value::Number(_) => {}
    }
}

pub fn redact_amounts(value: &mut Value) {
    match value {
        Value::String(text) => {
            let mut found = FOR_ANYONE.find(text, &mut Known::default());
            found.retain(|finding| finding.label == Kind::Amount.label());
            *text = replace(text, found, text.len()).into_owned();
        }
        Value::Array(items) => items.iter_mut().for_each(redact_amounts),
        Value::Object(fields) => fields.values_mut().for_each(redact_amounts),
        Value::Null | Value::Bool(_) | Value::Number(_) => {}
    }
}

impl Screen {
    /// Where the values in a text are, for code that must not cut one in two.
    pub fn places_of_values(text: &str) -> Vec<Range<usize>> {
        FOR_ANYONE.find(text, &mut Known::default()).into_iter().map(|finding| finding.range).collect()
    }

    /// Reads little more than `max_bytes` of the text, however long it is.
    pub fn redact_excerpt(&self, text: &str, max_bytes: usize, seen: &mut Known) -> Redacted {
        let end = text.floor_char_boundary(max_bytes);
        let found = self.find_where(&text[..text.floor_char_boundary(end + LOOKAHEAD_BYTES)], seen, |_| true);
        cut(text, found, max_bytes)
    }

    /// For text that the caller did not write, and so could not mend if it blocked their call.
    pub fn redact_blocked<'a>(&self, text: &'a str) -> Cow<'a, str> {
        self.redact_blocked_in(text, &[])
    }

    /// `present` are values that are known to be in it.
    pub fn redact_blocked_in<'a>(&self, text: &'a str, present: &[(Kind, String)]) -> Cow<'a, str> {
        let policy = self.policy();
        if !policy
            .actions
            .values()
            .chain(policy.patterns.iter().map(|pattern| &pattern.action))
            .any(|&action| action == Action::Block)
        {
            return text.into();
        }
        let mut seen = Known::default();
        present.iter().for_each(|(kind, value)| seen.add_present(*kind, value));
        replace(text, self.find_where(text, &mut seen, |action| action == Action::Block), text.len())
    }
}

fn cut(text: &str, found: Vec<Finding<'_>>, max_bytes: usize) -> Redacted {
    let end = text.floor_char_boundary(max_bytes);
    Redacted(replace(text, found, end).into_owned() + if end < text.len() { "…" } else { "" })
}

fn replace<'a>(text: &'a str, found: Vec<Finding<'_>>, end: usize) -> Cow<'a, str> {
    if found.is_empty() {
        return text[..end].into();
    }
    let (mut redacted, mut copied) = (String::with_capacity(end), 0);
    for Finding { range, label, .. } in found.into_iter().take_while(|finding| finding.range.start < end) {
        redacted.extend([&text[copied..range.start], "[", label, "]"]);
        copied = range.end.min(end);
    }
    (redacted + &text[copied..end]).into()
}

#[cfg(test)]
mod tests {
    use super::*;
    use crate::pii::{Masker, Policy};

    #[test]
    fn an_excerpt_that_masking_scanned_is_what_a_scan_of_its_own_gives() {
        let texts = ["pay R$ 10,50 to ana@example.com", "it is 123456789", "my RG is 123456789", "Zorblat came", ""];
        let policy = Policy { actions: [(Kind::Amount, Action::Allow)].into(), ..Policy::default() };
        let screen = Screen::new(policy, Known::default()).unwrap();
        for (quoted, other) in texts.iter().flat_map(|one| texts.map(|other| (*one, other))) {
            for (order, max_bytes) in [([quoted, other], 100), ([other, quoted], 100), ([other, quoted], 9)] {
                let mut masker = Masker::new(&screen, Known::default());
                masker.excerpt = Excerpt::new(quoted, max_bytes);
                masker.mask_body([("texts".to_owned(), order.as_slice().into())].into_iter().collect()).unwrap();

                let own = screen.redact_excerpt(quoted, max_bytes, &mut masker.seen.clone());
                assert_eq!(masker.excerpt.redact(&screen, &mut masker.seen).0, own.0);
            }
        }
    }

    #[test]
    fn no_cut_shows_part_of_a_value() {
        let text = "ação 529.982.247-25 por R$ 10,50";
        for max_bytes in 0..=text.len() {
            let excerpt = redact_excerpt(text, max_bytes);
            assert!(!excerpt.contains(|c: char| c.is_ascii_digit()), "{excerpt}");
        }
        assert_eq!(redact(text), "ação [CPF] por [AMOUNT]");
    }
}
