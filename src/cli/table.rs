//! The API's objects as aligned text.

use serde_json::Value;
use unicode_width::UnicodeWidthStr;

use super::terminal::one_line;

const ABSENT: &str = "-";

/// A row for each object, under the names of the fields. Columns of numbers are aligned to the right.
pub fn of_rows(objects: &[Value], fields: &[&str]) -> String {
    let heading = fields.iter().map(|field| field.to_uppercase()).collect();
    let rows = objects.iter().map(|object| fields.iter().map(|&field| cell(&object[field])).collect());
    let is_number = |value: &Value| value.is_number() || value.as_str().is_some_and(|sum| sum.parse::<f64>().is_ok());
    let holds_numbers = |column: usize| objects.iter().all(|object| is_number(&object[fields[column]]));
    align(&Vec::from_iter([heading].into_iter().chain(rows)), holds_numbers)
}

/// A line for each of these fields of one object.
pub fn of_fields(object: &Value, fields: &[&str]) -> String {
    align(&Vec::from_iter(fields.iter().map(|&field| vec![field.to_owned(), cell(&object[field])])), |_| false)
}

pub fn cell(value: &Value) -> String {
    let text = match value {
        Value::Null => String::new(),
        Value::String(text) => one_line(text),
        Value::Array(items) => items.iter().map(cell).collect::<Vec<_>>().join(","),
        other => other.to_string(),
    };
    if text.is_empty() { ABSENT.into() } else { text }
}

pub fn align(rows: &[Vec<String>], is_to_the_right: impl Fn(usize) -> bool) -> String {
    let width_of = |column| rows.iter().filter_map(|row| row.get(column)).map(|cell: &String| cell.width()).max();
    let columns: Vec<_> = (0..).map_while(|column| Some((width_of(column)?, is_to_the_right(column)))).collect();
    let padded = |(cell, &(width, is_to_the_right)): (&String, &(usize, bool))| {
        let padding = " ".repeat(width - cell.width());
        if is_to_the_right { padding + cell } else { format!("{cell}{padding}") }
    };
    let line = |row: &Vec<String>| row.iter().zip(&columns).map(padded).collect::<Vec<_>>().join("  ");
    rows.iter().map(|row| format!("{}\n", line(row).trim_end())).collect()
}
