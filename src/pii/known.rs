//! Values to look for by their words, whatever the case, the accents and the punctuation between them:
//! a tenant's own people, and what was found earlier in the same request.

use std::ops::Range;

use ahash::AHashMap;

use super::text::{Normalised, Text, Word, flags};
use super::{Kind, Span};

pub(super) const LONGEST_PHRASE: usize = 12;
const SIEVE_BITS: usize = 1 << 14;
const LONGEST_GAP: usize = 3;
/// Shorter numbers turn up by chance.
const SHORTEST_VALUE: usize = 6;
const SHORTEST_PRESENT_VALUE: usize = 3;

#[derive(Default, Clone)]
pub struct Known {
    entries: AHashMap<u64, Entry>,
    /// One bit for each first word, by a part of its hash: most words of a text are turned away here.
    sieve: Vec<u64>,
    revision: u64,
}

/// For a phrase, and for each of its beginnings.
#[derive(Default, Clone, Copy)]
struct Entry {
    kind: Option<Kind>,
    /// "Rosa" is a person, and "rosa" a colour.
    needs_capital: bool,
}

impl Known {
    pub fn add(&mut self, kind: Kind, value: &str) {
        let normalised = Normalised::new(value);
        let text = Text::new(normalised.text());
        self.add_words(kind, &text, 0..text.words.len());
    }

    /// For a value that is known to be in the text, so that even a short one is no chance match.
    pub fn add_present(&mut self, kind: Kind, value: &str) {
        self.add(kind, value);
        if value.len() >= SHORTEST_PRESENT_VALUE {
            self.add_exactly(kind, value);
        }
    }

    /// Rises with each value that is new.
    pub(super) fn revision(&self) -> u64 {
        self.revision
    }

    /// The whole of it, and none of its parts.
    pub(super) fn add_exactly(&mut self, kind: Kind, value: &str) {
        self.insert(kind, &Text::new(Normalised::new(value).text()).words, false);
    }

    pub(super) fn add_words(&mut self, kind: Kind, text: &Text<'_>, range: Range<usize>) {
        let words = &text.words[range];
        if kind != Kind::Name {
            if words.iter().map(|word| word.bytes()).sum::<usize>() >= SHORTEST_VALUE
                && !words.iter().all(|word| word.is(flags::COMMON))
            {
                self.insert(kind, words, false);
            }
            return;
        }
        let words = &words[..words.len().min(LONGEST_PHRASE)];
        let is_part = |word: &&Word| {
            word.bytes() > 2 && !word.has_digit() && !word.is(flags::PARTICLE | flags::TITLE | flags::NOT_NAME)
        };
        let parts: Vec<Word> = words.iter().filter(is_part).copied().collect();
        for &part in &parts {
            match part.is(flags::COMMON) {
                true if !part.is(flags::GIVEN | flags::FAMILY) => {}
                needs_capital => self.insert(kind, &[part], needs_capital),
            }
        }
        if words.len() > 1 {
            self.insert(kind, words, false);
        }
        // People go by their first name and any one of the others.
        for &later in parts.iter().skip(1) {
            self.insert(kind, &[parts[0], later], false);
        }
    }

    fn insert(&mut self, kind: Kind, words: &[Word], needs_capital: bool) {
        let Some(first) = words.first().filter(|_| words.len() <= LONGEST_PHRASE) else { return };
        self.sieve.resize(SIEVE_BITS / 64, 0);
        let (slot, bit) = place_in_sieve(first);
        self.sieve[slot] |= bit;
        let mut hash = None;
        for (count, word) in (1..).zip(words) {
            let so_far = *hash.insert(hash.map_or(word.hash, |hash| flags::hash_phrase(hash, word.hash)));
            let entry = self.entries.entry(so_far).or_default();
            if count == words.len() && entry.kind.is_none() {
                *entry = Entry { kind: Some(kind), needs_capital };
                self.revision += 1;
            }
        }
    }

    pub(super) fn find(&self, text: &Text<'_>, spans: &mut Vec<Span>) {
        if self.entries.is_empty() {
            return;
        }
        let may_start = |(_, word): &(usize, &Word)| {
            let (slot, bit) = place_in_sieve(word);
            self.sieve[slot] & bit != 0
        };
        for (first, word) in text.words.iter().enumerate().filter(may_start) {
            let (mut hash, mut end, mut longest) = (word.hash, first + 1, None);
            while let Some(entry) = self.entries.get(&hash) {
                let is_alone = end == first + 1;
                // One word of `send_to_maria` is not a name.
                let in_identifier = || {
                    is_alone && word.is_lower() && (text.gap(first).ends_with('_') || text.gap(end).starts_with('_'))
                };
                let is_ordinary = || !word.is_capitalised() || (text.starts_sentence(first) && !word.is(flags::GIVEN));
                if let Some(kind) = entry.kind.filter(|_| !((entry.needs_capital && is_ordinary()) || in_identifier()))
                {
                    longest = Some(kind.at(text.extent(first..end)));
                }
                if end == text.words.len() || text.gap(end).len() > LONGEST_GAP {
                    break;
                }
                (hash, end) = (flags::hash_phrase(hash, text.word(end).hash), end + 1);
            }
            spans.extend(longest);
        }
    }
}

fn place_in_sieve(word: &Word) -> (usize, u64) {
    let place = (word.hash ^ word.hash >> 40) as usize % SIEVE_BITS;
    (place / 64, 1 << (place % 64))
}
