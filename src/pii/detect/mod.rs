//! The detectors. Each reads the normalised text once, with a bounded look around each candidate.

mod checksum;
mod cue;
mod email;
mod normalise;
mod number;
mod phone;
mod tax_id;
#[cfg(test)]
mod tests;

use super::{Kind, Span};
use normalise::Normalised;

/// Nothing shorter can be personal, and most strings in a JSON body are shorter.
const SHORTEST_VALUE: usize = 6;

/// In order, and not overlapping.
pub fn detect(text: &str) -> Vec<Span> {
    let mut spans = Vec::new();
    if text.len() < SHORTEST_VALUE {
        return spans;
    }
    let normalised = Normalised::new(text);
    email::find(normalised.text(), &mut spans);
    if number::find(normalised.text(), &mut spans) {
        tax_id::find_alphanumeric_cnpjs(normalised.text(), &mut spans);
    }

    spans.sort_by_key(|span| (span.start, std::cmp::Reverse(span.end)));
    // Where two findings overlap, the first grows to cover both.
    spans.dedup_by(|later, first| {
        let overlaps = later.start < first.end;
        if overlaps {
            first.end = first.end.max(later.end);
        }
        overlaps
    });
    spans.into_iter().map(|span| normalised.in_original(span)).collect()
}

/// Equal for two spellings of one value.
pub fn canonical(kind: Kind, value: &str) -> String {
    let normalised = Normalised::new(value);
    let significant = normalised.text().chars().filter(|letter| kind == Kind::Email || letter.is_alphanumeric());
    significant.flat_map(char::to_lowercase).collect()
}
