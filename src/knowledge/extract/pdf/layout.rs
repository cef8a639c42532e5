//! Reading order from positions, since a PDF may draw its text in any order.
//!
//! Lines that share an empty vertical strip form a block. With prose on both sides of the strip, the block is
//! columns, read one after the other. Otherwise it is a table if it has a header, and plain lines if not.

use super::glyphs::{PIECE_GAP, Piece};
use crate::knowledge::extract::table;

/// Of the font's size: the distance between baselines that starts a paragraph, and that ends a table.
const PARAGRAPH_STEP: f64 = 1.7;
const TABLE_END_STEP: f64 = 3.5;
const FEWEST_PROSE_LINES: usize = 3;
const SHORTEST_PROSE_LINE: usize = 20;

type Line<'a> = Vec<&'a Piece>;
/// The stretches of the page's width that have text, from left to right.
type Columns = Vec<(f64, f64)>;

pub fn page_text(pieces: &[Piece]) -> String {
    let mut text = String::new();
    for quarter_turns in 0..4 {
        write_region(pieces.iter().filter(|piece| piece.quarter_turns == quarter_turns).collect(), &mut text);
    }
    text
}

fn write_region(pieces: Vec<&Piece>, text: &mut String) {
    let lines = into_lines(pieces);
    let mut first = 0;
    while first < lines.len() {
        let (block, columns) = block_at(&lines[first..]);
        let after_gap = first.checked_sub(1).is_none_or(|above| step(&lines[above], &block[0]) > PARAGRAPH_STEP);
        text.push_str(if after_gap { "\n" } else { "" });
        first += if let Some(gutter) = prose_gutter(block, &columns) {
            let (left, right) = block.iter().flatten().partition(|piece| piece.left < gutter);
            write_region(left, text);
            write_region(right, text);
            block.len()
        } else if let Some((rows, lines_used)) = as_table(block, &columns) {
            text.extend(table::lines(rows).map(|row| row + "\n").chain(["\n".to_owned()]));
            lines_used
        } else {
            text.extend([joined(block[0].iter().copied()), "\n".into()]);
            1
        };
    }
}

fn into_lines(mut pieces: Vec<&Piece>) -> Vec<Line<'_>> {
    pieces.sort_by(|one, other| one.y.total_cmp(&other.y));
    let mut lines = Vec::<Line<'_>>::new();
    for piece in pieces {
        match lines.last_mut().filter(|line| piece.y - line[0].y < 0.45 * piece.size.max(line[0].size)) {
            Some(line) => line.push(piece),
            None => lines.push(vec![piece]),
        }
    }
    for line in &mut lines {
        line.sort_by(|one, other| one.left.total_cmp(&other.left));
        // Bold is sometimes faked by drawing twice.
        line.dedup_by(|again, once| again.text == once.text && again.left - once.left < 0.2 * once.size);
    }
    lines
}

fn step(above: &Line<'_>, line: &Line<'_>) -> f64 {
    (line[0].y - above[0].y) / line[0].size.min(above[0].size)
}

fn joined<'a>(pieces: impl Iterator<Item = &'a Piece>) -> String {
    pieces.map(|piece| piece.text.as_str()).collect::<Vec<_>>().join(" ")
}

/// As many lines from the top as leave a strip empty; at least one.
fn block_at<'l, 'p>(lines: &'l [Line<'p>]) -> (&'l [Line<'p>], Columns) {
    let (mut columns, mut length) = (with_line(Columns::new(), &lines[0]), 1);
    // A lone line above columns is their heading, unless the next line is the top of another column.
    let starts_alone = columns.len() == 1;
    while let Some(line) =
        lines.get(length).filter(|line| !(starts_alone && length == 1 && step(&lines[0], line) > 1.0))
    {
        let wider = with_line(columns.clone(), line);
        if wider.len() < 2 || (wider.len() < columns.len() && line.len() == 1) {
            break;
        }
        (columns, length) = (wider, length + 1);
    }
    (&lines[..length], columns)
}

