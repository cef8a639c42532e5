use roxmltree::Node;

use super::{Package, attribute, name, nearest};
use crate::knowledge::extract::draft::Draft;
use crate::knowledge::extract::{ExtractError, Format};

/// What was deleted, comments, and the marks and templates that are not prose.
const UNSEEN: [&str; 4] = ["tracked-changes", "annotation", "note-citation", "table-of-content-source"];

pub fn read(package: &mut Package<'_>, draft: &mut Draft) -> Result<Format, ExtractError> {
    package
        .with_xml("content.xml", |root| nearest(root, "body").into_iter().for_each(|body| write_blocks(body, draft)))?;
    Ok(Format::Odt)
}

fn write_blocks(parent: Node<'_, '_>, draft: &mut Draft) {
    for block in parent.children().filter(|&block| !UNSEEN.contains(&name(block))) {
        match name(block) {
            "h" => draft.heading(number(block, "outline-level").into(), &text_of(block)),
            "p" => draft.paragraph(&text_of(block)),
            "table" => draft.table(nearest(block, "table-row").into_iter().map(cells).collect()),
            _ => write_blocks(block, draft),
        }
    }
}

fn cells(row: Node<'_, '_>) -> Vec<String> {
    row.children()
        .filter(Node::is_element)
        .flat_map(|cell| vec![text_of(cell); number(cell, "number-columns-repeated").into()])
        .collect()
}

fn number(node: Node<'_, '_>, attribute_name: &str) -> u8 {
    attribute(node, attribute_name).and_then(|text| text.parse().ok()).unwrap_or(1)
}

fn text_of(node: Node<'_, '_>) -> String {
    match name(node) {
        _ if node.is_text() => node.text().unwrap_or_default().to_owned(),
        "s" | "tab" => " ".into(),
        "line-break" => "\n".into(),
        unseen if UNSEEN.contains(&unseen) => String::new(),
        "p" | "h" => format!(" {} ", node.children().map(text_of).collect::<String>()),
        _ => node.children().map(text_of).collect(),
    }
}
