//! People's names, from word lists, capitals and the words around them.
//!
//! A run of capitalised words is a name from the first word that gives evidence of one, for as long as its
//! words could be part of one. Evidence is a given name, a title or an introduction before it, or two words in
//! a row that no dictionary has. Places, streets and organisations are passed over.

use super::Taken;
use crate::pii::text::flags::*;
use crate::pii::text::{Text, Word};
use crate::pii::{Kind, Span};

const LONGEST_RUN: usize = 12;
const LISTED: u64 = GIVEN | FAMILY;

pub fn find(text: &Text<'_>, taken: &Taken, spans: &mut Vec<Span>) {
    let has_no_capitals = text.words.len() > 3 && !text.words.iter().any(|word| word.is_capitalised());
    let (reader, mut index) = (Reader { text, taken, has_no_capitals }, 0);
    while let Some(word) = text.words.get(index) {
        if word.is_capitalised() && taken.is_free(index) {
            index = reader.read_run(index, spans);
        } else if word.is(GIVEN)
            && word.is_lower()
            && let Some(end) = reader.lower_case_name(index)
        {
            spans.push(Kind::Name.at(text.extent(index..end)));
            index = end;
        } else {
            index += 1;
        }
    }
}

struct Reader<'a> {
    text: &'a Text<'a>,
    taken: &'a Taken,
    /// Then a lower-case word says nothing against a name.
    has_no_capitals: bool,
}

