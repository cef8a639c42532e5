//! Tables as text. Each row names its columns, so any passage of a table can be understood alone.

use super::draft::one_line;

/// How far down a header can be, under a title and its notes.
const MOST_TITLE_ROWS: usize = 10;

pub fn filled(row: &[String]) -> usize {
    row.iter().filter(|cell| !cell.trim().is_empty()).count()
}

/// Takes off the rows above the header, which fill few of the table's columns, and returns their text.
pub fn take_title(rows: &mut Vec<Vec<String>>) -> String {
    rows.retain(|row| filled(row) > 0);
    let width = rows.iter().take(4 * MOST_TITLE_ROWS).map(|row| filled(row)).max().unwrap_or(0);
    let header =
        rows.iter().take(MOST_TITLE_ROWS).position(|row| filled(row) >= 2 && 2 * filled(row) > width).unwrap_or(0);
    one_line(&rows.drain(..header).flatten().collect::<Vec<_>>().join(" "))
}

/// `Item: Helmet | Price: 45.9`, one line for each row. Without a header, just the cells.
pub fn lines(mut rows: Vec<Vec<String>>) -> impl Iterator<Item = String> {
    let title = take_title(&mut rows);
    rows.iter_mut().flatten().for_each(|cell| *cell = one_line(cell));
    let header = if has_header(&rows) { rows.remove(0) } else { Vec::new() };
    // A header repeated on each printed page is no row.
    rows.retain(|row| *row != header);
    let line = move |row: Vec<String>| {
        let cells = row.iter().enumerate().filter(|(_, cell)| !cell.is_empty());
        let named = cells.map(|(column, cell)| {
            header
                .get(column)
                .filter(|name| !name.is_empty())
                .map_or_else(|| cell.clone(), |name| format!("{name}: {cell}"))
        });
        named.collect::<Vec<_>>().join(" | ")
    };
    [title].into_iter().chain(rows.into_iter().map(line)).filter(|line| !line.is_empty())
}

/// A form's `Name: | Ana` is no header, and neither is a row with a sum or a date. Years are.
fn has_header(rows: &[Vec<String>]) -> bool {
    let is_name = |cell: &String| {
        let is_year = cell.len() == 4 && cell.parse::<u16>().is_ok_and(|year| (1900..2200).contains(&year));
        let is_label = cell.contains(char::is_alphabetic) && !cell.ends_with(':') && !cell.contains(['@', '$']);
        let names_a_currency = cell.contains("$)");
        is_year || matches!(cell.as_str(), "" | "#" | "%") || ((is_label || names_a_currency) && cell.len() <= 120)
    };
    matches!(rows, [first, _, ..] if filled(first) >= 2 && first.iter().all(is_name))
}
