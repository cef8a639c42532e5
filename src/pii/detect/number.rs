//! Splits text into runs of digit groups, and offers each stretch of a run to the recognisers.

use std::cell::OnceCell;
use std::ops::Range;

use super::cue::{self, Cue};
use super::{checksum, phone, tax_id};
use crate::pii::{Kind, Span};

const FEWEST_DIGITS: usize = 7;
const MOST_DIGITS: usize = 19;
const LONGEST_SEPARATOR: usize = 3;

/// How a stretch of digits meets what is beside it. Ordered from the loosest.
#[derive(Debug, Clone, Copy, PartialEq, Eq, PartialOrd, Ord)]
pub enum Edge {
    Free,
    /// More digits follow after a space: a list, or one long number.
    Spaced,
    /// Joined to a word by punctuation, as in a file name.
    Hyphenated,
    /// Touches a letter, or is joined to more digits by punctuation.
    Glued,
}

/// Some neighbouring digit groups, as one candidate.
pub struct Number<'a> {
    pub text: &'a str,
    pub span: Range<usize>,
    pub digits: &'a [u8],
    /// Bit `n` is set when a separator follows the `n`th digit.
    breaks: u64,
    pub left: Edge,
    pub right: Edge,
    cue: &'a OnceCell<Option<Cue>>,
}

impl Number<'_> {
    pub fn written(&self) -> &str {
        &self.text[self.span.clone()]
    }

    pub fn edge(&self) -> Edge {
        self.left.max(self.right)
    }

    pub fn is_unbroken(&self) -> bool {
        self.breaks == 0
    }

    pub fn breaks_at(&self, position: usize) -> bool {
        self.breaks >> position & 1 == 1
    }

    /// Whether every separator stands after one of these counts of digits.
    pub fn breaks_only_at(&self, positions: &[usize]) -> bool {
        self.breaks & !positions.iter().fold(0, |mask, position| mask | 1 << position) == 0
    }

    /// `0` in the pattern is any digit.
    pub fn is_written_as(&self, pattern: &str) -> bool {
        let same = |(byte, wanted): (u8, u8)| byte == wanted || (wanted == b'0' && byte.is_ascii_digit());
        self.span.len() == pattern.len() && self.written().bytes().zip(pattern.bytes()).all(same)
    }

    pub fn cue(&self) -> Option<Cue> {
        *self.cue.get_or_init(|| cue::before(self.text, self.span.start))
    }

    pub fn found(&self, kind: Kind) -> Span {
        Span { start: self.span.start, end: self.span.end, kind }
    }
}

/// False if the text has no digit at all.
pub fn find(text: &str, spans: &mut Vec<Span>) -> bool {
    let (bytes, mut groups, mut at) = (text.as_bytes(), Vec::new(), 0);
    while let Some(distance) = bytes[at..].iter().position(u8::is_ascii_digit) {
        at = read_run(bytes, at + distance, &mut groups);
        let mut first = 0;
        while first < groups.len() {
            first += recognise_from(text, &groups, first, spans).unwrap_or(1);
        }
    }
    at > 0
}

fn read_run(bytes: &[u8], mut start: usize, groups: &mut Vec<Range<usize>>) -> usize {
    groups.clear();
    loop {
        let end = start + bytes[start..].iter().take_while(|byte| byte.is_ascii_digit()).count();
        groups.push(start..end);
        let gap = bytes[end..].iter().take(LONGEST_SEPARATOR).take_while(|byte| b" .-/()\r\n".contains(byte)).count();
        if !bytes.get(end + gap).is_some_and(u8::is_ascii_digit) {
            return end;
        }
        start = end + gap;
    }
}

/// Takes the longest stretch from group `first` that is something, and returns how many groups it has.
fn recognise_from(text: &str, groups: &[Range<usize>], first: usize, spans: &mut Vec<Span>) -> Option<usize> {
    let (bytes, start) = (text.as_bytes(), groups[first].start);
    let (mut digits, mut count, mut breaks, mut longest) = ([0; MOST_DIGITS], 0, 0, None);
    let left = match first.checked_sub(1) {
        Some(previous) => between_groups(&bytes[groups[previous].end..start]),
        None => beside_run(bytes[..start].iter().rev()),
    };
    let cue = OnceCell::new();
    for (last, group) in groups.iter().enumerate().skip(first) {
        let Some(slots) = digits.get_mut(count..count + group.len()) else { break };
        slots.iter_mut().zip(&bytes[group.clone()]).for_each(|(slot, digit)| *slot = digit - b'0');
        count += group.len();
        if count >= FEWEST_DIGITS {
            let right = match groups.get(last + 1) {
                Some(next) => between_groups(&bytes[group.end..next.start]),
                None => beside_run(bytes[group.end..].iter()),
            };
            let number =
                Number { text, span: start..group.end, digits: &digits[..count], breaks, left, right, cue: &cue };
            // A checksum outweighs the mere shape of a longer phone number.
            let found = tax_id::recognise(&number).or_else(|| card(&number)).map(|span| (true, span));
            if let Some((checked, span)) = found.or_else(|| Some((false, phone::recognise(&number)?)))
                && longest.is_none_or(|(was_checked, _, _)| checked >= was_checked)
            {
                longest = Some((checked, span, last + 1 - first));
            }
        }
        breaks |= 1 << count;
    }
    let (_, span, length) = longest?;
    spans.push(span);
    Some(length)
}

fn between_groups(separator: &[u8]) -> Edge {
    match separator {
        [b'.' | b'-' | b'/'] => Edge::Glued,
        [b' '] => Edge::Spaced,
        _ => Edge::Free,
    }
}

fn beside_run<'a>(mut outwards: impl Iterator<Item = &'a u8>) -> Edge {
    match (outwards.next(), outwards.next()) {
        (Some(next), _) if next.is_ascii_alphabetic() => Edge::Glued,
        (Some(b'-' | b'_'), Some(beyond)) if beyond.is_ascii_alphanumeric() => Edge::Hyphenated,
        _ => Edge::Free,
    }
}

fn card(number: &Number<'_>) -> Option<Span> {
    let digits = number.digits;
    let grouped =
        number.breaks_only_at(&[4, 8, 12, 16]) || (matches!(digits.len(), 14 | 15) && number.breaks_only_at(&[4, 10]));
    if digits.len() < 12 || !grouped || !checksum::luhn(digits) {
        return None;
    }
    // One number in ten passes Luhn, so it must also start as an issuer's do, or be called a card.
    let issued = digits.len() >= 13 && matches!(digits, [3..=6, ..] | [2, 2..=7, ..]) && number.edge() < Edge::Glued;
    (issued || number.cue() == Some(Cue::Card)).then(|| number.found(Kind::Card))
}