fn with_line(mut columns: Columns, line: &Line<'_>) -> Columns {
    columns.extend(line.iter().map(|piece| (piece.left, piece.right)));
    columns.sort_by(|one, other| one.0.total_cmp(&other.0));
    columns.dedup_by(|next, column| {
        let touches = next.0 - column.1 < 0.8 * PIECE_GAP * line[0].size;
        if touches {
            column.1 = column.1.max(next.1);
        }
        touches
    });
    columns
}

fn in_column<'a>(line: &Line<'a>, (left, right): (f64, f64)) -> impl Iterator<Item = &'a Piece> {
    line.iter().copied().filter(move |piece| (left..=right).contains(&piece.left))
}

/// Prose fills most lines of its column, and its sentences run on from line to line.
fn prose_gutter(block: &[Line<'_>], columns: &Columns) -> Option<f64> {
    let is_prose = |column: (f64, f64)| {
        let lines: Vec<Line<'_>> = block
            .iter()
            .map(|line| in_column(line, column).collect())
            .filter(|line: &Line<'_>| !line.is_empty())
            .collect();
        let is_full = |line: &&Line<'_>| {
            line.iter().map(|piece| piece.right - piece.left).sum::<f64>() > 0.7 * (column.1 - column.0)
                && line.iter().map(|piece| piece.text.len()).sum::<usize>() >= SHORTEST_PROSE_LINE
        };
        let running_on = lines.iter().filter(|line| line[0].text.starts_with(char::is_lowercase)).count();
        lines.len() >= FEWEST_PROSE_LINES
            && 3 * lines.iter().filter(is_full).count() > lines.len()
            && (5 * running_on >= lines.len() || lines.len() > 20)
    };
    let prose: Vec<bool> = columns.iter().map(|&column| is_prose(column)).collect();
    // The last column of a page may be short, or hold a figure.
    let is_half_a_page = columns.len() == 2
        && prose[0]
        && block.len() > 12
        && 2 * block.iter().filter(|line| line.len() > 1).count() < block.len();
    (is_half_a_page || (prose.len() > 1 && prose.iter().all(|&prose| prose))).then(|| columns[1].0)
}

/// The rows, and how many lines they took. A line with an empty first cell continues the row above.
fn as_table(block: &[Line<'_>], columns: &Columns) -> Option<(Vec<Vec<String>>, usize)> {
    let (mut rows, mut used) = (Vec::<Vec<String>>::new(), 0);
    for (index, line) in block.iter().enumerate().take_while(|_| columns.len() > 1) {
        let cells: Vec<String> = columns.iter().map(|&column| joined(in_column(line, column))).collect();
        let (above, below) = (
            index.checked_sub(1).map(|above| step(&block[above], line)),
            block.get(index + 1).map(|below| step(line, below)),
        );
        let above = above.unwrap_or(0.0);
        let is_partial =
            cells[0].is_empty() || (table::filled(&cells) < columns.len() && cells[0].starts_with(char::is_lowercase));
        // Where cells are centred, a wrapped one starts above its row's first cell, and is closer to what follows.
        let opens_row = above >= PARAGRAPH_STEP || below.is_some_and(|below| above > 1.25 * below);
        let is_body = rows.len() > 1;
        match rows.last_mut() {
            _ if above > TABLE_END_STEP => break,
            Some(row)
                if (is_partial && !opens_row) || (is_body && row[0].trim().is_empty() && above < PARAGRAPH_STEP) =>
            {
                row.iter_mut().zip(cells).for_each(|(cell, more)| *cell = format!("{cell} {more}"));
            }
            _ if table::filled(&cells) < 2 && !cells[0].is_empty() => break,
            _ => rows.push(cells),
        }
        used = index + 1;
    }
    let header = rows.first()?;
    // Bullets and the numbers of clauses make a column too, and no header.
    let is_named = |cell: &String| cell.chars().filter(|letter| letter.is_alphabetic()).count() >= 2;
    let has_figures =
        rows[1..].iter().all(|row| row.last().is_some_and(|cell| cell.contains(|digit: char| digit.is_ascii_digit())));
    let is_table = rows.len() >= 3
        && table::filled(header) + 1 >= columns.len()
        && (columns.len() > 2 || (header.iter().all(is_named) && has_figures));
    is_table.then_some((rows, used))
}
