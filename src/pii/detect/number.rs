//! Splits text into runs of digit groups, and offers each stretch of a run to the recognisers.

use std::cell::OnceCell;
use std::ops::Range;

use super::{document_number, ip_address, payment, phone};
use crate::pii::text::{Cue, Text};
use crate::pii::{Kind, Span};

const FEWEST_DIGITS: usize = 3;
/// In the middle of a long run of numbers, only stretches this short are tried.
const MOST_INNER_GROUPS: usize = 5;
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
    pub text: &'a Text<'a>,
    pub span: Range<usize>,
    pub digits: &'a [u8],
    /// Bit `n` is set when a separator follows the `n`th digit.
    breaks: u64,
    pub left: Edge,
    pub right: Edge,
    cue: &'a OnceCell<Cue>,
}

impl Number<'_> {
    pub fn written(&self) -> &str {
        &self.text.raw[self.span.clone()]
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

    pub fn cue(&self) -> Cue {
        *self.cue.get_or_init(|| self.text.cue(self.span.start))
    }

    /// As in `rg123456`.
    pub fn follows_letters(&self) -> bool {
        self.text.raw[..self.span.start].trim_end_matches(['-', '_', '.']).ends_with(char::is_alphabetic)
    }

    /// Or a range of years.
    pub fn is_date(&self) -> bool {
        let mut groups =
            self.written().split(|character: char| !character.is_ascii_digit()).filter(|group| !group.is_empty());
        let is_year = |group: &str| group.len() == 4 && (group.starts_with("19") || group.starts_with("20"));
        match (groups.next(), groups.next(), groups.next()) {
            (Some(first), Some(second), Some(third)) => {
                second.len() <= 2 && ((is_year(first) && third.len() <= 2) || (first.len() <= 2 && is_year(third)))
            }
            (Some(first), Some(second), None) => is_year(first) && is_year(second),
            _ => false,
        }
    }

    pub fn found(&self, kind: Kind) -> Span {
        kind.at(self.span.clone())
    }
}

pub fn find(text: &Text<'_>, spans: &mut Vec<Span>) {
    let (bytes, mut groups, mut at) = (text.raw.as_bytes(), Vec::new(), 0);
    for word in text.with_digits.iter().map(|&index| text.word(index)) {
        at = at.max(word.start());
        while let Some(distance) = bytes.get(at..word.end()).and_then(|rest| rest.iter().position(u8::is_ascii_digit)) {
            at = read_run(bytes, at + distance, &mut groups);
            let mut first = 0;
            while first < groups.len() {
                first += recognise_from(text, &groups, first, spans).unwrap_or(1);
            }
        }
    }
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
fn recognise_from(text: &Text<'_>, groups: &[Range<usize>], first: usize, spans: &mut Vec<Span>) -> Option<usize> {
    let (bytes, start) = (text.raw.as_bytes(), groups[first].start);
    let (mut digits, mut count, mut breaks, mut longest) = ([0; MOST_DIGITS], 0, 0, None);
    let left = match first.checked_sub(1) {
        Some(previous) => between_groups(&bytes[groups[previous].end..start]),
        None => beside_run(bytes[..start].iter().rev()),
    };
    let cue = OnceCell::new();
    for (last, group) in groups.iter().enumerate().skip(first).take(if left == Edge::Free || first == 0 {
        MOST_DIGITS
    } else {
        MOST_INNER_GROUPS
    }) {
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
            let found = document_number::with_check_digits(&number)
                .or_else(|| payment::card(&number))
                .or_else(|| ip_address::v4(&number))
                .map(|span| (true, span));
            if let Some((checked, span)) = found
                .or_else(|| Some((false, document_number::by_form(&number).or_else(|| phone::recognise(&number))?)))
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
