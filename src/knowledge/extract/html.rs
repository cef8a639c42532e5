//! Web pages, parsed as a browser would.

use scraper::{ElementRef, Html, Node};

use super::draft::{Draft, one_line};

const UNSEEN: [&str; 8] = ["head", "script", "style", "noscript", "template", "svg", "nav", "select"];
const INLINE: [&str; 22] = [
    "a", "abbr", "b", "bdi", "cite", "code", "em", "font", "i", "ins", "kbd", "label", "mark", "o:p", "q", "small",
    "span", "strong", "sub", "sup", "time", "u",
];
const WIDEST_SPAN: usize = 64;

pub fn read(text: &str, draft: &mut Draft) {
    let page = Html::parse_document(text);
    if let Some(title) = page.root_element().descendent_elements().find(|element| element.value().name() == "title") {
        draft.label(1, &title.text().collect::<String>());
    }
    let mut paragraph = String::new();
    walk(page.root_element(), &mut paragraph, draft);
    flush(&mut paragraph, draft);
}

pub fn decode_entities(text: &str) -> String {
    Html::parse_fragment(text).root_element().text().collect()
}

fn is_seen(element: ElementRef<'_>) -> bool {
    let is_styled_away = element.attr("style").is_some_and(|style| style.replace(' ', "").contains("display:none"));
    !(UNSEEN.contains(&element.value().name()) || element.attr("hidden").is_some() || is_styled_away)
}

fn flush(paragraph: &mut String, draft: &mut Draft) {
    draft.paragraph(&std::mem::take(paragraph).lines().map(one_line).collect::<Vec<_>>().join("\n"));
}

fn walk(element: ElementRef<'_>, paragraph: &mut String, draft: &mut Draft) {
    for node in element.children() {
        if let Node::Text(text) = node.value() {
            paragraph.push_str(&text.replace('\n', " "));
        }
        let Some(child) = ElementRef::wrap(node).filter(|&child| is_seen(child)) else { continue };
        match child.value().name() {
            "br" => paragraph.push('\n'),
            "img" => paragraph.extend([" ", child.attr("alt").unwrap_or_default(), " "]),
            name if INLINE.contains(&name) => walk(child, paragraph, draft),
            name => {
                flush(paragraph, draft);
                match name.as_bytes() {
                    [b'h', level @ b'1'..=b'6'] => draft.heading(usize::from(level - b'0'), &text_of(child)),
                    b"pre" => draft.paragraph(&child.text().collect::<String>()),
                    b"table" if is_data(child) => draft.table(rows(child)),
                    _ => walk(child, paragraph, draft),
                }
                flush(paragraph, draft);
            }
        }
    }
}

fn text_of(element: ElementRef<'_>) -> String {
    let piece = |node| match ElementRef::wrap(node) {
        Some(child) if !is_seen(child) => String::new(),
        Some(child) if INLINE.contains(&child.value().name()) => text_of(child),
        Some(child) => format!(" {} ", text_of(child)),
        None => node.value().as_text().map(|text| text.to_string()).unwrap_or_default(),
    };
    element.children().map(piece).collect()
}

/// E-mail lays whole pages out in tables.
fn is_data(table: ElementRef<'_>) -> bool {
    table.attr("role") != Some("presentation")
        && !table
            .descendent_elements()
            .skip(1)
            .any(|inner| matches!(inner.value().name(), "table" | "h1" | "h2" | "h3"))
}

/// A cell that spans rows is repeated in each, so that every row is whole.
fn rows(table: ElementRef<'_>) -> Vec<Vec<String>> {
    let (mut rows, mut hanging) = (Vec::new(), Vec::<(usize, String)>::new());
    for row in table
        .descendent_elements()
        .filter(|element| matches!(element.value().name(), "tr" | "caption") && is_seen(*element))
    {
        let mut cells = Vec::from_iter((row.value().name() == "caption").then(|| text_of(row)));
        let mut own = row.child_elements().filter(|cell| matches!(cell.value().name(), "td" | "th"));
        loop {
            if let Some((rows_left @ 1.., text)) = hanging.get_mut(cells.len()) {
                *rows_left -= 1;
                cells.push(text.clone());
                continue;
            }
            let Some(cell) = own.next() else { break };
            let span = |name| cell.attr(name).and_then(|span| span.parse().ok()).unwrap_or(1_usize).max(1);
            for column in 0..span("colspan").min(WIDEST_SPAN) {
                let text = if column == 0 && is_seen(cell) { text_of(cell) } else { String::new() };
                hanging.resize(hanging.len().max(cells.len() + 1), (0, String::new()));
                hanging[cells.len()] = (span("rowspan") - 1, text.clone());
                cells.push(text);
            }
        }
        rows.push(cells);
    }
    rows
}
