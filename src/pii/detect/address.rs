//! Street addresses: a street with its number, in the order of Portuguese, English or the Germanic languages,
//! and then the flat, district, city and postcode that follow it.

use std::ops::Range;

use super::Taken;
use crate::pii::text::Text;
use crate::pii::text::flags::*;
use crate::pii::{Kind, Span};

const LONGEST_STREET_NAME: usize = 7;
const LONGEST_TAIL: usize = 14;
const STREET_ENDINGS: [&str; 18] = [
    "strasse", "straße", "platz", "gasse", "allee", "damm", "weg", "straat", "laan", "gracht", "gatan", "vägen",
    "gade", "vej", "veien", "vegen", "katu", "ntie",
];

pub fn find(text: &Text<'_>, taken: &Taken, spans: &mut Vec<Span>) {
    let (reader, mut index, mut floor) = (Reader { text, taken }, 0, 0);
    while let Some(word) = text.words.get(index) {
        let street = if word.is(STREET_FIRST)
            || (word.bytes() == 1 && matches!(text.raw.as_bytes()[word.start()..], [b'R' | b'r', b'.', b' ', ..]))
        {
            reader.kind_then_name(index)
        } else if word.has_digit() {
            reader.number_then_name(index).or_else(|| reader.name_then_number(index)).or_else(|| reader.post_box(index))
        } else {
            None
        };
        match street.filter(|street| street.start >= floor && street.clone().all(|word| taken.is_free(word))) {
            Some(street) => {
                (index, floor) = (reader.tail(street.end), reader.head(street.start).max(floor));
                spans.push(Kind::Address.at(text.extent(floor..index)));
                floor = index;
            }
            None => index += 1,
        }
    }
}

struct Reader<'a> {
    text: &'a Text<'a>,
    taken: &'a Taken,
}

