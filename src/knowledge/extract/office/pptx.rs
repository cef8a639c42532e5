//! A slide is a page, under its title and with its speaker's notes.

use std::collections::HashMap;

use roxmltree::Node;

use super::{Package, attribute, name, nearest, run_text, table_rows};
use crate::knowledge::extract::child::Limits;
use crate::knowledge::extract::draft::Draft;
use crate::knowledge::extract::{ExtractError, Format};

pub fn read(
    package: &mut Package<'_>,
    main_part: &str,
    limits: &Limits,
    draft: &mut Draft,
) -> Result<Format, ExtractError> {
    let paths: HashMap<_, _> = package.targets(main_part, "slide")?.into_iter().collect();
    // The files' own numbers are the order in which slides were made, not the order in which they are shown.
    let path_of = |slide: Node<'_, '_>| {
        slide
            .attributes()
            .find_map(|attribute| paths.get(attribute.value()).filter(|_| attribute.namespace().is_some()))
    };
    let slides: Vec<_> = package
        .with_xml(main_part, |deck| nearest(deck, "sldId").into_iter().filter_map(path_of).cloned().collect())?;
    limits.check_pages(slides.len())?;
    for (number, path) in (1..).zip(slides) {
        draft.page(number);
        package.with_xml(&path, |slide| {
            nearest(slide, "sp")
                .into_iter()
                .filter(|&shape| is_title(shape))
                .for_each(|title| draft.heading(1, &run_text(title)));
            write_shapes(slide, draft);
        })?;
        for (_, notes) in package.targets(&path, "notesSlide")? {
            package.with_xml(&notes, |notes| write_shapes(notes, draft))?;
        }
    }
    Ok(Format::Pptx)
}

fn placeholder<'a>(shape: Node<'a, '_>) -> Option<&'a str> {
    attribute(*nearest(shape, "ph").first()?, "type")
}

fn is_title(shape: Node<'_, '_>) -> bool {
    matches!(placeholder(shape), Some("title" | "ctrTitle"))
}

fn write_shapes(parent: Node<'_, '_>, draft: &mut Draft) {
    for node in parent.children() {
        match name(node) {
            "sp" if is_title(node) || placeholder(node) == Some("sldNum") => {}
            "sp" => draft.paragraph(&run_text(node).replace("\n\n", "\n")),
            "tbl" => draft.table(table_rows(node)),
            "Fallback" => {}
            _ => write_shapes(node, draft),
        }
    }
}
