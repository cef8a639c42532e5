//! A policy, made ready to apply: the detectors, the tenant's people, its patterns and its allow-list.

use std::cmp::Reverse;
use std::ops::Range;

use ahash::AHashSet;
use regex::{Regex, RegexBuilder};
use strum::VariantArray;
use unicode_normalization::UnicodeNormalization;

use super::known::LONGEST_PHRASE;
use super::policy::Pattern;
use super::text::{Normalised, Text};
use super::{Action, Kind, Known, Policy, Span, detect};

const SHORTEST_VALUE: usize = 2;
const MOST_PATTERNS: usize = 32;
const MOST_ALLOWED: usize = 10_000;
const PATTERN_MEMORY: usize = 512 * 1024;
/// A pattern sees this much at a time, so that even one that rereads its input takes linear time.
const PATTERN_WINDOW: usize = 2048;
const LONGEST_PATTERN_MATCH: usize = 256;

#[derive(Default)]
pub struct Screen {
    policy: Policy,
    people: Known,
    patterns: Vec<Regex>,
    allowed: AHashSet<String>,
    allowed_names: Known,
}

/// Byte offsets into the original text.
#[derive(Debug, Clone)]
pub struct Finding<'a> {
    pub range: Range<usize>,
    pub label: &'a str,
    pub action: Action,
}

/// All that a text holds, whatever the policy does with it.
pub(super) struct Scan<'a, 't> {
    normalised: Normalised<'t>,
    /// They may overlap, and their offsets are into the normalised text.
    candidates: Vec<Finding<'a>>,
}

impl<'a> Scan<'a, '_> {
    pub fn acted_on(&self) -> Vec<Finding<'a>> {
        self.findings(|action| action != Action::Allow)
    }

    pub fn findings(&self, wanted: impl Fn(Action) -> bool) -> Vec<Finding<'a>> {
        let mut found = without_overlaps(self.candidates.iter().filter(|own| wanted(own.action)).cloned().collect());
        for finding in &mut found {
            finding.range = self.normalised.in_original(finding.range.clone());
        }
        found
    }
}

impl Screen {
    /// The error names what is wrong with the policy.
    pub fn new(policy: Policy, people: Known) -> Result<Self, String> {
        if policy.patterns.len() > MOST_PATTERNS || policy.allow.len() > MOST_ALLOWED {
            return Err(format!(
                "a policy can have {MOST_PATTERNS} patterns and {MOST_ALLOWED} allowed values at most"
            ));
        }
        let compile = |(index, pattern)| compile(pattern).map_err(|cause| format!("patterns[{index}]: {cause}"));
        let patterns = policy.patterns.iter().enumerate().map(compile).collect::<Result<_, _>>()?;
        let mut allowed_names = Known::default();
        policy.allow.iter().for_each(|value| allowed_names.add_exactly(Kind::Name, value));
        Ok(Self {
            allowed_names,
            allowed: policy.allow.iter().map(|value| canonical(value)).collect(),
            patterns,
            people,
            policy,
        })
    }

    pub fn policy(&self) -> &Policy {
        &self.policy
    }

    pub(super) fn labels(&self) -> impl Iterator<Item = &str> {
        self.policy
            .patterns
            .iter()
            .map(|pattern| pattern.label.as_str())
            .chain(Kind::VARIANTS.iter().map(|kind| kind.label() as &str))
    }

