//! Files for people to save and open, in which users' content must stay inert.

use axum::body::Body;
use axum::http::header;
use axum::response::{IntoResponse, Response};
use serde_json::Value;

use crate::error::ApiError;

pub const CSV: &str = "text/csv; charset=utf-8";
/// Without it, Excel reads UTF-8 as Windows-1252.
const BYTE_ORDER_MARK: &[u8] = b"\xEF\xBB\xBF";
const STARTS_A_FORMULA: [char; 6] = ['=', '+', '-', '@', '\t', '\r'];

/// A browser must never run a user's HTML as a page of this server.
pub fn opaque(content: Vec<u8>) -> Response {
    let headers = [
        (header::CONTENT_TYPE, "application/octet-stream"),
        (header::CONTENT_DISPOSITION, "attachment"),
        (header::X_CONTENT_TYPE_OPTIONS, "nosniff"),
    ];
    (headers, content).into_response()
}

/// `name` is the program's own text.
pub fn named(name: &str, content_type: &'static str, body: Body) -> Response {
    let disposition = format!("attachment; filename=\"{name}\"");
    ([(header::CONTENT_TYPE, content_type), (header::CONTENT_DISPOSITION, &disposition)], body).into_response()
}

pub fn csv_head(names: Vec<String>) -> Result<Vec<u8>, ApiError> {
    Ok([BYTE_ORDER_MARK, &csv_lines([names])?].concat())
}

pub fn csv_lines(rows: impl IntoIterator<Item = Vec<String>>) -> Result<Vec<u8>, ApiError> {
    // A spreadsheet that splits on semicolons must not find a formula in the middle of a cell.
    let mut csv = csv::WriterBuilder::new().quote_style(csv::QuoteStyle::NonNumeric).from_writer(Vec::new());
    rows.into_iter().try_for_each(|row| csv.write_record(row)).map_err(ApiError::internal)?;
    csv.into_inner().map_err(ApiError::internal)
}

pub fn cell(value: &Value) -> String {
    match value {
        Value::Null => String::new(),
        Value::String(text) => spreadsheet_text(text),
        other => other.to_string(),
    }
}

fn spreadsheet_text(text: &str) -> String {
    if text.trim_start_matches('\'').starts_with(STARTS_A_FORMULA) { format!("'{text}") } else { text.to_owned() }
}

pub fn without_spreadsheet_guard(cell: &str) -> &str {
    cell.strip_prefix('\'').filter(|text| text.trim_start_matches('\'').starts_with(STARTS_A_FORMULA)).unwrap_or(cell)
}
