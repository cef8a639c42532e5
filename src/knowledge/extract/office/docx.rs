use std::collections::{BTreeSet, HashMap};

use roxmltree::Node;

use super::{Package, attribute, child, name, nearest, run_text, table_rows};
use crate::knowledge::extract::draft::Draft;
use crate::knowledge::extract::{ExtractError, Format};

/// The heading level of each style that has one.
type Levels = HashMap<String, usize>;

pub fn read(package: &mut Package<'_>, main_part: &str, draft: &mut Draft) -> Result<Format, ExtractError> {
    let levels = match package.targets(main_part, "styles")?.pop() {
        Some((_, styles)) => package.with_xml(&styles, heading_levels)?,
        None => Levels::new(),
    };
    package.with_xml(main_part, |document| write_blocks(document, &levels, draft))?;

    draft.label(0, "");
    let mut written = BTreeSet::new();
    for kind in ["footnotes", "endnotes", "header", "footer"] {
        for (_, path) in package.targets(main_part, kind)? {
            let paragraphs: Vec<_> =
                package.with_xml(&path, |part| nearest(part, "p").into_iter().map(run_text).collect())?;
            paragraphs.into_iter().filter(|text| written.insert(text.clone())).for_each(|text| draft.paragraph(&text));
        }
    }
    Ok(Format::Docx)
}

/// A style's id is translated (`Ttulo1`); its name is not.
fn heading_levels(styles: Node<'_, '_>) -> Levels {
    let level = |style: Node<'_, '_>| {
        let name = attribute(child(style, "name")?, "val")?.to_lowercase();
        name.strip_prefix("heading ")
            .and_then(|level| level.parse().ok())
            .or((name == "title").then_some(0))
            .or_else(|| outline_level(style))
    };
    styles.children().filter_map(|style| Some((attribute(style, "styleId")?.to_owned(), level(style)?))).collect()
}

/// Level 9 is body text.
fn outline_level(owner: Node<'_, '_>) -> Option<usize> {
    Some(
        attribute(child(child(owner, "pPr")?, "outlineLvl")?, "val")?
            .parse::<usize>()
            .ok()
            .filter(|&level| level < 9)?
            + 1,
    )
}

fn write_blocks(parent: Node<'_, '_>, levels: &Levels, draft: &mut Draft) {
    for block in parent.children() {
        let style_level = || levels.get(attribute(child(child(block, "pPr")?, "pStyle")?, "val")?).copied();
        match name(block) {
            "p" => match outline_level(block).or_else(style_level) {
                Some(level) => draft.heading(level, &run_text(block)),
                None => draft.paragraph(&run_text(block)),
            },
            "tbl" => draft.table(table_rows(block)),
            "del" | "moveFrom" | "Fallback" => {}
            _ => write_blocks(block, levels, draft),
        }
    }
}
