//! A text cut into words once, for all the detectors, with what the lexicon says of each word.

mod columns;
pub mod flags;
mod normalise;

use std::ops::Range;

use unicode_normalization::char::{decompose_canonical, is_combining_mark};

pub use normalise::Normalised;

static LEXICON: &[u8] = include_bytes!(concat!(env!("OUT_DIR"), "/lexicon"));

const LANGUAGE_SAMPLE: usize = 500;
const LOOKBEHIND_WORDS: usize = 12;
const FARTHEST_CUE: usize = 5;
/// "Order 123" names the number; "about my order, reach me on 123" does not.
const FARTHEST_REFERENCE: usize = 1;

const LOWER: u8 = 1;
const UPPER: u8 = 2;
const DIGIT: u8 = 4;
const STARTS_UPPER: u8 = 8;

/// A run of letters and digits.
#[derive(Clone, Copy)]
pub struct Word {
    start: u32,
    end: u32,
    /// The same whatever the case and the accents.
    pub hash: u64,
    flags: u64,
    shape: u8,
}

impl Word {
    /// Stands for what is before the first word and after the last.
    const NONE: Self = Self { start: 0, end: 0, hash: 0, flags: 0, shape: 0 };

    /// What is worth working out only for a word that is not all lower case.
    fn refine(&mut self, raw: &str) {
        if self.shape == DIGIT {
            self.flags = 0;
        } else if self.shape & UPPER != 0 {
            let spelling = &raw[self.start()..self.end()];
            self.shape |= if spelling.starts_with(char::is_uppercase) { STARTS_UPPER } else { 0 };
            self.flags = if self.flags == 0 { guess(spelling) } else { self.flags };
        }
    }

    pub fn start(self) -> usize {
        self.start as usize
    }

    pub fn end(self) -> usize {
        self.end as usize
    }

    pub fn bytes(self) -> usize {
        self.end() - self.start()
    }

    /// Whether it has any of these flags.
    pub fn is(self, flags: u64) -> bool {
        self.flags & flags != 0
    }

    pub fn has_digit(self) -> bool {
        self.shape & DIGIT != 0
    }

    pub fn is_number(self) -> bool {
        self.shape == DIGIT
    }

    pub fn is_lower(self) -> bool {
        self.shape == LOWER
    }

    pub fn has_lower(self) -> bool {
        self.shape & LOWER != 0
    }

    /// `Ana`, `McKay` or `ANA`.
    pub fn is_capitalised(self) -> bool {
        self.shape & (STARTS_UPPER | DIGIT) == STARTS_UPPER
    }
}

/// The nearest word before a value that says what the value is.
#[derive(Clone, Copy, Default)]
pub struct Cue {
    flags: u64,
    /// In words, not counting fillers such as "number" and "is".
    distance: usize,
}

impl Cue {
    pub fn is(self, flags: u64) -> bool {
        self.flags & flags != 0
    }

    pub fn is_near(self, flags: u64) -> bool {
        self.is(flags) && self.distance <= 2
    }

    pub fn is_adjacent(self, flags: u64) -> bool {
        self.is(flags) && self.distance == 0
    }
}

pub struct Text<'a> {
    pub raw: &'a str,
    pub words: Vec<Word>,
    /// The indexes of the words that have a digit, which are all that most detectors need to start from.
    pub with_digits: Vec<usize>,
    /// The flags of all the words together.
    present: u64,
    pub cells: Vec<columns::Cell>,
}

impl<'a> Text<'a> {
    pub fn new(raw: &'a str) -> Self {
        // Offsets are 32 bits, and no body or document is allowed to be that long.
        let raw = &raw[..raw.floor_char_boundary(u32::MAX as usize)];
        let (bytes, mut words, mut at) = (raw.as_bytes(), Vec::with_capacity(raw.len() / 5), 0);
        while at < bytes.len() {
            let (start, mut hash, mut shape, mut skip) = (at, flags::EMPTY_HASH, 0, 0);
            while let Some(&byte) = bytes.get(at) {
                let class = ASCII_CLASSES[usize::from(byte)];
                if class != 0 {
                    (hash, shape, at) = (flags::hash_letter(hash, char::from(byte | 0x20)), shape | class, at + 1);
                    continue;
                }
                let letter = if byte.is_ascii() { ' ' } else { raw[at..].chars().next().unwrap_or(' ') };
                if byte.is_ascii() || !read_letter(letter, &mut hash, &mut shape) {
                    skip = letter.len_utf8();
                    break;
                }
                at += letter.len_utf8();
            }
            if at > start {
                words.push(Word { start: start as u32, end: at as u32, hash, flags: 0, shape });
            }
            at += skip;
        }
        // A loop of its own, so that the processor can wait for many slots of the lexicon at once.
        for word in &mut words {
            word.flags = look_up(word.hash);
        }
        let (mut with_digits, mut present) = (Vec::new(), 0);
        for (index, word) in words.iter_mut().enumerate() {
            if word.shape != LOWER {
                word.refine(raw);
                with_digits.extend(word.has_digit().then_some(index));
            }
            present |= word.flags;
        }
        let mut text = Self { raw, words, with_digits, present, cells: Vec::new() };
        text.cells = columns::cells(&text);
        text.settle_language();
        text
    }

