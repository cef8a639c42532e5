//! Phone numbers have no checksum, so they are told by a numbering plan, a `+`, or a word beside them.

use super::number::{Edge, Number};
use crate::pii::text::flags::{ANY_CUE, ENGLISH, PHONE_CUE, REFERENCE_CUE};
use crate::pii::{Kind, Span};

const DIGITS: std::ops::RangeInclusive<usize> = 7..=15;

pub fn recognise(number: &Number<'_>) -> Option<Span> {
    if !DIGITS.contains(&number.digits.len()) {
        return None;
    }
    let (before, after) = (&number.text.raw[..number.span.start], &number.text.raw[number.span.end..]);
    let written = number.written();
    // The bracket that opens an area code comes before the first digit.
    let opens = written.find(')').is_some_and(|close| !written[..close].contains('('));
    let before = if opens { before.strip_suffix('(').unwrap_or(before) } else { before };
    let before_plus = before.strip_suffix('+').filter(|earlier| !earlier.ends_with(|last: char| last.is_ascii_digit()));
    let extension = extension_length(after);

    // "555-0142 (mobile)", "555-0142-Fax"
    let next = number.text.index_at(number.span.end);
    let is_labelled = number.text.word(next).is(PHONE_CUE)
        && number.text.follows(next, &[" ", "-", " (", " - "])
        && !number.text.gap(next + 1).starts_with(':');
    let right = if extension > 0 || is_labelled { Edge::Free } else { number.right };
    let edge = number.left.max(right);
    if edge >= Edge::Hyphenated && !(right < Edge::Hyphenated && follows_its_cue(number)) && !is_in_a_list(number) {
        return None;
    }
    let planned = brazilian(number) || north_american(number);
    if !planned && (written.contains(['\n', '/']) && before_plus.is_none() || is_other_number(number, after)) {
        return None;
    }
    let is_phone = match before_plus {
        Some(_) if number.digits.len() >= 8 && number.digits[0] != 0 => planned || !overruns_its_plan(number),
        _ if planned && !number.is_unbroken() => {
            opens || number.is_written_as("00 90000-0000") || !number.cue().is(REFERENCE_CUE)
        }
        // Unbroken, only a Brazilian mobile number has enough fixed digits to stand without a cue.
        _ if planned && is_brazilian_mobile(number.digits) => !number.cue().is(REFERENCE_CUE),
        // After "call" or "message", a short unbroken number is more often a count or a code.
        _ if number.is_unbroken()
            && number.digits.len() < 10
            && number.text.before(number.text.index_at(number.span.start)).is(ENGLISH) =>
        {
            false
        }
        _ => {
            number.cue().is(PHONE_CUE)
                || (is_labelled && !number.cue().is(REFERENCE_CUE))
                || (edge == Edge::Free && has_trunk_prefix(number) && !number.cue().is(ANY_CUE))
        }
    };
    is_phone.then(|| Span {
        start: before_plus.unwrap_or(before).len(),
        end: number.span.end + extension,
        kind: Kind::Phone,
    })
}

/// `tel11912345678`
fn follows_its_cue(number: &Number<'_>) -> bool {
    number.follows_letters() && number.cue().is_adjacent(PHONE_CUE)
}

/// `(11) 3456-7890/3456-7891`
fn is_in_a_list(number: &Number<'_>) -> bool {
    let left = number.left < Edge::Hyphenated || number.text.raw[..number.span.start].ends_with('/');
    let right = number.right < Edge::Hyphenated || number.text.raw[number.span.end..].starts_with('/');
    left && right && number.written().contains('-')
}

fn brazilian(number: &Number<'_>) -> bool {
    let count = number.digits.len();
    if number.is_written_as("90000-0000") {
        return true;
    }
    let Some((prefix, subscriber)) = brazilian_parts(number.digits) else { return false };
    let (area_end, line) = (count - subscriber.len(), count - 4);
    number.breaks_only_at(&[prefix, area_end, count - 8, line])
        && (number.is_unbroken() || number.breaks_at(area_end) || number.breaks_at(line))
}

fn is_brazilian_mobile(digits: &[u8]) -> bool {
    brazilian_parts(digits).is_some_and(|(_, subscriber)| subscriber.len() == 9)
}

/// The length of the country or trunk prefix, and what follows the area code.
fn brazilian_parts(digits: &[u8]) -> Option<(usize, &[u8])> {
    let national = match digits {
        [5, 5, rest @ ..] if rest.len() >= 10 => rest,
        [0, rest @ ..] => rest,
        all => all,
    };
    let [tens, units, subscriber @ ..] = national else { return None };
    let area = matches!(tens * 10 + units, 11..=19 | 21 | 22 | 24 | 27 | 28 | 31..=35 | 37 | 38 | 41..=49 | 51 | 53..=55 | 61..=69 | 71 | 73..=75 | 77 | 79 | 81..=89 | 91..=99);
    let line = matches!((subscriber.len(), subscriber), (9, [9, ..]) | (8, [2..=9, ..]));
    (area && line).then_some((digits.len() - national.len(), subscriber))
}

fn north_american(number: &Number<'_>) -> bool {
    let prefix = match number.digits {
        all if all.len() == 10 => 0,
        [1, rest @ ..] if rest.len() == 10 => 1,
        [0, 0, 1, rest @ ..] if rest.len() == 10 => 3,
        _ => return false,
    };
    number.breaks_only_at(&[prefix, prefix + 3, prefix + 6])
        && number.breaks_at(prefix + 6)
        && number.written().contains(['-', '.', ')'])
}

/// Keeps `+55 11 91234-5678 20` from taking the 20.
fn overruns_its_plan(number: &Number<'_>) -> bool {
    let last_is_spaced =
        number.written().trim_end_matches(|character: char| character.is_ascii_digit()).ends_with([' ', '\n']);
    last_is_spaced && matches!((number.digits, number.digits.len()), ([5, 5, ..], 14..) | ([1, ..], 12..))
}

/// Most of Europe dials 0 first, and writes the number in groups.
fn has_trunk_prefix(number: &Number<'_>) -> bool {
    let count = number.digits.len();
    let lone_digit = number.breaks_at(1) || number.breaks_at(count - 1);
    let mixed_marks = number.written().contains('.') && number.written().contains('-');
    matches!((number.digits, count), ([0, 1..=9, ..], 10 | 11)) && !(number.is_unbroken() || lone_digit || mixed_marks)
}

/// Dates, times, ranges of years and amounts, which can follow "call" as well as a phone number can.
fn is_other_number(number: &Number<'_>, after: &str) -> bool {
    let written = number.written();
    let thousands = written.contains('.') && written.split('.').skip(1).all(|group| group.len() == 3);
    let decimal = written
        .split_once('.')
        .is_some_and(|(whole, cents)| cents.len() <= 2 && whole.bytes().all(|byte| byte.is_ascii_digit()));
    let goes_on = matches!(after.as_bytes(), [b':', b'0'..=b'9', ..] | [b'%', ..])
        || (matches!(after.as_bytes(), [b',', b'0'..=b'9', b'0'..=b'9', rest @ ..] if !rest.first().is_some_and(u8::is_ascii_digit))
            && !written.contains(['-', ' ']));
    number.is_date() || thousands || decimal || goes_on
}

/// `x123`, as North American numbers end.
fn extension_length(after: &str) -> usize {
    let Some(rest) = after.strip_prefix('x') else { return 0 };
    match rest.bytes().take(7).take_while(u8::is_ascii_digit).count() {
        digits @ 1..=6 => 1 + digits,
        _ => 0,
    }
}
