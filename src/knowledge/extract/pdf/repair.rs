//! What the PDF crates would pass over in silence, losing text.

use std::io;

use flate2::read::DeflateDecoder;
use pdf_extract::content::{Content, Operation};
use pdf_extract::{Document, Object, ObjectId};

pub enum Condition {
    Sound,
    /// Its drawing instructions stop making sense partway, so the rest of its text may be missing.
    Doubtful,
    Corrupt,
}

/// Checks a page, and respells the text operators that pdf-extract does not know.
pub fn prepare_page(document: &mut Document, page: ObjectId) -> Condition {
    if document.get_page_contents(page).into_iter().any(|stream| fails_to_inflate(document, stream)) {
        return Condition::Corrupt;
    }
    let Ok(Ok(content)) = document.get_page_content(page).map(|bytes| Content::decode_strict(&bytes)) else {
        return Condition::Doubtful;
    };
    if content.operations.iter().any(|operation| matches!(operation.operator.as_str(), "'" | "\"")) {
        let operations: Vec<_> = content.operations.into_iter().flat_map(spell_out).collect();
        if (Content { operations }).encode().and_then(|bytes| document.change_page_content(page, bytes)).is_err() {
            return Condition::Doubtful;
        }
    }
    Condition::Sound
}

/// Reads past the zlib header and stops before its checksum, which many sound files get wrong.
fn fails_to_inflate(document: &Document, stream: ObjectId) -> bool {
    let Ok(stream) = document.get_object(stream).and_then(Object::as_stream) else { return false };
    let deflated =
        stream.content.get(2..).filter(|_| stream.filters().is_ok_and(|filters| filters == [b"FlateDecode"]));
    deflated.is_some_and(|bytes| {
        io::copy(&mut DeflateDecoder::new(bytes), &mut io::sink())
            .is_err_and(|error| error.kind() != io::ErrorKind::UnexpectedEof)
    })
}

/// `'` and `"` move to the next line and show a string.
fn spell_out(operation: Operation) -> Vec<Operation> {
    let step = |operator, operands: &[&Object]| Operation::new(operator, operands.iter().copied().cloned().collect());
    match (operation.operator.as_str(), operation.operands.as_slice()) {
        ("'", [text]) => vec![step("T*", &[]), step("Tj", &[text])],
        ("\"", [word, letter, text]) => {
            vec![step("Tw", &[word]), step("Tc", &[letter]), step("T*", &[]), step("Tj", &[text])]
        }
        _ => vec![operation],
    }
}
