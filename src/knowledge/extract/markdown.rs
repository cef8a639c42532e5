use pulldown_cmark::{Event, Options, Parser, Tag, TagEnd};

use super::Section;
use super::draft::{HeadingPath, LONGEST_HEADING};

/// One section for the text under each heading. A heading with only deeper headings under it lives on in their path.
pub fn sections(text: &str) -> Vec<Section> {
    let (mut sections, mut path) = (Vec::new(), HeadingPath::default());
    let (mut heading, mut body_start, mut last_level) = (0..0, 0, 0);
    let mut close =
        |path: &HeadingPath, heading: &std::ops::Range<usize>, body: std::ops::Range<usize>, has_children: bool| {
            if !text[body.clone()].trim().is_empty() {
                sections.push(Section { page: None, heading: path.current(), range: body });
            } else if !has_children && !heading.is_empty() {
                sections.push(Section { page: None, heading: path.current(), range: heading.clone() });
            }
        };
    let mut title = None;
    for (event, range) in
        Parser::new_ext(text, Options::ENABLE_YAML_STYLE_METADATA_BLOCKS | Options::ENABLE_TABLES).into_offset_iter()
    {
        match (event, &mut title) {
            (Event::Start(Tag::Heading { level, .. }), _) => {
                close(&path, &heading, body_start..range.start.max(body_start), level as usize > last_level);
                title = Some(String::new());
            }
            (Event::Text(words) | Event::Code(words), Some(title)) => title.push_str(&words),
            (Event::SoftBreak, Some(title)) => title.push(' '),
            (Event::End(TagEnd::Heading(level)), _) => {
                let title = title.take().unwrap_or_default();
                path.enter(level as usize, &title);
                // A paragraph with `---` under it parses as a heading; the path has no room for all of it.
                body_start = if title.len() > LONGEST_HEADING { range.start } else { range.end };
                (heading, last_level) = (range, level as usize);
            }
            _ => {}
        }
    }
    close(&path, &heading, body_start..text.len(), false);
    sections
}