    /// What the policy acts on, in order and not overlapping. `seen` carries values from one text of a request
    /// to the next: a number that a word gave away once is still personal when it stands alone.
    pub fn find(&self, original: &str, seen: &mut Known) -> Vec<Finding<'_>> {
        self.scan(original, seen).acted_on()
    }

    pub(super) fn find_where(
        &self,
        original: &str,
        seen: &mut Known,
        wanted: impl Fn(Action) -> bool,
    ) -> Vec<Finding<'_>> {
        self.scan(original, seen).findings(wanted)
    }

    pub(super) fn scan<'t>(&self, original: &'t str, seen: &mut Known) -> Scan<'_, 't> {
        let normalised = Normalised::new(original);
        if original.len() < SHORTEST_VALUE {
            return Scan { normalised, candidates: Vec::new() };
        }
        let text = Text::new(normalised.text());
        let mut spared = Vec::new();
        self.allowed_names.find(&text, &mut spared);
        let mut spans = detect::detect(&text, &spared);
        let is_allowed =
            |range: Range<usize>| !self.allowed.is_empty() && self.allowed.contains(&canonical(&text.raw[range]));
        for span in
            spans.iter().filter(|span| detect::depends_on_context(span.kind) && !is_allowed(span.start..span.end))
        {
            seen.add_words(span.kind, &text, text.whole_words_in(span.start..span.end).unwrap_or(0..0));
        }
        self.people.find(&text, &mut spans);
        seen.find(&text, &mut spans);
        let is_spared = |span: &Span| {
            spared[..spared.partition_point(|name| name.start <= span.start)]
                .iter()
                .rev()
                .take(LONGEST_PHRASE)
                .any(|name| span.end <= name.end)
        };
        spans.retain(|span| span.kind != Kind::Name || !is_spared(span));
        let spans = detect::join_names(&text, spans);

        let mut found = self.match_patterns(text.raw);
        found.extend(spans.into_iter().map(|span| Finding {
            range: span.start..span.end,
            label: span.kind.label(),
            action: self.policy.action(span.kind),
        }));
        found.retain(|finding| !is_allowed(finding.range.clone()));
        Scan { normalised, candidates: found }
    }

    fn match_patterns(&self, text: &str) -> Vec<Finding<'_>> {
        let mut found = Vec::new();
        for (regex, Pattern { label, action, .. }) in self.patterns.iter().zip(&self.policy.patterns) {
            let mut at = 0;
            while at < text.len() {
                let end = text.floor_char_boundary(at + PATTERN_WINDOW);
                // A match that starts near the window's end may go on past it, so the next window takes it.
                let sure_until =
                    if end == text.len() { end } else { text.floor_char_boundary(end - LONGEST_PATTERN_MATCH) };
                match regex.find_at(&text[..end], at).filter(|hit| hit.start() < sure_until) {
                    Some(hit) if hit.is_empty() => at = text.ceil_char_boundary(hit.end() + 1),
                    Some(hit) => {
                        found.push(Finding { range: hit.range(), label, action: *action });
                        at = hit.end();
                    }
                    None => at = sure_until,
                }
            }
        }
        found
    }
}

fn compile(Pattern { label, regex, .. }: &Pattern) -> Result<Regex, String> {
    let is_word = |word: &str| !word.is_empty() && word.bytes().all(|byte| byte.is_ascii_uppercase());
    if label.len() > 32 || !label.split('_').all(is_word) {
        return Err("label must be up to 32 capital letters, with `_` between words".into());
    }
    let regex = RegexBuilder::new(regex).size_limit(PATTERN_MEMORY).build().map_err(|error| error.to_string())?;
    if regex.is_match("") { Err("regex matches empty text".into()) } else { Ok(regex) }
}

/// A finding inside another is dropped and lends it its strictness; one that sticks out keeps the part that does.
fn without_overlaps(mut found: Vec<Finding<'_>>) -> Vec<Finding<'_>> {
    found.sort_by_key(|finding| (finding.range.start, Reverse(finding.range.end)));
    found.dedup_by(|later, first| {
        let is_inside = later.range.end <= first.range.end;
        if is_inside && later.action > first.action {
            (first.action, first.label) = (later.action, later.label);
        }
        later.range.start = later.range.start.max(first.range.end);
        is_inside
    });
    found
}

/// Equal for two spellings of one value.
pub(super) fn canonical(value: &str) -> String {
    let normalised = Normalised::new(value);
    let (text, is_address) = (normalised.text().trim(), normalised.text().contains('@'));
    let counts = |letter: &char| is_address || letter.is_alphanumeric();
    if text.is_ascii() {
        let mut lower = text.to_ascii_lowercase();
        lower.retain(|letter| counts(&letter));
        return lower;
    }
    text.nfd().filter(counts).flat_map(char::to_lowercase).collect()
}