impl Reader<'_> {
    /// Returns where the run ends.
    fn read_run(&self, first: usize, spans: &mut Vec<Span>) -> usize {
        let text = self.text;
        let mut end = first + 1;
        while end - first < LONGEST_RUN
            && let Some(next) = self.next_in_run(end - 1)
        {
            end = next + 1;
        }
        let mut at = first;
        while at < end {
            let word = text.word(at);
            let place = text.place_at(at).filter(|_| !self.is_after_title(at));
            let is_namesake = |next: usize| {
                next < end
                    && (self.could_be_part(next) || text.word(next).is(PARTICLE))
                    && !text.word(next).is(TITLE | INTRODUCTION)
            };
            if word.is(ORGANISATION | STREET_FIRST | LANDMARK)
                && !word.is(TITLE)
                && is_namesake(at + 1)
                && !self.is_introduced(at)
            {
                // "Hospital Albert Einstein" and "Santa Maria" are named after people, and are not people.
                at = (at + 1..).find(|&next| !is_namesake(next)).unwrap_or(end);
            } else if let Some(words @ 2..) =
                place.filter(|words| at + words >= end && (!word.is(GIVEN) || self.is_after_locative(at)))
            {
                at += words;
            } else if word.is_capitalised()
                && let Some(name_end) = self.name_from(at, first, end)
            {
                // "Miller, John"
                let surname = text.before(at);
                let is_inverted = name_end == at + 1
                    && word.is(GIVEN)
                    && text.follows(at, &[", "])
                    && surname.is_capitalised()
                    && surname.is(FAMILY)
                    && !surname.is(GIVEN | NOT_NAME | ENGLISH | PLACE)
                    && self.taken.is_free(at - 1);
                spans.push(Kind::Name.at(text.extent(at - usize::from(is_inverted)..name_end)));
                at = name_end;
            } else {
                at += 1;
            }
        }
        end
    }

    /// The next capitalised word, past up to two particles such as "da".
    fn next_in_run(&self, last: usize) -> Option<usize> {
        for next in (last + 1..=last + 3).take_while(|&next| self.taken.is_free(next) && self.is_joined(next)) {
            match self.text.word(next) {
                word if word.is_capitalised() => return Some(next),
                word if word.is(PARTICLE) || self.text.gap(next + 1) == "'" => {}
                _ => break,
            }
        }
        None
    }

    fn is_joined(&self, index: usize) -> bool {
        match self.text.gap(index) {
            " " | "  " | "-" | "_" => true,
            "'" => self.text.before(index).bytes() == 1,
            "." | ". " => self.is_initial(index - 1),
            _ => false,
        }
    }

    fn is_initial(&self, index: usize) -> bool {
        self.text.word(index).is_capitalised()
            && self.text.word(index).bytes() <= 2
            && self.text.spelling(index).chars().count() == 1
    }

    /// Where the name that starts at this word ends, if one does.
    fn name_from(&self, at: usize, run_start: usize, run_end: usize) -> Option<usize> {
        let (text, word) = (self.text, self.text.word(at));
        let starts_with_initial = self.is_initial(at) && text.follows(at + 1, &[".", ". ", "'"]) && text.gap(at) != ".";
        if !(starts_with_initial || self.could_be_part(at))
            || (word.is(TITLE | INTRODUCTION) && (word.is(COMMON) || !word.is(GIVEN)))
            || word.is(ARTICLE | PARTICLE) && !starts_with_initial
        {
            return None;
        }
        let (mut end, mut parts, mut rare, mut listed) = (at + 1, 0, 0, 0);
        for next in at + 1..run_end {
            let later = text.word(next);
            if later.is(ORGANISATION | STREET_LAST)
                && later.is_capitalised()
                && !(later.is(FAMILY) && word.is(GIVEN) && next == at + 1)
            {
                return None;
            } else if later.is(PARTICLE) || self.is_initial(next) || !later.is_capitalised() {
                continue;
            }
            // After "de", only a surname goes on: "Ana de Souza", but not "Ana do Financeiro".
            let is_after_particle = text.before(next).is(PARTICLE) && text.before(next).is_lower();
            if !self.could_be_part(next) || (is_after_particle && !later.is(LISTED) && later.is(COMMON | PLACE)) {
                break;
            }
            (end, parts, rare, listed) =
                (next + 1, parts + 1, rare + usize::from(!later.is(COMMON)), listed + usize::from(later.is(LISTED)));
        }
        if text.word(end).is(ORGANISATION)
            && text.word(end).is_capitalised()
            && text.follows(end, &[", ", " & "])
            && text.word(end).bytes() <= 4
        {
            return None;
        }
        let has_middle_initial = end > at + 2 && self.is_initial(at + 1);
        let is_rare = !word.is(COMMON);
        let is_name = if starts_with_initial {
            rare > 0 && (listed > 0 || !text.starts_sentence(at))
        } else if self.is_after_title(at) || (self.is_introduced(at) && (is_rare || word.is(GIVEN))) {
            true
        } else if !word.has_lower() {
            // In capitals every acronym looks like a name, so it takes two listed words.
            word.is(GIVEN) && listed > 0 && (is_rare || rare > 0)
        } else if parts > 0 && word.is(GIVEN) {
            is_rare
                || has_middle_initial
                || (rare > 0 && listed > 0)
                || (listed > 0
                    && (!text.starts_sentence(at) || (text.word(end).is_lower() && text.follows(end, &[" "])))
                    && !self.is_after_article(at)
                    && at == run_start
                    && end == run_end)
        } else if parts > 0 {
            is_rare
                && (has_middle_initial
                    || (rare > 0
                        && !self.is_after_article(at)
                        && !self.is_after_locative(at)
                        && !text.before(end).is(PLACE)
                        || text.before(end).is(FAMILY) && rare > 0))
        } else {
            self.is_name_alone(at, run_end - run_start == 1)
        };
        is_name.then_some(end)
    }

    fn is_name_alone(&self, at: usize, is_whole_run: bool) -> bool {
        let (text, word) = (self.text, self.text.word(at));
        let speaks = |verb: usize, gap: usize| text.word(verb).is(SPEECH) && text.follows(gap, &[" "]);
        if (speaks(at + 1, at + 1) || (speaks(at.wrapping_sub(1), at) && word.is(LISTED) && !word.is(COMMON)))
            && (word.is(GIVEN) || !word.is(COMMON))
        {
            return true;
        }
        if word.bytes() < 3
            || word.is(MONTH)
            || self.is_after_article(at)
            || text.follows(at + 1, &["-", "."])
            || (text.gap(at + 1).starts_with('(') && !word.is(GIVEN))
        {
            return false;
        }
        match (word.is(COMMON), word.is(PLACE)) {
            (false, false) => word.is(GIVEN) || (word.is(FAMILY) && is_whole_run && !self.is_after_locative(at)),
            (false, true) => word.is(GIVEN) && !self.is_after_locative(at) && !text.before(at).is(PARTICLE),
            (true, is_place) => {
                let is_bare = !(text.starts_sentence(at)
                    || self.is_after_locative(at)
                    || text.before(at).is(PARTICLE | ARTICLE | FILLER));
                word.is(GIVEN) && !is_place && is_whole_run && is_bare && text.before(at).is_lower()
            }
        }
    }

    fn could_be_part(&self, index: usize) -> bool {
        let word = self.text.word(index);
        let is_acronym = !word.has_lower() && !word.is(LISTED) && word.bytes() <= 4;
        word.bytes() > 1
            && !word.is(NOT_NAME)
            && !is_acronym
            && (word.is(LISTED) || !word.is(COMMON))
            && !is_camel_case(self.text.spelling(index), word)
    }

    fn is_after_title(&self, at: usize) -> bool {
        let title = self.text.before(at);
        // A full stop after a word that is not an abbreviation ends the sentence.
        title.is(TITLE)
            && (self.text.follows(at, &[" "])
                || (title.bytes() <= 5 && !title.is(ENGLISH) || title.bytes() <= 4 && title.is_capitalised())
                    && self.text.follows(at, &[".", ". ", "ª ", ".ª "]))
    }

    /// "Dear X", "name: X", "my name is X", "I am X", "call me X".
    fn is_introduced(&self, at: usize) -> bool {
        let text = self.text;
        let is_near = |index: usize| text.gap(index).len() <= 4 && !text.gap(index).contains(['.', '!', '?']);
        if text.column_at(text.word(at).start()).is_some_and(|header| header & (INTRODUCTION | TITLE) != 0)
            && !self.is_joined(at)
        {
            return true;
        }
        if at == 0 || !is_near(at) {
            return false;
        }
        let (last, earlier) = (text.spelling(at - 1), text.before(at - 1));
        let is_one_of = |word: &str, list: &[&str]| list.iter().any(|known| word.eq_ignore_ascii_case(known));
        text.before(at).is(INTRODUCTION)
            || (at > 1
                && is_near(at - 1)
                && earlier.is(INTRODUCTION)
                && is_one_of(last, &["is", "s", "was", "é", "e", "o", "a", "se", "de", "completo"]))
            || (at > 1
                && is_one_of(last, &["am", "m", "me"])
                && is_one_of(text.spelling(at - 2), &["i", "call", "calls"]))
    }

    fn is_after_article(&self, at: usize) -> bool {
        // Portuguese puts "a" before a woman's name.
        self.text.before(at).is(ARTICLE) && self.text.before(at).bytes() > 1 && self.text.follows(at, &[" "])
    }

    fn is_after_locative(&self, at: usize) -> bool {
        self.text.before(at).is(LOCATIVE) && self.text.follows(at, &[" "])
    }

    /// As people type in a chat or a login: "meu nome é joana", or a given name with a surname that are neither of them words.
    fn lower_case_name(&self, at: usize) -> Option<usize> {
        let (text, first) = (self.text, self.text.word(at));
        if first.is(COMMON | NOT_NAME) || first.bytes() < 3 || !self.taken.is_free(at) {
            return None;
        }
        let (mut end, mut surnames) = (at + 1, 0);
        for next in
            (at + 1..at + 6).take_while(|&next| text.follows(next, &[" ", ".", "_", "-"]) && self.taken.is_free(next))
        {
            let (word, is_after_particle) = (text.word(next), text.before(next).is(PARTICLE));
            if word.is(LISTED)
                && word.bytes() > 2
                && !word.is(NOT_NAME | PARTICLE)
                && (!word.is(COMMON)
                    || ((is_after_particle || text.gap(next) == ".") && word.is(FAMILY) && !word.is(ENGLISH)))
            {
                (end, surnames) = (next + 1, surnames + usize::from(word.is(FAMILY)));
            } else if !word.is(PARTICLE) {
                break;
            }
        }
        (surnames > 0
            || (self.has_no_capitals && first.bytes() >= 6 && !first.is(PLACE))
            || self.is_introduced(at)
            || self.is_after_title(at))
        .then_some(end)
    }
}

/// `TypeError` is code; `McKay` and `DiCaprio` are names.
fn is_camel_case(spelling: &str, word: Word) -> bool {
    word.has_lower()
        && !word.is(LISTED)
        && (spelling.chars().skip(4).any(char::is_uppercase) || spelling.chars().nth(1).is_some_and(char::is_uppercase))
}
