//! People's names, from word lists, capitals and the words around them.
//!
//! A run of capitalised words is a name from the first word that gives evidence of one, for as long as its
//! words could be part of one. Evidence is a given name, a title or an introduction before it, or two words in
//! a row that no dictionary has. Places, streets and organisations are passed over.

use std::ops::Range;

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

/// The words of a name after its first.
struct Rest {
    end: usize,
    /// One that no dictionary has.
    has_rare: bool,
    has_listed: bool,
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
                && let Some(name_end) = self.name_from(at, &(first..end))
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
    fn name_from(&self, at: usize, run: &Range<usize>) -> Option<usize> {
        let (text, word) = (self.text, self.text.word(at));
        let starts_with_initial = self.is_initial(at) && text.follows(at + 1, &[".", ". ", "'"]) && text.gap(at) != ".";
        let only_leads_in = word.is(TITLE | INTRODUCTION) && (word.is(COMMON) || !word.is(GIVEN));
        let could_start = starts_with_initial || (self.could_be_part(at) && !word.is(ARTICLE | PARTICLE));
        if only_leads_in || !could_start {
            return None;
        }
        let rest = self.rest_of_name(at, run.end)?;
        let is_rare = !word.is(COMMON);
        let is_name = if starts_with_initial {
            rest.has_rare && (rest.has_listed || !text.starts_sentence(at))
        } else if self.is_after_title(at) || (self.is_introduced(at) && (is_rare || word.is(GIVEN))) {
            true
        } else if !word.has_lower() {
            // In capitals every acronym looks like a name, so it takes two listed words.
            word.is(GIVEN) && rest.has_listed && (is_rare || rest.has_rare)
        } else if rest.end > at + 1 {
            self.is_full_name(at, &rest, run)
        } else {
            self.is_name_alone(at, run.len() == 1)
        };
        is_name.then_some(rest.end)
    }

    /// `None` if the words turn out to name a firm or a street.
    fn rest_of_name(&self, at: usize, run_end: usize) -> Option<Rest> {
        let (text, mut rest) = (self.text, Rest { end: at + 1, has_rare: false, has_listed: false });
        for next in at + 1..run_end {
            let (word, previous) = (text.word(next), text.before(next));
            // "Lois Lane"
            let is_surname = next == at + 1 && word.is(FAMILY) && previous.is(GIVEN);
            if word.is(ORGANISATION | STREET_LAST) && word.is_capitalised() && !is_surname {
                return None;
            }
            if word.is(PARTICLE) || self.is_initial(next) || !word.is_capitalised() {
                continue;
            }
            // After "de", only a surname goes on: "Ana de Souza", but not "Ana do Financeiro".
            let leaves_name =
                previous.is(PARTICLE) && previous.is_lower() && !word.is(LISTED) && word.is(COMMON | PLACE);
            if leaves_name || !self.could_be_part(next) {
                break;
            }
            rest.end = next + 1;
            rest.has_rare |= !word.is(COMMON);
            rest.has_listed |= word.is(LISTED);
        }
        // ", Inc"
        let after = text.word(rest.end);
        let is_firm = after.is(ORGANISATION)
            && after.is_capitalised()
            && after.bytes() <= 4
            && text.follows(rest.end, &[", ", " & "]);
        (!is_firm).then_some(rest)
    }

    /// For two words or more that nothing introduces.
    fn is_full_name(&self, at: usize, rest: &Rest, run: &Range<usize>) -> bool {
        let (text, first, last) = (self.text, self.text.word(at), self.text.before(rest.end));
        let (is_rare, has_middle_initial) = (!first.is(COMMON), rest.end > at + 2 && self.is_initial(at + 1));
        if first.is(GIVEN) {
            // "Mark Stone" is two ordinary words, whose capitals mean something only in running text.
            let is_in_prose =
                !text.starts_sentence(at) || (text.word(rest.end).is_lower() && text.follows(rest.end, &[" "]));
            let stands_out = is_in_prose && *run == (at..rest.end) && !self.is_after_article(at);
            return is_rare || has_middle_initial || (rest.has_listed && (rest.has_rare || stands_out));
        }
        let may_be_a_thing = self.is_after_article(at) || self.is_after_locative(at) || last.is(PLACE);
        is_rare && (has_middle_initial || (rest.has_rare && (last.is(FAMILY) || !may_be_a_thing)))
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