    /// "Linda" is a word in Portuguese and a name in English, and "Mark" the other way round.
    fn settle_language(&mut self) {
        let only = |language: u64| {
            self.words
                .iter()
                .take(LANGUAGE_SAMPLE)
                .filter(|word| word.is_lower() && word.flags & flags::COMMON == language)
                .count()
        };
        let foreign = match (only(flags::ENGLISH), only(flags::PORTUGUESE)) {
            (english, portuguese) if english > 4 * portuguese => flags::PORTUGUESE,
            (english, portuguese) if portuguese > 4 * english => flags::ENGLISH,
            _ => return,
        };
        for word in self.words.iter_mut().filter(|word| word.is(flags::GIVEN) && word.is_capitalised()) {
            word.flags &= !foreign;
        }
    }

    pub fn has_any(&self, flags: u64) -> bool {
        self.present & flags != 0
    }

    pub fn word(&self, index: usize) -> Word {
        self.words.get(index).copied().unwrap_or(Word::NONE)
    }

    #[inline]
    pub fn before(&self, index: usize) -> Word {
        self.word(index.wrapping_sub(1))
    }

    #[inline]
    pub fn spelling(&self, index: usize) -> &'a str {
        &self.raw[self.word(index).start()..self.word(index).end()]
    }

    /// What stands between this word and the one before it. Past the last word, the rest of the text.
    #[inline]
    pub fn gap(&self, index: usize) -> &'a str {
        let end = self.words.get(index).map_or(self.raw.len(), |word| word.start());
        if index > self.words.len() { "" } else { &self.raw[self.before(index).end()..end] }
    }

    /// Whether this word exists and follows the one before it after one of `gaps`.
    #[inline]
    pub fn follows(&self, index: usize, gaps: &[&str]) -> bool {
        let (Some(before), Some(word)) = (self.words.get(index.wrapping_sub(1)), self.words.get(index)) else {
            return false;
        };
        let gap = &self.raw.as_bytes()[before.end()..word.start()];
        gaps.iter().any(|wanted| {
            gap.len() == wanted.len() && gap.iter().zip(wanted.bytes()).all(|(&own, wanted)| own == wanted)
        })
    }

    /// From the first of these words to the last.
    #[inline]
    pub fn extent(&self, words: Range<usize>) -> Range<usize> {
        self.word(words.start).start()..self.before(words.end).end()
    }

    pub fn starts_sentence(&self, index: usize) -> bool {
        index == 0 || self.gap(index).contains(['.', '!', '?', '\n', ':', '"', '“', '«', '*', '#', '>', '|', '\t', '•'])
    }

    /// The word at this offset, or the first one after it.
    pub fn index_at(&self, offset: usize) -> usize {
        self.words.partition_point(|word| word.end() <= offset)
    }

    /// The words of a span, unless it cuts one.
    pub fn whole_words_in(&self, span: Range<usize>) -> Option<Range<usize>> {
        let words = self.index_at(span.start)..self.words.partition_point(|word| word.start() < span.end);
        let extent = self.extent(words.clone());
        (!words.is_empty() && span.start <= extent.start && extent.end <= span.end).then_some(words)
    }

    /// How many words from this one on spell the name of a place, if any do.
    pub fn place_at(&self, index: usize) -> Option<usize> {
        let first = self.word(index);
        let (mut hash, mut longest) = (first.hash, first.is(flags::PLACE).then_some(1));
        for length in (2..=5).take_while(|length| {
            first.is(flags::STARTS_PLACE) && self.follows(index + length - 1, &[" ", "-", "'", ". "])
        }) {
            hash = flags::hash_phrase(hash, self.word(index + length - 1).hash);
            if look_up(hash) & flags::PLACE != 0 {
                longest = Some(length);
            }
        }
        longest
    }

    /// The flags of the header above this offset, if it is in a table.
    pub fn column_at(&self, offset: usize) -> Option<u64> {
        let cell = self.cells.get(self.cells.partition_point(|cell| cell.range.end <= offset))?;
        cell.range.contains(&offset).then_some(cell.flags)
    }

    pub fn cue(&self, offset: usize) -> Cue {
        if let Some(flags) = self.column_at(offset).filter(|flags| flags & flags::ANY_CUE != 0) {
            return Cue { flags, distance: 0 };
        }
        let index = self.index_at(offset);
        // In `cpf52998224725` the cue is part of the word.
        let glued = self.raw.get(self.word(index).start()..offset).filter(|letters| (1..12).contains(&letters.len()));
        let glued = glued.map_or(0, look_up_ascii);
        if glued & flags::ANY_CUE != 0 {
            return Cue { flags: glued, distance: 0 };
        }
        if self.raw[..offset].strip_suffix(' ').unwrap_or(&self.raw[..offset]).ends_with(['#', '$', '€', '£'])
            && !self.before(index).is(flags::ANY_CUE)
        {
            return Cue { flags: flags::REFERENCE_CUE, distance: 0 };
        }
        let (mut distance, mut after_number, mut is_claimed) = (0, false, false);
        for word in self.words[..index].iter().rev().take(LOOKBEHIND_WORDS) {
            let in_reach = if distance > FARTHEST_REFERENCE || is_claimed {
                flags::ANY_CUE & !flags::REFERENCE_CUE
            } else {
                flags::ANY_CUE
            };
            // "C/C" is short for "conta corrente".
            if distance == 0
                && word.bytes() == 1
                && self.raw.as_bytes()[..word.end()]
                    .last_chunk()
                    .is_some_and(|last: &[u8; 3]| last.eq_ignore_ascii_case(b"c/c"))
            {
                return Cue { flags: flags::ACCOUNT_CUE, distance };
            }
            if word.is(in_reach) {
                return Cue { flags: word.flags & in_reach, distance };
            }
            // The groups of one number count as one word.
            distance += usize::from(!(word.is(flags::FILLER) || (after_number && word.is_number())));
            after_number = word.is_number();
            // In "order 4512, 11987654321" the order has its number already.
            is_claimed |= after_number && self.raw[word.end()..].starts_with(", ");
            if distance > FARTHEST_CUE {
                break;
            }
        }
        Cue::default()
    }
}