impl Reader<'_> {
    /// `123` or `123B`.
    fn is_house_number(&self, index: usize) -> bool {
        let digits = self.text.spelling(index).bytes().take_while(u8::is_ascii_digit).count();
        (1..=6).contains(&digits) && self.text.word(index).bytes() <= digits + 1
    }

    fn is_name_word(&self, index: usize) -> bool {
        let word = self.text.word(index);
        word.is_capitalised()
            || (word.has_digit()
                && ["st", "nd", "rd", "th"].iter().any(|ordinal| self.text.spelling(index).ends_with(ordinal)))
    }

    fn continues_name(&self, index: usize) -> bool {
        self.text.follows(index, &[" ", "-", "'"])
            || (self.text.follows(index, &[". ", "."]) && self.text.before(index).bytes() <= 4)
    }

    /// "Rua das Flores, 123", "Av. 9 de Julho nº 40", "12 rue de la Paix".
    fn kind_then_name(&self, kind: usize) -> Option<Range<usize>> {
        let text = self.text;
        // "via" and "largo" are ordinary words too; "rua" and "avenida" are hardly anything else.
        let is_plain = ["rua", "avenida", "travessa", "alameda", "rue", "av", "r"]
            .iter()
            .any(|plain| text.spelling(kind).eq_ignore_ascii_case(plain));
        let (mut named_until, mut next) = (None, kind + 1);
        while next <= kind + LONGEST_STREET_NAME && self.continues_name(next) {
            let word = text.word(next);
            let is_date_name = next == kind + 1
                && word.is_number()
                && (text.word(next + 1).is(PARTICLE) || text.follows(next + 1, &[", "]));
            if self.is_number_mark(next) || (word.has_digit() && !is_date_name) {
                break;
            }
            if word.is_capitalised() {
                named_until = Some(next + 1);
            } else if !(word.is(PARTICLE)
                || is_date_name
                || word.bytes() == 1
                || (is_plain
                    && named_until.is_none()
                    && next <= kind + 4
                    && !word.is(FILLER | LOCATIVE | ARTICLE)
                    && word.bytes() > 3))
            {
                break;
            }
            next += 1;
        }
        if named_until.is_some() && text.spelling(next).eq_ignore_ascii_case("s") && text.follows(next + 1, &["/"]) {
            return Some(kind..next + 2);
        }
        // "A rua estava fechada 3 dias" names no street.
        let is_prose = named_until.is_none()
            && (kind + 1..next)
                .all(|word| text.word(word).is(COMMON) && !text.word(word).is(PARTICLE | GIVEN | FAMILY));
        if (is_prose && next > kind + 1 && !self.is_after_residence(kind))
            || text.word(kind + 1).is(NOT_NAME) && !text.word(kind + 1).is(PLACE | MONTH)
        {
            return None;
        }
        let number = next + usize::from(self.is_number_mark(next));
        let is_numbered = next > kind + 1
            && self.is_house_number(number)
            && text.gap(next).len() <= 3
            && !text.gap(next).contains(['.', '\n', '"'])
            && text.gap(number).len() <= 4;
        let is_preceded = kind > 0 && self.is_house_number(kind - 1) && text.follows(kind, &[" ", ", "]);
        match named_until {
            _ if is_numbered
                && (is_plain
                    || (named_until.is_some() && text.word(kind).is_capitalised())
                    || text.word(kind).bytes() <= 2) =>
            {
                Some(kind..number + 1)
            }
            Some(end) if is_preceded && text.spelling(kind) != "via" => Some(kind - 1..end),
            // With no number, a street is an address only when somebody lives there.
            Some(end) if self.is_after_residence(kind) => Some(kind..end),
            _ => None,
        }
    }

    fn is_number_mark(&self, index: usize) -> bool {
        ["n", "no", "nr", "num", "numero", "número", "km"]
            .iter()
            .any(|mark| self.text.spelling(index).eq_ignore_ascii_case(mark))
            && self.text.word(index + 1).has_digit()
    }

    /// "221B Baker Street", and any number and name after "lives at" or before a flat.
    fn number_then_name(&self, number: usize) -> Option<Range<usize>> {
        let text = self.text;
        if !self.is_house_number(number) || !text.follows(number + 1, &[" ", ", "]) {
            return None;
        }
        let (mut end, mut with_kind) = (number + 1, None);
        while end <= number + LONGEST_STREET_NAME
            && (end == number + 1 || self.continues_name(end))
            && !text.word(end).is(UNIT)
        {
            let word = text.word(end);
            if word.is(STREET_LAST)
                && end > number + 1
                && (word.is_capitalised() || self.is_name_word(end - 1) || word.bytes() > 5)
            {
                with_kind = Some(end + 1);
            } else if !(self.is_name_word(end)
                || (text.word(end + 1).is(STREET_LAST)
                    && text.word(end + 1).bytes() > 5
                    && !word.is(ARTICLE | FILLER | LOCATIVE)))
                || (with_kind.is_some() && word.bytes() > 2)
            {
                break;
            }
            end += 1;
        }
        let is_named = end > number + 1 && !text.word(number + 1).is(MONTH | NOT_NAME);
        let before_flat = || text.word(end).is(UNIT) && text.word(end + 1).has_digit() && text.gap(end).len() <= 3;
        match with_kind {
            Some(end) if is_named && text.follows(number + 1, &[" "]) => Some(number..end),
            _ => (is_named && (self.is_after_residence(number) || before_flat())).then_some(number..end),
        }
    }

    /// "Hauptstraße 5", "Kossuth utca 12", and any unusual name and number after "lives at".
    fn name_then_number(&self, number: usize) -> Option<Range<usize>> {
        let (text, last) = (self.text, self.text.before(number));
        if last.has_digit() || !text.follows(number, &[" ", ". "]) || !self.is_house_number(number) {
            return None;
        }
        let mut start = number - 1;
        while start > 0
            && number - start < 4
            && text.before(start).is_capitalised()
            && self.continues_name(start)
            && !text.before(start).is(COMMON | UNIT)
        {
            start -= 1;
        }
        let is_rare = text.word(start).is_capitalised() && !text.word(start).is(COMMON | NOT_NAME | MONTH | UNIT);
        let has_kind = (last.is(STREET_LAST) && start < number - 1)
            || STREET_ENDINGS.iter().any(|ending| text.spelling(number - 1).ends_with(ending));
        let before_flat = text.word(number + 1).is(UNIT) && text.word(number + 2).has_digit();
        (is_rare && (has_kind || before_flat || self.is_after_residence(start))).then_some(start..number + 1)
    }

    /// "P.O. Box 12", "Caixa Postal 345".
    fn post_box(&self, number: usize) -> Option<Range<usize>> {
        let text = self.text;
        if !text.before(number).is(UNIT | POSTCODE_CUE) {
            return None;
        }
        let forms: [&[&str]; 3] = [&["po", "box"], &["p", "o", "box"], &["caixa", "postal"]];
        forms.into_iter().find_map(|form| {
            let start = number.checked_sub(form.len())?;
            (start..number)
                .zip(form)
                .all(|(index, word)| text.spelling(index).eq_ignore_ascii_case(word))
                .then_some(start..number + 1)
        })
    }

    fn is_after_residence(&self, index: usize) -> bool {
        let in_sentence = (index.saturating_sub(4)..index)
            .rev()
            .take_while(|&earlier| !self.text.gap(earlier + 1).contains(['.', '!', '?']));
        in_sentence
            .take_while(|&earlier| !self.text.word(earlier).is(IP_CUE) && self.text.spelling(earlier) != "the")
            .any(|earlier| self.text.word(earlier).is(RESIDENCE))
    }

    /// Takes in "Apt. 4, " or a building's number before the street.
    fn head(&self, mut start: usize) -> usize {
        let is_near =
            |index: usize| index > 0 && self.taken.is_free(index - 1) && self.text.follows(index, &[" ", ", ", ". "]);
        if is_near(start) && self.is_house_number(start - 1) && !self.text.follows(start, &[". "]) {
            start -= 1;
            if is_near(start) && self.text.before(start).is(UNIT) {
                start -= 1;
            }
        }
        start
    }

    /// Returns where the address ends.
    fn tail(&self, street_end: usize) -> usize {
        let (text, mut end) = (self.text, street_end);
        for next in (street_end..street_end + LONGEST_TAIL).take_while(|&next| self.taken.is_free(next)) {
            let (word, gap, last) = (text.word(next), text.gap(next), text.before(next));
            let is_after_abbreviation = last.is(UNIT | STREET_LAST | LANDMARK) && last.bytes() <= 4;
            let is_separator = |mark: char| {
                matches!(mark, ' ' | ',' | '-' | '/' | '\n' | '\r' | '#' | 'º' | '°' | '\'' | '>')
                    || (mark == '.' && (is_after_abbreviation || (gap == "." && word.is_number() && last.is_number())))
            };
            if gap.len() > 6 || !gap.chars().all(is_separator) || word.is(ANY_CUE) && !word.is(UNIT) {
                break;
            }
            let is_flat = word.is(UNIT)
                && (text.word(next + 1).has_digit() || text.word(next + 1).bytes() == 1 || last.has_digit());
            let is_place = word.is_capitalised() && (text.place_at(next).is_some() || word.is(LANDMARK));
            // After a line break or a full stop, an ordinary word starts something else.
            let is_proper = word.is_capitalised()
                && !(word.is(COMMON) && (gap.contains(['\n', '.']) || word.bytes() == 1 && !last.is(UNIT)))
                && !word.is(NOT_NAME | TITLE);
            let is_code =
                word.has_digit() && (last.is(UNIT) || text.word(next + 1).is(UNIT) || word.bytes() >= 3 || gap == "-");
            if is_flat
                || is_place
                || is_code
                || (is_proper && !(gap.contains("\n\n") || text.gap(next + 1).starts_with(':')))
            {
                end = next + 1;
            } else if !(word.is(PARTICLE) && gap == " " && last.is_capitalised()) {
                break;
            }
        }
        end
    }
}
