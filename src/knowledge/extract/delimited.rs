//! CSV and its kin, with commas, semicolons, tabs or bars.

use std::collections::HashMap;

use super::draft::{Draft, LONGEST_HEADING};
use super::{Cell, ExtractError, Line, Sheet, format, table, text};

/// In order of preference: a file of semicolons is often full of decimal commas.
const DELIMITERS: [u8; 4] = [b'\t', b';', b'|', b','];
const SAMPLE_ROWS: usize = 100;

fn records(text: &str, delimiter: u8) -> impl Iterator<Item = csv::Result<csv::StringRecord>> {
    let reader =
        csv::ReaderBuilder::new().delimiter(delimiter).has_headers(false).flexible(true).from_reader(text.as_bytes());
    reader.into_records()
}

fn rows(text: &str, delimiter: u8) -> impl Iterator<Item = csv::Result<Vec<String>>> {
    records(text, delimiter).map(|record| Ok(record?.iter().map(str::to_owned).collect()))
}

struct Shape {
    delimiter: u8,
    /// The rows that have the commonest number of cells, and all rows.
    regular: Vec<Vec<String>>,
    all: usize,
}

fn shape(text: &str) -> Option<Shape> {
    let with = |delimiter| {
        let mut sample: Vec<_> =
            rows(text, delimiter).flatten().filter(|row| table::filled(row) > 0).take(SAMPLE_ROWS).collect();
        let (all, mut widths) = (sample.len(), HashMap::<usize, usize>::new());
        sample.iter().filter(|row| row.len() > 1).for_each(|row| *widths.entry(row.len()).or_default() += 1);
        let (width, _) = widths.into_iter().max_by_key(|&(width, count)| (count, width))?;
        sample.retain(|row| row.len() == width);
        Some(Shape { delimiter, regular: sample, all })
    };
    DELIMITERS.into_iter().rev().filter_map(with).max_by_key(|shape| shape.regular.len())
}

/// For a file whose name does not say so. Prose has a space after its commas, and indented text an empty first cell.
pub fn looks_like_a_table(sample: &str) -> bool {
    shape(without_declaration(sample)).is_some_and(|Shape { regular, all, .. }| {
        let is_tight = |row: &Vec<String>| row.iter().all(|cell| !cell.starts_with(' '));
        let header = regular.iter().take(3).any(|row| table::filled(row) == row.len() && is_tight(row));
        regular.len() >= 3
            && 10 * (regular.len() + 2) >= 9 * all
            && 2 * regular.iter().filter(|row| is_tight(row)).count() > all
            && header
    })
}

/// False if the text has only one column, and is best read as it is.
pub fn read(text: &str, draft: &mut Draft) -> Result<bool, ExtractError> {
    let text = without_declaration(text);
    let Some(Shape { delimiter, .. }) = shape(text) else { return Ok(false) };
    let mut rows = rows(text, delimiter).collect::<Result<Vec<_>, _>>().map_err(ExtractError::corrupt)?;
    for cell in rows.iter_mut().flatten() {
        if let Some(literal) = literal_of(cell) {
            *cell = literal.to_owned();
        } else if let Some(number) = with_decimal_point(cell.trim(), delimiter == b';') {
            *cell = number;
        }
    }
    let title = table::take_title(&mut rows);
    draft.label(1, &title);
    if title.len() > LONGEST_HEADING {
        draft.paragraph(&title);
    }
    draft.table(rows);
    Ok(true)
}

pub fn cells(content: &[u8], most_rows: usize) -> Result<Sheet, ExtractError> {
    let whole = text::decode(content).ok_or_else(format::unknown_binary)?.0.replace("\r\n", "\n").replace('\r', "\n");
    let text = without_declaration(&whole);
    if text.trim().is_empty() {
        return Err(ExtractError::Empty);
    }
    let delimiter = shape(text).map_or(DELIMITERS[0], |shape| shape.delimiter);
    let (mut number, mut has_line_break) = (0, false);
    let lines = records(text, delimiter).map(|record| {
        let record = record.map_err(ExtractError::corrupt)?;
        // The reader passes over empty lines, which a spreadsheet counts.
        let rest = record.position().and_then(|start| text.get(start.byte() as usize..)).unwrap_or_default();
        number += 1 + rest.bytes().take_while(|&byte| byte == b'\n').count() as u32;
        has_line_break = record.iter().any(|cell| cell.contains('\n'));
        Ok(Line {
            number,
            cells: record.iter().map(|cell| Cell::Text(text::clean(literal_of(cell).unwrap_or(cell)))).collect(),
        })
    });
    let sheet = Sheet::gather(String::new(), lines, most_rows)?;
    if has_line_break && text.matches('"').count() % 2 == 1 {
        return Err(ExtractError::Corrupt(format!("a quotation mark in row {number} is never closed")));
    }
    Ok(sheet)
}

/// Spreadsheets keep leading zeros by writing a formula.
fn literal_of(cell: &str) -> Option<&str> {
    cell.strip_prefix("=\"")?.strip_suffix('"')
}

/// Excel's `sep=;` line.
fn without_declaration(text: &str) -> &str {
    text.split_once('\n')
        .filter(|(first, _)| first.len() == 5 && first.starts_with("sep="))
        .map_or(text, |(_, rest)| rest)
}

/// `1.234,56` and `1,234.56` as `1234.56`. `1.234` could be either, and stays; so does `1,234` unless semicolons settle it.
fn with_decimal_point(cell: &str, comma_is_decimal: bool) -> Option<String> {
    let (whole, fraction) = cell.rsplit_once([',', '.'])?;
    let is_comma = cell.as_bytes()[whole.len()] == b',';
    let groups: Vec<_> =
        whole.strip_prefix('-').unwrap_or(whole).split([if is_comma { '.' } else { ',' }, ' ']).collect();
    let is_digits = |part: &&str| !part.is_empty() && part.bytes().all(|byte| byte.is_ascii_digit());
    let is_grouped = groups.len() > 1 && groups[0].len() <= 3 && groups[1..].iter().all(|group| group.len() == 3);
    let is_certain = is_grouped || (groups.len() == 1 && is_comma && (fraction.len() != 3 || comma_is_decimal));
    (is_certain && groups.iter().chain([&fraction]).all(is_digits))
        .then(|| format!("{}.{fraction}", whole.replace(['.', ',', ' '], "")))
}