static ASCII_CLASSES: [u8; 256] = {
    let (mut classes, mut byte) = ([0; 256], 0);
    while byte < 128 {
        classes[byte] = match byte as u8 {
            b'a'..=b'z' => LOWER,
            b'A'..=b'Z' => UPPER,
            b'0'..=b'9' => DIGIT,
            _ => 0,
        };
        byte += 1;
    }
    classes
};

/// False if it is no part of a word. Scripts without spaces or case separate words, as does the `º` of `nº`.
fn read_letter(letter: char, hash: &mut u64, shape: &mut u8) -> bool {
    if !(('\u{C0}'..'\u{2000}').contains(&letter) && (letter.is_alphabetic() || is_combining_mark(letter))) {
        return false;
    }
    decompose_canonical(letter, |part| {
        if part.is_ascii() || !is_combining_mark(part) {
            *shape |= if part.is_uppercase() { UPPER } else { LOWER };
            *hash = part.to_lowercase().fold(*hash, flags::hash_letter);
        }
    });
    true
}

/// For a word with a capital that no list has. A key such as `dateOfBirth` has the cues of its parts.
fn guess(word: &str) -> u64 {
    let starts = word
        .as_bytes()
        .windows(2)
        .enumerate()
        .filter(|(_, pair)| pair[0].is_ascii_lowercase() && pair[1].is_ascii_uppercase())
        .map(|(at, _)| at + 1);
    let (mut start, mut cues) = (0, 0);
    for end in starts.take(8) {
        cues |= look_up_ascii(&word[start..end]) & flags::ANY_CUE;
        start = end;
    }
    if start == 0 {
        guess_by_ending(word)
    } else {
        cues | (look_up_ascii(&word[start..]) & (flags::ANY_CUE | flags::SECRET_NAME | flags::INTRODUCTION))
    }
}

fn look_up_ascii(word: &str) -> u64 {
    look_up(word.chars().map(|letter| letter.to_ascii_lowercase()).fold(flags::EMPTY_HASH, flags::hash_letter))
}

fn guess_by_ending(word: &str) -> u64 {
    const ORDINARY: [&str; 20] = [
        "ção", "ções", "dade", "dades", "mento", "mentos", "mente", "agem", "ismo", "ista", "istas", "icos", "icas",
        "ados", "adas", "ctos", "tion", "tions", "ment", "ity",
    ];
    const SURNAMES: [&str; 22] = [
        "ov", "ova", "ová", "ev", "eva", "ski", "ska", "sky", "wicz", "vić", "ich", "enko", "son", "sen", "dóttir",
        "nen", "berg", "ström", "qvist", "mann", "escu", "poulos",
    ];
    let ends = |endings: &[&str]| word.len() > 5 && endings.iter().any(|ending| word.ends_with(ending));
    match () {
        () if ends(&ORDINARY) => flags::COMMON,
        () if ends(&SURNAMES) => flags::FAMILY,
        () => 0,
    }
}

fn look_up(hash: u64) -> u64 {
    let (slots, (mut slot, check)) = (LEXICON.as_chunks().0, flags::place_in_table(hash));
    loop {
        match slots.get(slot % flags::SLOTS).map_or(0, |&bytes| u64::from_le_bytes(bytes)) {
            0 => return 0,
            entry if entry & !flags::ALL == check => return entry & flags::ALL,
            _ => slot += 1,
        }
    }
}
