//! In a pasted CSV or a Markdown table, a value's cue is its column's header, many lines up.

use std::ops::Range;

use super::{Text, flags};

const DELIMITERS: [char; 4] = ['\t', '|', ';', ','];
const TELLING: u64 = flags::ANY_CUE | flags::INTRODUCTION | flags::TITLE;
const LONGEST_HEADER: usize = 2048;

pub struct Cell {
    pub range: Range<usize>,
    /// Those of the words of its header.
    pub flags: u64,
}

/// In order. Only tables with a telling header are read, and each line at most twice.
pub fn cells(text: &Text<'_>) -> Vec<Cell> {
    let (raw, mut cells, mut read_until) = (text.raw, Vec::new(), 0);
    let line_from = |start: usize| start..raw[start..].find('\n').map_or(raw.len(), |length| start + length);
    for word in text.words.iter().filter(|word| word.is(TELLING)) {
        if word.start() < read_until {
            continue;
        }
        let header = line_from(raw[..word.start()].rfind('\n').map_or(0, |end| end + 1));
        read_until = header.end;
        let line = &raw[header.clone()];
        let is_header = header.end < raw.len() && line.len() <= LONGEST_HEADER && !line.contains(", ");
        let Some(delimiter) = DELIMITERS.into_iter().find(|&delimiter| is_header && line.contains(delimiter)) else {
            continue;
        };
        let flags_of = |cell: Range<usize>| {
            text.words[text.index_at(cell.start)..text.index_at(cell.end)]
                .iter()
                .fold(0, |all, word| all | (word.flags & TELLING))
        };
        let columns: Vec<u64> = split(raw, header, delimiter).map(flags_of).collect();
        while read_until < raw.len() {
            let row = line_from(read_until + 1);
            if split(raw, row.clone(), delimiter).count() != columns.len() {
                break;
            }
            read_until = row.end;
            cells.extend(split(raw, row, delimiter).zip(&columns).map(|(range, &flags)| Cell { range, flags }));
        }
    }
    cells
}

fn split(raw: &str, line: Range<usize>, delimiter: char) -> impl Iterator<Item = Range<usize>> {
    let (mut in_quotes, mut start) = (false, line.start);
    let cells = raw[line].split(move |mark| {
        in_quotes ^= mark == '"';
        mark == delimiter && !in_quotes
    });
    cells.map(move |cell| {
        start += cell.len() + 1;
        start - cell.len() - 1..start - 1
    })
}
