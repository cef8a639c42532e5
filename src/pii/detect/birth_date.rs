//! A date is personal when a word such as "born" comes shortly before it.

use crate::pii::text::{Text, flags};
use crate::pii::{Kind, Span};

const FARTHEST_DATE: usize = 6;
const LONGEST_DATE: usize = 6;

pub fn find(text: &Text<'_>, spans: &mut Vec<Span>) {
    let date_at = |start: usize| Some(Kind::BirthDate.at(text.extent(start..date_end(text, start)?)));
    let is_dotted_cue =
        |index: usize| text.word(index).bytes() == 1 && text.raw[..text.word(index).end()].ends_with("D.O.B");
    let words = if text.has_any(flags::BIRTH_CUE) || text.raw.contains("D.O.B") { text.words.len() } else { 0 };
    for cue in (0..words).filter(|&index| text.word(index).is(flags::BIRTH_CUE) || is_dotted_cue(index)) {
        let in_sentence = |&index: &usize| index == cue + 1 || !text.gap(index).contains(['.', '!', ';']);
        // The place of birth may come first, and its words do not count.
        let could_start = |&index: &usize| !text.word(index).is_capitalised() || text.word(index).is(flags::MONTH);
        spans.extend(
            (cue + 1..=cue + 2 * FARTHEST_DATE)
                .take_while(in_sentence)
                .filter(could_start)
                .take(FARTHEST_DATE)
                .find_map(date_at),
        );
    }
    let cells = text.cells.iter().filter(|cell| cell.flags & flags::BIRTH_CUE != 0);
    spans.extend(
        cells.filter_map(|cell| date_at(text.index_at(cell.range.start)).filter(|date| date.end <= cell.range.end)),
    );
}

/// A day and a month at least, in digits or words, in any order.
fn date_end(text: &Text<'_>, start: usize) -> Option<usize> {
    let (mut end, mut numbers, mut months) = (start, 0, 0);
    for index in start..text.words.len().min(start + LONGEST_DATE) {
        let (word, gap) = (text.word(index), text.gap(index));
        let digits = text.spelling(index).bytes().take_while(u8::is_ascii_digit).count();
        if numbers + months == 3 || (index > start && (gap.len() > 3 || gap == "," || gap.contains([':', '\n', '(']))) {
            break;
        } else if word.is_number() && digits == 8 && index == start {
            return Some(start + 1);
        } else if matches!(digits, 1 | 2 | 4)
            && (word.bytes() <= digits + 2 || text.spelling(index)[digits..].starts_with('T'))
        {
            (end, numbers) = (index + 1, numbers + 1);
        } else if word.is(flags::MONTH) && months == 0 {
            (end, months) = (index + 1, 1);
        } else if index == start || !word.is(flags::FILLER) {
            break;
        }
    }
    let is_day_and_month = numbers == 2 && end == start + 2 && text.gap(start + 1) == "/";
    ((months == 1 && numbers > 0) || numbers == 3 || is_day_and_month).then_some(end)
}
