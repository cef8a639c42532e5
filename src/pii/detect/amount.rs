//! Sums of money: a number beside a currency, or straight after a word such as "valor".

use crate::pii::text::{Text, flags};
use crate::pii::{Kind, Span};

const MOST_GROUPS: usize = 7;

pub fn find(text: &Text<'_>, spans: &mut Vec<Span>) {
    let mut read_until = 0;
    for &first in &text.with_digits {
        if first < read_until || !text.word(first).is_number() {
            continue;
        }
        let goes_on = |&next: &usize| {
            text.word(next).is_number()
                && (text.follows(next, &[".", ","]) || (text.word(next).bytes() == 3 && text.follows(next, &[" "])))
        };
        let end = (first + 1..first + MOST_GROUPS).find(|next| !goes_on(next)).unwrap_or(first + MOST_GROUPS);
        let (mut range, before, after) = (text.extent(first..end), text.gap(first), text.gap(end));
        let lead = before.strip_suffix([' ', '-']).unwrap_or(before);
        if let Some(rest) = lead.strip_suffix(['$', '€', '£']) {
            let has_country =
                rest.is_empty() && first > 0 && matches!(text.spelling(first - 1), "R" | "r" | "US" | "U");
            range.start =
                if has_country { text.before(first).start() } else { range.start - (before.len() - rest.len()) };
            spans.push(Kind::Amount.at(range));
        } else if after.strip_prefix(' ').unwrap_or(after).starts_with('€') {
            spans.push(Kind::Amount.at(range.start..range.end + after.find('€').unwrap_or(0) + '€'.len_utf8()));
        } else if text.word(end).is(flags::CURRENCY) && after == " " {
            spans.push(Kind::Amount.at(text.extent(first..end + 1)));
        } else if before.len() <= 4
            && (text.before(first).is(flags::CURRENCY | flags::AMOUNT_CUE)
                || (end > first + 1 && text.cue(range.start).is_adjacent(flags::AMOUNT_CUE)))
        {
            spans.push(Kind::Amount.at(range));
        }
        read_until = end;
    }
}
